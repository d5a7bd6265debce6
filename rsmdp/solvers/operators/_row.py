"""One row's residual under the expectation, the entropic measure or expected shortfall.

This is the operator for solvers that go state by state in compiled code. Its errors are relative:
if all terms have one sign, a result of 1e-25 keeps its digits. docs/architecture.md, "Rounding",
derives them.
"""

import math

import numpy as np

from rsmdp._core import EPS, Arrays, Floats, inlined_kernel, inner_kernel

#: ``aversion, tail, discount, charge``. A tail below 1 selects expected shortfall. The charge is
#: taken off every reward.
RowStep = tuple[float, float, float, float]

# An outcome keeps this share of its weight however far it is tilted away, so that Newton's method
# never sees a closed class that the model does not have.
_LEAST_TILT = 1e-15
# Added to the error of a row with any term at all: what underflow can lose, many times over.
_UNDERFLOW = 1e-305


@inlined_kernel
def row_residual(
    table: Arrays, step: RowStep, row: int, state: int, v: Floats, side: float, weights: Floats
) -> tuple[float, float, float]:
    """Return ``measure[r + discount · v(s′)] − v(state)``, its error, and its noise.

    With ``side`` −1 or 1, residual ± error is a bound on that side. The noise is how far storing
    ``v`` may move it. ``weights`` receives its derivatives.
    """
    _, row_ptr, successor, probability, row_reward, outcome_reward = table
    aversion, tail, discount, charge = step
    first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])
    own, base, fixed = v[state], row_reward[row] - charge, abs(row_reward[row]) + abs(charge)
    linear = (aversion == 0 and tail == 1) or last - first == 1
    value = size = noise = largest = 0.0
    for k in range(first, last):
        after = np.uint32(successor[k])
        extra, change = outcome_reward[k] if outcome_reward.size else 0.0, v[after] - own
        x, terms = base + extra + discount * change, fixed + abs(extra) + abs(change)
        value, size = value + probability[k] * x, size + probability[k] * terms
        noise += probability[k] * (abs(v[after]) + abs(own)) * (after != state)
        largest = max(largest, terms)
        # A measure is monotone, so moving each outcome outward covers the error of forming it.
        weights[k] = probability[k] if linear else x + side * 3 * EPS * terms
    if not linear:
        if tail == 1:
            value, size = _entropic(probability, weights, first, last, aversion)
        else:
            value, size = _shortfall(probability, weights, first, last, tail)
        noise = 0.0
        for k in range(first, last):
            after = np.uint32(successor[k])
            extra = outcome_reward[k] if outcome_reward.size else 0.0
            size += weights[k] * (fixed + abs(extra) + abs(v[after] - own))
            noise += weights[k] * (abs(v[after]) + abs(own)) * (after != state)
    decay = (1 - discount) * own
    error = EPS * ((2 * (last - first) + 14) * size + 4 * abs(decay)) + _UNDERFLOW * (largest > 0)
    return value - decay, error, EPS * (noise + abs(decay))


@inner_kernel
def _entropic(p: Floats, x: Floats, first: int, last: int, aversion: float) -> tuple[float, float]:
    """Return the value, and the size that its error goes with; replace ``x`` by the tilt."""
    highest = -np.inf
    for k in range(first, last):
        highest = max(highest, -aversion * x[k])
    # Around 0, small terms of one sign stay so. Else the feared outcome keeps exp in range.
    shift = 0.0 if -0.5 <= highest <= 30 else highest
    total = excess = spread = 0.0
    for k in range(first, last):
        z = -aversion * x[k] - shift
        if z > -0.5:
            change = math.expm1(z) if z else 0.0
            factor = 1 + change
        else:
            factor = math.exp(z)
            change = factor - 1
        total, excess, spread = (
            total + p[k] * factor,
            excess + p[k] * change,
            spread + p[k] * abs(change),
        )
        x[k] = factor
    for k in range(first, last):
        x[k] = p[k] * max(x[k] / total, _LEAST_TILT)
    near = excess > -0.5
    logarithm = math.log1p(excess) if near else math.log(total)
    size = abs(shift) + abs(logarithm) + (spread / total if near else 1 + _UNDERFLOW / EPS / total)
    return -(shift + logarithm) / aversion, (size + _UNDERFLOW / EPS * (spread > 0)) / abs(aversion)


@inner_kernel
def _shortfall(p: Floats, x: Floats, first: int, last: int, tail: float) -> tuple[float, float]:
    """Likewise: take the worst outcome left, until the tail is full."""
    value = size = 0.0
    room, taken, first, last = tail, 0, int(np.int64(first)), int(np.int64(last))
    while room > -(last - first) * EPS * tail and taken != (1 << (last - first)) - 1:
        worst = -1
        for j in range(last - first):
            if not taken >> j & 1 and (worst < 0 or x[first + j] < x[first + worst]):
                worst = j
        k, taken = first + worst, taken | 1 << worst
        share = min(max(room, 0.0), p[k]) / tail
        value, size, room = value + share * x[k], max(size, abs(x[k])), room - p[k]
        x[k] = share
    for j in range(last - first):
        x[first + j] *= taken >> j & 1
    return value, size
