"""Modified policy iteration whose evaluations are ordered sweeps in place, for an `Equation`.

Where the process flows one way, as through queues or towards a goal, a plain sweep moves news by
one step and an ordered one along the whole way. As ever, only the sweeps over all actions prove
anything.
"""

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, is_over, move_to
from rsmdp.solvers.algorithms._equation import Equation, Iterate
from rsmdp.solvers.algorithms._first_values import values_from_exits
from rsmdp.solvers.algorithms._in_place import Chain, evaluate_in_place
from rsmdp.solvers.algorithms._policy_steps import PolicySteps
from rsmdp.solvers.algorithms._relative_value_iteration import is_large


def can_sweep_in_place(equation: Equation) -> bool:
    """Whether the operator allows it, and the model is large and sparse enough to gain."""
    operator = equation.operator
    table = operator.table
    is_one_chain = operator.has_chain and len(equation.blocks) == 1
    return is_one_chain and is_large(table) and not table.is_dense


def towards_exits(equation: Equation, state: Enclosure, exits: Ints) -> Enclosure:
    """Solve a discounted equation whose states flow to the absorbing ``exits``, if that works."""
    operator = equation.operator
    latest = state.latest
    at_exits = latest.w + latest.residual / equation.rate  # An exit's residual is linear in it.
    w = values_from_exits(operator.table, at_exits, exits, equation.rate)
    if w is None:
        return state

    steps = PolicySteps(operator, exits, equation.rate)
    no_load = np.zeros(len(w))
    first = state
    with np.errstate(all="ignore"):
        while np.isfinite(w).all() and not is_over(equation, state):
            state = move_to(equation, state, w)
            latest = state.latest
            span = float(latest.width[0])
            steps.note(span, span)
            if state.done[0] or steps.is_hopeless or span <= equation.noise(w, latest.error)[0]:
                break
            residual = latest.residual - latest.residual[exits[0]]
            w = steps.improved(latest.w + steps.change(latest, residual, no_load), latest)
    return state if np.isfinite(w).all() else first


def recurrent_sweeps(equation: Equation, state: Enclosure, work: float) -> Enclosure:
    """Go on until done or ``work`` is spent. Stop sooner if the residuals blow up."""
    stop = state.work + work
    while state.work < stop and not is_over(equation, state):
        change, work_done = _relative_change(equation, state.latest)
        if not np.isfinite(change).all():
            break
        state = move_to(equation, state, state.latest.w + change, work_done)
        if has_blown_up(state):
            break
    return state


def has_blown_up(state: Enclosure) -> bool:
    """Whether the latest residuals are far wider than the best ones."""
    return bool((state.latest.width > tuning.BLOWN_UP * state.width).any())


def _relative_change(equation: Equation, iterate: Iterate) -> tuple[Floats, float]:
    """Return what to add to ``w``, and the work in sweeps over all actions.

    A sweep in place covers more steps from some states than from others, and so more of the gain.
    The second right side counts those steps, and the gain is what makes the last changes alike.
    """
    operator = equation.operator
    restart = equation.blocks.restart
    chain = Chain(operator.chain(iterate.rows, iterate.w), 0.0, equation.rate, restart, ends=False)
    durations = np.ones(len(iterate.w))
    residual = iterate.residual - iterate.residual.mean()
    if restart >= 0:
        durations[restart] = residual[restart] = 0.0

    found = evaluate_in_place(chain, residual, durations, 0 * durations, tuning.RECURRENT_SWEEPS)
    with np.errstate(all="ignore"):
        gain = (found.drift[0] @ found.drift[1]) / (found.drift[1] @ found.drift[1])
        gain = np.clip(np.nan_to_num(gain), residual.min(), residual.max())
        last = found.drift[0] - gain * found.drift[1]
        change = found.change - gain * found.collected - (1 - tuning.DAMPING) * last
    return change, (found.work + tuning.ROUND_OVERHEAD) / equation.sweep_work
