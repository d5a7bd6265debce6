"""Modified policy iteration (Puterman and Shin, 1978; Puterman, §6.5 and §8.7).

Between sweeps over all actions, make cheaper ones over the greedy policy's rows alone. Those only
move ``w``: no bound rests on them.
"""

import numpy as np

from rsmdp._core import EPS, Floats
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._enclosure import Enclosure, is_over, move_to
from rsmdp.solvers.algorithms._equation import Equation
from rsmdp.solvers.operators import Linearisation, Singles

# The policy's sweeps aim at the width wanted over this, so that the next full sweep meets it.
_OVERSHOOT = 3
# Their progress is judged once there are more than this many.
_SWEEPS_TO_JUDGE = 4
# Copying the policy's rows costs about this many of them.
_COST_OF_COPYING = 2


def modified_policy_iteration(
    equation: Equation, state: Enclosure, work: float, damping: float, changed: float
) -> tuple[Enclosure, float]:
    """Evaluate the greedy policy in part, then improve it, until done or ``work`` is spent.

    ``changed`` is the share of the states whose action the last improvement changed. It is
    returned with the state, for the next call.
    """
    step = damping / (1 + equation.rate)
    stop = state.work + work
    while state.work < stop and not is_over(equation, state):
        policy = state.latest.rows
        width_before = state.width
        w, work_done = _evaluate_in_part(equation, state, step, changed)
        state = move_to(equation, state, w, work_done)
        changed = np.count_nonzero(state.latest.rows != policy) / len(policy)
        if _is_at_rounding(equation, state, width_before):
            break
    return state, changed


def _is_at_rounding(equation: Equation, state: Enclosure, width_before: Floats) -> bool:
    """Whether the bounds have stopped where rounding explains them, so the stretch may end."""
    pending = ~state.done
    if (state.width < tuning.NO_PROGRESS * width_before)[pending].any():
        return False
    latest = state.latest
    has_own_errors = bool(np.ndim(latest.error))
    noise = equation.noise(latest.w, latest.error)
    return has_own_errors and bool((latest.high - latest.low <= noise)[pending].all())


def _evaluate_in_part(
    equation: Equation, state: Enclosure, step: float, changed: float
) -> tuple[Floats, float]:
    """Return the next ``w``, and the work done in full sweeps.

    The fewer actions have just changed, the less the next improvement will undo, and the further
    it pays to go.
    """
    operator = equation.operator
    blocks = equation.blocks
    latest = state.latest
    pending = ~state.done

    span = float((latest.high - latest.low)[pending].max())
    enough = state.wanted[pending].min() / (_OVERSHOOT * span)
    goal = max(min(tuning.LEAST_EVALUATION, changed), enough, tuning.SINGLE_PRECISION)
    most = tuning.MOST_POLICY_SWEEPS
    if not operator.linear:
        most = int(min(most, 1 + operator.stride * tuning.STRIDE_UNDER_RISK / (changed + EPS)))

    centred = latest.residual - blocks.spread((latest.low + latest.high) / 2)
    residual = (centred / span * blocks.spread(pending)).astype(np.float32)
    series = _ResidualSeries(equation, operator.tangent(latest.rows, latest.w), residual, step)
    w = series.add_up(goal, most)
    w *= step * span
    w += latest.w

    share = operator.policy_share + tuning.POLICY_SWEEP_OVERHEAD
    return w, (_COST_OF_COPYING + series.n_terms) * share / 2  # Single precision halves the cost.


class _ResidualSeries:
    """The residuals that a policy's sweeps would leave in turn, from a first one of span 1."""

    def __init__(
        self, equation: Equation, tangent: Linearisation, first: Singles, step: float
    ) -> None:
        self._equation = equation
        self._tangent = tangent
        self._step = step
        self._term = first
        self._previous = np.empty_like(first)
        self._total = first.copy()
        self._spans = [1.0]

    @property
    def n_terms(self) -> int:
        return len(self._spans)

    def add_up(self, goal: float, most: int) -> Floats:
        """Return the sum, up to a term of span ``goal`` or for ``most`` sweeps."""
        while self._is_unfinished(goal, most) and not self._has_stalled():
            self._sweep()

        rest = self._geometric_rest(goal, most) if self._equation.operator.linear else 0.0
        if rest:
            return self._total + np.float64(rest) * self._term
        return self._total.astype(np.float64)

    def _is_unfinished(self, goal: float, most: int) -> bool:
        return self._spans[-1] > goal and self.n_terms <= most

    def _has_stalled(self) -> bool:
        """Whether the later half of the sweeps got nowhere."""
        if self.n_terms <= _SWEEPS_TO_JUDGE:
            return False
        return self._spans[-1] > tuning.NARROWED * self._spans[self.n_terms // 2 - 1]

    def _geometric_rest(self, goal: float, most: int) -> float:
        """Sweep on while the terms approach one slow mode, as with a rare exit.

        If they reach it, return the rest of its geometric series in units of the last term; else 0.
        """
        last_defect = np.inf
        while self._is_unfinished(goal, most):
            span = self._spans[-1]
            decay = span / self._spans[-2]
            deviation = self._term - np.float32(decay) * self._previous
            defect = float(self._equation.blocks.span(deviation).max())
            is_one_mode = defect < tuning.ONE_MODE * (1 - decay) * span
            if is_one_mode and 1 - decay > tuning.SINGLE_PRECISION:
                return decay / (1 - decay)
            if defect >= tuning.STUCK * last_defect:
                break
            last_defect = defect
            self._sweep()
            self._sweep()
        return 0.0

    def _sweep(self) -> None:
        equation = self._equation
        restart = equation.blocks.restart
        if restart >= 0:
            self._term[restart] = self._tangent.mean(self._term, restart)

        kept = 1 - self._step * (1 + equation.rate)
        self._tangent.advance(self._term, kept, self._step, self._previous)
        self._term, self._previous = self._previous, self._term
        equation.hide_restart(self._term)
        equation.hide_restart(self._previous)

        self._total += self._term
        self._spans.append(float(equation.blocks.span(self._term).max()))
