"""One-period risk measures."""

from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._entropic import Entropic
from rsmdp.measures._moments import Expectation
from rsmdp.measures._quantiles import ExpectedShortfall, ValueAtRisk, WorstCase

__all__ = [
    "Entropic",
    "Expectation",
    "ExpectedShortfall",
    "RiskMeasure",
    "ValueAtRisk",
    "WorstCase",
]
