"""Named variables, each with a list of values, and the grid of their combinations."""

import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._labels import GridLabels, Label, Labels, some
from rsmdp.model._checks import check_labels
from rsmdp.model.build._size import BYTES_OF_A_STATE, Size

#: Stands for the index of a value that a variable does not have.
OFF_GRID = -1
# A float is on the grid if it is within this share of the least spacing from a point of it.
_ROUNDING = 1e-6
# A message lists this many numbers; of more, it gives the range.
_MOST_LISTED_NUMBERS = 5


class Values(SimpleNamespace):
    """An array for each variable, as ``s.stock`` or as ``s["stock"]``."""

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]

    def __getattr__(self, name: str) -> np.ndarray:
        known = ", ".join(vars(self)) or "none"
        raise AttributeError(f"there is no variable {name!r} here; the variables are {known}")


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of the state or of the action.

    Attributes:
        labels: Its values as the user gave them: all numbers, or all text.
        values: The same as an array.
    """

    name: str
    labels: Labels
    values: np.ndarray

    @classmethod
    def of(cls, name: str, given: Iterable[Label], count: int, argument: str) -> "Variable":
        """Check the ``count`` values of one entry of ``states`` or ``actions``."""
        place = f"{argument}[{name!r}]"
        labels = check_labels(given, count, place)
        if isinstance(labels, range):
            return cls(name, labels, np.arange(labels.start, labels.stop, labels.step))
        are_numbers = all(isinstance(each, int | float) and math.isfinite(each) for each in labels)
        are_text = all(isinstance(each, str) for each in labels)
        if not (are_numbers or are_text):
            raise ModelError(f"{place} must hold finite numbers, or text; it holds {some(labels)}")
        return cls(name, labels, np.array(labels))

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, kind="stable")

    @cached_property
    def _sorted(self) -> np.ndarray:
        return self.values[self._order]

    def indices_of(self, values: np.ndarray) -> Ints:
        """Return the index of each of these values among the variable's, or else `OFF_GRID`."""
        given_text = values.dtype.kind in "UO"
        if given_text != self.is_text:
            return np.full(values.shape, OFF_GRID)
        if given_text:
            return self._indices_of_text(values.astype(str))
        if isinstance(self.labels, range) and self.labels.step == 1 and values.dtype.kind in "biu":
            indices = values.astype(np.int64) - self.labels.start
            # Read without its sign a negative index is huge, so one comparison tests both ends.
            return np.where(indices.view(np.uint64) < len(self.labels), indices, OFF_GRID)
        return self._indices_of_numbers(values)

    def _indices_of_text(self, values: np.ndarray) -> Ints:
        nearest = np.searchsorted(self._sorted, values).clip(max=len(self.values) - 1)
        return np.where(self._sorted[nearest] == values, self._order[nearest], OFF_GRID)

    def _indices_of_numbers(self, values: np.ndarray) -> Ints:
        points = self._sorted.astype(float)
        nearest = self._nearest_rank(values)
        magnitude = np.abs(points).max() or 1.0
        least_spacing = np.diff(points).min(initial=magnitude)
        is_on_grid = np.abs(points[nearest] - values) <= _ROUNDING * least_spacing
        return np.where(is_on_grid, self._order[nearest], OFF_GRID)

    def _nearest_rank(self, values: np.ndarray) -> Ints:
        points = self._sorted.astype(float)
        return np.searchsorted((points[1:] + points[:-1]) / 2, values)

    def can_place(self, values: np.ndarray) -> bool:
        """Whether both it and these values are numbers, so that they have neighbours in it."""
        return not self.is_text and values.dtype.kind in "biuf"

    def nearest(self, values: np.ndarray) -> Ints:
        """Return the index of the point nearest to each number; of two, the lower."""
        return self._order[self._nearest_rank(values)]

    def neighbours(self, values: np.ndarray) -> tuple[Ints, Ints, Floats]:
        """Return the points below and above each number, and the share of the upper one.

        The shares keep the mean. A number beyond an end of the grid goes to that end.
        """
        points = self._sorted.astype(float)
        if len(points) == 1:
            only = np.zeros(values.shape, np.int64)
            return only, only, np.zeros(values.shape)
        above = np.searchsorted(points, values).clip(1, len(points) - 1)
        inside = np.clip(values, points[0], points[-1])
        share = (inside - points[above - 1]) / (points[above] - points[above - 1])
        return self._order[above - 1], self._order[above], share

    def describe(self) -> str:
        """Say which values it has."""
        if self.is_text or len(self.values) <= _MOST_LISTED_NUMBERS:
            return some(self.labels, 8)
        return f"the {len(self.values):,} values from {self._sorted[0]} to {self._sorted[-1]}"


@dataclass(frozen=True, eq=False)
class Grid:
    """All combinations of some variables, numbered with the last changing fastest."""

    variables: tuple[Variable, ...]

    @classmethod
    def of(cls, given: object, argument: str, limit: int) -> "Grid":
        """Check the ``argument`` called ``states`` or ``actions``."""
        if not (isinstance(given, Mapping) and given):
            raise ModelError(
                f"{argument} must map the name of each variable to its values, as in "
                f"{{'level': range(10)}}, not {given!r:.60}"
            )
        counts = {name: _count_values(name, each, argument, limit) for name, each in given.items()}
        size = math.prod(counts.values())
        if size > limit:
            raise ModelError(f"{argument} has {size:,} combinations; the limit is {limit:,}")
        Size(size, size * BYTES_OF_A_STATE).require_room(argument, "Use a coarser grid")
        return cls(tuple(Variable.of(name, given[name], counts[name], argument) for name in given))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each.values) for each in self.variables)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def labels(self) -> Labels:
        """A tuple for each combination; with one variable, its values themselves."""
        axes = [each.labels for each in self.variables]
        return axes[0] if len(axes) == 1 else GridLabels(axes)

    def values_at(self, combinations: Ints) -> Values:
        """Return new arrays of the variables' values, in the shape of ``combinations``."""
        indices = np.unravel_index(combinations.ravel(), self.shape)
        arrays = {
            variable.name: variable.values[index].reshape(combinations.shape)
            for variable, index in zip(self.variables, indices, strict=True)
        }
        return Values(**arrays)

    def by_name(self, next_values: object, stage: str) -> Mapping[str, object]:
        """Return the next values by name. Those of a single variable may be given without it."""
        if isinstance(next_values, Mapping):
            if next_values.keys() == set(self.names):
                return next_values
            found = ", ".join(map(str, next_values)) or "none"
        elif len(self.names) == 1:
            return {self.names[0]: next_values}
        else:
            found = type(next_values).__name__
        raise ModelError(
            f"{stage} must return the next value of each state variable "
            f"({', '.join(self.names)}), by name, but it returned {found}"
        )


def _count_values(name: object, given: object, argument: str, limit: int) -> int:
    """Return how many values one entry of ``states`` or ``actions`` has, without listing them."""
    place = f"{argument}[{name!r}]"
    if not (isinstance(name, str) and name):
        raise ModelError(f"{argument} has the key {name!r}; expected the name of a variable")
    if isinstance(given, str | Mapping | set) or not isinstance(given, Sized):
        raise ModelError(f"{place} is {given!r:.60}; expected its values, such as range(10)")
    # The length of a huge range would overflow.
    count = len(given[: limit + 1]) if isinstance(given, range) else len(given)
    if not 0 < count <= limit:
        raise ModelError(f"{place} must have from 1 to {limit:,} values, the limit")
    return count
