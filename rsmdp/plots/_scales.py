"""Where labels lie along an axis: numbers at their values, and other labels one after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from rsmdp._core import Floats, Ints
from rsmdp._labels import GridLabels, Label, Labels, finder, heading, parts_of
from rsmdp.plots._axes import label_ticks, literal, spread
from rsmdp.solutions import Solution

ARROWS = {"left": "←", "right": "→", "up": "↑", "down": "↓"}
ARROWS |= {"west": "←", "east": "→", "north": "↑", "south": "↓"}
# Past this many rows or columns, evenly spaced ones are drawn.
_MOST_CELLS = 1000
# Variables make a grid if the states fill at least this share of it.
_LEAST_FILL = 1 / 8
# A map has square cells unless one side is more than this many times the other.
_MOST_ASPECT = 4
# Past this, floats cannot tell neighbouring integers apart.
_LARGEST_POSITION = 2**53

#: A state variable, by name or by place; None if none is chosen.
Variable = str | int | None


@dataclass(frozen=True)
class Scale:
    """A named list of labels. With ``in_turn``, even numbers are placed one after another."""

    name: str
    labels: Labels
    in_turn: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def is_numeric(self) -> bool:
        if self.in_turn:
            return False
        are_alike = isinstance(self.labels, range | GridLabels)
        return all(map(_has_position, self.labels[:1] if are_alike else self.labels))

    @cached_property
    def positions(self) -> Floats:
        labels = self.labels
        if not self.is_numeric:
            return np.arange(len(labels), dtype=float)
        if isinstance(labels, range):
            return np.arange(labels.start, labels.stop, labels.step, dtype=float)
        return np.array(labels, float)

    @cached_property
    def order(self) -> Ints:
        """The places of the labels, from the least position to the greatest."""
        return np.argsort(self.positions, kind="stable")

    def cells(self) -> tuple[Ints, Floats]:
        """Return the places of the labels to draw as cells, and the edges between those."""
        shown = self.order[spread(len(self), _MOST_CELLS)]
        x = self.positions[self.order]
        first_step = x[1] - x[0] if len(x) > 1 else 1.0
        last_step = x[-1] - x[-2] if len(x) > 1 else 1.0
        left = x[0] - first_step / 2
        right = x[-1] + last_step / 2
        if np.allclose(np.diff(x), first_step, rtol=1e-6, atol=0):
            return shown, np.linspace(left, right, len(shown) + 1)

        centres = self.positions[shown]
        return shown, np.r_[left, (centres[1:] + centres[:-1]) / 2, right]

    def extent(self) -> tuple[float, float]:
        """Return the outer edges of the first cell and the last."""
        _, edges = self.cells()
        return edges[0], edges[-1]

    def mark(self, axis: Axis) -> None:
        """Name an axis, and give it ticks."""
        axis.set_label_text(literal(self.name))
        if not self.is_numeric:
            label_ticks(axis, self.labels)
        elif (self.positions % 1 == 0).all():
            axis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            )


def _has_position(label: object) -> bool:
    if isinstance(label, bool) or not isinstance(label, int | float):
        return False
    return abs(label) < _LARGEST_POSITION


def draw_cells(
    ax: Axes,
    table: np.ndarray,
    rows: Scale,
    columns: Scale,
    downward: bool = False,
    cmap: Colormap | None = None,
    norm: Normalize | None = None,
) -> ScalarMappable:
    """Colour a cell for each entry, and return the image. NaN and masked entries stay blank."""
    shown_rows, y_edges = rows.cells()
    shown_columns, x_edges = columns.cells()
    shown = table[np.ix_(shown_rows, shown_columns)]

    image: ScalarMappable
    if _evenly_spaced(x_edges) and _evenly_spaced(y_edges):
        is_square = downward and 1 / _MOST_ASPECT <= len(rows) / len(columns) <= _MOST_ASPECT
        bottom, top = y_edges[[-1, 0]] if downward else y_edges[[0, -1]]
        image = ax.imshow(
            shown,
            cmap=cmap,
            norm=norm,
            aspect="equal" if is_square else "auto",
            interpolation="nearest",
            origin="upper" if downward else "lower",
            extent=(x_edges[0], x_edges[-1], bottom, top),
        )
    else:
        image = ax.pcolormesh(x_edges, y_edges, shown, cmap=cmap, norm=norm, rasterized=True)
        ax.yaxis.set_inverted(downward)
    rows.mark(ax.yaxis)
    columns.mark(ax.xaxis)
    return image


def _evenly_spaced(edges: Floats) -> bool:
    return np.allclose(np.diff(edges, 2), 0, rtol=0, atol=1e-9 * np.ptp(edges))


@dataclass(frozen=True)
class Layout:
    """States on a grid with a scale for each variable. ``places`` has −1 where there is none."""

    scales: list[Scale]
    places: Ints
    #: Whether the first row is at the top, as on a map.
    is_map: bool = False

    @classmethod
    def of_solution(cls, solution: Solution) -> "Layout":
        """It is a map if the first variable is a row, or the actions are directions."""
        layout = cls.of(solution.state_labels, solution.state_variables)
        first = layout.scales[0].name
        has_directions = any(str(label).lower() in ARROWS for label in solution.action_labels[:20])
        is_map = first == "row" or (first == "state[0]" and has_directions)
        if not is_map:
            return layout
        scales = [replace(scale, in_turn=True) for scale in layout.scales]
        return cls(scales, layout.places, is_map=True)

    @classmethod
    def line(cls, labels: Labels, variables: Sequence[str] | None) -> "Layout":
        return cls([Scale(heading("state", variables), labels)], np.arange(len(labels)))

    @classmethod
    def of(cls, labels: Labels, variables: Sequence[str] | None) -> "Layout":
        """Return a grid for labels of two or three parts, and else a line."""
        line = cls.line(labels, variables)
        count = len(parts_of(labels[0]))
        names = variables or [f"state[{k}]" for k in range(count)]
        if count not in (2, 3):
            return line
        if isinstance(labels, GridLabels):
            return cls(list(map(Scale, names, labels.axes)), line.places.reshape(labels.shape))
        if any(len(parts_of(label)) != count for label in labels):
            return line
        columns = list(zip(*map(parts_of, labels), strict=True))
        sides = [list(dict.fromkeys(column)) for column in columns]
        if len(labels) < _LEAST_FILL * np.prod(list(map(len, sides)), dtype=float):
            return line

        sides = [_sorted_if_numbers(side) for side in sides]
        coordinates = []
        for side, column in zip(sides, columns, strict=True):
            find = finder(side)
            coordinates.append(np.array([find(part) for part in column]))
        places = np.full(list(map(len, sides)), -1)
        places[tuple(coordinates)] = line.places
        return cls(list(map(Scale, names, sides)), places)

    def axis_of(self, variable: str | int, argument: str) -> int:
        """Return the place of a variable that is given by its name or by its place."""
        names = [scale.name for scale in self.scales]
        if len(names) == 1:
            expected = "states on a grid of two or three variables"
        elif isinstance(variable, str) and variable in names:
            return names.index(variable)
        elif variable in range(len(names)):
            return int(variable)
        else:
            expected = f"one of {', '.join(names)}"
        raise ValueError(f"{argument} is {variable!r}; expected {expected}")

    def slice(self, axis: int, index: int) -> "Layout":
        """Return the layout of the states in which one variable has one value."""
        scales = self.scales[:axis] + self.scales[axis + 1 :]
        return Layout(scales, np.asarray(self.places.take(index, axis)), self.is_map)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Return one value for each state as a grid, masked where there is no state."""
        return np.ma.masked_array(values[self.places], self.places < 0)


def _sorted_if_numbers(labels: list[Label]) -> list[Label]:
    return sorted(labels) if all(isinstance(label, Real) for label in labels) else labels
