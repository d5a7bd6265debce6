"""The Bellman operator of a table whose rows share their lotteries.

A measure is cash-additive, so a row is worth its sure reward plus the value of its lottery:

    (Tw)(s) = max over actions of  sure + U(lottery),    U = measure[r + w(s′)].

``U`` is found at most once a sweep for each lottery, by the measure's ordinary operator. As in
`MeasureOperator`, a lottery is skipped while its last value shows that no row of it can be best.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    Bools,
    Floats,
    Ints,
    SharedTable,
    Table,
    in_balanced_blocks,
    lean_kernel,
)
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._operator import NO_FLOATS, Operator, RowValues, Sweep
from rsmdp.solvers.operators._products import Index
from rsmdp.solvers.operators._tangent import Linearisation, Singles, Tangent

#: Gives the operator of the measure on a plain table.
OperatorOf = Callable[[Table], Operator]

# The error of joining a lottery's value to a row, relative to the sure reward and the step between
# them: three operations, the 4 EPS by which a stored reward may differ, and room for the checker.
_ROW_ROUNDING = 16 * EPS

# ``state_ptr, sure_reward, row_lottery``
_Rows = tuple[Ints, Floats, Ints]


class Measured(NamedTuple):
    """Each lottery is worth ``base + value``, within ``error``.

    The base is ``w`` at its likeliest successor, which keeps rounding at the size of one step.
    """

    base: Floats
    value: Floats
    error: Floats


class RoughValues(NamedTuple):
    """The value of each lottery less ``centre``, with one bound on the error of all."""

    values: Floats
    centre: float
    error: float


class SharedOperator(Operator):
    """Serves any measure. A subclass may add a quicker way to all values, `rough_values`."""

    table: SharedTable
    has_chain = False

    def __init__(self, table: SharedTable, operator_of: OperatorOf) -> None:
        super().__init__(table)
        self._operator_of = operator_of
        # In this table the model's states have no rows, and each lottery is a further state.
        lotteries = table.lotteries
        state_ptr = np.pad(lotteries.state_ptr, (table.n_states, 0))
        self._chance = operator_of(replace(lotteries, state_ptr=state_ptr))
        self.linear = self._chance.linear
        self.newton_is_safe = self._chance.newton_is_safe
        self.sweep_cost = (self._cost_of_lotteries() + table.n_rows) / table.n_outcomes

        self._rows: _Rows = (table.state_ptr, table.sure_reward, table.row_lottery)
        # For each lottery, a bound on its value at the last exact sweep.
        self._ceiling = NO_FLOATS
        # The ``w`` and the greedy rows of that sweep.
        self._last: tuple[Floats, Ints] | None = None

    def _cost_of_lotteries(self) -> float:
        """Return what measuring them all costs, in outcomes of a sparse product."""
        return self._chance.sweep_cost * self.table.lotteries.n_outcomes

    @property
    def policy_share(self) -> float:
        table = self.table
        share_drawn = min(1.0, table.n_states / table.lotteries.n_rows)
        cost = self._cost_of_lotteries()
        return (share_drawn * cost + table.n_states) / (cost + table.n_rows)

    def follow(self, rows: Ints) -> Operator:
        """One policy has few outcomes, and its linear systems need them spelled out."""
        return self._operator_of(self.table.follow(rows).spelled_out())

    def minorant(self, rows: Ints, w: Floats) -> Operator:
        return self.follow(rows).minorant(np.arange(len(rows)), w)

    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        values, errors, by_lottery = self.row_values_by_lottery(w, weights=weights)
        return RowValues(values, errors, self.table.spell_out(by_lottery))

    def row_values_by_lottery(self, w: Floats, *, weights: bool) -> RowValues:
        """Like `row_values`, but with a weight for each outcome of the lotteries alone."""
        table = self.table
        measured, gradient = self.measure(w, weights=weights)
        step = table.by_row(measured.base) - w[table.row_state]
        values = table.sure_reward + (table.by_row(measured.value) + step)
        parts = np.abs(step) + np.abs(table.sure_reward)
        errors = table.by_row(measured.error) + _ROW_ROUNDING * parts
        return RowValues(values, errors + 4 * EPS * np.abs(values), gradient)

    def state_residual(self, w: Floats, state: int) -> float:
        row = self.table.state_ptr[state]
        (base, value, _), _ = self.measure(w, self.table.row_lottery[[row]])
        return float(self.table.sure_reward[row] + (value[0] + (base[0] - w[state])))

    def measure(
        self, w: Floats, chosen: Ints | None = None, *, weights: bool = False
    ) -> tuple[Measured, Floats]:
        """Measure the ``chosen`` lotteries, which are in order, or all. Also give the weights."""
        base = w.take(self._likeliest)
        extended = np.append(w, base)
        chance = self._chance
        if chosen is None or len(chosen) == len(base):
            values, errors, gradient = chance.row_values(extended, weights=weights)
        elif isinstance(chance, MeasureOperator):
            values, errors, gradient = chance.evaluate(extended, chosen, weights)
        else:
            part = self._operator_of(chance.table.select_rows(chosen))
            values, errors, gradient = part.row_values(extended, weights=weights)
        if chosen is not None:
            base = base[chosen]
        return Measured(base, values, errors), gradient if weights else NO_FLOATS

    @cached_property
    def _likeliest(self) -> Ints:
        lotteries = self.table.lotteries
        likeliest = np.empty(lotteries.n_rows, np.int64)
        _find_likeliest(lotteries.row_ptr, lotteries.probability, likeliest)
        return lotteries.successor[likeliest]

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        rough = self.rough_values(w, allowance)
        if rough is not None:
            result = self._rough_sweep(w, rough)
            if result.error <= allowance:
                return result
        return self._exact_sweep(w, self.exact_values(w, allowance))

    def rough_values(self, w: Floats, allowance: float) -> RoughValues | None:
        """Value all the lotteries quickly, if that can be done within ``allowance``."""
        return None

    def _rough_sweep(self, w: Floats, rough: RoughValues) -> Sweep:
        best = np.empty(len(w))
        rows = np.empty(len(w), np.int32)
        maximise = partial(_best_rows, self._rows, rough.values, best, rows)
        in_balanced_blocks(maximise, self.table.state_ptr)

        # Only the greedy rows' rewards count: a row that pays far less is that much further behind.
        own = w - rough.centre
        size = np.abs(self.table.sure_reward.take(rows)).max() + 2 * np.abs(own).max()
        error = rough.error + _ROW_ROUNDING * size
        return Sweep(best - own, rows, float(error))

    def exact_values(self, w: Floats, allowance: float) -> Measured:
        """Value the lotteries of all the rows that may be best, each with an error of its own."""
        if self._last is not None:
            last_w, favourites = self._last
            return self._measure_contenders(w, w - last_w, favourites)
        measured, _ = self.measure(w)
        self._ceiling = measured.base + measured.value + measured.error
        return measured

    def _exact_sweep(self, w: Floats, measured: Measured) -> Sweep:
        residual = np.empty(len(w))
        rows = np.empty(len(w), np.int32)
        error = np.empty(len(w))
        given = (self._rows, measured, w, (residual, rows, error))
        in_balanced_blocks(partial(_choose_rows, *given), self.table.state_ptr)
        self._last = w.copy(), rows
        return Sweep(residual, rows, error)

    def _measure_contenders(self, w: Floats, change: Floats, favourites: Ints) -> Measured:
        """Measure the lotteries of the rows that were best, then any that may have overtaken them.

        The others get the value −inf.
        """
        table = self.table
        count = table.lotteries.n_rows
        measured = Measured(np.zeros(count), np.full(count, -np.inf), np.zeros(count))
        size = np.abs(w).max() + np.abs(change).max() + table.lotteries.largest_reward
        self._ceiling += change.max() + 16 * EPS * size

        def measure(chosen: Ints) -> None:
            base, value, error = self.measure(w, chosen)[0]
            measured.base[chosen] = base
            measured.value[chosen] = value
            measured.error[chosen] = error
            self._ceiling[chosen] = base + value + error

        drawn, _ = table.lotteries_of(favourites)
        measure(drawn)
        if len(drawn) == count:
            return measured

        sure = table.sure_reward.take(favourites)
        least = measured.base + measured.value - measured.error
        margin = 4 * _ROW_ROUNDING * (np.abs(sure) + 4 * size)
        floor = sure + least.take(table.row_lottery.take(favourites)) - margin
        is_rival = np.zeros(count, bool)
        mark = partial(_mark_rivals, self._rows, self._ceiling, floor, is_rival)
        in_balanced_blocks(mark, table.state_ptr)
        is_rival[drawn] = False
        if is_rival.any():
            measure(np.flatnonzero(is_rival))
        return measured

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        lotteries = self.table.lotteries
        drawn, place = self.table.lotteries_of(rows)
        _, weights = self.measure(w, drawn, weights=True)
        inner = Tangent.of_weights(lotteries.row_ptr, drawn, lotteries.successor, weights)
        return SharedTangent(inner, np.empty(len(drawn), np.float32), place)


@dataclass(frozen=True, eq=False)
class SharedTangent:
    """The derivative of a policy's operator, with a row for each lottery that the policy draws.

    Attributes:
        means: Room for the mean over each of those lotteries.
        place: The row of each state.
    """

    lotteries: Linearisation
    means: Singles
    place: Ints

    def advance(self, r: Singles, keep: float, push: float, out: Singles) -> None:
        self.lotteries.advance(r, 0.0, push, self.means)
        np.multiply(r, np.float32(keep), out=out)
        out += self.means.take(self.place)

    def mean(self, r: Singles, state: int) -> float:
        return self.lotteries.mean(r, int(self.place[state]))


@lean_kernel
def _find_likeliest(row_ptr: Ints, probability: Floats, out: Ints) -> None:
    for row in range(len(out)):
        greatest = 0.0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            if probability[k] > greatest:
                greatest = probability[k]
                out[row] = k


@lean_kernel
def _best_rows(
    table: _Rows, values: Floats, best: Floats, rows: Ints, start: int, stop: int
) -> None:
    """Write the greatest sum of a sure reward and a lottery's value, and the first row with it."""
    state_ptr, sure, lottery = table
    for state in range(start, stop):
        chosen: Index = np.uint32(state_ptr[state])
        top = -np.inf
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            value = sure[row] + values[np.uint32(lottery[row])]
            if value > top:
                top = value
                chosen = row
        best[state] = top
        rows[state] = chosen


@lean_kernel
def _mark_rivals(
    table: _Rows, ceiling: Floats, floor: Floats, is_rival: Bools, start: int, stop: int
) -> None:
    """Mark the lotteries through which some row may reach the ``floor`` of its state."""
    state_ptr, sure, lottery = table
    for state in range(start, stop):
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            if sure[row] + ceiling[np.uint32(lottery[row])] >= floor[state]:
                is_rival[np.uint32(lottery[row])] = True


@lean_kernel
def _choose_rows(
    table: _Rows,
    measured: Measured,
    w: Floats,
    out: tuple[Floats, Ints, Floats],
    start: int,
    stop: int,
) -> None:
    """Apply `choose` to the values and errors of `SharedOperator.row_values`, storing neither."""
    state_ptr, sure, lottery = table
    residual, rows, errors = out
    for state in range(start, stop):
        best = top = -np.inf
        own_error = 0.0
        rows[state] = state_ptr[state]
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            drawn = np.uint32(lottery[row])
            if measured.value[drawn] == -np.inf:
                continue
            step = measured.base[drawn] - w[state]
            value = sure[row] + (measured.value[drawn] + step)
            error = measured.error[drawn] + _ROW_ROUNDING * (abs(step) + abs(sure[row]))
            error += 4 * EPS * abs(value)
            top = max(top, value + error)
            if value - error > best:
                best = value
                own_error = error
                rows[state] = row
        residual[state] = best
        errors[state] = max(own_error, top - best)
