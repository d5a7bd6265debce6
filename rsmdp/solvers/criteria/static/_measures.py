"""Which measures the whole return can be optimised for, and what each comes down to."""

import math

from rsmdp.measures import (
    Entropic,
    EVaR,
    Expectation,
    ExpectedShortfall,
    Mixture,
    RiskMeasure,
    ValueAtRisk,
    WorstCase,
    mixture_parts,
)
from rsmdp.solvers.operators import aversion_of

#: Utilities have the slope 1/tail, which multiplies the rounding errors.
LEAST_TAIL = 1e-12


def can_optimise(measure: RiskMeasure) -> bool:
    """Whether `solve_static` takes this measure."""
    if isinstance(measure, Expectation | Entropic | EVaR | WorstCase):
        return True
    return type(measure) is ValueAtRisk or as_shortfall(measure) is not None


def is_neutral(measure: RiskMeasure) -> bool:
    """Whether the measure is the mean, under whatever name."""
    if isinstance(measure, EVaR):
        return measure.tail == 1
    shortfall = as_shortfall(measure)
    return aversion_of(measure) == 0 or (shortfall is not None and shortfall[1] == 0)


def as_shortfall(measure: RiskMeasure) -> tuple[float, float] | None:
    """Return the tail and the weight of a mixture of the mean and one expected shortfall."""
    parts = mixture_parts(measure) if isinstance(measure, Mixture) else [(measure, 1.0)]
    tails = set()
    weights = []
    for part, weight in parts:
        if isinstance(part, ExpectedShortfall) and part.tail < 1:
            tails.add(part.tail)
            weights.append(weight)
        elif not isinstance(part, Expectation | ExpectedShortfall):
            return None
    if len(tails) > 1:
        return None
    return min(tails, default=1.0), min(math.fsum(weights), 1.0)


def tail_of(measure: RiskMeasure) -> float:
    """Return the share of the episodes that can decide the measure."""
    if isinstance(measure, WorstCase):
        return 0.0
    if isinstance(measure, ValueAtRisk | EVaR):
        return measure.tail
    shortfall = as_shortfall(measure)
    return 1.0 if shortfall is None else shortfall[0]


def check_tail(tail: float) -> float:
    """Return the tail, unless it is too small to compute with."""
    if tail < LEAST_TAIL:
        raise ValueError(
            f"tail is {tail:g}, but the least for the whole return is {LEAST_TAIL:g}. "
            "WorstCase() is the limit at 0"
        )
    return tail
