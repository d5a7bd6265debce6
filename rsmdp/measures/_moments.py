"""The expectation."""

from dataclasses import dataclass

from rsmdp._types import Floats, Ints
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._sums import means


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(RiskMeasure):
    """The mean, E[X]: no attitude to risk."""

    coherent = True

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return means(x, p, ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return p.copy()
