"""Cheap sweeps over the greedy policy's rows, between full ones: modified policy iteration.

They only move ``w``. No bound rests on them.
"""

import numpy as np

from rsmdp._types import Bools, Floats
from rsmdp.solvers._equation import Equation, Point

_MOST_SWEEPS = 60
# The tangent is trusted while aversion × span of the residuals stays below this.
_NEARLY_LINEAR = 2.0


def follow_policy(
    equation: Equation, point: Point, step: float, pending: Bools, wanted: float, changed: float
) -> tuple[Floats, float]:
    """Return the next ``w``, and the work done in full sweeps.

    The fewer actions have just ``changed``, as a share of the states, the less the next
    improvement will undo, and the further it pays to go towards the width ``wanted``.
    """
    bellman, span = equation.bellman, float((point.high - point.low)[pending].max())
    goal, most = max(min(0.3, changed) * span, wanted / 3), _MOST_SWEEPS
    if not bellman.linear:  # The worst case changes with the policy, and long strides overshoot.
        most = int(min(most, 1 + 0.1 / (changed + 1e-9)))
    route = _along_tangent if bellman.curvature * span <= _NEARLY_LINEAR else _exactly
    w, count = route(equation, point, step, pending, goal, span, most)
    return w, (2 + count) * (len(w) / bellman.table.n_rows + 0.05) / 2


def _along_tangent(
    equation: Equation,
    point: Point,
    step: float,
    pending: Bools,
    goal: float,
    span: float,
    most: int,
) -> tuple[Floats, int]:
    blocks, tangent = equation.blocks, equation.bellman.tangent(point.rows, point.w)
    centred = point.residual - blocks.spread((point.low + point.high) / 2)
    # Single precision needs the residuals scaled to 1, and then resolves about 1e-6.
    r, goal = (centred / span * blocks.spread(pending)).astype(np.float32), max(goal / span, 1e-6)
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

    while _is_paying(spans, goal, most):
        sweep()
    # If one slow mode is all that is left, as with a rare exit, sum its geometric series.
    defect, tail = np.inf, 0.0
    while equation.bellman.linear and spans[-1] > goal and len(spans) <= most:
        decay = spans[-1] / spans[-2]
        before, defect = defect, float(blocks.span(r - np.float32(decay) * last).max())
        if defect < 0.03 * (1 - decay) * spans[-1] and decay < 1 - 1e-6:
            tail = decay / (1 - decay)
        if tail or defect >= 0.8 * before:
            break
        sweep()
        sweep()
    w = total + np.float64(tail) * r if tail else total.astype(np.float64)
    w *= step * span
    w += point.w
    return w, len(spans)


def _exactly(
    equation: Equation,
    point: Point,
    step: float,
    pending: Bools,
    goal: float,
    span: float,
    most: int,
) -> tuple[Floats, int]:
    blocks, sweep = equation.blocks, equation.bellman.policy_sweep(point.rows)
    w, spans = point.w + step * point.residual, [span]
    while _is_paying(spans, goal, most):
        equation.settle_restart(w)
        residual = sweep(w) - equation.rate * w
        equation.hide_restart(residual)
        spans.append(float(blocks.span(residual)[pending].max()))
        w += step * (residual - blocks.spread(residual[blocks.last]))
    return w, 3 * len(spans)


def _is_paying(spans: list[float], goal: float, most: int) -> bool:
    """Whether to sweep again: the goal is not met, and the later half of the sweeps got on."""
    stalled = len(spans) > 4 and spans[-1] > 0.9 * spans[len(spans) // 2 - 1]
    return spans[-1] > goal and len(spans) <= most and not stalled
