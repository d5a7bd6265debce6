import math

import numpy as np
import pytest
from scipy import linalg, optimize, signal
from scipy.stats import binom, multivariate_normal, norm

import rsmdp
from rsmdp import stats

OUTCOMES, PROBABILITIES = [2, -1, 0], [0.7, 0.1, 0.2]


def test_a_continuous_forecast_gives_its_distribution_function():
    assert stats.pit([0, 1], norm()) == pytest.approx([0.5, 0.8413447])
    assert stats.pit([0, 1], norm([0, 1], [1, 5])) == pytest.approx([0.5, 0.5])


def test_atoms_are_spread_over_their_mass():
    u = stats.pit(np.repeat([-1, 0, 2, 1, -5, 5], 500), OUTCOMES, PROBABILITIES).reshape(6, -1)
    assert u.min(axis=1) == pytest.approx([0, 0.1, 0.3, 0.3, 0, 1], abs=0.01)
    assert u.max(axis=1) == pytest.approx([0.1, 0.3, 1, 0.3, 0, 1], abs=0.01)


def test_every_form_of_a_discrete_forecast_agrees():
    x, mass = np.array([0, 3, 1, 1, 2, 7]), np.array([1, 3, 3, 1]) / 8
    expected = stats.pit(x, binom(3, 0.5))
    assert stats.pit(x, range(4), mass) == pytest.approx(expected)
    assert stats.pit(x, [0, 1, 2, 1, 2, 1, 2, 3]) == pytest.approx(expected)
    shift = np.arange(6)
    assert stats.pit(x + shift, shift[:, None] + np.arange(4), mass) == pytest.approx(expected)


def test_rounding_does_not_move_a_return_off_its_atom():
    assert stats.pit([0.1 + 0.2] * 5, [0.3, 1]) == pytest.approx(stats.pit([0.3] * 5, [0.3, 1]))


def test_single_precision_returns_stay_on_their_atoms():
    x = np.random.default_rng(0).choice([0.1, 0.7], 50)
    assert stats.pit(x.astype(np.float32), [0.1, 0.7]) == pytest.approx(stats.pit(x, [0.1, 0.7]))


def test_a_forecast_that_cuts_endless_episodes_still_meets_their_returns():
    # A coin decides between 1 and 2 a step for ever.
    mdp = rsmdp.MDP.from_arrays(np.eye(2)[None], [1, 2])
    forecast = rsmdp.return_distribution(mdp, [0, 0], discount=0.9)
    simulation = rsmdp.simulate(mdp, [0, 0], discount=0.9)
    assert not forecast.exact
    expected = stats.pit(simulation.returns.round(), [10, 20])
    assert stats.pit(simulation, forecast) == pytest.approx(expected)
    assert stats.sharpe(simulation) == stats.sharpe(simulation.returns)


def test_the_seed_of_the_returns_can_be_reused():
    x = np.random.default_rng(0).random(5000) < 0.5
    assert stats.uniformity(stats.pit(x, [0, 1], seed=0)).pvalue > 0.01
    assert (stats.pit(x, [0, 1], seed=0) == stats.pit(x, [0, 1], seed=0)).all()
    assert (stats.pit(x, [0, 1], seed=0) != stats.pit(x, [0, 1], seed=1)).all()


def test_ranks_among_few_draws_are_uniform():
    draws = np.random.default_rng(1).poisson(5, (5000, 4))
    u = stats.pit(draws[:, 0], draws[:, 1:], sampled=True)
    assert min(stats.uniformity(u).pvalue, stats.berkowitz(u).pvalue) > 0.01
    assert stats.uniformity(stats.pit(draws[:, 0], draws[:, 1:])).pvalue < 1e-10


def test_uniformity_by_hand():
    assert stats.uniformity([0.1, 0.2]).statistic == pytest.approx(0.8)
    assert stats.uniformity([0.25, 0.75], method="cvm").statistic == pytest.approx(1 / 24)


def test_berkowitz_maximises_the_joint_normal_likelihood():
    z = signal.lfilter([1], [1, -0.5], np.random.default_rng(2).normal(0.3, 0.8, 15))

    def deviance(parameters):
        mean, log_variance, rho = parameters
        covariance = math.exp(log_variance) * linalg.toeplitz(math.tanh(rho) ** np.arange(15))
        return -2 * multivariate_normal.logpdf(z, np.full(15, mean), covariance)

    expected = deviance([0, 0, 0]) - optimize.minimize(deviance, [0, 0, 0]).fun
    assert stats.berkowitz(norm.cdf(z)).statistic == pytest.approx(expected)


def test_impossible_and_degenerate_values_reject():
    assert stats.berkowitz([0.2, 0.5, 0.7, 0]) == stats.berkowitz([0.3] * 9) == (math.inf, 0)
    assert stats.berkowitz([0.2, 0.8] * 10).pvalue < 1e-10
    assert stats.uniformity([0.5] * 100).pvalue < 1e-10


TESTS = [stats.uniformity, lambda u: stats.uniformity(u, method="cvm"), stats.berkowitz]


def rejected(test, rows):
    return np.mean([test(row).pvalue < 0.05 for row in rows])


@pytest.mark.parametrize("test", TESTS, ids=["ks", "cvm", "berkowitz"])
def test_size_and_power_with_a_discrete_forecast(test):
    def transformed(truth, records):
        x = np.random.default_rng(3).choice(OUTCOMES, records * 200, p=truth)
        return stats.pit(x, OUTCOMES, PROBABILITIES).reshape(records, 200)

    assert rejected(test, transformed(PROBABILITIES, 600)) == pytest.approx(0.05, abs=0.027)
    assert rejected(test, transformed([0.5, 0.25, 0.25], 50)) > 0.9


def test_berkowitz_finds_dependence_and_a_wrong_spread():
    noise = np.random.default_rng(4).normal(size=(50, 250))
    dependent = signal.lfilter([math.sqrt(1 - 0.4**2)], [1, -0.4], noise)
    assert rejected(stats.berkowitz, norm.cdf(dependent)) > 0.9
    assert rejected(stats.berkowitz, norm.cdf(1.3 * noise)) > 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.pit([1, 2], norm([0, 1, 2])), "to match returns"),
        (lambda: stats.pit([1, 2], norm(0, -1)), "check its parameters"),
        (lambda: stats.pit([1, 2], np.ones((3, 4))), "2 rows"),
        (lambda: stats.pit([1, 2], []), "forecast has shape"),
        (lambda: stats.pit([1, 2], [1, math.nan]), r"forecast\[1\] is NaN"),
        (lambda: stats.pit([1, 2], norm(), sampled=True), "plain draws"),
        (lambda: stats.uniformity([0.5, 1.5]), r"pit\[1\] is 1.5"),
        (lambda: stats.berkowitz([0.5, 0.2]), "at least 4"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
