"""The compiled loops of factored sweeps. They are bound by memory, so indices are unsigned."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._core import Floats, Ints, kernel, prefetch, summing_kernel

Product = Callable[..., None]
#: A position in a kernel. It is unsigned when compiled, and mypy cannot follow that arithmetic.
Index: TypeAlias = Any

_ONE, _TWO = np.uint64(1), np.uint64(2)


class Folded(NamedTuple):
    """The rows of a factored operator. One is worth ``offset + m + cross · offset · m``.

    There ``m = Σ weight · u[successor]``.

    Attributes:
        successor: Empty if every row lists every state.
        skipped: The number of outcomes that ``weight`` lacks at its start.
    """

    state_ptr: Ints
    row_ptr: Ints
    successor: Ints
    weight: Floats
    offset: Floats
    cross: float
    skipped: int


@kernel
def best_of_short_rows(
    folded: Folded, u: Floats, out: Floats, rows: Ints, start: int, stop: int
) -> None:
    """Write the greatest worth of each state's rows, and the row that has it."""
    state_ptr, row_ptr, successor, weight, offset, cross, skipped = folded
    successor = successor[skipped:]
    k: Index = np.uint64(row_ptr[state_ptr[start]] - skipped)
    for state in range(np.uint64(start), np.uint64(stop)):
        best: Index = np.uint64(0)
        top = -np.inf
        for row in range(np.uint64(state_ptr[state]), np.uint64(state_ptr[state + _ONE])):
            prefetch(weight, k + np.uint64(160))
            prefetch(weight, k + np.uint64(168))
            prefetch(successor, k + np.uint64(320))
            end = np.uint64(row_ptr[row + _ONE] - skipped)
            m = other = 0.0  # Two sums, so that neither waits for the other's addition.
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
        for turn in range(first - 1, last):  # The likeliest goes first, and rules out the most.
            row = likeliest if turn < first else turn
            scale = 1 + cross * offset[row]
            if turn == likeliest or offset[row] + ceiling[row] * scale < out[state]:
                continue
            m = 0.0
            columns = successor[row_ptr[row] : row_ptr[row + 1]]
            entries = weight[row_ptr[row] - skipped :]
            for k in range(len(columns)):
                m += entries[k] * u[np.uint32(columns[k])]
            for k in range(0 if successor.size else len(u)):
                m += entries[k] * u[k]
            ceiling[row] = m
            y = offset[row] + m * scale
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
