"""Risk-averse gains on any model, by policy iteration on levels.

Under an averse measure the unluckiest possible path dominates. A policy's gain from a state, its
*level*, is the least gain of any class that it can reach, counting only the paths that stay in
the class. To do better from some level, a policy must never risk a lower one, and must either
rise for sure or have a better class within the level. Such a class lies in an end component of
the level, so when none of those earns more than its level, the levels are optimal.

Levels only ever rise, so the iteration cannot cycle.
"""

import heapq

import numpy as np

from rsmdp._jit import kernel
from rsmdp._types import Bools, Floats, Ints
from rsmdp.model._graph import compact_labels
from rsmdp.solvers._iteration import Iteration
from rsmdp.solvers.average._setting import Bound, Gains, Setting, proven_floors, scattered


def averse_gains(setting: Setting, w: Floats, rows: Ints) -> Gains:
    """Raise the levels, starting from the policy ``rows``, until none can rise."""
    graph, table, size = setting.graph, setting.table, setting.table.n_states
    level, potential, rows = np.full(size, -np.inf), w.copy(), rows.astype(np.int64)
    group, (label, inner) = np.zeros(size, np.int64), setting.end_components
    lingering = _lingering_gains(setting)
    while True:
        part = setting.cut(label, inner)
        base = level[part.states[part.blocks.last]]
        found = _search(setting.iteration(part, w, _Enough(setting, base)), base)
        w = w.copy()
        w[part.states] = found.w
        margin = setting.accuracy.wanted(found.low, found.high)
        margin = np.maximum(margin, (found.high - found.low) * found.at_rounding)
        hopeful = found.high > base + 2 * margin
        if not hopeful.any():
            break
        floors = part.blocks.each(found.low) if found.narrow.all() else proven_floors(found)
        better = floors > part.blocks.each(np.where(hopeful, base + margin / 2, np.inf))
        if not better.any():
            break
        candidate = rows.copy()
        candidate[part.states[better]] = part.rows[found.rows[better]]
        earned = policy_levels(setting.following(candidate), w)
        risen = earned.level > level
        if not risen[part.states[better]].any():
            break
        level[risen], potential[risen] = earned.level[risen], earned.potential[risen]
        rows[risen] = candidate[risen]
        if level.min() < level.max():
            outside = np.diff(table.row_ptr) - graph.count_inside(np.arange(size))
            _rise(*graph.reverse, table.row_state, lingering, outside, level, rows)
        group = np.unique(level, return_inverse=True)[1]
        if group.any():
            safe = graph.successor_range(level)[0] >= level[table.row_state]
            label, inner = graph.end_components(safe, group)
        else:
            label, inner = setting.end_components
    ceiling = np.unique(level)
    np.maximum.at(ceiling, group[part.states[part.blocks.last]], found.high)
    upper = Bound(_strictly_rising(ceiling)[group], w)
    finished = bool((found.narrow | found.at_rounding)[hopeful].all())
    return Gains(rows, Bound(level, potential), upper, finished)


def policy_levels(policy: Setting, w: Floats) -> Bound:
    """Bound the gains of a setting with one row a state from below."""
    graph, size = policy.graph, policy.table.n_states
    inner = graph.count_inside(policy.strong_components) > 0
    part = policy.cut(compact_labels(policy.strong_components, inner), inner)

    def worst_in_reach(gains: Floats) -> Floats:
        return graph.least_reachable(scattered(size, part.states, part.blocks.each(gains), np.inf))

    def skip_harmless(found: Iteration) -> bool:
        found.release(found.low >= worst_in_reach(found.high)[part.states[part.blocks.last]])
        return False

    found = policy.iteration(part, w).run(skip_harmless)
    return Bound(worst_in_reach(found.low), scattered(size, part.states, found.w, 0.0))


def separated(found: Iteration, base: Floats | float = -np.inf) -> Bools:
    """Mark the blocks where the greedy policy keeps to a part that is well above the rest."""
    best = found.equation.blocks.greatest(proven_floors(found))
    return best > np.maximum((found.low + found.high) / 2, base + 2 * found.wanted)


class _Enough:
    """A block is of no more interest once it is known not to beat its level."""

    def __init__(self, setting: Setting, base: Floats) -> None:
        self._accuracy, self._base = setting.accuracy, base

    def __call__(self, found: Iteration) -> Floats:
        wanted = self._accuracy.target(found)
        return np.where(found.high <= self._base + 2 * wanted, np.inf, wanted)


def _search(found: Iteration, base: Floats) -> Iteration:
    """Iterate until each block has one gain or is seen to have several."""

    def skip_separated(found: Iteration) -> bool:
        found.release(separated(found, base))
        return False

    return found.run(skip_separated)


def _lingering_gains(setting: Setting) -> Floats:
    """Bound, for each row, the gain of the paths that never leave its state; inf if all do."""
    graph, size = setting.graph, setting.table.n_states
    loops, gains = graph.count_inside(np.arange(size)) > 0, np.full(setting.table.n_rows, np.inf)
    if loops.any():
        part = setting.cut(compact_labels(np.arange(size), graph.has_row(loops)), loops)
        values, errors, _ = part.bellman.row_values(np.zeros(len(part.states)))
        gains[part.rows] = values - errors
    return gains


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
                heapq.heappush(heap, (-sure, state))
