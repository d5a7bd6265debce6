"""Choose how the reward so far is counted: exactly if that fits, and else on ever finer grids."""

from collections.abc import Iterator

from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria.constrained._augmented import AugmentedModel, ReturnGraph
from rsmdp.solvers.criteria.constrained._grid import GridSize, ReturnGrid
from rsmdp.solvers.criteria.static import ROUNDED_TOL, StaticProblem, exact_graph, find_lattice
from rsmdp.solvers.operators import aversion_of

# The outcomes that one pass touches, at some 0.3 ns each, on the rounded grids in turn.
_WORK_OF_GRIDS = (2e6, 2e7, 2e8, 2e9)
# The limits of any grid. A point takes 4 bytes; a time with a state about 50; and a return 8 for
# each plan that is found.
_MOST_WORK = 2e10
_MOST_POINTS = 2e8
_MOST_CELLS = 2e7
_MOST_RETURNS = 1e6
_MOST_STEPS = 10**5
# A lattice with more returns than this may have few that can occur, so the graph is tried first.
_FEW_RETURNS = 2e4
# A forward pass follows one row of each state, and so costs this share of a full backward pass.
_FORWARD_SHARE = 1 / 8
# Without a horizon, the steps that are not planned may take this share of tol.
_UNPLANNED_SHARE = 1 / 64
# The size of a grid is measured on one with this many steps over the range of the returns.
_PROBE = 10**6


def augmented_models(
    problem: StaticProblem, measure: RiskMeasure, resolution: int | None
) -> Iterator[AugmentedModel]:
    """Yield one exact model, or one of the given ``resolution``, or ever finer rounded ones."""
    exact = None if resolution else _exact_model(problem, measure)
    if exact is not None:
        yield exact
        return

    unplanned = (problem.tol or ROUNDED_TOL) * (1 - problem.discount) * _UNPLANNED_SHARE
    n_steps = problem.steps_until(unplanned)
    if not _has_room(problem, n_steps):
        raise _too_large(problem, n_steps)
    span = problem.span or problem.largest_return or 1.0
    if resolution:
        grid = ReturnGrid(problem, n_steps, span / resolution, is_lattice=False)
        if not _fits(grid, measure):
            raise _too_large(problem, n_steps)
        yield grid.allocate()
        return

    probe = ReturnGrid(problem, n_steps, span / _PROBE, is_lattice=False)
    size = _size(probe, measure)
    finest = min(_MOST_POINTS / size.points, _MOST_RETURNS / probe.n_returns) / 2
    for work in _WORK_OF_GRIDS:
        fineness = min(work / size.work, finest)
        yield ReturnGrid(problem, n_steps, probe.step / fineness, is_lattice=False).allocate()
        if fineness == finest:
            return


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
            return grid.allocate()

    graph = exact_graph(problem)
    if graph is not None and (grid is None or len(graph.target) < _size(grid, measure).points):
        return ReturnGraph(graph)
    return None if grid is None else grid.allocate()


def _size(grid: ReturnGrid, measure: RiskMeasure) -> GridSize:
    """Return the size of a backward and a forward pass."""
    full = grid.full_size
    backward = grid.size if aversion_of(measure) is None else full
    return GridSize(backward.points, backward.work + _FORWARD_SHARE * full.work)


def _has_room(problem: StaticProblem, n_steps: int) -> bool:
    return n_steps <= _MOST_STEPS and n_steps * problem.table.n_states <= _MOST_CELLS


def _fits(grid: ReturnGrid, measure: RiskMeasure) -> bool:
    points, work = _size(grid, measure)
    return points <= _MOST_POINTS and work <= _MOST_WORK and grid.n_returns <= _MOST_RETURNS


def _too_large(problem: StaticProblem, n_steps: int) -> ValueError:
    return ValueError(
        f"adding the reward so far to {problem.mdp.n_states:,} states over {n_steps:,} steps gives "
        "a model past the limit. Use a shorter horizon, a lower discount or a lower resolution"
    )
