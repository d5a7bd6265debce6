"""What all backtests share: reading a forecast, and the result of a test."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, finite_array
from rsmdp.measures import Numbers
from rsmdp.stats._input import Returns, is_single, paired, sample


class BacktestResult(NamedTuple):
    """A test statistic, and the probability of one as extreme if the null hypothesis holds.

    Attributes:
        statistic: The test statistic.
        pvalue: That probability. A small one speaks against the hypothesis.
    """

    statistic: float
    pvalue: float


def against_forecast(
    returns: Returns, risk: Numbers | None, value: Numbers | None
) -> tuple[Floats, Floats]:
    """Return the returns and their forecast values, given as either a risk or a value."""
    if (risk is None) == (value is None):
        raise ValueError(
            "give the forecast as exactly one of risk= (the capital, positive for a loss) and "
            "value= (its negative, on the scale of the returns)"
        )
    x = sample("returns", returns)
    if value is None:
        return x, -_per_return("risk", risk, returns, len(x))
    return x, _per_return("value", value, returns, len(x))


def _per_return(name: str, forecast: object, returns: Returns, count: int) -> Floats:
    if is_single(forecast):
        return np.full(count, finite_array(name, forecast))
    return paired(name, forecast, "returns", returns, count)
