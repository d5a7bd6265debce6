"""One row's residual under the expectation, the entropic measure or expected shortfall.

This is the operator for solvers that go state by state in compiled code. Its errors are relative:
if all terms have one sign, a result of 1e-25 keeps its digits. docs/architecture.md, "Rounding",
derives them.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, inlined_kernel, inner_kernel

# An outcome keeps this share of its weight however far it is tilted away, so that Newton's method
# never sees a closed class that the model does not have.
_LEAST_TILT = 1e-15
# Added to the error of a row with any term at all: what underflow can lose, many times over.
_UNDERFLOW = 1e-305
# Exponents are left unshifted if the highest lies in this range, so that small terms of one sign
# stay so. Otherwise the shift by the highest keeps ``exp`` in range.
_LEAST_UNSHIFTED = -0.5
_MOST_UNSHIFTED = 30
# Above this argument, ``expm1`` and ``log1p`` are more accurate than ``exp`` and ``log``.
_NEAR_ZERO = -0.5


class RowStep(NamedTuple):
    """The measure and the criterion of one step.

    Attributes:
        tail: Below 1, it selects expected shortfall.
        charge: It is taken off every reward.
    """

    aversion: float
    tail: float
    discount: float
    charge: float


@inlined_kernel
def row_residual(
    table: Arrays,
    step: RowStep,
    row: int | np.int32,
    state: int,
    v: Floats,
    side: float,
    weights: Floats,
) -> tuple[float, float, float]:
    """Return ``measure[r + discount · v(s′)] − v(state)``, its error, and its noise.

    With ``side`` −1 or 1, residual ± error is a bound on that side. The noise is how far storing
    ``v`` may move it. ``weights`` receives its derivatives.
    """
    _, row_ptr, successor, probability, row_reward, outcome_reward = table
    aversion, tail, discount, charge = step
    first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])
    own = v[state]
    base = row_reward[row] - charge
    base_size = abs(row_reward[row]) + abs(charge)
    linear = (aversion == 0 and tail == 1) or last - first == 1

    # The expectation. Under risk, ``weights`` holds the outcomes for now.
    value = size = noise = largest = 0.0
    for k in range(first, last):
        after = np.uint32(successor[k])
        reward = outcome_reward[k] if outcome_reward.size else 0.0
        change = v[after] - own
        outcome = base + reward + discount * change
        outcome_size = base_size + abs(reward) + abs(change)
        value += probability[k] * outcome
        size += probability[k] * outcome_size
        noise += probability[k] * (abs(v[after]) + abs(own)) * (after != state)
        largest = max(largest, outcome_size)
        # A measure is monotone, so moving each outcome outward covers the error of forming it.
        weights[k] = probability[k] if linear else outcome + side * 3 * EPS * outcome_size

    if not linear:
        if tail == 1:
            value, size = _entropic(probability, weights, first, last, aversion)
        else:
            value, size = _shortfall(probability, weights, first, last, tail)
        noise = 0.0
        for k in range(first, last):
            after = np.uint32(successor[k])
            reward = outcome_reward[k] if outcome_reward.size else 0.0
            size += weights[k] * (base_size + abs(reward) + abs(v[after] - own))
            noise += weights[k] * (abs(v[after]) + abs(own)) * (after != state)

    decay = (1 - discount) * own
    underflow = _UNDERFLOW if largest > 0 else 0.0
    error = EPS * ((2 * (last - first) + 14) * size + 4 * abs(decay)) + underflow
    return value - decay, error, EPS * (noise + abs(decay))


@inner_kernel
def _entropic(
    p: Floats, x: Floats, first: np.uint32, last: np.uint32, aversion: float
) -> tuple[float, float]:
    """Return the value, and the size that its error goes with; replace ``x`` by the tilt."""
    highest = -np.inf
    for k in range(first, last):
        highest = max(highest, -aversion * x[k])
    shift = 0.0 if _LEAST_UNSHIFTED <= highest <= _MOST_UNSHIFTED else highest

    total = excess = spread = 0.0  # The means of exp, of exp − 1, and of the size of that.
    for k in range(first, last):
        exponent = -aversion * x[k] - shift
        if exponent > _NEAR_ZERO:
            change = math.expm1(exponent) if exponent else 0.0
            factor = 1 + change
        else:
            factor = math.exp(exponent)
            change = factor - 1
        total += p[k] * factor
        excess += p[k] * change
        spread += p[k] * abs(change)
        x[k] = factor
    for k in range(first, last):
        x[k] = p[k] * max(x[k] / total, _LEAST_TILT)

    if excess > _NEAR_ZERO:
        logarithm = math.log1p(excess)
        size_of_sum = spread / total
    else:
        logarithm = math.log(total)
        size_of_sum = 1 + _UNDERFLOW / EPS / total
    size = abs(shift) + abs(logarithm) + size_of_sum
    if spread > 0:
        size += _UNDERFLOW / EPS
    return -(shift + logarithm) / aversion, size / abs(aversion)


@inner_kernel
def _shortfall(
    p: Floats, x: Floats, first: np.uint32, last: np.uint32, tail: float
) -> tuple[float, float]:
    """Like `_entropic`, for expected shortfall: take the worst outcome left until the tail is full.

    Bit ``j`` of ``taken`` marks outcome ``first + j``, so the row must be short.
    """
    start = int(np.int64(first))
    length = int(np.int64(last)) - start
    all_taken = (1 << length) - 1
    taken = 0
    room = tail
    value = size = 0.0
    while room > -length * EPS * tail and taken != all_taken:
        worst = -1
        for j in range(length):
            is_left = not (taken >> j) & 1
            if is_left and (worst < 0 or x[start + j] < x[start + worst]):
                worst = j
        taken |= 1 << worst

        k = start + worst
        share = min(max(room, 0.0), p[k]) / tail
        value += share * x[k]
        size = max(size, abs(x[k]))
        room -= p[k]
        x[k] = share

    for j in range(length):
        x[start + j] *= (taken >> j) & 1
    return value, size
