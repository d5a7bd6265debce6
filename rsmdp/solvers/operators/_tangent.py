"""The derivative of one policy's operator, a stochastic matrix ``P``.

Moving ``w`` by its residuals ``r`` leaves the residuals ``P r``, to first order. Repeating that
needs no rewards, no logarithms and only single precision, since the next full sweep starts afresh
from ``w`` and is all that the bounds rest on.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Floats, Ints, in_balanced_blocks, in_blocks, kernel, prefetch

Singles = NDArray[np.float32]

_ONE, _TWO = np.uint64(1), np.uint64(2)
# Rows are fetched this far ahead, which hides the time that memory takes.
_AHEAD = 12
# Smaller weights count for nothing in single precision, and subnormal products are slow.
_LEAST_WEIGHT = 1e-12


class Linearisation(Protocol):
    """What modified policy iteration needs of ``P``."""

    def advance(self, r: Singles, keep: float, push: float, out: Singles) -> None:
        """Set ``out = keep · r + push · P r``."""

    def mean(self, r: Singles, state: int) -> float:
        """Return one entry of ``P r``."""


class Tangent(NamedTuple):
    """``P`` in compressed rows."""

    ptr: Ints
    successor: Ints
    weight: Singles

    @classmethod
    def of_rows(
        cls, row_ptr: Ints, rows: Ints, successor: Ints, weight: Floats, tilt: Floats
    ) -> "Tangent":
        """Take ``weight · tilt[successor]`` on ``rows``, normalised; ``tilt`` may be empty."""
        starts, ptr = row_ptr.take(rows), np.zeros(len(rows) + 1, np.int32)
        np.cumsum(row_ptr[1:].take(rows) - starts, out=ptr[1:])
        result = cls(ptr, np.empty(ptr[-1], np.int32), np.empty(ptr[-1], np.float32))
        in_balanced_blocks(partial(_copy, starts, successor, weight, tilt, result), ptr)
        return result

    @classmethod
    def of_weights(cls, row_ptr: Ints, rows: Ints, successor: Ints, weights: Floats) -> "Tangent":
        """Take the ``weights`` of the given rows, which lie end to end, and drop the zeros."""
        ptr, room = np.zeros(len(rows) + 1, np.int32), len(weights) + 1
        result = cls(ptr, np.empty(room, np.int32), np.empty(room, np.float32))
        _compact(row_ptr, rows, successor, weights, result)
        return result

    def advance(self, r: Singles, keep: float, push: float, out: Singles) -> None:
        """Set ``out = keep · r + push · P r``."""
        scalars = np.float32(keep), np.float32(push)
        in_blocks(partial(_advance, self, *scalars, r, out), len(out), self.ptr[-1] + len(out))

    def mean(self, r: Singles, state: int) -> float:
        """Return one entry of ``P r``."""
        span = slice(self.ptr[state], self.ptr[state + 1])
        return float((self.weight[span] * r[self.successor[span]]).sum())

    def mean_change(self, x: Floats) -> Floats:
        """Return ``P x − x``, in double precision."""
        out = np.empty(len(x))
        _mean_change(self, x, out)
        return out


@kernel
def _mean_change(tangent: Tangent, x: Floats, out: Floats) -> None:
    ptr, successor, weight = tangent
    for state in range(len(out)):
        total = 0.0
        for k in range(np.uint32(ptr[state]), np.uint32(ptr[state + 1])):
            total += weight[k] * (x[np.uint32(successor[k])] - x[state])
        out[state] = total


@kernel
def _copy(
    starts: Ints, successor: Ints, weight: Floats, tilt: Floats, out: Tangent, start: int, stop: int
) -> None:
    ptr, new_successor, new_weight = out
    for state in range(start, stop):
        soon = starts[min(state + _AHEAD, stop - 1)]
        prefetch(successor, soon)
        prefetch(successor, soon + 8)
        prefetch(weight, soon)
        prefetch(weight, soon + 8)
        first, at = np.uint64(starts[state]), np.uint64(ptr[state])
        count, scale = np.uint64(ptr[state + 1] - ptr[state]), 1.0
        if tilt.size:
            total = 0.0
            for k in range(first, first + count):
                total += weight[k] * tilt[np.uint32(successor[k])]
            scale = 1 / total
        for k in range(count):
            after = successor[np.uint32(first + k)]  # The cast keeps this short loop scalar.
            share = weight[first + k] * (scale * tilt[np.uint32(after)] if tilt.size else 1.0)
            new_successor[at + k] = after
            new_weight[at + k] = share if share > _LEAST_WEIGHT else 0.0


@kernel
def _compact(row_ptr: Ints, rows: Ints, successor: Ints, weights: Floats, out: Tangent) -> None:
    ptr, new_successor, new_weight = out
    at = source = np.uint64(0)
    for state, row in enumerate(rows):
        prefetch(successor, row_ptr[rows[min(state + _AHEAD, len(rows) - 1)]])
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            new_successor[at], new_weight[at] = successor[k], weights[source]
            at += np.uint64(weights[source] > _LEAST_WEIGHT)
            source += _ONE
        ptr[state + 1] = at


@kernel
def _advance(
    tangent: Tangent,
    keep: np.float32,
    push: np.float32,
    r: Singles,
    out: Singles,
    start: int,
    stop: int,
) -> None:
    ptr, successor, weight = tangent
    k = np.uint64(ptr[start])
    for state in range(np.uint64(start), np.uint64(stop)):
        one, other, end = np.float32(0), np.float32(0), np.uint64(ptr[state + _ONE])
        while k + _ONE < end:
            one += weight[k] * r[np.uint32(successor[k])]
            other += weight[k + _ONE] * r[np.uint32(successor[k + _ONE])]
            k += _TWO
        if k < end:
            one += weight[k] * r[np.uint32(successor[k])]
            k += _ONE
        out[state] = keep * r[state] + push * (one + other)
