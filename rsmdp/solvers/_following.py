"""Cheap sweeps over the greedy policy's rows, between full ones: modified policy iteration.

They only move ``w``. No bound rests on them.
"""

import numpy as np

from rsmdp._types import Bools, Floats, Ints
from rsmdp.solvers._equation import Equation, Point

_MOST_SWEEPS = 60
# The tangent is trusted while aversion × span of the residuals stays below this.
_NEARLY_LINEAR = 2.0


class Follower:
    """Follows each greedy policy for as long as the next improvement is unlikely to undo it."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._rows: Ints | int = -1

    def advance(
        self, point: Point, step: float, pending: Bools, goal: float
    ) -> tuple[Floats, float]:
        """Return the next ``w``, and the work done in full sweeps."""
        bellman, size = self._equation.bellman, len(point.w)
        span = float((point.high - point.low)[pending].max())
        changed, self._rows = np.count_nonzero(point.rows != self._rows) / size, point.rows
        # The fewer actions have just changed, the less the next improvement will move w.
        goal = max(span * min(0.3, changed), goal)
        if bellman.curvature * span <= _NEARLY_LINEAR:
            w, count = self._along_tangent(
                point, step, pending, max(goal, 1e-6 * span) / span, span
            )
        else:
            w, count = self._exactly(point, step, pending, goal, span)
        return w, (2 + count) * (size / bellman.table.n_rows + 0.05) / 2

    def _along_tangent(
        self, point: Point, step: float, pending: Bools, goal: float, scale: float
    ) -> tuple[Floats, int]:
        equation, blocks = self._equation, self._equation.blocks
        tangent = equation.bellman.tangent(point.rows, point.w)
        centred = point.residual - blocks.spread((point.low + point.high) / 2)
        r = (centred * blocks.spread(pending / scale)).astype(np.float32)
        total, last, spans = r.copy(), np.empty_like(r), [1.0]

        def sweep() -> None:
            nonlocal r, last, total
            if blocks.restart >= 0:
                r[blocks.restart] = tangent.mean(r, blocks.restart)
            tangent.advance(r, 1 - step * (1 + equation.rate), step, last)
            equation.hide_restart(r)
            r, last = last, r
            equation.hide_restart(r)
            total += r
            spans.append(float(blocks.span(r).max()))

        while _is_paying(spans, goal):
            sweep()
        # If one slow mode is all that is left, as with a rare exit, sum its geometric series.
        defect, tail = np.inf, 0.0
        while equation.bellman.linear and spans[-1] > goal and len(spans) <= _MOST_SWEEPS:
            decay = spans[-1] / spans[-2]
            before, defect = defect, float(blocks.span(r - np.float32(decay) * last).max())
            if defect < 0.03 * (1 - decay) * spans[-1] and decay < 1 - 1e-6:
                tail = decay / (1 - decay)
            if tail or defect >= 0.8 * before:
                break
            sweep()
            sweep()
        w = total + np.float64(tail) * r if tail else total.astype(np.float64)
        w *= step * scale
        w += point.w
        return w, len(spans)

    def _exactly(
        self, point: Point, step: float, pending: Bools, goal: float, span: float
    ) -> tuple[Floats, int]:
        equation, blocks = self._equation, self._equation.blocks
        sweep = equation.bellman.policy_sweep(point.rows)
        w, spans = point.w + step * point.residual, [span]
        while _is_paying(spans, goal):
            equation.settle_restart(w)
            residual = sweep(w) - equation.rate * w
            equation.hide_restart(residual)
            spans.append(float(blocks.span(residual)[pending].max()))
            w += step * (residual - blocks.spread(residual[blocks.last]))
        return w, 3 * len(spans)


def _is_paying(spans: list[float], goal: float) -> bool:
    """Whether to sweep again: the goal is not met, and the later half of the sweeps got on."""
    stalled = len(spans) > 4 and spans[-1] > 0.9 * spans[len(spans) // 2 - 1]
    return spans[-1] > goal and len(spans) <= _MOST_SWEEPS and not stalled
