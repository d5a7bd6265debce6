"""Number the distinct rows of a matrix that arrives in pieces."""

import numpy as np
from numpy.typing import NDArray

from rsmdp._core._jit import inlined_kernel, lean_kernel
from rsmdp._core._types import Ints

#: 64 bits for each entry, such as those of a float.
Bits = NDArray[np.uint64]

# Knuth's multiplier, 2⁶⁴ over the golden ratio, which spreads nearby keys over a hash table.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_EMPTY = -1


class DistinctKeys:
    """A hash table of keys, each a row of ``width`` entries, numbered in order of appearance."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._keys: Bits = np.empty((0, width), np.uint64)
        self._slots: Ints = np.empty(0, np.int32)

    @property
    def keys(self) -> Bits:
        """The distinct keys so far."""
        return self._keys[: self.count]

    def number(self, keys: Bits) -> Ints:
        """Return the number of each key. New ones get the next numbers."""
        if self.count + len(keys) > len(self._keys):
            self._make_room(self.count + len(keys))
        numbers = np.empty(len(keys), np.int32)
        self.count = _insert(keys, self._keys, self.count, self._slots, numbers)
        return numbers

    def _make_room(self, needed: int) -> None:
        """Move to a larger table, whose slots will be at most half full."""
        known = self.keys
        capacity = 1 << needed.bit_length()
        self._keys = np.empty((capacity, known.shape[1]), np.uint64)
        self._slots = np.full(2 * capacity, _EMPTY, np.int32)
        _insert(known, self._keys, 0, self._slots, np.empty(len(known), np.int32))


@inlined_kernel
def mixed(code: np.uint64, bits: np.uint64) -> np.uint64:
    """Return a hash that depends on these ``bits`` too. Its highest bits are the best."""
    return (code ^ bits ^ (bits >> _HALF) ^ (code >> _HALF)) * _HASH_MULTIPLIER


@lean_kernel
def _insert(keys: Bits, known: Bits, count: int, slots: Ints, numbers: Ints) -> int:
    """Look each key up by linear probing, append the new ones to ``known``, and count those."""
    width = keys.shape[1]
    last_slot = len(slots) - 1
    for i in range(len(keys)):
        code = np.uint64(0)
        for j in range(width):
            code = mixed(code, keys[i, j])
        slot = np.int64(code >> _HALF) & last_slot
        while slots[slot] != _EMPTY and not _is_same(keys, i, known, slots[slot]):
            slot = (slot + 1) & last_slot

        if slots[slot] == _EMPTY:
            for j in range(width):
                known[count, j] = keys[i, j]
            slots[slot] = count
            count += 1
        numbers[i] = slots[slot]
    return count


@inlined_kernel
def _is_same(keys: Bits, i: int, known: Bits, number: int) -> bool:
    same = True
    for j in range(keys.shape[1]):
        same &= keys[i, j] == known[number, j]
    return same
