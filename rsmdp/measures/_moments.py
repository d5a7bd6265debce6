"""The mean, and the mean less a measure of spread."""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, Ints, check_number
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._sums import means, spread


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(RiskMeasure):
    """The mean, E[X]: no attitude to risk.

    Examples:
        >>> import rsmdp
        >>> rsmdp.Expectation().value([0, 4], [0.25, 0.75])
        3.0
    """

    coherent = True
    _convex_in_distribution = True  # It is linear.

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return means(x, p, ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return p.copy()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanVariance(RiskMeasure):
    """E[X] − weight·Var[X]. It is not monotone: a windfall can lower the value.

    Examples:
        >>> import rsmdp
        >>> rsmdp.MeanVariance(weight=0.5).value([0, 2])
        0.5
    """

    weight: float
    convex = True
    _convex_in_distribution = True  # Mixing adds the variance between the means.

    def __post_init__(self) -> None:
        vars(self)["weight"] = check_number("weight", self.weight, 0, ends="[)")

    @property
    def coherent(self) -> bool:
        return self.weight == 0

    monotone = coherent

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        centre = means(x, p, ptr)
        gaps = x - spread(centre, ptr)
        with np.errstate(over="ignore"):
            return centre - np.add.reduceat(self.weight * p * gaps * gaps, ptr[:-1])

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        gaps = x - spread(means(x, p, ptr), ptr)
        return p * (1 - 2 * self.weight * gaps)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanSemideviation(RiskMeasure):
    """E[X] − weight·E[max(E[X] − X, 0)^order]^(1/order); coherent for a weight up to 1.

    Examples:
        >>> import rsmdp
        >>> rsmdp.MeanSemideviation(weight=0.5, order=1).value([0, 2])
        0.75
    """

    weight: float
    order: float = 2.0
    convex = True

    def __post_init__(self) -> None:
        vars(self)["weight"] = check_number("weight", self.weight, 0, ends="[)")
        vars(self)["order"] = check_number("order", self.order, 1, ends="[)")

    @property
    def coherent(self) -> bool:
        return self.weight <= 1

    monotone = coherent

    @property
    def randomising_can_help(self) -> bool:
        return self.weight > 0

    @property
    def _convex_in_distribution(self) -> bool:
        return self.weight == 0

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        centre, _, deviation = self._shortfalls(x, p, ptr)
        return centre - self.weight * deviation

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        _, gaps, deviation = self._shortfalls(x, p, ptr)
        ratios = gaps / spread(np.where(deviation > 0, deviation, 1.0), ptr)
        slopes = self.weight * np.where(gaps > 0, ratios ** (self.order - 1), 0.0)
        mean_slope = np.add.reduceat(p * slopes, ptr[:-1])
        return p * (1 + slopes - spread(mean_slope, ptr))

    def _shortfalls(self, x: Floats, p: Floats, ptr: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the means, each outcome's shortfall from its mean, and the semideviations."""
        centre = means(x, p, ptr)
        gaps = np.maximum(spread(centre, ptr) - x, 0.0)
        # Dividing by the largest shortfall keeps the powers in range.
        largest = np.maximum.reduceat(gaps, ptr[:-1])
        powers = (gaps / spread(np.where(largest > 0, largest, 1.0), ptr)) ** self.order
        deviation = largest * np.add.reduceat(p * powers, ptr[:-1]) ** (1 / self.order)
        return centre, gaps, deviation
