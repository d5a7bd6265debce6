"""Gauss–Seidel passes over all rows. They only move ``w``: no bound rests on them."""

import math

import numpy as np

from rsmdp._core import Arrays, Floats, inner_kernel, kernel, lean_kernel
from rsmdp.solvers.operators._entropic_kernels import LARGEST_EXPONENT, back_up
from rsmdp.solvers.operators._row import RowStep, row_residual

# Gauss–Seidel solves for a state's own value where less than this share of a row leaves it, and
# the row is within this many units of tilt. Elsewhere a plain update gets nearly as far.
_LAZY, _MOST_SCALAR_TILT = 0.9, 30
# Nor does it within this many units of the root. Newton's method does better there, and the noise
# of an inexact linear solve would be magnified.
_FAR = 0.3
# The start is close, and any one step ends on the side from which Newton's method is monotone.
_SCALAR_NEWTON_STEPS = 3


@kernel
def gauss_seidel(
    table: Arrays,
    aversion: float,
    w: Floats,
    out: tuple[Floats, Floats, Floats],
    rate: Floats,
    source: Floats,
) -> None:
    """Make one pass up and one down on ``Tw − w − rate · w + source = 0``, in place.

    Under risk, ``out`` must have room for the tilted probabilities.
    """
    state_ptr, row_ptr, successor = table[:3]
    values, _, weights = out
    for turn in range(2 * len(w)):
        state = turn if turn < len(w) else 2 * len(w) - 1 - turn
        back_up(table, aversion, w, out, np.inf, np.int64(state), np.int64(state + 1))
        best = -np.inf
        for row in range(state_ptr[state], state_ptr[state + 1]):
            excess = values[row] - rate[state] * w[state] + source[state]
            leaves = 0.0
            if aversion:
                for k in range(row_ptr[row], row_ptr[row + 1]):
                    leaves += weights[k] if successor[k] != state else 0.0
            if 0 < leaves < _LAZY and _FAR * leaves < abs(aversion * excess) < _MOST_SCALAR_TILT:
                best = max(best, _lazy_change(aversion * excess, leaves, rate[state]) / aversion)
            else:
                best = max(best, excess / (1 + rate[state]))
        w[state] += best


@inner_kernel
def _lazy_change(excess: float, leaves: float, rate: float) -> float:
    """Solve ``ln(1 + leaves · expm1(x)) + rate · x = excess``: a row's equation, at aversion 1.

    A plain update would move a state that seldom leaves by only that share of the way.
    """
    ratio = math.expm1(excess) / leaves
    if ratio > -1:
        x = math.log1p(ratio)  # The root if the rate is 0.
    else:
        x = (excess - math.log1p(-leaves)) / rate if rate else excess
    for _ in range(_SCALAR_NEWTON_STEPS if rate else 0):
        if x > LARGEST_EXPONENT:
            return excess
        moved = leaves * math.expm1(x)
        x -= (math.log1p(moved) + rate * x - excess) / (leaves * math.exp(x) / (1 + moved) + rate)
    return x


@lean_kernel
def shortfall_passes(
    table: Arrays, tail: float, w: Floats, weights: Floats, rate: Floats, source: Floats
) -> None:
    """Like `gauss_seidel`, under expected shortfall. ``weights`` is room for one an outcome."""
    state_ptr = table[0]
    step = RowStep(aversion=0.0, tail=tail, discount=1.0, charge=0.0)
    for turn in range(2 * len(w)):
        state = turn if turn < len(w) else 2 * len(w) - 1 - turn
        best = -np.inf
        for row in range(state_ptr[state], state_ptr[state + 1]):
            residual, _, _ = row_residual(table, step, row, state, w, 0.0, weights)
            best = max(best, residual)
        w[state] += (best - rate[state] * w[state] + source[state]) / (1 + rate[state])
