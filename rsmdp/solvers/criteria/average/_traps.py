"""A short cut for a large model that has one gain apart from some absorbing states, its *traps*.

Guess from the first sweep which traps are better than the rest, and solve the rest accordingly.
If its bounds close and agree with the guess, they are a proof, and no graph search was needed.
"""

import itertools

import numpy as np

from rsmdp._core import Bools, Graph, Ints, first_least, gather_ranges, scattered
from rsmdp.solvers.algorithms import Enclosure, tuning
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._problem import GainProblem


def gains_in_the_best_trap(problem: GainProblem, whole: Enclosure, trap: Bools) -> Gains | None:
    """Without risk, a trap that pays the most sets the gain, if the greedy policy is sure of it."""
    table = problem.table
    low = whole.residual - whole.error
    high = whole.residual + whole.error
    best = trap & (whole.high[0] - low <= problem.accuracy.wanted(low, high))
    if problem.operator.aversion or problem.method != "auto" or not best.any():
        return None

    worse = trap & ~best
    indicator = worse.astype(float)
    rows = whole.rows.copy()
    risky = np.flatnonzero((table.follow(rows).mean(indicator) > 0) & ~trap)
    if risky.size:
        ptr, choices = gather_ranges(table.state_ptr, risky)
        chance_of_worse = table.select_rows(choices).mean(indicator)
        rows[risky] = choices[first_least(chance_of_worse, ptr)]
    policy = table.follow(rows)
    if (policy.mean(indicator) > 0)[~trap].any():
        return None
    if not Graph(policy).reaches(best)[~worse].all():
        return None
    lower = np.where(worse, low, low[best].min())
    upper = np.where(worse, high, whole.high[0])
    return Gains(rows, Bound(lower, whole.w), Bound(upper, whole.w), finished=True)


def gains_beside_traps(problem: GainProblem, whole: Enclosure, trap: Bools) -> Gains | None:
    """Return the gains, whose potentials are also the bias, or None if the guess does not hold."""
    # A trap's residual is its gain, whatever w is.
    better = trap & (whole.residual > np.median(whole.residual[~trap]))
    worse = trap & ~better
    main = ~trap
    if problem.operator.aversion <= 0 and better.any():  # Everything heads for the best traps.
        main |= trap & (whole.residual == whole.residual[trap].max())
        worse = ~main
        better = np.zeros_like(better)
    label = np.where(main, 0, np.cumsum(~main))
    alive = _rows_that_keep_the_gain(problem, label, worse)
    if alive is None or not problem.graph.has_row(alive).all():
        return None

    part = problem.cut(label, alive)
    stages = problem.stages(part, whole.w, None)
    *_, found = itertools.islice(stages, tuning.STALLS_BESIDE_TRAPS + 1)
    low = found.low[label]
    high = found.high[label]
    as_guessed = (high[worse] < found.low[0]).all() and (low[better] > found.high[0]).all()
    if not (found.narrow.all() and as_guessed):
        return None
    w = scattered(len(label), part.states, found.w, 0)
    rows = scattered(len(label), part.states, part.rows[found.rows], 0)
    return Gains(rows, Bound(low, w), Bound(high, w), finished=True)


def _rows_that_keep_the_gain(problem: GainProblem, label: Ints, worse: Bools) -> Bools | None:
    """Mark the rows that stay within their ``label``, or under risk may leave it at no loss.

    Return None if some row is sure to reach a better trap, which the guess did not foresee.
    """
    table = problem.table
    aversion = problem.operator.aversion
    n_inside = problem.graph.count_inside(label)
    alive = n_inside == np.diff(table.row_ptr)
    if not aversion:
        return alive
    leaking = np.flatnonzero(~alive)
    outcomes = table.select_rows(leaking)
    risks_worse = np.logical_or.reduceat(worse[outcomes.successor], outcomes.row_ptr[:-1])
    may_stay = n_inside[leaking] > 0
    if (~risks_worse & ~may_stay).any():
        return None
    alive[leaking] = may_stay & ~risks_worse if aversion > 0 else may_stay
    return alive
