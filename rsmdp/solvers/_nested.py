"""The Bellman operator of any monotone, cash-additive measure.

Such a measure rises by at most the greatest rise of its outcomes. So a row's last value, plus the
greatest rise of ``w`` since, bounds its value now, and rows that cannot be best are skipped.
"""

import numpy as np

from rsmdp._jit import kernel
from rsmdp._threads import in_balanced_blocks
from rsmdp._types import EPS, Floats, Ints
from rsmdp.measures import ExpectedShortfall, RiskMeasure, ValueAtRisk, WorstCase
from rsmdp.model._table import Table
from rsmdp.solvers._bellman import NO_FLOATS, Bellman, RowValues, Sweep
from rsmdp.solvers._shortfall_kernel import LONGEST_ROW, shortfalls
from rsmdp.solvers._tangent import Tangent

# Outcomes handed to the measure at once: enough to hide the call, few enough to stay in cache.
_BATCH = 1 << 16


class NestedBellman(Bellman):
    """Hands the outcomes of each row to the measure."""

    sweep_cost = 4.0

    def __init__(self, table: Table, measure: RiskMeasure) -> None:
        super().__init__(table)
        self.measure = measure
        self.newton_is_safe = measure.convex or type(measure) is ValueAtRisk
        self.curvature = 0.0 if measure.convex else np.inf
        self._ceiling = NO_FLOATS
        self._last: tuple[Floats, Ints] | None = None

    def follow(self, rows: Ints) -> "NestedBellman":
        return NestedBellman(self.table.follow(rows), self.measure)

    def minorant(self, rows: Ints, w: Floats) -> Bellman:
        """A quantile is at least the worst of the outcomes that now lie at or above it."""
        if type(self.measure) is not ValueAtRisk:
            return self.follow(rows)
        table = self.table.follow(rows)
        lengths = np.diff(table.row_ptr)
        x = w[table.successor] - np.repeat(w, lengths)
        x += table.outcome_reward if table.outcome_reward.size else 0
        quantile = self.measure._values(x, table.probability, table.row_ptr.astype(np.int64))
        return NestedBellman(table.conditioned_on(x >= np.repeat(quantile, lengths)), WorstCase())

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        return self._evaluate(w, np.arange(self.table.n_rows, dtype=np.int32), weights)

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        table = self.table
        if self._last is None:
            values, errors, _ = self._first_values(w)
            self._ceiling, result = values + errors, self.greedy(values, errors)
        else:
            change, favourites = w - self._last[0], self._last[1]
            rounding = table.largest_reward + np.abs(w).max() + np.abs(change).max()
            rise = (change.max() + 16 * EPS * rounding) - change
            value, error, _ = self._evaluate(w, favourites, False)
            result, rivals = (
                Sweep(value, favourites.copy(), error),
                np.empty(table.n_rows, np.int32),
            )
            rivals = rivals[: _find_rivals(table.state_ptr, self._ceiling, rise, *result, rivals)]
            values, errors, _ = self._evaluate(w, rivals, False)
            _challenge(table.row_state, self._ceiling, rivals, values, errors, *result)
        self._last = w.copy(), result.rows
        return result

    def tangent(self, rows: Ints, w: Floats) -> Tangent:
        weights = self._evaluate(w, rows, True).weights
        return Tangent.of_weights(self.table.row_ptr, rows, self.table.successor, weights)

    def _first_values(self, w: Floats) -> RowValues:
        table = self.table
        if self.measure.coherent and not (table.outcome_reward.size or w.any()):
            return RowValues(
                np.array(table.row_reward), 4 * EPS * np.abs(table.row_reward), NO_FLOATS
            )
        return self.row_values(w)

    def _evaluate(self, w: Floats, rows: Ints, weights: bool) -> RowValues:
        table, measure, rows = self.table, self.measure, rows.astype(np.int32, copy=False)
        ptr = np.zeros(len(rows) + 1, np.int64)
        _lay_out(table.row_ptr, rows, ptr)
        result = RowValues(np.empty(len(rows)), np.empty(len(rows)), np.empty(ptr[-1] * weights))
        arrays = (
            table.row_state,
            table.row_ptr,
            table.successor,
            table.probability,
            table.outcome_reward,
            w,
        )
        step = max(1, _BATCH * len(rows) // max(1, int(ptr[-1])))

        def evaluate(start: int, stop: int) -> None:
            for first in range(start, stop, step):
                last = min(first + step, stop)
                some, gradient = rows[first:last], result.weights[ptr[first] : ptr[last]]
                values, errors = result.values[first:last], result.errors[first:last]
                if type(measure) is ExpectedShortfall and table.longest_row <= LONGEST_ROW:
                    shortfalls(*arrays, some, measure.tail, values, errors, gradient)
                else:
                    local = ptr[first : last + 1] - ptr[first]
                    x, p = np.empty(local[-1]), np.empty(local[-1])
                    _outcomes(*arrays, some, x, p, errors)
                    values[:] = measure._values(x, p, local)
                    if weights:
                        gradient[:] = measure._gradient(x, p, local)
                _finish(
                    table.row_ptr, table.row_reward, some, float(measure._accuracy), values, errors
                )

        if measure._custom:  # A user's own code may not be safe on threads.
            evaluate(0, len(rows))
        else:
            in_balanced_blocks(evaluate, ptr)
        if not np.isfinite(result.values).all():
            raise ValueError(f"{measure!r} returned a value that is not finite")
        return result


@kernel
def _lay_out(row_ptr: Ints, rows: Ints, ptr: Ints) -> None:
    for i, row in enumerate(rows):
        ptr[i + 1] = ptr[i] + row_ptr[row + 1] - row_ptr[row]


@kernel
def _finish(
    row_ptr: Ints, row_reward: Floats, rows: Ints, accuracy: float, values: Floats, errors: Floats
) -> None:
    """Add the rows' rewards, and turn each row's largest term into a bound on its error."""
    for i, row in enumerate(rows):
        values[i] += row_reward[row]
        relative = (2 * (row_ptr[row + 1] - row_ptr[row]) + 12) * EPS + 2 * accuracy
        errors[i] = relative * errors[i] + 4 * EPS * abs(values[i])


@kernel
def _find_rivals(
    state_ptr: Ints,
    ceiling: Floats,
    rise: Floats,
    value: Floats,
    favourites: Ints,
    error: Floats,
    rivals: Ints,
) -> int:
    """Raise the ceilings, list the rows that may beat their state's favourite, and count them."""
    count = 0
    for state in range(len(value)):
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            ceiling[row] += rise[state]
            rivals[np.uint32(count)] = row
            count += (ceiling[row] > value[state] + error[state]) & (row != favourites[state])
        ceiling[favourites[state]] = value[state] + error[state]
    return count


@kernel
def _challenge(
    row_state: Ints,
    ceiling: Floats,
    rivals: Ints,
    values: Floats,
    errors: Floats,
    best: Floats,
    rows: Ints,
    error: Floats,
) -> None:
    """Let each rival replace its state's row if it is better beyond rounding."""
    for i, row in enumerate(rivals):
        state, ceiling[row] = row_state[row], values[i] + errors[i]
        top = max(best[state] + error[state], ceiling[row])
        if values[i] - errors[i] > best[state]:
            best[state], rows[state], error[state] = values[i], row, errors[i]
        error[state] = max(error[state], top - best[state])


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
