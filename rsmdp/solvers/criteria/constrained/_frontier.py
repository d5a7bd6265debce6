"""The best mean at every limit.

For an expected cost it is concave and piecewise linear. The price that makes two of its corners
equally good either finds a corner between them, or proves that there is none (Aneja and Nair,
1979). Under expected shortfall it is the upper envelope of one such curve for each threshold.
"""

import heapq
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from rsmdp._core import Floats, check_count, check_tol, internals
from rsmdp.measures import ExpectedShortfall, MeasureLike, ValueAtRisk
from rsmdp.model import ModelLike, table_of
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._families import family_for
from rsmdp.solvers.criteria.constrained._arguments import (
    plain_model,
    read_limited_measure,
    read_resolution,
    whole_return_problem,
)
from rsmdp.solvers.criteria.constrained._augmented import ReturnGraph
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, Column, Plan, Pricing
from rsmdp.solvers.criteria.constrained._limits import CostLimits, check_cost
from rsmdp.solvers.criteria.constrained._risk_problem import RiskProblem
from rsmdp.solvers.criteria.constrained._within_costs import OCCUPANCIES
from rsmdp.solvers.criteria.constrained._within_risk import risk_problem
from rsmdp.solvers.criteria.static import unrollings
from rsmdp.solvers.operators import aversion_of

#: With more possible returns than this, a frontier of risk takes too many passes.
MAX_THRESHOLDS = 1000
# An entropic frontier is curved between its corners, so each edge gets this many points.
_POINTS_ON_A_CURVE = 8
# A point is an array of two numbers.
_LIMIT, _MEAN = range(2)
_NEEDS_AN_END = (
    "a frontier of risk needs a horizon or a discount here, since episodes have no bounded length; "
    "solve_constrained takes one limit at a time without either"
)


class FrontierRow(TypedDict):
    """One point of a frontier. ``cost`` is minus the mean, for a model given as costs."""

    on: str
    limit: float
    mean: float
    gap: float | None
    cost: NotRequired[float]


class _Curve(NamedTuple):
    """Points in order of their limits, and how far the truth may lie above the lines between."""

    points: Floats
    gap: float


def constrained_frontier(
    model: ModelLike,
    *,
    cost: str | None = None,
    risk: MeasureLike = None,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    tol: float = 1e-8,
    max_points: int = 500,
    resolution: int | None = None,
    progress: bool | None = None,
) -> list[FrontierRow]:
    """Return the best mean against a limit, from the least that can be met to one that is slack.

    Each row has the ``"limit"``, the ``"mean"``, what is limited as ``"on"``, and as ``"gap"`` how
    far the truth may lie above. Straight lines between the rows give the mean at any limit, and two
    rows with one limit are a jump. Under the entropic measure the rows are points on a curve.

    Args:
        cost: The name of a further cost.
        risk: Or a measure of the whole return, as in `solve_constrained`.
        max_points: The most corners of one curve. Beyond that the flattest are left out.
        resolution: Round the returns to this many points. The limits then allow for that, so each
            row can still be attained, and ``"gap"`` is None.

    The other arguments are those of `solve_constrained`.

    Returns:
        The rows, in order of the limit. `plots.frontier` draws them.

    Raises:
        ModelError: The model has no such cost, or is timed, has ambiguity or is on a cluster.
        ValueError: Not exactly one of ``cost`` and ``risk`` is given, the frontier has no end, or
            one of risk needs a horizon, a discount or a ``resolution``.

    Examples:
        Driving slowly pays 1 and burns 2 units of fuel. Driving fast pays 3 and burns 5.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [1, 3], costs={"fuel": [2, 5]})
        >>> rows = rsmdp.constrained_frontier(mdp, cost="fuel")
        >>> [(round(row["limit"], 6), round(row["mean"], 6)) for row in rows]
        [(2.0, 1.0), (5.0, 3.0)]
    """
    if (cost is None) == (risk is None):
        raise ValueError("pass either cost= or risk=, to say what the limit is on")
    mdp = plain_model(model)
    criterion = family_for(discount, horizon, total)
    tolerance = Tolerance.of(tol, table_of(mdp))
    max_points = check_count("max_points", max_points, 2)

    gap: float | None
    with Monitor(progress=progress) as monitor:
        if cost is not None:
            limited = check_cost(mdp, cost)
            amounts = internals(mdp).costs[limited]
            occupancy = OCCUPANCIES[criterion.family](mdp, criterion, [amounts])
            points, gap = _corners(occupancy.pricing, tolerance, max_points)
        else:
            measure = read_limited_measure(risk)
            limited = repr(measure)
            whole_return = whole_return_problem(mdp, criterion, check_tol(tol), monitor)
            if whole_return.is_until_termination:
                raise ValueError(_NEEDS_AN_END)
            graph = next(unrollings(whole_return, read_resolution(resolution)))
            problem = risk_problem(ReturnGraph(graph), measure, CostLimits({}, {}))
            _check_few_returns(problem, resolution)
            points, gap = _risk_curve(problem, tolerance, max_points)
            if problem.model.error:
                points = points + np.array([problem.model.error, -problem.model.unplanned_reward])
                gap = None

    rows = []
    for limit, mean in points.tolist():
        # Adding to 0.0 turns −0.0 into 0.0.
        row = FrontierRow(on=limited, limit=limit + 0.0, mean=mean, gap=gap)
        if mdp.minimize:
            row["cost"] = 0.0 - mean
        rows.append(row)
    return rows


def _check_few_returns(problem: RiskProblem, resolution: int | None) -> None:
    is_rounded_unasked = problem.model.error > 0 and resolution is None
    tries_each_return = aversion_of(problem.measure) is None
    if is_rounded_unasked or (tries_each_return and len(problem.model.returns) > MAX_THRESHOLDS):
        raise ValueError(
            "the model has too many possible returns for an exact frontier; the limit is "
            f"{MAX_THRESHOLDS:,}. Round them, with resolution=200 for example"
        )


def _point_of(column: Column[Plan]) -> Floats:
    mean, cost = column.totals
    return np.array([cost, mean])


def _end_of_frontier(
    pricing: Pricing[Plan], weights: Floats, tolerance: Tolerance
) -> tuple[Column[Plan], float]:
    """Solve a pricing problem roughly, which tells its size, and then again if that is needed."""
    column, bound = pricing(weights, np.inf)
    value = float(weights @ column.totals)
    accuracy = tolerance.allowed(value) / 8
    if accuracy < bound - value < np.inf:
        return pricing(weights, accuracy)
    return column, bound


def _corners(
    pricing: Pricing[Plan],
    tolerance: Tolerance,
    max_points: int,
    known_mean: Callable[[float], float] | None = None,
) -> _Curve:
    """Find the corners of the frontier of one cost.

    ``known_mean`` gives a mean that is attained within a limit. Edges below it are left straight.
    """
    best_mean, bound = _end_of_frontier(pricing, np.array([1.0, 0.0]), tolerance)
    if bound == np.inf:
        raise ValueError(
            "without a limit the mean is unbounded, so the frontier has no end. Use a discount or "
            "a horizon, or solve_constrained for one limit"
        )
    least_cost, _ = _end_of_frontier(pricing, np.array([0.0, -1.0]), Tolerance(tolerance.tol, 0))
    if least_cost.is_ray:
        raise ValueError(
            "going round some cycle lowers the cost without end, so no limit is least, and the "
            "frontier has no first point. Use a discount or a horizon"
        )

    points = [_point_of(least_cost), _point_of(best_mean)]
    # A heap of the edges to look at: minus how far the truth may lie above, and the two ends.
    edges = [(-np.inf, 0, 1)]
    gap = 0.0
    while edges and len(points) < max_points:
        _, left, right = heapq.heappop(edges)
        left_limit, left_mean = points[left]
        right_limit, right_mean = points[right]
        run = right_limit - left_limit
        rise = right_mean - left_mean
        if run <= COST_ROUNDING * abs(right_limit) or rise <= tolerance.allowed(right_mean):
            continue
        if known_mean is not None and right_mean < known_mean(left_limit):
            continue

        # At this price both ends of the edge are worth ``on_edge``.
        price = rise / run
        accuracy = tolerance.allowed(min(abs(left_mean), abs(right_mean))) / 8
        column, bound = pricing(np.array([1.0, -price]), accuracy)
        mean, cost = column.totals
        on_edge = left_mean - price * left_limit
        negligible = tolerance.allowed(mean) + COST_ROUNDING * abs(price * cost)
        if mean - price * cost - on_edge <= negligible:
            gap = max(gap, bound - on_edge)
        else:
            heapq.heappush(edges, (on_edge - bound, left, len(points)))
            heapq.heappush(edges, (on_edge - bound, len(points), right))
            points.append(_point_of(column))

    if edges:
        gap = max(gap, -edges[0][0])
    return _Curve(_undominated(np.array(points), tolerance), float(gap))


def _undominated(points: Floats, tolerance: Tolerance) -> Floats:
    """Sort the points, and drop each that another matches in its limit or its mean and beats."""
    points = points[np.lexsort((-points[:, _MEAN], points[:, _LIMIT]))]
    kept = [points[0]]
    for point in points[1:]:
        limit, mean = point
        if mean > kept[-1][_MEAN] + tolerance.allowed(mean):
            if limit - kept[-1][_LIMIT] <= COST_ROUNDING * abs(limit):
                kept.pop()
            kept.append(point)
    return np.array(kept)


def _risk_curve(problem: RiskProblem, tolerance: Tolerance, max_points: int) -> _Curve:
    if isinstance(problem.measure, ValueAtRisk):
        return _quantile_curve(problem, tolerance)
    if isinstance(problem.measure, ExpectedShortfall):
        return _shortfall_curve(problem, tolerance, max_points)
    return _entropic_curve(problem, tolerance, max_points)


def _quantile_curve(problem: RiskProblem, tolerance: Tolerance) -> _Curve:
    """Return the staircase of value-at-risk, which can step only at a possible return."""
    points, gaps = [], []
    for level in reversed(problem.model.returns.tolist()):
        search, upper = problem.best_mean(level)
        if search is not None:
            points.append((-level, search.value))
            gaps.append(upper - search.value)

    steps = _undominated(np.array(points), tolerance)
    limits = np.repeat(steps[:, _LIMIT], 2)[1:]
    means = np.repeat(steps[:, _MEAN], 2)[:-1]
    return _Curve(np.column_stack([limits, means]), max(gaps))


def _entropic_curve(problem: RiskProblem, tolerance: Tolerance, max_points: int) -> _Curve:
    """Find the frontier of the entropic loss, and turn each loss into a risk."""
    highest = problem.highest_level(-np.inf)
    level = 0.0 if highest is None else highest.value
    points, gap = _corners(problem.pricing(problem.entropic_loss(level)), tolerance, max_points)

    aversion = aversion_of(problem.measure)
    if aversion:
        corners = np.arange(len(points))
        places = np.linspace(0, corners[-1], _POINTS_ON_A_CURVE * corners[-1] + 1)
        losses = np.interp(places, corners, points[:, _LIMIT])
        means = np.interp(places, corners, points[:, _MEAN])
        points = np.column_stack([np.log1p(aversion * losses) / aversion, means])
    return _Curve(points - np.array([level, 0]), gap)


def _shortfall_curve(problem: RiskProblem, tolerance: Tolerance, max_points: int) -> _Curve:
    """Return the upper envelope of one curve for each threshold.

    Most of a threshold's curve lies below plans that are already known, and is skipped.
    """
    returns = problem.model.returns
    attained = np.empty((0, 2))

    def known_mean(limit: float) -> float:
        nonlocal attained
        while problem.plans:
            _, plan = problem.plans.popitem()
            risk = problem.measure.risk(returns, plan.probabilities)
            mean = plan.means[0]
            dominating = (attained[:, _LIMIT] <= risk) & (attained[:, _MEAN] >= mean)
            if not dominating.any():
                attained = np.vstack([attained, (risk, mean)])
        within = attained[:, _LIMIT] <= limit
        return float(attained[within, _MEAN].max(initial=-np.inf))

    curves = []
    for threshold in range(len(returns)):
        pricing = problem.pricing(problem.shortfall_loss(threshold, threshold))
        curves.append(_corners(pricing, tolerance, max_points, known_mean))
    points = _upper_envelope([curve.points for curve in curves])
    return _Curve(_without_straight_runs(points, tolerance), max(curve.gap for curve in curves))


def _upper_envelope(curves: Sequence[Floats]) -> Floats:
    """Return points on the greatest of these curves. Each curve stays level after its end."""
    starts = np.array([curve[0, _LIMIT] for curve in curves])
    limits = np.unique(np.concatenate(curves)[:, _LIMIT])
    close = COST_ROUNDING * np.abs(limits).max()
    limits = limits[np.append(np.diff(limits) > close, True)]
    means = np.column_stack([np.interp(limits, *curve.T) for curve in curves])

    points = [(limits[0], means[0, starts <= limits[0]].max())]
    for place, (left, right) in enumerate(pairwise(limits)):
        at_left, at_right = means[place : place + 2, starts <= left]
        for share, mean in _crossings(at_left, at_right, close):
            points.append((left + share * (right - left), mean))
        # A curve that starts at ``right`` makes a jump.
        points.append((right, at_right.max()))
        points.append((right, means[place + 1, starts <= right].max()))
    return np.array(points)


def _crossings(at_left: Floats, at_right: Floats, close: float) -> list[tuple[float, float]]:
    """Return where the highest of these straight lines changes: the share of the way, the mean."""
    crossings: list[tuple[float, float]] = []
    top = int(at_left.argmax())
    while True:
        overtaking = np.flatnonzero(at_right > at_right[top] + close)
        if not len(overtaking):
            return crossings
        lead = (at_left[top] - at_left[overtaking]).clip(min=0)
        shares = lead / (lead + at_right[overtaking] - at_right[top])
        share = shares.min()
        crossings.append((share, at_left[top] + share * (at_right[top] - at_left[top])))
        top = int(overtaking[shares.argmin()])


def _without_straight_runs(points: Floats, tolerance: Tolerance) -> Floats:
    """Keep the corners alone, up to the first point that has the best mean."""

    def negligible(mean: float) -> float:
        return tolerance.allowed(mean) / 8

    best = points[-1, _MEAN]
    last = int(np.argmax(points[:, _MEAN] >= best - negligible(best)))
    kept = [points[0]]
    for point in points[1 : last + 1]:
        x, y = point
        if len(kept) > 1:
            (x0, y0), (x1, y1) = kept[-2:]
            on_chord = y0 + (y - y0) * (x1 - x0) / (x - x0) if x > x0 else y1
            if abs(y1 - on_chord) <= negligible(y1):
                kept.pop()
        if x > kept[-1][_LIMIT] or y > kept[-1][_MEAN] + negligible(y):
            kept.append(point)
    return np.array(kept)
