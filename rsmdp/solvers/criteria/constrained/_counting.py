"""Choose how the reward so far is counted: exactly if that fits, and else on ever finer grids."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from rsmdp.measures import RiskMeasure
from rsmdp.solutions import ALL_POLICIES
from rsmdp.solvers.criteria.constrained._augmented import AugmentedModel, Remainder, ReturnGraph
from rsmdp.solvers.criteria.constrained._endless import EndlessReturn
from rsmdp.solvers.criteria.constrained._grid import MOST_POINTS, GridSize, ReturnGrid, too_large
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.static import ROUNDED_TOL, StaticProblem, exact_graph, find_lattice
from rsmdp.solvers.operators import aversion_of

# The outcomes that one pass touches, at some 0.3 ns each, on the rounded grids in turn.
_WORK_OF_GRIDS = (2e6, 2e7, 2e8, 2e9)
# A result that is accepted only for its risk is refined up to this work.
_CHEAP_WORK = 2e8
# The limits of any grid. A time with a state takes about 50 bytes, and a return 8 for each plan.
_MOST_WORK = 2e10
_MOST_CELLS = 2e7
_MOST_RETURNS = 1e6
_MOST_STEPS = 10**5
# A lattice with more returns than this may have few that can occur, so the graph is tried first.
_FEW_RETURNS = 2e4
# A forward pass follows one row of each state, and so costs this share of a full backward pass.
_FORWARD_SHARE = 1 / 8
# Without a horizon, the steps that are not planned may take this share of tol.
_UNPLANNED_SHARE = 1 / 64
# Until termination, the chance of outlasting the planned steps that is aimed for, and the most that
# is accepted of a policy that is found: on a lattice, and else as shares of tol.
_EXACT_UNFINISHED = 1e-16, 1e-12
_ROUNDED_UNFINISHED = 1e-3, 1e-3
# No more pairs of models than this are tried until termination.
_MOST_LENGTHS = 7
# The size of a grid is measured on one with this many steps over the range of the returns.
_PROBE = 10**6


@dataclass
class Bracket:
    """The model on which policies are found, and the one that bounds them. Most often it is one.

    Attributes:
        most_unfinished: The greatest chance with which a policy may outlast the planned steps.
        has_cheap_successor: Whether the next grid is worth trying for a result that will do.
        was_too_short: Whoever finds a policy with a greater chance sets this, to get more steps.
    """

    inner: AugmentedModel
    outer: AugmentedModel
    bounds_cover: str = ALL_POLICIES
    most_unfinished: float = 1.0
    has_cheap_successor: bool = False
    was_too_short: bool = False


def brackets(
    problem: StaticProblem, measure: RiskMeasure, limits: CostLimits, resolution: int | None
) -> Iterator[Bracket]:
    """Yield one exact model, or one of the given ``resolution``, or ever finer or longer ones."""
    if problem.horizon is None and problem.discount == 1:
        yield from _until_termination(problem, measure, limits, resolution)
        return

    exact = None if resolution else _exact_model(problem, measure)
    if exact is not None:
        yield Bracket(exact, exact)
        return

    unplanned = (problem.tol or ROUNDED_TOL) * (1 - problem.discount) * _UNPLANNED_SHARE
    n_steps = problem.steps_until(unplanned)
    last_step = math.inf
    for work in _WORK_OF_GRIDS:
        grid = _rounded_grid(problem, n_steps, None, measure, resolution, work)
        if grid.step >= last_step:
            return
        last_step = grid.step
        yield Bracket(grid, grid, has_cheap_successor=work < _CHEAP_WORK and not resolution)


def _until_termination(
    problem: StaticProblem, measure: RiskMeasure, limits: CostLimits, resolution: int | None
) -> Iterator[Bracket]:
    """Yield ever longer plans; off a lattice, on ever finer grids too."""
    endless = EndlessReturn(problem, measure, limits)
    most_steps = int(min(_MOST_STEPS, _MOST_CELLS / problem.table.n_states))
    chance, most_unfinished = _EXACT_UNFINISHED
    n_steps = endless.steps_until(chance, most_steps)
    lattice = None
    if not resolution and problem.table.largest_reward:
        lattice = find_lattice(replace(problem, horizon=n_steps))
    if lattice is None or lattice.multiples * n_steps > _MOST_RETURNS / 4:
        lattice = None
        tol = problem.tol or ROUNDED_TOL
        chance, most_unfinished = (share * tol for share in _ROUNDED_UNFINISHED)
        n_steps = endless.steps_until(chance, most_steps)

    works = list(_WORK_OF_GRIDS)
    for _ in range(_MOST_LENGTHS):
        if not _has_room(problem, n_steps):
            raise too_large(problem, n_steps)
        planned, remainder = endless.inner(n_steps)
        if lattice is None:
            inner = _rounded_grid(planned, n_steps, remainder, measure, resolution, works[0])
        else:
            inner = _listed(ReturnGrid(planned, n_steps, lattice.step, remainder, is_lattice=True))
        planned, remainder = endless.outer(n_steps)
        outer = ReturnGrid(planned, n_steps, inner.step, remainder, is_lattice=bool(lattice))
        inner.largest_return = outer.largest_return = endless.typical_return
        bracket = Bracket(inner, _listed(outer), endless.bounds_cover, most_unfinished)
        bracket.has_cheap_successor = works[0] < _CHEAP_WORK and not resolution
        yield bracket

        if lattice or bracket.was_too_short:
            n_steps *= 2
        elif len(works) > 1 and not resolution:
            works.pop(0)
        else:
            return


def _rounded_grid(
    problem: StaticProblem,
    n_steps: int,
    remainder: Remainder | None,
    measure: RiskMeasure,
    resolution: int | None,
    work: float,
) -> ReturnGrid:
    """Return the grid of this ``resolution``, or else the finest one within this ``work``."""
    if not _has_room(problem, n_steps):
        raise too_large(problem, n_steps)
    span = problem.span or problem.largest_return or 1.0
    grid = ReturnGrid(problem, n_steps, span / (resolution or _PROBE), remainder, is_lattice=False)
    if resolution:
        if not _fits(grid, measure):
            raise too_large(problem, n_steps)
        return _listed(grid)

    size = _size(grid, measure)
    finest = min(MOST_POINTS / size.points, _MOST_RETURNS / grid.n_returns) / 2
    step = grid.step / min(work / size.work, finest)
    return _listed(ReturnGrid(problem, n_steps, step, remainder, is_lattice=False))


def _listed(grid: ReturnGrid) -> ReturnGrid:
    """Return the grid, unless its returns are too many to list."""
    if grid.n_returns > 2 * _MOST_RETURNS:
        raise too_large(grid.problem, grid.n_steps)
    return grid


def _exact_model(problem: StaticProblem, measure: RiskMeasure) -> AugmentedModel | None:
    if problem.horizon is None:
        return None
    grid = None
    lattice = find_lattice(problem) if problem.table.largest_reward else None
    if lattice is not None and _has_room(problem, problem.horizon):
        grid = ReturnGrid(problem, problem.horizon, lattice.step, is_lattice=True)
        if not _fits(grid, measure):
            grid = None
        elif grid.n_returns <= _FEW_RETURNS:
            return grid

    graph = exact_graph(problem)
    if graph is not None and (grid is None or len(graph.target) < _size(grid, measure).points):
        return ReturnGraph(graph)
    return None if grid is None else grid


def _size(grid: ReturnGrid, measure: RiskMeasure) -> GridSize:
    """Return the size of a backward and a forward pass."""
    full = grid.full_size
    backward = grid.size if aversion_of(measure) is None else full
    return GridSize(backward.points, backward.work + _FORWARD_SHARE * full.work)


def _has_room(problem: StaticProblem, n_steps: int) -> bool:
    return n_steps <= _MOST_STEPS and n_steps * problem.table.n_states <= _MOST_CELLS


def _fits(grid: ReturnGrid, measure: RiskMeasure) -> bool:
    points, work = _size(grid, measure)
    return points <= MOST_POINTS and work <= _MOST_WORK and grid.n_returns <= _MOST_RETURNS
