"""Modified policy iteration (Puterman and Shin, 1978; Puterman, §6.5 and §8.7).

Between sweeps over all actions, make cheaper ones over the greedy policy's rows alone. Those only
move ``w``: no bound rests on them.
"""

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, is_over, move_to
from rsmdp.solvers.algorithms._equation import Equation
from rsmdp.solvers.operators import Tangent


def modified_policy_iteration(
    equation: Equation, state: Enclosure, work: float, damping: float, changed: float
) -> tuple[Enclosure, float]:
    """Evaluate the greedy policy in part, then improve it, until done or ``work`` is spent.

    ``changed`` is the share of the states whose action the last improvement changed. It is
    returned with the state, for the next call.
    """
    step, stop = damping / (1 + equation.rate), state.work + work
    while state.work < stop and not is_over(equation, state):
        policy = state.latest.rows
        state = move_to(equation, state, *_evaluate_in_part(equation, state, step, changed))
        changed = np.count_nonzero(state.latest.rows != policy) / len(policy)
    return state, changed


def _evaluate_in_part(
    equation: Equation, state: Enclosure, step: float, changed: float
) -> tuple[Floats, float]:
    """Return the next ``w``, and the work done in full sweeps.

    The fewer actions have just changed, the less the next improvement will undo, and the further
    it pays to go.
    """
    operator, blocks, latest, pending = (
        equation.operator,
        equation.blocks,
        state.latest,
        ~state.done,
    )
    span, most = float((latest.high - latest.low)[pending].max()), tuning.MOST_POLICY_SWEEPS
    goal = max(min(tuning.LEAST_EVALUATION, changed), state.wanted[pending].min() / (3 * span))
    if not operator.linear:
        most = int(min(most, 1 + tuning.STRIDE_UNDER_RISK / (changed + EPS)))
    centred = latest.residual - blocks.spread((latest.low + latest.high) / 2)
    residual = (centred / span * blocks.spread(pending)).astype(np.float32)
    tangent = operator.tangent(latest.rows, latest.w)
    w, count = _sum_of_residuals(
        equation, tangent, residual, step, max(goal, tuning.SINGLE_PRECISION), most
    )
    w *= step * span
    w += latest.w
    share = operator.policy_share + tuning.POLICY_SWEEP_OVERHEAD
    return w, (2 + count) * share / 2  # Single precision halves the cost; copying rows adds two.


def _sum_of_residuals(
    equation: Equation, tangent: Tangent, r: np.ndarray, step: float, goal: float, most: int
) -> tuple[Floats, int]:
    """Add up the residuals ``r``, of span 1, as the policy's sweeps would leave them in turn."""
    blocks, total, last, spans = equation.blocks, r.copy(), np.empty_like(r), [1.0]

    def sweep() -> None:
        nonlocal r, last, total
        if blocks.restart >= 0:
            r[blocks.restart] = tangent.mean(r, blocks.restart)
        tangent.advance(r, 1 - step * (1 + equation.rate), step, last)
        r, last = last, r
        equation.hide_restart(r)
        equation.hide_restart(last)
        total += r
        spans.append(float(blocks.span(r).max()))

    while spans[-1] > goal and len(spans) <= most:
        if len(spans) > 4 and spans[-1] > tuning.NARROWED * spans[len(spans) // 2 - 1]:
            break  # The later half of the sweeps got nowhere.
        sweep()
    # If one slow mode is all that is left, as with a rare exit, sum its geometric series.
    defect, rest = np.inf, 0.0
    while equation.operator.linear and spans[-1] > goal and len(spans) <= most:
        decay = spans[-1] / spans[-2]
        before, defect = defect, float(blocks.span(r - np.float32(decay) * last).max())
        if (
            defect < tuning.ONE_MODE * (1 - decay) * spans[-1]
            and 1 - decay > tuning.SINGLE_PRECISION
        ):
            rest = decay / (1 - decay)
        if rest or defect >= tuning.STUCK * before:
            break
        sweep()
        sweep()
    return total + np.float64(rest) * r if rest else total.astype(np.float64), len(spans)
