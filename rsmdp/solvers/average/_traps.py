"""A short cut for a large model that has one gain apart from some absorbing states, its *traps*.

Guess from the first sweeps which traps are better than the rest, and solve the rest accordingly.
If its bounds close and agree with the guess, they are a proof, and no graph search was needed.
"""

import numpy as np

from rsmdp._types import Bools
from rsmdp.solvers._iteration import Iteration
from rsmdp.solvers.average._setting import Bound, Gains, Setting, scattered

_LEAST_OUTCOMES = 20_000
# The guess is given up after this many stalls.
_PATIENCE = 5


def gains_beside_traps(setting: Setting, whole: Iteration) -> Gains | None:
    """Return the gains, whose potentials are also the bias, or None if the guess does not hold."""
    table, graph, aversion = setting.table, setting.graph, setting.bellman.aversion
    if table.n_outcomes < _LEAST_OUTCOMES or not (trap := _absorbing(setting)).any() or trap.all():
        return None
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

    part, stalls = setting.cut(label, alive), iter(range(_PATIENCE))
    found = setting.iteration(part, whole.w).run(lambda _: next(stalls, None) is None)
    low, high = found.low[label], found.high[label]
    in_order = (high[worse] < found.low[0]).all() and (low[better] > found.high[0]).all()
    if not (found.narrow.all() and in_order):
        return None
    w, rows = (scattered(len(label), part.states, x, 0) for x in (found.w, part.rows[found.rows]))
    return Gains(rows, Bound(low, w), Bound(high, w), True)


def _absorbing(setting: Setting) -> Bools:
    table = setting.table
    absorbing = table.successor[table.outcome_ptr[:-1]] == np.arange(table.n_states)
    if absorbing.any():
        own = table.select_rows(np.flatnonzero(absorbing[table.row_state]))
        source = np.repeat(own.row_state, np.diff(own.row_ptr))
        absorbing[source[own.successor != source]] = False
    return absorbing
