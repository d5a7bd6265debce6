"""Solve a large problem that ends by modified policy iteration in place, and prove its bounds.

The *exits* are absorbing states whose values are known. Beside the values ``w``, the sweeps find
the *load* ``u`` that the policy collects until it exits. With a small ``slack``, ``w ± slack · u``
then solve the problem in which each step pays that much load more, or less, so that

    T(upper) < upper   and   T(lower) > lower.

One sweep checks each, and where it fails the iteration goes on from there (as in Hartmanns and
Kaminski, *Optimistic value iteration*, 2020). Since both are strict, staying for ever loses without
bound under the first and gains under the second. So they are a proof for any monotone,
cash-additive operator, whatever its cycles.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.algorithms import (
    Equation,
    Iterate,
    Monitor,
    PolicySteps,
    tuning,
    values_from_exits,
)
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.transient._ceiling import raise_to_ceiling
from rsmdp.solvers.criteria.transient._cutting import cut_out
from rsmdp.solvers.criteria.transient._witness import (
    can_prove_losses,
    endless_losses,
    no_target,
    search_for_losses,
)
from rsmdp.solvers.operators import Blocks, EntropicOperator, bellman_operator

# The residuals, and the error of the load, must be within this share of the slack's.
_SETTLED = 0.3
# The slack is at least this many times the rounding of a step.
_ABOVE_ROUNDING = 8
# A step's load is at least this share of its value, since storing that value rounds it.
_LOAD_PER_VALUE = 1e-4
# Values that fall by less than this share of the rewards in a round are settling, not diverging.
_LEAST_FALL = 1e-6
# Bounds that come out too wide are tried again with less slack, this many times in all.
_MOST_SLACKS = 3


class Exits(NamedTuple):
    """The absorbing states that pay nothing, with bounds on the values that they stand for."""

    states: Ints
    lower: Floats
    upper: Floats


class Swept(NamedTuple):
    """Bounds and a policy that earns the lower one; or else the states that are worth −inf."""

    lower: Floats
    upper: Floats
    rows: Ints
    lost: Bools


def bounds_by_sweeps(
    table: Table, measure: RiskMeasure, exits: Exits, tolerance: Tolerance, monitor: Monitor
) -> Swept | None:
    """Return None if some state has no way out, or if the sweeps stop making progress."""
    with np.errstate(all="ignore"):
        return _Iteration(table, measure, exits, tolerance, monitor).run()


class _Iteration:
    """The equation, the steps that move ``w``, and the slack."""

    def __init__(
        self,
        table: Table,
        measure: RiskMeasure,
        exits: Exits,
        tolerance: Tolerance,
        monitor: Monitor,
    ) -> None:
        operator = bellman_operator(measure, table)
        self._measure = measure
        self._exits = exits
        self._tolerance = tolerance
        blocks = Blocks.whole(table)
        self._equation = Equation(operator, blocks, 0.0, no_target, monitor, is_relative=False)
        self._steps = PolicySteps(operator, exits.states)
        self._is_inside = np.ones(table.n_states, bool)
        self._is_inside[exits.states] = False
        self._lost = np.zeros(table.n_states, bool)
        self._slack = np.inf
        self._least_slack = 0.0

    def run(self) -> Swept | None:
        exits = self._exits
        table = self._equation.operator.table
        w = np.zeros(table.n_states)
        operator = self._equation.operator
        if operator.is_game and can_prove_losses(operator):  # A tail may ignore every exit.
            lost = endless_losses(operator, w, self._is_inside)
            if lost.any():
                return Swept(w, w, table.state_ptr[:-1], lost)

        w[exits.states] = (exits.lower + exits.upper) / 2
        guess = values_from_exits(table, w, exits.states)
        if guess is None:
            return None

        settled = self._settle(self._equation.resumed(guess))
        if settled is not None:
            return self._prove(settled)
        if self._lost.any():
            return Swept(w, w, table.state_ptr[:-1], self._lost)
        return None

    def _load(self, w: Floats) -> Floats:
        """Return each step's share of the slack: the size of its rewards, or of a small value."""
        size = np.maximum(np.abs(w), self._tolerance.unit)
        most = self._equation.operator.table.largest_reward
        if self._tolerance.unit > EPS * most:  # Small values need no digits of their own.
            most = self._tolerance.unit
        return (np.minimum(size, most) + _LOAD_PER_VALUE * size) * self._is_inside

    def _per_load(self, amounts: Floats, load: Floats) -> float:
        """Return the greatest of ``amounts / load`` over the states that are no exits."""
        return float(np.fmax.reduce(amounts / load, where=self._is_inside, initial=0.0))

    def _settle(self, w: Floats) -> Iterate | None:
        """Iterate until the residuals are well within the slack that ``tol`` allows."""
        steps = self._steps
        allowance = np.inf
        change = np.zeros(len(w))
        while self._equation.monitor.left > 2 and np.isfinite(w).all():
            iterate = self._equation.sweep(w, allowance)
            load = self._load(w)
            excess = self._per_load(np.abs(iterate.residual) + iterate.error, load)
            self._slack = self._slack_for(iterate, load)
            if excess <= _SETTLED * self._slack and steps.load_error(load) <= _SETTLED:
                return iterate

            steps.note(float(np.abs(iterate.residual).max()), excess)
            if steps.has_stalled:
                self._look_for_losses(w, change)
            if steps.is_hopeless or self._lost.any():
                return None
            change = steps.change(iterate, iterate.residual, load)
            w = steps.improved(w + change, iterate)
            allowance = self._allowance(max(self._slack, excess / tuning.BEST_CONTRACTION), load)
        return None

    def _slack_for(self, iterate: Iterate, load: Floats) -> float:
        """Return the slack at which the bounds just meet ``tol``, if rounding allows it."""
        collected = np.maximum(self._steps.collected, load)
        by_tol = 1 / (2 * self._per_load(collected, self._tolerance.allowed(iterate.w)))
        rounding = EPS * np.abs(iterate.w)
        if np.ndim(iterate.error):  # A rough sweep's one bound says nothing of what is possible.
            rounding += iterate.error
        self._least_slack = _ABOVE_ROUNDING * self._per_load(rounding, load)
        return max(by_tol, self._least_slack)

    def _allowance(self, slack: float, load: Floats) -> float:
        least_load = load.min(where=self._is_inside, initial=np.inf)
        return float(slack * least_load * tuning.ROUNDING_SHARE)

    def _look_for_losses(self, w: Floats, change: Floats) -> None:
        """Look among the states that fall fastest, and then among all.

        Without risk there is nothing to find, since every state of a component can reach an exit.
        """
        operator = self._equation.operator
        table = operator.table
        is_falling = -change.min() > max(change.max(), _LEAST_FALL * table.largest_reward)
        if operator.linear or not (is_falling and can_prove_losses(operator)):
            return
        sweep_cost = operator.sweep_cost * table.n_outcomes
        sweeps = tuning.WITNESS_SHARE * self._steps.work / sweep_cost

        affordable = sweeps / tuning.SWEEPS_FOR_A_LOCAL_WITNESS * table.n_outcomes
        n_local = int((affordable - tuning.CALL_OVERHEAD) * table.n_states / table.n_outcomes)
        if 0 < n_local < self._is_inside.sum():
            fastest = np.argpartition(change, n_local)[:n_local].astype(np.int32)
            part = cut_out(table.arrays, fastest[self._is_inside[fastest]])
            lost = search_for_losses(
                bellman_operator(self._measure, part.table),
                np.append(w, 0.0)[part.states],
                np.arange(len(part.states)) < part.n_inside,
                tuning.SWEEPS_FOR_A_LOCAL_WITNESS,
            )
            self._lost[part.states[lost]] = True
        if not self._lost.any():
            self._lost = search_for_losses(operator, w, self._is_inside, sweeps)

    def _prove(self, settled: Iterate) -> Swept | None:
        """Find both bounds. Tied policies may collect more load, and then need less slack."""
        exits = self._exits
        allowed = self._tolerance.allowed(settled.w) + (exits.upper - exits.lower).max()
        least_slack = max(self._slack / tuning.MOST_SLACK_REDUCTION, self._least_slack)
        found = None
        for _ in range(_MOST_SLACKS):
            below = self._strict_solution(settled.w, -1)
            upper = None if below is None else self._upper_bound(settled.w)
            if below is None or upper is None:
                break
            found = Swept(below.w, upper, below.rows, self._lost)
            excess = self._per_load(upper - below.w, allowed)
            if excess <= tuning.ROOM_IN_TOL / 2 or self._slack <= least_slack:
                break
            self._slack = max(self._slack / excess, least_slack)
        return found

    def _upper_bound(self, w: Floats) -> Floats | None:
        """On a plateau a bonus would add up without limit. There, raise only what must rise."""
        collected = self._steps.collected
        above = self._strict_solution(w, 1)
        if above is not None:
            return above.w

        operator = self._equation.operator
        self._steps.collected = collected
        if not isinstance(operator, EntropicOperator):
            return None
        graph = Graph(operator.table)
        cyclic = graph.end_components()[1] & self._is_inside[operator.table.row_state]
        start = self._shifted(w, 1)
        step = self._allowance(self._slack, self._load(w))
        work = tuning.SWEEPS_FOR_A_CEILING * operator.table.n_outcomes
        return raise_to_ceiling(operator, graph, cyclic, start, step, work)

    def _shifted(self, w: Floats, side: int) -> Floats:
        exits = self._exits
        shifted = w + side * self._slack * self._steps.collected
        shifted[exits.states] = exits.upper if side > 0 else exits.lower
        return shifted

    def _strict_solution(self, w: Floats, side: int) -> Iterate | None:
        """Return values with ``Tw < w`` if ``side`` is 1, and with ``Tw > w`` if it is −1."""
        load = self._load(w)
        allowance = self._allowance(self._slack, load)
        w = self._shifted(w, side)
        for _ in range(self._steps.rounds_for_a_proof):
            if self._equation.monitor.left < 1 or not np.isfinite(w).all():
                break
            iterate = self._equation.sweep(w, allowance)
            holds = side * iterate.residual + iterate.error < 0
            if holds[self._is_inside].all():
                return iterate
            w = w + self._steps.change(iterate, iterate.residual + side * self._slack * load, load)
        return None
