"""The result of a statistical test."""

from typing import NamedTuple


class BacktestResult(NamedTuple):
    """A test statistic, and the probability of one as extreme if the null hypothesis holds."""

    statistic: float
    pvalue: float
