"""Values against exact rational or high-precision arithmetic."""

from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest

from rsmdp import measures as m
from tests.measures.cases import distributions, exponential_utility, kinked_utility

HARD = [
    ([0, 1], [0.5, 0.5]),
    ([-1, 1], [0.5, 0.5]),
    ([-3, 1], [0.25, 0.75]),
    ([-0.7, 0.3], [0.3, 0.7]),
    ([-1000, 1e-3, 2e-3], [1e-300, 0.5, 0.5]),
    ([1000, -1e-3, 2e-3], [1e-300, 0.5, 0.5]),
    ([-1, 0], [1e-300, 1]),
    ([-1e15, 1], [1e-300, 1]),
    ([-1e6, 0, 1e6], [1e-20, 1, 1e-20]),
    ([1e9, 1e9 + 1, 1e9 + 5], [0.2, 0.3, 0.5]),
    ([1e-9, 2e-9, -4e-9], [0.2, 0.3, 0.5]),
    ([-1e300, 1e300], [0.5, 0.5]),
    *distributions(0, 8),
]


def entropic(x, p, aversion):
    x, p = [mpmath.mpf(float(v)) for v in x], [mpmath.mpf(float(v)) for v in p]
    feared = min(x) if aversion > 0 else max(x)
    terms = (q * mpmath.exp(max(aversion * (feared - v), -5000)) for v, q in zip(x, p, strict=True))
    return feared - mpmath.log(sum(terms) / sum(p)) / aversion


@pytest.mark.parametrize(("x", "p"), HARD)
def test_entropic_at_every_aversion(x, p):
    with mpmath.workdps(360):
        for sign, power in product((1, -1), range(-14, 9)):
            aversion = sign * 10.0**power
            expected = pytest.approx(float(entropic(x, p, aversion)), rel=1e-12, abs=1e-320)
            assert m.Entropic(aversion=aversion).value(x, p) == expected, aversion


@pytest.mark.parametrize(("x", "p"), HARD)
def test_expectation_survives_cancellation(x, p):
    exact = sum(Fraction(v) * Fraction(q) for v, q in zip(x, p, strict=True)) / sum(
        map(Fraction, p)
    )
    assert m.Expectation().value(x, p) == pytest.approx(float(exact), rel=4e-16, abs=0)


def test_long_sample_loses_no_digits():
    x = np.tile([0.1, 0.7], 500_000)
    for aversion in (1e-9, 0.3, 5):
        with mpmath.workdps(40):
            expected = float(entropic([0.1, 0.7], [0.5, 0.5], aversion))
        assert m.Entropic(aversion=aversion).value(x) == pytest.approx(expected, rel=1e-14, abs=0)


def exact_tail(x, p, tail):
    """Return VaR and ES by filling the tail from the worst outcome upwards."""
    left, total = tail, 0
    for outcome, mass in sorted(zip(x, p, strict=True)):
        total += outcome * min(mass, left)
        if mass > left:
            return outcome, total / tail
        left -= mass
    raise AssertionError


@pytest.mark.parametrize("size", [2, 3, 7, 10, 20, 21, 100])
def test_tails_on_and_between_the_edges_of_atoms(size):
    rng = np.random.default_rng(size)
    x, weights = rng.integers(-size, size, size).tolist(), rng.integers(1, 5, size).tolist()
    p = [Fraction(weight, sum(weights)) for weight in weights]
    for k in range(1, 2 * sum(weights)):
        tail = Fraction(k, 2 * sum(weights))
        var, shortfall = exact_tail(x, p, tail)
        for level in (tail, 1 - float(1 - tail)):
            assert m.ValueAtRisk(tail=level).value(x, p) == var
            assert m.ExpectedShortfall(tail=level).value(x, p) == pytest.approx(
                shortfall, abs=1e-12
            )


def test_edges_in_a_million_outcomes():
    x = np.random.default_rng(0).permutation(10**6)
    for tail, count in ((1e-6, 1), (1 - 0.9999, 100), (0.3, 300_000), (0.999999, 999_999)):
        assert m.ValueAtRisk(tail=tail).value(x) == count
        assert m.ExpectedShortfall(tail=tail).value(x) == (count - 1) / 2
    assert m.Spectral([1, 0, 0, 0]).value(x) == pytest.approx(124_999.5, rel=1e-13)


def test_only_rounding_counts_as_an_edge():
    assert m.ValueAtRisk(tail=0.3).value(range(10)) == 3
    assert m.ValueAtRisk(tail=0.3 - 1e-13).value(range(10)) == 2
    assert m.ValueAtRisk(tail=1e-300).value([0, 1], [1e-200, 1]) == 0
    assert m.ExpectedShortfall(tail=2e-300).value([0, 1], [1e-300, 1]) == 0.5
    assert m.ExpectedShortfall(tail=0.8).value([*[1] * 8, 1e30, 1e30]) == 1


def evar(x, p, tail):
    """Maximise over the logarithm of the aversion by golden-section search."""

    def objective(t):
        return entropic(x, p, mpmath.exp(t)) + mpmath.log(tail) / mpmath.exp(t)

    low, high, ratio = mpmath.mpf(-80), mpmath.mpf(80), (mpmath.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    at_left, at_right = objective(left), objective(right)
    for _ in range(58):
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = objective(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = objective(right)
    return float(at_left)


@pytest.mark.parametrize(("x", "p"), [*HARD[:11], ([0, 1e-12, 1], [0.1, 0.4, 0.5]), *HARD[13:17]])
def test_evar_is_as_accurate_as_it_declares(x, p):
    for tail in (1e-305, 1e-6, 0.2, 0.5 + 1e-9, 0.9, 1 - 1e-12):
        with mpmath.workdps(60):
            expected = evar(x, p, tail)
        assert m.EVaR(tail=tail).value(x, p) == pytest.approx(
            expected, rel=0, abs=1e-15 * np.abs(x).max()
        ), tail


def test_tiny_tails_just_beyond_the_worst_atom():
    x, p, tail = [0, 1], [1e-297, 1], 1e-297 * (1 + 1e-10)
    with mpmath.workdps(60):
        assert m.EVaR(tail=tail).value(x, p) == pytest.approx(evar(x, p, tail), rel=0, abs=1e-15)
    assert m.ExpectedShortfall(tail=tail).value(x, p) == pytest.approx(1e-10, rel=1e-5)


@pytest.mark.parametrize("level", [1e-30, 0.01, 0.3, 0.5, 0.9, 1 - 1e-12])
def test_expectile_is_the_exact_root(level):
    for x, p in [*HARD[:11], *distributions(1, 6), ([0, 1], [1e-20, 1])]:
        pairs = sorted(zip(map(Fraction, x), map(Fraction, p), strict=True))
        share = Fraction(level)
        means = []
        for split in range(len(pairs) + 1):
            weights = [q * (1 - share if k < split else share) for k, (_, q) in enumerate(pairs)]
            means.append(
                sum(w * v for w, (v, _) in zip(weights, pairs, strict=True)) / sum(weights)
            )
        exact = float(min(means) if level <= 0.5 else max(means))
        found = m.Expectile(level=level).value(x, p)
        assert found == pytest.approx(exact, rel=0, abs=4e-16 * np.abs(x).max())


@pytest.mark.parametrize(
    ("measure", "g"),
    [
        (m.ProportionalHazard(power=0.3), lambda u: u**0.3),
        (m.ExponentialDistortion(rate=4), lambda u: mpmath.expm1(-4 * u) / mpmath.expm1(-4)),
        (m.ExponentialDistortion(rate=0), lambda u: u),
        (m.MinVar(stress=2), lambda u: 1 - (1 - u) ** 3),
        (m.MaxVar(stress=3), lambda u: u**0.25),
        (m.MaxMinVar(stress=3), lambda u: (1 - (1 - u) ** 4) ** 0.25),
        (m.MinMaxVar(stress=3), lambda u: 1 - (1 - u**0.25) ** 4),
        (m.Distortion(lambda u: min(u / 0.3, 1)), lambda u: min(u / 0.3, 1)),
        (m.Distortion(lambda u: u > 0.33), lambda u: int(u > 0.33)),
        (m.Spectral(lambda u: (u <= 0.3) / 0.3), lambda u: min(u / 0.3, 1)),
        (m.Spectral(lambda u: 0.5 / u**0.5), mpmath.sqrt),
        (m.Spectral(lambda u: 1.5 * (1 - u) ** 0.5), lambda u: 1 - (1 - u) ** 1.5),
        (m.Spectral(lambda u: 200 * np.exp(-200 * u)), lambda u: -mpmath.expm1(-200 * u)),
        (m.Spectral([0.75, 0.25]), lambda u: min(1.5 * u, 0.5 + 0.5 * u)),
    ],
)
def test_distortions_against_the_choquet_integral(measure, g):
    for x, p in [*HARD[:11], *distributions(2)]:
        with mpmath.workdps(340):
            pairs = sorted(zip(map(mpmath.mpf, x), map(mpmath.mpf, p), strict=True))
            masses = np.cumsum([q for _, q in pairs])
            gaps = np.diff([v for v, _ in pairs])
            lost = (gap * g(u / masses[-1]) for gap, u in zip(gaps, masses, strict=False))
            expected = float(pairs[-1][0] - sum(lost))
        assert measure.value(x, p) == pytest.approx(expected, rel=0, abs=1e-14 * np.abs(x).max())


@pytest.mark.parametrize(
    ("measure", "same"),
    [
        (m.UtilityShortfall(exponential_utility), m.Entropic(aversion=1)),
        (m.OptimizedCertaintyEquivalent(exponential_utility), m.Entropic(aversion=1)),
        (m.CertaintyEquivalent(lambda z: -np.exp(-z)), m.Entropic(aversion=1)),
        (m.UtilityShortfall(kinked_utility), m.Expectile(level=1 / 7)),
        (m.UtilityShortfall(lambda z: min(z, 0)), m.WorstCase()),
        (m.UtilityShortfall(lambda z: z >= 0, threshold=0.67), m.ValueAtRisk(tail=0.33)),
        (m.OptimizedCertaintyEquivalent(kinked_utility), m.MeanES(tail=0.2, weight=0.5)),
    ],
)
def test_utilities_that_give_known_measures(measure, same):
    for x, p in distributions(3):
        assert measure.value(x, p) == pytest.approx(same.value(x, p), rel=0, abs=2e-14)


def test_closed_forms_of_the_other_measures():
    x, p = np.array([1.0, 2, 7]), np.array([0.5, 0.25, 0.25])
    assert m.MeanVariance(weight=2).value(x, p) == 2.75 - 2 * 6.1875
    deviation = (0.5 * 1.75**3 + 0.25 * 0.75**3) ** (1 / 3)
    assert m.MeanSemideviation(weight=1, order=3).value(x, p) == pytest.approx(2.75 - deviation)
    assert m.CertaintyEquivalent(np.log).value(x, p) == pytest.approx(14**0.25, rel=1e-15)
    assert m.CertaintyEquivalent(np.log).value([0, 5]) == 0
    shortfall = m.UtilityShortfall(lambda z: -np.exp(-2 * z), threshold=-3)
    expected = (np.log(3) - np.log(p @ np.exp(-2 * x))) / 2
    assert shortfall.value(x, p) == pytest.approx(expected, rel=1e-14)
    assert m.UtilityShortfall(exponential_utility).value([-1e4, 1e4]) == pytest.approx(
        -1e4 + np.log(2)
    )
    scenarios = m.WorstScenario([[1, 0, 0], [0, 0.5, 0.5]], penalties=[4, 0.25])
    assert scenarios.value(x, [1, 0, 0]) == 4.75
    q, penalty = scenarios.worst_case(x)
    assert (q.tolist(), penalty) == ([0, 0.5, 0.5], 0.25)


def test_many_spectral_weights_add_up_without_error():
    count = 100_000  # A plain running sum of these weights is off by 1e-12.
    flat = m.Spectral(np.full(count, 1 / count))
    for chance in (0.1, 0.3, 0.5, 0.9):
        assert flat.value([0, 1], [chance, 1 - chance]) == pytest.approx(1 - chance, abs=1e-15)
