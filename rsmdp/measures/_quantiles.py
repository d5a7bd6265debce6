"""Measures of the bad tail: the worst case, value-at-risk and expected shortfall.

With the upper quantile q(u) = inf{x : P(X ≤ x) > u}, their values are q(0), q(tail) and the mean
of q over (0, tail). A cumulative probability within rounding of ``tail`` counts as equal to it.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, Ints, check_number, internals, kernel
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._distributions import Law
from rsmdp.measures._moments import Expectation
from rsmdp.measures._ranks import SHORT, edge_slack, longest_segment, quantiles, scratch
from rsmdp.measures._sums import add, extremes, mean, means

# Moving the tail onto an edge changes a shortfall by up to slack / tail of the span: at most this.
_MOST_RELATIVE_SLACK = 1e-12


def check_tail(tail: float, ends: str = "(]") -> float:
    """Return ``tail`` as a float if it is a possible mass of the bad tail."""
    hint = "it is the mass of the bad tail, such as 0.05, and WorstCase() is the limit at 0"
    return check_number("tail", tail, 0, 1, ends, hint)


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(RiskMeasure):
    """The least outcome that has positive probability.

    Examples:
        >>> import rsmdp
        >>> rsmdp.WorstCase().value([-9, 1, 5], [0, 0.01, 0.99])
        1.0
    """

    coherent = True
    _convex_in_distribution = True  # A mixture is worth the lesser of the two.

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _minima(x, ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return indicators(x, p, ptr, _minima(x, ptr))

    def _of_distribution(self, law: Law) -> float:
        return law.least()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValueAtRisk(RiskMeasure):
    """The upper quantile: the largest v with P(X < v) ≤ tail. It is not convex.

    Examples:
        >>> import rsmdp
        >>> rsmdp.ValueAtRisk(tail=0.3).value(range(10))
        3.0
    """

    tail: float
    randomising_can_help = False  # A mixture's quantile lies between the two.

    def __post_init__(self) -> None:
        vars(self)["tail"] = check_tail(self.tail, "()")

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return quantiles(x, p, ptr, self.tail + edge_slack(self.tail))

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return indicators(x, p, ptr, self._evaluate(x, p, ptr))

    def _of_distribution(self, law: Law) -> float:
        if law.discrete:
            return super()._of_distribution(law)
        return float(law.quantile(self.tail))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectedShortfall(RiskMeasure):
    """The mean of the worst ``tail`` of the distribution, also called CVaR or AVaR.

    An atom on the boundary counts in part. Tail 1 gives the mean, and a tail within the worst
    atom gives the worst case.

    Examples:
        >>> import rsmdp
        >>> rsmdp.ExpectedShortfall(tail=0.4).value([1, 2, 3, 4, 5])
        1.5
    """

    tail: float
    coherent = True
    _convex_in_distribution = True  # It is the maximum over m of m − E[(m − X)⁺] / tail.

    def __post_init__(self) -> None:
        vars(self)["tail"] = check_tail(self.tail)

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return means(x, p, ptr)
        if longest_segment(ptr) <= SHORT:
            return _short_shortfalls(x, p, ptr, self.tail, self._slack())
        return self._weigh(x, p, ptr, gradient=False)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        if self.tail == 1:
            return p.copy()
        return self._weigh(x, p, ptr, gradient=True)

    def _slack(self) -> float:
        """Return how near to the edge of an atom the tail counts as ending there."""
        return min(edge_slack(self.tail), _MOST_RELATIVE_SLACK * self.tail)

    def _weigh(self, x: Floats, p: Floats, ptr: Ints, *, gradient: bool) -> Floats:
        slack = self._slack()
        edges = quantiles(x, p, ptr, self.tail - slack)
        return _shortfalls(x, p, ptr, edges, self.tail, slack, gradient)

    def _of_distribution(self, law: Law) -> float:
        if law.discrete:
            return super()._of_distribution(law)
        return law.integrate(internals(Expectation()).values, self.tail)


@kernel
def _minima(x: Floats, ptr: Ints) -> Floats:
    result = np.empty(len(ptr) - 1)
    for i in range(len(result)):
        result[i] = extremes(x, ptr[i], ptr[i + 1])[0]
    return result


@kernel
def indicators(x: Floats, p: Floats, ptr: Ints, levels: Floats) -> Floats:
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
def _short_shortfalls(x: Floats, p: Floats, ptr: Ints, tail: float, slack: float) -> Floats:
    """Compare all pairs of outcomes, breaking ties by position, to find each one's weight."""
    result = np.empty(len(ptr) - 1)
    weights = np.empty(SHORT)
    below = np.empty(SHORT)  # The probability of the outcomes that rank before each.
    for i in range(len(result)):
        start, count = np.uint64(ptr[i]), np.uint64(ptr[i + 1] - ptr[i])
        for j in range(count):
            outcome, mass = x[start + j], p[start + j]
            ahead = 0.0
            for k in range(j):
                is_ahead = np.float64(x[start + k] <= outcome)
                ahead += is_ahead * p[start + k]
                below[k] += (1.0 - is_ahead) * mass
            below[j] = ahead
        for j in range(count):
            # Truth values are multiplied in, since a branch here would be mispredicted.
            room = tail - below[j]
            mass = p[start + j]
            whole = mass * np.float64(room >= mass - slack)
            weights[j] = max(min(room, mass), whole) * np.float64(room > slack)
        result[i] = mean(x, ptr[i], ptr[i + 1], weights, 0)
    return result


@kernel
def _shortfalls(
    x: Floats, p: Floats, ptr: Ints, edges: Floats, tail: float, slack: float, gradient: bool
) -> Floats:
    """Weigh the outcomes below each segment's edge in full, and those on it in part."""
    result = np.empty(len(x) if gradient else len(edges))
    weights = scratch(ptr)
    for i in range(len(edges)):
        start, stop = np.uint64(ptr[i]), np.uint64(ptr[i + 1])
        edge = edges[i]
        below = below_error = equal = equal_error = 0.0
        for k in range(start, stop):
            below, below_error = add(below, below_error, p[k] * (x[k] < edge))
            equal, equal_error = add(equal, equal_error, p[k] * (x[k] == edge))

        room = tail - below - below_error  # What the tail has left for the atom on the edge.
        atom = equal + equal_error
        fits_whole = np.float64(room >= atom - slack)
        share = max(fits_whole, min(room / atom, 1.0))
        for k in range(start, stop):
            weights[k - start] = p[k] * max(np.float64(x[k] < edge), share * (x[k] == edge))
        if gradient:
            for k in range(start, stop):
                result[k] = weights[k - start] / tail
        else:
            result[i] = mean(x, ptr[i], ptr[i + 1], weights, 0)
    return result
