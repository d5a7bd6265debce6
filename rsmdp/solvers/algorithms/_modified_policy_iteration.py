"""Modified policy iteration (Puterman and Shin, 1978; Puterman, §6.5 and §8.7).

Between sweeps over all actions, make cheaper ones over the greedy policy's rows alone. Those only
move ``w``: no bound rests on them.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, is_over, move_to
from rsmdp.solvers.algorithms._equation import Equation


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


class _Effort(NamedTuple):
    """How far to follow a policy: until the residuals span ``goal``, in at ``most`` sweeps."""

    goal: float
    most: int

    def goes_on(self, spans: list[float]) -> bool:
        """Whether the goal is not met, and the later half of the sweeps got on."""
        stalled = len(spans) > 4 and spans[-1] > tuning.NARROWED * spans[len(spans) // 2 - 1]
        return spans[-1] > self.goal and len(spans) <= self.most and not stalled


def _evaluate_in_part(
    equation: Equation, state: Enclosure, step: float, changed: float
) -> tuple[Floats, float]:
    """Return the next ``w``, and the work done in full sweeps.

    The fewer actions have just changed, the less the next improvement will undo, and the further
    it pays to go.
    """
    operator, latest, pending = equation.operator, state.latest, ~state.done
    span, most = float((latest.high - latest.low)[pending].max()), tuning.MOST_POLICY_SWEEPS
    goal = max(min(tuning.LEAST_EVALUATION, changed) * span, state.wanted[pending].min() / 3)
    if not operator.linear:
        most = int(min(most, 1 + tuning.STRIDE_UNDER_RISK / (changed + EPS)))
    route = _along_tangent if operator.curvature * span <= tuning.NEARLY_LINEAR else _exactly
    w, count = route(equation, state, step, span, _Effort(float(goal), most))
    share = len(w) / operator.table.n_rows + tuning.POLICY_SWEEP_OVERHEAD
    return w, (2 + count) * share / 2  # Single precision halves the cost; copying rows adds two.


def _exactly(
    equation: Equation, state: Enclosure, step: float, span: float, effort: _Effort
) -> tuple[Floats, int]:
    """Apply the policy's own operator, each time at the price of three sweeps of its tangent."""
    blocks, sweep = equation.blocks, equation.operator.policy_sweep(state.latest.rows)
    w, spans = state.latest.w + step * state.latest.residual, [span]
    while effort.goes_on(spans):
        equation.settle_restart(w)
        residual = sweep(w) - equation.rate * w
        equation.hide_restart(residual)
        spans.append(float(blocks.span(residual)[~state.done].max()))
        w += step * (residual - blocks.spread(residual[blocks.last]))
    return w, 3 * len(spans)


def _along_tangent(
    equation: Equation, state: Enclosure, step: float, span: float, effort: _Effort
) -> tuple[Floats, int]:
    """Push the residuals, scaled to 1, through the policy's `Tangent`, and add them up."""
    blocks, latest = equation.blocks, state.latest
    tangent = equation.operator.tangent(latest.rows, latest.w)
    centred = latest.residual - blocks.spread((latest.low + latest.high) / 2)
    r = (centred / span * blocks.spread(~state.done)).astype(np.float32)
    effort = effort._replace(goal=max(effort.goal / span, tuning.SINGLE_PRECISION))
    total, last, spans = r.copy(), np.empty_like(r), [1.0]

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

    while effort.goes_on(spans):
        sweep()
    # If one slow mode is all that is left, as with a rare exit, sum its geometric series.
    defect, rest = np.inf, 0.0
    while equation.operator.linear and spans[-1] > effort.goal and len(spans) <= effort.most:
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
    w = total + np.float64(rest) * r if rest else total.astype(np.float64)
    w *= step * span
    w += latest.w
    return w, len(spans)
