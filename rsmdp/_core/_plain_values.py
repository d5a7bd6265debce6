"""Arrays and numbers as an interpreted kernel sees them.

An entry of a NumPy array is a NumPy scalar, whose arithmetic is slow and stays in its own narrow
type. Compiled code widens small integers first. An entry of a `memoryview` is Python's own number,
which is several times as fast and never too narrow. So a kernel gets views of its arrays.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

#: Whatever a kernel handles: a number, an array or its view, or a tuple of those.
Value: TypeAlias = Any

# An unsigned number below this is an index or a count. A larger one is a hash, which must wrap
# round, and so stays a NumPy scalar.
_LEAST_HASH = 2**32
_HASHES = np.dtype(np.uint64)
_ALL_BITS = 2**64 - 1
_SIGN_BIT = 2**63


class Matrix:
    """An array of several dimensions. A `memoryview` gives its ``entries``, but not its rows."""

    __slots__ = ("array", "entries", "ndim", "shape", "size")

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.entries = array if array.dtype == _HASHES else array.data
        self.ndim = array.ndim
        self.shape = array.shape
        self.size = array.size

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Value) -> Value:
        return to_plain(self.array[index])

    def __setitem__(self, index: Value, value: Value) -> None:
        self.array[index] = to_numpy(value)


def to_plain(value: Value) -> Value:
    """Replace arrays by views of the same memory, and NumPy's numbers by Python's."""
    if isinstance(value, np.ndarray):
        return _view_of(value)
    if isinstance(value, np.generic):
        return unsigned(value) if isinstance(value, np.uint64) else value.item()
    if isinstance(value, tuple):
        return _converted(value, to_plain)
    return value


def _view_of(array: np.ndarray) -> Value:
    if array.ndim != 1:
        return Matrix(array)
    return array if array.dtype == _HASHES else array.data


def to_numpy(value: Value) -> Value:
    """Replace views by arrays of the same memory."""
    if isinstance(value, memoryview):
        return np.asarray(value)
    if isinstance(value, Matrix):
        return value.array
    if isinstance(value, tuple):
        return _converted(value, to_numpy)
    return value


def _converted(items: tuple[Value, ...], convert: Callable[[Value], Value]) -> tuple[Value, ...]:
    """Convert each item, and keep the class of a named tuple."""
    return tuple.__new__(type(items), map(convert, items))


def on_arrays(function: Callable[..., Value]) -> Callable[..., Value]:
    """Make one of NumPy's functions take and return plain values."""

    def converting(*arguments: Value, **options: Value) -> Value:
        return to_plain(function(*map(to_numpy, arguments), **options))

    return converting


def method(owner: Value, name: str) -> Value:
    """Return a method of the array behind a view, or of any other object."""
    if isinstance(owner, memoryview | Matrix):
        return on_arrays(getattr(to_numpy(owner), name))
    return getattr(owner, name)


def size_of(value: Value) -> Value:
    return len(value) if type(value) is memoryview else value.size


def take(array: Value, indices: Value) -> Value:
    return to_plain(to_numpy(array)[to_numpy(indices)])


def unsigned(number: Value) -> Value:
    """Stand for ``np.uint64``."""
    if 0 <= number < _LEAST_HASH:
        return int(number)
    return np.uint64(int(number) & _ALL_BITS)


def signed(number: Value) -> int:
    """Stand for ``np.int64``."""
    return ((int(number) + _SIGN_BIT) & _ALL_BITS) - _SIGN_BIT


def divide(numerator: Value, denominator: Value) -> Value:
    """Divide as a machine does, to infinity or NaN if need be."""
    try:
        return numerator / denominator
    except ZeroDivisionError:
        return float(np.divide(numerator, denominator))


def invert(value: Value) -> Value:
    """Stand for ``~``, which compiled code takes as ``not`` on a boolean."""
    return not value if isinstance(value, bool) else ~value


def larger(first: Value, second: Value) -> Value:
    """Stand for ``max``, at half its cost. If either is NaN, both return the first."""
    return second if second > first else first


def smaller(first: Value, second: Value) -> Value:
    """Stand for ``min``, likewise."""
    return second if second < first else first


class PlainModule:
    """Stands for ``numpy`` or ``math``. Its functions act on plain values as compiled ones do."""

    # ``math`` has these too. It is faster on one number, and rounds as compiled code does.
    _OF_ONE_NUMBER = frozenset(
        ("exp", "expm1", "log", "log1p", "log2", "sqrt", "isfinite", "isinf", "isnan")
    )

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Value:
        found = getattr(self._module, name)
        if name in self._OF_ONE_NUMBER:
            found = _never_raising(getattr(math, name), on_arrays(getattr(np, name)))
        elif name in ("empty", "zeros", "full"):
            found = _allocating(found)
        elif self._module is np and callable(found) and not isinstance(found, type):
            found = on_arrays(found)
        setattr(self, name, found)
        return found


def _allocating(function: Callable[..., np.ndarray]) -> Callable[..., Value]:
    """Like `on_arrays`, and quicker, for the functions that kernels call for every row."""

    def allocate(*arguments: Value, **options: Value) -> Value:
        return _view_of(function(*arguments, **options))

    return allocate


def _never_raising(
    from_math: Callable[[float], Value], from_numpy: Callable[[Value], Value]
) -> Callable[[Value], Value]:
    """NumPy gives infinity or NaN where ``math`` raises, and takes arrays."""

    def function(x: Value) -> Value:
        try:
            return from_math(x)
        except (OverflowError, ValueError, TypeError):
            return from_numpy(x)

    return function
