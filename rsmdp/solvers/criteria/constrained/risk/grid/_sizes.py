"""Make a grid of a given step, resolution or work, and refuse one that is past the limits."""

from typing import NamedTuple

from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria.constrained.risk._augmented import Remainder
from rsmdp.solvers.criteria.constrained.risk.grid._grid import MOST_POINTS, ReturnGrid, too_large
from rsmdp.solvers.criteria.constrained.risk.grid._reach import GridSize
from rsmdp.solvers.criteria.constrained.risk.grid._rounding import OnLattice, Rounding
from rsmdp.solvers.criteria.constrained.risk.grid._split import Split, SplitGrid
from rsmdp.solvers.criteria.static import StaticProblem
from rsmdp.solvers.operators import aversion_of

# The limits of any grid. A time with a state takes about 50 bytes, and a return 8 for each plan.
_MOST_WORK = 2e10
_MOST_CELLS = 2e7
_MOST_RETURNS = 1e6
_MOST_STEPS = 10**5
# A forward pass follows one row of each state, and so costs this share of a full backward pass.
_FORWARD_SHARE = 1 / 8
# The size of a grid is measured on one with this many steps over the range of the returns.
_PROBE = 10**6
# No step is finer than this share of the returns, even if they are all alike. Floats tell no more.
_FINEST = 2.0**-40


def most_steps(problem: StaticProblem) -> int:
    """Return the most steps that a grid may plan for this model."""
    return int(min(_MOST_STEPS, _MOST_CELLS / problem.table.n_states))


class Grids(NamedTuple):
    """The grids for some planned steps and their remainder, which differ in their step.

    Attributes:
        typical_return: The size of the returns that matter, if that is less than the largest.
    """

    problem: StaticProblem
    n_steps: int
    remainder: Remainder | None
    measure: RiskMeasure
    typical_return: float | None = None

    def on_lattice(self, step: float) -> ReturnGrid:
        """Return the grid on which every reward is a whole number of steps."""
        return self._listed(self._grid(OnLattice, step))

    def on_lattice_if_it_fits(self, step: float) -> ReturnGrid | None:
        if self.n_steps > most_steps(self.problem):
            return None
        grid = self._grid(OnLattice, step)
        return grid if self._fits(grid) else None

    def rounded(self, rounding: type[Rounding], step: float) -> ReturnGrid:
        """Return the grid with this step."""
        return self._listed(self._grid(rounding, step))

    def of_resolution(self, rounding: type[Rounding], resolution: int) -> ReturnGrid:
        """Return the grid with so many steps over the range of the returns."""
        grid = self._grid(rounding, self._span / resolution)
        if not self._fits(grid):
            raise too_large(self.problem, self.n_steps)
        return grid

    def finest(self, rounding: type[Rounding], work: float) -> ReturnGrid:
        """Return the finest grid whose passes take about this ``work``."""
        probe = self._grid(rounding, self._span / _PROBE)
        size = self.size(probe)
        most_refinement = min(MOST_POINTS / size.points, _MOST_RETURNS / probe.n_returns) / 2
        return self.rounded(rounding, probe.step / min(work / size.work, most_refinement))

    def size(self, grid: ReturnGrid) -> GridSize:
        """Return the size of a backward and a forward pass."""
        full = grid.reach.full_size
        backward = grid.reach.size if aversion_of(self.measure) is None else full
        return GridSize(backward.points, backward.work + _FORWARD_SHARE * full.work)

    @property
    def _span(self) -> float:
        return self.problem.span or self.problem.largest_return or 1.0

    def _grid(self, rounding: type[Rounding], step: float) -> ReturnGrid:
        """Under the entropic measure, rewards are split wherever floating point allows."""
        if self.n_steps > most_steps(self.problem):
            raise too_large(self.problem, self.n_steps)
        if rounding is not OnLattice:
            step = max(step, _FINEST * self.problem.largest_return)
        counted = self.problem, self.n_steps, step, self.remainder, rounding is OnLattice
        size = self.typical_return or self.problem.largest_return
        split = Split(*counted, aversion=aversion_of(self.measure) or 0.0)
        grid = SplitGrid(split) if split.has_digits(size) else ReturnGrid(rounding(*counted))
        grid.largest_return = self.typical_return or grid.largest_return
        return grid

    def _fits(self, grid: ReturnGrid) -> bool:
        points, work = self.size(grid)
        return points <= MOST_POINTS and work <= _MOST_WORK and grid.n_returns <= _MOST_RETURNS

    def _listed(self, grid: ReturnGrid) -> ReturnGrid:
        """Return the grid, unless its returns are too many to list."""
        if grid.n_returns > 2 * _MOST_RETURNS:
            raise too_large(self.problem, self.n_steps)
        return grid
