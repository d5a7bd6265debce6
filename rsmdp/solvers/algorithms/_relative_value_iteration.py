"""Relative value iteration, for ``Tw = w + gain`` (White, 1963; Puterman, §8.5.5).

Apply ``T`` again and again, subtracting the value of one state each time so that ``w`` stays
bounded. The gain always lies between the least and the greatest entry of ``Tw − w``, and on a model
with one gain those close in. With a ``rate`` it is value iteration with MacQueen's bounds.

On a periodic chain the plain iteration oscillates. A ``damping`` below 1 averages each iterate with
the last, ``w ← (1 − damping)·w + damping·Tw``, which cures that and leaves the answer alone. The
textbook's cure, mixing the transitions with the identity, would change an answer under risk.
"""

import numpy as np

from rsmdp._core import Floats, Table
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, is_over, move_to
from rsmdp.solvers.algorithms._equation import Equation


def relative_value_iteration(
    equation: Equation, state: Enclosure, sweeps: float = np.inf, damping: float = 1.0
) -> Enclosure:
    """Sweep until the bounds are as close as `Equation.target` wants, or ``sweeps`` are made."""
    step = damping / (1 + equation.rate)
    stop = state.work + sweeps
    while state.work < stop and not is_over(equation, state):
        w = state.latest.w + step * state.latest.residual
        compiled_sweeps = 0
        if is_small(equation):
            compiled_sweeps = _sweep_in_one_call(equation, state, w, step, stop)
        state = move_to(equation, state, w, compiled_sweeps)
    return state


def is_small(equation: Equation) -> bool:
    """Whether a sweep costs less than the Python calls around it."""
    operator = equation.operator
    return operator.small and len(equation.blocks) == 1 and not is_large(operator.table)


def is_large(table: Table) -> bool:
    """Whether ordering the states may pay for its calls."""
    return table.n_states >= tuning.LARGE_COMPONENT and table.n_outcomes > tuning.FEW_OUTCOMES


def _sweep_in_one_call(
    equation: Equation, state: Enclosure, w: Floats, step: float, stop: float
) -> int:
    """Run the same loop on ``w`` in compiled code, and return the number of sweeps."""
    sweeps = int(min(stop - state.work, equation.monitor.left - 1, tuning.SWEEPS_IN_ONE_CALL))
    if sweeps < 1:
        return 0
    goal = float(state.wanted[0]) * tuning.ONE_CALL_GOAL
    restart = equation.blocks.restart
    records = equation.operator.sweep_repeatedly(w, restart, equation.rate, step, goal, sweeps)
    equation.record(records.tolist())
    return len(records)
