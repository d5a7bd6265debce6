"""Risk-averse gains on any model, by policy iteration on levels.

To do better from some level, a policy must never risk a lower one, and must either rise for sure
or have a better class within the level. Such a class lies in an end component of the level, so
when none of those earns more than its level, the levels are optimal.

Levels only ever rise, so the iteration cannot cycle. For one class this is Howard and Matheson's
policy iteration (*Risk-sensitive Markov decision processes*, 1972).
"""

import itertools

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp.solvers.algorithms import Enclosure, Iterate
from rsmdp.solvers.criteria._transient import LEAST_TOL
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._ascent import Classes, search_locally
from rsmdp.solvers.criteria.average._levels import Levels
from rsmdp.solvers.criteria.average._problem import GainProblem, proven_floors
from rsmdp.solvers.operators import Subproblem

# A band of 100,000 states takes twenty. Many more mean that the local search only creeps.
_MOST_LOCAL_ROUNDS = 60
# It also creeps where a state can keep the process for this many steps, as under stiff rates.
_LONGEST_LOCAL_STAY = 1e3


def averse_gains(problem: GainProblem, w: Floats, rows: Ints) -> Gains:
    """Raise the levels, starting from the policy ``rows``, until none can rise."""
    levels = Levels(problem, rows)
    local = problem.may_guess and problem.is_sparse and problem.restart < 0
    local &= problem.accuracy.tolerance.tol >= LEAST_TOL  # It does not notice rounding.
    local &= problem.longest_stay < _LONGEST_LOCAL_STAY
    for turn in itertools.count():
        group, label, inner = levels.end_components()
        part = problem.cut(label, inner)
        blocks, heads = part.blocks, part.states[part.blocks.last]
        base = levels.level[heads]
        local &= turn < _MOST_LOCAL_ROUNDS
        near = search_locally(problem, part, w, base, levels.beyond(part)) if local else None
        local, found = near is not None, near or _search(problem, part, w, base)
        w = w.copy()
        w[part.states] = found.w
        if not (hopeful := found.high > base + 2 * found.margin).any():
            break
        better = found.floors > blocks.each(np.where(hopeful, base + found.margin / 2, np.inf))
        movers = part.states[better]
        if not movers.size or not levels.attempt(movers, part.rows[found.rows[better]], w).any():
            if not local:
                break
            local = False
        elif local:
            levels.attempt(*levels.quick_ways_to(movers, group), w)
        elif turn >= 2:  # Left alone, a rise would climb a chain of classes by one class a round.
            levels.attempt(*levels.ways_to(movers), w)
    ceiling = np.full(group.max() + 1, -np.inf)
    ceiling[group] = levels.level
    np.maximum.at(ceiling, group[heads], found.high)
    lower, upper = Bound(levels.level, levels.potential), Bound(_strictly_rising(ceiling)[group], w)
    return Gains(levels.rows, lower, upper, bool(found.at_rounding[hopeful].all()))


def separated(part: Subproblem, found: Enclosure, base: Floats | float = -np.inf) -> Bools:
    """Mark the blocks where the greedy policy keeps to a part that is well above the rest."""
    best = part.blocks.greatest(proven_floors(part, found))
    return best > np.maximum((found.low + found.high) / 2, base + 2 * found.wanted)


def _search(problem: GainProblem, part: Subproblem, w: Floats, base: Floats) -> Classes:
    """Iterate until each block has one gain, has several, or cannot beat its level ``base``."""

    def target(found: Iterate) -> Floats:
        wanted = problem.accuracy.target(found)
        return np.where(found.high <= base + 2 * wanted, np.inf, wanted)

    found = problem.solve(part, w, target, lambda found: separated(part, found, base))
    margin = np.maximum(problem.accuracy.target(found), found.width * found.at_rounding)
    floors = part.blocks.each(found.low) if found.narrow.all() else proven_floors(part, found)
    return Classes(
        found.w, floors, found.rows, found.high, margin, found.at_rounding & ~found.narrow
    )


def _strictly_rising(values: Floats) -> Floats:
    """Raise each value as little as possible to make it exceed the one before."""
    steps = np.arange(len(values))
    ranks = np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)
    ranks = np.maximum.accumulate(ranks - steps) + steps
    return np.copysign(np.abs(ranks).view(np.float64), ranks)
