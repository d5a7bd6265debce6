"""Indices of acceptability and of riskiness, and the prices that acceptability implies.

For measures m(x) whose risk grows with the level x ≥ 0, the acceptability index of a return X is
sup{x : m(x).value(X) ≥ 0}, or 0 if there is no such level. Sources: Pitera, Risk and performance
measurement, 4.2, 4.3 and 7.4; Föllmer and Weber, The Axiomatic Approach to Risk Measures, 5.
"""

import math
from collections.abc import Callable
from types import FunctionType
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rsmdp._core import EPS, check_number, internals
from rsmdp.measures import (
    Entropic,
    Expectation,
    ExpectedShortfall,
    MaxMinVar,
    MaxVar,
    MinMaxVar,
    MinVar,
    Numbers,
    RiskMeasure,
    check_measure,
    parse_measure,
)
from rsmdp.stats._input import Returns, lottery, one_of, sample, scenario_probabilities, unit_of

Family = Callable[[float], RiskMeasure]

_FAMILIES: dict[str, Family] = {
    "es": lambda level: ExpectedShortfall(tail=1 / (1 + level)),
    "entropic": lambda level: Entropic(aversion=level),
    "minvar": lambda level: MinVar(stress=level),
    "maxvar": lambda level: MaxVar(stress=level),
    "maxminvar": lambda level: MaxMinVar(stress=level),
    "minmaxvar": lambda level: MinMaxVar(stress=level),
}

_HIGHEST_LEVEL = 1e300  # Acceptable beyond this counts as acceptable at every level.
_NOISE = 1e-9  # A value may rise with the level by this share of the returns' size.


class Prices(NamedTuple):
    """The most that a buyer can pay, and the least that a seller can take.

    Attributes:
        bid: The buyer's price.
        ask: The seller's price.
    """

    bid: float
    ask: float


def acceptability_index(
    returns: Returns, family: str | Family = "es", probabilities: Numbers | None = None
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

    Raises:
        ValueError: The returns or probabilities are not valid, the family is unknown, or its risk
            falls as the level rises.

    Examples:
        The worst half of these returns just breaks even, and the tail 1/2 is level 1.

        >>> import rsmdp
        >>> round(rsmdp.stats.acceptability_index([-1, 1, 2, 4], "es"), 6)
        1.0
    """
    measure_at = _family(family)
    if isinstance(family, str):
        x, p = lottery("returns", returns, probabilities)
        if x[0] < 0 and Expectation().value(x, p) <= 0:
            return 0.0
    else:
        x = sample("returns", returns)
        p = scenario_probabilities(probabilities, "returns", returns, len(x))

    # Returns of one sign need no search.
    first = measure_at(1.0)
    if first.monotone and first.value(np.zeros(len(x)), p) == 0:
        possible = x if internals(first).n_outcomes else x[p > 0]
        if possible.min() >= 0:
            return math.inf
        if first.cash_additive and possible.max() < 0:
            return 0.0
    return _highest_level(lambda level: measure_at(level).value(x, p), unit_of(x))


def aumann_serrano(returns: Returns, probabilities: Numbers | None = None) -> float:
    """Return the Aumann–Serrano riskiness, the R with E[exp(−X / R)] = 1. Lower is better.

    It is 0 if no loss is possible, and otherwise infinite unless the mean is positive.

    Returns:
        The riskiness, in the unit of the returns. Anyone whose entropic aversion is below 1 / R
            accepts the gamble.

    Raises:
        ValueError: The returns are empty or not finite, or the probabilities do not fit them.

    Examples:
        A coin toss loses 100 or wins 120.

        >>> import rsmdp
        >>> riskiness = rsmdp.stats.aumann_serrano([-100, 120])
        >>> round(riskiness, 1)
        601.7
        >>> abs(rsmdp.Entropic(aversion=1 / riskiness).value([-100, 120])) < 1e-9
        True
    """
    aversion = acceptability_index(returns, "entropic", probabilities)
    return 1 / aversion if aversion else math.inf


def foster_hart(returns: Returns, probabilities: Numbers | None = None) -> float:
    """Return the Foster–Hart riskiness, the wealth R with E[ln(1 + X / R)] = 0. Lower is better.

    It is at least the largest loss. It is 0 if no loss is possible, and otherwise infinite unless
    the mean is positive.

    Returns:
        The least wealth at which taking such gambles again and again does not lead to ruin.

    Raises:
        ValueError: The returns are empty or not finite, or the probabilities do not fit them.

    Examples:
        With a wealth of 600, losing 100 and winning 120 cancel, since 5/6 · 6/5 = 1.

        >>> import rsmdp
        >>> round(rsmdp.stats.foster_hart([-100, 120]), 6)
        600.0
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
    payoff: Returns,
    measure: RiskMeasure | str | Family,
    probabilities: Numbers | None = None,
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

    Returns:
        The ``bid`` and the ``ask``.

    Raises:
        ValueError: The payoff or probabilities are not valid, the measure is not cash-additive, or
            a family has no ``level``.

    Examples:
        A ticket pays 0 or 8. The buyer fears the 0 and the seller the 8.

        >>> import rsmdp
        >>> rsmdp.stats.good_deal_prices([0, 8], rsmdp.MeanES(tail=0.5, weight=0.25))
        Prices(bid=3.0, ask=5.0)
    """
    if level is not None:
        measure = _family(measure)(check_number("level", level, 0, ends="[)"))
    elif isinstance(measure, FunctionType) or (isinstance(measure, str) and measure in _FAMILIES):
        raise ValueError("a family of measures needs level=, the acceptability a deal must reach")
    measure = parse_measure(measure) if isinstance(measure, str) else check_measure(measure)
    if not measure.cash_additive:
        raise ValueError(
            f"{measure!r} is not cash-additive: paying for a deal need not lower its value by just "
            "that much, so its value is not a price. Use a measure such as Entropic"
        )
    x = sample("payoff", payoff)
    p = scenario_probabilities(probabilities, "payoff", payoff, len(x))
    return Prices(measure.value(x, p), measure.risk(-x, p))


def _family(family: object) -> Family:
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
    # Below this neither a pure number nor an aversion tells a measure from its limit at 0.
    lowest_level = 4 * EPS / max(unit, 1.0)

    # Double or halve the level until the value changes its sign.
    level = 1.0
    here = value(level)
    acceptable = here >= 0
    factor = 2.0 if acceptable else 0.5
    low = high = level
    while (here >= 0) == acceptable:
        next_level = level * factor
        if not lowest_level < next_level < _HIGHEST_LEVEL:
            return math.inf if acceptable else 0.0
        there = value(next_level)
        low, high = sorted((level, next_level))
        if (there - here) * (factor - 1) > _NOISE * unit:
            raise ValueError(
                f"the family's risk falls between the levels {low:g} and {high:g}; expected it to "
                "grow with the level"
            )
        level, here = next_level, there

    # Bisect until the ends are neighbouring floats.
    while True:
        middle = (low + high) / 2
        if not low < middle < high:
            return low
        if value(middle) >= 0:
            low = middle
        else:
            high = middle
