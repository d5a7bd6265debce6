"""Expectiles: the root e of level·E[(X − e)⁺] = (1 − level)·E[(e − X)⁺].

The equation is piecewise linear and concave or convex in e, so Newton's method from the mean moves
one way and ends, after finitely many steps, on the exact root.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, Ints, check_number, kernel
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._ranks import scratch
from rsmdp.measures._sums import mean


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Expectile(RiskMeasure):
    """The mean when outcomes above it weigh ``level`` and those below it ``1 - level``.

    Level 1/2 gives the mean. Lower levels are averse and coherent; higher ones seek risk.

    >>> round(Expectile(level=0.25).value([1, 2, 3, 4, 5]), 4)
    2.3333
    """

    level: float
    randomising_can_help = False  # A mixture's root lies between the two.

    def __post_init__(self) -> None:
        vars(self)["level"] = check_number("level", self.level, 0, 1)

    @property
    def coherent(self) -> bool:
        return self.level <= 0.5

    convex = coherent

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _expectiles(x, p, ptr, self.level, False)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return _expectiles(x, p, ptr, self.level, True)


@kernel
def _expectiles(x: Floats, p: Floats, ptr: Ints, level: float, gradient: bool) -> Floats:
    result = np.empty(len(x) if gradient else len(ptr) - 1)
    weights = scratch(ptr)
    side = 1.0 if level <= 0.5 else -1.0
    light = min(level, 1 - level) / max(level, 1 - level)
    for i in range(len(ptr) - 1):
        start, stop = ptr[i], ptr[i + 1]
        edge, value = side * np.inf, mean(x, start, stop, p, start)
        while True:
            crossed = False
            for k in range(start, stop):
                heavy = side * x[k] < side * value
                crossed |= heavy != (side * x[k] < side * edge)
                weights[k - start] = p[k] * max(light, np.float64(heavy))
            better = mean(x, start, stop, weights, 0) if crossed else value
            if not side * better < side * value:
                break
            edge, value = value, better
        if gradient:
            total = 0.0
            for k in range(start, stop):
                result[k] = p[k] * max(light, np.float64(side * x[k] < side * edge))
                total += result[k]
            for k in range(start, stop):
                result[k] /= total
        else:
            result[i] = value
    return result
