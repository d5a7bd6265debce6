"""The entropic measure, Ent[X] = −ln E[exp(−aX)] / a, to nearly full relative precision.

For any centre c, Ent[X] = c − ln E[exp(−a(X − c))] / a. Each segment takes the centre that avoids
overflow and cancellation: the mean when a·span is small, else the dominant outcome (the least for
a > 0, else the greatest), and then the first estimate if that turns out to be far from it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rsmdp._core import Floats, Ints, check_number, kernel
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._distributions import Law
from rsmdp.measures._sums import add, extremes, mean, means

# The Taylor coefficients of (exp(z) − 1 − z) / z², enough for float64 within the radius.
_SERIES = tuple(1 / math.factorial(k) for k in range(2, 16))
_SERIES_RADIUS = 0.5
_NEGLIGIBLE = 1e-17  # Below this, ln(1 + z) / z is 1 in float64.
_LARGEST_EXPONENT = 700  # Not far beyond it, exp overflows.
_MOST_CANCELLATION = 32  # A centre this many times larger than the value has cost it digits.
_MOST_PASSES = 20  # Each gains up to 16 digits; a third one is rare.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Entropic(RiskMeasure):
    """The certainty equivalent of exponential utility, −ln E[exp(−aversion·X)] / aversion.

    It is the mean at aversion 0, about mean − aversion·variance/2 near 0, and tends to the worst
    outcome as the aversion grows. A negative aversion seeks risk.

    Aversion has the unit 1/reward. Start near 0.1 over the standard deviation of the return, and
    sweep.

    Examples:
        >>> import rsmdp
        >>> round(rsmdp.Entropic(aversion=1).value([0, 1]), 4)
        0.3799
    """

    aversion: float
    randomising_can_help = False  # It ranks distributions by an expected utility.

    def __post_init__(self) -> None:
        vars(self)["aversion"] = check_number("aversion", self.aversion)

    @classmethod
    def from_gamma(cls, gamma: float) -> Self:
        """Return ln E[exp(γX)] / γ, where γ < 0 is averse: ``Entropic(aversion=-gamma)``.

        Returns:
            The measure, for sources that write the entropic value with γ.

        Raises:
            ValueError: ``gamma`` is not a finite number.

        Examples:
            >>> import rsmdp
            >>> rsmdp.Entropic.from_gamma(-0.5)
            Entropic(aversion=0.5)
        """
        return cls(aversion=-check_number("gamma", gamma))

    @property
    def convex(self) -> bool:
        return self.aversion >= 0

    _convex_in_distribution = convex  # Both hold where the inverse of the utility is convex.

    @property
    def coherent(self) -> bool:
        return self.aversion == 0

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.aversion == 0:
            return means(x, p, ptr)
        return entropic_values(x, p, ptr, np.array([self.aversion]))

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.aversion == 0:
            return p.copy()
        return tilted(x, p, ptr, np.array([self.aversion]))

    def _of_distribution(self, law: Law) -> float:
        moments = law.normal_moments()
        if moments is None:
            return super()._of_distribution(law)
        expected, variance = moments
        return expected - self.aversion * variance / 2  # Exact however far out the tilt is.


@kernel
def _curvature(z: float) -> float:
    """Return (exp(z) − 1 − z) / z² for |z| ≤ 1/2."""
    # Estrin's scheme: a short chain of dependent operations.
    c = _SERIES
    z2 = z * z
    z4 = z2 * z2
    first = c[0] + c[1] * z + (c[2] + c[3] * z) * z2
    second = c[4] + c[5] * z + (c[6] + c[7] * z) * z2
    third = c[8] + c[9] * z + (c[10] + c[11] * z) * z2
    return first + second * z4 + (third + (c[12] + c[13] * z) * z4) * (z4 * z4)


@kernel
def _near_mean(x: Floats, p: Floats, start: int, stop: int, aversion: float) -> float:
    """Return Ent of a segment whose span is small, as its mean less a risk premium."""
    centre = mean(x, start, stop, p, start)
    total = error = 0.0
    for k in range(start, stop):
        gap = centre - x[k]
        z = aversion * gap
        total, error = add(total, error, p[k] * gap * z * _curvature(z))
    premium = total + error
    excess = aversion * premium
    if excess < _NEGLIGIBLE:
        return centre - premium
    return centre - premium * (np.log1p(excess) / excess)


@kernel
def _around(x: Floats, p: Floats, start: int, stop: int, aversion: float, centre: float) -> float:
    """Return Ent of a segment, from the distances of its outcomes to ``centre``."""
    # E[exp(z)] and E[exp(z) − 1] are both summed: one is accurate near 0, the other near 1.
    total = total_error = excess = excess_error = 0.0
    for k in range(start, stop):
        z = aversion * (centre - x[k])
        if abs(z) <= _SERIES_RADIUS:
            change = p[k] * (z + z * z * _curvature(z))
            term = p[k] + change
        else:
            term = p[k] * np.exp(z) if z < _LARGEST_EXPONENT else np.exp(z + np.log(p[k]))
            change = term - p[k]
        total, total_error = add(total, total_error, term)
        excess, excess_error = add(excess, excess_error, change)
    if total > 0.5:
        return centre - np.log1p(excess + excess_error) / aversion
    return centre - np.log(total + total_error) / aversion


@kernel
def entropic_values(x: Floats, p: Floats, ptr: Ints, aversions: Floats) -> Floats:
    """Return Ent of each segment, given one non-zero aversion for all or one for each."""
    result = np.empty(len(ptr) - 1)
    for i in range(len(result)):
        start, stop = ptr[i], ptr[i + 1]
        aversion = aversions[min(i, len(aversions) - 1)]
        low, high = extremes(x, start, stop)
        dominant = low if aversion > 0 else high
        if low == high or np.isinf(dominant) or np.isinf(aversion):
            value = dominant
        elif abs(aversion) * (high - low) <= _SERIES_RADIUS:
            value = _near_mean(x, p, start, stop, aversion)
        else:
            centre = value = dominant
            for _ in range(_MOST_PASSES):
                value = _around(x, p, start, stop, aversion, centre)
                if not abs(centre) > _MOST_CANCELLATION * abs(value):
                    break
                centre = value
        result[i] = min(max(value, low), high)
    return result


@kernel
def tilted(x: Floats, p: Floats, ptr: Ints, aversions: Floats) -> Floats:
    """Return p·exp(−aversion·x), normalised; the aversions are as for `entropic_values`."""
    q = np.empty(len(x))
    for i in range(len(ptr) - 1):
        start, stop = ptr[i], ptr[i + 1]
        aversion = aversions[min(i, len(aversions) - 1)]
        low, high = extremes(x, start, stop)
        dominant = low if aversion > 0 else high
        total = error = 0.0
        for k in range(start, stop):
            q[k] = p[k] if x[k] == dominant else p[k] * np.exp(aversion * (dominant - x[k]))
            total, error = add(total, error, q[k])
        for k in range(start, stop):
            q[k] /= total + error
    return q
