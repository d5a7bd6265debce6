import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from rsmdp import stats
from rsmdp.measures import Entropic, ExpectedShortfall, MeanVariance, MinVar, ValueAtRisk

RATIOS = [stats.sharpe, stats.sortino, stats.gain_loss]
FAMILIES = ["es", "entropic", "minvar", "maxvar", "maxminvar", "minmaxvar"]
X = np.array([-2.0, -1.0, 3.0, 4.0])
GRID = np.linspace(-12, 12, 24_001)
DENSITY = norm.pdf(GRID) / norm.pdf(GRID).sum()


def test_ratios_by_hand():
    assert stats.sharpe(X) == pytest.approx(1 / math.sqrt(6.5))
    assert stats.sortino(X) == pytest.approx(1 / math.sqrt(1.25))
    assert stats.gain_loss(X) == pytest.approx(1 / 0.75)
    assert stats.raroc(X, ExpectedShortfall(tail=0.5)) == pytest.approx(1 / 1.5)
    assert stats.raroc(X, ValueAtRisk(tail=0.5)) == math.inf


def test_closed_forms_under_normality():
    x, ratio = 1 + 2 * GRID, 0.5
    loss = norm.pdf(ratio) - ratio * norm.cdf(-ratio)
    squared_loss = (1 + ratio**2) * norm.cdf(-ratio) - ratio * norm.pdf(ratio)
    assert stats.sharpe(x, DENSITY) == pytest.approx(ratio)
    assert stats.gain_loss(x, DENSITY) == pytest.approx(ratio / loss)
    assert stats.sortino(x, DENSITY) == pytest.approx(ratio / math.sqrt(squared_loss))
    raroc = stats.raroc(x, ExpectedShortfall(tail=0.05), DENSITY)
    assert raroc == pytest.approx(ratio / (2.0627128 - ratio))
    assert stats.acceptability_index(x, "entropic", DENSITY) == pytest.approx(2 * 1 / 4)
    assert stats.aumann_serrano(x, DENSITY) == pytest.approx(4 / (2 * 1))
    tail = 1 / (1 + stats.acceptability_index(x, "es", DENSITY))
    assert norm.pdf(norm.ppf(tail)) / tail == pytest.approx(ratio)


@pytest.mark.parametrize("ratio", RATIOS)
def test_ratios_at_the_ends_of_their_range(ratio):
    assert ratio([0.1] * 7) == ratio([0.3]) == ratio([2, 2, -1e300], [0.3, 0.7, 0]) == math.inf
    assert ratio([0, 0]) == ratio([-0.1] * 7) == ratio([-1, 1]) == ratio([-3, 1]) == 0
    assert [ratio(X * 1e-200), ratio(X * 1e200)] == pytest.approx([ratio(X)] * 2)
    assert ratio([-1, 3], [0.25, 0.75]) == pytest.approx(ratio([-1, 3, 3, 3]))


@pytest.mark.parametrize("ratio", RATIOS)
def test_several_series_need_an_axis(ratio):
    frame = pd.DataFrame({"a": X, "b": X + 0.5, "c": -X})
    assert ratio(frame, axis=0) == pytest.approx([ratio(X), ratio(X + 0.5), 0])
    assert ratio(frame.T, axis=1) == pytest.approx(ratio(frame, axis=0))
    assert ratio(frame[["a"]]) == ratio(X)
    with pytest.raises(ValueError, match="axis=0"):
        ratio(frame)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("es", 1 / 2),  # The worst 2/3 has mean zero.
        ("minvar", 1),  # The worse of two draws is −1 with probability 3/4.
        ("maxvar", math.log(0.5) / math.log(0.75) - 1),
        (lambda level: MinVar(stress=level), 1),
        (lambda level: ValueAtRisk(tail=1 / (2 + level * 1e-3) * 1.5), 1000),
    ],
)
def test_acceptability_by_hand(family, expected):
    assert stats.acceptability_index([-1, 3], family) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("family", "distortion"),
    [
        ("maxminvar", lambda n: (1 - 0.5**n) ** (1 / n)),
        ("minmaxvar", lambda n: 1 - (1 - 0.5 ** (1 / n)) ** n),
    ],
)
def test_composed_distortions(family, distortion):
    assert distortion(1 + stats.acceptability_index([-1, 3], family)) == pytest.approx(0.75)


@pytest.mark.parametrize("family", [*FAMILIES, lambda level: Entropic(aversion=level)])
def test_acceptability_at_the_ends_of_its_range(family):
    for sure in ([0, 0], [0, 2], [5]):
        assert stats.acceptability_index(sure, family) == math.inf
    for hopeless in ([-1, 1], [-3, 1], [-2], [-1, 0]):
        assert stats.acceptability_index(hopeless, family) == 0
    assert stats.acceptability_index([-1, 2], family, [0, 1]) == math.inf


def test_a_family_that_stays_at_zero_gives_the_end_of_the_flat_stretch():
    index = stats.acceptability_index([-1, 0, 0, 5], lambda x: ValueAtRisk(tail=1 / (1 + x)))
    assert index == pytest.approx(3)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_indices_of_riskiness(unit):
    # With even odds of losing l and gaining g, Foster–Hart is g·l / (g − l).
    assert stats.foster_hart([-100 * unit, 120 * unit]) / unit == pytest.approx(600)
    # With stakes of ±1, Aumann–Serrano is 1 / ln(odds).
    assert stats.aumann_serrano([-unit, unit], [0.25, 0.75]) / unit == pytest.approx(
        1 / math.log(3)
    )
    assert stats.acceptability_index([-unit, 3 * unit]) == pytest.approx(0.5)


def test_riskiness_in_extreme_cases():
    assert stats.foster_hart([-1, 1 + 2**-20]) == pytest.approx(2**20 + 1)
    assert stats.foster_hart([-3, 100], [1e-6, 1 - 1e-6]) == 3
    assert stats.aumann_serrano([-1, 1], [1e-100, 1]) == pytest.approx(1 / math.log(1e100))
    for index in (stats.foster_hart, stats.aumann_serrano):
        assert index([0, 2]) == index([0]) == index([-1, 2], [0, 1]) == 0
        assert index([-1, 1]) == index([-2, -2]) == math.inf


def test_good_deal_prices():
    payoff = [0, 2, 4, 10]
    assert stats.good_deal_prices(payoff, ExpectedShortfall(tail=0.5)) == (1, 7)
    assert stats.good_deal_prices(payoff, "es", level=0) == (4, 4)
    normal = stats.good_deal_prices(5 + 2 * GRID, Entropic(aversion=0.5), DENSITY)
    assert (normal.bid, normal.ask) == pytest.approx((4, 6))


@pytest.mark.parametrize("family", FAMILIES)
def test_trading_at_the_bid_or_the_ask_is_just_acceptable(family):
    bid, ask = stats.good_deal_prices(X, family, level=0.7)
    assert bid < X.mean() < ask
    assert stats.acceptability_index(X - bid, family) == pytest.approx(0.7)
    assert stats.acceptability_index(ask - X, family) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.acceptability_index(X, "var"), "one of 'es'"),
        (lambda: stats.acceptability_index(X, Entropic), "family of measures"),
        (lambda: stats.acceptability_index(X, Entropic(aversion=1)), "family of measures"),
        (lambda: stats.acceptability_index(X, lambda x: None), "returned None"),
        (lambda: stats.acceptability_index(X, lambda x: Entropic(aversion=1 / x)), "grow with"),
        (lambda: stats.acceptability_index(X, lambda x: MeanVariance(weight=1 / x)), "grow with"),
        (lambda: stats.good_deal_prices(X, "es"), "needs level"),
        (lambda: stats.sharpe(X, [0.5] * 4), "sum to 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
