"""The best mean within limits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._core import Bounded, Floats, ModelError, check_number, check_tol
from rsmdp._files import FilePath
from rsmdp.measures import Expectation, MeasureLike, RiskMeasure, as_measure
from rsmdp.model import MDP, ModelLike
from rsmdp.policies import Policy
from rsmdp.solutions import ALL_POLICIES, THIS_POLICY, ConstrainedSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance, not_converged
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._families import family_for
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria._resuming import checkpoint_of
from rsmdp.solvers.criteria._start import shared_fields
from rsmdp.solvers.criteria.constrained._arguments import (
    infeasible,
    plain_model,
    read_limits,
    read_risk_limit,
    whole_return,
)
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, ROUNDING_GAP, Column, Search
from rsmdp.solvers.criteria.constrained._ending import OCCUPANCIES
from rsmdp.solvers.criteria.constrained._risk import check_limitable
from rsmdp.solvers.criteria.constrained._scoring import expectations, measure_of_return
from rsmdp.solvers.criteria.constrained._within_risk import within_risk
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.static import EXACT_TOL, ROUNDED_TOL
from rsmdp.solvers.operators import aversion_of

# The share of tol by which the policy keeps inside a limit, and to which that is checked.
_MARGIN, _CHECK = 1 / 16, 1 / 128
_UNBOUNDED = (
    "The value may be unbounded: some cycle pays or breaks even, and no limit holds it back."
)


def solve_constrained(
    model: ModelLike,
    *,
    limits: Mapping[str, float] | None = None,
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
        risk_limit: ``(measure, limit)`` asks for ``measure.risk(whole return) <= limit``. The
            measure is `ExpectedShortfall`, `ValueAtRisk` or `Entropic`.
        least_risk: Such a measure, to minimise first. The mean is then the best at that risk.
        mean_at_least: With ``least_risk``, the mean reward that is required.
        discount: The criterion is chosen as in `solve`; by default, the long-run average. The whole
            return needs a horizon, a discount, or episodes of bounded length.
        horizon: The number of steps.
        total: Add up until termination, among the policies that surely end or come to rest.
        tol: The relative gap allowed between the bounds. By default 1e-8, or 1e-2 where the returns
            are too many and have to be rounded.
        resolution: Round the returns to this many points over their range.
        checkpoint: As in `solve_average`. It is for limits on costs, with no horizon.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.

    Raises:
        InfeasibleError: No policy meets the limits. It has the closest ones that can be met.
    """
    mdp, tol = plain_model(model), None if tol is None else check_tol(tol)
    criterion, limits = family_for(discount, horizon, total), read_limits(mdp, limits)
    if (risk_limit is not None or mean_at_least is not None) and (least_risk is None) == (
        risk_limit is None
    ):
        raise ValueError("pass either risk_limit, or least_risk with or without mean_at_least")
    if risk_limit is not None and mean_at_least is not None:
        raise ValueError("mean_at_least goes with least_risk, and not with risk_limit")
    if checkpoint is not None and not (criterion.stationary and risk_limit is least_risk is None):
        raise ValueError("a checkpoint is for limits on costs, with no horizon")
    with checkpoint_of(checkpoint, mdp, criterion, limits), Monitor(progress=progress) as monitor:
        if risk_limit is None and least_risk is None:
            if resolution is not None:
                raise ValueError("resolution applies only to the risk of the whole return")
            fields, advice = within_costs(
                mdp, criterion, limits, Tolerance.of(tol or EXACT_TOL, mdp._table), monitor
            )
        else:
            measure, limit = (
                (least_risk, None) if risk_limit is None else read_risk_limit(risk_limit)
            )
            mean = (
                -np.inf if mean_at_least is None else check_number("mean_at_least", mean_at_least)
            )
            problem = whole_return(mdp, criterion, tol, monitor)
            criterion = (
                Discounted(problem.discount)
                if problem.horizon is None
                else Horizon(problem.horizon, problem.discount)
            )
            fields, advice = within_risk(
                problem, check_limitable(as_measure(measure)), limit, mean, limits, resolution
            )
    solution = constrained_solution(
        mdp, criterion, Expectation(), limits=limits, iterations=monitor.count, **fields
    )
    if strict and not solution.converged:
        raise not_converged(solution, advice)
    return solution


def constrained_solution(
    mdp: MDP, criterion: Criterion, measure: RiskMeasure, found: Bounded, **fields: Any
) -> ConstrainedSolution:
    flags = {"horizon": None, "discount": 1.0} | criterion.flags
    over = criterion.family.replace(
        "static", "discounted" if flags["horizon"] is None else "horizon"
    )
    shared = shared_fields(mdp, measure, None) | {"bounds_cover": ALL_POLICIES}
    return ConstrainedSolution(**found._asdict(), over=over, **flags, **shared | fields)  # type: ignore[arg-type]


def within_costs(
    mdp: MDP, criterion: Criterion, limits: dict[str, float], tolerance: Tolerance, monitor: Monitor
) -> tuple[dict[str, Any], str]:
    """Return the fields of the solution, and advice in case it has not converged."""
    occupancy = OCCUPANCIES[criterion.family](mdp, criterion, list(limits))

    def price(weights: Floats, accuracy: float) -> tuple[Column, float]:
        before, found = occupancy.sweeps, occupancy.price(weights, accuracy)
        monitor.add(occupancy.sweeps - before, accuracy)
        return found

    column, upper = price(np.eye(len(limits) + 1)[0], tolerance.allowed(0.0) / 8)
    columns, bounds = (
        [column._replace(prices=np.zeros(len(limits)))],
        np.array(list(limits.values())),
    )
    search = Search(
        price, columns, bounds, tolerance.allowed, occupancy.paid.largest[1:], upper=upper
    )
    if not search.become_feasible(True):
        raise infeasible(limits, search.attained[1:], search.upper == -np.inf)
    mixture = search.run().settled(_MARGIN * tolerance.tol)
    markov = occupancy.markov_policy(mixture)
    parts = (
        tuple((weight, occupancy.policy_of(column.plan)) for weight, column in mixture)
        if criterion.stationary
        else ()
    )
    prices, slack = search.final_prices(), max(tolerance.tol / 4, 2 * COST_ROUNDING) * search.scales
    for policy in (
        [markov] + [replace(parts[0][1], mixture=parts)] * (len(parts) > 1) if parts else [markov]
    ):
        found = expectations(mdp, policy, criterion, _CHECK * tolerance.tol)
        costs = np.array([found[name] for name in limits]).reshape(-1, 3)
        meets = bool((costs[:, 1] <= bounds + slack).all())
        if meets and found[None].upper >= search.value - tolerance.allowed(search.value) / 4:
            break
    # What rounding may take a cost past its limit is paid for at the limit's price.
    lower = (
        found[None].lower - float(prices @ (costs[:, 2] - bounds).clip(min=0)) if meets else -np.inf
    )
    result = Bounded(found[None].value, lower, max(search.upper, found[None].value))

    def is_at_rounding() -> bool:
        visits = sum(weight * occupancy.of_rows(column.plan) for weight, column in mixture)
        scale = float(occupancy.paid.sizes[0] @ visits + prices @ search.scales)
        return result.upper - lower <= ROUNDING_GAP * scale < np.inf

    fields = {
        "found": result,
        "policy": policy.as_mixed()
        if policy.mixture
        else policy.rules[0]
        if criterion.stationary
        else policy.rules,
        "costs": {name: each.value for name, each in found.items() if name is not None},
        "prices": dict(zip(limits, prices.tolist(), strict=True)),
        "converged": bool(tolerance.is_met(result)) or is_at_rounding(),
    }
    return fields, occupancy.advice or (_UNBOUNDED if search.upper == np.inf else "Raise tol.")


def evaluate_mixture(
    mdp: MDP,
    policy: Policy,
    measure: MeasureLike,
    criterion: Criterion,
    tol: float | None = None,
    strict: bool = True,
    **_: Any,
) -> ConstrainedSolution:
    """Return the value of a policy that draws one of several plans at the start."""
    measure, tolerance = as_measure(measure), Tolerance.of(tol or EXACT_TOL, mdp._table)
    if aversion_of(measure) != 0 and criterion.family != "static":
        raise ModelError(
            "the policy draws one of several plans at the start, so under risk evaluate it with "
            "static=True"
        )
    found = expectations(mdp, policy, criterion, tolerance.tol / 2)
    if aversion_of(measure) != 0:
        found[None] = measure_of_return(
            mdp, policy, measure, criterion.flags.get("horizon"), criterion.flags["discount"]
        )
        tolerance = tolerance if tol else Tolerance(ROUNDED_TOL, mdp._table.largest_reward)
    flags = {"horizon": None, "discount": 1.0} | criterion.flags
    mixed = policy.as_mixed()
    solution = constrained_solution(
        mdp,
        criterion,
        measure,
        found[None],
        policy=mixed
        if policy.memory
        else replace(mixed, plans=tuple(replace(plan, **flags) for plan in mixed.plans)),  # type: ignore[arg-type]
        limits={},
        costs={name: each.value for name, each in found.items() if name is not None},
        prices={},
        converged=bool(tolerance.is_met(found[None])),
        iterations=0,
        bounds_cover=THIS_POLICY,
    )
    if strict and not solution.converged:
        raise not_converged(solution, "rsmdp.simulate estimates its value.")
    return solution


@dataclass(frozen=True)
class Constrained(Criterion):
    over: str
    horizon: int | None
    discount: float

    name = family = "constrained"
    solution_type = ConstrainedSolution
    options = (
        "limits",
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
        return family_for(
            self.discount if self.over in ("discounted", "horizon") else None,
            self.horizon,
            self.over == "total",
        )

    @property
    def title(self) -> str:
        return f"{self.unconstrained.title} within limits"

    def describe(self, mdp: MDP) -> str:
        return self.unconstrained.describe(mdp)

    def solve(self, model: ModelLike, measure: MeasureLike, **options: Any) -> ConstrainedSolution:
        """Maximise the mean within the limits that ``options`` give."""
        if aversion_of(as_measure(measure)) != 0:
            raise ValueError("within limits the mean is maximised; pass a measure as risk_limit")
        flags = self.unconstrained.flags
        return solve_constrained(model, total=self.over == "total", **flags, **options)
