"""Bounds in floats on the mean or the entropic measure of many rows. See `_floats`."""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    Arrays,
    Floats,
    Ints,
    Table,
    frozen,
    in_blocks,
    inlined_kernel,
    lean_kernel,
)
from rsmdp.checking._numbers import GRADES_PER_LEVEL, UNDERFLOW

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
