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

    Examples:
        >>> import rsmdp
        >>> round(rsmdp.Expectile(level=0.25).value([1, 2, 3, 4, 5]), 4)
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
    """Return each segment's expectile or, with ``gradient``, the weight of each outcome in it.

    Outcomes on one side of an edge weigh in full, and the others by the factor ``light``. The edge
    moves to the weighted mean until no outcome changes sides.
    """
    result = np.empty(len(x) if gradient else len(ptr) - 1)
    weights = scratch(ptr)
    side = 1.0 if level <= 0.5 else -1.0  # Times this, the heavy outcomes are the low ones.
    light = min(level, 1 - level) / max(level, 1 - level)
    for i in range(len(ptr) - 1):
        start, stop = ptr[i], ptr[i + 1]
        edge = side * np.inf
        value = mean(x, start, stop, p, start)
        while True:
            crossed = False
            for k in range(start, stop):
                is_heavy = side * x[k] < side * value
                was_heavy = side * x[k] < side * edge
                crossed |= is_heavy != was_heavy
                weights[k - start] = p[k] * max(light, np.float64(is_heavy))
            if not crossed:
                break
            next_value = mean(x, start, stop, weights, 0)
            if not side * next_value < side * value:
                break
            edge = value
            value = next_value

        if not gradient:
            result[i] = value
            continue
        total = 0.0
        for k in range(start, stop):
            is_heavy = side * x[k] < side * edge
            result[k] = p[k] * max(light, np.float64(is_heavy))
            total += result[k]
        for k in range(start, stop):
            result[k] /= total
    return result
