"""What the whole-return solvers are given, and what they hand back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints, Table
from rsmdp.model import MDP, table_of, with_sink
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.discounted import solve_discounted

# The default tol; and the same where the accumulated reward has to be put on a grid.
EXACT_TOL, GRID_TOL = 1e-8, 1e-3
#: The default tol where returns are rounded. The error falls only in proportion to the step.
ROUNDED_TOL = 1e-2
#: A chance that took many steps to compute counts as equal to a tail within this share of it.
TAIL_SLACK = 1e-11


class StaticOptimum(NamedTuple):
    """The result of a search: what it aimed for, whether rounding stopped it, and what to do."""

    found: Bounded
    policy: StaticPolicy
    tolerance: Tolerance
    at_rounding: bool
    advice: str = "Raise tol."
    aversion: float | None = None
    threshold: float | None = None
    #: The chance that an episode of the plan goes on at the horizon, if the search found that too.
    going_on: float | None = None


class Continuation(NamedTuple):
    """What follows the last planned step: the risk-neutral optimum, or nothing."""

    value: Floats
    error: float
    span: float
    actions: Ints | None

    def ignored_risk(self, aversion: float, weight: float) -> float:
        """Bound the entropic measure's distance from the mean, by Hoeffding's lemma."""
        return weight * self.span * min(1.0, abs(aversion) * weight * self.span / 8)


@dataclass(frozen=True)
class StaticProblem:
    """A model with its criterion. ``horizon`` is None for no end, and ``tol`` for the default."""

    mdp: MDP
    horizon: int | None
    discount: float
    tol: float | None
    monitor: Monitor
    #: The largest reward that matters, where that is not simply the largest.
    scale: float | None = None

    @cached_property
    def table(self) -> Table:
        """The model's table, with termination as a last state."""
        return with_sink(table_of(self.mdp))

    @cached_property
    def start(self) -> Table:
        """The draw of the first state, as a table with one row."""
        states = np.flatnonzero(self.mdp.initial)
        one = np.arange(2)
        return Table(one, one[:1], one * len(states), states, self.mdp.initial[states], np.zeros(1))

    @property
    def is_until_termination(self) -> bool:
        """Whether nothing but termination bounds the return. It then has no `length` or range."""
        return self.horizon is None and self.discount == 1

    @property
    def length(self) -> float:
        """The sum of the discounts of all steps."""
        if self.discount == 1:
            return float(self.horizon or 0)
        if self.horizon is None or self.discount == 0:
            return 1 / (1 - self.discount)
        return -math.expm1(self.horizon * math.log(self.discount)) / (1 - self.discount)

    @cached_property
    def return_range(self) -> tuple[float, float]:
        """Numbers between which every return lies."""
        low, high = (self.length * reward for reward in self.table.reward_range)
        return low - 8 * EPS * abs(low), high + 8 * EPS * abs(high)

    @property
    def largest_return(self) -> float:
        """A bound on the absolute value of every return."""
        return max(map(abs, self.return_range))

    @property
    def span(self) -> float:
        """The width of `return_range`."""
        return self.return_range[1] - self.return_range[0]

    @cached_property
    def continuation(self) -> Continuation:
        """The return after the planned steps, in the units of that time."""
        value = np.zeros(self.table.n_states)
        if self.horizon is not None:
            return Continuation(value, 0.0, 0.0, None)
        neutral = solve_discounted(self.mdp, discount=self.discount, strict=False, progress=False)
        self.monitor.count += neutral.iterations
        value[: self.mdp.n_states] = neutral.value
        return Continuation(
            value, float((neutral.upper - neutral.lower).max()), self.span, neutral.policy
        )

    @cached_property
    def tolerance(self) -> Tolerance:
        """What is asked of an exact result."""
        return Tolerance(self.tol or EXACT_TOL, min(1.0, self.scale or self.table.largest_reward))

    @property
    def grid_tolerance(self) -> Tolerance:
        """What is asked of a result that needs a grid for the accumulated reward."""
        if self.tol:
            return self.tolerance
        return Tolerance(GRID_TOL, self.scale or self.table.largest_reward)

    def allowed(self, value: float) -> float:
        """Return the gap that ``tol`` allows at this value."""
        return float(self.tolerance.allowed(value))

    def steps_until(self, factor: float) -> int:
        """Return the horizon, or without one, the time when the discount is below ``factor``."""
        if self.horizon is not None:
            return self.horizon
        if self.discount == 0 or factor >= 1:
            return 1
        return math.ceil(math.log(max(factor, 1e-300)) / math.log(self.discount))

    def actions(self, rows: Ints) -> Ints:
        """Turn the rows chosen at each planned time into actions, and append the last rule."""
        actions = self.table.row_action[rows[:, : self.mdp.n_states]]
        if self.continuation.actions is not None:
            actions = np.vstack([actions, self.continuation.actions], dtype=actions.dtype)
        return actions

    def policy(self, actions: Ints) -> StaticPolicy:
        """Return the policy with these actions by time. An endless one drops repeats at the end."""
        if self.horizon is None:
            changes = np.flatnonzero((actions[1:] != actions[:-1]).any(axis=1))
            actions = actions[: changes.max(initial=-1) + 2].copy()
        return StaticPolicy(actions=actions, horizon=self.horizon, discount=self.discount)

    def plan_within(
        self, reach: tuple[Floats, Floats], actions: Ints, cells: Ints, levels: Floats, after: Ints
    ) -> StaticPolicy:
        """Return the plan with those of these switches that the reward so far can reach.

        Args:
            reach: The least and the most reward so far, by time and state.
            actions: By time and state, below the first switch. This array is changed.
            cells: For each switch, as in `StaticPolicy`.
            levels: Likewise.
            after: The action from each switch up.
        """
        times, states = np.divmod(cells, self.mdp.n_states)
        passed = levels <= reach[0][times, states]
        is_last = passed & ~np.append(passed[1:] & (cells[1:] == cells[:-1]), False)
        actions[times[is_last], states[is_last]] = after[is_last]
        kept = ~passed & (levels <= reach[1][times, states])
        if not kept.any():
            return self.policy(actions)
        return StaticPolicy(
            actions=actions,
            horizon=self.horizon,
            discount=self.discount,
            switch_cell=cells[kept],
            switch_level=levels[kept],
            switch_action=after[kept],
        )
