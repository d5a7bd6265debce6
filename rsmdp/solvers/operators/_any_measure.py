"""The Bellman operator of any monotone, cash-additive measure.

Such a measure rises by at most the greatest rise of its outcomes. So a row's last value, plus the
greatest rise of ``w`` since, bounds its value now, and rows that cannot be best are skipped.
"""

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, Ints, Table, in_balanced_blocks, internals, kernel
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.operators._operator import NO_FLOATS, Operator, RowValues, Sweep
from rsmdp.solvers.operators._tangent import Tangent

# Outcomes handed to the measure at once: enough to hide the call, few enough to stay in cache.
_BATCH = 1 << 16

# For each state: the residual of the best row so far, that row, and the error.
_Best = tuple[Floats, Ints, Floats]


class MeasureOperator(Operator):
    """Hands the outcomes of each row to the measure."""

    def __init__(self, table: Table, measure: RiskMeasure) -> None:
        super().__init__(table)
        self.measure = measure
        self.newton_is_safe = measure.convex
        self._formulas = internals(measure)
        self._accuracy = float(self._formulas.accuracy)
        # For each row, a bound on its residual at the last sweep.
        self._ceiling = NO_FLOATS
        # The ``w`` and the greedy rows of the last sweep.
        self._last: tuple[Floats, Ints] | None = None

    def follow(self, rows: Ints) -> "MeasureOperator":
        return type(self)(self.table.follow(rows), self.measure)

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        table = self.table
        all_outcomes_are_0 = not (table.outcome_reward.size or w.any())
        if all_outcomes_are_0 and self.measure.coherent and not weights:
            reward = np.array(table.row_reward)
            return RowValues(reward, 4 * EPS * np.abs(reward), NO_FLOATS)
        return self.evaluate(w, np.arange(table.n_rows, dtype=np.int32), weights)

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        if self._last is None:
            values, errors, _ = self.row_values(w)
            self._ceiling = values + errors
            result = self.greedy(values, errors)
        else:
            last_w, favourites = self._last
            result = self._sweep_from_favourites(w, w - last_w, favourites)
        self._last = w.copy(), result.rows
        return result

    def _sweep_from_favourites(self, w: Floats, change: Floats, favourites: Ints) -> Sweep:
        """Evaluate the rows that were best, and then only those that may have overtaken them."""
        table = self.table
        rounding = table.largest_reward + np.abs(w).max() + np.abs(change).max()
        rise = (change.max() + 16 * EPS * rounding) - change
        value, error, _ = self.evaluate(w, favourites, False)
        best = (value, favourites.copy(), error)

        rivals = np.empty(table.n_rows, np.int32)
        n_rivals = _find_rivals(table.state_ptr, self._ceiling, rise, best, rivals)
        rivals = rivals[:n_rivals]
        values, errors, _ = self.evaluate(w, rivals, False)
        _challenge(table.row_state, self._ceiling, rivals, values, errors, best)
        return Sweep(*best)

    def tangent(self, rows: Ints, w: Floats) -> Tangent:
        weights = self.evaluate(w, rows, True).weights
        return Tangent.of_weights(self.table.row_ptr, rows, self.table.successor, weights)

    def state_residual(self, w: Floats, state: int) -> float:
        return float(self.evaluate(w, self.table.state_ptr[[state]], False).values[0])

    def evaluate(self, w: Floats, rows: Ints, weights: bool) -> RowValues:
        """Like `row_values`, for the given ``rows`` alone."""
        table = self.table
        rows = rows.astype(np.int32, copy=False)
        ptr = np.zeros(len(rows) + 1, np.int64)
        _lay_out(table.row_ptr, rows, ptr)
        values = np.empty(len(rows))
        errors = np.empty(len(rows))
        gradient = np.empty(ptr[-1] if weights else 0)
        rows_at_once = max(1, _BATCH * len(rows) // max(1, int(ptr[-1])))

        def evaluate(start: int, stop: int) -> None:
            for first in range(start, stop, rows_at_once):
                last = min(first + rows_at_once, stop)
                batch = slice(first, last)
                out = values[batch], errors[batch], gradient[ptr[first] : ptr[last]]
                self._measure_rows(w, rows[batch], ptr[first : last + 1], out)
                _finish(table.row_ptr, table.row_reward, rows[batch], self._accuracy, *out[:2])

        if self._formulas.custom:  # A user's own code may not be safe on threads.
            evaluate(0, len(rows))
        else:
            in_balanced_blocks(evaluate, ptr)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self.measure!r} returned a value that is not finite. A solver needs a finite "
                "value for any finite rewards; look for an overflow, or rescale the rewards"
            )
        return RowValues(values, errors, gradient)

    def _measure_rows(self, w: Floats, rows: Ints, ptr: Ints, out: tuple[Floats, ...]) -> None:
        """Write each row's measure, its largest term and, if there is room, the gradient."""
        values, sizes, gradient = out
        ptr = ptr - ptr[0]
        x = np.empty(ptr[-1])
        p = np.empty(ptr[-1])
        _outcomes(self.table.arrays, self.table.row_state, w, rows, x, p, sizes)
        self._measure(rows, x, p, ptr, values, gradient)

    def _measure(
        self, rows: Ints, x: Floats, p: Floats, ptr: Ints, values: Floats, gradient: Floats
    ) -> None:
        values[:] = self._formulas.values(x, p, ptr)
        if gradient.size:
            gradient[:] = self._formulas.gradient(x, p, ptr)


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
def _find_rivals(state_ptr: Ints, ceiling: Floats, rise: Floats, best: _Best, rivals: Ints) -> int:
    """Raise the ceilings, list the rows that may beat their state's favourite, and count them."""
    value, favourites, error = best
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
    row_state: Ints, ceiling: Floats, rivals: Ints, values: Floats, errors: Floats, result: _Best
) -> None:
    """Let each rival replace its state's row if it is better beyond rounding."""
    best, rows, error = result
    for i, row in enumerate(rivals):
        state = row_state[row]
        ceiling[row] = values[i] + errors[i]
        top = max(best[state] + error[state], ceiling[row])
        if values[i] - errors[i] > best[state]:
            best[state] = values[i]
            rows[state] = row
            error[state] = errors[i]
        error[state] = max(error[state], top - best[state])


@kernel
def _outcomes(
    table: Arrays, row_state: Ints, w: Floats, rows: Ints, x: Floats, p: Floats, sizes: Floats
) -> None:
    """Lay out the outcomes of ``rows`` and their probabilities, and each row's largest term."""
    _, row_ptr, successor, probability, _, outcome_reward = table
    at = np.uint64(0)
    for i, row in enumerate(rows):
        own = w[row_state[row]]
        size = 0.0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            step = w[np.uint32(successor[k])] - own
            reward = outcome_reward[k] if outcome_reward.size else 0.0
            x[at] = step + reward
            p[at] = probability[k]
            size = max(size, abs(step) + abs(reward))
            at += np.uint64(1)
        sizes[i] = size
