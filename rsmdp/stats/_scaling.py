"""Carry a risk figure to another horizon or another level.

Both rules split the risk into −mean and a part proportional to the spread, and scale the second.
They are exact for independent normal returns and positively homogeneous measures.
"""

import math
from typing import Any

from scipy import stats

from rsmdp._core import check_number, finite_array
from rsmdp.measures import Expectation, MeasureLike, ValueAtRisk, as_measure, is_distribution


def scale_horizon(risk: Any, *, horizon: float, mean: float = 0.0) -> Any:
    """Return the risk over ``horizon`` periods: √horizon·(risk + mean) − horizon·mean.

    Args:
        risk: The one-period capital, or an array of them.
        horizon: The number of periods.
        mean: The mean one-period return. At 0 this is the square-root-of-time rule.
    """
    horizon, mean = check_number("horizon", horizon, 0), check_number("mean", mean)
    return _plain(math.sqrt(horizon) * (finite_array("risk", risk) + mean) - horizon * mean)


def scale_level(
    risk: Any,
    *,
    source: MeasureLike,
    target: MeasureLike,
    mean: float = 0.0,
    reference: Any = None,
) -> Any:
    """Convert the risk under ``source`` to that under ``target``, for a known shape of returns.

    Args:
        risk: The capital under ``source``, or an array of them.
        source: A `ValueAtRisk` or a coherent measure, such as ``ExpectedShortfall(tail=0.1)``.
        target: Another, such as ``ExpectedShortfall(tail=0.01)``.
        mean: The mean return.
        reference: A ``scipy.stats`` distribution with the shape of the returns; normal by default.
    """
    risk, mean = finite_array("risk", risk), check_number("mean", mean)
    reference = stats.norm() if reference is None else reference
    if not is_distribution(reference, None):
        raise ValueError(f"reference must be a scipy.stats distribution, found {reference!r}")
    centre = Expectation().value(reference)
    premiums = []
    for name, measure in (("source", as_measure(source)), ("target", as_measure(target))):
        if not (measure.coherent or isinstance(measure, ValueAtRisk)):
            raise ValueError(
                f"{name} is {measure!r}, expected ValueAtRisk or a coherent measure, whose risk "
                "is proportional to the spread"
            )
        premiums.append(centre - measure.value(reference))
    if abs(premiums[0]) <= 1e-9 * abs(premiums[1]) or premiums[0] == 0:
        raise ValueError(f"source is {source!r}, which gives the mean and so tells no spread")
    if not all(map(math.isfinite, premiums)):
        raise ValueError("the risk of the reference distribution is infinite")
    return _plain(premiums[1] / premiums[0] * (risk + mean) - mean)


def _plain(result: Any) -> Any:
    return result if result.ndim else float(result)
