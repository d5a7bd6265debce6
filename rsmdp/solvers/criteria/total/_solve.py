"""The total reward until termination: ``v = Tv``, with nothing after the end.

See Bertsekas and Tsitsiklis, *An analysis of stochastic shortest path problems*, 1991, and under
risk Denardo and Rothblum, *Optimal stopping, exponential utility, and linear programming*, 1979.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp._core import Bools, Bounded
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, ModelLike, as_mdp, with_sink
from rsmdp.solutions import TotalSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance, largest_in_reach
from rsmdp.solvers.criteria._criterion import Criterion, for_any_model
from rsmdp.solvers.criteria._resuming import checkpoint_of
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.games import verify_game
from rsmdp.solvers.criteria.total._bounds import Totals
from rsmdp.solvers.criteria.total._game import is_game, totals_of_game
from rsmdp.solvers.criteria.total._totals import find_totals
from rsmdp.solvers.criteria.total._verify import verify_totals
from rsmdp.solvers.operators import aversion_of, solvable_measure

_TOO_SLOW = (
    "The best policies take too long to end, and the model is too large for more digits. "
    "Use a discount or a horizon, or raise tol."
)


@for_any_model("total")
def solve_total(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> TotalSolution:
    """Maximise the reward until termination, with the risk nested step by step.

    Staying for ever where nothing is paid, as in a zero-reward absorbing state, counts as an end.
    An unbounded value is -inf or +inf, and a bound that cannot be proven is infinite. For the
    expectation and the entropic measure, this is also the risk of the whole return.

    Args:
        model: An `MDP` or a Gymnasium environment.
        measure: `Expectation` (the default), `Entropic`, or a coherent measure.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``. If all rewards have one sign, to ``|value|`` alone.
        max_iterations: The most sweeps over all actions.
        checkpoint: A file to write the state to, every half minute and on stopping. If it exists,
            the solve goes on from it.
        strict: Raise `ConvergenceError` if the iteration does not finish, or the start has no
            value because the sum of rewards oscillates for ever.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    mdp, measure = as_mdp(model), solvable_measure(measure)
    if aversion_of(measure) is None and not measure.coherent:
        raise ValueError(
            f"solve_total takes Expectation or Entropic or a coherent measure, not {measure!r}. "
            "solve_horizon and solve_discounted take other measures"
        )
    table, tolerance = mdp._table, Tolerance.of(tol, mdp._table)
    with (
        checkpoint_of(checkpoint, mdp, "total", measure),
        Monitor(max_iterations, progress) as monitor,
    ):
        if is_game(table, measure):
            found, rows, _ = totals_of_game(with_sink(table), measure, tolerance.tol, monitor)
            provable = (
                monitor.left < 1 or not (np.isfinite(found.lower) & (found.upper == np.inf)).any()
            )
            totals = Totals(*found, rows, provable, monitor.left > 0).first(mdp.n_states)
        else:
            totals = find_totals(table, measure, tolerance.tol, monitor).with_sign_of(table)
    found = totals.found
    undefined = np.isnan(found.value) & totals.finished
    advice = MORE_SWEEPS if not totals.finished else _TOO_SLOW
    if (at_start := undefined & (mdp.initial > 0)).any():
        advice = (
            f"From {mdp._names.state(int(at_start.argmax()))} the process need not end, and its "
            "rewards have no sum: they oscillate, or endless gains and losses cancel. Use "
            "solve_average or a discount, or start elsewhere."
        )

    def has_converged(excused: Bools) -> bool:
        kept = Bounded(*(each[~excused] for each in found)) if excused.any() else found
        scale = lambda: largest_in_reach(with_sink(table.follow(totals.rows)))  # noqa: E731
        return tolerance.has_converged(
            kept, totals.finished, lambda: scale()[: len(excused)][~excused]
        )

    solution = TotalSolution(
        **found._asdict(),
        policy=table.row_action[totals.rows].astype(np.int64),
        converged=has_converged(undefined & ~at_start),
        iterations=monitor.count,
        **shared_fields(mdp, measure, start_bounds(mdp, measure, found)),
    )
    if not totals.provable:  # No effort would close those bounds, so they are no cause to raise.
        unbounded = np.isinf(found.value) | np.isinf(found.upper)
        strict = strict and not has_converged((unbounded | undefined) & ~at_start)
    return Total().deliver(mdp, measure, solution, strict, advice)


@dataclass(frozen=True)
class Total(Criterion):
    name, solver, solution_type = "total", solve_total, TotalSolution
    title = "total reward"

    def describe(self, mdp: MDP) -> str:
        return f"total {mdp._names.paid} until termination"

    def verify(self, mdp: MDP, measure: RiskMeasure, solution: Any) -> bool:
        if is_game(mdp._table, measure):
            return verify_game(
                with_sink(mdp._table),
                solution,
                lambda table, tol: totals_of_game(table, measure, 100 * tol, Monitor(), tol),
            )
        return verify_totals(mdp, measure, solution)
