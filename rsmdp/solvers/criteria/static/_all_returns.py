"""The distribution of a policy's return from every state and action, in one backward pass.

Each distribution lies on a grid. A return that falls between two points is split between them so
as to keep its mean (Bellemare, Dabney and Rowland, *Distributional Reinforcement Learning*, 2023).
The step starts fine, and is doubled whenever a distribution would have too many points. How far
each split moves a return is added up, and is 0 while the rewards stay on the grid.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, gather_ranges, kernel, owners, pointers
from rsmdp.model import MDP, following, names_of, table_of
from rsmdp.policies import Policy
from rsmdp.solutions import ReturnDistributions
from rsmdp.solvers.criteria.static._atoms import power_of_two
from rsmdp.solvers.criteria.static._ending import graph_until_termination
from rsmdp.solvers.criteria.static._memory_budget import MAX_STEPS, common_step

#: The most points of all distributions together.
MAX_POINTS = 10**8
# By default: the points of all distributions; the outcomes times points of the whole pass; and the
# fewest and the most points of one distribution.
_USUAL_POINTS = 3 * 10**6
_USUAL_WORK = 2e9
_FEWEST, _MOST = 64, 2**16
# Steps are left out once the discount, or the chance of going on, is below this.
_NEGLIGIBLE = 1e-12
# Until termination, a return this unlikely is cut from the end of its distribution.
_TRIMMED = 1e-22
# A possible return keeps at least this chance, whose products are still ordinary numbers.
_LEAST_CHANCE = 1e-200
# The share of its points that a distribution keeps on each side of its true range.
_MARGIN = 1 / 16
# The first step, as a share of the largest return. Whole multiples of it are exact.
_FINEST = 2.0**-44


class _Grid(NamedTuple):
    """Distribution ``i`` has the chances ``ptr[i]:ptr[i + 1]``, from step ``first[i]`` up."""

    first: Ints
    ptr: Ints
    chances: Floats

    def multiples(self) -> Ints:
        """Return the multiple of the step at which each chance stands."""
        starts = np.repeat(self.first - self.ptr[:-1], np.diff(self.ptr))
        return starts + np.arange(len(self.chances))


def all_return_distributions(
    mdp: MDP, policy: Policy, horizon: int | None, discount: float, max_atoms: int | None
) -> ReturnDistributions:
    """Take each action at time 0, and follow a policy without memory from then on."""
    table = table_of(mdp)

    @lru_cache(1)
    def chain(rule: int) -> Table:
        return table_of(following(mdp, policy.rules[rule], rule))

    last_rule = len(policy.rules) - 1
    is_until_termination = horizon is None and discount == 1
    if is_until_termination:
        steps = max(last_rule, 1) + _steps_to_end(following(mdp, policy.rules[-1]))
    else:
        steps = _steps_that_matter(horizon, discount)
    length = steps if discount == 1 else min(steps, 1 / (1 - discount))
    atoms = max_atoms or _usual_atoms(table, chain(last_rule).n_outcomes * 2 * length)
    if atoms * table.n_rows > MAX_POINTS:
        raise ValueError(
            f"{table.n_rows:,} pairs of a state and an action with {atoms:,} atoms (possible "
            f"returns) each are more than the limit of {MAX_POINTS:,}. Pass a lower max_atoms"
        )

    backward = _Backward(table, discount, length)
    for time in reversed(range(1, steps)):
        # Later rewards span less. This share of the points gives the least error for the work.
        share = discount ** (time / 2)
        backward.prepend(chain(min(time, last_rule)), time, max(atoms * share, min(atoms, _FEWEST)))
        if is_until_termination:
            backward.trim()
    backward.prepend(table, 0, atoms)

    error = backward.error
    if discount < 1 and steps != horizon:
        error += discount**steps * table.largest_reward / (1 - discount)
    grid = backward.grid
    possible = grid.chances > 0
    return ReturnDistributions(
        outcomes=grid.multiples()[possible].astype(float) * backward.step,
        probabilities=grid.chances[possible],
        ptr=pointers(possible)[grid.ptr],
        available=mdp.available,
        error=error,
        error_probability=_NEGLIGIBLE + backward.trimmed if is_until_termination else 0.0,
        names=names_of(mdp),
    )


def _steps_that_matter(horizon: int | None, discount: float) -> int:
    steps = math.inf if horizon is None else horizon
    if discount < 1:
        steps = min(steps, math.ceil(math.log(_NEGLIGIBLE) / math.log(max(discount, _NEGLIGIBLE))))
    if steps > MAX_STEPS:
        raise ValueError(
            f"the returns take {steps:,} steps, but the limit is {MAX_STEPS:,}. Pass a shorter "
            "horizon or a lower discount"
        )
    return int(steps)


def _steps_to_end(chain: MDP) -> int:
    """Return the steps after which, from every state, hardly any episode can still be paid."""
    table = table_of(chain)
    graph = graph_until_termination(chain)
    ends = table.terminations()
    is_active = graph.reaches(table.largest_in_rows() > 0)
    may_end = ~is_active | np.logical_or.reduceat(ends, table.row_ptr[:-1])
    never_ends = ~graph.reaches(may_end)
    if never_ends.any():
        raise ValueError(
            f"under this policy episodes from {names_of(chain).state(int(never_ends.argmax()))} "
            "never end. Pass a horizon or a discount"
        )
    going = is_active.astype(float)
    chances = np.where(ends, 0.0, table.probability)
    for steps in range(MAX_STEPS):
        if going.max() <= _NEGLIGIBLE:
            return steps
        going = np.add.reduceat(chances * going[table.successor], table.row_ptr[:-1]) * is_active
    raise ValueError(f"episodes take more than {MAX_STEPS:,} steps. Pass a horizon or a discount")


def _usual_atoms(table: Table, later_outcomes: float) -> int:
    by_work = _USUAL_WORK / (later_outcomes + table.n_outcomes)
    return int(np.clip(min(_USUAL_POINTS / table.n_rows, by_work), _FEWEST, _MOST))


class _Backward:
    """The distributions of the rewards from some time on, discounted to time 0.

    Attributes:
        step: The distance between two points.
        error: The most that any return has been moved.
        trimmed: The most chance that any distribution has lost by `trim`.
    """

    def __init__(self, table: Table, discount: float, length: float) -> None:
        size = table.n_states
        self.grid = _Grid(np.zeros(size, np.int64), np.arange(size + 1), np.ones(size))
        self._discount = discount
        self._worst = np.zeros(size)  # The true range of each distribution.
        self._best = np.zeros(size)
        self.step = power_of_two(_FINEST * length * table.largest_reward) or 1.0
        lattice = common_step(table.rewards()) if discount == 1 else None
        if lattice is not None and lattice >= self.step:
            self.step = lattice
        self.error = 0.0
        self.trimmed = 0.0

    def prepend(self, table: Table, time: int, most_points: float) -> None:
        """Go back by one step, to a distribution for each row of the table."""
        rewards = self._discount**time * table.rewards()
        # A last distribution, of a sure 0, follows termination.
        successor = np.where(table.terminations(), table.n_states, table.successor)
        is_clipped = False
        while True:
            first, ptr, chances = self.grid
            later = _Grid(np.append(first, 0), np.append(ptr, ptr[-1] + 1), np.append(chances, 1.0))
            shifts, fractions = self._in_steps(rewards)
            lowest = later.first[successor] + shifts
            stops = lowest + np.diff(later.ptr)[successor] + (fractions > 0)
            first = np.minimum.reduceat(lowest, table.row_ptr[:-1])
            widths = np.maximum.reduceat(stops, table.row_ptr[:-1]) - first
            if widths.max() <= most_points:
                break
            if is_clipped:
                self._coarsen(2 ** math.ceil(math.log2(widths.max() / most_points)))
            self._clip(int(_MARGIN * most_points))
            is_clipped = True

        ptr = pointers(widths)
        chances = np.zeros(ptr[-1])
        places = lowest + np.repeat(ptr[:-1] - first, np.diff(table.row_ptr))
        _mix(successor, table.probability, places, fractions, later.ptr, later.chances, chances)
        chances[(chances > 0) & (chances < _LEAST_CHANCE)] = _LEAST_CHANCE
        self.grid = _Grid(first, ptr, chances)
        self._add_error(fractions)
        starts = table.row_ptr[:-1]
        self._worst = np.minimum.reduceat(rewards + np.append(self._worst, 0)[successor], starts)
        self._best = np.maximum.reduceat(rewards + np.append(self._best, 0)[successor], starts)

    def trim(self) -> None:
        """Cut the very unlikely returns from both ends of each distribution."""
        first, ptr, chances = self.grid
        matters = np.flatnonzero(chances > _TRIMMED)
        starts = matters[np.searchsorted(matters, ptr[:-1])]
        stops = matters[np.searchsorted(matters, ptr[1:]) - 1] + 1
        self.trimmed += _TRIMMED * float((np.diff(ptr) - (stops - starts)).max())
        edges = np.column_stack([starts, stops]).ravel()
        new_ptr, kept = gather_ranges(edges, np.arange(0, len(edges), 2))
        self.grid = _Grid(first + starts - ptr[:-1], new_ptr, chances[kept])

    def _in_steps(self, rewards: Floats) -> tuple[Ints, Floats]:
        """Return the whole steps in each reward, and the fraction of a step that is left."""
        multiples = rewards / self.step
        nearest = np.rint(multiples)
        is_whole = np.abs(multiples - nearest) <= 64 * EPS * np.abs(multiples)
        shifts = np.where(is_whole, nearest, np.floor(multiples))
        return shifts.astype(np.int64), np.where(is_whole, 0.0, multiples - shifts)

    def _clip(self, margin: int) -> None:
        """Each split widens a distribution. Pull in what lies well beyond its true range."""
        first, ptr, chances = self.grid
        last = first + np.diff(ptr) - 1
        lowest = (np.floor(self._worst / self.step).astype(np.int64) - margin).clip(first, last)
        highest = (np.ceil(self._best / self.step).astype(np.int64) + margin).clip(first, last)
        new_ptr = pointers(highest + 1 - lowest)
        if new_ptr[-1] < ptr[-1]:
            owner = owners(ptr)
            points = self.grid.multiples().clip(lowest[owner], highest[owner])
            places = points + (new_ptr[:-1] - lowest)[owner]
            self.grid = _Grid(lowest, new_ptr, _gathered(places, chances, new_ptr[-1]))

    def _coarsen(self, factor: int) -> None:
        _, ptr, chances = self.grid
        points, remainders = np.divmod(self.grid.multiples(), factor)
        first = points[ptr[:-1]]
        new_ptr = pointers(points[ptr[1:] - 1] + (remainders[ptr[1:] - 1] > 0) + 1 - first)
        places = points + (new_ptr[:-1] - first)[owners(ptr)]
        fractions = remainders / factor
        size = new_ptr[-1]
        lower = _gathered(places, chances * (1 - fractions), size)
        upper = _gathered(places + (remainders > 0), chances * fractions, size)
        self.grid = _Grid(first, new_ptr, lower + upper)
        self.step *= factor
        self._add_error(fractions[chances > 0])

    def _add_error(self, fractions: Floats) -> None:
        """Count the furthest that a split with one of these fractions moves a return."""
        split = fractions[fractions > 0]
        if len(split):
            self.error += self.step * float(max(split.max(), 1 - split.min()))


def _gathered(places: Ints, chances: Floats, size: int) -> Floats:
    """Add up the chances at each place."""
    return np.asarray(np.bincount(places, chances, size), float)


@kernel
def _mix(
    successor: Ints,
    probability: Floats,
    places: Ints,
    fractions: Floats,
    later_ptr: Ints,
    later: Floats,
    chances: Floats,
) -> None:
    """Add each outcome's share of its successor's distribution at its place, and one point up."""
    for k in range(len(successor)):
        source = later[later_ptr[successor[k]] : later_ptr[successor[k] + 1]]
        for up in range(2 if fractions[k] > 0 else 1):
            weight = probability[k] * (fractions[k] if up else 1 - fractions[k])
            target = chances[places[k] + up :]
            for i in range(len(source)):
                target[i] += weight * source[i]
