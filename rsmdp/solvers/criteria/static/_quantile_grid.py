"""Value-at-risk on a grid, by one backward pass for all thresholds at once.

With y the reward so far less the threshold, the least chance of falling short is

    F_t(s, y) = min over actions of E[F_{t+1}(s′, y + discount^t · r)].

Rewards are rounded down to the grid. F falls as y rises, so the plan does at least as well on the
true rewards; and no plan does better by more than all the roundings together. Where episodes end,
few of them see all those, and a pass that rounds up gives a closer bound. Under a discount later
rewards span less, and so get a finer grid. Only two times are held at once.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Ints
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.static._entropic import neutral_choices
from rsmdp.solvers.criteria.static._layers import Layer, choose_rows, empty_layer, switches_of
from rsmdp.solvers.criteria.static._memory_budget import (
    MAX_BYTES,
    MAX_SWITCHES,
    find_lattice,
    longest_plan,
)
from rsmdp.solvers.criteria.static._problem import TAIL_SLACK, StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._reach import Reach

# Outcomes times grid points, at about a nanosecond each: for a first pass; for one that gets closer
# than is required; for one that is exact; and at most.
_FIRST_WORK = 1e6
_CHEAP_WORK = 5e7
_EXACT_WORK = 1e10
_MOST_WORK = 1e11
# With more steps times outcomes than this, a pass is slow however coarse its grid.
_COARSE_WORK = 2e7
# Two chances and a row, for each grid point of one time.
_BYTES_PER_POINT = 24
# A pass aims at this share of the gap that it needs, and divides the gap by at most this.
_AIM = 0.8
_STRIDE = 64.0
_MOST_PASSES = 30
# The steps that are not planned may take this share of the gap that is required.
_UNPLANNED_SHARE = 1 / 16
# So many pairs of a time and a state take little memory, where each time counts as some more.
_FEW_CELLS = 250_000
_STEP_CELLS = 20


class _Ranges(NamedTuple):
    """For each state at one time: the range of the reward so far, and that of the return to come.

    ``worst`` is that of the risk-neutral plan, and ``best`` that of any plan.
    """

    time: int
    least: Floats
    most: Floats
    worst: Floats
    best: Floats


class _Switches(NamedTuple):
    """From the value ``y`` up, the plan takes a ``row`` in a ``cell``: a time with a state."""

    cell: Ints
    y: Floats
    row: Ints


class _Pass(NamedTuple):
    """What one pass finds.

    Attributes:
        level: The least level at the start whose chance is within the tail.
        choices: By time and state, below the switches.
        rounded: The most that rounding has taken from a return.
    """

    level: int
    choices: Ints
    switches: _Switches
    rounded: float


def solve_quantile_on_grid(problem: StaticProblem, tail: float) -> StaticOptimum:
    """Refine the grid until the bounds are as close as is required, and further as is cheap."""
    tolerance = problem.rounded_tolerance
    search = _Search(problem, tail, _planned_steps(problem, tolerance))
    step = max(search.work_at(1.0) / _FIRST_WORK, search.least_step())
    search.run(step)
    for _ in range(_MOST_PASSES):
        gap = search.upper - search.lower
        nearest_zero = max(search.lower, -search.upper, 0.0)
        if gap <= problem.allowed(nearest_zero) or search.is_exact:
            break
        needed = step * _AIM * max(tolerance.allowed(nearest_zero) / gap, 1 / _STRIDE)
        cheap = search.work_at(1.0) / _CHEAP_WORK
        is_met = tolerance.is_met(search.found)
        finer = max(cheap if is_met else min(needed, cheap), search.least_step())
        if finer > step * (0.5 if is_met else _AIM) and not search.can_be_exact():
            break
        step = finer
        search.run(step)

    advice = f"Returns are rounded to multiples of {step:.2g}, the finest that fit. Raise tol."
    return StaticOptimum(search.found, search.policy, tolerance, search.is_exact, advice)


def _planned_steps(problem: StaticProblem, tolerance: Tolerance) -> int:
    """Return the time after which the rewards matter little, or else the horizon."""
    steps = problem.horizon or 0
    if problem.discount < 1:
        gap = _UNPLANNED_SHARE * float(tolerance.allowed(0.0))
        enough = replace(problem, horizon=None).steps_until(gap / problem.span)
        steps = min(enough, problem.horizon or enough)
    longest = longest_plan(problem)
    if steps > longest:
        raise ValueError(
            f"value-at-risk needs a plan of {steps:,} steps here, but the limit for "
            f"{problem.mdp.n_states:,} states is {longest:,}. horizon={longest} would fit"
        )
    return steps


class _Search:
    """The best bounds so far, which are also the thresholds that may still be optimal.

    Attributes:
        policy: The plan that earns ``lower``.
        is_exact: Whether the last pass was on the lattice of the rewards.
    """

    policy: StaticPolicy

    def __init__(self, problem: StaticProblem, tail: float, steps: int) -> None:
        self._problem = problem
        self._table = problem.table
        self._tail = tail
        self._steps = steps
        self._lattice = find_lattice(problem)
        self._neutral = neutral_choices(problem, steps)
        self._weights = problem.discount ** np.arange(steps + 1.0)
        self._reach = Reach(problem, steps)
        self._unplanned = self._range_of_the_unplanned()
        # Small ranges are kept, since each pass reads them twice.
        self._kept_ranges: list[_Ranges] = []
        if steps * (self._table.n_states + _STEP_CELLS) <= _FEW_CELLS:
            self._kept_ranges = list(self._ranges())
        # Points go as the reward to come over the step, so these steps need the fewest.
        halvings = np.floor(-np.log2(np.maximum(self._weights, EPS)) / 2)
        self._shares = 0.5**halvings

        at_first = deque(self._ranges(), maxlen=1).pop()
        self.lower = float(at_first.worst[problem.start.successor].min())
        self.upper = float(at_first.best[problem.start.successor].max())
        self._work, self._widest = self._size_of_a_pass()
        self.is_exact = False
        self._has_plan = False

    @property
    def found(self) -> Bounded[float]:
        slop = 1024 * EPS * max(abs(self.lower), abs(self.upper), self._problem.tolerance.unit)
        return Bounded((self.lower + self.upper) / 2, self.lower - slop, self.upper + slop)

    def _range_of_the_unplanned(self) -> tuple[float, float]:
        """Return the least and the most that the steps after the planned ones can pay."""
        if self._steps == self._problem.horizon:
            return 0.0, 0.0
        length = float(self._weights[-1]) / (1 - self._problem.discount)
        least, most = self._table.reward_range
        return length * min(least, 0), length * max(most, 0)

    def _ranges(self) -> Iterator[_Ranges]:
        """Yield the ranges of each planned time, from the last to time 0."""
        if self._kept_ranges:
            yield from self._kept_ranges
            return
        worst, best = (np.full(self._table.n_states, end) for end in self._unplanned)
        for time, least, most in islice(self._reach.backward(), 1, None):
            table = self._problem.table_at(time)
            paid = self._weights[time] * table.rewards()
            by_row = np.minimum.reduceat(paid + worst[table.successor], table.row_ptr[:-1])
            worst = by_row[table.state_ptr[:-1] + self._neutral[time]]
            best = np.maximum.reduceat(paid + best[table.successor], table.outcome_ptr[:-1])
            yield _Ranges(time, least, most, worst, best)

    def _size_of_a_pass(self) -> tuple[float, float]:
        """Return the work, and the most grid points of one time, if the first step were 1."""
        work = widest = 0.0
        for time, least, most, worst, best in self._ranges():
            low = np.maximum(least - self.upper, -best)
            high = np.minimum(most - self.lower, -worst)
            widths = np.maximum(high - low, 0) / self._shares[time]
            work += float(widths @ np.diff(self._problem.table_at(time).outcome_ptr))
            widest = max(widest, float(widths.sum()))
        return work, widest

    def work_at(self, step: float) -> float:
        """Estimate the work of a pass whose first step is this."""
        return self._work / step

    def least_step(self) -> float:
        """Return the finest first step that time, memory and float64 allow."""
        by_memory = self._widest * _BYTES_PER_POINT / (MAX_BYTES / 2)
        size = max(abs(self.lower), abs(self.upper), self._problem.tolerance.unit)
        by_digits = 4096 * EPS * size / self._shares[-1]
        return float(max(self.work_at(1.0) / _MOST_WORK, by_memory, by_digits))

    def can_be_exact(self) -> bool:
        """Whether the rewards have a lattice, and a pass on it is affordable."""
        if self._lattice is None or self._lattice.step < self.least_step():
            return False
        return self.work_at(self._lattice.step) <= _EXACT_WORK

    def run(self, step: float) -> None:
        """Make a pass whose first step is this, or else the lattice's, and tighten the bounds."""
        if self._lattice is not None:
            # A coarse pass narrows the thresholds first, unless even that is costly.
            is_time = self._has_plan or self._steps * self._table.n_outcomes > _COARSE_WORK
            self.is_exact = (is_time and self.can_be_exact()) or step <= self._lattice.step
            step = self._lattice.step if self.is_exact else step
        steps = step * self._shares
        unplanned = self._unplanned[1] - self._unplanned[0]
        most_error = float(steps.sum() + steps[-1]) + unplanned
        found = self._backward(steps, self._levels(step, most_error), upward=False)
        if found is None:
            self.is_exact = False
            return

        threshold = -found.level * step
        error = 0.0 if self.is_exact else step + found.rounded + unplanned + steps[-1]
        self.upper = min(self.upper, threshold + error)
        if threshold >= self.lower or not self._has_plan:
            self.lower = threshold
            self.policy = self._plan(found.choices, found.switches, threshold, step)
            self._has_plan = True
        if not (self.is_exact or self._problem.is_active.all()):
            self._bound_from_above(steps)
        self.upper = max(self.upper, self.lower)
        if not self.is_exact:
            self._work, self._widest = self._size_of_a_pass()

    def _levels(self, step: float, error: float) -> range:
        """Return the levels at the start for the thresholds in question, and ``error`` below."""
        return range(math.floor(-self.upper / step), math.ceil((error - self.lower) / step) + 1)

    def _bound_from_above(self, steps: Floats) -> None:
        """A threshold that is missed too often when rewards are rounded up is out of reach."""
        step = float(steps[0])
        levels = self._levels(step, 0.0)
        found = self._backward(steps, levels, upward=True)
        if found is not None and found.level > levels[0]:
            self.upper = min(self.upper, -(found.level - 1) * step)

    def _backward(self, steps: Floats, levels: range, *, upward: bool) -> _Pass | None:
        """Make a pass with rewards rounded down, or ``upward``. Return None if it does not fit."""
        # Rounding takes y beyond its true range, by less than two steps at each time.
        margins = 2 * np.cumsum(steps)
        lowest = np.full(len(steps), levels[0] * steps[0])
        highest = np.full(len(steps), levels[-1] * steps[0])
        if upward:
            highest += margins
        else:
            lowest -= margins
        nudge = 0.25 if self.is_exact else 0.0  # Sums on a lattice have only rounding errors.
        unplanned = max(self._unplanned) if upward else min(self._unplanned)
        first = np.full(self._table.n_states, math.ceil(-unplanned / steps[-1] - nudge))
        later = empty_layer(first, first)
        choices = self._neutral.copy()
        switches = []
        n_switches = 0
        rounded = 0.0
        for time, least, most, worst, best in self._ranges():
            table = self._problem.table_at(time)
            low = np.maximum(least + lowest[time], -best)
            high = np.minimum(most + highest[time], -worst)
            cells = np.floor(np.array([low, high]) / steps[time] + 0.5 * self.is_exact)
            first, last = cells.clip(-(2.0**52), 2.0**52).astype(np.int64)
            now = empty_layer(first, last + 1)

            multiples = self._weights[time] * table.rewards() / steps[time + 1]
            shifts = np.ceil(multiples) if upward else np.floor(multiples + nudge)
            rounded += float((multiples - shifts).max()) * steps[time + 1]
            ratio = round(steps[time] / steps[time + 1])
            whole_shifts = shifts.clip(-(2.0**61), 2.0**61).astype(np.int64)
            rows = table.state_ptr[:-1] + choices[time]
            chosen = choose_rows(table, whole_shifts, ratio, later, now, rows)
            state, level, row = switches_of(now, chosen, rows)
            choices[time] = rows - table.state_ptr[:-1]
            y = np.minimum(level * steps[time], -worst[state])
            switches.append((time * self._problem.mdp.n_states + state, y, row))
            n_switches += len(state)
            if n_switches > MAX_SWITCHES:
                return None
            later = now
            self._problem.monitor.add(1, self.upper - self.lower)
        joined = (np.concatenate(parts) for parts in zip(*reversed(switches), strict=True))
        return _Pass(self._least_level(later, levels), choices, _Switches(*joined), rounded)

    def _least_level(self, first: Layer, levels: range) -> int:
        """Draw the start, and return the first level whose chance is within the tail."""
        start = self._problem.start
        now = empty_layer(np.array([levels.start]), np.array([levels.stop]))
        choose_rows(
            start, np.zeros(start.n_outcomes, np.int64), 1, first, now, np.zeros(1, np.int32)
        )
        return levels[np.argmax(now.chances <= self._tail * (1 + TAIL_SLACK))]

    def _plan(
        self, choices: Ints, switches: _Switches, threshold: float, step: float
    ) -> StaticPolicy:
        """Return the plan for one threshold, with only the switches that it can reach."""
        problem = self._problem
        # A sum that rounding has left just short of a level counts as on it.
        early = 512 * EPS * max(abs(threshold), problem.tolerance.unit)
        levels = switches.y + threshold - (step / 2 if self.is_exact else early)
        actions = problem.actions(choices)
        if problem.horizon is not None and self._steps < problem.horizon:
            actions = np.vstack([actions, problem.actions(self._neutral[:1])], dtype=actions.dtype)
        actions_after = self._table.row_action[switches.row]
        return self._reach.plan(actions, switches.cell, levels, actions_after)
