"""The Bellman operator of the entropic measure, and of the expectation as aversion 0."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, in_balanced_blocks
from rsmdp.solvers.operators._entropic_kernels import back_up, best_residual, sweep_repeatedly
from rsmdp.solvers.operators._factored import DRIFT_LIMIT, Factored
from rsmdp.solvers.operators._gauss_seidel import gauss_seidel
from rsmdp.solvers.operators._operator import NO_FLOATS, Operator, RowValues, Sweep
from rsmdp.solvers.operators._tangent import Linearisation, Tangent

# Up to this many outcomes, a direct sweep costs less than the calls around a factored one.
_SMALL = 3_000
_SMALL_WITHOUT_RISK = 10_000
# Below this aversion the factored form's products underflow.
_LEAST_FACTORED_AVERSION = 1e-100


class EntropicOperator(Operator):
    """Sweeps are factored where that is accurate enough, and direct otherwise.

    ``row_error`` bounds the error that each row's reward already carries.
    """

    newton_is_safe = True
    sweep_cost = 1.0

    def __init__(self, table: Table, aversion: float, row_error: Floats | None = None) -> None:
        super().__init__(table)
        self.aversion = float(aversion)
        self.linear = aversion == 0
        self.exponential_aversion = self.aversion
        self.row_error = row_error
        self.small = table.n_outcomes <= (_SMALL_WITHOUT_RISK if self.linear else _SMALL)
        self._underflows = 0 < abs(aversion) < _LEAST_FACTORED_AVERSION
        if row_error is None and not self._underflows:
            self.compiled_form = self.aversion, 1.0
        self._factored: Factored | None = None
        self._previous: Floats | None = None
        self._was_factored = False

    def follow(self, rows: Ints) -> "EntropicOperator":
        error = None if self.row_error is None else self.row_error[rows]
        return EntropicOperator(self.table.follow(rows), self.aversion, error)

    def shaped(self, w: Floats) -> "EntropicOperator":
        """Add ``w(s′) − w(s)`` to every reward. Gains stay, and the bias falls by ``w``."""
        table = self.table
        reward = w[table.successor] - w[table.sources()]
        error = None
        if table.outcome_reward.size:
            reward += table.outcome_reward
            error = 8 * EPS * np.maximum.reduceat(np.abs(table.outcome_reward), table.row_ptr[:-1])
        return EntropicOperator(replace(table, outcome_reward=reward), self.aversion, error)

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        if weights and self.linear:
            return self._back_up(w, False, np.inf)._replace(weights=self.table.probability)
        return self._back_up(w, weights, np.inf)

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        table = self.table
        reach = np.inf
        self._was_factored = False
        if not (self.small or self._underflows):
            size = 4 * max(-w.min(), w.max()) + 2 * table.largest_reward
            error = (3 * table.longest_row + 24) * EPS * size + self._largest_row_error
            result = self._factored_sweep(w) if error <= allowance else None
            if result is not None:
                self._was_factored = True
                return Sweep(*result, 2 * error)
            if self.aversion:
                reach = self._surprise / abs(self.aversion) + 4 * error
        values, errors, _ = self._back_up(w, False, reach)
        return self.greedy(values, errors)

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        table = self.table
        factored = self._factored if self._was_factored else None
        if self.linear:
            return Tangent.of_rows(
                table.row_ptr, rows, table.successor, table.probability, NO_FLOATS
            )
        if factored is not None and factored.is_stored:
            tilt = factored.tilt(w)
            return Tangent.of_rows(table.row_ptr, rows, table.successor, factored.weight, tilt)
        return super().tangent(rows, w)

    def state_residual(self, w: Floats, state: int) -> float:
        return float(best_residual(self.table.arrays, self.aversion, w, self.scratch, state))

    def gauss_seidel(self, w: Floats, rate: Floats, source: Floats) -> Floats:
        out = *self.scratch[:2], np.empty(0 if self.linear else self.table.n_outcomes)
        improved = w.copy()
        gauss_seidel(self.table.arrays, self.aversion, improved, out, rate, source)
        return improved

    def sweep_repeatedly(
        self, w: Floats, restart: int, rate: float, step: float, goal: float, sweeps: int
    ) -> Floats:
        records = np.empty((sweeps, 4))
        options = (restart, rate, step, goal)
        given = (self.table.arrays, self.aversion, w, self.scratch, options, np.empty(len(w)))
        n_done = sweep_repeatedly(*given, records)
        return records[:n_done]

    @cached_property
    def scratch(self) -> tuple[Floats, Floats, Floats]:
        """Room for a kernel to write the rows' residuals and errors."""
        return np.empty(self.table.n_rows), np.empty(self.table.n_rows), NO_FLOATS

    @cached_property
    def _surprise(self) -> float:
        """Times 1/|a|, this bounds the distance from a row's value to its extreme outcome."""
        return 1e-9 - math.log(self.table.probability.min())

    @cached_property
    def _largest_row_error(self) -> float:
        return 0.0 if self.row_error is None else float(self.row_error.max())

    def _back_up(self, w: Floats, weights: bool, reach: float) -> RowValues:
        table = self.table
        tilted = np.empty(table.n_outcomes) if weights else NO_FLOATS
        result = RowValues(np.empty(table.n_rows), np.empty(table.n_rows), tilted)
        out = (result.values, result.errors, result.weights)
        work = partial(back_up, table.arrays, self.aversion, w, out, reach)
        in_balanced_blocks(work, table.outcome_ptr)
        if self.row_error is not None:
            np.add(result.errors, self.row_error, out=result.errors)
        return result

    def _factored_sweep(self, w: Floats) -> tuple[Floats, Ints] | None:
        """Use the last fold, or a new one if ``w`` has drifted. None if that would not pay."""
        result = None if self._factored is None else self._factored.apply(w)
        if result is not None:
            return result

        table = self.table
        rate = abs(self.aversion)
        previous = self._previous
        self._previous = w.copy()
        self._factored = None
        if rate * np.ptp(w) <= DRIFT_LIMIT / 2:
            self._factored = Factored.at_zero(table, self.aversion)
        if self._factored is None:
            if previous is None or rate * np.ptp(w - previous) > DRIFT_LIMIT / 8:
                return None  # A fold would be out of date before it had paid for itself.
            values, _, weight = self.row_values(w, weights=True)
            self._factored = Factored.fold(table, self.aversion, values, weight, self._previous)
        return self._factored.apply(w)
