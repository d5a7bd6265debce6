"""Named variables, each with a list of values, and the grid of their combinations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from rsmdp._core import Ints, ModelError
from rsmdp._labels import GridLabels, Labels, some
from rsmdp.model._checks import check_labels

# A float is on the grid if it is within this share of the least spacing from a point of it.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    labels: Labels
    values: np.ndarray

    @classmethod
    def of(cls, name: Any, given: Any, kind: str, limit: int) -> "Variable":
        place = f"{kind}[{name!r}]"
        if not (isinstance(name, str) and name):
            raise ModelError(f"{kind} has the key {name!r}; expected the name of a variable")
        if isinstance(given, str | Mapping | set) or not hasattr(given, "__len__"):
            raise ModelError(f"{place} is {given!r:.60}; expected its values, such as range(10)")
        if not 0 < len(given[: limit + 1] if isinstance(given, range) else given) <= limit:
            raise ModelError(f"{place} must have from 1 to {limit:,} values, the limit")
        labels = check_labels(given, len(given), place)
        if isinstance(labels, range):
            return cls(name, labels, np.arange(labels.start, labels.stop, labels.step))
        are_numbers = all(isinstance(each, int | float) and math.isfinite(each) for each in labels)
        if not (are_numbers or all(isinstance(each, str) for each in labels)):
            raise ModelError(f"{place} must hold finite numbers, or text; it holds {some(labels)}")
        return cls(name, labels, np.array(labels))

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.values, kind="stable")

    @cached_property
    def _sorted(self) -> np.ndarray:
        return self.values[self._order]

    def places(self, values: np.ndarray) -> Ints:
        """Return the place of each of these values among the variable's, or −1 if it has none."""
        if (is_text := self.values.dtype.kind == "U") != (values.dtype.kind in "UO"):
            return np.full(values.shape, -1)
        own = self.labels
        if isinstance(own, range) and own.step == 1 and values.dtype.kind in "biu":
            places = values.astype(np.int64) - own.start
            return np.where(places.view(np.uint64) < len(own), places, -1)
        if is_text:
            nearest = np.searchsorted(self._sorted, values := values.astype(str)).clip(
                max=len(own) - 1
            )
            return np.where(self._sorted[nearest] == values, self._order[nearest], -1)
        points = self._sorted.astype(float)
        nearest = np.searchsorted((points[1:] + points[:-1]) / 2, values)
        spacing = np.diff(points).min(initial=np.abs(points).max() or 1.0)
        is_on = np.abs(points[nearest] - values) <= _ROUNDING * spacing
        return np.where(is_on, self._order[nearest], -1)

    def describe(self) -> str:
        if self.values.dtype.kind == "U" or len(self.values) <= 5:
            return some(self.labels, 8)
        return f"the {len(self.values):,} values from {self._sorted[0]} to {self._sorted[-1]}"


@dataclass(frozen=True, eq=False)
class Grid:
    """All combinations of some variables, numbered with the last changing fastest."""

    kind: str
    variables: tuple[Variable, ...]

    @classmethod
    def of(cls, given: Any, kind: str, limit: int) -> "Grid":
        if not (isinstance(given, Mapping) and given):
            raise ModelError(
                f"{kind} must map the name of each variable to its values, as in "
                f"{{'level': range(10)}}, not {given!r:.60}"
            )
        grid = cls(kind, tuple(Variable.of(*item, kind, limit) for item in given.items()))
        if grid.size > limit:
            raise ModelError(f"{kind} has {grid.size:,} combinations; the limit is {limit:,}")
        return grid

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
        """Tuples; with one variable, its values themselves."""
        axes = [each.labels for each in self.variables]
        return axes[0] if len(axes) == 1 else GridLabels(axes)

    def at(self, indices: Ints) -> "Values":
        """Return new arrays of the variables' values at these combinations."""
        places = np.unravel_index(indices.ravel(), self.shape)
        pairs = zip(self.variables, places, strict=True)
        return Values(**{each.name: each.values[k].reshape(indices.shape) for each, k in pairs})


class Values(SimpleNamespace):
    """An array for each variable, as ``s.stock`` or as ``s["stock"]``."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        known = ", ".join(vars(self)) or "none"
        raise AttributeError(f"there is no variable {name!r} here; the variables are {known}")
