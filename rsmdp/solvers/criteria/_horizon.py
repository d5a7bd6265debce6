"""Finite horizons: ``v_t = T(discount · v_{t+1})``, from the terminal rewards backwards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    Bools,
    Bounded,
    Floats,
    Ints,
    ModelError,
    Table,
    check_count,
    check_discount,
    internals,
)
from rsmdp._files import FilePath
from rsmdp._labels import Label, counted, state_values
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import (
    MDP,
    Measures,
    Model,
    ModelLike,
    listed_steps,
    measure_at,
    model_at,
    names_of,
    read_measures,
    read_models,
    steps_of,
    table_of,
    with_sink,
)
from rsmdp.policies import Policy, followed_table
from rsmdp.solutions import HorizonSolution, Solution
from rsmdp.solvers.algorithms import Checkpoint, Monitor, backward_induction
from rsmdp.solvers.criteria._convergence import Tolerance, select
from rsmdp.solvers.criteria._criterion import Option
from rsmdp.solvers.criteria._nested import Attempt, NestedCriterion, Options, Task
from rsmdp.solvers.criteria._one_step import falling_short
from rsmdp.solvers.criteria._scales import wider_than_tol
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.operators import Operator, bellman_operator

MAX_HORIZON = 10**7
# The values, both bounds and the policy take 32 bytes for each time and state.
MAX_ENTRIES = 2 * 10**8
# The share of tol that the faster arithmetic of all steps together may use up.
_FAST_ARITHMETIC_SHARE = 1 / 8


def solve_horizon(
    model: ModelLike | Sequence[ModelLike],
    measure: MeasureLike | Sequence[MeasureLike] = None,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    terminal_reward: ArrayLike | Mapping[Label, float] | None = None,
    tol: float = 1e-8,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> HorizonSolution:
    """Maximise the reward of ``horizon`` steps, with the risk nested step by step.

    For the risk of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment; or a list with one for each step, all with the
            same states. Nothing follows termination.
        measure: Any monotone, cash-additive measure, or a list with one for each step. By default,
            the expectation.
        horizon: The number of steps. By default, the length of those lists.
        discount: From 0 to 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, or a mapping from
            labels to them. They are not paid after termination.
        tol: The relative gap between the bounds that faster arithmetic may use up.
        checkpoint: A file to write the state to, every half minute and on stopping. If it exists,
            the solve goes on from it.
        strict: Raise `ConvergenceError` if rounding leaves the bounds far apart.
        progress: Show progress; by default, only on a terminal and for long solves.

    Returns:
        The (H, S) ``policy``, the (H + 1, S) ``value``, and its bounds ``lower`` and ``upper``.

    Raises:
        ModelError: A model is not valid or is a `TimedMDP`, or the models differ in their states.
        ValueError: The measure is not monotone and cash-additive, the horizon is missing or too
            long, a list does not have one entry for each step, or another setting is not valid.
        ConvergenceError: Rounding left the bounds far apart, and ``strict`` is set.

    Examples:
        Working pays 2 a step. Training pays nothing once, and then 5 a step, so it is worth it
        until the last step.

        >>> import rsmdp
        >>> job = rsmdp.MDP.from_outcomes(
        ...     state=["novice", "novice", "expert"],
        ...     action=["work", "train", "work"],
        ...     next_state=["novice", "expert", "expert"],
        ...     probability=1,
        ...     reward=[2, 0, 5],
        ... )
        >>> solution = rsmdp.solve_horizon(job, horizon=3)
        >>> [solution.action("novice", time) for time in range(3)]
        ['train', 'train', 'work']
    """
    horizon = check_count("horizon", listed_steps(horizon, model, measure))
    criterion = Horizon(horizon, check_discount(discount))
    return criterion.solve(
        criterion.read_model(model),
        cast(MeasureLike, measure),  # This criterion alone reads a list too.
        terminal_reward=terminal_reward,
        tol=tol,
        checkpoint=checkpoint,
        strict=strict,
        progress=progress,
    )


#: Takes the model, the measure of one time, the policy or None, and that time.
BuildOperator = Callable[[MDP, RiskMeasure, Policy | None, int], Operator]


def _table_operator(mdp: MDP, measure: RiskMeasure, policy: Policy | None, time: int) -> Operator:
    model = model_at(mdp, time)
    table = table_of(model)
    if policy is not None:
        changes_with_time = model is not mdp or not policy.is_stationary
        table = followed_table(model, policy.rule(time), time if changes_with_time else None)
    return bellman_operator(measure, with_sink(table))


class _Built(NamedTuple):
    """An operator, and what it was built from."""

    model: MDP
    measure: RiskMeasure
    rule: np.ndarray | None
    operator: Operator

    def serves(self, model: MDP, measure: RiskMeasure, rule: np.ndarray | None) -> bool:
        if model is not self.model or measure is not self.measure:
            return False
        if rule is None or self.rule is None:
            return rule is self.rule
        return np.array_equal(rule, self.rule)


def operators_of(
    policy: Policy | None,
    mdp: MDP,
    measure_at: Callable[[int], RiskMeasure],
    build: BuildOperator = _table_operator,
) -> Callable[[int], Operator]:
    """Return a function from the time to its operator: over all actions, or of the policy.

    It builds a new one only where the model, the measure or the rule has changed.
    """
    latest: _Built | None = None

    def operator_at(time: int) -> Operator:
        nonlocal latest
        model = model_at(mdp, time)
        measure = measure_at(time)
        rule = None if policy is None else policy.rule(time)
        if latest is None or not latest.serves(model, measure, rule):
            latest = _Built(model, measure, rule, build(mdp, measure, policy, time))
        return latest.operator

    return operator_at


class Pass(NamedTuple):
    """One backward pass: (H + 1, S) values, (H + 1, 1) bounds on their error, and (H, S) rows."""

    value: Floats
    error: Floats
    rows: Ints

    def bounded(self) -> Bounded[Floats]:
        return Bounded(self.value, self.value - self.error, self.value + self.error)


@dataclass(frozen=True)
class Induction:
    """Backward induction from the values ``last``, with each time's results kept."""

    operator_at: Callable[[int], Operator]
    last: Floats
    horizon: int
    discount: float
    progress: bool | None

    def estimate(self, tolerance: Tolerance, checkpoint: Checkpoint | None) -> Pass:
        """Find the values, with one bound on the error of all states at each time."""
        allowance = _FAST_ARITHMETIC_SHARE * tolerance.allowed(0.0) / (self.horizon + 1)
        return self._run(allowance, 0, checkpoint)

    def bound(self, side: int) -> Pass:
        """Round each value down if ``side`` is −1 and up if it is 1, so that it is a bound."""
        return self._run(0.0, side, None)

    def _run(self, allowance: float, side: int, checkpoint: Checkpoint | None) -> Pass:
        size = len(self.last)
        value = np.empty((self.horizon + 1, size))
        error = np.zeros((self.horizon + 1, 1))
        rows = np.empty((self.horizon, size), np.int32)
        value[self.horizon] = self.last

        left = self.horizon
        if checkpoint and checkpoint.saved:
            left -= len(checkpoint.saved["rows"])
            value[left:] = checkpoint.saved["value"]
            error[left:] = checkpoint.saved["error"]
            rows[left:] = checkpoint.saved["rows"]

        stages = backward_induction(
            self.operator_at, value[left], left, self.discount, allowance, side, error[left, 0]
        )
        with Monitor(progress=self.progress, total=left) as monitor:
            for stage in stages:
                time = stage.time
                value[time] = stage.value
                error[time] = stage.error
                rows[time] = stage.rows[:size]
                if checkpoint:
                    checkpoint.offer(value=value[time:], error=error[time:], rows=rows[time:])
                monitor.add(1, 2 * stage.error)
        return Pass(value, error, rows)


@dataclass(frozen=True)
class Horizon(NestedCriterion):
    horizon: int
    discount: float

    name = family = "horizon"
    solution_type = HorizonSolution
    options = ("terminal_reward", "tol", "strict", "progress")
    stationary = False

    def describe(self, mdp: Model) -> str:
        steps = f"{names_of(mdp).paid} over a finite horizon of {counted(self.horizon, 'step')}"
        return steps if self.discount == 1 else f"{steps}, discount {self.discount}"

    def read_model(self, model: ModelLike | Sequence[ModelLike]) -> MDP:
        return read_models(model, self.horizon)

    def read_measure(self, measure: MeasureLike | Sequence[MeasureLike]) -> Measures:
        return read_measures(measure, self.horizon)

    def evaluate(
        self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Option
    ) -> Solution:
        policy.require_steps(self.horizon)
        if policy.memory is not None:
            raise ModelError(
                "the policy depends on the reward so far, so it has no value by state; evaluate "
                "it with static=True"
            )
        return self.run(mdp, measure, policy, Options(**options))

    def identity(self, mdp: MDP, task: Task) -> tuple[object, ...]:
        rules = None if task.policy is None else task.policy.rules
        return self.flags, task.measures, self._terminal_values(mdp, task.options), rules

    def compute(self, mdp: MDP, task: Task) -> Attempt:
        tables = [table_of(model) for model in steps_of(mdp)]
        best_paying = max(tables, key=lambda table: table.largest_reward)
        tolerance = Tolerance.of(task.options.tol, best_paying)
        induction = self._induction(mdp, task, _table_operator)

        estimate = induction.estimate(tolerance, task.checkpoint)
        found = estimate.bounded()
        rows = estimate.rows
        all_errors_small = 2 * estimate.error.max() <= tolerance.allowed(0.0)
        met = bool(all_errors_small or tolerance.is_met(found).all())
        if self.horizon and (not met or _start_is_too_wide(induction, found, rows, tolerance)):
            # One error for all states is that of the largest. Give each state its own.
            upper = induction.bound(1).value
            lower, _, rows = induction.bound(-1)
            found = Bounded(np.add(lower, upper, out=estimate.value) / 2, lower, upper)

        scale = max(best_paying.largest_reward, np.abs(induction.last).max())
        converged = met or tolerance.has_converged(found, True, lambda: scale)
        solution = self._solution(mdp, task, found, _actions_of(tables, rows), converged)
        return Attempt(solution, "The measure is not computed accurately enough.")

    def _induction(self, mdp: MDP, task: Task, build: BuildOperator) -> Induction:
        last = self._terminal_values(mdp, task.options)
        operator_at = operators_of(task.policy, mdp, partial(measure_at, task.measures), build)
        return Induction(operator_at, last, self.horizon, self.discount, task.options.progress)

    def _terminal_values(self, mdp: Model, options: Options) -> Floats:
        """Read ``terminal_reward``, once it is clear that the solution will fit."""
        longest = min(MAX_HORIZON, MAX_ENTRIES // mdp.n_states)
        if self.horizon > longest:
            raise ValueError(
                f"horizon is {self.horizon:,}, but the limit for {mdp.n_states:,} states is "
                f"{longest:,}. For long runs, use solve_discounted or solve_average"
            )
        if options.terminal_reward is None:
            return np.zeros(mdp.n_states)
        return state_values("terminal_reward", options.terminal_reward, names_of(mdp))

    def _solution(
        self, mdp: Model, task: Task, found: Bounded[Floats], actions: Ints, converged: bool
    ) -> HorizonSolution:
        start = start_bounds(mdp, task.measure, select(found, 0))
        return HorizonSolution(
            **found._asdict(),
            policy=actions.astype(np.int64),
            converged=converged,
            iterations=self.horizon,
            horizon=self.horizon,
            discount=self.discount,
            **shared_fields(mdp, task.measures, start),
        )

    def _policy_field(self, policy: Policy) -> np.ndarray:
        """Return a rule for each time. The last one is repeated if the policy has fewer."""
        return policy.rules[np.arange(self.horizon).clip(max=len(policy.rules) - 1)]

    def _later_values(self, solution: HorizonSolution, time: int) -> Floats:
        time = check_count("time", time)
        if time >= self.horizon:
            raise ValueError(f"time must be below the horizon, {self.horizon}, not {time}")
        return self.discount * solution.value[time + 1]

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: HorizonSolution, margin: float
    ) -> Bools:
        table = table_of(mdp)
        operator = bellman_operator(measure, with_sink(table))
        margin += 2 * internals(solution).widest_gap()
        beaten = np.empty((self.horizon, table.n_rows), bool)
        for time, later in enumerate(solution.value[1:]):
            beaten[time] = falling_short(operator, self.discount * later, margin)[: table.n_rows]
        return beaten


def _start_is_too_wide(
    induction: Induction, found: Bounded[Floats], rows: Ints, tolerance: Tolerance
) -> bool:
    """Whether some value at time 0 misses ``tol`` at the scale of its own rewards."""
    table = induction.operator_at(0).table
    return bool(wider_than_tol(select(found, 0), tolerance, table, rows[0]).any())


def _actions_of(tables: list[Table], rows: Ints) -> Ints:
    """Turn (H, S) rows into actions, given one table for all times or one for each."""
    if len(tables) == 1:
        return tables[0].row_action[rows]
    return np.array([table.row_action[own] for table, own in zip(tables, rows, strict=True)])
