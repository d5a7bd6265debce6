"""Pictures of a grid.

Its cells are ground (.), start (S), goal (G), cliff (C), hazard (H), wall (#) and guard (X). The
walker is @.
"""

import numpy as np

_COLOURS = {
    ".": (232, 228, 214),
    "S": (150, 190, 230),
    "G": (60, 160, 110),
    "C": (70, 60, 60),
    "H": (240, 200, 90),
    "#": (110, 110, 120),
    "X": (170, 60, 120),
}
_WALKER = (220, 90, 30)


def grid_text(cells: np.ndarray, state: int) -> str:
    """Draw up to 25 rows and 40 columns around the walker."""
    cells = cells.copy()
    cells.flat[state] = "@"
    window = []
    for place, size, most in zip(divmod(state, cells.shape[1]), cells.shape, (25, 40), strict=True):
        first = max(0, min(place - most // 2, size - most))
        window.append(slice(first, first + most))
    return "\n".join(" ".join(row) for row in cells[tuple(window)])


def grid_image(cells: np.ndarray, state: int) -> np.ndarray:
    """Draw the whole grid as a (height, width, 3) uint8 image, with 1 to 48 pixels to a cell."""
    side = min(max(960 // max(cells.shape), 1), 48)
    image = np.empty((*cells.shape, 3), np.uint8)
    for letter, colour in _COLOURS.items():
        image[cells == letter] = colour
    image = image.repeat(side, axis=0).repeat(side, axis=1)
    if side >= 8:
        image[side::side] = image[:, side::side] = 255
    top, left = (side * place for place in divmod(state, cells.shape[1]))
    offset = np.arange(side) - (side - 1) / 2
    disc = np.hypot(offset[:, None], offset) <= max(0.35 * side, 1.5)
    image[top : top + side, left : left + side][disc] = _WALKER
    return image
