"""Entropic value-at-risk: EVaR[X] = sup over a > 0 of Ent_a[X] + ln(tail) / a.

At the best a, the tilted probabilities q ∝ p·exp(−a·x) have relative entropy −ln(tail). That
equation is solved by Newton's method on the logarithms of both sides, within a bracket and in
units of the span, so the scale of the data is immaterial. The value is stationary in a, so the
error of the search enters only squared.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsmdp._core import EPS, Floats, Ints, kernel
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._entropic import entropic_values, tilted
from rsmdp.measures._quantiles import check_tail
from rsmdp.measures._sums import add, extremes, means

# The search for ln(a) stops at a step this small. The value needs half the gradient's digits.
_VALUE_TOLERANCE = 1e-5
_GRADIENT_TOLERANCE = 1e-9
_MOST_STEPS = 200
_NARROWEST_BRACKET = 1e-13
_LARGEST_LOG = 1500  # The logarithm of the ratio of the largest float to the least, rounded up.
_LARGEST_AVERSION = 1e308
_LARGEST_EXPONENT = 2000.0  # exp(−z) is 0 long before; the cap keeps 0·z a number.
_SERIES_RADIUS = 1e-3  # Within it, five terms give exp(−z) − 1 in float64.
_LEAST_VARIANCE = 1e-6  # In units of the span, for the first guess only.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EVaR(RiskMeasure):
    """The worst mean over all probabilities within relative entropy −ln(tail) of the given ones.

    It is never above the expected shortfall of the same tail. Tail 1 gives the mean, and a tail
    within the worst atom gives the worst case.

    Examples:
        >>> import rsmdp
        >>> round(rsmdp.EVaR(tail=0.4).value([1, 2, 3, 4, 5]), 4)
        1.2942
    """

    tail: float
    coherent = True
    _convex_in_distribution = True  # It is a supremum of averse entropic values.
    _accuracy = 1e-15

    def __post_init__(self) -> None:
        vars(self)["tail"] = check_tail(self.tail)

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return means(x, p, ptr)
        aversions = _best_aversions(x, p, ptr, self.tail, _VALUE_TOLERANCE)
        values = entropic_values(x, p, ptr, aversions) + math.log(self.tail) / aversions
        return np.maximum(values, np.minimum.reduceat(x, ptr[:-1]))

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return p.copy()
        return tilted(x, p, ptr, _best_aversions(x, p, ptr, self.tail, _GRADIENT_TOLERANCE))


@kernel
def _entropy(
    x: Floats, p: Floats, start: int, stop: int, low: float, aversion: float, guess: float
) -> tuple[float, float, float]:
    """Return the tilt's relative entropy, and the mean and variance of aversion·(X − low) under it.

    The moments are taken about ``guess``, which should be near that mean.
    """
    total = total_error = 0.0  # E[exp(−z)]
    excess = 0.0  # E[exp(−z) − 1], which keeps the digits of a total near 1.
    first = first_error = second = 0.0  # The tilt's moments, times the total.
    for k in range(start, stop):
        z = min(aversion * (x[k] - low), _LARGEST_EXPONENT)
        if z < _SERIES_RADIUS:
            change = -p[k] * z * (1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5))))
            term = p[k] + change
        else:
            term = p[k] * np.exp(-z)
            change = term - p[k]
        total, total_error = add(total, total_error, term)
        first, first_error = add(first, first_error, term * z)
        excess += change
        second += term * (z - guess) ** 2

    total += total_error
    centre = (first + first_error) / total
    logarithm = np.log1p(excess) if total > 0.999 else np.log(total)
    variance = second / total - (centre - guess) ** 2
    return -centre - logarithm, centre, variance


@kernel
def _best_aversions(x: Floats, p: Floats, ptr: Ints, tail: float, tolerance: float) -> Floats:
    """Return each segment's maximiser, which is infinite where the worst atom covers the tail."""
    result = np.full(len(ptr) - 1, np.inf)
    target = -np.log(tail)
    for i in range(len(result)):
        start, stop = ptr[i], ptr[i + 1]
        low, high = extremes(x, start, stop)
        span = high - low
        worst_atom = error = 0.0
        first = second = 0.0  # The moments of (X − low) / span.
        for k in range(start, stop):
            worst_atom, error = add(worst_atom, error, p[k] * (x[k] == low))
            scaled = (x[k] - low) / span
            first += p[k] * scaled
            second += p[k] * scaled**2

        covers_tail = worst_atom + error >= tail - 4 * EPS * tail * (1 - tail)
        if covers_tail or not 0 < span < np.inf:
            continue
        # A small tilt has the entropy a²·variance / 2, and no variance exceeds span² / 4.
        variance = min(max(second - first**2, _LEAST_VARIANCE), 0.25)
        t = np.log(2 * target / variance) / 2
        t = _search(x, p, start, stop, low, span, target, t, np.exp(t) * first, tolerance)
        result[i] = np.exp(t) / span
    return result


@kernel
def _search(
    x: Floats,
    p: Floats,
    start: int,
    stop: int,
    low: float,
    span: float,
    target: float,
    t: float,
    guess: float,
    tolerance: float,
) -> float:
    """Return the t = ln(aversion·span) whose tilt has the entropy ``target``, starting at ``t``.

    ``guess`` is as in `_entropy`. A Newton step that is unsound gives way to doubling steps until
    the root is bracketed, and to bisection after that.
    """
    left = np.log(4 * target) / 2  # By Hoeffding's lemma.
    right = np.inf
    longest_step = 2.0
    previous_step = np.inf
    for _ in range(_MOST_STEPS):
        aversion = min(np.exp(t) / span, _LARGEST_AVERSION)
        entropy, guess, variance = _entropy(x, p, start, stop, low, aversion, guess)
        if entropy < target:
            left = t
        else:
            right = t

        step = np.log(target / entropy) * entropy / variance
        sound = entropy > 0 and variance > 0
        if sound and abs(step) < tolerance:
            return t + step
        if right == np.inf:
            if not (sound and step < longest_step):
                step = longest_step
                longest_step *= 2
        elif not (sound and left < t + step < right and abs(step) < previous_step / 2):
            step = (left + right) / 2 - t

        t += step
        previous_step = abs(step)
        if right - left < _NARROWEST_BRACKET or left > _LARGEST_LOG:
            break
    return t
