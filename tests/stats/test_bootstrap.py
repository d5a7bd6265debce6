import numpy as np
import pytest
from scipy.stats import bootstrap

from rsmdp import stats
from rsmdp.measures import (
    Entropic,
    EVaR,
    ExpectedShortfall,
    MeanVariance,
    RiskMeasure,
    ValueAtRisk,
    WorstCase,
    WorstScenario,
)

NORMAL = np.random.default_rng(0).normal(size=1000)


class Mean(RiskMeasure):
    def value(self, outcomes, probabilities):
        return outcomes @ probabilities


@pytest.mark.parametrize("measure", [None, Mean()])
def test_the_interval_of_a_mean_is_the_classical_one(measure):
    found, error = stats.estimate(NORMAL, measure, resamples=2000), NORMAL.std() / 1000**0.5
    assert found.value == pytest.approx(NORMAL.mean())
    assert found.standard_error == pytest.approx(error, rel=0.06)
    ends = NORMAL.mean() + np.array([-1.96, 1.96]) * error
    assert [found.lower, found.upper] == pytest.approx(ends, abs=0.25 * error)
    assert (found.risk, found.risk_interval) == (-found.value, (-found.upper, -found.lower))


@pytest.mark.filterwarnings("ignore::rsmdp.stats.FewSamplesWarning")
@pytest.mark.parametrize(
    ("measure", "truth", "draw"),
    [
        (ExpectedShortfall(tail=0.1), -1.7549833, lambda rng: rng.normal(size=200)),
        (ValueAtRisk(tail=0.1), -1.2815516, lambda rng: rng.normal(size=200)),
        (Entropic(aversion=0.5), -0.25, lambda rng: rng.normal(size=200)),
        (ExpectedShortfall(tail=0.2), 0.5, lambda rng: rng.random(200) < 0.9),
    ],
)
def test_intervals_cover_the_truth(measure, truth, draw):
    rng = np.random.default_rng(1)
    found = [
        stats.estimate(draw(rng), measure, confidence=0.8, resamples=100, seed=rng)
        for _ in range(150)
    ]
    covered = np.mean([e.lower <= truth <= e.upper for e in found])
    assert abs(covered - 0.8) < 3 * (0.8 * 0.2 / 150) ** 0.5


def test_the_interval_of_a_skewed_mean_leans_like_scipys():
    x = np.random.default_rng(2).lognormal(0, 1.2, 60)
    expected = bootstrap((x,), np.mean, n_resamples=20_000, random_state=0).confidence_interval
    found = stats.estimate(x, resamples=20_000)
    assert [found.lower, found.upper] == pytest.approx(expected, abs=0.2 * found.standard_error)


def test_weights():
    weights = stats.exponential_weights(1000, decay=0.99)
    found = stats.estimate(NORMAL, weights=weights)
    assert found.value == pytest.approx(weights @ NORMAL)
    assert found.standard_error == pytest.approx(
        np.linalg.norm(weights * (NORMAL - found.value)), rel=0.1
    )


def test_seeds_order_and_units():
    def estimate(x, seed=0):
        return stats.estimate(x, ExpectedShortfall(tail=0.1), resamples=50, seed=seed)

    assert estimate(NORMAL) == estimate(NORMAL[::-1]) != estimate(NORMAL, seed=1)
    for unit in (1e-200, 1e200):
        assert estimate(NORMAL * unit).lower / unit == pytest.approx(estimate(NORMAL).lower)


def test_a_constant_sample_has_no_uncertainty():
    assert stats.estimate([0.1] * 20, Entropic(aversion=3)) == stats.Estimate(
        0.1, 0.1, 0.1, 0, 0.95
    )


@pytest.mark.parametrize(
    ("measure", "size"),
    [
        (ExpectedShortfall(tail=0.005), "5"),
        (ValueAtRisk(tail=0.003), "3"),
        (ValueAtRisk(tail=0.997), "3"),
        (WorstCase(), "1"),
        (Entropic(aversion=200), "1"),
        (Entropic(aversion=-200), "1"),
        (EVaR(tail=0.001), "1"),
    ],
)
def test_warns_when_few_returns_carry_the_estimate(measure, size):
    with pytest.warns(stats.FewSamplesWarning, match=f"about {size} of the 1,000") as caught:
        stats.estimate(NORMAL, measure, resamples=10)
    assert caught[0].filename == __file__


def test_the_entropic_warning_reports_the_effective_sample_size():
    tilt = np.exp(-3 * NORMAL)
    with pytest.warns(
        stats.FewSamplesWarning, match=f"about {tilt.sum() ** 2 / (tilt @ tilt):.2g} "
    ):
        stats.estimate(NORMAL, Entropic(aversion=3), resamples=10)


@pytest.mark.parametrize("estimator", [stats.value_at_risk, stats.expected_shortfall])
def test_the_tail_estimators_warn_too(estimator):
    estimator(NORMAL, tail=0.01)
    with pytest.warns(stats.FewSamplesWarning) as caught:
        estimator(NORMAL, tail=0.009)
    assert caught[0].filename == __file__
    with pytest.warns(stats.FewSamplesWarning):
        estimator(NORMAL, tail=0.1, weights=stats.exponential_weights(1000, decay=0.9))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("measure", [Entropic(aversion=0.5), MeanVariance(weight=50)])
def test_no_warning_when_many_returns_count(measure):
    assert stats.estimate(NORMAL, measure, resamples=10).value == pytest.approx(
        measure.value(NORMAL)
    )
    assert stats.estimate([0] * 30 + [1] * 70, WorstCase(), resamples=10).value == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "confidence must"),
        ({"resamples": 10**12}, "resamples must"),
        ({"resamples": 2.5}, "resamples must"),
        ({"seed": -1}, "seed must"),
        ({"measure": 0.05}, "expected a risk measure"),
        ({"measure": WorstScenario([[0.5, 0.5]])}, "by position"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        stats.estimate([1, 2], **options)
