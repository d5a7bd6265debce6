"""One instance of every kind of measure, and random distributions to try them on."""

import numpy as np

from rsmdp import measures as m


def exponential_utility(z):
    return -np.expm1(-z)


def kinked_utility(z):
    return np.minimum(3 * z, 0.5 * z)


def linear_spectrum(u):
    return 2 - 2 * u


def s_shaped(u):
    return u * u * (3 - 2 * u)


class HalfWorst(m.RiskMeasure):
    """A user's measure: halfway between the mean and the worst outcome."""

    def __init__(self, share=0.5):
        self.share = share

    def value(self, outcomes, probabilities):
        return self.share * outcomes.min() + (1 - self.share) * (probabilities @ outcomes)


COHERENT = [
    m.Expectation(),
    m.WorstCase(),
    m.Entropic(aversion=0),
    m.ExpectedShortfall(tail=0.3),
    m.ExpectedShortfall(tail=1),
    m.EVaR(tail=0.3),
    m.EVaR(tail=0.97),
    m.Expectile(level=0.2),
    m.MeanSemideviation(weight=1),
    m.MeanSemideviation(weight=0.6, order=1),
    m.MeanES(tail=0.2, weight=0.3),
    m.ProportionalHazard(power=0.4),
    m.ExponentialDistortion(rate=3),
    m.MinVar(stress=2),
    m.MaxVar(stress=1),
    m.MaxMinVar(stress=0.5),
    m.MinMaxVar(stress=0.5),
    m.Distortion(np.sqrt),
    m.Spectral(linear_spectrum),
    m.Spectral([0.5, 0.3, 0.2]),
    m.WorstOf([m.MeanES(tail=0.1, weight=0.5), m.ExpectedShortfall(tail=0.5)]),
]
CONVEX = [
    *COHERENT,
    m.Entropic(aversion=0.7),
    m.Mixture([m.Entropic(aversion=2), m.WorstCase()], [0.9, 0.1]),
    m.WorstOf([m.Expectation(), m.ExpectedShortfall(tail=0.2)], penalties=[0, 0.5]),
    m.UtilityShortfall(exponential_utility),
    m.UtilityShortfall(kinked_utility),
    m.OptimizedCertaintyEquivalent(exponential_utility),
    m.OptimizedCertaintyEquivalent(kinked_utility),
]
NO_DUAL = [
    m.Entropic(aversion=-0.7),
    m.ValueAtRisk(tail=0.3),
    m.Expectile(level=0.8),
    m.MeanVariance(weight=0.5),
    m.MeanSemideviation(weight=3),
    m.ProportionalHazard(power=2),
    m.Distortion(s_shaped),
    m.CertaintyEquivalent(np.arcsinh),
    m.Mixture([m.ValueAtRisk(tail=0.2), m.Expectation()]),
]
ALL = [*CONVEX, *NO_DUAL, HalfWorst()]


def distributions(seed, count=12, ties=True):
    """Yield outcomes and probabilities: short and long, even and skewed, with and without ties."""
    rng = np.random.default_rng(seed)
    for trial in range(count):
        size = [1, 2, 3, 5, 9, 20, 21, 60][trial % 8]
        x = rng.integers(-3, 4, size) * 1.0 if ties and trial % 3 == 0 else rng.normal(0, 2, size)
        p = rng.exponential(size=size) ** [0, 1, 3][rng.integers(3)]
        yield x, p / p.sum()
