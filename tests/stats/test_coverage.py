import itertools
import math

import numpy as np
import pytest
from scipy.stats import binom, chi2, chi2_contingency

from rsmdp import stats


def test_exceptions_are_strict_and_take_either_sign_by_name():
    returns = [-3, -2, 0, 5]
    assert stats.exceptions(returns, 2).tolist() == [True, False, False, False]
    assert stats.exceptions(returns, value=[-4, -1, 1, 5]).tolist() == [False, True, True, False]
    assert stats.exception_rate(returns, risk=1) == 0.5
    assert stats.exception_rate(returns, 3) == 0


def test_rounding_in_a_sum_is_no_exception():
    assert not stats.exceptions([-0.1 - 0.2, 1], 0.3).any()
    assert not stats.exceptions([0.3 - 0.1 - 0.2, 1], 0).any()
    assert not stats.exceptions(np.float32([-0.1, 1]), 0.1).any()
    assert stats.exceptions([-1.000001e-9, 1e-9], 1e-9)[0]


def test_basel_zones():
    zones = ["green"] * 5 + ["yellow"] * 5 + ["red"] * 241
    assert [stats.traffic_light(k, n=250, tail=0.01) for k in range(251)] == zones
    assert [stats.traffic_light(np.arange(250) < k) for k in range(12)] == zones[:12]
    assert stats.traffic_light(np.int64(5)) == stats.traffic_light(9.0) == "yellow"


@pytest.mark.parametrize(("n", "tail"), [(500, 0.01), (250, 0.025), (1000, 0.05)])
def test_other_zones_start_at_binomial_quantiles(n, tail):
    yellow, red = binom.ppf([0.95, 0.9999], n, tail)
    zones = [stats.traffic_light(k, n=n, tail=tail) for k in (yellow - 1, yellow, red - 1, red)]
    assert zones == ["green", "yellow", "yellow", "red"]


def test_no_exceptions_are_green_however_short_the_record():
    assert stats.traffic_light(0, n=3, tail=0.01) == stats.traffic_light([False]) == "green"


def test_kupiec_by_hand():
    assert stats.kupiec(0, n=250, tail=0.01).statistic == pytest.approx(-500 * math.log(0.99))
    assert stats.kupiec([True] * 4, tail=0.5).statistic == pytest.approx(8 * math.log(2))
    assert stats.kupiec(5, n=100, tail=0.05) == pytest.approx((0, 1), abs=1e-7)
    ratio = 2 * (10 * math.log(0.04 / 0.01) + 240 * math.log(0.96 / 0.99))
    statistic, pvalue = stats.kupiec(10, n=250, tail=0.01)
    assert (statistic, pvalue) == pytest.approx((ratio, chi2.sf(ratio, 1)))


def test_a_huge_record_reaches_the_normal_limit():
    found = stats.kupiec(10**13 + 10**6, n=10**15, tail=0.01)
    assert found.statistic == pytest.approx(1e12 / (1e15 * 0.01 * 0.99))


def test_christoffersen_is_the_g_test_of_the_transitions():
    hits = [0, 0, 1, 1, 1, 0, 0, 0, 1, 0, 0, 0, 1, 1]
    g = chi2_contingency([[5, 3], [2, 3]], correction=False, lambda_="log-likelihood")
    assert stats.christoffersen(hits) == pytest.approx((g.statistic, g.pvalue))
    both = g.statistic + 2 * (6 * math.log(6 / 14 / 0.2) + 8 * math.log(8 / 14 / 0.8))
    assert stats.christoffersen(hits, tail=0.2) == pytest.approx((both, math.exp(-both / 2)))


@pytest.mark.parametrize("hits", [[0] * 50, [1] * 50, [0] * 49 + [1], [1] + [0] * 49])
def test_christoffersen_without_transitions_to_compare(hits):
    assert stats.christoffersen(hits) == stats.christoffersen(hits, exact=True) == (0, 1)
    coverage = stats.kupiec(hits, tail=0.05).statistic
    assert stats.christoffersen(hits, tail=0.05).statistic == pytest.approx(coverage)


@pytest.mark.parametrize("tail", [0.2, 0.5])
def test_exact_pvalues_match_enumeration(tail):
    records = np.array(list(itertools.product([0, 1], repeat=7)))
    counts = records.sum(axis=1)
    mass = tail**counts * (1 - tail) ** (7 - counts)
    for test in (stats.kupiec, stats.christoffersen):
        statistics, pvalues = np.array([test(r, tail=tail, exact=True) for r in records]).T
        assert pvalues == pytest.approx((statistics >= statistics[:, None] - 1e-9) @ mass)
    statistics, pvalues = np.array([stats.christoffersen(r, exact=True) for r in records]).T
    alike = counts == counts[:, None]
    extreme = alike & (statistics >= statistics[:, None] - 1e-9)
    assert pvalues == pytest.approx(extreme.sum(axis=1) / alike.sum(axis=1))


def test_only_the_exact_kupiec_test_holds_its_size_on_a_basel_year():
    def size(exact):
        pvalues = [stats.kupiec(k, n=250, tail=0.01, exact=exact).pvalue for k in range(40)]
        return binom.pmf(range(40), 250, 0.01) @ (np.array(pvalues) <= 0.05)

    assert size(exact=False) == pytest.approx(0.095, abs=5e-4)
    assert size(exact=True) == pytest.approx(0.014, abs=5e-4)


def rejected(test, records, **options):
    return np.mean([test(record, **options).pvalue < 0.05 for record in records])


@pytest.mark.parametrize(
    ("test", "options"),
    [
        (stats.kupiec, {"tail": 0.1}),
        (stats.christoffersen, {"tail": 0.1}),
        (stats.christoffersen, {}),
    ],
)
def test_size_under_the_null(test, options):
    records = np.random.default_rng(0).random((1000, 1000)) < 0.1
    assert rejected(test, records, **options) == pytest.approx(0.05, abs=0.021)


def test_power_against_a_wrong_rate_and_against_clusters():
    rng = np.random.default_rng(1)
    understated = [stats.exceptions(rng.normal(0, 1.3, 1000), 1.6449) for _ in range(100)]
    assert rejected(stats.kupiec, understated, tail=0.05) > 0.95
    assert rejected(stats.christoffersen, understated, tail=0.05) > 0.95
    clustered = np.repeat(rng.random((100, 500)) < 0.05, 2, axis=1)
    assert rejected(stats.christoffersen, clustered) > 0.95
    assert rejected(stats.christoffersen, clustered, tail=0.05) > 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.exceptions([1, 2]), "exactly one"),
        (lambda: stats.exceptions([1, 2], 1, value=-1), "exactly one"),
        (lambda: stats.exceptions([1, 2], math.nan), "risk is NaN"),
        (lambda: stats.kupiec(3, tail=0.01), "needs n="),
        (lambda: stats.kupiec([0, 1], n=250, tail=0.01), "length 2, expected n = 250"),
        (lambda: stats.kupiec([0, -1.5], tail=0.01), r"exceptions\[1\] is -1.5"),
        (lambda: stats.traffic_light(251), "from 0 to 250"),
        (lambda: stats.traffic_light(-1), "from 0 to 250"),
        (lambda: stats.traffic_light(0.02), "whole number"),
        (lambda: stats.traffic_light(math.nan), "whole number"),
        (lambda: stats.traffic_light(0, n=0), "n must"),
        (lambda: stats.traffic_light(1, tail=1), "tail must"),
        (lambda: stats.christoffersen([1]), "at least 2"),
        (lambda: stats.christoffersen([0] * 10_001, exact=True), "at most 10,000"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
