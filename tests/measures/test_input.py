"""What measures accept and refuse."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import rsmdp
from rsmdp import measures as m

ES = m.ExpectedShortfall(tail=0.5)


@pytest.mark.parametrize(
    "outcomes",
    [
        range(4),
        iter(range(4)),
        pd.Series([3, 2, 1, 0]),
        np.arange(4, dtype=np.uint8),
        [Fraction(k) for k in range(4)],
    ],
)
def test_containers(outcomes):
    assert ES.value(outcomes, np.full(4, 0.25 + 1e-8, np.float32)) == 0.5


@pytest.mark.parametrize(
    ("outcomes", "probabilities", "message"),
    [
        ([], None, "empty"),
        (None, None, "found None"),
        ([1, np.nan], None, r"outcomes\[1\] is NaN"),
        ([[1, 2], [np.inf, 0]], None, r"outcomes\[1, 0\] is inf"),
        (["1", "2"], None, "text"),
        ([1j], None, "real numbers"),
        ([[1], [1, 2]], None, "rectangular"),
        ({1: 0.5, 2: 0.5}, None, "mapping"),
        (np.ma.array([1, 2], mask=[0, 1]), None, "masked"),
        ([1, 2], [1], r"shape \(1,\), expected \(2,\)"),
        ([1, 2], [1.5, -0.5], r"probabilities\[1\] is -0.5"),
        ([1, 2], [0.5, 0.4], "sum to 0.9"),
        ([[1, 2], [3, 4]], [[0.5, 0.5], [0, 0]], "distribution 1 sum to 0"),
    ],
)
def test_bad_outcomes(outcomes, probabilities, message):
    with pytest.raises(ValueError, match=message):
        ES.value(outcomes, probabilities)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: m.ExpectedShortfall(tail=0), "WorstCase"),
        (lambda: m.ValueAtRisk(tail=1), r"in \(0, 1\)"),
        (lambda: m.EVaR(tail=95), "bad tail"),
        (lambda: m.EVaR(tail=math.nan), "found nan"),
        (lambda: m.Entropic(aversion=math.inf), "finite"),
        (lambda: m.Entropic(aversion="1"), "must be a number"),
        (lambda: m.Expectile(level=0), "level"),
        (lambda: m.MeanES(tail=0.1, weight=2), "weight"),
        (lambda: m.MeanSemideviation(weight=1, order=0.5), "order"),
        (lambda: m.MinVar(stress=-1), "stress"),
        (lambda: m.Mixture([]), "empty"),
        (lambda: m.Mixture(ES), "list of risk measures"),
        (lambda: m.Mixture([ES, ES], [1]), "one per measure"),
        (lambda: m.Mixture([ES, ES], [1, 1]), "sum to 2"),
        (lambda: m.Distortion(0.5), "function"),
        (lambda: m.Distortion(lambda u: u / 2), "1 at 1"),
        (lambda: m.Distortion(lambda u: 3 * u - 2 * u * u), "must not decrease"),
        (lambda: m.Spectral(lambda u: 2 * u), "must not increase"),
        (lambda: m.Spectral(lambda u: 2), "integrates to 2"),
        (lambda: m.Spectral([0.25, 0.75]), "must not increase"),
        (lambda: m.UtilityShortfall(lambda z: -z), "must not decrease"),
        (lambda: m.UtilityShortfall(np.tanh, threshold=2), "range"),
        (lambda: m.OptimizedCertaintyEquivalent(lambda z: 2 * z), "slope at 0"),
        (lambda: m.CertaintyEquivalent(math.log).value([-1, 1]), "not defined at -1"),
        (lambda: m.CertaintyEquivalent(np.exp).value([0, 1000]), "infinite at 1000"),
        (lambda: m.CertaintyEquivalent(np.tanh).value([50, 60]), "increase strictly"),
        (lambda: m.WorstScenario([[0.5, 0.5]]).value([1, 2, 3]), "2 outcomes"),
        (lambda: m.WorstScenario([[0.5, 0.6]]), "sum to 1.1"),
        (lambda: m.check_axioms(ES, trials=0), "positive integer"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("text", "measure"),
    [
        ("mean", m.Expectation()),
        (" Worst-case ", m.WorstCase()),
        ("entropic:-1e-3", m.Entropic(aversion=-0.001)),
        ("VaR:0.7%", m.ValueAtRisk(tail=0.007)),
        ("cvar:2/3", m.ExpectedShortfall(tail=2 / 3)),
        ("evar:tail=.1", m.EVaR(tail=0.1)),
        ("expectile:0.25", m.Expectile(level=0.25)),
        ("mean-es:5%, 1/2", m.MeanES(tail=0.05, weight=0.5)),
        ("mean_es:weight=1,tail=0.2", m.MeanES(tail=0.2, weight=1)),
        ("semideviation:0.5", m.MeanSemideviation(weight=0.5)),
        ("ph:0.5", m.ProportionalHazard(power=0.5)),
        ("minmaxvar:2", m.MinMaxVar(stress=2)),
    ],
)
def test_parse(text, measure):
    assert m.parse_measure(text) == measure
    assert m.parse_measure(repr(measure)) == measure


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("entropik:1", "did you mean entropic:AVERSION"),
        ("es0.05", "did you mean es:TAIL"),
        ("0.5", "the choices are mean"),
        ("", "unknown risk measure"),
        ("es", "should be written es:TAIL"),
        ("es:0,05", "decimal point"),
        ("es:1/0", "not a number"),
        ("es:95", "bad tail"),
        ("es:level=0.1", "es:TAIL"),
        ("entropic:nan", "finite"),
        ("mean:1", "should be written mean"),
        ("mean-es:0.1", "mean-es:TAIL,WEIGHT"),
        (0.5, "expected text"),
    ],
)
def test_parse_errors(text, message):
    with pytest.raises(ValueError, match=message):
        m.parse_measure(text)


def test_a_float32_tail_means_its_decimal():
    for tail in (np.float32(0.7), np.array(0.7, np.float32)):
        assert m.ValueAtRisk(tail=tail).value(range(10)) == 7


def test_simulations_and_return_distributions_are_outcomes():
    coin = rsmdp.MDP.from_outcomes(0, 0, 0, [0.25, 0.75], [0, 4])
    assert ES.value(rsmdp.return_distribution(coin, [0], horizon=1)) == 2
    sample = rsmdp.simulate(coin, [0], horizon=1, episodes=10)
    assert ES.risk(sample) == pytest.approx(-np.sort(sample.returns)[:5].mean())
