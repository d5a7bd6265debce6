"""What the plots share: new axes, literal text, labelled ticks and checked numbers."""

from collections.abc import Sequence, Sized

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rsmdp._core import Floats, Ints
from rsmdp._labels import printable, short_floats

MOST_POINTS = 2000  # More than this cannot be told apart across one figure.

# A line of more points than this has no markers, which would run together.
_MOST_MARKERS = 30
# A legend gets a second column past the first count of entries, and is left out past the second.
_MOST_IN_A_COLUMN = 12
_MOST_IN_A_LEGEND = 24
# Tick labels longer than this many characters are set upright, or else thinned out.
_LONG_TICK = 6
_SHORT_TICK = 2


def axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure that holds ``ax``, which may lie in a subfigure."""
    return ax.figure.figure


def literal(label: object, width: int = 40) -> str:
    """Return a label that matplotlib draws as written, cut in the middle to ``width``."""
    text = printable(short_floats(label, 6))
    if not text.isascii():
        text = _without_missing_glyphs(text)
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"
    if text.startswith("_"):  # A legend would skip it.
        text = "\N{ZERO WIDTH SPACE}" + text
    return text.replace("$", r"\$")


def legend_name(label: object, width: int = 40) -> str | None:
    """Return a label for the legend, or None to stay out of it."""
    return None if label is None else literal(label, width)


def _without_missing_glyphs(text: str) -> str:
    """Write as an escape each character that none of the current fonts can draw."""
    families = [font_manager.FontProperties(family=[name]) for name in rcParams["font.family"]]
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    pieces = []
    for character in text:
        has_glyph = any(font.get_char_index(ord(character)) for font in fonts)
        pieces.append(character if has_glyph else ascii(character)[1:-1])
    return "".join(pieces)


def label_ticks(axis: Axis, labels: Sequence[object], most: int = 16) -> None:
    """Show ``labels[k]`` at position k, for up to ``most`` round positions."""

    def text(position: float, _: int | None = None) -> str:
        inside = position == round(position) and 0 <= position < len(labels)
        return literal(labels[round(position)], 24) if inside else ""

    sample = np.linspace(0, len(labels) - 1, min(len(labels), 50)).round()
    longest = max(len(text(position)) for position in sample)
    if isinstance(axis, XAxis):
        if longest > _LONG_TICK:
            axis.set_tick_params(labelrotation=90)
        elif longest > _SHORT_TICK:
            most = min(most, 8)
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(text))


def numbers(values: object, name: str, *dimensions: int) -> Floats:
    """Return a copy of ``values`` as floats, with one of the given numbers of dimensions."""
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, not {values!r:.60}") from None
    if array.ndim not in dimensions or not array.size:
        expected = " or ".join(f"{each}-D" for each in dimensions)
        raise ValueError(f"{name} has shape {array.shape}; expected a non-empty {expected} array")
    return array


def finite(values: Floats) -> Floats:
    """Return ``values`` with NaN, which is not drawn, in place of infinities."""
    return np.where(np.isfinite(values), values, np.nan)


def spread(count: int, most: int = MOST_POINTS) -> Ints:
    """Return up to ``most`` evenly spaced indices below ``count``, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def marker(points: Sized) -> str:
    """Return the marker for a line through these points."""
    return "o" if len(points) <= _MOST_MARKERS else ""


def note(ax: Axes, text: str) -> None:
    """Write a remark across the top of the axes."""
    ax.text(0.5, 0.97, text, transform=ax.transAxes, ha="center", va="top", color="0.3")


def legend(ax: Axes) -> None:
    """Show a legend if anything has a label and there is room for it."""
    _, labels = ax.get_legend_handles_labels()
    if 0 < len(labels) <= _MOST_IN_A_LEGEND:
        ax.legend(fontsize="small", ncols=2 if len(labels) > _MOST_IN_A_COLUMN else 1)
