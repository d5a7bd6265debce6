"""Expected shortfall and mean–ES of the whole return: refine the grid until the bounds meet.

Each pass also rules out thresholds, so the next one covers a narrower range of returns.
"""

import math

import numpy as np

from rsmdp._core import EPS, Bounded
from rsmdp.solvers.criteria.static._augmented import Augmented, GridPlan
from rsmdp.solvers.criteria.static._measures import check_tail
from rsmdp.solvers.criteria.static._memory_budget import (
    choose_resolution,
    find_lattice,
    longest_plan,
)
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem

# Unless told otherwise, refining goes on beyond GRID_TOL only while passes cost less than this.
# On a lattice the exact answer is worth more.
_CHEAP, _CHEAP_ON_LATTICE = 2e7, 1e8
# One refinement divides the error by at most this, and so multiplies the knots by about 5.
_STRIDE = 25.0
# Beyond this share of the returns, a gap that rounding explains is the fault of a tiny tail.
_MOST_ROUNDING = 1e-6
# A refinement aims at this share of the gap that it needs, and is not worth less.
_AIM = 0.7
# A grid that a refinement has made less than this many times larger has stopped growing.
_STALLED = 1.2


def solve_shortfall(
    problem: StaticProblem, tail: float, weight: float, resolution: int | None
) -> StaticOptimum:
    """Maximise ``(1 − weight) · mean + weight · ES``."""
    tail = effective_tail(problem, tail)
    lattice = find_lattice(problem)
    coarsest = max(problem.allowed(0.0), EPS * problem.span)
    if problem.tol is None:
        coarsest = problem.grid_tolerance.allowed(0.0)
    points = choose_resolution(problem, _steps(problem, coarsest), lattice, resolution)
    search = _Search(Augmented(problem, tail, weight, lattice, points))
    search.refine(thrifty=resolution is None)
    met = 2 * search.gap / max(abs(search.value), problem.tolerance.unit)
    advice = (
        f"The accumulated reward is on a grid, and tol={met:.1e} would be met. Closing the bounds "
        f"needs a higher resolution: about {max(2 * search.needed(), 2 * points):.0e} points for "
        f"each time and state, against {points:,} now."
    )
    if search.at_rounding_level(math.inf):
        advice = (
            f"The tail is very small, and rounding grows as 1/tail. tol={met:.1e} would be met; "
            "see also WorstCase()."
        )
    best, threshold = search.best
    return StaticOptimum(
        Bounded(min(search.value, search.upper), search.lower, search.upper),
        search.grid.policy(best, threshold),
        problem.grid_tolerance,
        search.at_rounding_level(_MOST_ROUNDING),
        advice,
        threshold=threshold * search.grid.unit,
    )


def effective_tail(problem: StaticProblem, tail: float) -> float:
    """Every tail within the probability of the rarest path means the worst case."""
    if problem.horizon is not None:
        rarest = float(problem.table.probability.min()) ** problem.horizon
        tail = max(tail, rarest * float(problem.start.probability.min()) / 2)
    return check_tail(tail)


def _steps(problem: StaticProblem, gap: float) -> int:
    return problem.steps_until(gap / problem.span / 8)


class _Search:
    """The best bounds so far, and the thresholds that may still be optimal."""

    best: tuple[GridPlan, float]

    def __init__(self, grid: Augmented) -> None:
        self.grid = grid
        self.problem = grid.problem
        self.value = math.nan
        self.lower = -math.inf
        self.upper = math.inf
        self.rounding = 0.0
        low, high = self.problem.return_range
        # A window this wide keeps its two ends apart whatever is added to them.
        self._pad = 1.0 if grid.lattice else 1e-9 * max(-low, high)
        self.window = low - self._pad, high + self._pad
        if grid.lattice:
            self.window = float(np.floor(low / grid.unit)), float(np.ceil(high / grid.unit))

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def required(self) -> float:
        """The gap that counts as converged."""
        return float(self.problem.grid_tolerance.allowed(self.value))

    @property
    def wanted(self) -> float:
        """The gap that counts as exact."""
        return self.problem.allowed(self.value)

    def needed(self) -> float:
        """Estimate the resolution that would converge."""
        return self.best[0].most_knots * math.sqrt(self.gap / self.required)

    def at_rounding_level(self, most: float) -> bool:
        """Whether the gap is all rounding, and below the fraction ``most`` of the returns."""
        return self.gap <= min(3 * self.rounding, most * self.problem.largest_return)

    def refine(self, *, thrifty: bool) -> None:
        """Run finer and finer passes. A ``thrifty`` search does little more than is required."""
        target, found = self._first_pass()
        lattice = self.grid.lattice
        is_complete = (
            lattice is not None
            and lattice.points(self.problem.horizon or 0) <= self.grid.resolution
        )
        growth = math.sqrt(_STRIDE)
        has_tried_exact = False
        while self.gap > self.wanted and not self.at_rounding_level(math.inf):
            # A grid that has stopped growing may well be complete too.
            if not has_tried_exact and (is_complete or growth < _STALLED):
                has_tried_exact = True
                budget = math.inf if is_complete else max(2 * _CHEAP, 4 * found.work)
                exact = self._attempt(self.wanted / 16, budget)
                if exact is not None:
                    continue

            shrink = self._shrink(found, thrifty)
            is_hopeless = (
                found.work > _CHEAP and growth > 2 and self.needed() > 3 * self.grid.resolution
            )
            target = shrink * min(target, self.gap)
            if shrink > _AIM + 1e-9 or (thrifty and is_hopeless) or target < EPS * self.wanted:
                return
            finer = self._attempt(target)
            if finer is None:
                return
            growth = finer.most_knots / found.most_knots
            found = finer

    def _first_pass(self) -> tuple[float, GridPlan]:
        """Return the error aimed at by a coarse pass that fits, and that pass."""
        target = self.problem.span / 50
        found = self._attempt(target)
        while found is None:
            target *= 8
            found = self._attempt(target)
        return target, found

    def _shrink(self, last: GridPlan, thrifty: bool) -> float:
        """Return the factor by which the next pass can reduce the error. Knots go as its root."""
        is_short = self.gap > self.required
        goal = self.required if is_short else self.wanted
        fitting = (1.15 * last.most_knots / self.grid.resolution) ** 2
        shrink = max(_AIM * goal / self.gap, 1 / _STRIDE, fitting)
        if thrifty and not is_short:
            cheap = _CHEAP_ON_LATTICE if self.grid.lattice else _CHEAP
            shrink = max(shrink, (last.work / cheap) ** 2)
        return shrink

    def _attempt(self, target: float, budget: float = math.inf) -> GridPlan | None:
        """Run a pass that aims at this error, and learn from it. Return None if it does not fit."""
        steps = _steps(self.problem, target)
        longest = longest_plan(self.problem)
        if steps > longest and self.lower > -math.inf:
            return None
        found = self.grid.run(min(steps, longest), self.window, target / self.grid.unit, budget)
        if found is not None:
            self._tighten(found)
        return found

    def _tighten(self, found: GridPlan) -> None:
        """Improve the bounds, and narrow the window to the thresholds that may still be best."""
        unit = self.grid.unit
        thresholds = found.thresholds
        objective = found.objective * unit
        top = int(np.argmax(objective))
        value = float(objective[top])
        lower = float(value - found.below * unit)
        self.upper = min(self.upper, value + found.above * unit)
        self.rounding = found.rounding * unit
        if lower > self.lower:
            self.value = value
            self.lower = lower
            self.best = found, float(thresholds[top])

        candidates = np.flatnonzero(objective + found.above * unit >= min(self.lower, value))
        first = max(candidates[0] - 1, 0)
        last = min(candidates[-1] + 1, len(thresholds) - 1)
        self.window = float(thresholds[first]) - self._pad, float(thresholds[last]) + self._pad
