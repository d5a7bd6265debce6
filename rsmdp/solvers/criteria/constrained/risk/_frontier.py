"""The best mean at every limit on the risk.

Under expected shortfall it is the upper envelope of one curve for each threshold, and under
value-at-risk a staircase. Where the possible returns are too many, only some of them are tried.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._columns import Column, Pricing
from rsmdp.solvers.criteria.constrained._curves import (
    LIMIT,
    MEAN,
    corners,
    undominated,
    upper_envelope,
    without_straight_runs,
)
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained.risk._augmented import ReturnFunction
from rsmdp.solvers.criteria.constrained.risk._counting import brackets
from rsmdp.solvers.criteria.constrained.risk._entropic import EntropicProblem
from rsmdp.solvers.criteria.constrained.risk._measures import risk_problems
from rsmdp.solvers.criteria.constrained.risk._problem import ReturnPlan, RiskProblem
from rsmdp.solvers.criteria.constrained.risk._quantile import QuantileProblem
from rsmdp.solvers.criteria.constrained.risk._shortfall import ShortfallProblem
from rsmdp.solvers.criteria.static import StaticProblem

# Up to this many exact returns are all tried, as thresholds or levels. Otherwise the second number.
_MOST_RETURNS = 1000
_SAMPLED_RETURNS = 32
# An entropic frontier is curved between its corners, so each edge gets this many points.
_POINTS_ON_A_CURVE = 8
# On rounded returns, corners are sought to these shares of the default tol in turn, until that is
# less than the following share of the frontier's height. A picture shows the height, not the mean.
_CORNER_SHARES = (1 / 32, 1 / 1024)
_VISIBLE = 1 / 32


class RiskCurve(NamedTuple):
    """Points that can be attained, and how far the truth may lie above them, if that is known."""

    points: Floats
    gap: float | None


class _Request(NamedTuple):
    """What a curve is to meet. ``outer`` gives its bounds."""

    outer: RiskProblem
    tolerance: Tolerance
    max_points: int
    most_returns: int


def risk_frontier(
    problem: StaticProblem, measure: RiskMeasure, resolution: int | None, max_points: int
) -> RiskCurve:
    """Return the frontier on the first model that is fine enough and long enough."""
    no_limits = CostLimits({}, {})
    for bracket in brackets(problem, measure, no_limits, resolution):
        inner, outer = risk_problems(bracket, measure, no_limits)
        model = inner.model
        bracket.unfinished = model.unfinished(inner.richest.visits)
        allowed = inner.tolerance.allowed(inner.richest.means[0])
        curve = None
        if model.usual_error > allowed and bracket.has_cheap_successor:
            continue

        curve = _counted_curve(inner, outer, resolution, max_points)
        is_open = curve.gap is not None and curve.gap > _CORNER_SHARES[0] * allowed
        if not (bracket.has_cheap_successor and (is_open or bracket.was_too_short)):
            break

    points, gap = curve or _counted_curve(inner, outer, resolution, max_points)
    points = points + np.array([model.error, -model.mean_error])
    return RiskCurve(points, None if model.error else gap)


def _counted_curve(
    inner: RiskProblem, outer: RiskProblem, resolution: int | None, max_points: int
) -> RiskCurve:
    """Return the frontier of the counted return."""
    model = inner.model
    most_returns = _MOST_RETURNS if model.is_exact or resolution else _SAMPLED_RETURNS
    request = _Request(inner if model.error else outer, inner.tolerance, max_points, most_returns)
    if model.is_exact or model.problem.tol:
        return _curve(inner, request)
    return _visible_curve(inner, request)


def _visible_curve(problem: RiskProblem, request: _Request) -> RiskCurve:
    """Return the curve with the corners that a picture of it would show."""
    for share in _CORNER_SHARES:
        tolerance = Tolerance(share * request.tolerance.tol, request.tolerance.unit)
        curve = _curve(problem, request._replace(tolerance=tolerance))
        means = curve.points[:, MEAN]
        if tolerance.allowed(means[-1]) <= _VISIBLE * np.ptp(means):
            break
    return curve


@singledispatch
def _curve(problem: RiskProblem, request: _Request) -> RiskCurve:
    raise NotImplementedError(type(problem))


@_curve.register
def _quantile_curve(problem: QuantileProblem, request: _Request) -> RiskCurve:
    """Return the staircase of value-at-risk, which can step only at a possible return."""
    returns = problem.model.returns
    slack = problem.measure.value(returns, problem.richest.probabilities)
    first, last = np.searchsorted(returns, [slack, _highest_level(problem)]).tolist()
    places = _places(min(first, last), last, request)

    points, gaps = [], []
    for level in reversed(returns[places].tolist()):
        search, upper = problem.best_mean(level)
        if search is not None:
            if request.outer is not problem:
                upper = request.outer.best_mean(level).upper
            points.append((-level, search.value))
            gaps.append(upper - search.value)

    steps = undominated(np.array(points), request.tolerance)
    limits = np.repeat(steps[:, LIMIT], 2)[1:]
    means = np.repeat(steps[:, MEAN], 2)[:-1]
    return RiskCurve(np.column_stack([limits, means]), _gap_of(places, gaps))


@_curve.register
def _entropic_curve(problem: EntropicProblem, request: _Request) -> RiskCurve:
    """Find the frontier of the entropic loss, and turn each loss into a risk."""
    level = _highest_level(problem)
    outer = request.outer
    assert isinstance(outer, EntropicProblem)
    pricing = _bounded_pricing(problem, problem.loss(level), outer, outer.loss(level))
    points, gap = corners(pricing, request.tolerance, request.max_points)

    if problem.aversion:
        numbers = np.arange(len(points))
        places = np.linspace(0, numbers[-1], _POINTS_ON_A_CURVE * numbers[-1] + 1)
        losses = np.interp(places, numbers, points[:, LIMIT])
        means = np.interp(places, numbers, points[:, MEAN])
        points = np.column_stack([np.log1p(problem.aversion * losses) / problem.aversion, means])
    return RiskCurve(points - np.array([level, 0]), gap)


@_curve.register
def _shortfall_curve(problem: ShortfallProblem, request: _Request) -> RiskCurve:
    """Return the upper envelope of one curve for each threshold.

    Most of a threshold's curve lies below plans that are already known, and is skipped.
    """
    outer = request.outer
    assert isinstance(outer, ShortfallProblem)
    places = _thresholds(problem, request)
    known_mean = _known_means(problem)

    curves = []
    for place in places.tolist():
        same = _nearest_place(outer.model.returns, problem.model.returns[place])
        pricing = _bounded_pricing(
            problem, problem.loss(place, place), outer, outer.loss(same, same)
        )
        curves.append(corners(pricing, request.tolerance, request.max_points, known_mean))
    points = upper_envelope([curve.points for curve in curves])
    gap = _gap_of(places, [curve.gap for curve in curves])
    return RiskCurve(without_straight_runs(points, request.tolerance), gap)


def _thresholds(problem: ShortfallProblem, request: _Request) -> Ints:
    """Return the places of those that can give more than the plan with the best mean does.

    A threshold is a value-at-risk. That lies above the shortfall, and with the shortfall it bounds
    the mean from below.
    """
    returns, tail = problem.model.returns, problem.measure.tail
    slack = problem.measure.value(returns, problem.richest.probabilities)
    best_mean = problem.richest.means[0]
    highest = (best_mean - tail * slack) / (1 - tail) if tail < 1 else np.inf
    first, last = np.searchsorted(returns, [slack, highest]).tolist()

    _highest_level(problem)  # Its threshold gives the first point.
    safest = problem.threshold or 0
    first = max(min(first - 1, safest), 0)
    last = min(max(last, safest), len(returns) - 1)
    return np.union1d(_places(first, last, request), [safest])


def _known_means(problem: RiskProblem) -> Callable[[float], float]:
    """Return what gives the best mean within a limit, among the single plans found so far."""
    attained = np.empty((0, 2))

    def known_mean(limit: float) -> float:
        nonlocal attained
        while problem.plans:
            _, plan = problem.plans.popitem()
            risk = problem.measure.risk(problem.model.returns, plan.probabilities)
            mean = plan.means[0]
            dominating = (attained[:, LIMIT] <= risk) & (attained[:, MEAN] >= mean)
            if not dominating.any():
                attained = np.vstack([attained, (risk, mean)])
        within = attained[:, LIMIT] <= limit
        return float(attained[within, MEAN].max(initial=-np.inf))

    return known_mean


def _highest_level(problem: RiskProblem) -> float:
    highest = problem.highest_level(-np.inf)
    assert highest is not None  # There is no other limit.
    return highest.value


def _places(first: int, last: int, request: _Request) -> Ints:
    """Return all the places from ``first`` to ``last`` or, if they are too many, an even sample."""
    if last - first < request.most_returns:
        return np.arange(first, last + 1)
    return np.linspace(first, last, _SAMPLED_RETURNS).round().astype(np.int64)


def _gap_of(places: Ints, gaps: list[float]) -> float | None:
    """Return the greatest gap, unless some places were left out."""
    return max(*gaps, 0.0) if places[-1] - places[0] < len(places) else None


def _nearest_place(returns: Floats, value: float) -> int:
    return int(np.abs(returns - value).argmin())


def _bounded_pricing(
    inner: RiskProblem, loss: ReturnFunction, outer: RiskProblem, outer_loss: ReturnFunction
) -> Pricing[ReturnPlan]:
    """Return the pricing problem whose plan is from the inner model, and bound from the outer."""
    if outer is inner:
        return inner.pricing(loss)

    def solve(weights: Floats, accuracy: float) -> tuple[Column[ReturnPlan], float]:
        column, _ = inner.pricing(loss)(weights, accuracy)
        return column, outer.bound(outer_loss, weights)

    return solve
