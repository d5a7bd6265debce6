"""Policy iteration (Howard, 1960; Howard and Matheson, 1972, under risk; Puterman, §6.4).

Evaluate the greedy policy, take the policy that is greedy for its values, and repeat. On an
`ImplicitStep` that converges from any start if the measure is concave or convex.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, Ints
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._equation import Iterate
from rsmdp.solvers.algorithms._policy_evaluation import (
    ImplicitStep,
    PolicyValues,
    evaluate_policy,
    propagate,
)

# During a long search, the step's time grows by this factor at once.
_LENGTHENING = 10


def policy_iteration(
    step: ImplicitStep, start: Iterate, goal: Floats, allowance: float
) -> tuple[Iterate | None, float]:
    """Solve until the left side spans at most ``goal``. None means failure.

    If the solver's budget is spent first, return the latest iterate. Also return the step's time,
    which grows during a long search.
    """
    equation = step.equation
    blocks = equation.blocks
    operator = equation.operator
    n_states = len(start.w)
    iterate = start
    span = first_span = blocks.span(start.residual)
    seen: set[int] = set()
    last_shortcut = 0

    for turn in range(1, tuning.most_improvements(n_states, operator.newton_is_safe)):
        is_short = step.time < tuning.CROSSING_TIME * n_states
        if is_short and operator.newton_is_safe and turn % tuning.IMPROVEMENTS_FOR_A_TIME == 0:
            step = replace(step, time=_LENGTHENING * step.time)
            seen.clear()

        # Evaluate. Roughly will do while the policy is changing, unless it has come round.
        policy = operator.minorant(iterate.rows, iterate.w)
        key = hash(iterate.rows.tobytes() + policy.table.successor.tobytes())
        revisited = key in seen
        seen.add(key)
        rough = 0.0 if revisited else tuning.ROUGHNESS * np.minimum(span, first_span) / turn
        accuracy = np.maximum(goal, rough) / 2
        values = evaluate_policy(step, policy, iterate.w, accuracy)
        if values is None or equation.monitor.left < 1:
            break

        # On a long chain, good news travels by one state an improvement. Two things hurry it.
        patience = 0 if _is_in_pieces(step, values, first_span) else tuning.SHORTCUT_PATIENCE
        if turn > tuning.SHORTCUT_SPACING * last_shortcut + patience:
            values = _take_shortcut(step, iterate.rows, values, accuracy)
            last_shortcut = turn
        w = values.w
        if turn > tuning.PLAIN_IMPROVEMENTS and turn % 2 == 1:
            w = propagate(step, operator, values, step.active)

        # Improve.
        iterate = equation.sweep(w, allowance)
        step.solver.work += equation.sweep_work
        span_before = span
        span = blocks.span(step.left_side(iterate.residual, iterate.w))
        unmet = step.active & (span > np.maximum(goal, equation.noise(iterate.w, iterate.error)))
        if not unmet.any():
            return iterate, step.time
        if revisited and (span >= span_before)[unmet].all():
            break
    is_interrupted = step.solver.is_spent and iterate is not start
    return iterate if is_interrupted else None, step.time


def _is_in_pieces(step: ImplicitStep, values: PolicyValues, first_span: Floats) -> bool:
    """Whether the policy has several closed classes, as values that drift apart with time show."""
    drift = step.equation.blocks.span(values.w - step.anchor) / step.time
    return bool((drift > tuning.DRIFT_OF_PIECES * first_span)[step.active].any())


def _take_shortcut(
    step: ImplicitStep, rows: Ints, current: PolicyValues, goal: Floats
) -> PolicyValues:
    """Try heading for the states that have gained most, and keep that where it is better."""
    blocks = step.equation.blocks
    operator = step.equation.operator
    active = blocks.spread(step.active)

    gained = current.w - step.anchor
    top = blocks.greatest(gained) - tuning.NEAR_THE_TOP * blocks.span(gained)
    targets = np.flatnonzero((gained >= blocks.spread(top)) & active)
    heading = Graph(operator.table).rows_towards(targets)
    heading = np.where(heading >= 0, heading, rows)
    differs = heading != rows
    if not differs.any():
        return current

    trial = evaluate_policy(step, operator.minorant(heading, current.w), step.anchor, goal)
    if trial is None:
        return current
    lead = trial.w - current.w + blocks.spread(trial.constant - current.constant) / step.rate
    better = (lead > 0) & differs & active
    if not better.any():
        return current
    if better[differs].all():
        return trial

    best_of_both = operator.minorant(np.where(better, heading, rows), current.w)
    mixed = evaluate_policy(step, best_of_both, trial.w, goal)
    return current if mixed is None else mixed
