"""A short cut for a large model that has one gain apart from some absorbing states, its *traps*.

Guess from the first sweep which traps are better than the rest, and solve the rest accordingly.
If its bounds close and agree with the guess, they are a proof, and no graph search was needed.
"""

import itertools

import numpy as np

from rsmdp._core import Bools, Graph, Table, first_least, gather_ranges, scattered
from rsmdp.solvers.algorithms import Enclosure
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._problem import GainProblem

# The guess is given up after this many stalls.
_PATIENCE = 5


def gains_in_the_best_trap(problem: GainProblem, whole: Enclosure, trap: Bools) -> Gains | None:
    """Without risk, a trap that pays the most sets the gain, if the greedy policy is sure of it."""
    table, error = problem.table, np.broadcast_to(whole.error, len(trap))
    low, high = whole.residual - error, whole.residual + error
    best = trap & (whole.high[0] - low <= problem.accuracy.wanted(low, high))
    if problem.operator.aversion or problem.method != "auto" or not best.any():
        return None
    worse, rows = trap & ~best, whole.rows.copy()
    risky = np.flatnonzero((table.follow(rows).mean(worse * 1.0) > 0) & ~trap)
    if risky.size:
        ptr, choices = gather_ranges(table.state_ptr, risky)
        rows[risky] = choices[first_least(table.select_rows(choices).mean(worse * 1.0), ptr)]
    policy = Graph(table.follow(rows))
    if (policy.table.mean(worse * 1.0) > 0)[~trap].any() or not policy.reaches(best)[~worse].all():
        return None
    ends = np.where(worse, low, low[best].min()), np.where(worse, high, whole.high[0])
    return Gains(rows, Bound(ends[0], whole.w), Bound(ends[1], whole.w), True)


def gains_beside_traps(problem: GainProblem, whole: Enclosure, trap: Bools) -> Gains | None:
    """Return the gains, whose potentials are also the bias, or None if the guess does not hold."""
    table, graph, aversion = problem.table, problem.graph, problem.operator.aversion
    # A trap's residual is its gain, whatever w is.
    better = trap & (whole.residual > np.median(whole.residual[~trap]))
    worse, main = trap & ~better, ~trap
    if aversion <= 0 and better.any():  # Everything heads for the best traps.
        main |= trap & (whole.residual == whole.residual[trap].max())
        worse, better = ~main, np.zeros_like(better)
    label = np.where(main, 0, np.cumsum(~main))
    alive = (inside := graph.count_inside(label)) == np.diff(table.row_ptr)
    if aversion:  # Rows may leak, except to a worse trap under aversion.
        leaking = np.flatnonzero(~alive)
        outcomes = table.select_rows(leaking)
        risks_worse = np.logical_or.reduceat(worse[outcomes.successor], outcomes.row_ptr[:-1])
        if (~risks_worse & (inside[leaking] == 0)).any():
            return None
        alive[leaking] = (inside[leaking] > 0) & ~(risks_worse & (aversion > 0))
    if not graph.has_row(alive).all():
        return None

    part = problem.cut(label, alive)
    *_, found = itertools.islice(problem.stages(part, whole.w, None), _PATIENCE + 1)
    low, high = found.low[label], found.high[label]
    in_order = (high[worse] < found.low[0]).all() and (low[better] > found.high[0]).all()
    if not (found.narrow.all() and in_order):
        return None
    w, rows = (scattered(len(label), part.states, x, 0) for x in (found.w, part.rows[found.rows]))
    return Gains(rows, Bound(low, w), Bound(high, w), True)


def absorbing_states(table: Table) -> Bools:
    """Mark the states that no action leaves."""
    absorbing = table.successor[table.outcome_ptr[:-1]] == np.arange(table.n_states)
    if absorbing.any():
        own = table.select_rows(np.flatnonzero(absorbing[table.row_state]))
        source = own.sources()
        absorbing[source[own.successor != source]] = False
    return absorbing
