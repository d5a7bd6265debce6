"""The long-run problem, and how its parts are cut out and solved.

A part consists of *blocks*: sets of states, each with an equation ``Tw = w + gain`` of its own,
which are swept together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, scattered
from rsmdp.solvers.algorithms import (
    Enclosure,
    Equation,
    GiveUp,
    Iterate,
    Monitor,
    Target,
    begin,
    inverse_iteration,
    longest_stay,
    stages,
    tuning,
)
from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._renewal import bias_by_renewal
from rsmdp.solvers.operators import (
    LARGEST_LEAK,
    Blocks,
    EntropicOperator,
    Operator,
    Subproblem,
    restrict_to_components,
)

# Below this product of aversion and reward, exp(−a·w) has too few digits for w.
_LEAST_TILT = 1e-6
# A bias is at most the reward times the time to mix, which is taken to be size² stays, or this.
_LEAST_MIXING_TIME = 1e4


@dataclass(frozen=True)
class GainProblem:
    """An expectation or entropic problem on a table without termination.

    Attributes:
        restart: The state that stands for a restart and takes no time, or −1.
        origin: The state where episodes begin, if the model has any.
        guesses: Whether to try the quick routes to a good ``w`` on a structured model.
    """

    operator: EntropicOperator
    restart: int
    accuracy: Accuracy
    monitor: Monitor
    method: str = "auto"
    origin: int = 0
    guesses: bool = True

    @property
    def table(self) -> Table:
        return self.operator.table

    @property
    def is_sparse(self) -> bool:
        return self.table.n_outcomes < tuning.SPARSE * self.table.n_states

    @property
    def may_guess(self) -> bool:
        is_large = self.table.n_states > tuning.VERY_FEW_STATES
        return self.guesses and self.method == "auto" and is_large

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.table)

    @cached_property
    def end_components(self) -> tuple[Ints, Bools]:
        return self.graph.end_components()

    @cached_property
    def strong_components(self) -> Ints:
        return self.graph.strong_components()

    @cached_property
    def longest_stay(self) -> float:
        return longest_stay(self.table)

    def following(self, rows: Ints) -> "GainProblem":
        """Return the problem of one policy."""
        return replace(self, operator=self.operator.follow(rows))

    def cut(self, label: Ints, alive: Bools, leak_limit: float = LARGEST_LEAK) -> Subproblem:
        """Cut out a block for each label; see `restrict_to_components`."""
        return restrict_to_components(self.operator, self.restart, label, alive, leak_limit)

    def whole_equation(self) -> Equation:
        """Pose the equation of one gain for all states."""
        blocks = Blocks.whole(self.table, self.restart)
        return Equation(self.operator, blocks, 0.0, self.accuracy.target, self.monitor)

    def equation(self, part: Subproblem, target: Target | None = None) -> Equation:
        """Pose the equation of ``part``, if a sweep is left for it."""
        self.monitor.require_a_sweep()
        wanted = target or self.accuracy.target
        return Equation(part.operator, part.blocks, 0.0, wanted, self.monitor)

    def stages(
        self, part: Subproblem, w: Floats, target: Target | None, give_up: GiveUp | None = None
    ) -> Iterator[Enclosure]:
        """Narrow the blocks of ``part``, from ``w`` where that is of a sensible size."""
        blocks = part.blocks
        table = part.operator.table
        start = w[part.states]
        rewards = np.maximum.reduceat(np.abs(table.row_reward), table.state_ptr[blocks.ptr[:-1]])
        mixing = _LEAST_MIXING_TIME + blocks.sizes**2.0 * self.longest_stay
        plausible = (rewards + self.accuracy.largest_reward) * mixing
        start = np.where(blocks.spread(blocks.span(start) <= plausible), start, 0.0)
        equation = self.equation(part, target)
        return self.narrow(equation, start, np.flatnonzero(part.states == self.origin), give_up)

    def narrow(
        self, equation: Equation, w: Floats, origin: Ints, give_up: GiveUp | None = None
    ) -> Iterator[Enclosure]:
        """Run `stages`. At the first stall try the episodes from ``origin``, which may be empty."""
        if self.may_guess and self._has_many_classes(equation):
            w = _with_small_classes_solved(equation, self.operator.aversion, w)
        later = stages(equation, w, self.method, give_up)
        found = next(later)
        yield found
        blocks = equation.blocks
        large = blocks.each(~found.done & (blocks.sizes > tuning.FEW_STATES))
        if large[origin].any() and self.may_guess:
            bias = bias_by_renewal(equation, self.operator.aversion, found, int(origin[0]))
            if bias is not None:
                later = stages(equation, bias, self.method, give_up)
        yield from later

    def _has_many_classes(self, equation: Equation) -> bool:
        """Whether this is one policy's equation, at an aversion that leaves digits in ``exp``."""
        table = equation.operator.table
        if len(equation.blocks) == 1 or equation.blocks.restart >= 0 or self.monitor.left <= 1:
            return False
        is_one_policy = table.n_rows == table.n_states
        tilt = abs(self.operator.aversion * self.accuracy.reward_span)
        return is_one_policy and table.n_states > tuning.VERY_FEW_STATES and tilt > _LEAST_TILT

    def solve(
        self,
        part: Subproblem,
        w: Floats,
        target: Target | None = None,
        give_up: GiveUp | None = None,
    ) -> Enclosure:
        """Return the last of the `stages`. Once most of the work is done, go on with the rest."""
        outcomes = np.diff(part.operator.table.outcome_ptr[part.blocks.ptr])
        for found in self.stages(part, w, target, give_up):
            pending = outcomes[~found.done].sum()
            if not part.operator.small and 0 < pending < outcomes.sum() / 2:
                return self._solve_rest(part, found, target or self.accuracy.target, give_up)
        if not found.done.all():
            self.monitor.require_a_sweep()
        return found

    def _solve_rest(
        self, part: Subproblem, found: Enclosure, target: Target, give_up: GiveUp | None
    ) -> Enclosure:
        """Go on with the blocks that are not done, as a smaller problem."""
        blocks = part.blocks
        pending = np.flatnonzero(~found.done)
        label = blocks.each(scattered(len(blocks), pending, np.arange(len(pending)), -1))
        every_row = np.ones(part.operator.table.n_rows, bool)
        rest = restrict_to_components(part.operator, blocks.restart, label, every_row)

        def merged(inner: Iterate) -> Enclosure:
            """Put what is known of the rest in its place among the finished blocks."""
            errors = np.broadcast_to(found.error, len(label))
            result = replace(
                found,
                w=_patched(found.w, rest.states, inner.w),
                residual=_patched(found.residual, rest.states, inner.residual),
                error=_patched(errors, rest.states, inner.error),
                rows=_patched(found.rows, rest.states, rest.rows[inner.rows]),
                low=_patched(found.low, pending, inner.low),
                high=_patched(found.high, pending, inner.high),
            )
            if not isinstance(inner, Enclosure):
                return result
            return replace(
                result,
                narrowest=_patched(found.narrowest, pending, inner.narrowest),
                wanted=_patched(found.wanted, pending, inner.wanted),
                noise=_patched(found.noise, pending, inner.noise),
                at_rounding=_patched(found.at_rounding, pending, inner.at_rounding),
                done=_patched(found.done, pending, inner.done),
            )

        def target_of_rest(inner: Iterate) -> Floats:
            return target(merged(inner))[pending]

        def give_up_on_rest(inner: Enclosure) -> Bools:
            return inner.done if give_up is None else give_up(merged(inner))[pending]

        return merged(self.solve(rest, found.latest.w, target_of_rest, give_up_on_rest))


def _patched(array: np.ndarray, places: Ints, values: np.ndarray | float) -> np.ndarray:
    """Return a copy of ``array`` with ``values`` at ``places``."""
    result = array.copy()
    result[places] = values
    return result


def _with_small_classes_solved(equation: Equation, aversion: float, w: Floats) -> Floats:
    """Improve ``w`` on a policy's small classes, by inverse iteration."""
    blocks = equation.blocks
    operator = equation.operator
    found = begin(equation, w)
    chosen = np.flatnonzero(~found.done & (blocks.sizes <= tuning.FEW_STATES))
    if not chosen.size:
        return w
    classes = blocks.ptr[chosen], blocks.ptr[chosen + 1]
    goal = found.wanted[chosen] / 64
    solved = inverse_iteration(operator.table, aversion, w, classes, goal)
    return closer_start(operator, blocks, w, solved)


def closer_start(policy: Operator, blocks: Blocks, w: Floats, other: Floats) -> Floats:
    """Take ``other`` for each block in which it leaves the residuals closer together."""
    span = blocks.span(policy.row_values(w).values)
    other_span = blocks.span(policy.row_values(other).values)
    return np.where(blocks.each(other_span < span), other, w)


def proven_floors(part: Subproblem, found: Enclosure, trusted: Bools | None = None) -> Floats:
    """Bound the greedy policy's gain from each state, by the least residual that it can reach."""
    floor = found.residual - found.error
    restart = part.blocks.restart
    if trusted is not None:
        floor[~trusted] = -np.inf
    if restart >= 0 and floor[restart] > -np.inf:
        floor[restart] = np.finfo(float).max
    return Graph(part.operator.table.follow(found.rows)).least_reachable(floor)


def best_parts(
    part: Subproblem, found: Enclosure, trusted: Bools | None = None
) -> tuple[Bools, Floats]:
    """Return where the greedy policy earns the most that is proven in each block, and how much.

    That is the whole block once its enclosure is narrow. If it is not, a closed part may still be
    known well, and the other states need only walk there.
    """
    blocks = part.blocks
    narrow = found.narrow
    if trusted is not None:
        narrow &= np.logical_and.reduceat(trusted, blocks.ptr[:-1])
    if narrow.all():
        return np.ones(len(found.w), bool), found.low
    by_state = proven_floors(part, found, trusted)
    floors = np.where(blocks.each(narrow), blocks.each(found.low), by_state)
    low = blocks.greatest(floors)
    return (floors == blocks.each(low)) & (floors > -np.inf), low
