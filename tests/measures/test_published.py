"""Figures from the literature, and closed forms."""

import csv
import math

import numpy as np
import pytest
from scipy import stats

from rsmdp import measures as m
from tests.measures.cases import HalfWorst, exponential_utility

VaR, ES = m.ValueAtRisk, m.ExpectedShortfall


def defaults(count, chance):
    k = np.arange(count + 1)
    return k, stats.binom.pmf(k, count, chance)


def test_almost_bond_portfolios(shared_data):
    with (shared_data / "bond_portfolios.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert 2 * len(rows) == 272
    for row in rows:
        bonds, tail = int(row["bonds"]), float(row["tail"])
        k, p = defaults(bonds, 0.01)
        profit = (20_000 * (bonds - k) - 1_000_000 * k) / bonds
        assert VaR(tail=tail).risk(profit, p) == pytest.approx(float(row["var"]), abs=0.005), row
        assert ES(tail=tail).risk(profit, p) == pytest.approx(float(row["es"]), abs=0.005), row


def test_pitera_loans():
    assert VaR(tail=0.01).risk([-1000, 100], [0.007, 0.993]) == -100
    assert VaR(tail=0.01).risk([-1000, -450, 100], [0.000049, 0.013902, 0.986049]) == 450


def test_pitera_earthquakes():
    assert VaR(tail=0.05).risk([5e6 - 1e8, 5e6], [0.04, 0.96]) == -5_000_000
    k, p = defaults(100, 0.04)
    assert VaR(tail=0.05).risk(5e6 - 1e6 * k, p) == 2_000_000


def test_frikha_bonds():
    assert VaR(tail=0.05).risk([500 - 10_500, 500], [0.02, 0.98]) == -500
    k, p = defaults(100, 0.02)
    assert VaR(tail=0.05).risk(500 - 105 * k, p) == 25


def test_one_to_five():
    x = [1, 2, 3, 4, 5]
    assert ES(tail=0.4).value(x) == 1.5
    assert m.EVaR(tail=0.4).value(x) == pytest.approx(1.2942, abs=5e-5)
    assert m.Expectile(level=0.25).value(x) == pytest.approx(7 / 3, rel=1e-15)


@pytest.mark.parametrize("tail", [1e-6, 0.05, 0.4])
def test_laplace_and_pareto(tail):
    laplace = stats.laplace(scale=1 / 3)
    assert VaR(tail=tail).risk(laplace) == pytest.approx(-math.log(2 * tail) / 3, rel=1e-12)
    assert ES(tail=tail).risk(laplace) == pytest.approx((1 - math.log(2 * tail)) / 3, rel=1e-12)
    if not hasattr(stats, "make_distribution"):
        pytest.skip("this SciPy has no make_distribution")
    profit = -stats.make_distribution(stats.pareto)(b=1.5)
    assert VaR(tail=tail).risk(profit) == pytest.approx(tail ** (-1 / 1.5), rel=1e-12)
    assert ES(tail=tail).risk(profit) == pytest.approx(3 * tail ** (-1 / 1.5), rel=1e-10)


Z = stats.norm.ppf(0.05)


@pytest.mark.parametrize("scale", [1e-9, 2, 1e9])
@pytest.mark.parametrize(
    ("measure", "standard"),
    [
        (m.Expectation(), 0),
        (VaR(tail=0.05), Z),
        (ES(tail=0.05), -stats.norm.pdf(Z) / 0.05),
        (ES(tail=0.95), -stats.norm.pdf(Z) / 0.95),
        (m.MeanES(tail=0.05, weight=0.5), -stats.norm.pdf(Z) / 0.1),
        (m.EVaR(tail=0.05), -math.sqrt(-2 * math.log(0.05))),
        (m.MinVar(stress=1), -1 / math.sqrt(math.pi)),
        (m.MeanSemideviation(weight=1), -math.sqrt(0.5)),
        (m.MeanSemideviation(weight=1, order=1), -1 / math.sqrt(2 * math.pi)),
        (m.WorstCase(), -math.inf),
    ],
    ids=repr,
)
def test_normal(measure, standard, scale):
    value = measure.value(stats.norm(3 * scale, scale))
    assert type(value) is float
    assert value == pytest.approx(scale * (3 + standard), rel=0, abs=1e-7 * scale)


@pytest.mark.parametrize(
    ("measure", "distribution", "expected"),
    [
        (m.Entropic(aversion=100), stats.norm(1, 2), -199),
        (m.Entropic(aversion=0.5), stats.laplace(), 2 * math.log(0.75)),
        (m.Entropic(aversion=-0.5), stats.expon(), 2 * math.log(2)),
        (m.Entropic(aversion=2), stats.gamma(3), 1.5 * math.log(3)),
        (m.Entropic(aversion=-1), stats.poisson(4, loc=1), 1 + 4 * (math.e - 1)),
        (m.UtilityShortfall(exponential_utility), stats.norm(), -0.5),
        (m.MeanVariance(weight=1), stats.t(5), -5 / 3),
        (m.Expectation(), stats.pareto(1.5), 3),
        (m.Expectation(), stats.lognorm(2), math.exp(2)),
        (m.Expectation(), stats.geom(0.01), 100),
        (m.ProportionalHazard(power=0.5), stats.uniform(), 1 / 3),
        (m.CertaintyEquivalent(np.log), stats.lognorm(1, scale=3), 3),
        (ES(tail=0.1), stats.pareto(0.5), 1 / 0.9),
        (ES(tail=0.05), stats.t(3), -3.8742675177),
        (ES(tail=0.4), stats.randint(1, 6), 1.5),
        (VaR(tail=0.3), stats.randint(0, 10), 3),
        (m.WorstCase(), stats.binom(5000, 0.5), 0),
        (m.WorstCase(), stats.rv_discrete(values=([1, 2.5, 7], [0, 0.5, 0.5])), 2.5),
        (HalfWorst(), stats.uniform(2, 2), 2.5),
    ],
)
def test_other_distributions(measure, distribution, expected):
    assert measure.value(distribution) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("measure", "distribution", "message"),
    [
        (m.Expectation(), stats.cauchy(), "too heavy"),
        (ES(tail=0.05), stats.cauchy(), "lower tail"),
        (m.Entropic(aversion=0.1), stats.t(5), "lower tail"),
        (m.Entropic(aversion=-2), stats.expon(), "upper tail"),
        (m.Entropic(aversion=-1), stats.geom(0.5), "upper tail"),
        (m.Expectation(), stats.norm([0, 1]), "array parameters"),
        (m.Expectation(), stats.norm(0, -1), "not valid"),
        (m.Expectation(), stats.t, "freeze"),
    ],
)
def test_distributions_without_a_value(measure, distribution, message):
    with pytest.raises(ValueError, match=message):
        measure.value(distribution)
