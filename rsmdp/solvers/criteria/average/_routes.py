"""The routes to the gains under the expectation or the entropic measure.

`ROUTES` are tried in turn, until one gives a result. The last one takes any model.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Ints, absorbing_states
from rsmdp.solvers.algorithms import Enclosure, Monitor, OutOfIterationsError, begin, tuning
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS
from rsmdp.solvers.criteria._route import Route
from rsmdp.solvers.criteria.average._accuracy import Gains
from rsmdp.solvers.criteria.average._averse import averse_gains, separated
from rsmdp.solvers.criteria.average._bias import solve_bias
from rsmdp.solvers.criteria.average._levels import policy_levels
from rsmdp.solvers.criteria.average._neutral import neutral_gains
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.criteria.average._run import LongRun, one_gain
from rsmdp.solvers.criteria.average._seeking import seeking_gains
from rsmdp.solvers.criteria.average._traps import gains_beside_traps, gains_in_the_best_trap
from rsmdp.solvers.criteria.transient import LEAST_TOL

_TOO_RARE = (
    "The process moves between some parts of the model so rarely that float64 cannot prove more. "
    "Raise tol, or remove the negligible links between them."
)


class _Search:
    """What the routes share.

    Attributes:
        trap: The absorbing states of a large model.
        whole: The best bounds so far on the equation of the whole model.
        stages: Narrows those further.
    """

    def __init__(self, problem: GainProblem, w: Floats) -> None:
        table = problem.table
        self.problem = problem
        self.equation = problem.whole_equation()
        self.stages = problem.narrow(self.equation, w, np.array([problem.origin]))
        self.trap = np.zeros(table.n_states, bool)
        if table.n_states > tuning.FEW_STATES:
            self.trap = absorbing_states(table)
        self.whole = begin(self.equation, w) if self.trap.any() else next(self.stages)
        self.run = one_gain(self.equation, self.whole, MORE_SWEEPS)


def follow_routes(problem: GainProblem, w: Floats) -> LongRun:
    """Return the first result of a route; or, if the sweeps run out, the bounds of the whole."""
    search = _Search(problem, w)
    with suppress(OutOfIterationsError):
        for route in ROUTES:
            run = route.run(search) if route.applies(search) else None
            if run is not None:
                return run
    return search.run


def _has_traps_in_a_thick_graph(search: _Search) -> bool:
    has_some = search.trap.any() and not search.trap.all()
    return bool(has_some and not (search.problem.is_sparse or search.whole.done[0]))


def _in_the_best_trap(search: _Search) -> LongRun | None:
    problem = search.problem
    gains = gains_in_the_best_trap(problem, search.whole, search.trap)
    if gains is None:
        return None
    return _with_bias(problem, search.run.with_parts(gains, problem.monitor))


def _beside_traps(search: _Search) -> LongRun | None:
    problem = search.problem
    gains = gains_beside_traps(problem, search.whole, search.trap)
    if gains is not None:
        return search.run.with_parts(gains, problem.monitor)
    problem.monitor.require_a_sweep()
    search.whole = next(search.stages)
    return None


def _may_have_one_gain(search: _Search) -> bool:
    """A thin graph with absorbing states is quick to take apart, and seldom has one gain."""
    return bool(search.whole.done[0] or not (search.trap.any() and search.problem.is_sparse))


def _as_one_block(search: _Search) -> LongRun | None:
    """Narrow the whole model's bounds, until they close or its parts look quicker."""
    problem = search.problem
    while not (search.whole.done[0] or _is_better_in_parts(problem, search.whole)):
        stage = next(search.stages, None)
        if stage is None:
            break
        search.whole = stage

    whole = search.whole
    search.run = one_gain(search.equation, whole, MORE_SWEEPS)
    is_solved = whole.narrow[0] or (whole.done[0] and problem.accuracy.accepts(search.run.gains))
    return search.run if is_solved else None


def _is_better_in_parts(problem: GainProblem, whole: Enclosure) -> bool:
    """Whether the gains may differ, or most states are only passed through."""
    is_large = problem.table.n_states > tuning.FEW_STATES
    is_sweeping = problem.method == "auto" and whole.method == "rvi"
    is_early = is_sweeping and whole.work < tuning.SWEEPS_BEFORE_PARTS
    if is_large and is_early and not problem.is_sparse:
        return False

    aversion = problem.operator.aversion
    if aversion < 0:
        return bool(problem.strong_components.any())
    label, _ = problem.end_components
    if label.max() > 0 or (is_large and (label < 0).mean() > 1 / 2):
        return True
    everything = problem.cut(np.zeros(len(whole.w), int), np.ones(problem.table.n_rows, bool))
    return aversion > 0 and bool(separated(everything, whole)[0])


def _in_parts(search: _Search) -> LongRun:
    problem = search.problem
    run = search.run
    gains = gains_by_parts(problem, search.whole.w, search.whole.rows)
    if problem.accuracy.excess(gains) <= problem.accuracy.excess(run.gains):
        run = _with_bias(problem, run.with_parts(gains, problem.monitor))
    return run._replace(advice=_TOO_RARE)


def gains_by_parts(problem: GainProblem, w: Floats, rows: Ints) -> Gains:
    """Find the gain of every state, given a first guess at the bias and the policy."""
    aversion = problem.operator.aversion
    if aversion == 0:
        return neutral_gains(problem, w)
    gains = averse_gains(problem, w, rows) if aversion > 0 else seeking_gains(problem, w)

    at_rounding = gains.finished and problem.accuracy.tolerance.tol < LEAST_TOL
    if at_rounding or not problem.may_guess or problem.accuracy.accepts(gains):
        return gains
    # At an extreme aversion a guess can leave the iteration where it makes no progress.
    with suppress(OutOfIterationsError):
        again = gains_by_parts(replace(problem, guesses=False), w, rows)
        gains = min(gains, again, key=problem.accuracy.excess)
    return gains


def _with_bias(problem: GainProblem, run: LongRun) -> LongRun:
    """Solve for the bias, and take its policy if that is proven to earn the gains too.

    On a large model that costs more than the proof did, so it waits until the bias is asked for.
    """
    if problem.table.n_states > tuning.FEW_STATES and problem.method == "auto":
        later = replace(problem, monitor=Monitor())
        return run._replace(bias=lambda: solve_bias(later, run.gains)[0])

    gains = run.gains
    bias, rows = solve_bias(problem, gains)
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


ROUTES: tuple[Route[[_Search], LongRun | None], ...] = (
    Route(_in_the_best_trap, _has_traps_in_a_thick_graph),  # A few passes over the graph.
    Route(_beside_traps, _has_traps_in_a_thick_graph),  # Until it has stalled a few times.
    Route(_as_one_block, _may_have_one_gain),  # Until the graph shows that it cannot close.
    Route(_in_parts, lambda _: True),
)
