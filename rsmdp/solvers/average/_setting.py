"""What the long-run algorithms share: the problem, the accuracy wanted, and their result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._types import Bools, Floats, Ints
from rsmdp.model._graph import Graph
from rsmdp.model._table import Table
from rsmdp.solvers._blocks import Part, restrict
from rsmdp.solvers._enclosure import Target
from rsmdp.solvers._equation import Equation
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._iteration import Iteration
from rsmdp.solvers._options import Monitor, allowed_gap


class Bound(NamedTuple):
    """A bound ``level + correction`` on each state's gain, and the values that prove it."""

    level: Floats
    potential: Floats
    correction: Floats | float = 0.0

    def rounded(self, towards: float) -> Floats:
        """Return the bound as one float, rounded in the direction of ``towards``."""
        if not np.any(self.correction):
            return self.level
        total = self.level + self.correction
        return np.where(self.correction == 0, total, np.nextafter(total, towards))


class Gains(NamedTuple):
    """A policy, bounds on every gain, and whether only rounding keeps them from being closer."""

    rows: Ints
    lower: Bound
    upper: Bound
    finished: bool

    def interval(self) -> tuple[Floats, Floats]:
        return self.lower.rounded(-np.inf), self.upper.rounded(np.inf)

    def widest_gap(self) -> float:
        low, high = self.interval()
        return float((high - low).max())


@dataclass(frozen=True)
class Accuracy:
    """Turns ``tol`` into the width wanted of an enclosure."""

    tol: float
    largest_reward: float
    reward_span: float

    def allowed(self, low: Floats, high: Floats) -> Floats:
        """The width that ``tol`` allows."""
        return allowed_gap(np.maximum(low, -high).clip(min=0), self.tol, self.largest_reward)

    def wanted(self, low: Floats, high: Floats) -> Floats:
        """A quarter of that, and less if the rewards differ little for their size.

        The policy then does not get worse when a large constant is added to every reward.
        """
        allowed = self.allowed(low, high)
        return np.minimum(allowed, np.maximum(self.tol * self.reward_span, 1e-5 * allowed)) / 4

    def accepts(self, gains: Gains) -> bool:
        """Whether every gain is known to within ``tol``."""
        low, high = gains.interval()
        return bool((high - low <= self.allowed(low, high)).all())

    def target(self, found: Iteration) -> Floats:
        return self.wanted(found.low, found.high)


@dataclass(frozen=True)
class Setting:
    """An expectation or entropic problem on a table without termination."""

    bellman: ExponentialBellman
    restart: int
    accuracy: Accuracy
    monitor: Monitor
    method: str

    @property
    def table(self) -> Table:
        return self.bellman.table

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.table)

    @cached_property
    def end_components(self) -> tuple[Ints, Bools]:
        return self.graph.end_components()

    @cached_property
    def strong_components(self) -> Ints:
        return self.graph.strong_components()

    def following(self, rows: Ints) -> "Setting":
        """Return the setting of one policy."""
        return replace(self, bellman=self.bellman.follow(rows))

    def cut(self, label: Ints, alive: Bools, leak_limit: float = 1e200) -> Part:
        """Cut out a block for each label; see `restrict`."""
        return restrict(self.bellman, self.restart, label, alive, leak_limit)

    def iteration(self, part: Part, w: Floats, target: Target | None = None) -> Iteration:
        """Prepare to solve the blocks of ``part``, from ``w`` where that is of a sensible size."""
        blocks, table, start = part.blocks, part.bellman.table, w[part.states]
        rewards = np.maximum.reduceat(np.abs(table.row_reward), table.state_ptr[blocks.ptr[:-1]])
        plausible = (rewards + self.accuracy.largest_reward) * (1e4 + blocks.sizes**2.0)
        start = start * blocks.spread(blocks.span(start) <= plausible)
        equation = Equation(part.bellman, blocks, 0.0, self.monitor)
        return Iteration(equation, target or self.accuracy.target, start, self.method)


def proven_floors(found: Iteration, trusted: Bools | None = None) -> Floats:
    """Bound the greedy policy's gain from each state, by the least residual that it can reach."""
    equation = found.equation
    floor = found.residual - found.error
    if trusted is not None:
        floor[~trusted] = -np.inf
    if equation.blocks.restart >= 0 and floor[equation.blocks.restart] > -np.inf:
        floor[equation.blocks.restart] = np.finfo(float).max
    return Graph(equation.bellman.table.follow(found.rows)).least_reachable(floor)


def best_parts(found: Iteration, trusted: Bools | None = None) -> tuple[Bools, Floats]:
    """Return where the greedy policy earns the most that is proven in each block, and how much.

    That is the whole block once its enclosure is narrow. If it is not, a closed part may still be
    known well, and the other states need only walk there.
    """
    blocks, narrow = found.equation.blocks, found.narrow
    if trusted is not None:
        narrow &= np.logical_and.reduceat(trusted, blocks.ptr[:-1])
    if narrow.all():
        return np.ones(len(found.w), bool), found.low
    floors = np.where(blocks.each(narrow), blocks.each(found.low), proven_floors(found, trusted))
    low = blocks.greatest(floors)
    return (floors == blocks.each(low)) & (floors > -np.inf), low


def scattered(size: int, states: Ints, values: np.ndarray, fill: float) -> np.ndarray:
    """Return an array over all states with ``values`` at ``states``."""
    result = np.full(size, fill, values.dtype)
    result[states] = values
    return result
