"""The entropic measure, Ent[X] = −ln E[exp(−aX)] / a, to nearly full relative precision.

For any centre c, Ent[X] = c − ln E[exp(−a(X − c))] / a. Each segment takes the centre that avoids
overflow and cancellation: the mean when a·span is small, else the outcome that a fears most, and
then the first estimate if that outcome turns out to be far from it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsmdp._jit import kernel
from rsmdp._types import Floats, Ints
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._input import parameter
from rsmdp.measures._sums import add, extremes, mean, means

_SERIES = tuple(1 / math.factorial(k) for k in range(15, 1, -1))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Entropic(RiskMeasure):
    """The certainty equivalent of exponential utility, −ln E[exp(−aversion·X)] / aversion.

    It is the mean at aversion 0, about mean − aversion·variance/2 near 0, and tends to the worst
    outcome as the aversion grows. A negative aversion seeks risk.

    >>> round(Entropic(aversion=1).value([0, 1]), 4)
    0.3799
    """

    aversion: float

    def __post_init__(self) -> None:
        vars(self)["aversion"] = parameter("aversion", self.aversion)

    @classmethod
    def from_gamma(cls, gamma: float) -> Self:
        """Return ln E[exp(γX)] / γ, where γ < 0 is averse: ``Entropic(aversion=-gamma)``."""
        return cls(aversion=-parameter("gamma", gamma))

    @property
    def convex(self) -> bool:
        return self.aversion >= 0

    @property
    def coherent(self) -> bool:
        return self.aversion == 0

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _entropic_values(x, p, ptr, self.aversion) if self.aversion else means(x, p, ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _tilted(x, p, ptr, self.aversion) if self.aversion else p.copy()


@kernel
def curvature(z: float) -> float:
    """Return (exp(z) − 1 − z) / z² for |z| ≤ 1/2."""
    result = 0.0
    for coefficient in _SERIES:
        result = result * z + coefficient
    return result


@kernel
def _near_mean(x: Floats, p: Floats, start: int, stop: int, aversion: float) -> float:
    centre = mean(x, start, stop, p, start)
    total = error = 0.0
    for k in range(start, stop):
        gap = centre - x[k]
        z = aversion * gap
        total, error = add(total, error, p[k] * gap * z * curvature(z))
    premium = total + error
    excess = aversion * premium
    return centre - (premium if excess < 1e-17 else premium * (math.log1p(excess) / excess))


@kernel
def _around(x: Floats, p: Floats, start: int, stop: int, aversion: float, centre: float) -> float:
    # E[exp(z)] and E[exp(z) − 1] are both summed: one is accurate near 0, the other near 1.
    total = total_error = excess = excess_error = 0.0
    for k in range(start, stop):
        z = aversion * (centre - x[k])
        if abs(z) <= 0.5:
            change = p[k] * (z + z * z * curvature(z))
            term = p[k] + change
        else:
            term = p[k] * math.exp(z) if z < 700 else math.exp(z + math.log(p[k]))
            change = term - p[k]
        total, total_error = add(total, total_error, term)
        excess, excess_error = add(excess, excess_error, change)
    if total > 0.5:
        return centre - math.log1p(excess + excess_error) / aversion
    return centre - math.log(total + total_error) / aversion


@kernel
def _entropic_values(x: Floats, p: Floats, ptr: Ints, aversion: float) -> Floats:
    result = np.empty(len(ptr) - 1)
    for i in range(len(result)):
        start, stop = ptr[i], ptr[i + 1]
        low, high = extremes(x, start, stop)
        feared = low if aversion > 0 else high
        if low == high or np.isinf(feared):
            value = feared
        elif abs(aversion) * (high - low) <= 0.5:
            value = _near_mean(x, p, start, stop, aversion)
        else:
            centre, value = feared, _around(x, p, start, stop, aversion, feared)
            for _ in range(20):  # Each pass gains up to 16 digits; a second one is rare.
                if not abs(centre) > 16 * abs(value):
                    break
                centre, value = value, _around(x, p, start, stop, aversion, value)
        result[i] = min(max(value, low), high)
    return result


@kernel
def tilt(x: Floats, p: Floats, start: int, stop: int, aversion: float, q: Floats) -> None:
    """Write p·exp(−aversion·x), normalised, to ``q[start:stop]``."""
    low, high = extremes(x, start, stop)
    feared = low if aversion > 0 else high
    total = error = 0.0
    for k in range(start, stop):
        q[k] = p[k] if x[k] == feared else p[k] * math.exp(aversion * (feared - x[k]))
        total, error = add(total, error, q[k])
    for k in range(start, stop):
        q[k] /= total + error


@kernel
def _tilted(x: Floats, p: Floats, ptr: Ints, aversion: float) -> Floats:
    q = np.empty(len(x))
    for i in range(len(ptr) - 1):
        tilt(x, p, ptr[i], ptr[i + 1], aversion, q)
    return q
