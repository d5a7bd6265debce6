"""The long-run average criterion: ``Tw = w + gain`` (Pitera, §7.3; Puterman, chapters 8 and 9)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Bounded, Floats, Ints, Table
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Measures, Model, ModelLike, measure_at, names_of, table_of
from rsmdp.solutions import AverageSolution, Certificate, on_demand
from rsmdp.solvers.algorithms import Monitor, Record
from rsmdp.solvers.criteria._convergence import Tolerance, between, largest_reachable_reward
from rsmdp.solvers.criteria._nested import DEFAULT_SWEEPS, Attempt, NestedCriterion, Options, Task
from rsmdp.solvers.criteria._one_step import BellmanStep
from rsmdp.solvers.criteria._resuming import first_values
from rsmdp.solvers.criteria._room import ROOM_OF_A_GAIN, with_room
from rsmdp.solvers.criteria._scales import MUCH_SMALLER, wider_than_tol
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.average._accuracy import Accuracy, Bound, Gains
from rsmdp.solvers.criteria.average._gains import find_gains, find_one_gain
from rsmdp.solvers.criteria.average._game import is_finite_game
from rsmdp.solvers.criteria.average._one_step import (
    beaten_in_the_long_run,
    start_gain,
    step_from_bias,
    tilt_from_bias,
)
from rsmdp.solvers.criteria.average._run import LongRun
from rsmdp.solvers.criteria.average._two_steps import find_shared_gains, gains_of_any_game
from rsmdp.solvers.criteria.games import game_tol
from rsmdp.solvers.operators import (
    SharedEntropicOperator,
    aversion_of,
    bellman_operator,
    with_restart,
)

# Plain relative value iteration cannot tell slow from hopeless, so it gives up sooner.
_MOST_PLAIN_SWEEPS = 100_000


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

    Returns:
        The ``policy``, the ``gain`` and ``bias`` of each state, and the bounds ``lower`` and
            ``upper`` on the gain.

    Raises:
        ModelError: The model is not valid, or its ambiguity does not go with the measure.
        ValueError: The measure is not monotone and cash-additive, or is not one that a `TimedMDP`
            takes; a setting is not valid; or ``checkpoint`` holds another solve.
        ConvergenceError: The bounds did not close, and ``strict`` is set. Its ``solution`` is the
            best one found.

    Examples:
        Action 0 pays 1 for sure, and action 1 pays 0 or 3 on the toss of a coin. To the mildly
        averse, the toss is as good as a sure 1.278 a step. The more averse decline it.

        >>> import rsmdp
        >>> bet = rsmdp.MDP.from_outcomes(
        ...     state=0, action=[0, 1, 1], next_state=0,
        ...     probability=[1, 0.5, 0.5], reward=[1, 0, 3],
        ... )
        >>> mild = rsmdp.solve_average(bet, rsmdp.Entropic(aversion=0.2))
        >>> mild.policy.tolist(), mild.gain.round(3).tolist()
        ([1], [1.278])
        >>> rsmdp.solve_average(bet, rsmdp.Entropic(aversion=1)).policy.tolist()
        [0]
    """
    return Average().solve(
        model,
        measure,
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        warm_start=warm_start,
        checkpoint=checkpoint,
        strict=strict,
        progress=progress,
    )


@dataclass(frozen=True)
class Average(NestedCriterion):
    name = family = "average"
    solution_type = AverageSolution
    options = ("method", "tol", "max_iterations", "warm_start", "strict", "progress")
    title = "long-run average"

    def describe(self, mdp: Model) -> str:
        text = f"long-run average {names_of(mdp).paid} per step"
        if table_of(mdp).terminates:
            text += ", restarting after termination"
        return text

    def compute(self, mdp: MDP, task: Task) -> Attempt:
        accuracy = Accuracy.of(task.options.tol, table_of(mdp))
        solution, advice = long_run(mdp, task.measure, accuracy, task.options)
        return Attempt(solution, advice)

    def step(
        self, mdp: MDP, measures: Measures, solution: AverageSolution, time: int
    ) -> BellmanStep:
        return step_from_bias(mdp, measure_at(measures, 0), solution)

    def _tilt_of_lotteries(
        self, mdp: MDP, measure: RiskMeasure, solution: AverageSolution, time: int
    ) -> BellmanStep | None:
        return tilt_from_bias(mdp, measure, solution)

    def row_values(
        self, mdp: MDP, measures: Measures, solution: AverageSolution, time: int
    ) -> Floats:
        if solution.start_dependent:
            return self.step(mdp, measures, solution, time).values
        return super().row_values(mdp, measures, solution, time)

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: AverageSolution, margin: float
    ) -> Bools | None:
        return beaten_in_the_long_run(mdp, measure, solution, margin)


def long_run(
    mdp: MDP, measure: RiskMeasure, accuracy: Accuracy, options: Options
) -> tuple[AverageSolution, str]:
    """Return the best solution found, and the advice in case it has not converged.

    ``accuracy`` takes the place of ``options.tol``.
    """
    method = options.method
    table, restart = with_restart(table_of(mdp), mdp.initial, measure)
    w = first_values(options.warm_start, "bias", mdp, table.n_states)
    origin = restart if restart >= 0 else int(mdp.initial.argmax())
    operator = bellman_operator(measure, table)
    default_limit = _MOST_PLAIN_SWEEPS if method == "rvi" else DEFAULT_SWEEPS
    monitor = Monitor(options.users_limit or default_limit, options.progress)

    def find(accuracy: Accuracy) -> LongRun:
        if isinstance(operator, SharedEntropicOperator):
            ends = table_of(mdp).terminates
            return find_shared_gains(operator, restart, origin, accuracy, monitor, method, w, ends)
        if method == "rvi" or not is_finite_game(table, measure):
            return find_gains(operator, restart, origin, accuracy, monitor, method, w)
        game = partial(_by_game, operator.table, restart, measure, accuracy.tolerance, monitor)
        return find_one_gain(operator, restart, accuracy, monitor, method, w, game)

    with monitor:
        run = find(accuracy)
        finer = _finer_accuracy(run.gains, accuracy, table) if monitor.left else None
        if finer is not None:
            again = find(finer)
            if accuracy.accepts(again.gains):
                run = again._replace(records=run.records)
    has_several_gains = np.ptp(run.gains.lower.level) > 0
    if has_several_gains and is_finite_game(table, measure):
        run = _with_room(run, accuracy.tolerance, table)

    def scale() -> Floats:
        return largest_reachable_reward(table.follow(run.gains.rows))[: mdp.n_states]

    policy = table.row_action[run.gains.rows[: mdp.n_states]]
    solution = average_solution(mdp, measure, run, policy, accuracy, monitor.count, scale)
    return solution, run.advice


def average_solution(
    mdp: Model,
    measure: RiskMeasure,
    run: LongRun,
    policy: Ints,
    accuracy: Accuracy,
    sweeps: int,
    scale: Callable[[], Floats | float],
) -> AverageSolution:
    """Turn a run into a solution. ``scale`` gives the largest reward that matters to each state."""
    gains = run.gains
    size = mdp.n_states
    lower, upper = gains.interval()
    found = between(lower[:size].copy(), upper[:size].copy())

    def bias_relative_to_state_0() -> Floats:
        bias = run.bias()
        return bias[:size] - bias[0]

    return AverageSolution(
        gain=found.value,
        bias=on_demand(bias_relative_to_state_0),
        policy=policy.astype(np.int64),
        lower=found.lower,
        upper=found.upper,
        converged=accuracy.tolerance.has_converged(found, gains.finished, scale),
        iterations=sweeps,
        history=_history(run, sweeps, found),
        method=run.method,
        certificate=Certificate(
            lower_level=_level_and_correction(gains.lower),
            upper_level=_level_and_correction(gains.upper),
            lower_potential=gains.lower.potential,
            upper_potential=gains.upper.potential,
            shaping=run.shaping,
        ),
        **shared_fields(mdp, measure, long_run_start(mdp, measure, found)),
    )


def _by_game(
    table: Table,
    restart: int,
    measure: RiskMeasure,
    tolerance: Tolerance,
    monitor: Monitor,
    bias: Floats,
) -> Gains:
    """Find the gains by solving the game against nature."""
    tol = game_tol(tolerance.tol)
    found, rows, w = gains_of_any_game(table, restart, measure, tolerance, tol, monitor, bias)
    return Gains(rows, Bound(found.lower, w), Bound(found.upper, w), monitor.left > 0)


def _with_room(run: LongRun, tolerance: Tolerance, table: Table) -> LongRun:
    """Widen the bounds and their history. Those of strategy iteration are no certificate."""
    gains = run.gains
    unit = largest_reachable_reward(table.follow(gains.rows)).clip(max=tolerance.unit)
    _, lower, upper = with_room(between(*gains.interval()), tolerance, ROOM_OF_A_GAIN, unit)
    gains = gains._replace(
        lower=Bound(lower, gains.lower.potential), upper=Bound(upper, gains.upper.potential)
    )
    least, most = lower.min(), upper.max()
    records: list[Record] = [
        (min(low, least), max(high, most), *rest) for low, high, *rest in run.records
    ]
    return run._replace(gains=gains, records=records)


def _finer_accuracy(gains: Gains, accuracy: Accuracy, table: Table) -> Accuracy | None:
    """Return a smaller unit for ``tol``, if rewards that do not matter to a state have set it."""
    if accuracy.unit_is_fixed:
        return None
    tolerance = accuracy.tolerance
    too_wide = wider_than_tol(between(*gains.interval()), tolerance, table, gains.rows)
    if not too_wide.any() or not accuracy.accepts(gains):
        return None

    unit = largest_reachable_reward(table.follow(gains.rows))[too_wide].min()
    if unit > tolerance.unit / MUCH_SMALLER:
        return None
    return replace(accuracy, tolerance=Tolerance(tolerance.tol, unit))


def long_run_start(
    mdp: Model, measure: RiskMeasure, found: Bounded[Floats]
) -> Bounded[float] | None:
    """Return the gain from the model's start, given that of each state."""
    if found.lower.min() == found.lower.max() and found.upper.min() == found.upper.max():
        return Bounded(*(float(each[0]) for each in found))
    aversion = aversion_of(measure)
    if aversion:
        return Bounded(*(start_gain(mdp.initial, aversion, each) for each in found))
    return start_bounds(mdp, measure, found)


def _history(run: LongRun, sweeps: int, found: Bounded[Floats]) -> Floats:
    """Return the best bounds after each sweep on the state whose final bounds are widest.

    Sweeps over the whole model come first. Those over its parts bound nothing until the proof.
    """
    widest = (found.upper - found.lower).argmax()
    history = np.full((sweeps, 2), [-np.inf, np.inf])
    history[: len(run.records)] = np.array(run.records)[:, :2]
    history[run.proven_after - 1 :] = found.lower[widest], found.upper[widest]
    np.maximum.accumulate(history[:, 0], out=history[:, 0])
    np.minimum.accumulate(history[:, 1], out=history[:, 1])
    return history


def _level_and_correction(bound: Bound) -> Floats:
    """Return a bound as the (2, S) array that a `Certificate` holds."""
    pair = np.empty((2, len(bound.level)))
    pair[0] = bound.level
    pair[1] = bound.correction
    return pair
