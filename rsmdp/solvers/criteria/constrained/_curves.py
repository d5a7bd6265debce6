"""The best mean against a limit on one expectation, which is concave and piecewise linear.

The price that makes two of its corners equally good either finds a corner between them, or proves
that there is none (Aneja and Nair, 1979).
"""

import heapq
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.constrained._columns import COST_ROUNDING, Column, Plan, Pricing

#: A point is an array of two numbers.
LIMIT, MEAN = range(2)


class Curve(NamedTuple):
    """Points in order of their limits, and how far the truth may lie above the lines between."""

    points: Floats
    gap: float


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


def corners(
    pricing: Pricing[Plan],
    tolerance: Tolerance,
    max_points: int,
    known_mean: Callable[[float], float] | None = None,
) -> Curve:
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
    return Curve(undominated(np.array(points), tolerance), float(gap))


def undominated(points: Floats, tolerance: Tolerance) -> Floats:
    """Sort the points, and drop each that another matches in its limit or its mean and beats."""
    points = points[np.lexsort((-points[:, MEAN], points[:, LIMIT]))]
    kept = [points[0]]
    for point in points[1:]:
        limit, mean = point
        if mean > kept[-1][MEAN] + tolerance.allowed(mean):
            if limit - kept[-1][LIMIT] <= COST_ROUNDING * abs(limit):
                kept.pop()
            kept.append(point)
    return np.array(kept)


def upper_envelope(curves: Sequence[Floats]) -> Floats:
    """Return points on the greatest of these curves. Each curve stays level after its end."""
    starts = np.array([curve[0, LIMIT] for curve in curves])
    limits = np.unique(np.concatenate(curves)[:, LIMIT])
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


def without_straight_runs(points: Floats, tolerance: Tolerance) -> Floats:
    """Keep the corners alone, up to the first point that has the best mean."""

    def negligible(mean: float) -> float:
        return tolerance.allowed(mean) / 8

    best = points[-1, MEAN]
    last = int(np.argmax(points[:, MEAN] >= best - negligible(best)))
    kept = [points[0]]
    for point in points[1 : last + 1]:
        x, y = point
        if len(kept) > 1:
            (x0, y0), (x1, y1) = kept[-2:]
            on_chord = y0 + (y - y0) * (x1 - x0) / (x - x0) if x > x0 else y1
            if abs(y1 - on_chord) <= negligible(y1):
                kept.pop()
        if x > kept[-1][LIMIT] or y > kept[-1][MEAN] + negligible(y):
            kept.append(point)
    return np.array(kept)
