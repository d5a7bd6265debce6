"""Evaluate one policy under entropic risk, on many small classes, by Noda's inverse iteration.

With ``z = exp(−a·w)`` a class's gain is the Perron root of a matrix ``M``. Each step solves
``(λ − M) z′ = z``, where ``λ`` is the bound that the extreme residual gives. That converges
quadratically from any start, where Newton's method on ``w`` must first find the right tilt (Noda,
*Note on the computation of the maximal eigenvalue of a non-negative irreducible matrix*, 1971).
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import Arrays, Floats, Ints, Table, frozen, inlined_kernel, lean_kernel
from rsmdp.solvers.linalg import SOLVED, Workspace, solve_chain
from rsmdp.solvers.operators import RowStep, row_residual

# A class of a few dozen states takes about ten.
_MOST_STEPS = 40


class _Shifted(NamedTuple):
    """The system ``(λ − M) z′ = z`` as a chain, with one more outcome in each row, which ends it.

    Attributes:
        weights: The chain's probabilities.
        x: Holds the residuals, then the right side, then ``z′ / z``.
    """

    chain: Arrays
    weights: Floats
    x: Floats
    space: Workspace


def inverse_iteration(
    table: Table, aversion: float, w: Floats, classes: tuple[Ints, Ints], goal: Floats
) -> Floats:
    """Improve ``w`` until the residuals of each class span at most its ``goal``.

    Class ``i`` holds the states ``classes[0][i]:classes[1][i]``, each of which has one row.
    """
    size = table.n_states
    state_ptr, row_ptr, successor, probability, row_reward, outcome_reward = table.arrays
    successor = frozen(np.insert(successor, row_ptr[1:], size), np.int32)
    row_ptr = frozen(row_ptr + np.arange(size + 1), np.int32)
    system = _Shifted(
        chain=(state_ptr, row_ptr, successor, probability, row_reward, outcome_reward),
        weights=np.empty(len(successor)),
        x=np.zeros(size + 1),
        space=Workspace.of(size + 1, len(successor)),
    )

    w = w.copy()
    states = np.arange(size, dtype=np.int32)
    tilt = np.empty(table.n_outcomes)
    _iterate(table.arrays, aversion, w, classes, goal, states, tilt, system)
    return w


@lean_kernel
def _iterate(
    table: Arrays,
    aversion: float,
    w: Floats,
    classes: tuple[Ints, Ints],
    goal: Floats,
    states: Ints,
    tilt: Floats,
    system: _Shifted,
) -> None:
    start, stop = classes
    chain, weights, x, space = system
    step = RowStep(aversion=float(aversion), tail=1.0, discount=1.0, charge=0.0)
    for i in range(len(goal)):
        members = states[start[i] : stop[i]]
        for _ in range(_MOST_STEPS):
            low, high = np.inf, -np.inf
            for state in members:
                x[state] = row_residual(table, step, state, state, w, 0.0, tilt)[0]
                low = min(low, x[state])
                high = max(high, x[state])
            if not high - low > goal[i]:
                break

            _pose(table[1], aversion, low if aversion > 0 else high, members, tilt, system)
            status = solve_chain(chain, weights, 1.0, members, states, x, space)
            if status != SOLVED:
                break
            for state in members:
                w[state] -= math.log(x[state] / x[members[0]]) / aversion


@inlined_kernel
def _pose(
    row_ptr: Ints, aversion: float, extreme: float, members: Ints, tilt: Floats, system: _Shifted
) -> None:
    """Turn the residuals into the system whose ``λ`` is given by the ``extreme`` one."""
    for state in members:
        exponent = -aversion * (system.x[state] - extreme)
        for k in range(row_ptr[state], row_ptr[state + 1]):
            system.weights[k + state] = tilt[k] * math.exp(exponent)
        system.weights[row_ptr[state + 1] + state] = -math.expm1(exponent)
        system.x[state] = 1.0
