"""Carry a risk figure to another horizon or another level.

Both rules split the risk into −mean and a part proportional to the spread, and scale the second.
They are exact for independent normal returns and positively homogeneous measures.
"""

import math
from collections.abc import Iterable
from typing import overload

from scipy import stats

from rsmdp._core import Floats, check_number, finite_array
from rsmdp.measures import (
    Distribution,
    Expectation,
    MeasureLike,
    Numbers,
    RiskMeasure,
    ValueAtRisk,
    as_measure,
    is_distribution,
)
from rsmdp.stats._input import number_or_array

_NEGLIGIBLE = 1e-9  # A premium within this share of the other one may be rounding alone.


@overload
def scale_horizon(risk: float, *, horizon: float, mean: float = 0.0) -> float: ...
@overload
def scale_horizon(risk: Iterable[Numbers], *, horizon: float, mean: float = 0.0) -> Floats: ...
@overload
def scale_horizon(risk: Numbers, *, horizon: float, mean: float = 0.0) -> float | Floats: ...
def scale_horizon(
    risk: Numbers | Iterable[Numbers], *, horizon: float, mean: float = 0.0
) -> float | Floats:
    """Return the risk over ``horizon`` periods: √horizon·(risk + mean) − horizon·mean.

    Args:
        risk: The one-period capital, or an array of them.
        horizon: The number of periods.
        mean: The mean one-period return. At 0 this is the square-root-of-time rule.

    Returns:
        The capital over the horizon, shaped like ``risk``. It is exact for independent normal
            returns and a coherent measure or value-at-risk.

    Raises:
        ValueError: ``horizon`` is not positive, or a number is not finite.

    Examples:
        Four periods are twice as risky as one, and a positive mean makes up for part of that.

        >>> import rsmdp
        >>> rsmdp.stats.scale_horizon(10, horizon=4)
        20.0
        >>> rsmdp.stats.scale_horizon(10, horizon=4, mean=1)
        18.0
    """
    horizon = check_number("horizon", horizon, 0)
    mean = check_number("mean", mean)
    premium = finite_array("risk", risk) + mean
    return number_or_array(math.sqrt(horizon) * premium - horizon * mean)


@overload
def scale_level(
    risk: float,
    *,
    source: MeasureLike,
    target: MeasureLike,
    mean: float = 0.0,
    reference: Distribution | None = None,
) -> float: ...
@overload
def scale_level(
    risk: Iterable[Numbers],
    *,
    source: MeasureLike,
    target: MeasureLike,
    mean: float = 0.0,
    reference: Distribution | None = None,
) -> Floats: ...
@overload
def scale_level(
    risk: Numbers,
    *,
    source: MeasureLike,
    target: MeasureLike,
    mean: float = 0.0,
    reference: Distribution | None = None,
) -> float | Floats: ...
def scale_level(
    risk: Numbers | Iterable[Numbers],
    *,
    source: MeasureLike,
    target: MeasureLike,
    mean: float = 0.0,
    reference: Distribution | None = None,
) -> float | Floats:
    """Convert the risk under ``source`` to that under ``target``, for a known shape of returns.

    Args:
        risk: The capital under ``source``, or an array of them.
        source: A `ValueAtRisk` or a coherent measure, such as ``ExpectedShortfall(tail=0.1)``.
        target: Another, such as ``ExpectedShortfall(tail=0.01)``.
        mean: The mean return.
        reference: A ``scipy.stats`` distribution with the shape of the returns; normal by default.

    Returns:
        The capital under ``target``, shaped like ``risk``.

    Raises:
        ValueError: A measure is neither coherent nor value-at-risk, ``source`` gives the mean, or
            ``reference`` is no SciPy distribution or has an infinite risk.

    Examples:
        For normal returns, value-at-risk at 1% and expected shortfall at 2.5% nearly agree.

        >>> import rsmdp
        >>> round(rsmdp.stats.scale_level(100, source="var:0.01", target="es:0.025"), 1)
        100.5
    """
    capital = finite_array("risk", risk)
    mean = check_number("mean", mean)
    if reference is None:
        reference = stats.norm()
    if not is_distribution(reference, None):
        raise ValueError(f"reference must be a scipy.stats distribution, found {reference!r}")

    centre = Expectation().value(reference)
    source_premium = centre - _homogeneous("source", source).value(reference)
    target_premium = centre - _homogeneous("target", target).value(reference)
    if abs(source_premium) <= _NEGLIGIBLE * abs(target_premium) or source_premium == 0:
        raise ValueError(
            f"source is {source!r}, which gives the mean and so tells no spread. Give the risk "
            "under a measure of the tail, such as 'es:0.1'"
        )
    if not (math.isfinite(source_premium) and math.isfinite(target_premium)):
        raise ValueError(
            "the risk of the reference distribution is infinite; choose one with lighter tails"
        )
    return number_or_array(target_premium / source_premium * (capital + mean) - mean)


def _homogeneous(name: str, given: MeasureLike) -> RiskMeasure:
    """Return the measure if it is known to be positively homogeneous."""
    measure = as_measure(given)
    if not (measure.coherent or isinstance(measure, ValueAtRisk)):
        raise ValueError(
            f"{name} is {measure!r}, expected ValueAtRisk or a coherent measure, whose risk "
            "is proportional to the spread"
        )
    return measure
