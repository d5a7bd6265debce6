"""Expected shortfall of many short rows at once.

An outcome's weight is the part of the tail that the outcomes below it leave over. Comparing all
pairs finds that without sorting, and laying rows side by side lets one vector instruction serve
several of them.
"""

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, kernel, prefetch
from rsmdp.measures import ExpectedShortfall
from rsmdp.solvers.operators._any_measure import MeasureOperator

# Comparing all pairs pays up to this many outcomes a row.
_LONGEST_ROW = 32
_LANES = 64


class ShortfallOperator(MeasureOperator):
    """Has a kernel of its own for short rows."""

    measure: ExpectedShortfall

    def __init__(self, table: Table, measure: ExpectedShortfall) -> None:
        super().__init__(table, measure)
        if table.longest_row <= _LONGEST_ROW:
            self.compiled_form = 0.0, measure.tail

    def _measure_rows(self, w: Floats, rows: Ints, ptr: Ints, out: tuple[Floats, ...]) -> None:
        if (table := self.table).longest_row > _LONGEST_ROW:
            super()._measure_rows(w, rows, ptr, out)
        else:
            _shortfalls(table.arrays, table.row_state, w, rows, self.measure.tail, out)


@kernel
def _shortfalls(
    table: Arrays, row_state: Ints, w: Floats, rows: Ints, tail: float, out: tuple[Floats, ...]
) -> None:
    """Write the residual and the largest term of each of ``rows``, and ``weights`` unless empty."""
    _, row_ptr, successor, probability, _, outcome_reward = table
    values, sizes, weights = out
    x, p = np.empty((_LONGEST_ROW, _LANES)), np.empty((_LONGEST_ROW, _LANES))
    share, total, at = np.empty((_LONGEST_ROW, _LANES)), np.empty(_LANES), np.uint64(0)
    below = np.empty(_LANES)
    for first in range(0, len(rows), _LANES):
        batch, longest = rows[first : first + _LANES], 0
        for row in batch:
            longest = max(longest, row_ptr[row + 1] - row_ptr[row])
        x[:longest], p[:longest], total[:] = 0.0, 0.0, 0.0
        for lane, row in enumerate(batch):
            soon = row_ptr[rows[min(first + lane + 12, len(rows) - 1)]]
            prefetch(successor, soon)
            prefetch(successor, soon + 8)
            prefetch(probability, soon)
            prefetch(probability, soon + 8)
            own, size, start = w[row_state[row]], 0.0, np.uint64(row_ptr[row])
            for j in range(np.uint64(row_ptr[row + 1] - row_ptr[row])):
                step = w[np.uint32(successor[start + j])] - own
                reward = outcome_reward[start + j] if outcome_reward.size else 0.0
                x[j, lane], p[j, lane] = step + reward, probability[start + j]
                size = max(size, abs(step) + abs(reward))
            sizes[first + lane] = size
        for j in range(longest):
            below[:] = 0.0
            for k in range(j):  # Ties go to the earlier outcome.
                for lane in range(len(below)):
                    below[lane] += p[k, lane] * (x[k, lane] <= x[j, lane])
            for k in range(j + 1, longest):
                for lane in range(len(below)):
                    below[lane] += p[k, lane] * (x[k, lane] < x[j, lane])
            for lane in range(len(below)):
                part = min(max(tail - below[lane], 0.0), p[j, lane]) / tail
                share[j, lane] = part
                total[lane] += part * x[j, lane]
        for lane, row in enumerate(batch):
            values[first + lane] = total[lane]
            if weights.size:
                for j in range(row_ptr[row + 1] - row_ptr[row]):
                    weights[at] = share[j, lane]
                    at += np.uint64(1)
