"""Where labels lie along an axis: numbers at their values, and other labels one after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from rsmdp._core import Floats, Ints
from rsmdp._labels import GridLabels, finder, heading, parts_of
from rsmdp.plots._axes import label_ticks, literal, spread
from rsmdp.solutions import Solution

ARROWS = {"left": "←", "right": "→", "up": "↑", "down": "↓"}
ARROWS |= {"west": "←", "east": "→", "north": "↑", "south": "↓"}
# Past this many rows or columns, evenly spaced ones are drawn.
_MOST_CELLS = 1000
# Variables make a grid if the states fill at least this share of it.
_LEAST_FILL = 1 / 8


@dataclass(frozen=True)
class Scale:
    """A named list of labels. With ``in_turn``, even numbers are placed one after another."""

    name: str
    labels: Sequence[Any]
    in_turn: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def is_numeric(self) -> bool:
        labels = self.labels[:1] if isinstance(self.labels, range | GridLabels) else self.labels
        return not self.in_turn and all(
            isinstance(each, int | float) and not isinstance(each, bool) and abs(each) < 2**53
            for each in labels
        )

    @cached_property
    def positions(self) -> Floats:
        if isinstance(own := self.labels, range) and self.is_numeric:
            return np.arange(own.start, own.stop, own.step, dtype=float)
        return np.array(own, float) if self.is_numeric else np.arange(len(self), dtype=float)

    @cached_property
    def order(self) -> Ints:
        """The places of the labels, from the least position to the greatest."""
        return np.argsort(self.positions, kind="stable")

    def cells(self) -> tuple[Ints, Floats]:
        """Return the places of the labels to draw as cells, and the edges between those."""
        shown, x = self.order[spread(len(self), _MOST_CELLS)], self.positions[self.order]
        below, above = (x[1] - x[0], x[-1] - x[-2]) if len(x) > 1 else (1.0, 1.0)
        ends = x[0] - below / 2, x[-1] + above / 2
        if np.allclose(np.diff(x), below, 1e-6, 0):
            return shown, np.linspace(*ends, len(shown) + 1)
        x = self.positions[shown]
        return shown, np.r_[ends[0], (x[1:] + x[:-1]) / 2, ends[1]]

    def mark(self, axis: Axis) -> None:
        """Name an axis, and give it ticks."""
        axis.set_label_text(literal(self.name))
        if not self.is_numeric:
            label_ticks(axis, self.labels)
        elif (self.positions % 1 == 0).all():
            axis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            )


def draw_cells(
    ax: Axes, table: np.ndarray, rows: Scale, columns: Scale, downward: bool = False, **style: Any
) -> Any:
    """Colour a cell for each entry, and return the image. NaN and masked entries stay blank."""
    (ys, y_edges), (xs, x_edges) = rows.cells(), columns.cells()
    shown = table[np.ix_(ys, xs)]
    if all(
        np.allclose(np.diff(edges, 2), 0, 0, 1e-9 * np.ptp(edges)) for edges in (x_edges, y_edges)
    ):
        square = downward and 1 / 4 <= len(rows) / len(columns) <= 4
        image = ax.imshow(
            shown,
            aspect="equal" if square else "auto",
            interpolation="nearest",
            origin="upper" if downward else "lower",
            extent=(*x_edges[[0, -1]], *y_edges[[-1, 0] if downward else [0, -1]]),
            **style,
        )
    else:
        image = ax.pcolormesh(x_edges, y_edges, shown, rasterized=True, **style)  # type: ignore[assignment]
        ax.yaxis.set_inverted(downward)
    rows.mark(ax.yaxis)
    columns.mark(ax.xaxis)
    return image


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
        directed = any(str(label).lower() in ARROWS for label in solution.action_labels[:20])
        if layout.scales[0].name not in ("row", "state[0]" * directed):
            return layout
        return cls([replace(each, in_turn=True) for each in layout.scales], layout.places, True)

    @classmethod
    def line(cls, labels: Sequence[Any], variables: Sequence[str] | None) -> "Layout":
        return cls([Scale(heading("state", variables), labels)], np.arange(len(labels)))

    @classmethod
    def of(cls, labels: Sequence[Any], variables: Sequence[str] | None) -> "Layout":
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
        sides = [
            sorted(side) if all(isinstance(each, Real) for each in side) else side for side in sides
        ]
        places = np.full(list(map(len, sides)), -1)
        places[
            tuple(
                np.array(list(map(finder(side), column)))
                for side, column in zip(sides, columns, strict=True)
            )
        ] = line.places
        return cls(list(map(Scale, names, sides)), places)

    def axis_of(self, variable: Any, argument: str) -> int:
        """Return the place of a variable that is given by its name or by its place."""
        names = [scale.name for scale in self.scales]
        if len(names) > 1 and (variable in names or variable in range(len(names))):
            return names.index(variable) if isinstance(variable, str) else int(variable)
        known = (
            f"one of {', '.join(names)}"
            if len(names) > 1
            else "states on a grid of two or three variables"
        )
        raise ValueError(f"{argument} is {variable!r}; expected {known}")

    def slice(self, axis: int, index: int) -> "Layout":
        return Layout(
            self.scales[:axis] + self.scales[axis + 1 :],
            np.asarray(self.places.take(index, axis)),
            self.is_map,
        )

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Return one value for each state as a grid, masked where there is no state."""
        return np.ma.masked_array(values[self.places], self.places < 0)
