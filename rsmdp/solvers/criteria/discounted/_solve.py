"""The discounted criterion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Bounded, check_discount
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, ModelLike, as_mdp, with_sink
from rsmdp.solutions import DiscountedSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._checking import brackets_the_fixed_point, contains, rows_of_rule
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, largest_in_reach
from rsmdp.solvers.criteria._criterion import Criterion, for_any_model
from rsmdp.solvers.criteria._one_step import falling_short
from rsmdp.solvers.criteria._resuming import checkpoint_of, first_values
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.discounted._values import (
    find_values,
    proven_bounds,
    values_by_components,
)
from rsmdp.solvers.operators import bellman_operator, solvable_measure


@for_any_model("discounted")
def solve_discounted(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    discount: float,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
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
    """
    mdp, measure = as_mdp(model), solvable_measure(measure)
    table, size, tolerance = with_sink(mdp._table), mdp.n_states, Tolerance.of(tol, mdp._table)
    discount = check_discount(discount, allow_one=False)
    start = discount * first_values(warm_start, "value", mdp, table.n_states)
    with (
        checkpoint_of(checkpoint, mdp, discount, measure),
        Monitor(max_iterations, progress) as monitor,
    ):
        values = find_values(table, measure, discount, tolerance.tol, monitor, start)
    found, rows = Bounded(*(each[:size] for each in values.found)), values.rows
    # Sweeps over a part of the model bound nothing new until the last of them.
    history = values.history[np.arange(monitor.count).clip(max=len(values.history) - 1)]
    if len(history) > len(values.history):
        history[-1] = found.lower[0], found.upper[0]
    solution = DiscountedSolution(
        **found._asdict(),
        policy=table.row_action[rows[:size]].astype(np.int64),
        converged=tolerance.has_converged(
            found, values.finished, lambda: largest_in_reach(table.follow(rows))[:size]
        ),
        iterations=monitor.count,
        history=history,
        discount=discount,
        certificate=np.array(values.potentials) if values.potentials else None,
        **shared_fields(mdp, measure, start_bounds(mdp, measure, found)),
    )
    advice = "Rounding grows as 1 / (1 − discount). Lower the discount, or use solve_average."
    return Discounted(discount).deliver(
        mdp, measure, solution, strict, advice if values.finished else MORE_SWEEPS
    )


@dataclass(frozen=True)
class Discounted(Criterion):
    discount: float

    name, solver, solution_type = "discounted", solve_discounted, DiscountedSolution

    def describe(self, mdp: MDP) -> str:
        return f"discounted {mdp._names.paid}, discount {self.discount}"

    def verify(self, mdp: MDP, measure: RiskMeasure, solution: Any) -> bool:
        table = with_sink(mdp._table)
        if (rows := rows_of_rule(table, solution.policy)) is None:
            return False
        if (potentials := solution.certificate) is None:
            if brackets_the_fixed_point(table, measure, self.discount, rows, solution):
                return True
            again = values_by_components(bellman_operator(measure, table), self.discount, Monitor())
            if again and (again.rows == rows).all() and contains(solution, again.found):
                return True
            potentials = self.discount * table.padded(solution.value)[None]
        if potentials.shape[1:] != (table.n_states,) or not np.isfinite(potentials).all():
            return False
        return contains(solution, proven_bounds(table, measure, self.discount, rows, potentials))

    def beaten_rows(self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float) -> Bools:
        operator = bellman_operator(measure, with_sink(mdp._table))
        margin += 2 * solution._widest_gap()
        return falling_short(operator, self.discount * solution.value, margin)[: mdp._table.n_rows]
