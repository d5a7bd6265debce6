"""Check the arguments that the constrained problems share."""

import math
from typing import NamedTuple

from rsmdp._core import check_count, check_number
from rsmdp.measures import (
    Entropic,
    Expectation,
    ExpectedShortfall,
    MeasureLike,
    RiskMeasure,
    ValueAtRisk,
    as_measure,
)
from rsmdp.model import MDP, ModelLike, as_model
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._criterion import Criterion, variant_for
from rsmdp.solvers.criteria.static import (
    LEAST_RESOLUTION,
    StaticProblem,
    episode_length,
    nested_criterion,
)
from rsmdp.solvers.criteria.total import Total

# One over a smaller tail would overflow in a product with a price.
_LEAST_TAIL = 1e-100


class RiskRequest(NamedTuple):
    """What is asked of the risk of the whole return.

    Attributes:
        limit: The most that the risk may be, or None to minimise it.
        least_mean: When it is minimised, the mean that is required; −inf for any.
    """

    measure: RiskMeasure
    limit: float | None
    least_mean: float


def plain_model(model: ModelLike) -> MDP:
    """Return the model, or refuse a kind of model that takes no limits."""
    mdp = as_model(model)
    variant_for("constrained", mdp)
    return mdp


def read_risk_request(
    risk_limit: object, least_risk: MeasureLike, mean_at_least: float | None
) -> RiskRequest | None:
    """Check the arguments of `solve_constrained` about risk. Return None if there are none."""
    if risk_limit is None and least_risk is None and mean_at_least is None:
        return None
    if (risk_limit is None) == (least_risk is None):
        raise ValueError("pass either risk_limit, or least_risk with or without mean_at_least")

    if risk_limit is None:
        least_mean = -math.inf
        if mean_at_least is not None:
            least_mean = check_number("mean_at_least", mean_at_least)
        return RiskRequest(read_limited_measure(least_risk), None, least_mean)

    if mean_at_least is not None:
        raise ValueError("mean_at_least goes with least_risk, and not with risk_limit")
    if not (isinstance(risk_limit, tuple | list) and len(risk_limit) == 2):
        raise ValueError(
            f"risk_limit must be (measure, limit), as in ('es:0.1', 20), not {risk_limit!r:.60}"
        )
    measure, limit = risk_limit
    limit = check_number("the limit on risk", limit)
    return RiskRequest(read_limited_measure(measure), limit, -math.inf)


def read_limited_measure(given: MeasureLike) -> RiskMeasure:
    """Return the measure, provided that a limit on it is a limit on an expectation."""
    measure = as_measure(given)
    if type(measure) not in (ExpectedShortfall, ValueAtRisk, Entropic, Expectation):
        raise ValueError(
            f"a limit on risk takes ExpectedShortfall, ValueAtRisk or Entropic, not {measure!r}; "
            "solve_static optimises some others"
        )
    if isinstance(measure, ExpectedShortfall | ValueAtRisk) and measure.tail < _LEAST_TAIL:
        raise ValueError(
            f"a limit on risk takes a tail of at least {_LEAST_TAIL:g}, not {measure!r}"
        )
    return measure


def read_resolution(resolution: int | None) -> int | None:
    return None if resolution is None else check_count("resolution", resolution, LEAST_RESOLUTION)


def horizon_and_discount(criterion: Criterion) -> tuple[int | None, float]:
    """Return the criterion's horizon, or None for no end, and its discount, or 1 for none."""
    return criterion.flags.get("horizon"), criterion.flags.get("discount", 1.0)


def summing_criterion(horizon: int | None, discount: float) -> Criterion:
    """Return the nested criterion that adds up the rewards as this whole return does."""
    if horizon is None and discount == 1:
        return Total()
    return nested_criterion(horizon, discount)


def whole_return_problem(
    mdp: MDP, criterion: Criterion, tol: float | None, monitor: Monitor
) -> StaticProblem:
    """Pose the whole return. Episodes of bounded length get that as their horizon."""
    horizon, discount = horizon_and_discount(criterion)
    if horizon == 0:
        raise ValueError("horizon is 0, so there is no return to set a limit on")
    if horizon is None and discount == 1:
        horizon = episode_length(mdp)
    return StaticProblem(mdp, horizon, discount, tol, monitor)
