"""Find the gains: on the whole model if one gain serves all states, and else part by part.

For any ``w``, and any monotone, cash-additive measure, every optimal gain lies between the least
and the greatest entry of ``Tw − w``, and the greedy policy earns at least the least. Most models
are solved by narrowing that. Where the gain depends on the start it never closes, and the
expectation and the entropic measure go on to take the model apart.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, absorbing_states
from rsmdp.solvers.algorithms import (
    Enclosure,
    Equation,
    Monitor,
    OutOfIterationsError,
    Record,
    begin,
    stages,
    tuning,
)
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._averse import averse_gains, separated
from rsmdp.solvers.criteria.average._bias import solve_bias
from rsmdp.solvers.criteria.average._levels import policy_levels
from rsmdp.solvers.criteria.average._neutral import neutral_gains
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.criteria.average._seeking import seeking_gains
from rsmdp.solvers.criteria.average._traps import gains_beside_traps, gains_in_the_best_trap
from rsmdp.solvers.criteria.transient import LEAST_TOL
from rsmdp.solvers.operators import Blocks, EntropicOperator, Operator

# Plain iteration that has stalled after this many sweeps is checked for gains that differ.
_SWEEPS_BEFORE_DIAGNOSIS = 200


class LongRun(NamedTuple):
    """The best result of a solve, even if its sweeps ran out.

    Attributes:
        bias: Gives the bias, which may take a solve of its own.
        records: What each sweep over the whole model found.
        proven_after: The number of sweeps after which ``gains`` were known.
        advice: What to do if their bounds are too far apart.
        shaping: The values that were moved into the rewards, if any.
    """

    gains: Gains
    bias: Callable[[], Floats]
    method: str
    records: list[Record]
    proven_after: int
    advice: str
    shaping: Floats | None = None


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
    run = _whole_then_parts(problem, w)
    if monitor.left and not accuracy.accepts(run.gains):
        # A huge bias leaves no digits for its fine detail. Move it into the rewards and repeat.
        bias = run.bias()
        again = _whole_then_parts(replace(problem, operator=operator.shaped(bias)), 0 * w)
        if accuracy.excess(again.gains) < accuracy.excess(run.gains):
            rest = again.bias
            return again._replace(bias=lambda: bias + rest(), records=run.records, shaping=bias)
    return run


def find_one_gain(
    operator: Operator,
    restart: int,
    accuracy: Accuracy,
    monitor: Monitor,
    method: str,
    w: Floats,
    by_state: Callable[[], Gains] | None = None,
) -> LongRun:
    """For any operator. If the bounds stall, ``by_state`` may find gains that differ."""
    equation = Equation(
        operator, Blocks.whole(operator.table, restart), 0.0, accuracy.target, monitor
    )
    advice = (
        "The gain probably depends on the start. Without ambiguity solve_average handles that only "
        "for Expectation and Entropic, and for shortfall and other measures that weigh by rank; "
        "with it, for the same measures over total-variation balls and intervals, though "
        "for those that weigh by rank only in the worst case. "
        "solve_discounted takes any measure on any model."
    )
    before, gains = np.inf, None
    for whole in stages(equation, w, method):
        stalled, before = whole.width[0] >= tuning.NARROWED * before, whole.width[0]
        is_due = stalled and not (gains or whole.done[0]) and monitor.left
        is_due = is_due and has_had_time(operator, whole)
        if by_state and is_due and accuracy.accepts(gains := by_state()):
            break
    run = one_gain(equation, whole, advice if monitor.left else MORE_SWEEPS)
    if by_state and not (gains or accuracy.accepts(run.gains)) and monitor.left:
        gains = by_state()
    if gains and accuracy.excess(gains) < accuracy.excess(run.gains):
        return _with_parts(run, gains, monitor)._replace(advice="Raise tol.")
    return run


def has_had_time(operator: Operator, whole: Enclosure) -> bool:
    """Whether a stall says something. Sweeps of shared lotteries are given many more tries."""
    cost = whole.work * operator.sweep_cost
    return cost >= tuning.SHARED_PATIENCE or whole.method == "policy_iteration"


def gains_by_parts(problem: GainProblem, w: Floats, rows: Ints) -> Gains:
    """Find the gain of every state, given a first guess at the bias and the policy."""
    if problem.operator.aversion > 0:
        gains = averse_gains(problem, w, rows)
    else:
        gains = (seeking_gains if problem.operator.aversion else neutral_gains)(problem, w)
    at_rounding = gains.finished and problem.accuracy.tolerance.tol < LEAST_TOL
    if (
        problem.operator.linear
        or at_rounding
        or not problem.may_guess
        or problem.accuracy.accepts(gains)
    ):
        return gains
    # At an extreme aversion a guess can leave the iteration where it makes no progress.
    with suppress(OutOfIterationsError):
        again = gains_by_parts(replace(problem, guesses=False), w, rows)
        gains = min(gains, again, key=problem.accuracy.excess)
    return gains


def one_gain(equation: Equation, whole: Enclosure, advice: str) -> LongRun:
    lower, upper = (Bound(end.repeat(len(whole.w)), whole.w) for end in (whole.low, whole.high))
    gains = Gains(whole.rows, lower, upper, bool(whole.done[0]))
    sweeps = equation.monitor.count
    return LongRun(gains, lambda: whole.w, whole.method, equation.records, sweeps, advice)


def _whole_equation(problem: GainProblem) -> Equation:
    blocks = Blocks.whole(problem.table, problem.restart)
    return Equation(problem.operator, blocks, 0.0, problem.accuracy.target, problem.monitor)


def _iterate_plainly(problem: GainProblem, w: Floats) -> LongRun:
    """Run relative value iteration alone. If it stalls, look once whether it can converge."""
    equation, before, diagnosed = _whole_equation(problem), np.inf, False
    advice = (
        "Relative value iteration is slow on this model, which mixes slowly or has gains that "
        "depend on the start. Use method='auto', or raise max_iterations."
    )
    for whole in stages(equation, w, "rvi"):
        stalled, before = whole.width[0] >= tuning.NARROWED * before, whole.width[0]
        if stalled and not diagnosed and problem.monitor.count >= _SWEEPS_BEFORE_DIAGNOSIS:
            diagnosed, aside = True, replace(problem, monitor=Monitor(), method="auto")
            low, high = gains_by_parts(aside, whole.w, whole.rows).interval()
            if low.max() - high.min() > problem.accuracy.allowed(low, high).min():
                advice = (
                    f"The gain depends on the start (from {high.min():.6g} to {low.max():.6g}), "
                    "so relative value iteration cannot converge. Use method='auto'."
                )
                break
    return one_gain(equation, whole, advice)


def _whole_then_parts(problem: GainProblem, w: Floats) -> LongRun:
    equation, monitor, table = _whole_equation(problem), problem.monitor, problem.table
    later = problem.narrow(equation, w, np.array([problem.origin]))
    trap = absorbing_states(table) if table.n_states > tuning.FEW_STATES else np.zeros(1, bool)
    whole = begin(equation, w) if trap.any() else next(later)
    run = one_gain(equation, whole, MORE_SWEEPS)
    with suppress(OutOfIterationsError):
        if trap.any() and not (problem.is_sparse or whole.done[0] or trap.all()):
            if (gains := gains_in_the_best_trap(problem, whole, trap)) is not None:
                return _with_bias(problem, _with_parts(run, gains, monitor))
            if (gains := gains_beside_traps(problem, whole, trap)) is not None:
                return _with_parts(run, gains, monitor)
            monitor.require_a_sweep()
            whole = next(later)
        plainly_in_parts = trap.any() and problem.is_sparse
        if not (whole.done[0] or plainly_in_parts):
            for stage in itertools.chain([whole], later):
                if (whole := stage).done[0] or _is_better_in_parts(problem, whole):
                    break
        run = one_gain(equation, whole, MORE_SWEEPS)
        if whole.narrow[0] or (whole.done[0] and problem.accuracy.accepts(run.gains)):
            return run
        gains = gains_by_parts(problem, whole.w, whole.rows)
        if problem.accuracy.excess(gains) <= problem.accuracy.excess(run.gains):
            run = _with_parts(run, gains, monitor)
            run = _with_bias(problem, run)
        return run._replace(
            advice="Parts of the model exchange probability so rarely that float64 cannot prove "
            "more. Raise tol, or remove the negligible links between them."
        )
    return run


def _with_parts(run: LongRun, gains: Gains, monitor: Monitor) -> LongRun:
    run = run._replace(gains=gains, method="policy_iteration", proven_after=monitor.count)
    return run._replace(bias=lambda: gains.lower.potential)


def _with_bias(problem: GainProblem, run: LongRun) -> LongRun:
    """Solve for the bias, and take its policy if that is proven to earn the gains too.

    On a large model that costs more than the proof did, so it waits until the bias is asked for.
    """
    if problem.table.n_states > tuning.FEW_STATES and problem.method == "auto":
        later = replace(problem, monitor=Monitor())
        return run._replace(bias=lambda: solve_bias(later, run.gains)[0])
    gains, (bias, rows) = run.gains, solve_bias(problem, run.gains)
    if (rows != gains.rows).any():
        policy = problem.following(rows)
        if problem.operator.aversion > 0:
            earned = policy_levels(policy, bias)
        else:
            earned = gains_by_parts(policy, bias, np.arange(len(bias))).lower
        better = gains._replace(rows=rows, lower=earned)
        if problem.accuracy.excess(better) <= max(1, 2 * problem.accuracy.excess(gains)):
            gains = better
    return run._replace(gains=gains, bias=lambda: bias)


def _is_better_in_parts(problem: GainProblem, whole: Enclosure) -> bool:
    """Whether the gains may differ, or most states are only passed through."""
    if (aversion := problem.operator.aversion) < 0:
        return bool(problem.strong_components.any())
    label = problem.end_components[0]
    if label.max() > 0 or (len(label) > tuning.FEW_STATES and (label < 0).mean() > 1 / 2):
        return True
    everything = problem.cut(np.zeros(len(whole.w), int), np.ones(problem.table.n_rows, bool))
    return aversion > 0 and bool(separated(everything, whole)[0])
