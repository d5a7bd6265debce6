"""The Bellman operator of the entropic measure, and of the expectation as aversion 0."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from rsmdp._threads import in_balanced_blocks
from rsmdp._types import EPS, Floats, Ints
from rsmdp.model._table import Table
from rsmdp.solvers import _kernels
from rsmdp.solvers._bellman import NO_FLOATS, Bellman, RowValues, Sweep
from rsmdp.solvers._factored import DRIFT_LIMIT, Factored
from rsmdp.solvers._tangent import Tangent

# Up to this many outcomes, a direct sweep costs less than the calls around a factored one.
_SMALL, _SMALL_WITHOUT_RISK = 3_000, 10_000


class ExponentialBellman(Bellman):
    """Sweeps are factored where that is accurate enough, and direct otherwise.

    ``row_error`` bounds the error that each row's reward already carries.
    """

    def __init__(self, table: Table, aversion: float, row_error: Floats | None = None) -> None:
        super().__init__(table)
        self.aversion, self.linear = float(aversion), aversion == 0
        self.curvature, self.row_error = abs(self.aversion), row_error
        self.small = table.n_outcomes <= (_SMALL_WITHOUT_RISK if self.linear else _SMALL)
        self.arguments = (
            *(table.state_ptr, table.row_ptr, table.successor, table.probability),
            *(table.row_reward, table.outcome_reward, self.aversion),
        )
        self._factored: Factored | None = None
        self._previous: Floats | None = None
        self._was_factored = False

    def follow(self, rows: Ints) -> "ExponentialBellman":
        error = None if self.row_error is None else self.row_error[rows]
        return ExponentialBellman(self.table.follow(rows), self.aversion, error)

    def shaped(self, w: Floats) -> "ExponentialBellman":
        """Add ``w(s′) − w(s)`` to every reward. Gains stay, and the bias falls by ``w``."""
        table = self.table
        reward = w[table.successor] - np.repeat(w, np.diff(table.outcome_ptr))
        error = None
        if table.outcome_reward.size:
            reward += table.outcome_reward
            error = 8 * EPS * np.maximum.reduceat(np.abs(table.outcome_reward), table.row_ptr[:-1])
        return ExponentialBellman(replace(table, outcome_reward=reward), self.aversion, error)

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        if weights and self.linear:
            return self._back_up(w, False, np.inf)._replace(weights=self.table.probability)
        return self._back_up(w, weights, np.inf)

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        table, reach = self.table, np.inf
        self._was_factored = False
        if not self.small and not 0 < abs(self.aversion) < 1e-100:
            size = 4 * max(-w.min(), w.max()) + 2 * table.largest_reward
            error = (3 * table.longest_row + 24) * EPS * size + self._largest_row_error
            if error <= allowance and (result := self._factored_sweep(w)) is not None:
                self._was_factored = True
                return Sweep(*result, 2 * error)
            if self.aversion:
                reach = self._surprise / abs(self.aversion) + 4 * error
        values, errors, _ = self._back_up(w, False, reach)
        return self.greedy(values, errors)

    def tangent(self, rows: Ints, w: Floats) -> Tangent:
        table, factored = self.table, self._factored if self._was_factored else None
        if self.linear:
            return Tangent.of_rows(
                table.row_ptr, rows, table.successor, table.probability, NO_FLOATS
            )
        if factored is not None and factored.is_stored:
            tilt = factored.tilt(w)
            return Tangent.of_rows(table.row_ptr, rows, table.successor, factored.weight, tilt)
        weights = self.follow(rows).row_values(w, weights=True).weights
        return Tangent.of_weights(table.row_ptr, rows, table.successor, weights)

    def policy_sweep(self, rows: Ints) -> Callable[[Floats], Floats]:
        direct = super().policy_sweep
        if self._factored is None or not self._was_factored or not self._factored.is_stored:
            return direct(rows)
        factored, fallback = self._factored.follow(rows), cache(lambda: direct(rows))
        return lambda w: fallback()(w) if (result := factored.apply(w)) is None else result[0]

    def state_residual(self, w: Floats, state: int) -> float:
        """Return the residual of a state that has a single row."""
        values, errors = self._scratch
        _kernels.back_up(*self.arguments, w, values, errors, NO_FLOATS, np.inf, state, state + 1)
        return float(values[self.table.state_ptr[state]])

    def relax(
        self, w: Floats, restart: int, rate: float, step: float, goal: float, sweeps: int
    ) -> Floats:
        """Run sweeps in one compiled loop, changing ``w``; return each one's range of residuals."""
        history, residual = np.empty((sweeps, 2)), np.empty(len(w))
        work = (*self.arguments, w, *self._scratch, NO_FLOATS)
        return history[: _kernels.relax(*work, restart, rate, step, goal, residual, history)]

    def sweep_in_place(self, w: Floats, rate: Floats, source: Floats) -> None:
        """Run Gauss–Seidel passes on ``Tw − w − rate · w + source = 0``."""
        _kernels.sweep_in_place(*self.arguments, w, *self._scratch, NO_FLOATS, rate, source)

    @cached_property
    def _scratch(self) -> tuple[Floats, Floats]:
        return np.empty(self.table.n_rows), np.empty(self.table.n_rows)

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
        in_balanced_blocks(
            lambda *block: _kernels.back_up(*self.arguments, w, *result, reach, *block),
            table.outcome_ptr,
        )
        if self.row_error is not None:
            np.add(result.errors, self.row_error, out=result.errors)
        return result

    def _factored_sweep(self, w: Floats) -> tuple[Floats, Ints] | None:
        if self._factored is not None and (result := self._factored.apply(w)) is not None:
            return result
        table, rate = self.table, abs(self.aversion)
        previous, self._previous, self._factored = self._previous, w.copy(), None
        if rate * np.ptp(w) <= DRIFT_LIMIT / 2:
            self._factored = Factored.at_zero(table, self.aversion)
        if self._factored is None:
            if previous is None or rate * np.ptp(w - previous) > DRIFT_LIMIT / 8:
                return None  # A fold would be out of date before it had paid for itself.
            values, _, weight = self.row_values(w, weights=True)
            self._factored = Factored.fold(table, self.aversion, values, weight, self._previous)
        return self._factored.apply(w)
