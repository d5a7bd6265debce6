"""Expected shortfall of many short rows at once.

An outcome's weight is the part of the tail that the outcomes below it leave over. Comparing all
pairs finds that without sorting, and laying rows side by side lets one vector instruction serve
several of them.
"""

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, inlined_kernel, kernel, prefetch
from rsmdp.measures import ExpectedShortfall
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._gauss_seidel import shortfall_passes

# Comparing all pairs pays up to this many outcomes a row.
_LONGEST_ROW = 32
# The number of rows that lie side by side.
_LANES = 64
# Rows are fetched this far ahead, which hides the time that memory takes.
_AHEAD = 12


class ShortfallOperator(MeasureOperator):
    """Has a kernel of its own for short rows."""

    measure: ExpectedShortfall

    def __init__(self, table: Table, measure: ExpectedShortfall) -> None:
        super().__init__(table, measure)
        if table.longest_row <= _LONGEST_ROW:
            self.compiled_form = 0.0, measure.tail

    def gauss_seidel(self, w: Floats, rate: Floats, source: Floats) -> Floats:
        table = self.table
        if self.compiled_form is None:
            return w
        w = w.copy()
        weights = np.empty(table.n_outcomes)
        shortfall_passes(table.arrays, self.measure.tail, w, weights, rate, source)
        return w

    def _measure_rows(self, w: Floats, rows: Ints, ptr: Ints, out: tuple[Floats, ...]) -> None:
        table = self.table
        if table.longest_row > _LONGEST_ROW:
            super()._measure_rows(w, rows, ptr, out)
        else:
            _shortfalls(table.arrays, table.row_state, w, rows, self.measure.tail, out)


@kernel
def _shortfalls(
    table: Arrays, row_state: Ints, w: Floats, rows: Ints, tail: float, out: tuple[Floats, ...]
) -> None:
    """Write the residual and the largest term of each of ``rows``, and ``weights`` unless empty."""
    row_ptr = table[1]
    values, sizes, weights = out
    # Entry [j, lane] belongs to outcome j of the batch's row number lane.
    x = np.empty((_LONGEST_ROW, _LANES))
    p = np.empty((_LONGEST_ROW, _LANES))
    share = np.empty((_LONGEST_ROW, _LANES))
    below = np.empty(_LANES)
    total = np.empty(_LANES)

    n_written = np.uint64(0)
    for first in range(0, len(rows), _LANES):
        batch = rows[first : first + _LANES]
        longest = 0
        for row in batch:
            longest = max(longest, row_ptr[row + 1] - row_ptr[row])
        x[:longest] = 0.0
        p[:longest] = 0.0
        total[:] = 0.0
        for lane, row in enumerate(batch):
            _prefetch_row(table, rows[min(first + lane + _AHEAD, len(rows) - 1)])
            sizes[first + lane] = _fill_lane(table, w, w[row_state[row]], row, lane, x, p)

        for j in range(longest):
            below[:] = 0.0
            _add_mass_below(x, p, j, longest, below)
            for lane in range(len(below)):
                part = min(max(tail - below[lane], 0.0), p[j, lane]) / tail
                share[j, lane] = part
                total[lane] += part * x[j, lane]

        for lane, row in enumerate(batch):
            values[first + lane] = total[lane]
            if weights.size:
                for j in range(row_ptr[row + 1] - row_ptr[row]):
                    weights[n_written] = share[j, lane]
                    n_written += np.uint64(1)


@inlined_kernel
def _prefetch_row(table: Arrays, row: int) -> None:
    _, row_ptr, successor, probability, _, _ = table
    start = row_ptr[row]
    prefetch(successor, start)
    prefetch(successor, start + 8)
    prefetch(probability, start)
    prefetch(probability, start + 8)


@inlined_kernel
def _fill_lane(
    table: Arrays, w: Floats, own: float, row: int, lane: int, x: Floats, p: Floats
) -> float:
    """Copy a row's outcomes and probabilities into a lane, and return its largest term."""
    _, row_ptr, successor, probability, _, outcome_reward = table
    start = np.uint64(row_ptr[row])
    size = 0.0
    for j in range(np.uint64(row_ptr[row + 1] - row_ptr[row])):
        step = w[np.uint32(successor[start + j])] - own
        reward = outcome_reward[start + j] if outcome_reward.size else 0.0
        x[j, lane] = step + reward
        p[j, lane] = probability[start + j]
        size = max(size, abs(step) + abs(reward))
    return size


@inlined_kernel
def _add_mass_below(x: Floats, p: Floats, j: int, longest: int, below: Floats) -> None:
    """In each lane, sum the probabilities of the outcomes below outcome ``j``.

    Of two that tie, the earlier counts as lower.
    """
    for k in range(j):
        for lane in range(len(below)):
            below[lane] += p[k, lane] * (x[k, lane] <= x[j, lane])
    for k in range(j + 1, longest):
        for lane in range(len(below)):
            below[lane] += p[k, lane] * (x[k, lane] < x[j, lane])
