"""Expected shortfall and mean–ES of the whole return: refine the grid until the bounds meet.

Each pass also rules out thresholds, so the next one covers a narrower range of returns.
"""

import math

import numpy as np

from rsmdp._core import EPS, Bounded
from rsmdp.solvers.criteria.static._augmented import Augmented, GridPlan
from rsmdp.solvers.criteria.static._memory_budget import (
    choose_resolution,
    find_lattice,
    longest_plan,
)
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem

# The objective has slope 1/tail, which multiplies the rounding errors.
LEAST_TAIL = 1e-12
# Unless told otherwise, refining goes on beyond GRID_TOL only while passes cost less than this.
# On a lattice the exact answer is worth more.
_CHEAP, _CHEAP_ON_LATTICE = 2e7, 1e8
# One refinement divides the error by at most this, and so multiplies the knots by about 5.
_STRIDE = 25.0
# Beyond this share of the returns, a gap that rounding explains is the fault of a tiny tail.
_MOST_ROUNDING = 1e-6


def solve_shortfall(
    problem: StaticProblem, tail: float, weight: float, resolution: int | None
) -> StaticOptimum:
    """Maximise ``(1 − weight) · mean + weight · ES``."""
    tail = _effective_tail(problem, tail)
    lattice = find_lattice(problem)
    coarsest = max(problem.allowed(0.0), EPS * problem.span)
    if problem.tol is None:
        coarsest = problem.grid_tolerance.allowed(0.0)
    points = choose_resolution(problem, _steps(problem, coarsest), lattice, resolution)
    search = _Search(Augmented(problem, tail, weight, lattice, points))
    search.refine(thrifty=resolution is None)
    met = 2 * search.gap / max(abs(search.value), problem.tolerance.unit)
    advice = (
        f"The accumulated reward is on a grid, and tol={met:.1e} would be met. Closing them needs "
        f"a higher resolution: about {max(2 * search.needed(), 2 * points):.0e} points for each "
        f"time and state, against {points:,} now."
    )
    if search.at_rounding_level(math.inf):
        advice = f"Rounding grows as 1/tail. tol={met:.1e} would be met; see also WorstCase()."
    grid, (best, threshold) = search.grid, search.best
    found = Bounded(min(search.value, search.upper), search.lower, search.upper)
    outcome = problem.grid_tolerance, search.at_rounding_level(_MOST_ROUNDING), advice
    return StaticOptimum(found, grid.policy(best, threshold), *outcome, None, threshold * grid.unit)


def _effective_tail(problem: StaticProblem, tail: float) -> float:
    """Every tail within the probability of the rarest path means the worst case."""
    if problem.horizon is not None:
        rarest = float(problem.table.probability.min()) ** problem.horizon
        tail = max(tail, rarest * float(problem.start.probability.min()) / 2)
    if tail < LEAST_TAIL:
        raise ValueError(
            f"tail is {tail:g}, but the least for the whole return is {LEAST_TAIL:g}. "
            "WorstCase() is the limit at 0"
        )
    return tail


def _steps(problem: StaticProblem, gap: float) -> int:
    return problem.steps_until(gap / problem.span / 8)


class _Search:
    """The best bounds so far, and the thresholds that may still be optimal."""

    best: tuple[GridPlan, float]

    def __init__(self, grid: Augmented) -> None:
        self.grid, self.problem = grid, (problem := grid.problem)
        self.value, self.lower, self.upper = math.nan, -math.inf, math.inf
        self.rounding = 0.0
        low, high = problem.return_range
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

    def needed(self) -> float:
        """Bounded the resolution that would converge."""
        return self.best[0].most_knots * math.sqrt(self.gap / self.required)

    def at_rounding_level(self, most: float) -> bool:
        """Whether the gap is all rounding, and below the fraction ``most`` of the returns."""
        return self.gap <= min(3 * self.rounding, most * max(map(abs, self.problem.return_range)))

    def refine(self, *, thrifty: bool) -> None:
        """Run finer and finer passes. A ``thrifty`` search does little more than is required."""
        target, points = self.problem.span / 50, self.grid.resolution
        while (found := self._attempt(target)) is None:
            target *= 8
        growth, leapt, lattice = math.sqrt(_STRIDE), False, self.grid.lattice
        complete = lattice is not None and lattice.points(self.problem.horizon) <= points
        cheap = _CHEAP_ON_LATTICE if lattice else _CHEAP
        while self.gap > (wanted := self.problem.allowed(self.value)):
            if self.at_rounding_level(math.inf):
                break
            # A grid that has stopped growing may well be complete too.
            if not leapt and (complete or growth < 1.2):
                leapt, budget = True, math.inf if complete else max(2 * _CHEAP, 4 * found.work)
                if self._attempt(wanted / 16, budget):
                    continue
            short = self.gap > self.required
            shrink = max(0.7 * (self.required if short else wanted) / self.gap, 1 / _STRIDE)
            shrink = max(shrink, (1.15 * found.most_knots / points) ** 2)
            if thrifty and not short:
                shrink = max(shrink, (found.work / cheap) ** 2)
            hopeless = found.work > _CHEAP and growth > 2 and self.needed() > 3 * points
            if shrink > 0.7 + 1e-9 or (thrifty and hopeless):
                break
            target, before = shrink * min(target, self.gap), found.most_knots
            if target < EPS * wanted or (found := self._attempt(target)) is None:
                break
            growth = found.most_knots / before

    def _attempt(self, target: float, budget: float = math.inf) -> GridPlan | None:
        grid, unit = self.grid, self.grid.unit
        steps = _steps(self.problem, target)
        if steps > (longest := longest_plan(self.problem)):
            if self.lower > -math.inf:
                return None
            steps = longest
        if (found := grid.run(steps, self.window, target / unit, budget)) is None:
            return None
        thresholds, objective = found.thresholds, found.objective * unit
        top = int(np.argmax(objective))
        value = float(objective[top])
        self.upper, self.rounding = (
            min(self.upper, value + found.above * unit),
            found.rounding * unit,
        )
        if (lower := value - found.below * unit) > self.lower:
            self.value, self.lower, self.best = value, float(lower), (found, float(thresholds[top]))
        open_ = np.flatnonzero(objective + found.above * unit >= min(self.lower, value))
        first, last = max(open_[0] - 1, 0), min(open_[-1] + 1, len(thresholds) - 1)
        self.window = float(thresholds[first]) - self._pad, float(thresholds[last]) + self._pad
        return found
