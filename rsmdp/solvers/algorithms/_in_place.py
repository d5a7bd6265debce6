"""Evaluate a policy in part, by ordered sweeps in place.

This is the inner step of modified policy iteration, with Gauss–Seidel for Jacobi (Puterman,
§6.3.3). It only moves ``w``: no bound rests on it.

Under the entropic measure the change ``x`` of a policy's values solves an equation that is linear
in ``y = (1 − exp(−a·x)) / a``, so the sweeps work on that and cannot overshoot. Under any other
measure they take one Newton step.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.linalg import OrderedChain
from rsmdp.solvers.operators import NO_FLOATS, Tangent

# The range of exp(−a·x). Below it single precision has no digits left, and above it sums overflow.
_LEAST_FACTOR, _MOST_FACTOR = 1e-5, 1e200
# One step's residual counts for at most this much in the exponent.
_MOST_EXPONENT = 10.0
# An aversion below this, times the residuals, changes no digit that single precision has.
_NEGLIGIBLE_TILT = 1e-9


class Evaluation(NamedTuple):
    """What some sweeps found for two right sides: the residuals, and a ``load`` on each step.

    Attributes:
        change: What to add to ``w``.
        collected: The load that the policy collects.
        drift: What the last sweep added to each of the two, by state.
        unfinished: How much the last sweep changed, over the mean of all of them.
        work: The entries touched.
    """

    change: Floats
    collected: Floats
    drift: tuple[Floats, Floats]
    unfinished: float
    work: float


class Chain(NamedTuple):
    """A policy's tangent, with the terms of its equation.

    Attributes:
        aversion: That of an entropic measure, or 0 for a Newton step.
        restart: The state that takes no time, or −1.
        ends: Whether the changes die away, so that their tail can be summed.
    """

    tangent: Tangent
    aversion: float = 0.0
    rate: float = 0.0
    restart: int = -1
    ends: bool = True


def evaluate_in_place(
    chain: Chain, residual: Floats, load: Floats, collected: Floats, sweeps: int
) -> Evaluation:
    """Sweep from no change, and from the load ``collected`` so far."""
    aversion = chain.aversion
    growth = NO_FLOATS
    if abs(aversion) * np.abs(residual).max() > _NEGLIGIBLE_TILT:
        growth = np.expm1((-aversion * residual).clip(-_MOST_EXPONENT, _MOST_EXPONENT))
    ordered = OrderedChain.of(chain.tangent, growth, chain.rate, chain.restart)
    b = ordered.ordered(growth / -aversion if growth.size else residual, load)
    x = ordered.ordered(np.zeros(len(residual)), collected)

    earlier, drift = np.empty_like(x), np.empty_like(x)
    ordered.sweep(b, x, earlier, sweeps - 1)
    ordered.sweep(b, x, drift, 1)
    with np.errstate(all="ignore"):
        unfinished = float(sweeps * np.abs(drift[:, 0]).sum() / np.abs(x[:, 0]).sum())
        if chain.ends:
            x[:, 0] += _geometric_rest(earlier[:, 0], drift[:, 0])
            x[:, 1] += _geometric_rest(earlier[:, 1], drift[:, 1])
        change, collected = ordered.by_state(x)
        if growth.size:
            change, factor = _from_utility(change, residual, aversion)
            collected = np.nan_to_num(collected / factor, nan=0.0, posinf=0.0)

    entries = int(ordered.ptr[-1]) + len(residual)
    work = (sweeps + tuning.COST_OF_ORDERING) * entries
    return Evaluation(change, collected, ordered.by_state(drift), unfinished, work)


def _geometric_rest(earlier: Floats, last: Floats) -> Floats | float:
    """If the changes have become one slow mode, as with a rare exit, sum the rest of its series."""
    largest = np.abs(earlier).argmax()
    decay = last[largest] / earlier[largest]
    if not 0 < decay < 1 - tuning.SINGLE_PRECISION:
        return 0.0
    defect = np.abs(last - decay * earlier).max()
    if defect > tuning.ONE_MODE * (1 - decay) * abs(last[largest]):
        return 0.0
    return decay / (1 - decay) * last


def _from_utility(y: Floats, residual: Floats, aversion: float) -> tuple[Floats, Floats]:
    """Return ``x``, and ``exp(−a·x)``. Out of range, ``x`` goes as far as a plain sweep."""
    growth = np.fmin(-aversion * y, _MOST_FACTOR).clip(min=_LEAST_FACTOR - 1)
    x = np.log1p(growth) / -aversion
    is_clipped = (growth == _LEAST_FACTOR - 1) | (np.abs(aversion * residual) > _MOST_EXPONENT)
    return np.where(is_clipped & (np.abs(residual) > np.abs(x)), residual, x), 1 + growth
