"""One-period risk measures: maps from a random reward to its certainty equivalent."""

from rsmdp.measures._axioms import AxiomReport, Counterexample, check_axioms
from rsmdp.measures._base import DualSolution, MeasureInternals, RiskMeasure
from rsmdp.measures._checks import check_measure
from rsmdp.measures._combinations import MeanES, Mixture, WorstOf, mixture_parts
from rsmdp.measures._distortions import (
    Distorted,
    Distortion,
    ExponentialDistortion,
    MaxMinVar,
    MaxVar,
    MinMaxVar,
    MinVar,
    ProportionalHazard,
)
from rsmdp.measures._distributions import Distribution, is_distribution, may_have_atoms
from rsmdp.measures._entropic import Entropic
from rsmdp.measures._evar import EVaR
from rsmdp.measures._expectile import Expectile
from rsmdp.measures._input import (
    Numbers,
    Unchecked,
    as_batch,
    as_series,
    normalized,
    parse_number,
    unwrapped,
)
from rsmdp.measures._moments import Expectation, MeanSemideviation, MeanVariance
from rsmdp.measures._nesting import aversion_of, solvable_measure
from rsmdp.measures._parse import MeasureLike, as_measure, parse_measure
from rsmdp.measures._quantiles import ExpectedShortfall, ValueAtRisk, WorstCase, check_tail
from rsmdp.measures._ranks import AT, THROUGH, cumulative, edge_slack
from rsmdp.measures._scenarios import WorstScenario
from rsmdp.measures._signatures import Outcomes
from rsmdp.measures._spectral import Spectral
from rsmdp.measures._sums import add
from rsmdp.measures._utility import (
    CertaintyEquivalent,
    OptimizedCertaintyEquivalent,
    UtilityShortfall,
)

__all__ = [
    "AxiomReport",
    "CertaintyEquivalent",
    "Counterexample",
    "Distortion",
    "DualSolution",
    "EVaR",
    "Entropic",
    "Expectation",
    "ExpectedShortfall",
    "Expectile",
    "ExponentialDistortion",
    "MaxMinVar",
    "MaxVar",
    "MeanES",
    "MeanSemideviation",
    "MeanVariance",
    "MinMaxVar",
    "MinVar",
    "Mixture",
    "OptimizedCertaintyEquivalent",
    "ProportionalHazard",
    "RiskMeasure",
    "Spectral",
    "UtilityShortfall",
    "ValueAtRisk",
    "WorstCase",
    "WorstOf",
    "WorstScenario",
    "check_axioms",
    "parse_measure",
]
