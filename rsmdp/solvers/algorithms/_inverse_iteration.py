"""Evaluate one policy under entropic risk, on many small classes, by Noda's inverse iteration.

With ``z = exp(−a·w)`` a class's gain is the Perron root of a matrix ``M``. Each step solves
``(λ − M) z′ = z``, where ``λ`` is the bound that the extreme residual gives. That converges
quadratically from any start, where Newton's method on ``w`` must first find the right tilt (Noda,
*Note on the computation of the maximal eigenvalue of a non-negative irreducible matrix*, 1971).
"""

import math
from typing import Any

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, frozen, lean_kernel
from rsmdp.solvers.linalg import SOLVED, Workspace, solve_chain
from rsmdp.solvers.operators import row_residual

# A class of a few dozen states takes about ten.
_MOST_STEPS = 40


def inverse_iteration(
    table: Table, aversion: float, w: Floats, classes: tuple[Ints, Ints], goal: Floats
) -> Floats:
    """Improve ``w`` until the residuals of each class span at most its ``goal``.

    Class ``i`` holds the states ``classes[0][i]:classes[1][i]``, each of which has one row.
    """
    size, w = table.n_states, w.copy()
    # The same chain with one more outcome in each row, which ends it.
    row_ptr = frozen(table.row_ptr + np.arange(size + 1), np.int32)
    successor = frozen(np.insert(table.successor, table.row_ptr[1:], size), np.int32)
    chain: Any = (table.state_ptr, row_ptr, successor, *table.arrays[3:])
    vectors = np.empty(table.n_outcomes), np.empty(len(successor)), np.zeros(size + 1)
    space, states = Workspace.of(size + 1, len(successor)), np.arange(size, dtype=np.int32)
    _iterate(table.arrays, chain, aversion, w, (*classes, goal), states, vectors, space)
    return w


@lean_kernel
def _iterate(
    table: Arrays,
    chain: Arrays,
    aversion: float,
    w: Floats,
    classes: tuple[Ints, Ints, Floats],
    states: Ints,
    vectors: tuple[Floats, Floats, Floats],
    space: Workspace,
) -> None:
    row_ptr, (tilt, weights, x), (start, stop, goal) = table[1], vectors, classes
    for i in range(len(goal)):
        members = states[start[i] : stop[i]]
        for _ in range(_MOST_STEPS):
            low, high = np.inf, -np.inf
            for s in members:
                x[s] = row_residual(table, (aversion, 1.0, 1.0, 0.0), s, s, w, 0.0, tilt)[0]
                low, high = min(low, x[s]), max(high, x[s])
            if not high - low > goal[i]:
                break
            for s in members:
                exponent = -aversion * (x[s] - (low if aversion > 0 else high))
                for k in range(row_ptr[s], row_ptr[s + 1]):
                    weights[k + s] = tilt[k] * math.exp(exponent)
                weights[row_ptr[s + 1] + s], x[s] = -math.expm1(exponent), 1.0
            if solve_chain(chain, weights, 1.0, members, states, x, space) != SOLVED:
                break
            for s in members:
                w[s] -= math.log(x[s] / x[members[0]]) / aversion
