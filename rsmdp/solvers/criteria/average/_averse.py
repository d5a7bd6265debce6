"""Risk-averse gains on any model, by policy iteration on levels.

Under an averse measure the unluckiest possible path dominates. A policy's gain from a state, its
*level*, is the least gain of any class that it can reach, counting only the paths that stay in
the class. To do better from some level, a policy must never risk a lower one, and must either
rise for sure or have a better class within the level. Such a class lies in an end component of
the level, so when none of those earns more than its level, the levels are optimal.

Levels only ever rise, so the iteration cannot cycle. For one class this is Howard and Matheson's
policy iteration (*Risk-sensitive Markov decision processes*, 1972).
"""

import heapq
import itertools
from functools import cached_property

import numpy as np

from rsmdp._core import Bools, Floats, Ints, compact_labels, kernel, scattered
from rsmdp.solvers.algorithms import Enclosure, Iterate
from rsmdp.solvers.criteria.average._problem import Bound, GainProblem, Gains, proven_floors
from rsmdp.solvers.operators import Subproblem

# Levels within this share of the gap wanted count as one, lest rounding split a level.
_ALIKE = 1 / 32


def averse_gains(problem: GainProblem, w: Floats, rows: Ints) -> Gains:
    """Raise the levels, starting from the policy ``rows``, until none can rise."""
    levels = _Levels(problem, rows)
    for turn in itertools.count():
        group, label, inner = levels.end_components()
        part = problem.cut(label, inner)
        blocks, heads = part.blocks, part.states[part.blocks.last]
        base = levels.level[heads]
        found = _search(problem, part, w, base)
        w = w.copy()
        w[part.states] = found.w
        margin = problem.accuracy.target(found)
        margin = np.maximum(margin, (found.high - found.low) * found.at_rounding)
        if not (hopeful := found.high > base + 2 * margin).any():
            break
        floors = blocks.each(found.low) if found.narrow.all() else proven_floors(part, found)
        better = floors > blocks.each(np.where(hopeful, base + margin / 2, np.inf))
        movers = part.states[better]
        if not movers.size or not levels.attempt(movers, part.rows[found.rows[better]], w).any():
            break
        if turn >= 2:  # Left alone, a rise would climb a chain of classes by one class a round.
            levels.attempt(*levels.ways_to(movers), w)
    ceiling = np.full(group.max() + 1, -np.inf)
    ceiling[group] = levels.level
    np.maximum.at(ceiling, group[heads], found.high)
    lower, upper = Bound(levels.level, levels.potential), Bound(_strictly_rising(ceiling)[group], w)
    return Gains(
        levels.rows, lower, upper, bool((found.at_rounding & ~found.narrow)[hopeful].all())
    )


class _Levels:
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

    def attempt(self, states: Ints, rows: Ints, w: Floats) -> Bools:
        """Try ``rows`` in ``states``; if any of those rises, keep every rise. Say which rose."""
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
        keys = -self.level[targets]
        source, _ = self._graph.backward_search(targets, keys)
        hope = np.maximum(self.level, np.where(source >= 0, self.level[source], -np.inf))
        source, via = self._graph.backward_search(targets, keys, self._safe_rows(hope))
        states = np.flatnonzero((via >= 0) & (self.level[source] > self.level))
        return states, via[states]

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


def separated(part: Subproblem, found: Enclosure, base: Floats | float = -np.inf) -> Bools:
    """Mark the blocks where the greedy policy keeps to a part that is well above the rest."""
    best = part.blocks.greatest(proven_floors(part, found))
    return best > np.maximum((found.low + found.high) / 2, base + 2 * found.wanted)


def _search(problem: GainProblem, part: Subproblem, w: Floats, base: Floats) -> Enclosure:
    """Iterate until each block has one gain, has several, or cannot beat its level ``base``."""

    def target(found: Iterate) -> Floats:
        wanted = problem.accuracy.target(found)
        return np.where(found.high <= base + 2 * wanted, np.inf, wanted)

    return problem.solve(part, w, target, lambda found: separated(part, found, base))


def _strictly_rising(values: Floats) -> Floats:
    """Raise each value as little as possible to make it exceed the one before."""
    steps = np.arange(len(values))
    ranks = np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)
    ranks = np.maximum.accumulate(ranks - steps) + steps
    return np.copysign(np.abs(ranks).view(np.float64), ranks)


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
