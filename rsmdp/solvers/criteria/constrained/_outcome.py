"""What a search within limits hands back."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from rsmdp._core import Bounded, Floats, InfeasibleError
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.policies import MixedPolicy
from rsmdp.solutions import ALL_POLICIES, ConstrainedSolution
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._start import shared_fields
from rsmdp.solvers.criteria.constrained._arguments import horizon_and_discount, summing_criterion
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING
from rsmdp.solvers.criteria.constrained._limits import CostLimits

# Costs may pass their limits by rounding, so bounds this close, relatively, can get no closer.
_ROUNDING_GAP = 16 * COST_ROUNDING


class RiskReport(NamedTuple):
    """The fields of a `ConstrainedSolution` that describe a limit on risk."""

    measure: str | None = None
    limit: float | None = None
    attained: float | None = None
    price: float | None = None
    least: float | None = None


class Outcome(NamedTuple):
    """A policy with its mean reward, and what else a `ConstrainedSolution` says of it.

    Attributes:
        advice: What to tell the user if it has not converged.
        excused: Whether its open bounds are no cause to raise. No grid closes them where the mean
            jumps with the limit, so by default it is enough that the risk is pinned down.
        may_break_limit: Whether its risk is not proven to be within the limit on it.
    """

    mean: Bounded[float]
    policy: Floats | MixedPolicy
    limits: CostLimits
    costs: dict[str, float]
    prices: dict[str, float]
    converged: bool
    advice: str
    risk: RiskReport = RiskReport()
    bound_prices: dict[str, float] | None = None
    bounds_cover: str = ALL_POLICIES
    excused: bool = False
    may_break_limit: bool = False


def mean_has_converged(
    tolerance: Tolerance, mean: Bounded[float], scale: Callable[[], float]
) -> bool:
    """Apply `Tolerance.has_converged` to the bounds of column generation.

    ``scale`` gives the size of the rewards collected plus that of the priced limits. It may take a
    linear solve, so it is called only if the bounds miss ``tol``.
    """
    scale = cache(scale)
    at_rounding = False
    if not tolerance.is_met(mean):
        at_rounding = mean.upper - mean.lower <= _ROUNDING_GAP * scale() < math.inf
    return tolerance.has_converged(mean, at_rounding, scale)


def mean_out_of_reach(least_mean: float, closest: float, limits: CostLimits) -> InfeasibleError:
    """Return the error for a required mean that no policy within the ``limits`` has."""
    return InfeasibleError(
        f"no policy has a mean of at least {least_mean:.9g}. The closest that can be met is "
        f"{closest:.9g}",
        limits.by_name() | {"mean": closest},
    )


def as_solution(
    outcome: Outcome, mdp: MDP, criterion: Criterion, measure: RiskMeasure, iterations: int
) -> ConstrainedSolution:
    """Return the public result. ``criterion`` says how its rewards and costs were added up."""
    horizon, discount = horizon_and_discount(criterion)
    if criterion.family == "static":
        criterion = summing_criterion(horizon, discount)
    shared = shared_fields(mdp, measure, None)
    shared["bounds_cover"] = outcome.bounds_cover
    return ConstrainedSolution(
        value=outcome.mean.value,
        lower=outcome.mean.lower,
        upper=outcome.mean.upper,
        policy=outcome.policy,
        converged=outcome.converged,
        iterations=iterations,
        over=criterion.family,
        horizon=horizon,
        discount=discount,
        limits=outcome.limits.at_most,
        at_least=outcome.limits.at_least or None,
        costs=outcome.costs,
        prices=outcome.prices,
        bound_prices=outcome.bound_prices,
        risk_measure=outcome.risk.measure,
        risk_limit=outcome.risk.limit,
        risk=outcome.risk.attained,
        risk_price=outcome.risk.price,
        least_risk=outcome.risk.least,
        **shared,
    )
