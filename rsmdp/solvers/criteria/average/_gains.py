"""Find the gains: on the whole model if one gain serves all states, and else part by part.

For any ``w``, and any monotone, cash-additive measure, every optimal gain lies between the least
and the greatest entry of ``Tw − w``, and the greedy policy earns at least the least. Most models
are solved by narrowing that. Where the gain depends on the start it never closes, and the
expectation and the entropic measure go on to take the model apart.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, stages, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Gains
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.criteria.average._routes import follow_routes, gains_by_parts
from rsmdp.solvers.criteria.average._run import LongRun, one_gain
from rsmdp.solvers.operators import Blocks, EntropicOperator, Operator

_MAY_DEPEND_ON_THE_START = (
    "The gain probably depends on the start. Use solve_discounted, which takes any measure on any "
    "model, or another measure. solve_average finds a gain for each start only under Expectation, "
    "Entropic, and ExpectedShortfall and the other coherent distortions. Any ambiguity must then "
    "be TotalVariation or Intervals, and may be optimistic only under the first two."
)
_SLOW_WITHOUT_SOLVES = (
    "Relative value iteration is slow on this model, which is slow to forget where it started, or "
    "has gains that depend on the start. Use method='auto', or raise max_iterations."
)


def find_gains(
    operator: Operator,
    restart: int,
    origin: int,
    accuracy: Accuracy,
    monitor: Monitor,
    method: str,
    w: Floats,
) -> LongRun:
    """Solve the long-run problem, from the bias ``w``. See `GainProblem` for the arguments."""
    if not isinstance(operator, EntropicOperator):
        return find_one_gain(operator, restart, accuracy, monitor, method, w)
    problem = GainProblem(operator, restart, accuracy, monitor, method, origin)
    if method == "rvi":
        return _iterate_plainly(problem, w)

    run = follow_routes(problem, w)
    if not monitor.left or accuracy.accepts(run.gains):
        return run
    # A huge bias leaves no digits for its fine detail. Move it into the rewards and repeat.
    bias = run.bias()
    again = follow_routes(replace(problem, operator=operator.shaped(bias)), np.zeros(len(w)))
    if not accuracy.excess(again.gains) < accuracy.excess(run.gains):
        return run
    rest = again.bias
    return again._replace(bias=lambda: bias + rest(), records=run.records, shaping=bias)


def find_one_gain(
    operator: Operator,
    restart: int,
    accuracy: Accuracy,
    monitor: Monitor,
    method: str,
    w: Floats,
    by_state: Callable[[Floats], Gains] | None = None,
) -> LongRun:
    """For any operator. If the bounds stall, ``by_state(bias)`` may find gains that differ."""
    blocks = Blocks.whole(operator.table, restart)
    equation = Equation(operator, blocks, 0.0, accuracy.target, monitor)
    gains = None
    width_before = np.inf
    for whole in stages(equation, w, method):
        is_due = gains is None and monitor.left and _is_stuck(whole, width_before)
        width_before = whole.width[0]
        if by_state is not None and is_due and has_had_time(operator, whole):
            gains = by_state(whole.latest.w)
            if accuracy.accepts(gains):
                break

    run = one_gain(equation, whole, _MAY_DEPEND_ON_THE_START if monitor.left else MORE_SWEEPS)
    is_open = monitor.left and not accuracy.accepts(run.gains)
    if by_state is not None and gains is None and is_open:
        gains = by_state(whole.latest.w)
    if gains is not None and accuracy.excess(gains) < accuracy.excess(run.gains):
        return run.with_parts(gains, monitor)._replace(advice="Raise tol.")
    return run


def has_had_time(operator: Operator, whole: Enclosure) -> bool:
    """Whether a stall says something. Sweeps of shared lotteries are given many more tries."""
    cost = whole.work * operator.sweep_cost
    return cost >= tuning.SHARED_PATIENCE or whole.method == "policy_iteration"


def _is_stuck(whole: Enclosure, width_before: float) -> bool:
    """On a large model the bounds also stay level while the sweeps cross it, which is no stall."""
    is_crossing = len(whole.w) > tuning.FEW_STATES and whole.method == "rvi"
    if is_crossing and whole.work < tuning.SWEEPS_BEFORE_A_GAME:
        return False
    return bool(not whole.done[0] and whole.width[0] >= tuning.NARROWED * width_before)


def _iterate_plainly(problem: GainProblem, w: Floats) -> LongRun:
    """Run relative value iteration alone. If it stalls, look once whether it can converge."""
    equation = problem.whole_equation()
    width_before = np.inf
    has_looked = False
    for whole in stages(equation, w, "rvi"):
        has_stalled = whole.width[0] >= tuning.NARROWED * width_before
        width_before = whole.width[0]
        if has_looked or not has_stalled or problem.monitor.count < tuning.SWEEPS_BEFORE_DIAGNOSIS:
            continue

        has_looked = True
        aside = replace(problem, monitor=Monitor(), method="auto")
        low, high = gains_by_parts(aside, whole.w, whole.rows).interval()
        if low.max() - high.min() > problem.accuracy.allowed(low, high).min():
            advice = (
                f"The gain depends on the start (from {high.min():.6g} to {low.max():.6g}), so "
                "relative value iteration cannot converge. Use method='auto'."
            )
            return one_gain(equation, whole, advice)
    return one_gain(equation, whole, _SLOW_WITHOUT_SOLVES)
