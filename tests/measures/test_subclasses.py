"""Measures that users write."""

from dataclasses import dataclass

import numpy as np
import pytest

from rsmdp import measures as m
from rsmdp._core import internals
from rsmdp.measures import check_measure
from rsmdp.model import MDP
from rsmdp.solvers import solve_average, solve_discounted, solve_horizon
from tests.measures.cases import HalfWorst


def test_one_method_is_enough():
    measure = HalfWorst()
    assert measure.risk([0, 4]) == -1
    assert measure.value([-99, 0, 4], [0, 0.5, 0.5]) == 1
    assert measure.worst_case([0, 4]).probabilities == pytest.approx([0.75, 0.25])
    assert (measure.monotone, measure.cash_additive, measure.convex) == (True, True, False)
    assert repr(measure) == "HalfWorst(share=0.5)"
    assert measure != HalfWorst(0.25)
    assert m.Mixture([measure, m.Expectation()]).value([0, 4]) == 1.5
    with pytest.raises(ValueError, match="NaN"):
        measure.value([np.nan])


@pytest.mark.parametrize("base", [m.Entropic(aversion=1), m.MeanES(tail=0.5, weight=1)], ids=repr)
def test_overriding_a_builtin_never_uses_its_kernel(base):
    class Capped(type(base)):
        def value(self, outcomes, probabilities):
            return super().value(np.minimum(outcomes, outcomes.min() + 1), probabilities)

    class Child(Capped):
        pass

    measure, x = Child(**internals(base).parameters()), np.array([0.0, 5, 9])
    expected = base.value([0, 1, 1])
    assert measure.value(x) == -measure.risk(x) == expected
    assert not measure.convex
    checked = check_measure(measure)
    assert not isinstance(checked, type(base))
    assert (checked, hash(checked), repr(checked)) == (measure, hash(measure), repr(measure))
    for each in (measure, checked):
        segments = x, np.full(3, 1 / 3), np.array([0, 3])
        assert internals(each).values(*segments) == [expected]
        assert internals(each).gradient(*segments) == pytest.approx([1, 0, 0], abs=1e-8)


def test_value_may_change_its_arguments_and_come_from_a_mixin():
    class Median:
        def value(self, outcomes, probabilities):
            outcomes.sort()
            return outcomes[len(outcomes) // 2]

    @dataclass(frozen=True)
    class Measure(Median, m.RiskMeasure):
        name: str = "median"

    x = np.array([3.0, 1, 2])
    assert Measure().value(x) == 2
    assert internals(Measure()).values(x, np.full(3, 1 / 3), np.array([0, 3])) == [2]
    assert x.tolist() == [3, 1, 2]


@pytest.mark.parametrize("result", [None, np.nan, np.ones(2)])
def test_value_must_return_a_number(result):
    class Broken(m.RiskMeasure):
        def value(self, outcomes, probabilities):
            return result

    with pytest.raises(ValueError, match=r"Broken\.value returned"):
        Broken().risk([1, 2])


def test_value_must_be_written():
    with pytest.raises(NotImplementedError, match="must define value"):
        type("Empty", (m.RiskMeasure,), {})().risk([1])


@pytest.mark.parametrize(
    ("obj", "advice"),
    [
        (0.5, r"Entropic\(aversion=0.5\)"),
        (np.float32(2), r"Entropic\(aversion=2"),
        ("es:0.1", "parse_measure"),
        (m.ExpectedShortfall, r"ExpectedShortfall\(tail=...\)"),
        (np.mean, "subclass RiskMeasure"),
    ],
)
def test_what_is_not_a_measure(obj, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        check_measure(obj)
    assert isinstance(caught.value, TypeError)
    assert check_measure(None) == m.Expectation()


def test_solvers_use_an_overridden_value():
    class Gloomy(m.Entropic):
        def value(self, outcomes, probabilities):
            return outcomes.min()

    coin = MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [1, 5])
    for measure, step in ((Gloomy(aversion=0.1), 1), (HalfWorst(), 2)):
        assert solve_horizon(coin, measure, horizon=3).value[0] == pytest.approx([3 * step])
        assert solve_discounted(coin, measure, discount=0.5).value == pytest.approx([2 * step])
        assert solve_average(coin, measure).gain == pytest.approx([step])
