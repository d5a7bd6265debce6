"""What the whole-return solvers are given, and what they hand back."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Graph, Ints, Table
from rsmdp._labels import Names
from rsmdp.model import MDP, following, names_of, table_of, with_sink
from rsmdp.policies import MANY_DECISIONS, StaticPolicy, table_under_rule
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.discounted import solve_discounted

# The default tol; and the same where the accumulated reward has to be put on a grid.
EXACT_TOL, GRID_TOL = 1e-8, 1e-3
#: The default tol where returns are rounded. The error falls only in proportion to the step.
ROUNDED_TOL = 1e-2
#: A chance that took many steps to compute counts as equal to a tail within this share of it.
TAIL_SLACK = 1e-11
# The tables of a given policy's rules are kept for as long as they have this many outcomes.
_KEPT_OUTCOMES = 10**6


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
    #: It may be 0 for a chance that is too small to matter.
    going_on: float | None = None


class Continuation(NamedTuple):
    """What follows the last planned step: the risk-neutral optimum, or nothing."""

    value: Floats
    error: float
    span: float
    actions: Ints | None

    def ignored_risk(self, aversion: float, weight: float) -> float:
        """Bound the entropic measure's distance from the mean, by Hoeffding's lemma."""
        span = weight * self.span
        return span * min(1.0, abs(aversion) * span / 8) if span else 0.0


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
    #: A rule for each time, the last of which holds on. The backward passes then have no choice,
    #: and so evaluate these.
    rules: np.ndarray | None = None

    @cached_property
    def table(self) -> Table:
        """The model's table, with termination as a last state."""
        return with_sink(table_of(self.mdp))

    def table_at(self, time: int) -> Table:
        """Return the table of the rows that may be taken at this time."""
        return self.table if self.rules is None else self._table_of_rule(self.same_since(time))

    def same_since(self, time: int) -> int:
        """Return the first time from which `table_at` has not changed until this one."""
        return self._changes[bisect_right(self._changes, time) - 1]

    @cached_property
    def _changes(self) -> list[int]:
        if self.rules is None:
            return [0]
        rules = self.rules.reshape(len(self.rules), -1)
        return [0, *(np.flatnonzero((rules[1:] != rules[:-1]).any(axis=1)) + 1).tolist()]

    @cached_property
    def _table_of_rule(self) -> Callable[[int], Table]:
        assert self.rules is not None
        build = partial(_table_of_rule, self.table, names_of(self.mdp), self.rules)
        return lru_cache(1 + _KEPT_OUTCOMES // self.table.n_outcomes)(build)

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
    def is_certain(self) -> bool:
        """Whether every episode has the same return, under every policy."""
        least, most = self.table.reward_range
        return self.horizon == 0 or least == most

    @cached_property
    def is_active(self) -> Bools:
        """Marks the states of the `table` after which something may be paid."""
        graph = Graph(self.table)
        return graph.reaches(graph.has_row(self.table.largest_in_rows() > 0))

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
        mdp = self.mdp if self.rules is None else following(self.mdp, self.rules[-1])
        neutral = solve_discounted(mdp, discount=self.discount, strict=False, progress=False)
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

    @property
    def rounded_tolerance(self) -> Tolerance:
        """What is asked of a result for which returns are rounded."""
        if self.tol:
            return self.tolerance
        return Tolerance(ROUNDED_TOL, self.scale or self.table.largest_reward)

    def allowed(self, value: float) -> float:
        """Return the gap that ``tol`` allows at this value."""
        return float(self.tolerance.allowed(value))

    def steps_until(self, factor: float) -> int:
        """Return the horizon, or without one, the time when the discount is below ``factor``."""
        if self.horizon is not None:
            return self.horizon
        steps = 1
        if self.discount > 0 and factor < 1:
            steps = math.ceil(math.log(max(factor, 1e-300)) / math.log(self.discount))
        return max(steps, self._changes[-1])

    def no_choices(self, steps: int) -> Ints:
        """Return room for *choices*: by time and state, which of the state's rows is taken."""
        most = int(np.diff(self.table.state_ptr).max())
        return np.empty((steps, self.table.n_states), np.min_scalar_type(-most))

    def actions(self, choices: Ints) -> Ints:
        """Turn the choices of each planned time into actions, and append the last rule."""
        size = self.mdp.n_states
        last_rule = self.continuation.actions
        kind = self.table.row_action.dtype
        if choices.size > MANY_DECISIONS:
            kind = np.min_scalar_type(-self.mdp.n_actions)
        actions = np.empty((len(choices) + (last_rule is not None), size), kind)
        first_rows = self.table.state_ptr[:size]
        at_once = 1 + MANY_DECISIONS // 8 // size
        for first in range(0, len(choices), at_once):
            rows = first_rows + choices[first : first + at_once, :size]
            actions[first : first + len(rows)] = self.table.row_action[rows]
        if last_rule is not None:
            actions[-1] = last_rule
        return actions

    def policy(self, actions: Ints) -> StaticPolicy:
        """Return the policy with these actions by time. An endless one drops repeats at the end."""
        if self.horizon is None:
            changes = np.flatnonzero((actions[1:] != actions[:-1]).any(axis=1))
            actions = actions[: changes.max(initial=-1) + 2].copy()
        return StaticPolicy(actions=actions, horizon=self.horizon, discount=self.discount)


def normalised_chances(table: Table) -> Floats:
    """Return the probabilities, scaled so that each row's sum is as near to 1 as can be."""
    totals = np.add.reduceat(table.probability, table.row_ptr[:-1])
    return table.probability / np.repeat(totals, np.diff(table.row_ptr))


def _table_of_rule(table: Table, names: Names, rules: np.ndarray, time: int) -> Table:
    """The table may have one more state than the rule: the sink, whose one action is 0."""
    rule = rules[time]
    sink = np.zeros((table.n_states - len(rule), *rule.shape[1:]), rule.dtype)
    if rule.ndim == 2:
        sink[:, 0] = 1
    return table_under_rule(table, names, np.concatenate([rule, sink]), time)
