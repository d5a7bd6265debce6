"""Bounds in floats on any measure of many rows, and on nature's choice. See `_floats`."""

import math

import numpy as np

from rsmdp._core import (
    EPS,
    INTERVALS,
    KULLBACK_LEIBLER,
    Ambiguity,
    Floats,
    Ints,
    internals,
    kernel,
    pointers,
)
from rsmdp.checking._numbers import UNDERFLOW
from rsmdp.measures import EVaR, RiskMeasure, aversion_of

# A measure may move its tail by 16 EPS, onto an atom's edge. The outcomes span twice their size.
_EDGE_ROUNDING = 36 * EPS
# A probability of nature that is known less well than this leaves the row to exact arithmetic.
_MOST_DOUBT = 1e-3
# Up to this many outcomes, comparing every pair is quicker than a sort.
_SHORT_GROUP = 32


def bound_measures(
    measure: RiskMeasure, x: Floats, p: Floats, ptr: Ints, sets: Ambiguity | None, side: int
) -> Floats:
    """Bound a number with the sign of each segment's measure. ``x`` is not oriented."""
    starts = ptr[:-1]
    counts = np.diff(ptr)
    if sets is not None and sets.kind == KULLBACK_LEIBLER:
        return _bound_in_balls(aversion_of(measure) or 0.0, x, p, ptr, sets, side)

    record = internals(measure)
    size = np.maximum.reduceat(np.abs(x), starts)
    relative = counts * EPS + _EDGE_ROUNDING + record.accuracy
    if sets is not None:
        p, doubt = natures_choice(x, p, ptr, sets)
        relative += 4 * counts * EPS if aversion_of(measure) == 0 else 4 * doubt
        possible = p > 0
        x, p, ptr = x[possible], p[possible], pointers(possible)[ptr]
    return side * record.values(x, p, ptr) + relative * size + UNDERFLOW * (size > 0)


def groups_of(ptr: Ints, sets: Ambiguity) -> Ints:
    """Return the boundaries of the outcomes that nature chooses for at once."""
    return np.append(np.flatnonzero(sets.opens), ptr[-1]) if sets.opens.size else ptr


def natures_choice(x: Floats, p: Floats, ptr: Ints, sets: Ambiguity) -> tuple[Floats, Floats]:
    """Return nature's probabilities, and for each segment a bound on their relative errors."""
    groups = groups_of(ptr, sets)
    counts = np.diff(groups)
    mass = np.repeat(np.add.reduceat(p, groups[:-1]), counts)
    order = np.empty(len(x), np.int64)
    is_rising = (sets.kind == INTERVALS) != sets.optimistic
    _order_groups(np.nan_to_num(x if is_rising else -x), groups, order)

    given, errors = np.zeros((2, len(x)))
    if sets.kind == INTERVALS:
        amount = 1 - np.add.reduceat(sets.floor, groups[:-1])
        room = sets.reach - sets.floor
        _hand_out(amount, np.ones(len(counts)), room, groups, order, given, errors)
        q = sets.floor + given
    else:
        radius = np.minimum(sets.reach[groups[:-1]], 1.0)
        favourite = order[groups[1:] - 1]
        q = p / mass
        room = q.copy()
        room[favourite] = 0
        _hand_out(radius, radius, room, groups, order, given, errors)
        q -= given
        q[favourite] += np.add.reduceat(given, groups[:-1])
        errors[favourite] = np.add.reduceat(errors, groups[:-1])

    is_known = errors <= _MOST_DOUBT * q
    doubt = np.divide(errors, q, out=np.zeros(len(x)), where=is_known & (q > 0))
    doubt = np.where(is_known, doubt + np.repeat(2 * counts * EPS, counts), np.inf)
    q *= mass / np.repeat(np.add.reduceat(q, groups[:-1]), counts)
    return q, np.maximum.reduceat(doubt, ptr[:-1])


@kernel
def _order_groups(keys: Floats, ptr: Ints, order: Ints) -> None:
    for i in range(len(ptr) - 1):
        first, last = ptr[i], ptr[i + 1]
        if last - first > _SHORT_GROUP:
            order[first:last] = np.argsort(keys[first:last]) + first
            continue
        for k in range(first, last):  # An outcome's place is the number of those before it.
            place = first
            for other in range(first, last):
                place += (keys[other] < keys[k]) | ((keys[other] == keys[k]) & (other < k))
            order[place] = k


@kernel
def _hand_out(
    amounts: Floats,
    scales: Floats,
    room: Floats,
    ptr: Ints,
    order: Ints,
    given: Floats,
    errors: Floats,
) -> None:
    """Do as its exact namesake does, and bound the error of each share that is no whole ``room``.

    Within three roundings of either end of a room, the namesake may give all of it or none.
    """
    for i in range(len(amounts)):
        amount = amounts[i]
        rounding = (ptr[i + 1] - ptr[i] + 2) * EPS / 2 * scales[i]
        for k in order[ptr[i] : ptr[i + 1]]:
            if amount <= rounding:
                break
            given[k] = room[k]
            if room[k] > amount + rounding:
                given[k] = amount
                errors[k] = rounding if room[k] > amount + 3 * rounding else 3 * rounding
            if amount <= 3 * rounding:
                errors[k] = given[k]
            amount -= given[k]


def _bound_in_balls(
    aversion: float, x: Floats, p: Floats, ptr: Ints, sets: Ambiguity, side: int
) -> Floats:
    """The least mean utility within the radius ρ is the EVaR of the utilities at the tail e^−ρ."""
    utility = np.expm1(-aversion * x) / -aversion if aversion else x
    is_doubtful = ~np.isfinite(utility) | ((utility == 0) & (x != 0))
    utility = np.where(is_doubtful, 0.0, utility)
    groups = groups_of(ptr, sets)
    mass = np.add.reduceat(p, groups[:-1])
    values, _ = means_in_balls(utility, p, groups, sets)

    # Rounding the tail moves the radius by EPS, and a value grows no faster than its root.
    radius = sets.reach[groups[:-1]]
    of_radius = np.where(radius > 0, 2 * EPS / np.sqrt(radius), 0.0)
    relative = np.diff(groups) * EPS + _EDGE_ROUNDING + of_radius
    size = np.maximum.reduceat(np.abs(utility), groups[:-1])
    bounds = mass * (side * values + relative * size) + UNDERFLOW * (size > 0)
    total = np.add.reduceat(bounds, np.searchsorted(groups, ptr[:-1]))
    return np.where(np.logical_or.reduceat(is_doubtful, ptr[:-1]), np.nan, total)


def means_in_balls(x: Floats, p: Floats, groups: Ints, sets: Ambiguity) -> tuple[Floats, Floats]:
    """Return nature's extreme mean of each group, and her probabilities."""
    sign = -1.0 if sets.optimistic else 1.0
    counts = np.diff(groups)
    mass = np.repeat(np.add.reduceat(p, groups[:-1]), counts)
    radius = sets.reach[groups[:-1]]
    values = np.empty(len(counts))
    q = np.empty(len(x))
    for each in np.unique(radius):
        chosen = radius == each
        inside = np.repeat(chosen, counts)
        record = internals(EVaR(tail=max(math.exp(-each), np.finfo(float).smallest_subnormal)))
        arguments = sign * x[inside], (p / mass)[inside], pointers(counts[chosen])
        values[chosen] = sign * record.values(*arguments)
        q[inside] = record.gradient(*arguments)
    return values, q * mass
