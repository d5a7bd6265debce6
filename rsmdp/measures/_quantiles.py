"""Measures of the bad tail: the worst case, value-at-risk and expected shortfall.

With the upper quantile q(u) = inf{x : P(X ≤ x) > u}, their values are q(0), q(tail) and the mean
of q over (0, tail). A cumulative probability within rounding of ``tail`` counts as equal to it.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._jit import kernel
from rsmdp._types import Floats, Ints
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._input import parameter
from rsmdp.measures._ranks import edge_slack, rank, scratch
from rsmdp.measures._sums import add, extremes, mean, means


def check_tail(tail: float, ends: str = "(]") -> float:
    """Return ``tail`` as a float if it is a possible mass of the bad tail."""
    hint = "it is the mass of the bad tail, such as 0.05, and WorstCase() is the limit at 0"
    return parameter("tail", tail, 0, 1, ends, hint)


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(RiskMeasure):
    """The least outcome that has positive probability."""

    coherent = True

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _minima(x, ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _indicators(x, p, ptr, _minima(x, ptr))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValueAtRisk(RiskMeasure):
    """The upper quantile: the largest v with P(X < v) ≤ tail. It is not convex.

    >>> ValueAtRisk(tail=0.3).value(range(10))
    3.0
    """

    tail: float

    def __post_init__(self) -> None:
        vars(self)["tail"] = check_tail(self.tail, "()")

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _quantiles(x, p, ptr, self.tail + edge_slack(self.tail))

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _indicators(x, p, ptr, self._evaluate(x, p, ptr))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectedShortfall(RiskMeasure):
    """The mean of the worst ``tail`` of the distribution, also called CVaR or AVaR.

    An atom on the boundary counts in part. Tail 1 gives the mean, and a tail within the worst
    atom gives the worst case.

    >>> ExpectedShortfall(tail=0.4).value([1, 2, 3, 4, 5])
    1.5
    """

    tail: float
    coherent = True

    def __post_init__(self) -> None:
        vars(self)["tail"] = check_tail(self.tail)

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return means(x, p, ptr)
        return _shortfalls(x, p, ptr, self.tail, edge_slack(self.tail), False)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return p.copy()
        return _shortfalls(x, p, ptr, self.tail, edge_slack(self.tail), True)


@kernel
def _minima(x: Floats, ptr: Ints) -> Floats:
    result = np.empty(len(ptr) - 1)
    for i in range(len(result)):
        result[i] = extremes(x, ptr[i], ptr[i + 1])[0]
    return result


@kernel
def _indicators(x: Floats, p: Floats, ptr: Ints, levels: Floats) -> Floats:
    """Return the probabilities conditional on each segment's outcome being its level."""
    q = np.empty(len(x))
    for i in range(len(levels)):
        total = error = 0.0
        for k in range(ptr[i], ptr[i + 1]):
            q[k] = p[k] * (x[k] == levels[i])
            total, error = add(total, error, q[k])
        for k in range(ptr[i], ptr[i + 1]):
            q[k] /= total + error
    return q


@kernel
def _quantiles(x: Floats, p: Floats, ptr: Ints, level: float) -> Floats:
    result = np.empty(len(ptr) - 1)
    below, equal = scratch(ptr), scratch(ptr)
    for i in range(len(result)):
        start, stop = ptr[i], ptr[i + 1]
        rank(x, p, start, stop, below, equal)
        best = -np.inf
        for k in range(stop - start):
            best = max(best, x[start + k] if below[k] <= level else -np.inf)
        result[i] = best
    return result


@kernel
def _shortfalls(
    x: Floats, p: Floats, ptr: Ints, tail: float, slack: float, gradient: bool
) -> Floats:
    result = np.empty(len(x) if gradient else len(ptr) - 1)
    below, equal, weights = scratch(ptr), scratch(ptr), scratch(ptr)
    for i in range(len(ptr) - 1):
        start, stop = ptr[i], ptr[i + 1]
        rank(x, p, start, stop, below, equal)
        for k in range(stop - start):
            room = tail - below[k]
            share = 1.0 if room >= equal[k] - slack else room / equal[k]
            weights[k] = p[start + k] * (share if room > slack else 0.0)
        if gradient:
            for k in range(stop - start):
                result[start + k] = weights[k] / tail
        else:
            result[i] = mean(x, start, stop, weights, 0)
    return result
