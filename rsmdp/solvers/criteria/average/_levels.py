"""A policy's *levels* under an averse measure, and the ways to raise them.

The unluckiest possible path dominates. A policy's gain from a state, its level, is the least gain
of any class that it can reach, counting only the paths that stay in the class.
"""

import heapq
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, compact_labels, kernel, scattered
from rsmdp.solvers.algorithms import Iterate, decompose, guess_by_components
from rsmdp.solvers.criteria.average._accuracy import Bound
from rsmdp.solvers.criteria.average._problem import GainProblem, closer_start
from rsmdp.solvers.operators import Subproblem

# Levels within this share of the gap wanted count as one, lest rounding split a level.
_ALIKE = 1 / 32
# A step on the way to a higher level counts as losing at least this share of the rewards' span.
_LEAST_LOSS = 0.02


class _Ways(NamedTuple):
    """The states that could head for a higher level.

    Attributes:
        rows: For each of them, a row that leads closer.
        levels: The level that each heads for.
        safe: Of all rows, those that risk no level below the one that their state heads for.
    """

    states: Ints
    rows: Ints
    levels: Floats
    safe: Bools


class Levels:
    """The best policy so far, with the level that it is proven to earn from each state."""

    def __init__(self, problem: GainProblem, rows: Ints) -> None:
        self._problem = problem
        self._graph = problem.graph
        self._table = problem.table
        self.rows = rows.astype(np.int64)
        self.level = np.full(len(rows), -np.inf)
        self.potential = np.zeros(len(rows))

    def end_components(self) -> tuple[Ints, Ints, Bools]:
        """Number the levels, and find their end components over rows that risk no lower one."""
        _, group = np.unique(self.level, return_inverse=True)
        if group.any():
            label, inner = self._graph.end_components(self._safe_rows(self.level), group)
        else:
            label, inner = self._problem.end_components
        return group, label, inner

    def beyond(self, part: Subproblem) -> Floats:
        """Return the highest level that each block leads on to, or inf if it leads to none."""
        _, of_row = self._graph.successor_range(self.level)
        first_rows = part.operator.table.state_ptr[part.blocks.ptr[:-1]]
        of_block = np.maximum.reduceat(of_row[part.rows], first_rows)
        own = self.level[part.states[part.blocks.last]]
        return np.where(of_block > own, of_block, np.inf)

    def attempt(self, states: Ints, rows: Ints, w: Floats) -> Bools:
        """Try ``rows`` in ``states``; if any of those rises, keep every rise. Say which rose."""
        if not states.size:
            return np.zeros(0, bool)
        candidate = self.rows.copy()
        candidate[states] = rows
        known = Bound(np.where(candidate == self.rows, self.level, -np.inf), self.potential)
        earned = policy_levels(self._problem.following(candidate), w, known)
        risen = earned.level > self.level
        if risen[states].any():
            self.level[risen] = earned.level[risen]
            self.potential[risen] = earned.potential[risen]
            self.rows[risen] = candidate[risen]
            self._take_sure_rises()
        return risen[states]

    def ways_to(self, targets: Ints) -> tuple[Ints, Ints]:
        """Return the states that could head for a higher target, and rows that lead there."""
        ways = self._ways(targets, np.ones(self._table.n_rows, bool))
        return ways.states, ways.rows

    def quick_ways_to(self, targets: Ints, group: Ints) -> tuple[Ints, Ints]:
        """Like `ways_to`, within each ``group``, and by the way that loses the least on average.

        A long way by the fewest steps would pass through transient classes of low gain.
        """
        table = self._table
        _, highest_group = self._graph.successor_range(group)
        ways = self._ways(targets, highest_group == group[table.row_state])
        if not ways.states.size:
            return ways.states, ways.rows
        _, goal = np.unique(ways.levels, return_inverse=True)
        label = scattered(len(group), ways.states, goal, -1)
        rows = np.flatnonzero(ways.safe & (label[table.row_state] >= 0))
        trip = table.until_leaving(label, rows)
        least_loss = _LEAST_LOSS * (self._problem.accuracy.reward_span or 1)
        loss = (ways.levels[trip.row_state] - trip.mean_rewards()).clip(min=least_loss)
        components = decompose(replace(trip, row_reward=-loss, outcome_reward=np.empty(0)), True)
        first_policy = np.searchsorted(rows, ways.rows)
        totals, chosen = guess_by_components(components, (0.0, 1.0, 1.0, 0.0), first_policy)
        return ways.states, np.where(np.isnan(totals), ways.rows, rows[chosen])

    def _ways(self, targets: Ints, alive: Bools) -> _Ways:
        highest_first = -self.level[targets]
        target, _ = self._graph.backward_search(targets, highest_first, alive)
        reachable_level = np.where(target >= 0, self.level[target], -np.inf)
        safe = self._safe_rows(np.maximum(self.level, reachable_level))
        target, via = self._graph.backward_search(targets, highest_first, safe & alive)
        states = np.flatnonzero((via >= 0) & (self.level[target] > self.level))
        return _Ways(states, via[states], self.level[target[states]], safe)

    def _safe_rows(self, level: Floats) -> Bools:
        least, _ = self._graph.successor_range(level)
        return least >= level[self._table.row_state]

    def _take_sure_rises(self) -> None:
        """Switch to every row that leads to higher levels for sure."""
        if self.level.min() == self.level.max():
            return
        row_state = self._table.row_state
        loop_gain, n_leaving = self._self_loops
        least, most = self._graph.successor_range(self.level)
        own = self.level[row_state]
        rises_despite_loop = (least >= own) & (most > own) & (loop_gain > own)
        if np.where(loop_gain < np.inf, rises_despite_loop, least > own).any():
            into_ptr, rows_into = self._graph.reverse
            _rise(
                into_ptr, rows_into, row_state, loop_gain, n_leaving.copy(), self.level, self.rows
            )

    @cached_property
    def _self_loops(self) -> tuple[Floats, Ints]:
        """For each row, the gain of never leaving its state, and how many outcomes do leave."""
        table = self._table
        states = np.arange(table.n_states)
        n_staying = self._graph.count_inside(states)
        gains = np.full(table.n_rows, np.inf)
        if n_staying.any():
            label = compact_labels(states, self._graph.has_row(n_staying > 0))
            part = self._problem.cut(label, n_staying > 0)
            values, errors, _ = part.operator.row_values(np.zeros(len(part.states)))
            gains[part.rows] = values - errors
        return gains, np.diff(table.row_ptr) - n_staying


def policy_levels(policy: GainProblem, w: Floats, known: Bound | None = None) -> Bound:
    """Bound the gains of a problem with one row a state from below.

    A class keeps its ``known`` bound where that is higher, so that rounding cannot undo progress.
    """
    graph = policy.graph
    size = policy.table.n_states
    inner = graph.count_inside(policy.strong_components) > 0
    part = policy.cut(compact_labels(policy.strong_components, inner), inner)
    blocks = part.blocks
    #: For each class, an upper bound on the least gain of the classes that it leads to.
    ceiling: Floats | None = None

    def least_reachable(gains: Floats) -> Floats:
        return graph.least_reachable(scattered(size, part.states, blocks.each(gains), np.inf))

    def is_irrelevant(found: Iterate, renew: bool = True) -> Bools:
        """Mark the classes that are known to earn no less than one that they lead to."""
        nonlocal ceiling
        if renew or ceiling is None:
            ceiling = least_reachable(found.high)[part.states[blocks.last]]
        return found.low >= ceiling - _ALIKE * policy.accuracy.target(found)

    def target(found: Iterate) -> Floats:
        return np.where(is_irrelevant(found, renew=False), np.inf, policy.accuracy.target(found))

    if known is not None and policy.may_guess:
        w = w.copy()  # A class that has not changed had best start where it ended.
        earlier = known.potential[part.states]
        w[part.states] = closer_start(part.operator, blocks, w[part.states], earlier)
    found = policy.solve(part, w, target, is_irrelevant)
    low = _lower_alike(found.low, _ALIKE * policy.accuracy.target(found))
    potential = found.w
    if known is not None:
        before = blocks.least(known.level[part.states])
        potential = np.where(blocks.spread(before > low), known.potential[part.states], potential)
        low = np.maximum(low, before)
    return Bound(least_reachable(low), scattered(size, part.states, potential, 0.0))


def _lower_alike(low: Floats, slack: Floats) -> Floats:
    """Lower each value to the least of its run of close ones, unless that is beyond ``slack``."""
    order = np.argsort(low)
    ascending = low[order]
    opens_a_run = np.append(True, np.diff(ascending) > slack[order][1:])
    run = np.cumsum(opens_a_run) - 1
    least = scattered(len(low), order, ascending[opens_a_run][run], 0.0)
    return np.where(low - least <= slack, least, low)


@kernel
def _rise(
    into_ptr: Ints,
    rows_into: Ints,
    row_state: Ints,
    loop_gain: Floats,
    n_leaving: Ints,
    level: Floats,
    rows: Ints,
) -> None:
    """Raise each state to the best level that one of its rows is sure of, highest levels first.

    A row is ready once the successors of all the outcomes that leave its state are final.
    """
    heap = [(-level[state], np.int64(state)) for state in range(len(level))]
    heapq.heapify(heap)
    final = np.zeros(len(level), np.bool_)
    while heap:
        _, reached = heapq.heappop(heap)
        if final[reached]:
            continue
        final[reached] = True
        for k in range(into_ptr[reached], into_ptr[reached + 1]):
            row = rows_into[k]
            source = np.int64(row_state[row])
            if final[source]:
                continue
            n_leaving[row] -= 1
            sure = min(level[reached], loop_gain[row])
            if n_leaving[row] == 0 and sure > level[source]:
                level[source] = sure
                rows[source] = row
                heapq.heappush(heap, (-sure, source))
