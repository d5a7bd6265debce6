"""The Bellman operator of any monotone, cash-additive measure.

Such a measure rises by at most the greatest rise of its outcomes. So a row's last value, plus the
greatest rise of ``w`` since, bounds its value now, and rows that cannot be best are skipped.
"""

import numpy as np

from rsmdp._jit import kernel
from rsmdp._threads import in_balanced_blocks
from rsmdp._types import EPS, Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.model._table import Table, pointers
from rsmdp.solvers._bellman import NO_FLOATS, Bellman, PolicySweep, RowValues, Sweep
from rsmdp.solvers._factored import Factored

# Outcomes handed to the measure at once: enough to hide the call, few enough to stay in cache.
_BATCH = 1 << 16


class NestedBellman(Bellman):
    """Hands the outcomes of each row to the measure."""

    def __init__(self, table: Table, measure: RiskMeasure) -> None:
        super().__init__(table)
        self.measure = measure
        self.newton_is_safe = measure.convex
        self._ceiling = np.full(table.n_rows, np.inf)
        self._last: tuple[Floats, Ints] | None = None

    def follow(self, rows: Ints) -> "NestedBellman":
        return NestedBellman(self.table.follow(rows), self.measure)

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        return self._evaluate(w, np.arange(self.table.n_rows), weights)

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        table, ceiling = self.table, self._ceiling
        values, errors = np.full(table.n_rows, -np.inf), np.zeros(table.n_rows)

        def visit(rows: Ints) -> None:
            found, error, _ = self._evaluate(w, rows, False)
            values[rows], errors[rows], ceiling[rows] = found, error, found + error

        if self._last is None:
            visit(np.arange(table.n_rows))
        else:
            change, favourites = w - self._last[0], self._last[1]
            size = table.largest_reward + np.abs(w).max() + np.abs(change).max()
            counts = np.diff(table.state_ptr)
            ceiling += np.repeat(change.max() - change + 16 * EPS * size, counts)
            visit(favourites)
            rivals = ceiling >= np.repeat(values[favourites] - errors[favourites], counts)
            rivals[favourites] = False
            visit(np.flatnonzero(rivals))
        result = self.greedy(values, errors)
        self._last = w.copy(), result.rows
        return result

    def policy_sweep(self, rows: Ints, w: Floats) -> PolicySweep:
        policy = self.follow(rows)
        if not self.newton_is_safe:
            return lambda w: policy.row_values(w).values
        values, _, weights = policy.row_values(w, weights=True)
        tangent = Factored.fold(policy.table, 0.0, values, weights, w.copy())
        return lambda w: None if (result := tangent.apply(w)) is None else result[0]

    def _evaluate(self, w: Floats, rows: Ints, weights: bool) -> RowValues:
        table, measure, rows = self.table, self.measure, rows.astype(np.int64, copy=False)
        ptr = pointers(table.row_ptr[1:].take(rows) - table.row_ptr.take(rows))
        values, errors = np.empty(len(rows)), np.empty(len(rows))
        gradient = np.empty(ptr[-1]) if weights else NO_FLOATS
        arrays = (table.row_state, table.row_ptr, table.successor, table.probability)
        step = max(1, _BATCH * len(rows) // max(1, int(ptr[-1])))

        def evaluate(start: int, stop: int) -> None:
            for first in range(start, stop, step):
                last = min(first + step, stop)
                part, local = slice(first, last), ptr[first : last + 1] - ptr[first]
                x, p = np.empty(local[-1]), np.empty(local[-1])
                _outcomes(*arrays, table.outcome_reward, w, rows[part], x, p, errors[part])
                values[part] = measure._values(x, p, local)
                if weights:
                    gradient[ptr[first] : ptr[last]] = measure._gradient(x, p, local)

        if not type(measure).__module__.startswith("rsmdp.") or measure._custom:
            # A user's own code may not be safe on threads.
            evaluate(0, len(rows))
        else:
            in_balanced_blocks(evaluate, ptr)
        values += table.row_reward.take(rows)
        if not np.isfinite(values).all():
            raise ValueError(f"{measure!r} returned a value that is not finite")
        errors *= (2 * np.diff(ptr) + 12) * EPS + 2 * measure._accuracy
        errors += 4 * EPS * np.abs(values)
        return RowValues(values, errors, gradient)


@kernel
def _outcomes(
    row_state: Ints,
    row_ptr: Ints,
    successor: Ints,
    probability: Floats,
    outcome_reward: Floats,
    w: Floats,
    rows: Ints,
    x: Floats,
    p: Floats,
    sizes: Floats,
) -> None:
    """Lay out the outcomes of ``rows`` and their probabilities, and each row's largest term."""
    at = np.uint64(0)
    for i, row in enumerate(rows):
        own, size = w[row_state[row]], 0.0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            step = w[np.uint32(successor[k])] - own
            reward = outcome_reward[k] if outcome_reward.size else 0.0
            x[at], p[at] = step + reward, probability[k]
            size = max(size, abs(step) + abs(reward))
            at += np.uint64(1)
        sizes[i] = size
