import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.stats import chi, norm, t

from rsmdp import stats
from rsmdp.measures import Entropic, Expectation, ExpectedShortfall, ValueAtRisk

pytestmark = pytest.mark.filterwarnings("ignore::rsmdp.stats.FewSamplesWarning")

# In order: -9, -5, -2, 0, 1, 3, 4, 6, 7, 8.
TEN = [4, -2, 8, -9, 1, 7, 0, -5, 6, 3]


@pytest.mark.parametrize(
    ("method", "tail", "expected"),
    [
        ("empirical", 0.23, 2),
        ("conservative", 0.23, 5),
        ("interpolated", 0.23, 0.7 * 5 + 0.3 * 2),
        ("empirical", 0.3, 0),
        ("conservative", 0.3, 2),
        ("interpolated", 0.3, 2),
        ("conservative", 1 - 0.9, 9),
        ("empirical", 0.01, 9),
    ],
)
def test_value_at_risk_by_hand(method, tail, expected):
    assert stats.value_at_risk(TEN, tail=tail, method=method) == pytest.approx(expected)


def test_regulatory_value_at_risk_is_midway_between_the_second_and_third_worst():
    assert stats.value_at_risk(-(np.arange(250) ** 2), tail=0.01, method="interpolated") == (
        pytest.approx((248**2 + 247**2) / 2)
    )


def test_a_level_on_an_edge_is_exact():
    for k in range(1, 100):  # 100 * 0.29 is below 29 in floating point.
        assert stats.value_at_risk(range(100), tail=k / 100, method="conservative") == 1 - k
        average = stats.expected_shortfall(range(100), tail=k / 100, method=1)
        assert average == pytest.approx((1 - k) / 2)


def table_row(row, x, tail, shape):
    """Pitera's Table 1 in exact arithmetic; x[1] is the worst return."""
    n, x = len(x), [None, *sorted(map(Fraction, x))]
    k, m = math.floor(tail * n), math.floor(tail * (n + 1))
    r = tail * (n + 1) - m
    first = (Fraction(1, 2) + 1 / (1 - shape) if row in (4, 6) else Fraction(3, 2)) * x[1]
    if row == 1:
        return -sum(x[1 : k + 1]) / k
    if row == 2:
        return -(sum(x[1 : k + 1]) + (tail * n - k) * x[k + 1]) / (tail * n)
    if row in (5, 6):
        return -(first + sum(x[2 : m + 1])) / m
    last = (1 + 2 * r - r**2) / 2 * x[m] + r**2 / 2 * x[m + 1]
    return -(first + sum(x[2:m]) + last) / (tail * (n + 1))


NAMES = ["average", "empirical", "interpolated", "pareto", "conservative", "conservative_pareto"]


@pytest.mark.parametrize("row", range(1, 7))
@pytest.mark.parametrize(("n", "tail"), [(250, "1/40"), (10, "1/4"), (99, "29/100")])
def test_the_six_shortfall_estimators(row, n, tail):
    x, tail = np.random.default_rng(n).standard_t(4, n), Fraction(tail)
    options = {"tail": tail, "shape": 1 / 3 if row in (4, 6) else None}
    found = stats.expected_shortfall(x, method=row, **options)
    assert found == pytest.approx(float(table_row(row, x, tail, Fraction(1, 3))), rel=1e-13)
    assert stats.expected_shortfall(x, method=NAMES[row - 1], **options) == found


@pytest.mark.parametrize("tail", [0.03, 1 / 11, 0.15, 0.5, 0.95, 1])
@pytest.mark.parametrize("shape", [0, 0.4])
def test_interpolated_shortfall_integrates_its_quantiles_even_where_the_table_ends(tail, shape):
    def quantile(u):
        return -9 * u**-shape if u < 1 else np.interp(u, range(1, 11), sorted(TEN))

    edges = [*range(math.ceil(11 * tail)), 11 * tail]
    area = sum(integrate.quad(quantile, a, b)[0] for a, b in pairwise(edges))
    options = {"method": "pareto", "shape": shape} if shape else {"method": "interpolated"}
    assert stats.expected_shortfall(TEN, tail=tail, **options) == pytest.approx(-area / 11 / tail)


def test_normal_estimators():
    x = [-1, 3]  # Mean 1, deviation 2 with divisor n and 2√2 with n − 1.
    assert stats.value_at_risk(x, tail=0.05, method="normal") == pytest.approx(2 * 1.6448536 - 1)
    assert stats.expected_shortfall(x, tail=0.05, method="normal") == pytest.approx(
        2 * 2.0627128 - 1
    )
    # Student's law with one degree of freedom has its lower quartile at −1.
    assert stats.value_at_risk(x, tail=0.25, method="unbiased") == pytest.approx(12**0.5 - 1)
    assert stats.expected_shortfall(x, tail=1, method="unbiased") == -1


def test_only_the_unbiased_estimators_secure_the_next_return():
    n, tail = 5, 0.05
    draws = np.random.default_rng(0).normal(3, 2, (400_000, n + 1))
    past, following = draws[:, :n], draws[:, n]
    standard = (past[0] - past[0].mean()) / past[0].std()
    for estimator, measure in [
        (stats.value_at_risk, ValueAtRisk(tail=tail)),
        (stats.expected_shortfall, ExpectedShortfall(tail=tail)),
    ]:
        left = {}
        for method in ("normal", "unbiased"):
            capital = estimator(standard, tail=tail, method=method) * past.std(1) - past.mean(1)
            assert estimator(past[1], tail=tail, method=method) == pytest.approx(capital[1])
            left[method] = measure.risk(following + capital)
        assert abs(left["unbiased"]) < 0.04
        assert left["normal"] > 0.9


@pytest.mark.parametrize(("n", "tail"), [(2, 0.1), (250, 0.025)])
def test_unbiased_shortfall_against_adaptive_quadrature(n, tail):
    x = np.arange(n) - (n - 1) / 2
    factor = stats.expected_shortfall(x, tail=tail, method="unbiased") / x.std(ddof=1)
    spread, law = math.sqrt(1 + 1 / n), chi(n - 1, scale=(n - 1) ** -0.5)

    def bound(edge):  # Its minimum is the expected shortfall (Rockafellar and Uryasev).
        def excess(s):
            z = (edge - factor * s) / spread
            return spread * (z * norm.cdf(z) + norm.pdf(z)) * law.pdf(s)

        return integrate.fixed_quad(excess, *law.interval(1 - 1e-14), n=200)[0] / tail - edge

    assert optimize.minimize_scalar(bound).fun == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["empirical", "interpolated", "normal", "unbiased"])
@pytest.mark.parametrize("estimator", [stats.value_at_risk, stats.expected_shortfall])
def test_constants_and_units(estimator, method):
    assert estimator([0.1] * 30, tail=0.1, method=method) == pytest.approx(-0.1, rel=1e-15)
    for unit in (1e-200, 1e200):
        scaled = estimator(np.array(TEN) * unit, tail=0.25, method=method) / unit
        assert scaled == pytest.approx(estimator(TEN, tail=0.25, method=method))


def test_exponential_weights_favour_recent_returns():
    weights = stats.exponential_weights(3, decay=0.5)
    assert weights == pytest.approx([1 / 7, 2 / 7, 4 / 7])
    assert stats.value_at_risk([-5, -1, 2], tail=0.2, weights=weights) == 1
    assert stats.value_at_risk([2, -1, -5], tail=0.2, weights=weights) == 5
    assert stats.expected_shortfall([-5, -1, 2], tail=2 / 7, weights=[1, 2, 4]) == pytest.approx(3)
    assert stats.exponential_weights(4, decay=1) == pytest.approx([0.25] * 4)
    assert stats.exponential_weights(100_000, decay=0.5)[-1] == 0.5


@pytest.mark.parametrize("method", ["empirical", "normal"])
def test_whole_weights_repeat_returns(method):
    weighted = stats.expected_shortfall([9, -1, 3], tail=0.3, method=method, weights=[0, 1, 3])
    assert weighted == pytest.approx(
        stats.expected_shortfall([-1, 3, 3, 3], tail=0.3, method=method)
    )


def test_horizon_scaling_is_exact_under_normality():
    day = -norm(0.3, 2).ppf(0.01)
    ten_days = -norm(3, 2 * math.sqrt(10)).ppf(0.01)
    assert stats.scale_horizon(day, horizon=10, mean=0.3) == pytest.approx(ten_days)
    assert stats.scale_horizon([1, 2], horizon=4) == pytest.approx([2, 4])


def test_level_scaling():
    def shortfall(tail):
        return 2 * norm.pdf(norm.ppf(tail)) / tail - 0.3

    es = {"source": ExpectedShortfall(tail=0.1), "target": ExpectedShortfall(tail=0.01)}
    assert stats.scale_level(shortfall(0.1), mean=0.3, **es) == pytest.approx(shortfall(0.01))
    var = {"source": ValueAtRisk(tail=0.05), "target": ValueAtRisk(tail=0.01)}
    assert stats.scale_level(1.6448536, **var) == pytest.approx(2.3263479)
    heavy = stats.scale_level(1, reference=t(4, loc=7, scale=3), **var)
    assert heavy == pytest.approx(t.ppf(0.01, 4) / t.ppf(0.05, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.value_at_risk(TEN, tail=0.05, method="conservative"), "about 20 returns"),
        (lambda: stats.expected_shortfall(TEN, tail=0.05, method=1), "whole observation"),
        (lambda: stats.expected_shortfall(TEN, tail=0.05, method=5), "whole observation"),
        (lambda: stats.expected_shortfall(TEN, tail=0.5, method=7), "from 1 to 6"),
        (lambda: stats.expected_shortfall(TEN, tail=0.5, method=4), "needs shape"),
        (lambda: stats.expected_shortfall(TEN, tail=0.5, method=4, shape=1), "shape must"),
        (lambda: stats.expected_shortfall(TEN, tail=0.5, shape=0.3), "has no shape"),
        (lambda: stats.value_at_risk(TEN, tail=0.5, method="kernel"), "one of 'empirical'"),
        (lambda: stats.value_at_risk(TEN, tail=95), "tail must"),
        (lambda: stats.value_at_risk([1], tail=0.1, method="unbiased"), "at least 2"),
        (lambda: stats.value_at_risk([1, 2], tail=0.1, weights=[1, -1]), r"weights\[1\]"),
        (lambda: stats.value_at_risk([1, 2], tail=0.1, weights=[0, 0]), "all zero"),
        (lambda: stats.value_at_risk(TEN, tail=0.1, method="unbiased", weights=TEN), "no weights"),
        (lambda: stats.exponential_weights(0, decay=0.9), "n must"),
        (lambda: stats.exponential_weights(5, decay=1.1), "decay must"),
        (lambda: stats.scale_horizon(1, horizon=0), "horizon must"),
        (lambda: stats.scale_level(1, source=Expectation(), target=Expectation()), "no spread"),
        (
            lambda: stats.scale_level(1, source=ValueAtRisk(tail=0.1), target=Entropic(aversion=1)),
            "coherent",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
