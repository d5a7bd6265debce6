import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsmdp.measures as measures
from rsmdp import stats
from rsmdp.measures import Entropic, ExpectedShortfall, MeanVariance, RiskMeasure, ValueAtRisk

PARTS = np.array([[-4.0, 1.0], [1.0, -2.0], [2.0, 0.0], [3.0, 3.0]])  # Totals −3, −1, 2, 6.
ES = ExpectedShortfall(tail=0.5)


class Own(RiskMeasure):
    def __init__(self, inner):
        self.inner = inner

    def value(self, outcomes, probabilities):
        return self.inner.value(outcomes, probabilities)


MEASURES = [
    ExpectedShortfall(tail=0.17),
    ValueAtRisk(tail=0.17),
    measures.Expectation(),
    measures.WorstCase(),
    measures.EVaR(tail=0.3),
    measures.Expectile(level=0.2),
    measures.Expectile(level=0.8),
    measures.MeanES(tail=0.2, weight=0.5),
    measures.MeanSemideviation(weight=0.5),
    measures.MinMaxVar(stress=0.5),
    measures.UtilityShortfall(lambda x: -np.exp(-0.3 * x)),
    Entropic(aversion=0.7),
    Entropic(aversion=-0.7),
    Entropic(aversion=1e4),
    MeanVariance(weight=0.3),
    Own(ExpectedShortfall(tail=0.17)),
    Own(Entropic(aversion=0.7)),
]


def test_by_hand():
    assert stats.euler_allocation(PARTS, ES) == pytest.approx([1.5, 0.5])
    assert stats.euler_allocation(PARTS, ExpectedShortfall(tail=0.375)) == pytest.approx([7 / 3, 0])
    assert stats.euler_allocation(PARTS, ValueAtRisk(tail=0.3)) == pytest.approx([-1, 2])
    assert stats.euler_allocation(PARTS, ES, [0, 0.1, 0.9, 0]) == pytest.approx([-1.8, 0.4])
    assert stats.euler_allocation(pd.DataFrame(PARTS), ES) == pytest.approx([1.5, 0.5])
    # Alone, the parts need 1.5 and 1; together, 2.
    assert stats.incremental_risk(PARTS, ES) == pytest.approx([1, 0.5])
    assert stats.incremental_risk(PARTS[:, 0], ES, portfolio=PARTS[:, 1]) == pytest.approx(1)
    assert stats.risk_contributions(PARTS[:, 0], ES, portfolio=PARTS[:, 1]) == pytest.approx(-1.5)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_adds_up_in_any_order_and_charges_a_sure_part_its_negative(measure):
    rng = np.random.default_rng(0)
    varying = rng.integers(-3, 4, (40, 2))
    parts = np.column_stack((varying, varying[:, 0], np.full(40, 2), np.zeros(40)))
    shares = stats.euler_allocation(parts, measure)
    assert shares.sum() == pytest.approx(measure.risk(parts.sum(axis=1)), abs=1e-13)
    assert shares[2:] == pytest.approx([shares[0], -2, 0], abs=1e-8)
    shuffled = stats.euler_allocation(rng.permutation(parts)[:, ::-1], measure)
    assert shuffled[::-1] == pytest.approx(shares, abs=1e-8)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_contributions_are_derivatives(measure):
    parts, step = np.random.default_rng(1).normal(size=(30, 3)), 1e-6
    total = parts.sum(axis=1)
    slopes = [
        (measure.risk(total + step * part) - measure.risk(total - step * part)) / (2 * step)
        for part in parts.T
    ]
    assert stats.risk_contributions(parts, measure) == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize(
    "measure", [ExpectedShortfall(tail=0.1), ValueAtRisk(tail=0.1), measures.WorstCase(), Own(ES)]
)
def test_tied_scenarios_count_alike_even_if_their_sums_round_differently(measure):
    parts = -np.array(list(itertools.permutations([0.1, 0.2, 0.3])))
    assert len(set(parts.sum(axis=1))) > 1
    assert stats.euler_allocation(parts, measure) == pytest.approx([0.2] * 3)
    tied = stats.euler_allocation([[-2, 0], [0, -2], [5, 5]], measure, [0.15, 0.45, 0.4])
    assert tied == pytest.approx([0.5, 1.5])


def test_close_totals_on_a_large_offset_are_not_merged():
    spread = np.arange(4000.0)
    parts = np.column_stack((spread * 2.0**-12, np.full(4000, 2.0**40)))
    assert stats.risk_contributions(parts, ES)[0] == pytest.approx(-999.5 * 2.0**-12)


def test_normal_parts_are_charged_by_their_covariance_with_the_total():
    z = np.linspace(-8, 8, 4001)
    # The total is 3 + 2z; the first part has covariance 1 with it, plus independent noise.
    first = np.concatenate((1 + z / 2 + 1, 1 + z / 2 - 1))
    parts = np.column_stack((first, np.tile(3 + 2 * z, 2) - first))
    p = np.tile(norm.pdf(z), 2) / norm.pdf(z).sum() / 2
    expected = -np.array([1, 2]) + np.array([1, 3]) / 4 * 2 * 2.0627128
    shares = stats.euler_allocation(parts, ExpectedShortfall(tail=0.05), p)
    assert shares == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("aversion", [1e-6, 0.5, -2, 300])
def test_independent_parts_get_their_own_entropic_risk(aversion):
    first, second = [-1, 0.5, 2], [-3, 0.25]
    parts, measure = list(itertools.product(first, second)), Entropic(aversion=aversion)
    expected = [measure.risk(first), measure.risk(second)]
    assert stats.euler_allocation(parts, measure) == pytest.approx(expected, abs=1e-9)


def test_mean_variance_contributions_count_the_variance_twice():
    measure, covariance = MeanVariance(weight=0.1), np.cov(PARTS.T, bias=True).sum(axis=0)
    assert stats.risk_contributions(PARTS, measure) == pytest.approx(0.2 * covariance - 0.5)
    assert stats.euler_allocation(PARTS, measure) == pytest.approx(0.1 * covariance - 0.5)


def test_a_measure_of_scenarios_keeps_their_order():
    measure = measures.WorstScenario([[0.5, 0, 0, 0.5], [0, 0.25, 0.75, 0]])
    assert stats.euler_allocation(PARTS[::-1], measure) == pytest.approx([-1.25, 1.5])


@pytest.mark.parametrize("measure", [ES, Entropic(aversion=1), Own(ES)], ids=repr)
def test_constant_and_single_scenarios(measure):
    assert stats.euler_allocation([[1, -3]], measure) == pytest.approx([-1, 3])
    assert stats.euler_allocation(np.zeros((5, 2)), measure) == pytest.approx([0, 0])
    assert stats.euler_allocation([[1, -1], [-3, 3]], measure) == pytest.approx([1, -1])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units(unit):
    assert stats.euler_allocation(PARTS * unit, ES) / unit == pytest.approx([1.5, 0.5])
    scaled = stats.euler_allocation(PARTS * unit, Entropic(aversion=1 / unit)) / unit
    assert scaled == pytest.approx(stats.euler_allocation(PARTS, Entropic(aversion=1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], ES), "one column per part"),
        ((np.empty((0, 2)), ES), "one column per part"),
        (([[1, 2], [3]], ES), "rectangular"),
        (([[1, 2], [3, math.nan]], ES), r"parts\[1, 1\] is NaN"),
        ((PARTS, ES, [0.5, 0.5]), "length 2, expected 4"),
        ((PARTS, 0.05), "expected a risk measure"),
        ((PARTS, measures.WorstOf([ES], penalties=[1])), "belongs to no part"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        stats.euler_allocation(*arguments)
