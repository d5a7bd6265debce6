"""A policy's *levels* under an averse measure, and the ways to raise them.

The unluckiest possible path dominates. A policy's gain from a state, its level, is the least gain
of any class that it can reach, counting only the paths that stay in the class.
"""

import heapq
from dataclasses import replace
from functools import cached_property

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


class Levels:
    """The best policy so far, with the level that it is proven to earn from each state."""

    def __init__(self, problem: GainProblem, rows: Ints) -> None:
        self._problem, self._graph, self._table = problem, problem.graph, problem.table
        self.rows = rows.astype(np.int64)
        self.level, self.potential = np.full(len(rows), -np.inf), np.zeros(len(rows))

    def end_components(self) -> tuple[Ints, Ints, Bools]:
        """Number the levels, and find their end components over rows that risk no lower one."""
        group = np.unique(self.level, return_inverse=True)[1]
        if not group.any():
            return group, *self._problem.end_components
        return group, *self._graph.end_components(self._safe_rows(self.level), group)

    def beyond(self, part: Subproblem) -> Floats:
        """Return the highest level that each block leads on to, or inf if it leads to none."""
        most = self._graph.successor_range(self.level)[1][part.rows]
        most = np.maximum.reduceat(most, part.operator.table.state_ptr[part.blocks.ptr[:-1]])
        return np.where(most > self.level[part.states[part.blocks.last]], most, np.inf)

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
            self.level[risen], self.potential[risen] = earned.level[risen], earned.potential[risen]
            self.rows[risen] = candidate[risen]
            self._take_sure_rises()
        return risen[states]

    def ways_to(self, targets: Ints) -> tuple[Ints, Ints]:
        """Return the states that could head for a higher target, and rows that lead there."""
        return self._ways(targets, True)[:2]

    def quick_ways_to(self, targets: Ints, group: Ints) -> tuple[Ints, Ints]:
        """Like `ways_to`, within each ``group``, and by the way that loses the least on average.

        On a long way, the shortest one would pass classes in which the process lingers.
        """
        table, alive = (
            self._table,
            self._graph.successor_range(group)[1] == group[self._table.row_state],
        )
        states, via, hope, safe = self._ways(targets, alive)
        if not states.size:
            return states, via
        label = scattered(len(group), states, np.unique(hope, return_inverse=True)[1], -1)
        rows = np.flatnonzero(safe & (label[table.row_state] >= 0))
        trip = table.until_leaving(label, rows)
        least = _LEAST_LOSS * (self._problem.accuracy.reward_span or 1)
        loss = (hope[trip.row_state] - trip.mean_rewards()).clip(min=least)
        parts = decompose(replace(trip, row_reward=-loss, outcome_reward=np.empty(0)), True)
        cost, chosen = guess_by_components(parts, (0.0, 1.0, 1.0, 0.0), np.searchsorted(rows, via))
        return states, np.where(np.isnan(cost), via, rows[chosen])

    def _ways(self, targets: Ints, alive: Bools | bool) -> tuple[Ints, Ints, Floats, Bools]:
        """Also return the level that each state hopes for, and the rows that risk no less."""
        keys, alive = -self.level[targets], np.broadcast_to(alive, self._table.n_rows)
        source, _ = self._graph.backward_search(targets, keys, alive)
        hope = np.maximum(self.level, np.where(source >= 0, self.level[source], -np.inf))
        safe = self._safe_rows(hope)
        source, via = self._graph.backward_search(targets, keys, safe & alive)
        states = np.flatnonzero((via >= 0) & (self.level[source] > self.level))
        return states, via[states], self.level[source[states]], safe

    def _safe_rows(self, level: Floats) -> Bools:
        return self._graph.successor_range(level)[0] >= level[self._table.row_state]

    def _take_sure_rises(self) -> None:
        if self.level.min() == self.level.max():
            return
        (lingering, outside), state = self._loops, self._table.row_state
        (least, most), own = self._graph.successor_range(self.level), self.level[state]
        sure = np.where(
            lingering < np.inf, (least >= own) & (most > own) & (lingering > own), least > own
        )
        if sure.any():
            _rise(*self._graph.reverse, state, lingering, outside.copy(), self.level, self.rows)

    @cached_property
    def _loops(self) -> tuple[Floats, Ints]:
        """For each row, the gain of never leaving its state, and how many outcomes do leave."""
        table, states = self._table, np.arange(self._table.n_states)
        inside, gains = self._graph.count_inside(states), np.full(table.n_rows, np.inf)
        if inside.any():
            label = compact_labels(states, self._graph.has_row(inside > 0))
            part = self._problem.cut(label, inside > 0)
            values, errors, _ = part.operator.row_values(np.zeros(len(part.states)))
            gains[part.rows] = values - errors
        return gains, np.diff(table.row_ptr) - inside


def policy_levels(policy: GainProblem, w: Floats, known: Bound | None = None) -> Bound:
    """Bound the gains of a problem with one row a state from below.

    A class keeps its ``known`` bound where that is higher, so that rounding cannot undo progress.
    """
    graph, size = policy.graph, policy.table.n_states
    inner = graph.count_inside(policy.strong_components) > 0
    part = policy.cut(compact_labels(policy.strong_components, inner), inner)

    def worst_in_reach(gains: Floats) -> Floats:
        return graph.least_reachable(scattered(size, part.states, part.blocks.each(gains), np.inf))

    def is_harmless(found: Iterate, renew: bool = True) -> Bools:
        """Whether a class is known to earn no less than one that it leads to."""
        if renew or not ceilings:
            ceilings.append(worst_in_reach(found.high)[part.states[part.blocks.last]])
        return found.low >= ceilings[-1] - _ALIKE * policy.accuracy.target(found)

    def target(found: Iterate) -> Floats:
        return np.where(is_harmless(found, renew=False), np.inf, policy.accuracy.target(found))

    if known is not None and policy.may_guess:
        w = w.copy()  # A class that has not changed had best start where it ended.
        w[part.states] = closer_start(
            part.operator, part.blocks, w[part.states], known.potential[part.states]
        )
    ceilings: list[Floats] = []
    found = policy.solve(part, w, target, is_harmless)
    low, potential = _lower_alike(found.low, _ALIKE * policy.accuracy.target(found)), found.w
    if known is not None:
        before = part.blocks.least(known.level[part.states])
        potential = np.where(
            part.blocks.spread(before > low), known.potential[part.states], potential
        )
        low = np.maximum(low, before)
    return Bound(worst_in_reach(low), scattered(size, part.states, potential, 0.0))


def _lower_alike(low: Floats, slack: Floats) -> Floats:
    """Lower each value to the least of its run of close ones, unless that is beyond ``slack``."""
    order = np.argsort(low)
    first = np.append(True, np.diff(low[order]) > slack[order][1:])
    least = scattered(len(low), order, low[order][first][np.cumsum(first) - 1], 0.0)
    return np.where(low - least <= slack, least, low)


@kernel
def _rise(
    ptr: Ints,
    into: Ints,
    row_state: Ints,
    lingering: Floats,
    outside: Ints,
    level: Floats,
    rows: Ints,
) -> None:
    """Raise each state to the best level that one of its rows is sure of, highest levels first.

    A row is ready once its ``outside`` outcomes, those that leave its state, are all final.
    """
    heap = [(-level[state], state) for state in range(len(level))]
    heapq.heapify(heap)
    final = np.zeros(len(level), np.bool_)
    while heap:
        _, reached = heapq.heappop(heap)
        if final[reached]:
            continue
        final[reached] = True
        for k in range(ptr[reached], ptr[reached + 1]):
            row = into[k]
            state = np.int64(row_state[row])
            if final[state]:
                continue
            outside[row] -= 1
            sure = min(level[reached], lingering[row])
            if outside[row] == 0 and sure > level[state]:
                level[state], rows[state] = sure, row
                heapq.heappush(heap, (-sure, state))  # type: ignore[misc]
