"""The whole return with a horizon, where every step pays the same until the episode is over.

The return is then the episode's *length*, up to the horizon, times that reward. The time tells the
reward so far, so one threshold needs only one value for each state, and two times at once.

With R the return in steps, mean–ES is the greatest ``g(η) = η + max E[u(R − η)]``, as in
`_augmented`. One pass finds ``F(η) = min P(R ≤ η)`` for every η, which gives value-at-risk, and

    g(η + 1) ≤ g(η) + weight · (1 − F(η) / tail).

So each threshold that is solved bounds all higher ones, and few need a pass of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static._memory_budget import MAX_STEPS, MAX_SWITCHES
from rsmdp.solvers.criteria.static._problem import TAIL_SLACK, StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._sweeps import STEP_WORK, Sweeps

# The most outcomes for one pass, and for a search.
_PASS_WORK = 1e10
_SEARCH_WORK = 1e11
# The search, and the breaking of ties, may each take this share of the gap that is allowed.
_SHARE = 1 / 64
# A plan with more steps times states than this is kept as one rule and its switches.
_MOST_CELLS = 2**25


def counting_steps(problem: StaticProblem) -> "Lengths | None":
    """Return the problem as one of lengths, if it is one and a pass is affordable."""
    table = problem.table
    horizon = problem.horizon
    if problem.discount != 1 or horizon is None or horizon > MAX_STEPS:
        return None
    if horizon * (table.n_outcomes + STEP_WORK) > _PASS_WORK:
        return None
    rewards = table.rewards()[problem.is_active[table.sources()]]
    if not len(rewards) or np.ptp(rewards):
        return None
    return Lengths(problem, horizon, float(rewards[0]), problem.is_active)


@dataclass(frozen=True, eq=False)
class Lengths:
    """Each step from an active state pays ``reward``. Nothing is paid from any other state on."""

    problem: StaticProblem
    horizon: int
    reward: float
    is_active: Bools

    def solve_shortfall(self, tail: float, weight: float) -> StaticOptimum:
        """Maximise ``(1 − weight) · mean + weight · ES``."""
        thresholds = np.sort(self._returns)
        rises = weight * (1 - self._least_chances()[:-1] * (1 - self._rounding) / tail)
        rises += self._rounding * np.abs(rises)

        def utility(place: int) -> Floats:
            excess = self._returns - thresholds[place]
            return (1 - weight) * excess + weight / tail * np.minimum(excess, 0)

        upper = np.full(len(thresholds), np.inf)
        is_solved = np.zeros(len(thresholds), bool)
        value, best, best_size = -np.inf, 0, 0.0
        place = 0
        for _ in range(int(_SEARCH_WORK / self._work)):
            *_, expected = self._backward(utility(place), self._sweeps.first_rows())
            size = abs(expected) + 2 * float(utility(place).max())  # At least E|utility|.
            found = float(thresholds[place]) + expected
            if found > value:
                value, best, best_size = found, place, size
            bounds = np.cumsum(np.append(found + self._rounding * size, rises[place:]))
            upper[place:] = np.minimum(upper[place:], bounds)
            is_solved[place] = True
            still_open = np.where(is_solved, -np.inf, upper)
            if still_open.max() <= value + self._slack(value):
                break
            place = self._next_place(still_open, is_solved, value)

        slack = self._slack(value)
        plan, going_on = self._plan(utility(best), slack)
        rounding = 4 * self._rounding * (best_size + abs(value))
        unit = abs(self.reward)
        lower = value - slack - rounding
        return StaticOptimum(
            Bounded(value * unit, lower * unit, (float(upper.max()) + rounding) * unit),
            plan,
            self.problem.grid_tolerance,
            at_rounding=bool(upper.max() <= value + slack + rounding),
            advice="Too many thresholds come close to the best. Raise tol.",
            threshold=float(thresholds[best]) * unit,
            going_on=going_on,
        )

    def solve_quantile(self, tail: float) -> StaticOptimum:
        """Maximise value-at-risk."""
        place = np.argmax(self._least_chances() > tail * (1 + TAIL_SLACK))
        threshold = float(np.sort(self._returns)[place])
        utility = np.where(self._returns < threshold, -1.0, 0.0)
        plan, going_on = self._plan(utility, _SHARE * TAIL_SLACK * tail)
        value = threshold * abs(self.reward)
        rounding = 4 * EPS * abs(value)
        found = Bounded(value, value - rounding, value + rounding)
        return StaticOptimum(found, plan, self.problem.tolerance, True, going_on=going_on)

    def _next_place(self, still_open: Floats, is_solved: Bools, value: float) -> int:
        """Return the threshold with the highest bound, or one between it and those solved below.

        A threshold tightens only the bounds above it, so creeping down would take many passes.
        """
        highest = int(np.argmax(still_open))
        below = int(np.flatnonzero(is_solved[:highest])[-1])
        if not is_solved[highest:].any():
            return highest
        first_open = below + int(np.argmax(still_open[below:] > value + self._slack(value)))
        return (first_open + highest) // 2

    @cached_property
    def _returns(self) -> Floats:
        """The return, in steps, for each length."""
        return np.sign(self.reward) * np.arange(self.horizon + 1.0) + 0.0

    @property
    def _work(self) -> int:
        return self.horizon * (self.problem.table.n_outcomes + STEP_WORK)

    @property
    def _rounding(self) -> float:
        """The error of a pass, relative to the mean size of the utility."""
        longest = max(self.problem.table.longest_row, self.problem.start.longest_row)
        return (self.horizon + 1) * (longest + 2) * EPS

    def _slack(self, value: float) -> float:
        """Return a negligible gap at this value, both in steps."""
        return _SHARE * self.problem.allowed(value * self.reward) / abs(self.reward)

    @cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self.problem.table, self.is_active)

    def _at_start(self, values: Floats) -> float:
        start = self.problem.start
        return float((start.probability * values[start.successor]).sum())

    def _backward(
        self, utility: Floats, rows: Ints, tie: float = 0.0, if_cut_off: float | None = None
    ) -> Iterator[float]:
        """Yield the best mean ``utility`` of the length, from the last time to time 0.

        ``rows`` receives each time's choices. A row stays unless it is beaten by the share ``tie``.
        An episode that goes on at the horizon is worth ``if_cut_off``; by default, as if it ended.
        """
        self._sweeps.expect(self.horizon)
        later = np.full(len(rows), utility[-1])
        if if_cut_off is not None:
            later[self.is_active] = if_cut_off
        for time in reversed(range(self.horizon)):
            later = self._sweeps.best(later, rows, float(utility[time]), tie)
            yield self._at_start(later)
        self.problem.monitor.add(self.horizon, 0.0)

    def _least_chances(self) -> Floats:
        """Return, for each return in increasing order, the least chance of earning no more.

        The chance of going on after some steps does not depend on the horizon.
        """
        is_cost = self.reward < 0
        if_over, if_cut_off = (0.0, -1.0) if is_cost else (-1.0, 0.0)
        utility = np.full(self.horizon + 1, if_over)
        at_once = self._at_start(np.where(self.is_active, if_cut_off, if_over))
        later = self._backward(utility, self._sweeps.first_rows(), if_cut_off=if_cut_off)
        by_steps = -np.array([at_once, *later])[:-1]
        return np.append(by_steps[::-1] if is_cost else by_steps, np.inf)

    def _plan(self, utility: Floats, slack: float) -> tuple[StaticPolicy, float]:
        """Return a plan within ``slack`` of the best, and its chance of being cut off.

        Ties go to the best mean, so that no reward is thrown away, and then to fewer switches.
        """
        table = self.problem.table
        utility = utility + slack / self.horizon * self._returns
        tie = 2 * self._rounding / (self.horizon + 1)
        rows = self._sweeps.first_rows()
        recorder = _Rules(self) if self.horizon * len(rows) <= _MOST_CELLS else _Switches(self)
        going_on = self.is_active.astype(float)
        for steps, _ in enumerate(self._backward(utility, rows, tie), 1):
            recorder.add(self.horizon - steps, table.row_action[rows[: self.problem.mdp.n_states]])
            going_on = self._sweeps.follow(going_on, rows)
        return recorder.plan(), self._at_start(going_on)


class _Rules:
    """A plan with a rule for each time, for as long as that is small."""

    def __init__(self, lengths: Lengths) -> None:
        self._problem = lengths.problem
        shape = lengths.horizon, self._problem.mdp.n_states
        self._actions = np.empty(shape, self._problem.table.row_action.dtype)

    def add(self, time: int, rule: Ints) -> None:
        self._actions[time] = rule

    def plan(self) -> StaticPolicy:
        return self._problem.policy(self._actions)


class _Switches:
    """A plan with one rule and its changes, which tells the time by the reward so far."""

    def __init__(self, lengths: Lengths) -> None:
        self._lengths = lengths
        self._last_rule: Ints = np.empty(0, np.int32)
        self._rule: Ints = self._last_rule
        nothing = np.empty(0, np.int32)
        self._changes: list[tuple[Ints, Floats, Ints]] = [(nothing, np.empty(0), nothing)]
        self._count = 0

    def add(self, time: int, rule: Ints) -> None:
        """Take the rules from the last time to time 0."""
        reward = self._lengths.reward
        later, self._rule = self._rule, rule
        if not len(later):
            self._last_rule = rule
            return
        states = np.flatnonzero(rule != later).astype(np.int32)
        richer = rule if reward < 0 else later
        self._changes.append((states, np.full(len(states), (time + 0.5) * reward), richer[states]))
        self._count += len(states)
        if self._count > MAX_SWITCHES:
            raise ValueError(
                f"the plan changes its actions more than {MAX_SWITCHES:,} times, the limit. "
                f"horizon={_MOST_CELLS // self._lengths.problem.table.n_states} would fit"
            )

    def plan(self) -> StaticPolicy:
        is_cost = self._lengths.reward < 0
        rising = self._changes if is_cost else self._changes[::-1]
        states, levels, actions = map(np.concatenate, zip(*rising, strict=True))
        order = np.argsort(states, kind="stable")
        return StaticPolicy(
            actions=(self._last_rule if is_cost else self._rule)[None],
            horizon=self._lengths.horizon,
            discount=1.0,
            switch_cell=states[order].astype(np.int64),
            switch_level=levels[order],
            switch_action=actions[order],
        )
