"""An upper bound on total rewards that survives plateaus.

On a plateau of nearly equal values a policy can dither for an astronomically long time, so any
slack added to every step would add up without limit. But no row is worth more than its best
outcome, and that comparison has no rounding error. Raising values only where both that and the
rounded residual call for it flattens a plateau instead of lifting it.
"""

from typing import Any

import numpy as np

from rsmdp._core import Arrays, Bools, Floats, Graph, kernel
from rsmdp.solvers.operators import EntropicOperator, back_up

# Outcomes examined in one compiled call, so that Ctrl-C is noticed.
_BETWEEN_CHECKS = 5_000_000


def raise_to_ceiling(
    operator: EntropicOperator,
    graph: Graph,
    cyclic: Bools,
    start: Floats,
    slack: float,
    work: float,
) -> Floats | None:
    """Raise ``start`` until ``Tw ≤ w``, strictly on the ``cyclic`` rows, or give up after ``work``.

    The last state is the sink, and stays at 0.
    """
    table, w = operator.table, start.copy()
    row_error = np.zeros(table.n_rows) if operator.row_error is None else operator.row_error
    marks = (table.row_state, *graph.reverse, row_error, cyclic, np.ones(len(w), bool))
    w[-1] = 0
    for _ in range(1 + int(work // _BETWEEN_CHECKS)):
        budget = int(min(work, _BETWEEN_CHECKS))
        if _raise(table.arrays, operator.aversion, w, operator.scratch, marks, slack, budget):
            return w
    return None


@kernel
def _raise(
    table: Arrays, aversion: float, w: Floats, out: Any, marks: Any, slack: float, budget: int
) -> bool:
    """Examine ``waiting`` states, then those that lead to a raised one; say if none is left."""
    state_ptr, row_ptr, successor, _, row_reward, outcome_reward = table
    (row_state, into_ptr, into, row_error, cyclic, waiting), (values, errors, _) = marks, out
    while budget > 0:
        raised = False
        budget -= len(w) // 8
        for state in range(len(w) - 1):
            if not waiting[state]:
                continue
            back_up(table, aversion, w, out, np.inf, state, state + 1)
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
