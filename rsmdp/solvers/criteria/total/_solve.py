"""The total reward until termination: ``v = Tv``, with nothing after the end.

See Bertsekas and Tsitsiklis, *An analysis of stochastic shortest path problems*, 1991, and under
risk Denardo and Rothblum, *Optimal stopping, exponential utility, and linear programming*, 1979.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bools, Floats, Table
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Model, ModelLike, names_of, table_of, with_sink
from rsmdp.solutions import TotalSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import (
    MORE_SWEEPS,
    Tolerance,
    largest_reachable_reward,
    select,
)
from rsmdp.solvers.criteria._nested import DEFAULT_SWEEPS, Attempt, NestedCriterion, Task
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.total._against_nature import totals_against_nature
from rsmdp.solvers.criteria.total._game import is_game
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.total._totals import find_totals
from rsmdp.solvers.operators import aversion_of, solvable_measure

_MAY_CANCEL = (
    "The process can probably circle for ever on rewards that cancel, so that one bound has no "
    "proof. Use a discount or a horizon, or put a small cost on each step."
)
_TOO_SLOW = (
    "The best policies take too long to end, so rounding errors add up, and the model is too large "
    "to solve with more digits. Use a discount or a horizon, or raise tol."
)


def solve_total(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    tol: float = 1e-8,
    max_iterations: int | None = DEFAULT_SWEEPS,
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

    Returns:
        The ``policy``, the ``value`` of each state, and its bounds ``lower`` and ``upper``.

    Raises:
        ModelError: The model is not valid or is on a cluster, or its ambiguity does not go with the
            measure.
        ValueError: The measure is another one, a setting is not valid, or ``checkpoint`` holds
            another solve.
        ConvergenceError: The bounds did not close or the start has no value, and ``strict`` is set.

    Examples:
        Each try costs 1, and succeeds with probability 1/2. With enough aversion, the small chance
        of very many tries outweighs everything else.

        >>> import rsmdp
        >>> tries = rsmdp.MDP.from_outcomes(0, 0, 0, 0.5, -1, terminated=[False, True])
        >>> round(rsmdp.solve_total(tries).start_value, 6)
        -2.0
        >>> rsmdp.solve_total(tries, "entropic:1").start_value
        -inf
    """
    return Total().solve(
        model,
        measure,
        tol=tol,
        max_iterations=max_iterations,
        checkpoint=checkpoint,
        strict=strict,
        progress=progress,
    )


@dataclass(frozen=True)
class Total(NestedCriterion):
    name = family = "total"
    solution_type = TotalSolution
    options = ("tol", "max_iterations", "strict", "progress")
    title = "total reward"

    def describe(self, mdp: Model) -> str:
        return f"total {names_of(mdp).paid} until termination"

    def solvable(self, measure: MeasureLike) -> RiskMeasure:
        checked = solvable_measure(measure)
        if aversion_of(checked) is None and not checked.coherent:
            raise ValueError(
                "solve_total takes Expectation or Entropic or a coherent measure, such as "
                f"ExpectedShortfall, MeanES or EVaR, not {checked!r}. solve_horizon and "
                "solve_discounted take other measures"
            )
        return checked

    def compute(self, mdp: MDP, task: Task) -> Attempt:
        options = task.options
        table = table_of(mdp).spelled_out()
        tolerance = Tolerance.of(options.tol, table)
        with Monitor(options.max_iterations, options.progress) as monitor:
            totals = _find(table, task.measure, options.tol, monitor)

        # A state whose rewards have no sum is a failure only if the process can start there.
        found = totals.found
        least, most = table.reward_range
        undefined = np.isnan(found.value) & (totals.finished and least < 0 < most)
        undefined_starts = undefined & (mdp.initial > 0)
        solution = TotalSolution(
            **found._asdict(),
            policy=table.row_action[totals.rows].astype(np.int64),
            converged=_has_converged(table, totals, tolerance, undefined & ~undefined_starts),
            iterations=monitor.count,
            **shared_fields(mdp, task.measure, start_bounds(mdp, task.measure, found)),
        )

        excused = False
        if not totals.provable:
            unprovable = np.isinf(found.value) | np.isinf(found.upper) | undefined
            excused = _has_converged(table, totals, tolerance, unprovable & ~undefined_starts)
        return Attempt(solution, _advice(mdp, totals, undefined_starts), excused)


def _find(table: Table, measure: RiskMeasure, tol: float, monitor: Monitor) -> Totals:
    """Solve directly, or as a game against nature if the measure or the ambiguity needs that."""
    if not is_game(table, measure):
        return find_totals(table, measure, tol, monitor).with_sign_of(table)

    return totals_against_nature(table, measure, tol, monitor).with_sign_of(table)


def _has_converged(table: Table, totals: Totals, tolerance: Tolerance, ignored: Bools) -> bool:
    """Whether the bounds are close enough in all states but the ``ignored``."""
    found = select(totals.found, ~ignored) if ignored.any() else totals.found

    def scale() -> Floats:
        chain = with_sink(table.follow(totals.rows))
        return largest_reachable_reward(chain)[: table.n_states][~ignored]

    return tolerance.has_converged(found, totals.finished, scale)


def _advice(mdp: MDP, totals: Totals, undefined_starts: Bools) -> str:
    if undefined_starts.any():
        state = names_of(mdp).state(int(undefined_starts.argmax()))
        return (
            f"From {state} the process need not end, and its rewards have no sum: they oscillate, "
            "or endless gains and losses cancel. Use solve_average or a discount, or start "
            "elsewhere."
        )
    if not totals.finished:
        return MORE_SWEEPS
    least, most = table_of(mdp).reward_range
    is_half_open = np.isinf(totals.lower) != np.isinf(totals.upper)
    return _MAY_CANCEL if least < 0 < most and is_half_open.any() else _TOO_SLOW
