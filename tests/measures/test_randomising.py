"""Whether a mixture of two distributions can be worth more than the better of them."""

import numpy as np
import pytest

from rsmdp import measures as m
from rsmdp._core import internals
from rsmdp.measures import check_measure
from tests.measures.cases import ALL, HalfWorst, s_shaped

MEAN, ES = m.Expectation(), m.ExpectedShortfall(tail=0.3)
CANNOT_HELP = [
    *(each for each in ALL if not each.randomising_can_help),
    m.MeanSemideviation(weight=0),
    m.Mixture([m.EVaR(tail=0.5), m.MeanVariance(weight=1), m.MeanES(tail=0.1, weight=0.5)]),
    m.Mixture([m.ValueAtRisk(tail=0.3), MEAN], [1, 0]),
    m.WorstOf([m.Expectile(level=0.2)], penalties=[1]),
]
HELPS = [
    m.MeanSemideviation(weight=1, order=1),
    m.MeanSemideviation(weight=1),
    m.ProportionalHazard(power=2),
    m.Distortion(s_shaped),
    m.Mixture([m.ValueAtRisk(tail=0.3), MEAN]),
    m.Mixture([m.Entropic(aversion=-2), MEAN]),
    m.Mixture([m.Expectile(level=0.1), MEAN]),
    m.WorstOf([MEAN, ES], penalties=[0, 2]),
]


def mixtures(measure, count):
    """Return the values of random pairs of distributions, and of their even mixtures."""
    rng = np.random.default_rng(0)
    x, p = rng.normal(0, 2, (count, 6)), rng.dirichlet(np.ones(3), (2, count))
    first, second = np.hstack((p[0], 0 * p[0])), np.hstack((0 * p[1], p[1]))
    return [measure.value(x, each) for each in (first, second, (first + second) / 2)]


@pytest.mark.parametrize("measure", CANNOT_HELP, ids=repr)
def test_no_mixture_beats_both_parts(measure):
    assert measure.randomising_can_help is False
    first, second, mixed = mixtures(measure, 5000)
    bound = (
        (first + second) / 2
        if internals(measure).convex_in_distribution
        else np.maximum(first, second)
    )
    assert (mixed <= bound + 1e-12).all()


@pytest.mark.parametrize("measure", HELPS, ids=repr)
def test_some_mixture_beats_both_parts(measure):
    assert measure.randomising_can_help is True
    first, second, mixed = mixtures(measure, 20_000)
    assert (mixed > np.maximum(first, second) + 1e-3).any()


def test_only_the_doubtful_measures_say_that_it_can_help():
    assert {type(each).__name__ for each in ALL if each.randomising_can_help} == {
        *("MeanSemideviation", "ProportionalHazard", "Distortion"),
        *("Mixture", "WorstOf", "HalfWorst"),
    }
    assert not m.ProportionalHazard(power=0.4).randomising_can_help
    assert not m.Distortion(np.sqrt).randomising_can_help
    assert not m.Mixture([m.Entropic(aversion=2), ES]).randomising_can_help
    assert m.WorstScenario([[0.5, 0.5]]).randomising_can_help


@pytest.mark.parametrize("base", [MEAN, m.MinVar(stress=1), m.MeanES(tail=0.5, weight=1)], ids=repr)
def test_a_new_value_forgets_what_its_base_knew(base):
    class Plain(type(base)):
        pass

    class Changed(Plain):
        def value(self, outcomes, probabilities):
            return HalfWorst().value(outcomes, probabilities)

    class Declared(Changed):
        randomising_can_help = False

    measures = [kind(**internals(base).parameters()) for kind in (Plain, Changed, Declared)]
    assert [check_measure(each).randomising_can_help for each in measures] == [False, True, False]
    assert [m.Mixture([each, ES]).randomising_can_help for each in measures] == [False, True, True]
