"""The compiled loops of factored sweeps. They are bound by memory, so indices are unsigned."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._core import Floats, Ints, kernel, prefetch, summing_kernel

Product = Callable[..., None]
#: ``state_ptr, row_ptr, successor, weight, offset, cross, skipped``
Folded = tuple[Ints, Ints, Ints, Floats, Floats, float, int]

_ONE, _TWO = np.uint64(1), np.uint64(2)


@kernel
def best_of_short_rows(
    folded: Folded, u: Floats, out: Floats, rows: Ints, start: int, stop: int
) -> None:
    """Maximise ``offset + m + cross · offset · m`` over each state's rows; ``m = Σ weight · u``.

    ``weight`` lacks the first ``skipped`` outcomes.
    """
    state_ptr, row_ptr, successor, weight, offset, cross, skipped = folded
    successor = successor[skipped:]
    k: Any = np.uint64(row_ptr[state_ptr[start]] - skipped)
    for state in range(np.uint64(start), np.uint64(stop)):
        best: Any = np.uint64(0)
        top = -np.inf
        for row in range(np.uint64(state_ptr[state]), np.uint64(state_ptr[state + _ONE])):
            prefetch(weight, k + np.uint64(160))
            prefetch(weight, k + np.uint64(168))
            prefetch(successor, k + np.uint64(320))
            m, other, end = 0.0, 0.0, np.uint64(row_ptr[row + _ONE] - skipped)
            while k + _ONE < end:
                m += weight[k] * u[np.uint32(successor[k])]
                other += weight[k + _ONE] * u[np.uint32(successor[k + _ONE])]
                k += _TWO
            if k < end:
                m += weight[k] * u[np.uint32(successor[k])]
                k += _ONE
            y = offset[row] + (m + other) * (1 + cross * offset[row])
            best = row if y > top else best
            top = y if y > top else top
        out[state], rows[state] = top, best


@summing_kernel
def best_of_long_rows(
    ceiling: Floats, folded: Folded, u: Floats, out: Floats, rows: Ints, start: int, stop: int
) -> None:
    """Like `best_of_short_rows`, with vector instructions. Dense rows need no ``successor``.

    ``ceiling`` bounds each row's ``m``. Rows that it rules out are skipped; the others update it.
    """
    state_ptr, row_ptr, successor, weight, offset, cross, skipped = folded
    for state in range(start, stop):
        first, last = state_ptr[state], state_ptr[state + 1]
        likeliest, top = first, -np.inf
        for row in range(first, last):
            hope = offset[row] + ceiling[row] * (1 + cross * offset[row])
            if hope > top:
                likeliest, top = row, hope
        out[state] = -np.inf
        for turn in range(first - 1, last):
            row = likeliest if turn < first else turn
            scale = 1 + cross * offset[row]
            if turn == likeliest or offset[row] + ceiling[row] * scale < out[state]:
                continue
            columns, m = successor[row_ptr[row] : row_ptr[row + 1]], 0.0
            entries = weight[row_ptr[row] - skipped :]
            for k in range(len(columns)):
                m += entries[k] * u[np.uint32(columns[k])]
            for k in range(0 if successor.size else len(u)):
                m += entries[k] * u[k]
            ceiling[row], y = m, offset[row] + m * scale
            if y > out[state] or (y == out[state] and row < rows[state]):
                out[state], rows[state] = y, row


@kernel
def best_offsets(state_ptr: Ints, offset: Floats, out: Floats, rows: Ints) -> None:
    """The same where ``u`` is zero, without reading the outcomes."""
    for state in range(len(out)):
        best, top = 0, -np.inf
        for row in range(state_ptr[state], state_ptr[state + 1]):
            y = offset[np.uint32(row)]
            best = row if y > top else best
            top = y if y > top else top
        out[state], rows[state] = top, best


@kernel
def row_means(ptr: Ints, p: Floats, x: Floats, out: Floats) -> None:
    """Average ``x`` over each row. The arrays begin at outcome ``ptr[0]``."""
    for row in range(len(out)):
        total = 0.0
        for k in range(np.uint32(ptr[row] - ptr[0]), np.uint32(ptr[row + 1] - ptr[0])):
            total += p[k] * x[k]
        out[row] = total


@kernel
def tilt_rows(ptr: Ints, p: Floats, phi: Floats, out: Floats) -> None:
    """Average ``phi`` over each row, and replace it by ``p · (1 + phi)``, normalised."""
    row_means(ptr, p, phi, out)
    for row in range(len(out)):
        scale = 1 / (1 + out[row])
        for k in range(np.uint32(ptr[row] - ptr[0]), np.uint32(ptr[row + 1] - ptr[0])):
            phi[k] = p[k] * (1 + phi[k]) * scale
