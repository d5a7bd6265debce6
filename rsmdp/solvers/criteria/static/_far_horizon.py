"""ES, mean–ES and VaR with a horizon that hardly any episode reaches, and no discount.

The plan until termination is then as good as any, and needs no rule for each time. Either of two
arguments bounds what the horizon changes, by plain sweeps that hold one value for each state.

* Every policy has almost surely ended by the horizon.
* No cycle gains, and from some time τ on, an episode that still goes on is sure to miss the
  threshold. It makes no difference to VaR how such an episode ends. For ES only its mean counts,
  and the best mean of the last ``horizon − τ`` steps is close to that until termination.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Bounded, Floats, Graph, Ints
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.algorithms import backward_induction
from rsmdp.solvers.criteria.static._cut_off import least_share
from rsmdp.solvers.criteria.static._episodes import reachable_states
from rsmdp.solvers.criteria.static._measures import as_shortfall, tail_of
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._sweeps import STEP_WORK, Sweeps
from rsmdp.solvers.criteria.static.termination import Totals, solve_until_termination, totals_of
from rsmdp.solvers.operators import bellman_operator

# With fewer outcomes than this over all steps, a rule for each time is as quick.
_LEAST_WORK = 1.5e6
# No series of sweeps visits more outcomes than this.
_MOST_WORK = 2e9
# The horizon may take this share of the gap of an exact result, on each side.
_SHARE = 1 / 16
# For ES it is no use trying if the risk-neutral policy has this share of the tail cut off.
_MOST_CUT_OFF = 0.05
_MEAN_TOL = 1e-12
# This share of the tail is within the rounding of a chance.
_NO_CHANCE = 1e-14
# A sum counts as below a level only by this share, which is far more than its rounding.
_MARGIN = 1e-6
# The bound for mean–ES is given up if the horizon may raise the mean by this share of the value.
_MOST_EXCESS = 0.1


class _Effect(NamedTuple):
    """The most that the horizon takes from the plan's value, and adds to the optimum.

    ``going_on`` bounds the chance that an episode of the plan reaches the horizon.
    """

    loss: float
    gain: float
    going_on: float


def solve_with_far_horizon(
    problem: StaticProblem, measure: RiskMeasure, solve: Callable[[StaticProblem], StaticOptimum]
) -> StaticOptimum:
    """Plan until termination if that is provably as good. ``solve`` has a rule for each time."""
    far, is_final = _FarHorizon(problem, measure).attempt()
    if far is None:
        return solve(problem)
    if is_final:
        return far
    try:
        best = solve(problem)
    except ValueError:  # It is too large.
        return far
    return best if best.tolerance.is_met(best.found) else far


class _FarHorizon:
    """One attempt. A state is *open* if it can be reached, and something may be paid after it."""

    def __init__(self, problem: StaticProblem, measure: RiskMeasure) -> None:
        self._problem = problem
        self._table = problem.table
        self._horizon = problem.horizon or 0
        self._measure = measure
        self._tail = tail_of(measure)
        self._shortfall = as_shortfall(measure)

    def attempt(self) -> tuple[StaticOptimum | None, bool]:
        """Return a result that converges, or None; and whether it is as close as a result gets."""
        endless = self._until_termination() if self._is_promising() else None
        if endless is None:
            return None, False
        best, is_final = self._with_effect(endless, self._if_late_episodes_miss(endless))
        if best is None:
            return self._with_effect(endless, self._if_all_end)
        return best, is_final

    def _with_effect(
        self, endless: StaticOptimum, effect: _Effect | None
    ) -> tuple[StaticOptimum | None, bool]:
        """Widen the bounds until termination by the effect, and judge them as `attempt` says."""
        if effect is None:
            return None, False
        problem = self._problem
        value, lower, upper = endless.found
        found = Bounded(value, lower - effect.loss, upper + effect.gain)
        negligible = max(_SHARE * problem.allowed(value), upper - lower)
        is_unaffected = max(effect.loss, effect.gain) <= negligible

        tolerance = problem.rounded_tolerance
        if not tolerance.is_met(found):
            return None, False
        best = endless._replace(
            found=found,
            policy=replace(endless.policy, horizon=self._horizon),
            tolerance=tolerance,
            going_on=0.0 if effect.going_on <= least_share(self._measure) else None,
        )
        # With a rule for each time, ES aims closer by default than it does until termination.
        usual = problem.grid_tolerance if self._shortfall else tolerance
        return best, is_unaffected and bool(usual.is_met(found))

    def _is_promising(self) -> bool:
        """Whether the risk-neutral policy mostly ends in time, and one of the arguments applies."""
        problem = self._problem
        work = self._horizon * (self._table.n_outcomes + STEP_WORK)
        if problem.discount != 1 or work < _LEAST_WORK or problem.is_active.all():
            return False
        mean, rows = self._neutral
        if not np.isfinite(mean.lower[problem.start.successor]).all():
            return False
        chances = self._going_on(rows, self._horizon)
        few = self._tail * (_MOST_CUT_OFF if self._shortfall else 1.0)
        if not any(problem.start.mean(going)[0] <= few for going in chances):
            return False
        return self._best_to_come is not None or self._if_all_end is not None

    def _until_termination(self) -> StaticOptimum | None:
        problem = self._problem
        endless = replace(problem, horizon=None, tol=problem.tol and problem.tol / 2)
        try:
            best = solve_until_termination(endless, self._measure, None)
        except ValueError:  # The episodes are too long.
            return None
        return best if np.isfinite(best.found).all() else None

    @cached_property
    def _if_all_end(self) -> _Effect | None:
        """Bound the effect by the greatest chance, under any policy, of reaching the horizon."""
        table = self._table
        can_stay = Graph(table).prune(self._is_open[table.row_state])
        if can_stay.any():
            return None
        steps, chance = self._until_rare(None, self._horizon, _NO_CHANCE * self._tail)
        if self._shortfall is None:
            return _Effect(0.0, 0.0, chance) if chance <= _NO_CHANCE * self._tail else None
        if chance >= self._tail:
            return None
        steps_to_come = steps / (1 - chance)
        error = chance / self._tail * steps_to_come * table.largest_reward
        return _Effect(error, error, chance)

    def _if_late_episodes_miss(self, endless: StaticOptimum) -> _Effect | None:
        """Bound the effect from the time after which every episode falls short of the threshold."""
        if self._best_to_come is None:
            return None
        plan = endless.policy
        value = endless.found.lower
        most_excess = _MOST_EXCESS * (abs(value) + self._table.largest_reward)
        level = min(
            self._least_threshold(value, most_excess), plan.switch_level.min(initial=np.inf)
        )
        time = self._time_to_fall_below(level)
        if time is None:
            return None

        steps_left = self._horizon - time
        rare = least_share(self._measure)
        if self._shortfall is None:
            _, chance = self._until_rare(self._lowest_rule(plan), steps_left, rare)
            return _Effect(0.0, 0.0, chance)

        # The plan loses only what its episodes would still have gained.
        negligible = _SHARE * self._problem.allowed(value)
        at_stake = float(self._best_to_come.max()) / self._tail
        if at_stake:
            rare = min(rare, negligible / at_stake)
        _, chance = self._until_rare(self._lowest_rule(plan), steps_left, rare)
        # At most the tail goes on at that time, which makes up for the utility's slope.
        excess = self._excess_of_the_mean(steps_left, negligible)
        return _Effect(chance * at_stake, excess, chance) if excess <= most_excess else None

    def _least_threshold(self, value: float, most_excess: float) -> float:
        """Return a return that any policy worth more than ``value`` has its quantile above."""
        if self._shortfall is None:
            return value
        _, weight = self._shortfall
        mean, _ = self._neutral
        best_mean = float(self._problem.start.mean(mean.upper)[0]) + most_excess
        return (value - (1 - weight) * best_mean) / weight

    def _time_to_fall_below(self, level: float) -> int | None:
        """Return the time from which the sum of an episode that goes on stays below this level."""
        assert self._best_to_come is not None
        level -= _MARGIN * (abs(level) + self._table.largest_reward)
        best = np.where(self._is_open, self._best_to_come, -np.inf)
        for time in self._times(self._horizon + 1):
            if best[self._problem.start.successor].max() < level:
                return time
            later = best
            best = np.where(self._is_open, self._best_of_a_step(later), -np.inf)
            if np.array_equal(best, later):
                break
        return None

    def _excess_of_the_mean(self, steps: int, negligible: float) -> float:
        """Bound by how much the best mean of so many steps exceeds that until termination.

        The bound for fewer steps holds too, since no sweep moves away from a fixed point.
        """
        mean, _ = self._neutral
        floor = np.where(self._is_open, mean.lower, np.inf)
        excess = float(-floor.min())
        if not math.isfinite(excess):
            return math.inf
        operator = bellman_operator(Expectation(), self._table)
        nothing = np.zeros(self._table.n_states)
        for stage in backward_induction(lambda _: operator, nothing, len(self._times(steps)), 1.0):
            excess = min(excess, float((stage.value - floor).max()) + stage.error)
            self._problem.monitor.add(1, excess)
            if excess <= negligible:
                break
        return max(excess, 0.0)

    def _lowest_rule(self, plan: StaticPolicy) -> Ints:
        """Return the rows that the plan takes below all its switches."""
        table = self._table
        return table.find_rows(np.arange(table.n_states), table.padded(plan.actions[0]))

    def _until_rare(self, rule: Ints | None, steps: int, rare: float) -> tuple[int, float]:
        """Return the steps until going on is ``rare`` from every state, or all; and that chance."""
        taken, chance = 0, 1.0
        for going in self._going_on(rule, steps):
            taken += 1
            chance = float(going.max()) * (1 + _MARGIN)
            if chance <= rare:
                break
        return taken, chance

    def _going_on(self, rule: Ints | None, steps: int) -> Iterator[Floats]:
        """Yield each state's chance of being in an open state after 1, 2, … steps.

        That is under the rows of a ``rule``, or else the greatest under any policy.
        """
        sweeps = Sweeps(self._table, self._is_open)
        rows = sweeps.first_rows() if rule is None else rule.astype(np.int32)
        sweep = sweeps.best if rule is None else sweeps.follow
        going = self._is_open.astype(float)
        for _ in self._times(steps):
            going = sweep(going, rows)
            yield going

    def _times(self, steps: int) -> range:
        """Return as many of these steps as can be afforded."""
        return range(min(steps, int(_MOST_WORK / (self._table.n_outcomes + STEP_WORK))))

    def _best_of_a_step(self, later: Floats) -> Floats:
        table = self._table
        return np.maximum.reduceat(self._rewards + later[table.successor], table.outcome_ptr[:-1])

    @cached_property
    def _best_to_come(self) -> Floats | None:
        """The most that any number of steps can pay from each state, unless a cycle gains."""
        table = self._table
        if table.reward_range[0] >= 0:
            return None
        best = np.zeros(table.n_states)
        for _ in self._times(min(self._horizon, table.n_states + 1)):
            later = best
            best = np.where(self._is_open, self._best_of_a_step(later).clip(min=0), 0.0)
            if np.array_equal(best, later):
                return best
        return None

    @cached_property
    def _neutral(self) -> Totals:
        return totals_of(self._table, None, _MEAN_TOL, self._problem.monitor)

    @cached_property
    def _is_open(self) -> Bools:
        starts = self._problem.start.successor
        return self._problem.is_active & reachable_states(Graph(self._table), starts)

    @cached_property
    def _rewards(self) -> Floats:
        return self._table.rewards()
