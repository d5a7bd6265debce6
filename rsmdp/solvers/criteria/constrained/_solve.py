"""The best mean within limits: the public function, and its criterion.

`within_costs` solves limits on costs alone, and `within_risk` those with one on the risk.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from rsmdp._core import check_tol, internals, warn
from rsmdp._files import FilePath
from rsmdp.measures import Expectation, MeasureLike, RiskMeasure, as_measure
from rsmdp.model import Model, ModelLike, table_of
from rsmdp.solutions import ConstrainedSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance, not_converged
from rsmdp.solvers.criteria._criterion import Criterion, Option
from rsmdp.solvers.criteria._families import family_for
from rsmdp.solvers.criteria._resuming import checkpoint_of
from rsmdp.solvers.criteria.constrained._arguments import (
    plain_model,
    read_risk_request,
    summing_criterion,
    whole_return_problem,
)
from rsmdp.solvers.criteria.constrained._limits import read_limits
from rsmdp.solvers.criteria.constrained._outcome import as_solution
from rsmdp.solvers.criteria.constrained._within_costs import within_costs
from rsmdp.solvers.criteria.constrained.risk import within_risk
from rsmdp.solvers.criteria.static import EXACT_TOL
from rsmdp.solvers.operators import aversion_of


def solve_constrained(
    model: ModelLike,
    *,
    limits: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    risk_limit: tuple[RiskMeasure | str, float] | None = None,
    least_risk: MeasureLike = None,
    mean_at_least: float | None = None,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    tol: float | None = None,
    resolution: int | None = None,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> ConstrainedSolution:
    """Maximise the mean from the model's start, within limits on costs or on risk.

    Args:
        model: An `MDP` or a Gymnasium environment.
        limits: The most that each further cost may be in expectation, added up as the reward is.
        at_least: Likewise the least that each may be. A cost may have a limit on both sides.
        risk_limit: ``(measure, limit)`` asks for ``measure.risk(whole return) <= limit``. The
            measure is `ExpectedShortfall`, `ValueAtRisk` or `Entropic`.
        least_risk: Such a measure, to minimise first. The mean is then the best at that risk.
        mean_at_least: With ``least_risk``, the mean reward that is required.
        discount: The criterion is chosen as in `solve`; by default, the long-run average. With a
            limit on risk, the default is the whole return until termination.
        horizon: The number of steps.
        total: Add up until termination, among the policies that surely end or come to rest.
        tol: The relative gap allowed between the bounds. By default 1e-8, or 1e-2 where the returns
            are too many and have to be rounded. No rounding meets that where the best mean jumps
            near the limit on risk, or that limit lies within the bounds on the least risk. The
            default then returns what is proven, with ``converged`` false; a given ``tol`` raises.
        resolution: Round the returns to this many points over their range.
        checkpoint: As in `solve_average`. It is for limits on costs, with no horizon.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.

    Returns:
        The policy, with its mean, its costs and the price of each limit.

    Raises:
        InfeasibleError: No policy meets the limits. It has the closest ones that can be met.
        ModelError: The model has no such cost, or is timed, has ambiguity or is on a cluster.
        ValueError: The measure is another one, or the arguments do not go together.
        ConvergenceError: The bounds did not close, and ``strict`` is set.

    Examples:
        Resting pays 2 a step. Working pays nothing, and serves one customer.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [2, 0], costs={"served": [0, 1]})
        >>> best = rsmdp.solve_constrained(mdp, at_least={"served": 0.25})
        >>> round(best.value, 6), round(best.prices["served"], 6)
        (1.5, -2.0)
    """
    mdp = plain_model(model)
    tol = None if tol is None else check_tol(tol)
    criterion = family_for(discount, horizon, total)
    cost_limits = read_limits(mdp, limits, at_least)
    request = read_risk_request(risk_limit, least_risk, mean_at_least)
    if checkpoint is not None and (request is not None or not criterion.stationary):
        raise ValueError(
            "a checkpoint is for limits on costs, with no horizon; leave checkpoint= out"
        )
    if resolution is not None and request is None:
        raise ValueError(
            "resolution applies only to the risk of the whole return; leave it out, or pass "
            "risk_limit or least_risk"
        )

    facts: list[object] = [criterion, cost_limits.at_most]
    if cost_limits.at_least:  # Checkpoints without any were stored without this fact.
        facts.append(cost_limits.at_least)
    with checkpoint_of(checkpoint, mdp, *facts), Monitor(progress=progress) as monitor:
        if request is None:
            tolerance = Tolerance.of(tol or EXACT_TOL, table_of(mdp))
            outcome = within_costs(mdp, criterion, cost_limits, tolerance, monitor)
        else:
            problem = whole_return_problem(mdp, criterion, tol, monitor)
            criterion = summing_criterion(problem.horizon, problem.discount)
            outcome = within_risk(problem, request, cost_limits, resolution)

    solution = as_solution(outcome, mdp, criterion, Expectation(), monitor.count)
    internals(solution).proof.source = mdp, None
    if strict and not (solution.converged or outcome.excused):
        raise not_converged(solution, outcome.advice)
    if strict and outcome.may_break_limit:
        warn(
            f"the policy may break the limit of {solution.risk_limit:.9g}: its risk is only proven "
            f"to be at most {solution.risk:.9g}. The limit is too near the least risk to tell if "
            "it can be met; loosen it to that figure, or pass a tol"
        )
    return solution


@dataclass(frozen=True)
class Constrained(Criterion):
    """The mean within limits. ``over`` names the family by which rewards and costs add up."""

    over: str
    horizon: int | None
    discount: float

    name = family = "constrained"
    solution_type = ConstrainedSolution
    options = (
        "limits",
        "at_least",
        "risk_limit",
        "least_risk",
        "mean_at_least",
        "tol",
        "resolution",
        "strict",
        "progress",
    )
    has_checkpoints = True
    risk, risk_in_words = "whole return", ", within limits"
    stationary = False

    @property
    def unconstrained(self) -> Criterion:
        """The criterion that adds up the rewards in the same way."""
        discount = self.discount if self.over in ("discounted", "horizon") else None
        return family_for(discount, self.horizon, self.over == "total")

    @property
    def title(self) -> str:
        return f"{self.unconstrained.title} within limits"

    def describe(self, mdp: Model) -> str:
        return self.unconstrained.describe(mdp)

    def solve(
        self, model: ModelLike, measure: MeasureLike, **options: Option
    ) -> ConstrainedSolution:
        """Maximise the mean within the limits that ``options`` give."""
        if aversion_of(as_measure(measure)) != 0:
            raise ValueError("within limits the mean is maximised; pass a measure as risk_limit")
        flags = self.unconstrained.flags
        return solve_constrained(model, total=self.over == "total", **flags, **options)
