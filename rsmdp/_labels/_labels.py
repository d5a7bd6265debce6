"""Labels: the user's own names for states and actions."""

import dataclasses
import difflib
import itertools
import math
import operator
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

# A user's name for a state or an action. It is hashable, but its type is theirs to choose, so a
# type checker must let them do with it whatever they like.
Label: TypeAlias = Any
Labels = Sequence[Hashable]

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DIGITS = re.compile(r"([0-9]{1,18})")
# Looking for a slip of spelling among more labels than this would delay the error.
_MOST_COMPARED = 5000


class GridLabels(Sequence[tuple[Hashable, ...]]):
    """Every combination of some variables' values, the last changing fastest. None is stored."""

    def __init__(self, axes: Iterable[Labels]) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(map(len, self.axes))
        self._finders = [finder(axis) for axis in self.axes]

    def __reduce__(self) -> tuple[Any, ...]:
        return GridLabels, (self.axes,)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(place := range(len(self))[index], range):
            return tuple(self[each] for each in place)
        places = np.unravel_index(place, self.shape)
        return tuple(axis[k] for axis, k in zip(self.axes, places, strict=True))

    def __iter__(self) -> Iterator[tuple[Hashable, ...]]:
        return itertools.product(*self.axes)

    def find(self, label: Any) -> int | None:
        if not (isinstance(label, tuple) and len(label) == len(self.axes)):
            return None
        places: list[Any] = [find(part) for find, part in zip(self._finders, label, strict=True)]
        return None if None in places else int(np.ravel_multi_index(places, self.shape))

    def __contains__(self, label: object) -> bool:
        return self.find(label) is not None

    def index(self, label: Any, start: int = 0, stop: int | None = None) -> int:
        if (place := self.find(label)) is None or place not in range(len(self))[start:stop]:
            raise ValueError(f"{label!r} is not a label")
        return place

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GridLabels):
            return list(map(tuple, self.axes)) == list(map(tuple, other.axes))
        return isinstance(other, tuple) and len(other) == len(self) and tuple(self) == other

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"({some(self, 8)})"


def finder(labels: Labels) -> Callable[[Any], int | None]:
    """Return a function from a label to its place, or to None if it is not among them."""
    if isinstance(labels, GridLabels):
        return labels.find
    if isinstance(labels, range):
        return partial(_find_in_range, labels)
    places = {label: place for place, label in enumerate(labels)}

    def find(label: Any) -> int | None:
        try:
            return places.get(label)
        except TypeError:  # It is not hashable.
            return None

    return find


def _find_in_range(labels: range, label: Any) -> int | None:
    is_whole = isinstance(label, int | np.integer) or (
        isinstance(label, float) and label.is_integer()
    )
    return labels.index(int(label)) if is_whole and int(label) in labels else None


def same_labels(first: Labels, second: Labels) -> bool:
    """Whether both have equal labels in the same order, whatever holds them."""
    return first is second or first == second or list(first) == list(second)


def without_numpy(label: Any) -> Any:
    """Return an equal label with Python's numbers and text in place of NumPy's."""
    if type(label) is tuple:
        return tuple(map(without_numpy, label))
    return label.item() if isinstance(label, np.generic) else label


def is_numeric(label: Any) -> bool:
    """Whether a label is a number, or a tuple of numbers."""
    return all(map(is_numeric, label)) if isinstance(label, tuple) else isinstance(label, Real)


def variables_of(labels: Labels) -> tuple[str, ...] | None:
    """Return the field names, if all labels are named tuples or dataclasses of one type."""
    if any(type(label) is not type(labels[0]) for label in labels):
        return None
    if dataclasses.is_dataclass(labels[0]):
        return tuple(field.name for field in dataclasses.fields(labels[0])) or None
    return getattr(labels[0], "_fields", None) or None


def parts_of(label: Any) -> tuple[Any, ...]:
    """Return the value of each variable in a label."""
    if isinstance(label, tuple):
        return label
    if dataclasses.is_dataclass(label):
        return tuple(getattr(label, field.name) for field in dataclasses.fields(label))
    return (label,)


def natural_order(label: Hashable) -> tuple[Any, ...]:
    """Sort numbers by value, then text with its digits by value: 2, 10, s2, s10; then tuples."""
    if isinstance(label, int | float):
        return 0, label, ""
    if isinstance(label, tuple):
        return 2, tuple(map(natural_order, label)), ""
    text = str(label)
    if NUMBER.fullmatch(number := text.replace(",", ".")):
        return 0, float(number), text
    parts: list[Any] = _DIGITS.split(text)
    parts[1::2] = map(int, parts[1::2])
    return 1, parts, text


def some(labels: Sequence[Any], count: int = 5) -> str:
    """List the first few labels."""
    return ", ".join(map(repr, labels[:count])) + ", ..." * (len(labels) > count)


def look_alike(label: Hashable, known: Iterable[Hashable]) -> str | None:
    """Return another label that differs from this text only in case, spaces or punctuation."""
    if not isinstance(label, str) or not (letters := _letters(label)):
        return None
    others = (each for each in known if isinstance(each, str) and each != label)
    return next((each for each in others if _letters(each) == letters), None)


def did_you_mean(label: Hashable, known: Labels) -> str:
    """Point to a label that differs by a slip of spelling, and not by its number."""
    if isinstance(known, range | GridLabels):
        return ""
    if (twin := look_alike(label, known)) is not None:
        return f" (did you mean {twin!r:.60}? They differ only in case or punctuation)"
    numbers = re.findall(r"\d+", str(label))
    others = {
        each.lower()[:100]: each
        for each in known[:_MOST_COMPARED]
        if isinstance(each, str) and each != label and re.findall(r"\d+", each) == numbers
    }
    close = difflib.get_close_matches(str(label).lower()[:100], others, 1, 0.75)
    return f" (did you mean {others[close[0]]!r:.60}?)" if close else ""


def _letters(text: str) -> tuple[str, ...]:
    """The numbers stay apart and keep their signs, so that 1.5, 15 and -15 are unlike."""
    words = re.sub(r"[\W_]", "", text.casefold())
    return (words, *re.findall(r"-?\d+", re.sub(r"(?<=\w)-", " ", text))) if words else ()


def is_index(value: Any) -> bool:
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


def short_floats(label: Any, digits: int = 10) -> Any:
    """Return a label for display, with 0.3 in place of 0.30000000000000004."""
    if isinstance(label, tuple):
        return tuple(short_floats(part, digits) for part in label)
    return float(f"{label:.{digits}g}") if isinstance(label, float) else label
