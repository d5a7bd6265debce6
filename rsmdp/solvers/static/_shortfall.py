"""Expected shortfall and mean–ES of the whole return: refine the grid until the bounds meet.

Each pass also rules out thresholds, so the next one covers a narrower range of returns.
"""

import math

import numpy as np

from rsmdp._types import EPS
from rsmdp.solvers.static._augmented import Augmented, Pass
from rsmdp.solvers.static._room import choose_resolution, find_lattice, longest_plan
from rsmdp.solvers.static._task import Found, Task

GRID_TOL = 1e-3
# The objective has slope 1/tail, which multiplies the rounding errors.
LEAST_TAIL = 1e-12
# Unless told otherwise, refining goes on beyond GRID_TOL only while passes cost less than this.
# On a lattice the exact answer is worth more.
_CHEAP, _CHEAP_ON_LATTICE = 2e7, 1e8
# One refinement divides the error by at most this, and so multiplies the knots by about 5.
_STRIDE = 25.0


def solve_shortfall(task: Task, tail: float, weight: float, resolution: int | None) -> Found:
    """Maximise ``(1 − weight) · mean + weight · ES``."""
    tail = _effective_tail(task, tail)
    lattice = find_lattice(task)
    coarsest = max(task.allowed(0.0), EPS * task.span)
    if task.tol is None:
        coarsest = GRID_TOL * task.table.largest_reward
    points = choose_resolution(task, _steps(task, coarsest), lattice, resolution)
    search = _Search(Augmented(task, tail, weight, lattice, points))
    search.refine(thrifty=resolution is None)
    advice = ""
    if not (search.gap <= search.required() or search.at_rounding_level(1e-6)):
        met = 2 * search.gap / max(abs(search.value), min(1.0, task.table.largest_reward))
        advice = (
            f"The accumulated reward is on a grid, and tol={met:.1e} would be met. Closing them "
            f"needs a higher resolution: about {max(2 * search.needed(), 2 * points):.0e} points "
            f"for each time and state, against {points:,} now."
        )
        if search.at_rounding_level(math.inf):
            advice = f"Rounding grows as 1/tail. tol={met:.1e} would be met; see also WorstCase()."
    problem, (best, threshold) = search.problem, search.best
    policy = problem.policy(best, threshold)
    bounds = (min(search.value, search.upper), search.lower, search.upper)
    return Found(*bounds, policy, advice, threshold=threshold * problem.unit)


def _effective_tail(task: Task, tail: float) -> float:
    """Every tail within the probability of the rarest path means the worst case."""
    if task.horizon is not None:
        rarest = float(task.table.probability.min()) ** task.horizon
        tail = max(tail, rarest * float(task.start.probability.min()) / 2)
    if tail < LEAST_TAIL:
        raise ValueError(
            f"tail is {tail:g}, but the least for the whole return is {LEAST_TAIL:g}. "
            "WorstCase() is the limit at 0"
        )
    return tail


def _steps(task: Task, gap: float) -> int:
    return task.steps_until(gap / task.span / 8)


class _Search:
    """The best bounds so far, and the thresholds that may still be optimal."""

    best: tuple[Pass, float]

    def __init__(self, problem: Augmented) -> None:
        self.problem, self.task = problem, (task := problem.task)
        self.value, self.lower, self.upper = math.nan, -math.inf, math.inf
        self.rounding = 0.0
        low, high = task.return_range
        # A window this wide keeps its two ends apart whatever is added to them.
        self._pad = 1.0 if problem.lattice else 1e-9 * max(-low, high)
        self.window = low - self._pad, high + self._pad
        if problem.lattice:
            self.window = float(np.floor(low / problem.unit)), float(np.ceil(high / problem.unit))

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def required(self) -> float:
        """Return the gap that counts as converged."""
        if self.task.tol is not None:
            return self.task.allowed(self.value)
        return GRID_TOL * max(abs(self.value), self.task.table.largest_reward)

    def needed(self) -> float:
        """Estimate the resolution that would converge."""
        return self.best[0].most_knots * math.sqrt(self.gap / self.required())

    def at_rounding_level(self, most: float) -> bool:
        """Whether the gap is all rounding, and below the fraction ``most`` of the returns."""
        return self.gap <= min(3 * self.rounding, most * max(map(abs, self.task.return_range)))

    def refine(self, *, thrifty: bool) -> None:
        """Run finer and finer passes. A ``thrifty`` search does little more than is required."""
        target, points = self.task.span / 50, self.problem.resolution
        while (found := self._attempt(target)) is None:
            target *= 8
        growth, leapt, lattice = math.sqrt(_STRIDE), False, self.problem.lattice
        complete = lattice is not None and lattice.points(self.task.horizon) <= points
        cheap = _CHEAP_ON_LATTICE if lattice else _CHEAP
        while self.gap > (wanted := self.task.allowed(self.value)):
            if self.at_rounding_level(math.inf):
                break
            # A grid that has stopped growing may well be complete too.
            if not leapt and (complete or growth < 1.2):
                leapt, budget = True, math.inf if complete else max(2 * _CHEAP, 4 * found.work)
                if self._attempt(wanted / 16, budget):
                    continue
            short = self.gap > self.required()
            shrink = max(0.7 * (self.required() if short else wanted) / self.gap, 1 / _STRIDE)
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

    def _attempt(self, target: float, budget: float = math.inf) -> Pass | None:
        problem, unit = self.problem, self.problem.unit
        steps = _steps(self.task, target)
        if steps > (longest := longest_plan(self.task)):
            if self.lower > -math.inf:
                return None
            steps = longest
        if (found := problem.run(steps, self.window, target / unit, budget)) is None:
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
