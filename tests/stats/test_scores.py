import math

import mpmath
import numpy as np
import pytest
from scipy import optimize, signal
from scipy.stats import norm

from rsmdp import stats


def test_scores_by_hand():
    assert stats.quantile_score([-3, -1, 4], risk=1, tail=0.1) == pytest.approx([1.8, 0, 0.5])
    assert stats.expectile_score([-3, -1, 4], value=-1, level=0.1) == pytest.approx([3.6, 0, 2.5])
    assert stats.entropic_score([-1, 0], value=0, aversion=1) == pytest.approx([math.e - 2, 0])
    assert stats.entropic_score([-3, 2], value=0, aversion=0) == pytest.approx([4.5, 2])


@pytest.mark.parametrize("aversion", [1e-12, 1e-4, 0.16, -0.3, 50])
def test_the_entropic_score_keeps_its_digits(aversion):
    with mpmath.workdps(60):
        a = mpmath.mpf(aversion)
        expected = [float((mpmath.expm1(a * u) - a * u) / a**2) for u in (3, -2)]
    found = stats.entropic_score([-3, 2], value=0, aversion=aversion)
    assert found == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("score", "options", "best"),
    [
        (stats.quantile_score, {"tail": 0.3}, 2),
        (stats.expectile_score, {"level": 0.25}, 7 / 3),
        (stats.entropic_score, {"aversion": 1}, -math.log(np.exp(-np.arange(1, 6)).mean())),
        (stats.entropic_score, {"aversion": -1}, math.log(np.exp(np.arange(1, 6)).mean())),
    ],
)
def test_the_true_value_scores_best(score, options, best):
    fit = optimize.minimize_scalar(lambda v: score([1, 2, 3, 4, 5], value=v, **options).mean())
    assert fit.x == pytest.approx(best)


def test_diebold_mariano_by_hand():
    # The differences 1, 2, 3, 6 have mean 3, variance 14/4 and first autocovariance 2/4.
    first, second = [2, 3, 4, 7], [1, 1, 1, 1]
    assert stats.diebold_mariano(first, second, lags=0).statistic == pytest.approx(6 / 3.5**0.5)
    assert stats.diebold_mariano(first, second, lags=1) == pytest.approx((3, 2 * norm.sf(3)))
    less = stats.diebold_mariano(second, first, lags=1, alternative="less")
    greater = stats.diebold_mariano(second, first, lags=1, alternative="greater")
    assert (less.statistic, less.pvalue, greater.pvalue) == pytest.approx(
        (-3, norm.sf(3), norm.cdf(3))
    )
    for unit in (1e-200, 1e200):
        scaled = stats.diebold_mariano(np.multiply(first, unit), np.multiply(second, unit), lags=1)
        assert scaled.statistic == pytest.approx(3)


def test_diebold_mariano_without_variance():
    assert stats.diebold_mariano([1, 2, 0.3], [1, 2, 0.1 + 0.2]) == (0, 1)
    assert stats.diebold_mariano([0, 0], [0, 0]) == (0, 1)
    assert stats.diebold_mariano([0.1] * 7, [0.4] * 7) == (-math.inf, 0)


@pytest.mark.parametrize("rho", [0, 0.5])
def test_diebold_mariano_holds_its_size_under_autocorrelation(rho):
    noise = np.random.default_rng(0).normal(size=(1000, 2, 2000))
    scores = signal.lfilter([1], [1, -rho], noise)

    def size(**options):
        return np.mean([stats.diebold_mariano(a, b, **options).pvalue < 0.05 for a, b in scores])

    assert size() == pytest.approx(0.05, abs=0.021)
    assert (size(lags=0) > 0.2) == (rho > 0)


def test_diebold_mariano_prefers_the_true_quantile():
    wins = 0
    for x in np.random.default_rng(1).normal(size=(100, 1000)):
        right, wrong = (stats.quantile_score(x, risk=risk, tail=0.05) for risk in (1.6449, 1))
        wins += stats.diebold_mariano(right, wrong, alternative="less").pvalue < 0.05
    assert wins > 95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.entropic_score([0, -1e4], value=0, aversion=1), r"returns\[1\] overflows"),
        (lambda: stats.expectile_score([0], value=0, level=1), "level must"),
        (lambda: stats.quantile_score([0], tail=0.1), "exactly one"),
        (lambda: stats.diebold_mariano([1], [2]), "at least 2"),
        (lambda: stats.diebold_mariano([1, 2], [2, 1], lags=2), "lags must"),
        (lambda: stats.diebold_mariano([1, 2], [2, 1], alternative="up"), "one of"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
