"""Expected shortfall and value-at-risk: choose the grid, and refine it until the bounds meet."""

import math
from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Bounded
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.static._memory_budget import common_step
from rsmdp.solvers.criteria.static._problem import GRID_TOL, ROUNDED_TOL, StaticOptimum
from rsmdp.solvers.criteria.static.termination._goals import Goal, Shortfall
from rsmdp.solvers.criteria.static.termination._grid import MAX_LEVELS, MAX_WORK, Grid, Pass
from rsmdp.solvers.criteria.static.termination._one_way import one_way_route
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import plan_of
from rsmdp.solvers.criteria.static.termination._two_way import TwoWay

# The first grid has this many steps to a typical reward; or, if that makes too many levels, to the
# largest reward that matters.
_FIRST_STEPS = 8
_MOST_FIRST_LEVELS = 10**5
# Outcomes that a pass may visit: to get closer than GRID_TOL; to get that close; to be exact.
_CHEAP_WORK = 2e6
_USUAL_WORK = 5e7
_EXACT_WORK = 5e9
# A refinement aims at this share of the gap that it needs, and divides the step by at most this.
_AIM = 0.75
_STRIDE = 256.0
# A smaller refinement than this is not worth a pass; and no search makes more passes.
_LEAST_REFINEMENT = 1.25
_MOST_PASSES = 24


def solve_by_levels(outlook: Outlook, goal: Goal, resolution: int | None) -> StaticOptimum:
    """Maximise a measure whose optimum is finite."""
    search = _Search(outlook, goal, resolution)
    grid: Grid | None = search.first_grid()
    for _ in range(_MOST_PASSES):
        if grid is None:
            break
        grid = search.run(grid)

    best = search.best
    lower = best.lower - search.slop
    upper = max(search.upper, best.lower) + search.slop
    advice = (
        f"The reward so far is on a grid of {best.n_levels:,} levels, and a finer one would "
        "exceed the resolution, or the limits on memory and work. Raise tol, or pass a horizon "
        "or a discount."
    )
    return StaticOptimum(
        Bounded(search.value, lower, upper),
        plan_of(outlook.reduced, best.choices),
        search.tolerance,
        search.is_at_rounding,
        advice,
        threshold=best.threshold if isinstance(goal, Shortfall) else None,
    )


class _Search:
    """The best bounds so far.

    Attributes:
        best: The pass with the highest lower bound.
        upper: The least upper bound.
        is_at_rounding: Whether the grid was exact, and the bounds could get no closer.
    """

    best: Pass

    def __init__(self, outlook: Outlook, goal: Goal, resolution: int | None) -> None:
        self._outlook = outlook
        self._problem = replace(outlook.reduced.problem, scale=outlook.scale)
        self._route = one_way_route(outlook, goal) or TwoWay(outlook, goal)
        self._lattice = common_step(outlook.reduced.table.outcome_reward)
        self._resolution = resolution
        self._last: tuple[Grid, float] | None = None  # The grid of the last pass, and its gap.
        self.upper = math.inf
        self.is_at_rounding = False

    @property
    def value(self) -> float:
        if self._last is None or math.isinf(self.best.lower):
            return 0.0 if self._last is None else self.best.lower
        return self.best.lower if math.isinf(self.upper) else (self.best.lower + self.upper) / 2

    @property
    def slop(self) -> float:
        """What the conversions between rewards and steps may have cost."""
        return 64 * EPS * (abs(self.best.threshold) + abs(np.nan_to_num(self.value, neginf=0)))

    @property
    def tolerance(self) -> Tolerance:
        """What counts as converged."""
        return self._problem.rounded_tolerance

    def first_grid(self) -> Grid:
        """Return a coarse grid, or the lattice if that is no finer; or refuse the problem."""
        extent = self._route.extent
        few_levels = min(extent / _MOST_FIRST_LEVELS, self._outlook.scale / _FIRST_STEPS)
        step = max(self._outlook.typical_reward / _FIRST_STEPS, few_levels)
        if self._resolution is not None:
            step = max(step, 4 * extent / self._resolution)
        grid = Grid(step, is_exact=False)
        if self._lattice is not None and self._lattice >= step / 2:
            grid = Grid(self._lattice, is_exact=True)

        n_levels = extent / grid.step
        most_levels = min(MAX_LEVELS, MAX_WORK / self._outlook.reduced.table.n_outcomes)
        if n_levels > most_levels:
            raise ValueError(
                f"episodes are so long that the reward so far needs {n_levels:.2g} levels, but "
                f"the limit for this model is {most_levels:.2g}. Pass a horizon or a discount; "
                "EVaR, a lower bound on ES, needs no levels"
            )
        return grid

    def run(self, grid: Grid) -> Grid | None:
        """Make a pass. Return the grid of the next one, if that is worth making."""
        found = self._route.run(grid, self._wanted() / 2, self._resolution or math.inf)
        if self._last is None or found.lower >= self.best.lower:
            self.best = found
        self.upper = min(self.upper, found.upper)
        gap = found.upper - found.lower
        before, self._last = self._last, (grid, gap)
        if self.upper - self.best.lower <= self._wanted():
            return None

        has_room = found.room > 2 and found.work < MAX_WORK / 4
        if self._resolution is not None:
            has_room &= 2 * found.n_levels < self._resolution
        # The gap is in proportion to the step, unless the window is to blame.
        if grid.is_exact:
            has_stalled = before is not None and before[0].is_exact and gap > before[1] / 2
            is_too_narrow = not has_stalled
        else:
            is_too_narrow = before is not None and gap > 2 * before[1] * grid.step / before[0].step
        if (is_too_narrow or found.is_cut_short) and has_room and self._route.widen():
            if found.is_cut_short or not grid.is_exact:
                self._last = grid, math.inf
            return grid
        if grid.is_exact:
            self.is_at_rounding = has_room and not found.is_cut_short
            return None
        return self._finer(grid, found)

    def _wanted(self) -> float:
        value = self.value
        return self._problem.allowed(value if math.isfinite(value) else 0.0)

    def _finer(self, grid: Grid, found: Pass) -> Grid | None:
        possible = min(found.room, MAX_WORK / 2 / found.work)
        if self._resolution is not None:
            possible = min(possible, _AIM * self._resolution / found.n_levels)
        refinement = min(self._refinement(found), possible, _STRIDE)
        if self._lattice is not None:
            affordable = max(_EXACT_WORK / found.work, 2 * refinement)
            if grid.step / self._lattice <= min(possible, affordable):
                return Grid(self._lattice, is_exact=True)
        if refinement < _LEAST_REFINEMENT:
            return None
        return Grid(grid.step / refinement, is_exact=False)

    def _refinement(self, found: Pass) -> float:
        """Return by how much to divide the step: as is required, and further as is cheap."""
        gap = self.upper - self.best.lower
        if gap == math.inf:
            return math.sqrt(_STRIDE)

        def to_meet(allowed: float) -> float:
            return gap / allowed / _AIM if gap > allowed else 1.0

        exact = to_meet(self._wanted())
        if self._problem.tol or self._resolution is not None:
            return exact
        required = float(self.tolerance.allowed(self.value))
        usual = min(to_meet(required * GRID_TOL / ROUNDED_TOL), _USUAL_WORK / found.work)
        cheap = min(exact, _CHEAP_WORK / found.work)
        optional = max(usual, cheap)
        return max(to_meet(required), optional if optional > 2 else 1.0)
