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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EVaR(RiskMeasure):
    """The worst mean over all probabilities within relative entropy −ln(tail) of the given ones.

    It is never above the expected shortfall of the same tail. Tail 1 gives the mean, and a tail
    within the worst atom gives the worst case.

    >>> round(EVaR(tail=0.4).value([1, 2, 3, 4, 5]), 4)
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
        aversions = _best_aversions(x, p, ptr, self.tail, 1e-5)
        values = entropic_values(x, p, ptr, aversions) + math.log(self.tail) / aversions
        return np.maximum(values, np.minimum.reduceat(x, ptr[:-1]))

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return p.copy()
        return tilted(x, p, ptr, _best_aversions(x, p, ptr, self.tail, 1e-9))


@kernel
def _entropy(
    x: Floats, p: Floats, start: int, stop: int, low: float, aversion: float, guess: float
) -> tuple[float, float, float]:
    """Return the tilt's relative entropy, and the mean and variance of aversion·(X − low) under it.

    The moments are taken about ``guess``, which should be near that mean.
    """
    total = total_error = excess = first = first_error = second = 0.0
    for k in range(start, stop):
        z = min(aversion * (x[k] - low), 2000.0)
        if z < 1e-3:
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
    return -centre - logarithm, centre, second / total - (centre - guess) ** 2


@kernel
def _best_aversions(x: Floats, p: Floats, ptr: Ints, tail: float, tolerance: float) -> Floats:
    """Return each segment's maximiser, which is infinite where the worst atom covers the tail."""
    result = np.full(len(ptr) - 1, np.inf)
    target = -np.log(tail)
    for i in range(len(result)):
        start, stop = ptr[i], ptr[i + 1]
        low, high = extremes(x, start, stop)
        atom = error = first = second = 0.0
        for k in range(start, stop):
            atom, error = add(atom, error, p[k] * (x[k] == low))
            scaled = (x[k] - low) / (high - low)
            first, second = first + p[k] * scaled, second + p[k] * scaled**2
        if atom + error >= tail - 4 * EPS * tail * (1 - tail) or not 0 < high - low < np.inf:
            continue
        # The search is over t = ln(aversion·span); Hoeffding's lemma gives the lower end.
        left, right = np.log(4 * target) / 2, np.inf
        t = np.log(2 * target / min(max(second - first**2, 1e-6), 0.25)) / 2
        guess, reach, last = np.exp(t) * first, 2.0, np.inf
        for _ in range(200):
            aversion = min(np.exp(t) / (high - low), 1e308)
            entropy, guess, variance = _entropy(x, p, start, stop, low, aversion, guess)
            left, right = (t, right) if entropy < target else (left, t)
            step = np.log(target / entropy) * entropy / variance
            sound = entropy > 0 and variance > 0
            if sound and abs(step) < tolerance:
                t += step
                break
            if right == np.inf:
                if not (sound and step < reach):
                    step, reach = reach, 2 * reach
            elif not (sound and left < t + step < right and abs(step) < last / 2):
                step = (left + right) / 2 - t
            t, last = t + step, abs(step)
            if right - left < 1e-13 or left > 1500:
                break
        result[i] = np.exp(t) / (high - low)
    return result
