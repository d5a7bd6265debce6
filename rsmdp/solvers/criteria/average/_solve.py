"""The long-run average criterion: ``Tw = w + gain`` (Pitera, §7.3; Puterman, chapters 8 and 9)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Bounded, Floats, Ints, Table
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Model, ModelLike, as_mdp
from rsmdp.solutions import AverageSolution, Certificate, on_demand
from rsmdp.solvers.algorithms import Monitor, check_method
from rsmdp.solvers.criteria._convergence import Tolerance, largest_in_reach
from rsmdp.solvers.criteria._criterion import Criterion, for_any_model
from rsmdp.solvers.criteria._one_step import BellmanStep
from rsmdp.solvers.criteria._resuming import checkpoint_of, first_values
from rsmdp.solvers.criteria._scales import blurred
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._gains import LongRun, find_gains, find_one_gain
from rsmdp.solvers.criteria.average._game import gains_of_game, is_finite_game
from rsmdp.solvers.criteria.average._one_step import (
    beaten_in_the_long_run,
    start_gain,
    step_from_bias,
)
from rsmdp.solvers.criteria.average._verify import verify_gains
from rsmdp.solvers.criteria.games import Result, game_tol, verify_game
from rsmdp.solvers.operators import aversion_of, bellman_operator, solvable_measure, with_restart

# Plain relative value iteration cannot tell slow from hopeless, so it gives up sooner.
_MOST_SWEEPS, _MOST_PLAIN_SWEEPS = 1_000_000, 100_000


@for_any_model("average")
def solve_average(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int | None = None,
    warm_start: AverageSolution | ArrayLike | None = None,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> AverageSolution:
    """Maximise the long-run value per step; for a `TimedMDP`, per unit of time.

    `Expectation` and `Entropic` are solved on any finite model, with a gain for each state. So are
    nested `ExpectedShortfall` and the other coherent measures that weigh outcomes by rank. The rest
    are solved where the gain is the same from every start.

    Args:
        model: An `MDP`, a `TimedMDP` or a Gymnasium environment. After termination it restarts
            from ``initial``.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        method: ``"rvi"`` is plain relative value iteration, which needs one gain for all states.
            ``"policy_iteration"`` uses linear solves. ``"auto"`` switches by what it observes.
        tol: The gap allowed between the bounds, relative to the larger of ``|gain|`` and
            ``min(1, largest |reward|)``.
        max_iterations: The most sweeps over all actions: by default a million, or 100,000
            for ``"rvi"``.
        warm_start: An earlier long-run solution, or an (S,) bias to start from.
        checkpoint: A file to write the state to, every half minute and on stopping. If it exists,
            the solve goes on from it.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure = as_mdp(model), solvable_measure(measure)
    accuracy = Accuracy.of(tol, mdp._table)
    with checkpoint_of(checkpoint, mdp, "average", measure):
        solution, advice = long_run(
            mdp, measure, accuracy, method, max_iterations, warm_start, progress
        )
    return Average().deliver(mdp, measure, solution, strict, advice)


def long_run(
    mdp: MDP,
    measure: RiskMeasure,
    accuracy: Accuracy,
    method: str = "auto",
    max_iterations: int | None = None,
    warm_start: Any = None,
    progress: bool | None = False,
) -> tuple[AverageSolution, str]:
    """Return the best solution found, and the advice in case it has not converged."""
    method = check_method(method)
    size, (table, restart) = mdp.n_states, with_restart(mdp._table, mdp.initial, measure)
    start = first_values(warm_start, "bias", mdp, table.n_states)
    if max_iterations is None:
        max_iterations = _MOST_PLAIN_SWEEPS if method == "rvi" else _MOST_SWEEPS
    with Monitor(max_iterations, progress) as monitor:
        origin = restart if restart >= 0 else int(mdp.initial.argmax())
        operator = bellman_operator(measure, table)

        def find(accuracy: Accuracy) -> LongRun:
            if method == "rvi" or not is_finite_game(table, measure):
                return find_gains(operator, restart, origin, accuracy, monitor, method, start)
            game = partial(_by_game, table, restart, measure, accuracy.tolerance, monitor)
            return find_one_gain(operator, restart, accuracy, monitor, method, start, game)

        run = find(accuracy)
        if monitor.left and (finer := _finer_accuracy(run.gains, accuracy, table)):
            again = find(finer)
            if accuracy.accepts(again.gains):
                run = again._replace(records=run.records)
    rows = run.gains.rows
    scale = lambda: largest_in_reach(table.follow(rows))[:size]  # noqa: E731
    policy = table.row_action[rows[:size]]
    return average_solution(mdp, measure, run, policy, accuracy, monitor.count, scale), run.advice


def average_solution(
    mdp: Model,
    measure: RiskMeasure,
    run: LongRun,
    policy: Ints,
    accuracy: Accuracy,
    sweeps: int,
    scale: Callable[[], Any],
) -> AverageSolution:
    """``scale`` gives the largest reward that matters to each state."""
    gains, size = run.gains, mdp.n_states
    low, high = (bound[:size].copy() for bound in gains.interval())
    found = Bounded((low + high) / 2, low, high)
    return AverageSolution(
        gain=found.value,
        bias=on_demand(lambda: (bias := run.bias())[:size] - bias[0]),
        policy=policy.astype(np.int64),
        lower=low,
        upper=high,
        converged=accuracy.tolerance.has_converged(found, gains.finished, scale),
        iterations=sweeps,
        history=_history(run, sweeps, found),
        method=run.method,
        certificate=Certificate(
            lower_level=_pair(gains.lower),
            upper_level=_pair(gains.upper),
            lower_potential=gains.lower.potential,
            upper_potential=gains.upper.potential,
            shaping=run.shaping,
        ),
        **shared_fields(mdp, measure, long_run_start(mdp, measure, found)),
    )


def _by_game(
    table: Table, restart: int, measure: RiskMeasure, tolerance: Tolerance, monitor: Monitor
) -> Gains:
    found, rows, w = gains_of_game(
        table, restart, measure, tolerance, game_tol(tolerance.tol), monitor
    )
    return Gains(rows, Bound(found.lower, w), Bound(found.upper, w), monitor.left > 0)


def _finer_accuracy(gains: Gains, accuracy: Accuracy, table: Table) -> Accuracy | None:
    """Return a smaller unit for ``tol``, if rewards that do not matter to a state have set it."""
    low, high = gains.interval()
    found, tolerance = Bounded((low + high) / 2, low, high), accuracy.tolerance
    if not (short := blurred(found, tolerance, table, gains.rows)).any() or not accuracy.accepts(
        gains
    ):
        return None
    unit = largest_in_reach(table.follow(gains.rows))[short].min()
    finer = Tolerance(tolerance.tol, unit)
    return None if unit > tolerance.unit / 16 else replace(accuracy, tolerance=finer)


def long_run_start(mdp: Model, measure: RiskMeasure, found: Bounded) -> Bounded | None:
    if found.lower.min() == found.lower.max() and found.upper.min() == found.upper.max():
        return Bounded(*(float(each[0]) for each in found))
    if aversion := aversion_of(measure):
        return Bounded(*(start_gain(mdp.initial, aversion, each) for each in found))
    return start_bounds(mdp, measure, found)


def _history(run: LongRun, sweeps: int, found: Bounded) -> Floats:
    """Return the best bounds after each sweep on the state whose final bounds are widest.

    Sweeps over the whole model come first. Those over its parts bound nothing until the proof.
    """
    history, widest = np.full((sweeps, 2), [-np.inf, np.inf]), (found.upper - found.lower).argmax()
    history[: len(run.records)] = np.array(run.records)[:, :2]
    history[run.proven_after - 1 :] = found.lower[widest], found.upper[widest]
    np.maximum.accumulate(history[:, 0], out=history[:, 0])
    np.minimum.accumulate(history[:, 1], out=history[:, 1])
    return history


def _pair(bound: Bound) -> Floats:
    pair = np.empty((2, len(bound.level)))
    pair[0], pair[1] = bound.level, bound.correction
    return pair


@dataclass(frozen=True)
class Average(Criterion):
    name, solver, solution_type = "average", solve_average, AverageSolution
    title = "long-run average"

    def describe(self, mdp: MDP) -> str:
        restarts = ", restarting after termination" * bool(mdp._table.terminated.size)
        return f"long-run average {mdp._names.paid} per step{restarts}"

    def verify(self, mdp: MDP, measure: RiskMeasure, solution: Any) -> bool:
        if verify_gains(mdp, measure, solution):
            return True
        table, restart = with_restart(mdp._table, mdp.initial, measure)

        def again(part: Table, tol: float) -> Result:
            return gains_of_game(
                part, restart, measure, Tolerance.of(100 * tol, table), tol, Monitor()
            )

        return is_finite_game(table, measure) and verify_game(table, solution, again)

    def step(self, mdp: MDP, measure: RiskMeasure, solution: Any, time: int) -> BellmanStep:
        return step_from_bias(mdp, measure, solution)

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float
    ) -> Bools | None:
        return beaten_in_the_long_run(mdp, measure, solution, margin)
