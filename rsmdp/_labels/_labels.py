"""Labels: the user's own names for states and actions."""

import dataclasses
import itertools
import math
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias, overload

import numpy as np

from rsmdp._labels._text import some

# A user's name for a state or an action. It is hashable, but its type is theirs to choose, so a
# type checker must let them do with it whatever they like.
Label: TypeAlias = Any
Labels = Sequence[Hashable]
#: Gives the index of a label, or None if there is no such label.
Finder = Callable[[Label], int | None]

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DIGITS = re.compile(r"([0-9]{1,18})")
# In their natural order numbers come first, then text, then tuples.
_NUMBERS, _TEXT, _TUPLES = range(3)


class GridLabels(Sequence[tuple[Hashable, ...]]):
    """Every combination of some variables' values, the last changing fastest. None is stored."""

    def __init__(self, axes: Iterable[Labels]) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(map(len, self.axes))
        self._finders = [finder(axis) for axis in self.axes]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return GridLabels, (self.axes,)

    def __len__(self) -> int:
        return math.prod(self.shape)

    @overload
    def __getitem__(self, index: int) -> tuple[Hashable, ...]: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[tuple[Hashable, ...]]: ...

    def __getitem__(self, index: int | slice) -> Sequence[Hashable]:
        every_index = range(len(self))
        if isinstance(index, slice):
            return tuple(self[each] for each in every_index[index])
        indices = np.unravel_index(every_index[index], self.shape)
        return tuple(axis[int(k)] for axis, k in zip(self.axes, indices, strict=True))

    def __iter__(self) -> Iterator[tuple[Hashable, ...]]:
        return itertools.product(*self.axes)

    def find(self, label: object) -> int | None:
        """Return the index of a label, or None."""
        if not (isinstance(label, tuple) and len(label) == len(self.axes)):
            return None
        index = 0
        for find, size, part in zip(self._finders, self.shape, label, strict=True):
            index_on_axis = find(part)
            if index_on_axis is None:
                return None
            index = index * size + index_on_axis
        return index

    def __contains__(self, label: object) -> bool:
        return self.find(label) is not None

    def index(self, label: object, start: int = 0, stop: int | None = None) -> int:
        index = self.find(label)
        if index is None or index not in range(len(self))[start:stop]:
            raise ValueError(f"{label!r} is not a label")
        return index

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GridLabels):
            return list(map(tuple, self.axes)) == list(map(tuple, other.axes))
        return isinstance(other, tuple) and len(other) == len(self) and tuple(self) == other

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"({some(self, 8)})"


def finder(labels: Labels) -> Finder:
    """Return a function from a label to its index, or to None if it is not among them."""
    if isinstance(labels, GridLabels):
        return labels.find
    if isinstance(labels, range):
        return partial(_find_in_range, labels)
    indices = {label: index for index, label in enumerate(labels)}

    def find(label: Label) -> int | None:
        try:
            return indices.get(label)
        except TypeError:  # It is not hashable.
            return None

    return find


def _find_in_range(labels: range, label: object) -> int | None:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    if isinstance(label, int | np.integer) and int(label) in labels:
        return labels.index(int(label))
    return None


def same_labels(first: Labels, second: Labels) -> bool:
    """Whether both have equal labels in the same order, whatever holds them."""
    return first is second or first == second or list(first) == list(second)


def without_numpy(label: Label) -> Label:
    """Return an equal label with Python's numbers and text in place of NumPy's."""
    if type(label) is tuple:
        return tuple(map(without_numpy, label))
    return label.item() if isinstance(label, np.generic) else label


def is_numeric(label: Label) -> bool:
    """Whether a label is a number, or a tuple of numbers."""
    return all(map(is_numeric, label)) if isinstance(label, tuple) else isinstance(label, Real)


def variables_of(labels: Labels) -> tuple[str, ...] | None:
    """Return the field names, if all labels are named tuples or dataclasses of one type."""
    if any(type(label) is not type(labels[0]) for label in labels):
        return None
    if dataclasses.is_dataclass(labels[0]):
        return tuple(field.name for field in dataclasses.fields(labels[0])) or None
    return getattr(labels[0], "_fields", None) or None


def parts_of(label: Label) -> tuple[Label, ...]:
    """Return the value of each variable in a label."""
    if isinstance(label, tuple):
        return label
    if dataclasses.is_dataclass(label):
        return tuple(getattr(label, field.name) for field in dataclasses.fields(label))
    return (label,)


def natural_order(label: Hashable) -> tuple[int, object, str]:
    """Sort numbers by value, then text with its digits by value: 2, 10, s2, s10; then tuples."""
    if isinstance(label, int | float):
        return _NUMBERS, label, ""
    if isinstance(label, tuple):
        return _TUPLES, tuple(map(natural_order, label)), ""
    text = str(label)
    with_decimal_point = text.replace(",", ".")
    if NUMBER.fullmatch(with_decimal_point):
        return _NUMBERS, float(with_decimal_point), text
    pieces = _DIGITS.split(text)
    pieces[1::2] = map(int, pieces[1::2])  # Every other piece is a run of digits.
    return _TEXT, pieces, text


def is_index(value: Label) -> bool:
    """Whether a state or an action is given as an integer, which always means its index."""
    try:
        operator.index(value)
    except TypeError:
        return False
    return True


def unless_default(labels: Labels) -> Labels:
    """Return labels that are their own indices as a range."""
    default = range(len(labels))
    same = all(type(each) is int for each in labels) and list(labels) == list(default)
    return default if same else labels
