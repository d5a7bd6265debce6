"""An upper bound on total rewards that survives plateaus.

On a plateau of nearly equal values a policy can dither for an astronomically long time, so any
slack added to every step would add up without limit. But no row is worth more than its best
outcome, and that comparison has no rounding error. Raising values only where both that and the
rounded residual call for it flattens a plateau instead of lifting it.
"""

import numpy as np

from rsmdp._jit import kernel
from rsmdp._types import Bools, Floats, Ints
from rsmdp.model._graph import Graph
from rsmdp.solvers._bellman import NO_FLOATS
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._kernels import back_up

# Outcomes examined in one compiled call, so that Ctrl-C is noticed.
_BETWEEN_CHECKS = 5_000_000


def raise_to_ceiling(
    bellman: ExponentialBellman,
    graph: Graph,
    cyclic: Bools,
    start: Floats,
    slack: float,
    work: float,
) -> Floats | None:
    """Raise ``start`` until ``Tw ≤ w``, strictly on the ``cyclic`` rows, or give up after ``work``.

    The last state is the sink, and stays at 0.
    """
    table, w = bellman.table, start.copy()
    row_error = np.zeros(table.n_rows) if bellman.row_error is None else bellman.row_error
    waiting, scratch = np.ones(len(w), bool), np.empty((2, table.n_rows))
    w[-1] = 0
    for _ in range(1 + int(work // _BETWEEN_CHECKS)):
        arrays = (table.row_state, *graph.reverse, row_error, cyclic, waiting)
        budget = int(min(work, _BETWEEN_CHECKS))
        if _raise(*bellman.arguments, w, *scratch, NO_FLOATS, *arrays, slack, budget):
            return w
    return None


@kernel
def _raise(
    state_ptr: Ints,
    row_ptr: Ints,
    successor: Ints,
    probability: Floats,
    row_reward: Floats,
    outcome_reward: Floats,
    aversion: float,
    w: Floats,
    values: Floats,
    errors: Floats,
    no_weights: Floats,
    row_state: Ints,
    into_ptr: Ints,
    into: Ints,
    row_error: Floats,
    cyclic: Bools,
    waiting: Bools,
    slack: float,
    budget: int,
) -> bool:
    """Examine ``waiting`` states, then those that lead to a raised one; say if none is left."""
    table = (state_ptr, row_ptr, successor, probability, row_reward, outcome_reward)
    while budget > 0:
        raised = False
        budget -= len(w) // 8
        for state in range(len(w) - 1):
            if not waiting[state]:
                continue
            back_up(*table, aversion, w, values, errors, no_weights, np.inf, state, state + 1)
            needed, waiting[state] = w[state], False
            for row in range(state_ptr[state], state_ptr[state + 1]):
                budget -= row_ptr[row + 1] - row_ptr[row]
                excess = values[row] + errors[row] + row_error[row]
                if excess < 0:
                    continue
                enough, best = np.nextafter(w[state] + (excess + slack), np.inf), -np.inf
                for k in range(row_ptr[row], row_ptr[row + 1]):
                    extra = outcome_reward[k] if outcome_reward.size else 0.0
                    size = abs(row_reward[row]) + abs(extra) + row_error[row]
                    outcome = w[successor[k]]
                    if size > 0:
                        margin = row_error[row] + 1e-15 * (size + abs(outcome))
                        outcome += row_reward[row] + extra + margin
                    best = max(best, outcome)
                needed = max(needed, enough if cyclic[row] else min(enough, best))
            if needed > w[state]:
                w[state], raised, waiting[state] = needed, True, True
                for k in range(into_ptr[state], into_ptr[state + 1]):
                    waiting[row_state[into[k]]] = True
        if not raised:
            return True
    return False
