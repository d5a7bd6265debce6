"""Bounds on many rows at once, in floats that are rounded outward.

Everything here is *oriented*: multiplied by the side, so that a row holds if its number is at most
0. A number above 0, or NaN, proves nothing either way. One operation is off by ``EPS / 2``,
relatively, and an exponential by ``2 EPS`` at most.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    INTERVALS,
    KULLBACK_LEIBLER,
    Ambiguity,
    Arrays,
    Floats,
    Ints,
    Table,
    frozen,
    in_blocks,
    inlined_kernel,
    internals,
    kernel,
    lean_kernel,
    pointers,
)
from rsmdp.checking._numbers import UNDERFLOW
from rsmdp.measures import EVaR, RiskMeasure, aversion_of

#: A grade is a level's place in their order times this, plus a rank.
GRADES_PER_LEVEL = 2**32
# Forming an outcome takes six operations, and its product with the aversion one more.
_OUTCOME_ROUNDING = 4 * EPS
# A utility takes an exponential, a division and a product, and the compensated sum two roundings.
_UTILITY_ROUNDING = 5 * EPS
# More than `UNDERFLOW`, and a normal float, with which arithmetic is quicker.
_NORMAL = 1e-300
# Below this size expm1(z) / z is 1, and above the other it may overflow.
_LINEAR = 1e-17
_LARGEST_EXPONENT = 690.0
_LARGEST_UTILITY = 1e300
# Beyond this exponent, a term that is lost to underflow could matter.
_LARGEST_PRODUCT_EXPONENT = 200.0
# A measure may move its tail by 16 EPS, onto an atom's edge. The outcomes span twice their size.
_EDGE_ROUNDING = 36 * EPS
# A probability of nature that is known less well than this leaves the row to exact arithmetic.
_MOST_DOUBT = 1e-3
# Up to this many outcomes, comparing every pair is quicker than a sort.
_SHORT_GROUP = 32


class Terms(NamedTuple):
    """An outcome is ``reward − charge(s) + discount · (later(s′) − own(s))``. Empty arrays are 0.

    Attributes:
        flow: Added to each row's sum of utilities, whose weights are then rates.
        own_grade: An outcome to a lower or a higher grade is infinite; see `Inequality`.
    """

    own_head: Floats
    own_tail: Floats
    later_head: Floats
    later_tail: Floats
    charge: Floats
    flow: Floats
    own_grade: Ints
    later_grade: Ints
    discount: float
    side: float


@lean_kernel
def bound_utilities(
    table: Arrays, row_state: Ints, terms: Terms, aversion: float, rows: Ints, out: Floats
) -> None:
    """Bound a number with the sign of each row's mean or entropic measure."""
    row_reward = table[4]
    oriented = terms.side * aversion
    for i in range(len(rows)):
        row = rows[i]
        state = row_state[row]
        sure = row_reward[row] - terms.charge[state] if terms.charge.size else row_reward[row]
        flow = terms.side * terms.flow[row] if terms.flow.size else 0.0
        bound = _bound_by_mean(table, terms, row, state, terms.side * sure, flow, oriented)
        if not bound < 0:
            bound = _bound_by_utility(table, terms, row, state, terms.side * sure, flow, oriented)
        out[i] = bound


@inlined_kernel
def _outcome(table: Arrays, terms: Terms, k: int, state: int) -> tuple[float, float]:
    """Return an oriented outcome without its row's sure part, and the size of its terms."""
    after = np.uint32(table[2][k])
    reward = table[5][k] if table[5].size else 0.0
    step = terms.later_head[after] - terms.own_head[state]
    size = abs(reward) + abs(step)
    if terms.later_tail.size:
        fine_step = terms.later_tail[after] - terms.own_tail[state]
        step += fine_step
        size += abs(fine_step)
    return terms.side * (reward + terms.discount * step), size


@inlined_kernel
def _bound_by_mean(
    table: Arrays, terms: Terms, row: int, state: int, sure: float, flow: float, aversion: float
) -> float:
    """A quick bound: the mean, and for a seeking measure Hoeffding's bound on its premium."""
    _, row_ptr, successor, probability, _, _ = table
    first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])
    if terms.own_grade.size:
        for k in range(first, last):
            if terms.later_grade[np.uint32(successor[k])] != terms.own_grade[state]:
                return np.nan

    total = mass = largest = 0.0
    for k in range(first, last):
        outcome, size = _outcome(table, terms, k, state)
        total += probability[k] * outcome
        mass += probability[k]
        largest = max(largest, size)

    if aversion < 0 and flow:
        return np.nan
    premium = 0.0 if aversion >= 0 else -aversion * largest * largest
    size = mass * (largest + abs(sure) + premium) + abs(flow)
    error = (last - first + 8) * (EPS * size + _NORMAL * (1 + mass))
    return total + mass * (sure + premium / 2) + flow + error


@inlined_kernel
def _bound_by_utility(
    table: Arrays, terms: Terms, row: int, state: int, sure: float, flow: float, aversion: float
) -> float:
    """Bound ``flow + Σ p · utility(outcome)``. It is exactly 0 if every term is."""
    _, row_ptr, successor, probability, _, _ = table
    total, lost, spread = flow, 0.0, abs(flow)
    is_helped = is_hindered = False
    for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
        outcome, size = _outcome(table, terms, k, state)
        size += abs(sure)
        outcome += sure + _OUTCOME_ROUNDING * size + (UNDERFLOW if size else 0.0)
        if terms.own_grade.size:
            grade, own = terms.later_grade[np.uint32(successor[k])], terms.own_grade[state]
            if aversion == 0 and grade // GRADES_PER_LEVEL > own // GRADES_PER_LEVEL:
                return np.inf
            if grade != own:
                outcome = np.inf if grade > own else -np.inf

        utility = _utility(outcome, aversion)
        is_helped |= utility == -np.inf
        is_hindered |= not utility < np.inf
        term = probability[k] * utility + (UNDERFLOW if utility else 0.0)
        before = total
        total += term
        lost += (before - total) + term if abs(before) > abs(term) else (term - total) + before
        spread += abs(term)

    if is_helped:
        return -np.inf
    return np.inf if is_hindered else total + lost + _UTILITY_ROUNDING * spread


@inlined_kernel
def _utility(outcome: float, aversion: float) -> float:
    if aversion == 0 or abs(aversion * outcome) < _LINEAR:
        return outcome
    exponent = -aversion * outcome
    if exponent > _LARGEST_EXPONENT and (aversion < 0 or outcome == -np.inf):
        return -np.inf if aversion > 0 else np.inf
    return max(-math.expm1(min(exponent, _LARGEST_EXPONENT)) / aversion, -_LARGEST_UTILITY)


def bound_lotteries(lotteries: Table, rows: Ints, later: Floats, aversion: float) -> Floats:
    """Bound the mean or the entropic value of ``later`` over each row's successors, quickly.

    It takes one exponential a state. The error goes with the span of all values, not with a step.
    """
    least, span = later.min(), np.ptp(later)
    exponent = abs(aversion) * span
    if not exponent < _LARGEST_PRODUCT_EXPONENT or (aversion and span and exponent < _LINEAR):
        return np.full(len(rows), np.nan)
    origin = least + span if aversion > 0 else least  # So that no term is below 0.
    terms = np.expm1(-aversion * (later - origin)) if exponent else later - origin

    means = np.empty(len(rows))
    arrays = lotteries.row_ptr, lotteries.successor, lotteries.probability, frozen(terms, float)
    in_blocks(
        lambda start, stop: _means(*arrays, rows[start:stop], means[start:stop]),
        len(rows),
        len(rows) * lotteries.n_outcomes // lotteries.n_rows,
    )
    if exponent:
        means = np.log1p(means, out=means) / -aversion
    means += origin + (2 * lotteries.longest_row + 16) * EPS * (span + abs(origin)) + UNDERFLOW
    return means


@lean_kernel
def _means(
    row_ptr: Ints, successor: Ints, probability: Floats, terms: Floats, rows: Ints, out: Floats
) -> None:
    for i in range(len(rows)):
        total = mass = 0.0
        for k in range(np.uint32(row_ptr[rows[i]]), np.uint32(row_ptr[rows[i] + 1])):
            total += probability[k] * terms[np.uint32(successor[k])]
            mass += probability[k]
        out[i] = total / mass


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
