"""Choose how the reward so far is counted: exactly if that fits, and else on ever finer grids."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from rsmdp.measures import RiskMeasure
from rsmdp.solutions import ALL_POLICIES
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained.risk._augmented import (
    AugmentedModel,
    Remainder,
    ReturnGraph,
)
from rsmdp.solvers.criteria.constrained.risk._endless import EndlessReturn
from rsmdp.solvers.criteria.constrained.risk.grid import (
    Downward,
    Grids,
    Nearest,
    Upward,
    most_steps,
)
from rsmdp.solvers.criteria.static import ROUNDED_TOL, StaticProblem, exact_graph, find_lattice
from rsmdp.solvers.operators import aversion_of

# The outcomes that one pass touches, at some 0.3 ns each: on the first rounded grid, on the last
# that is tried for a result that will do, and on the last of all.
_FIRST_WORK = 2e6
_CHEAP_WORK = 2e8
_MOST_WORK = 2e9
# The work grows by this many times the factor by which the bounds are too wide. It grows by at most
# the second number while it is cheap, and then by the third.
_SPARE_GROWTH = 2.5
_MOST_GROWTH = 10
_DEAR_GROWTH = 3.2
# A lattice with more returns than this may have few that can occur, so the graph is tried first.
_FEW_RETURNS = 2e4
# Off a lattice and with no tol, a graph is not worth more edges than this many, or than this many
# for each outcome of the model. Listing an edge takes as long as a hundred passes over it.
_FEW_EDGES = 1e6
_EDGES_PER_OUTCOME = 20
# Until termination, a lattice is not used if its range over the planned steps has more points.
_WIDEST_LATTICE = 2.5e5
# Under a discount, the steps that are not planned may take this share of tol.
_UNPLANNED_SHARE = 1 / 64
# Until termination, the chance of outlasting the planned steps that is aimed for, and the most that
# is accepted of a policy that is found: on a lattice, and else as a share of tol.
_EXACT_UNFINISHED = 1e-16, 1e-12
_ROUNDED_UNFINISHED = 1e-3
# No more pairs of models than this are tried until termination: on a lattice, and off one.
_MOST_LENGTHS = 7
_MOST_GRIDS = 12
# Under the entropic measure, the steps of the first plans, and the factor by which they grow.
_FIRST_LENGTH = 16
_LENGTH_GROWTH = 4


@dataclass
class Bracket:
    """The model on which policies are found, and the one that bounds them. Most often it is one.

    Attributes:
        has_cheap_successor: Whether the next pair is worth trying for a result that will do.
        leaves_policies_out: Whether some policies never end, and so do not count.
        most_unfinished: The greatest chance with which a policy should outlast the planned steps.
        needs_finishing: Whether a policy that does so more often is of no use, since its remainder
            is only a guess.
        unfinished: Whoever finds a policy sets this to its chance, to get more steps if need be.
        excess: Likewise to how many times too wide its bounds are, to get a finer grid.
    """

    inner: AugmentedModel
    outer: AugmentedModel
    has_cheap_successor: bool = False
    bounds_cover: str = ALL_POLICIES
    leaves_policies_out: bool = False
    most_unfinished: float = 1.0
    needs_finishing: bool = False
    unfinished: float = 0.0
    excess: float = math.inf

    @property
    def was_too_short(self) -> bool:
        return self.unfinished > self.most_unfinished


def brackets(
    problem: StaticProblem, measure: RiskMeasure, limits: CostLimits, resolution: int | None
) -> Iterator[Bracket]:
    """Yield one exact model, or one of the given ``resolution``, or ever finer or longer ones."""
    if problem.is_until_termination:
        yield from _UntilTermination(problem, measure, limits, resolution).brackets()
        return

    unplanned = (problem.tol or ROUNDED_TOL) * (1 - problem.discount) * _UNPLANNED_SHARE
    n_steps = problem.steps_until(unplanned)
    grids = _planned(problem, n_steps, measure)
    model = grids.of_resolution(Nearest, resolution) if resolution else _exact_model(grids)
    if model is not None:
        yield Bracket(model, model)
        return

    last_step = math.inf
    work = _FIRST_WORK
    while True:
        grid = grids.finest(Nearest, work)
        if grid.step >= last_step:  # It is at a limit of size or of work.
            return
        last_step = grid.step
        if problem.horizon is None and not aversion_of(measure):
            # Each further step adds about half a step of the grid to the error. It pays while it
            # takes more than that from the spread of what is not planned.
            factor = grid.step / ((1 - problem.discount) * (problem.span or 1.0)) / 2
            balanced = _planned(problem, problem.steps_until(factor), measure)
            grid = balanced.rounded(Nearest, grid.step)
        bracket = Bracket(grid, grid, has_cheap_successor=work < _CHEAP_WORK)
        yield bracket
        work = _next_work(work, bracket)


def _next_work(work: float, bracket: Bracket) -> float:
    """Return that of the grid which follows the ``bracket``."""
    if work >= _CHEAP_WORK:
        return min(_DEAR_GROWTH * work, _MOST_WORK)
    growth = min(_SPARE_GROWTH * max(bracket.excess, 1), _MOST_GROWTH)
    return min(growth * work, _CHEAP_WORK)


def _planned(problem: StaticProblem, n_steps: int, measure: RiskMeasure) -> Grids:
    """Return the grids for so many steps. If there is no horizon, the best mean follows them."""
    if problem.horizon is not None:
        return Grids(problem, n_steps, None, measure)
    rest = problem.continuation
    weight = problem.discount**n_steps
    means = weight * rest.value[: problem.mdp.n_states]
    remainder = Remainder(
        returns=means,
        amounts=means[None],
        actions=rest.actions,
        spread=weight * rest.span,
        mean_error=weight * rest.error,
    )
    return Grids(problem, n_steps, remainder, measure)


def _exact_model(grids: Grids) -> AugmentedModel | None:
    problem = grids.problem
    if problem.horizon is None:
        return None
    step = _lattice_step(problem, problem.horizon)
    grid = None if step is None else grids.on_lattice_if_it_fits(step)
    if grid is not None and grid.n_returns <= _FEW_RETURNS:
        return grid

    if step is None and not problem.tol:
        graph = exact_graph(problem, max(_FEW_EDGES, _EDGES_PER_OUTCOME * problem.mdp.n_outcomes))
    else:
        graph = exact_graph(problem)
    if graph is not None and (grid is None or len(graph.target) < grids.size(grid).points):
        return ReturnGraph(graph)
    return grid


def _lattice_step(problem: StaticProblem, n_steps: int) -> float | None:
    if not problem.table.largest_reward:
        return 1.0
    lattice = find_lattice(replace(problem, horizon=n_steps))
    return None if lattice is None else lattice.step


class _UntilTermination:
    """Pairs of models with ever longer plans; off a lattice, on ever finer grids too."""

    def __init__(
        self,
        problem: StaticProblem,
        measure: RiskMeasure,
        limits: CostLimits,
        resolution: int | None,
    ) -> None:
        self._problem = problem
        self._measure = measure
        self._resolution = resolution
        self._endless = EndlessReturn(problem, measure, limits)
        self._is_entropic = bool(aversion_of(measure))

    def brackets(self) -> Iterator[Bracket]:
        chance, _ = _EXACT_UNFINISHED
        n_steps = self._endless.steps_until(chance, most_steps(self._problem))
        step = None if self._resolution else _lattice_step(self._problem, n_steps)
        if step is not None and self._suits_lattice(step, n_steps):
            return self._on_lattice(step, n_steps)
        return self._rounded(step)

    def _suits_lattice(self, step: float, n_steps: int) -> bool:
        least, most = self._problem.table.reward_range
        if (most - least) * n_steps > _WIDEST_LATTICE * step:
            return False
        if not self._is_entropic:
            return True
        # That measure has a cheaper way, with short plans.
        inner, _ = self._grids(min(n_steps, most_steps(self._problem)))
        grid = inner.on_lattice_if_it_fits(step)
        return grid is not None and inner.size(grid).work <= _CHEAP_WORK

    def _on_lattice(self, step: float, n_steps: int) -> Iterator[Bracket]:
        _, most_unfinished = _EXACT_UNFINISHED
        for _ in range(_MOST_LENGTHS):
            inner, outer = self._grids(n_steps)
            yield self._bracket(inner.on_lattice(step), outer.on_lattice(step), most_unfinished)
            n_steps *= 2

    def _rounded(self, lattice_step: float | None) -> Iterator[Bracket]:
        """An entropic remainder is no guess, so plans may be short. They grow with the work."""
        chance = _ROUNDED_UNFINISHED * (self._problem.tol or ROUNDED_TOL)
        n_steps, growth = _FIRST_LENGTH, _LENGTH_GROWTH
        if not self._is_entropic:
            n_steps, growth = self._endless.steps_until(chance, most_steps(self._problem)), 2

        work = _FIRST_WORK
        last = None
        for _ in range(_MOST_GRIDS):
            inner, outer = self._rounded_grids(n_steps, work, lattice_step)
            if (n_steps, inner.step) == last:  # It is at a limit of size, or on the lattice.
                return
            last = n_steps, inner.step
            bracket = self._bracket(inner, outer, chance)
            bracket.has_cheap_successor = work < _CHEAP_WORK and not self._resolution
            yield bracket

            can_refine = work < _MOST_WORK and not self._resolution
            if not (can_refine or bracket.was_too_short):
                return
            if bracket.was_too_short:
                bracket.excess = math.inf
                n_steps *= growth
            if can_refine and (self._is_entropic or not bracket.was_too_short):
                work = _next_work(work, bracket)

    def _rounded_grids(
        self, n_steps: int, work: float, lattice_step: float | None
    ) -> tuple[AugmentedModel, AugmentedModel]:
        inner, outer = self._grids(n_steps)
        if self._resolution:
            grid = inner.of_resolution(Downward, self._resolution)
        else:
            grid = inner.finest(Downward, work)
        if lattice_step is None or lattice_step < grid.step:
            return grid, outer.rounded(Upward, grid.step)

        pair = inner.on_lattice(lattice_step), outer.on_lattice(lattice_step)
        for each in pair:
            each.is_exact = False  # The plans are too short for that.
        return pair

    def _grids(self, n_steps: int) -> tuple[Grids, Grids]:
        """Return the inner and the outer grids for so many planned steps."""
        endless = self._endless
        inner, outer = (
            Grids(planned, n_steps, remainder, self._measure, endless.typical_return)
            for planned, remainder in (endless.inner(n_steps), endless.outer(n_steps))
        )
        return inner, outer

    def _bracket(
        self, inner: AugmentedModel, outer: AugmentedModel, most_unfinished: float
    ) -> Bracket:
        tail = getattr(self._measure, "tail", 1.0)
        return Bracket(
            inner,
            outer,
            bounds_cover=self._endless.bounds_cover,
            leaves_policies_out=self._endless.leaves_policies_out,
            most_unfinished=min(most_unfinished, tail / 2),
            needs_finishing=not self._is_entropic,
        )
