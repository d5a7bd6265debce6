"""Risk-averse gains on any model, by policy iteration on levels, which `_levels` defines.

To do better from some level, a policy must never risk a lower one, and must either rise for sure
or have a better class within the level. Such a class lies in an end component of the level, so
when none of those earns more than its level, the levels are optimal.

Levels only ever rise, so the iteration cannot cycle. For one class this is Howard and Matheson's
policy iteration (*Risk-sensitive Markov decision processes*, 1972).
"""

import itertools

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp.solvers.algorithms import Enclosure, Iterate, tuning
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._ascent import Classes, search_locally
from rsmdp.solvers.criteria.average._levels import Levels
from rsmdp.solvers.criteria.average._problem import GainProblem, proven_floors
from rsmdp.solvers.criteria.transient import LEAST_TOL
from rsmdp.solvers.operators import Subproblem


def averse_gains(problem: GainProblem, w: Floats, rows: Ints) -> Gains:
    """Raise the levels, starting from the policy ``rows``, until none can rise."""
    levels = Levels(problem, rows)
    is_local = _suits_a_local_search(problem)
    for turn in itertools.count():
        group, label, inner = levels.end_components()
        part = problem.cut(label, inner)
        representatives = part.states[part.blocks.last]
        base = levels.level[representatives]

        found = None
        if is_local and turn < tuning.MOST_LOCAL_ROUNDS:
            found = search_locally(problem, part, w, base, levels.beyond(part))
        if found is None:
            is_local = False
            found = _search(problem, part, w, base)
        w = w.copy()
        w[part.states] = found.w
        may_rise = found.high > base + 2 * found.margin
        if not may_rise.any():
            break

        to_beat = np.where(may_rise, base + found.margin / 2, np.inf)
        better = found.floors > part.blocks.each(to_beat)
        improved = part.states[better]
        risen = levels.attempt(improved, part.rows[found.rows[better]], w)
        if not risen.any():
            if not is_local:
                break
            is_local = False
        elif is_local:
            levels.attempt(*levels.quick_ways_to(improved, group), w)
        elif turn >= 2:  # Left alone, a rise would climb a chain of classes by one class a round.
            levels.attempt(*levels.ways_to(improved), w)

    assert found is not None, "there is at least one round"
    ceiling = np.full(group.max() + 1, -np.inf)
    ceiling[group] = levels.level
    np.maximum.at(ceiling, group[representatives], found.high)
    return Gains(
        rows=levels.rows,
        lower=Bound(levels.level, levels.potential),
        upper=Bound(_strictly_rising(ceiling)[group], w),
        finished=bool(found.at_rounding[may_rise].all()),
    )


def _suits_a_local_search(problem: GainProblem) -> bool:
    if not (problem.may_guess and problem.is_sparse and problem.restart < 0):
        return False
    if problem.accuracy.tolerance.tol < LEAST_TOL:  # The local search does not notice rounding.
        return False
    return problem.longest_stay < tuning.LONGEST_LOCAL_STAY


def separated(part: Subproblem, found: Enclosure, base: Floats | float = -np.inf) -> Bools:
    """Mark the blocks where the greedy policy keeps to a part that is well above the rest."""
    best = part.blocks.greatest(proven_floors(part, found))
    middle = (found.low + found.high) / 2
    return best > np.maximum(middle, base + 2 * found.wanted)


def _search(problem: GainProblem, part: Subproblem, w: Floats, base: Floats) -> Classes:
    """Iterate until each block has one gain, has several, or cannot beat its level ``base``."""

    def target(found: Iterate) -> Floats:
        wanted = problem.accuracy.target(found)
        return np.where(found.high <= base + 2 * wanted, np.inf, wanted)

    def has_several_gains(found: Enclosure) -> Bools:
        return separated(part, found, base)

    found = problem.solve(part, w, target, has_several_gains)
    rounding_width = np.where(found.at_rounding, found.width, 0.0)
    floors = part.blocks.each(found.low) if found.narrow.all() else proven_floors(part, found)
    return Classes(
        w=found.w,
        floors=floors,
        rows=found.rows,
        high=found.high,
        margin=np.maximum(problem.accuracy.target(found), rounding_width),
        at_rounding=found.at_rounding & ~found.narrow,
    )


def _strictly_rising(values: Floats) -> Floats:
    """Raise each value as little as possible to make it exceed the one before.

    Read as an integer, a float's bits are its rank among the floats of its sign.
    """
    steps = np.arange(len(values))
    ranks = np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)
    ranks = np.maximum.accumulate(ranks - steps) + steps
    return np.copysign(np.abs(ranks).view(np.float64), ranks)
