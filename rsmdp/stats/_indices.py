"""Indices of acceptability and of riskiness, and the prices that acceptability implies.

For measures m(x) whose risk grows with the level x ≥ 0, the acceptability index of a return X is
sup{x : m(x).value(X) ≥ 0}, or 0 if there is no such level. Sources: Pitera, Risk and performance
measurement, 4.2, 4.3 and 7.4; Föllmer and Weber, The Axiomatic Approach to Risk Measures, 5.
"""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import optimize

from rsmdp._core import EPS, check_number
from rsmdp.measures import (
    Entropic,
    Expectation,
    ExpectedShortfall,
    MaxMinVar,
    MaxVar,
    MeasureLike,
    MinMaxVar,
    MinVar,
    RiskMeasure,
    as_measure,
    check_measure,
)
from rsmdp.stats._input import lottery, one_of, sample, scenario_probabilities, unit_of

Family = Callable[[float], RiskMeasure]

_FAMILIES: dict[str, Family] = {
    "es": lambda level: ExpectedShortfall(tail=1 / (1 + level)),
    "entropic": lambda level: Entropic(aversion=level),
    "minvar": lambda level: MinVar(stress=level),
    "maxvar": lambda level: MaxVar(stress=level),
    "maxminvar": lambda level: MaxMinVar(stress=level),
    "minmaxvar": lambda level: MinMaxVar(stress=level),
}


class Prices(NamedTuple):
    """The most that a buyer can pay, and the least that a seller can take."""

    bid: float
    ask: float


def acceptability_index(
    returns: Any, family: str | Family = "es", probabilities: Any = None
) -> float:
    """Return the highest level of a family of measures at which the returns need no capital.

    Args:
        returns: A sample, or the possible returns.
        family: "es" (tail 1 / (1 + level)), "entropic" (the level is the aversion), "minvar",
            "maxvar", "maxminvar" or "minmaxvar" (it is the stress). Or a function from a positive
            level to a measure, whose risk must not fall as the level rises.
        probabilities: One per return; equal by default.

    Returns:
        A level from 0 to infinity. For the named families it is infinite if no loss is possible,
        and otherwise 0 unless the mean is positive.
    """
    at = _family(family)
    if isinstance(family, str):
        x, p = lottery("returns", returns, probabilities)
        if x[0] < 0 and Expectation().value(x, p) <= 0:
            return 0.0
    else:
        x = sample("returns", returns)
        p = scenario_probabilities(probabilities, "returns", returns, len(x))
    first = at(1.0)
    if first.monotone and first.value(np.zeros(len(x)), p) == 0:
        possible = x if first._n_outcomes else x[p > 0]
        if possible.min() >= 0:
            return math.inf
        if first.cash_additive and possible.max() < 0:
            return 0.0
    return _highest_level(lambda level: at(level).value(x, p), unit_of(x))


def aumann_serrano(returns: Any, probabilities: Any = None) -> float:
    """Return the Aumann–Serrano riskiness, the R with E[exp(−X / R)] = 1. Lower is better.

    It is 0 if no loss is possible, and otherwise infinite unless the mean is positive.
    """
    aversion = acceptability_index(returns, "entropic", probabilities)
    return 1 / aversion if aversion else math.inf


def foster_hart(returns: Any, probabilities: Any = None) -> float:
    """Return the Foster–Hart riskiness, the wealth R with E[ln(1 + X / R)] = 0. Lower is better.

    It is at least the largest loss. It is 0 if no loss is possible, and otherwise infinite unless
    the mean is positive.
    """
    x, p = lottery("returns", returns, probabilities)
    if x[0] >= 0:
        return 0.0
    loss = -float(x[0])
    x = x / loss
    mean = Expectation().value(x, p)
    if mean <= 0:
        return math.inf

    def growth(share: float) -> float:
        """The mean log growth when the largest loss is this share of the wealth, per share."""
        return float(p @ np.log1p(share * x)) / share if share else mean

    if growth(1 - EPS) >= 0:
        return loss
    share = optimize.brentq(growth, 0, 1 - EPS, xtol=1e-17, rtol=4 * EPS, maxiter=500)
    return loss / share if share else math.inf


def good_deal_prices(
    payoff: Any,
    measure: RiskMeasure | str | Family,
    probabilities: Any = None,
    *,
    level: float | None = None,
) -> Prices:
    """Return the bid, ``value(payoff)``, and the ask, ``-value(-payoff)``.

    Buying at up to the bid, or selling at the ask or more, is acceptable. No hedging is assumed.

    Args:
        payoff: A sample of the discounted payoff, or its possible values.
        measure: A cash-additive measure, or with ``level`` a family as in `acceptability_index`.
        probabilities: One per payoff; equal by default.
        level: The acceptability that a deal must reach.
    """
    if level is not None:
        measure = _family(measure)(check_number("level", level, 0, ends="[)"))
    elif isinstance(measure, FunctionType) or (isinstance(measure, str) and measure in _FAMILIES):
        raise ValueError("a family of measures needs level=, the acceptability a deal must reach")
    measure = as_measure(cast(MeasureLike, measure))
    if not measure.cash_additive:
        raise ValueError(f"{measure!r} is not cash-additive, so its value is not a price")
    x = sample("payoff", payoff)
    p = scenario_probabilities(probabilities, "payoff", payoff, len(x))
    return Prices(measure.value(x, p), measure.risk(-x, p))


def _family(family: Any) -> Family:
    if isinstance(family, str):
        return _FAMILIES[one_of("family", family, _FAMILIES)]
    if isinstance(family, type) or not callable(family):
        raise ValueError(
            f"expected a family of measures, found {getattr(family, '__name__', family)!r}; write "
            "a name such as 'es', or a function such as lambda level: Entropic(aversion=level)"
        )

    def at(level: float) -> RiskMeasure:
        measure = family(level)
        if measure is None:
            raise ValueError(f"the family returned None at level {level:g}, expected a measure")
        return check_measure(measure)

    return at


def _highest_level(value: Callable[[float], float], unit: float) -> float:
    """Return where a non-increasing ``value`` turns negative. It may jump, or stay at zero."""
    level, here = 1.0, value(1.0)
    acceptable = here >= 0
    factor = 2.0 if acceptable else 0.5
    # Below this neither a pure number nor an aversion tells a measure from its limit at 0.
    least = 4 * EPS / max(unit, 1.0)
    while (here >= 0) == acceptable:
        if not least < level * factor < 1e300:
            return math.inf if acceptable else 0.0
        level, before, here = level * factor, here, value(level * factor)
        if (here - before) * (factor - 1) > 1e-9 * unit:
            raise ValueError(
                f"the family's risk falls between the levels {min(level, level / factor):g} and "
                f"{max(level, level / factor):g}; expected it to grow with the level"
            )
    low, high = sorted((level, level / factor))
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if value(middle) >= 0 else (low, middle)
    return low
