"""An upper bound on total rewards that survives plateaus.

On a plateau of nearly equal values a policy can dither for an astronomically long time, so any
slack added to every step would add up without limit. But no row is worth more than its best
outcome, and that comparison has no rounding error. Raising values only where both that and the
rounded residual call for it flattens a plateau instead of lifting it.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Bools, Floats, Graph, Ints, inner_kernel, kernel
from rsmdp.solvers.operators import EntropicOperator, back_up

# Outcomes examined in one compiled call, so that Ctrl-C is noticed.
_BETWEEN_CHECKS = 5_000_000
# Above the relative rounding error of adding two rewards to a value.
_MARGIN = 1e-15


class _Search(NamedTuple):
    """The reverse graph, each row's error and whether it is cyclic, and the states to examine."""

    row_state: Ints
    into_ptr: Ints
    into: Ints
    row_error: Floats
    cyclic: Bools
    waiting: Bools


def raise_to_ceiling(
    operator: EntropicOperator,
    graph: Graph,
    cyclic: Bools,
    start: Floats,
    slack: float,
    work: float,
) -> Floats | None:
    """Raise ``start`` until ``Tw ≤ w``, strictly on the ``cyclic`` rows, or give up after ``work``.

    The last state is the sink, and stays at 0. Any other absorbing state stays as it is.
    """
    table = operator.table
    w = start.copy()
    row_error = np.zeros(table.n_rows) if operator.row_error is None else operator.row_error
    search = _Search(table.row_state, *graph.reverse, row_error, cyclic, np.ones(len(w), bool))
    w[-1] = 0
    for _ in range(1 + int(work // _BETWEEN_CHECKS)):
        budget = int(min(work, _BETWEEN_CHECKS))
        if _raise(table.arrays, operator.aversion, w, operator.scratch, search, slack, budget):
            return w
    return None


@kernel
def _raise(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: tuple[Floats, Floats, Floats],
    search: _Search,
    slack: float,
    budget: int,
) -> bool:
    """Examine the waiting states, then those that lead to a raised one; say if none is left."""
    state_ptr, row_ptr = table[0], table[1]
    values, errors, _ = out
    waiting = search.waiting
    while budget > 0:
        raised = False
        budget -= len(w) // 8
        for state in range(len(w) - 1):
            if not waiting[state]:
                continue
            waiting[state] = False
            back_up(table, aversion, w, out, np.inf, state, state + 1)
            needed = w[state]
            for row in range(state_ptr[state], state_ptr[state + 1]):
                budget -= row_ptr[row + 1] - row_ptr[row]
                excess = values[row] + errors[row] + search.row_error[row]
                if excess < 0:
                    continue
                enough = np.nextafter(w[state] + (excess + slack), np.inf)
                if not search.cyclic[row]:
                    enough = min(enough, _best_outcome(table, w, row, search.row_error[row]))
                needed = max(needed, enough)
            if needed > w[state]:
                w[state] = needed
                raised = waiting[state] = True
                for k in range(search.into_ptr[state], search.into_ptr[state + 1]):
                    waiting[search.row_state[search.into[k]]] = True
        if not raised:
            return True
    return False


@inner_kernel
def _best_outcome(table: Arrays, w: Floats, row: int, row_error: float) -> float:
    """Bound ``r + w(s′)`` over a row's outcomes. It is exact where nothing is paid."""
    _, row_ptr, successor, _, row_reward, outcome_reward = table
    best = -np.inf
    for k in range(row_ptr[row], row_ptr[row + 1]):
        extra = outcome_reward[k] if outcome_reward.size else 0.0
        size = abs(row_reward[row]) + abs(extra) + row_error
        outcome = w[successor[k]]
        if size > 0:
            margin = row_error + _MARGIN * (size + abs(outcome))
            outcome += row_reward[row] + extra + margin
        best = max(best, outcome)
    return best
