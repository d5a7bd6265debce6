"""The discounted criterion."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Bounded, Floats, Ints, Table, check_discount, internals
from rsmdp._files import FilePath
from rsmdp.checking import has_exact_form
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Model, ModelLike, names_of, table_of, with_sink
from rsmdp.solutions import DiscountedSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import (
    MORE_SWEEPS,
    Tolerance,
    largest_reachable_reward,
    select,
)
from rsmdp.solvers.criteria._nested import DEFAULT_SWEEPS, Attempt, NestedCriterion, Task
from rsmdp.solvers.criteria._one_step import falling_short
from rsmdp.solvers.criteria._resuming import first_values
from rsmdp.solvers.criteria._room import with_room
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.discounted._values import Values, find_values
from rsmdp.solvers.operators import bellman_operator

_TOO_NEAR_ONE = "Rounding grows as 1 / (1 − discount). Lower the discount, or use solve_average."


def solve_discounted(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    discount: float,
    tol: float = 1e-8,
    max_iterations: int | None = DEFAULT_SWEEPS,
    warm_start: DiscountedSolution | ArrayLike | None = None,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> DiscountedSolution:
    """Maximise the discounted reward, with the risk nested step by step.

    The value solves ``v(s) = max over actions of measure[r + discount · v(s′)]``. For the risk
    of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        discount: At least 0 and below 1.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``.
        max_iterations: The most sweeps over all actions.
        warm_start: An earlier discounted solution, or (S,) values to start from.
        checkpoint: A file to write the state to, every half minute and on stopping. If it exists,
            the solve goes on from it.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.

    Returns:
        The ``policy``, the ``value`` of each state, and its bounds ``lower`` and ``upper``.

    Raises:
        ModelError: The model is not valid, or its ambiguity does not go with the measure.
        ValueError: The measure is not monotone and cash-additive, or is not the mean on a
            `TimedMDP`; the discount or another setting is not valid; or ``checkpoint`` holds
            another solve.
        ConvergenceError: The bounds did not close, and ``strict`` is set. Its ``solution`` is the
            best one found.

    Examples:
        A coin pays 0 or 3 at each step. The worst three quarters of a toss average 1.

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 3])
        >>> solution = rsmdp.solve_discounted(coin, "es:0.75", discount=0.9)
        >>> solution.value.round(6).tolist()
        [10.0]
        >>> print(solution.lower[0] <= 10 <= solution.upper[0])
        True
    """
    criterion = Discounted(check_discount(discount, allow_one=False))
    return criterion.solve(
        model,
        measure,
        tol=tol,
        max_iterations=max_iterations,
        warm_start=warm_start,
        checkpoint=checkpoint,
        strict=strict,
        progress=progress,
    )


@dataclass(frozen=True)
class Discounted(NestedCriterion):
    discount: float

    name = family = "discounted"
    solution_type = DiscountedSolution
    options = ("tol", "max_iterations", "warm_start", "strict", "progress")

    def describe(self, mdp: Model) -> str:
        return f"discounted {names_of(mdp).paid}, discount {self.discount}"

    def identity(self, mdp: MDP, task: Task) -> tuple[object, ...]:
        return self.discount, task.measure

    def compute(self, mdp: MDP, task: Task) -> Attempt:
        options = task.options
        table = with_sink(table_of(mdp))
        tolerance = Tolerance.of(options.tol, table_of(mdp))
        w = self._first_potential(mdp, task, table)
        with Monitor(options.max_iterations, options.progress) as monitor:
            values = find_values(table, task.measure, self.discount, options.tol, monitor, w)
        if not has_exact_form(task.measure):
            values = _with_room(values, tolerance)

        def scale() -> Floats:
            return largest_reachable_reward(table.follow(values.rows))[: mdp.n_states]

        found = select(values.found, slice(mdp.n_states))
        converged = tolerance.has_converged(found, values.finished, scale)
        actions = table.row_action[values.rows]
        solution = self._solution(mdp, task, values, actions, converged, monitor.count)
        return Attempt(solution, _TOO_NEAR_ONE if values.finished else MORE_SWEEPS)

    def _first_potential(self, mdp: Model, task: Task, table: Table) -> Floats:
        """Return the ``w = discount · v`` to start from, over the states of ``table``."""
        return self.discount * first_values(task.options.warm_start, "value", mdp, table.n_states)

    def _solution(
        self, mdp: Model, task: Task, values: Values, actions: Ints, converged: bool, sweeps: int
    ) -> DiscountedSolution:
        """Leave out the sink, which ``values`` and ``actions`` may have."""
        found = select(values.found, slice(mdp.n_states))
        return DiscountedSolution(
            **found._asdict(),
            policy=actions[: mdp.n_states].astype(np.int64),
            converged=converged,
            iterations=sweeps,
            history=_padded_history(values.history, sweeps, found),
            discount=self.discount,
            certificate=np.array(values.potentials) if values.potentials else None,
            **shared_fields(mdp, task.measure, start_bounds(mdp, task.measure, found)),
        )

    def beaten_rows(
        self, mdp: MDP, measure: RiskMeasure, solution: DiscountedSolution, margin: float
    ) -> Bools | None:
        table = table_of(mdp)
        operator = bellman_operator(measure, with_sink(table))
        margin += 2 * internals(solution).widest_gap()
        return falling_short(operator, self.discount * solution.value, margin)[: table.n_rows]


def _with_room(values: Values, tolerance: Tolerance) -> Values:
    """Widen the bounds, and with them their history."""
    found = with_room(values.found, tolerance)
    lower, upper = values.history.T
    history = np.column_stack([lower.clip(max=found.lower[0]), upper.clip(min=found.upper[0])])
    return values._replace(found=found, history=history)


def _padded_history(history: Floats, sweeps: int, found: Bounded[Floats]) -> Floats:
    """Add a line for each sweep over a part of the model. Only the last bounds anything new."""
    padded = history[np.arange(sweeps).clip(max=len(history) - 1)]
    if sweeps > len(history):
        padded[-1] = found.lower[0], found.upper[0]
    return padded
