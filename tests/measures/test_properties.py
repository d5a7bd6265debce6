"""Axioms, duality and the interface, for every measure."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import rel_entr

from rsmdp import measures as m
from rsmdp._core import internals
from tests.measures.cases import ALL, COHERENT, CONVEX, NO_DUAL, HalfWorst, distributions


@pytest.mark.parametrize("measure", [*ALL, m.WorstScenario([[0.2, 0.8], [0.6, 0.4]])], ids=repr)
def test_declared_axioms_hold_and_the_others_fail(measure):
    report = m.check_axioms(measure, trials=40)
    assert report.contradicted == ()
    if not isinstance(measure, HalfWorst):
        for axiom in ("monotone", "cash_additive", "convex"):
            assert report.holds[axiom] == getattr(measure, axiom), axiom


@pytest.mark.parametrize("tail", [1e-5, 0.01, 0.05, 0.5, 0.7, 0.99])
def test_counterexample_to_subadditivity_of_var(tail):
    var = m.ValueAtRisk(tail=tail)
    report = m.check_axioms(var, trials=1)
    found = report.counterexamples["subadditive"]
    x, y, p = found.x, found.y, found.probabilities
    assert var.risk(x + y, p) > var.risk(x, p) + var.risk(y, p)
    assert not report.coherent
    assert "subadditive             fails: risk(X + Y)" in str(report)


def test_false_declaration_is_reported():
    class Best(m.RiskMeasure):
        coherent = True

        def value(self, outcomes, probabilities):
            return outcomes.max()

    assert set(m.check_axioms(Best(), trials=5).contradicted) == {"convex", "subadditive"}


@pytest.mark.parametrize("measure", [*CONVEX, HalfWorst()], ids=repr)
def test_worst_case_attains_the_value_and_bounds_every_other_reward(measure):
    rng = np.random.default_rng(0)
    tol = 1e-6 if hasattr(measure, "utility") or isinstance(measure, HalfWorst) else 1e-12
    for x, p in distributions(4):
        q, penalty = measure.worst_case(x, p)
        assert q.min() >= 0
        assert q.sum() == pytest.approx(1, abs=1e-13)
        assert q @ x + penalty == pytest.approx(measure.value(x, p), abs=1e-12)
        others = x + rng.normal(size=(30, len(x))) * np.geomspace(1e-3, 3, 30)[:, None]
        assert (measure.value(others, p) <= others @ q + penalty + tol).all()


def test_dual_solutions_against_their_definitions():
    for x, p in distributions(5):
        bounds = [(0, mass / 0.3) for mass in p]
        best = linprog(x, A_eq=[np.ones(len(x))], b_eq=[1], bounds=bounds).fun
        assert m.ExpectedShortfall(tail=0.3).value(x, p) == pytest.approx(best, abs=1e-7)
        q, penalty = m.Entropic(aversion=2).worst_case(x, p)
        assert penalty == pytest.approx(rel_entr(q, p).sum() / 2, abs=1e-13)
        entropy = rel_entr(m.EVaR(tail=0.3).worst_case(x, p).probabilities, p).sum()
        assert entropy == pytest.approx(-np.log(max(0.3, p[x == x.min()].sum())), abs=1e-12)


def test_tied_outcomes_share_the_tail():
    q = m.ExpectedShortfall(tail=0.5).worst_case([1, 0, 1, 5, 1], [0.2, 0.2, 0.6, 0, 0])
    assert q.probabilities == pytest.approx([0.15, 0.4, 0.45, 0, 0])


@pytest.mark.parametrize("measure", NO_DUAL, ids=repr)
def test_no_dual_is_an_error(measure):
    with pytest.raises(ValueError, match="no dual representation"):
        measure.worst_case([1, 2])


@pytest.mark.parametrize("measure", ALL, ids=repr)
def test_segments_agree_with_single_calls_and_with_differences(measure):
    cases = list(distributions(6, 8, ties=False))
    x, p = map(np.concatenate, zip(*cases, strict=True))
    ptr = np.cumsum([0, *(len(outcomes) for outcomes, _ in cases)])
    for array in (x, p, ptr):
        array.setflags(write=False)
    expected = [measure.value(*case) for case in cases]
    assert internals(measure).values(x, p, ptr) == pytest.approx(expected, abs=1e-13)
    step = np.random.default_rng(0).normal(size=len(x))
    up, down = (internals(measure).values(x + h * step, p, ptr) for h in (1e-6, -1e-6))
    slopes = np.add.reduceat(internals(measure).gradient(x, p, ptr) * step, ptr[:-1])
    assert slopes == pytest.approx((up - down) / 2e-6, abs=2e-6)
    nothing = x[:0], p[:0], ptr[:1]
    assert (
        internals(measure).values(*nothing).shape
        == internals(measure).gradient(*nothing).shape
        == (0,)
    )


@pytest.mark.parametrize("measure", [*COHERENT, m.ValueAtRisk(tail=0.3)], ids=repr)
def test_results_scale_with_the_data(measure):
    scales = np.array([1e-200, 1e-9, 1e9, 1e200])
    for x, p in distributions(7):
        values = measure.value(scales[:, None] * x, p) / scales
        assert values == pytest.approx(measure.value(x, p), abs=1e-13)


@pytest.mark.parametrize("measure", ALL, ids=repr)
def test_interface(measure):
    x = np.random.default_rng(8).normal(size=(2, 4, 3))
    p = np.array([0.1, 0.0, 0.5, 0.4])
    before = x.copy()
    one = measure.value(x[1, :, 2], p)
    assert type(one) is float
    assert measure.risk(x[1, :, 2], p) == -one
    assert measure.value(x[1, [3, 0, 2], 2].tolist(), [0.4, 0.1, 0.5]) == pytest.approx(one)
    assert measure.value(x, p, axis=1).shape == (2, 3)
    assert measure.value(x, np.broadcast_to(p[:, None], x.shape), axis=-2)[1, 2] == pytest.approx(
        one
    )
    assert measure.value(np.empty((0, 3))).shape == (0,)
    assert measure.value([0.1] * 7) == pytest.approx(0.1, rel=3e-16)
    assert (x == before).all()
    for twin in (pickle.loads(pickle.dumps(measure)), copy.deepcopy(measure)):
        assert (twin, hash(twin), repr(twin)) == (measure, hash(measure), repr(measure))
        assert twin.value(x[1, :, 2], p) == one
    assert sum(measure == other for other in ALL) == 1


def test_worst_case_of_a_batch():
    q, penalty = m.ExpectedShortfall(tail=0.5).worst_case([[1, 4], [2, 3]], axis=0)
    assert (q.tolist(), penalty.tolist()) == ([[1, 0], [0, 1]], [0, 0])


def test_many_segments_from_several_threads():
    x = np.random.default_rng(9).normal(size=(30_000, 3))
    ordered = np.sort(x)
    cases = [
        (m.ExpectedShortfall(tail=0.5), ordered @ [2 / 3, 1 / 3, 0]),
        (m.MinVar(stress=1), ordered @ [5 / 9, 3 / 9, 1 / 9]),
    ] * 3
    with ThreadPoolExecutor(3) as pool:
        for error in pool.map(lambda case: case[0].value(x) - case[1], cases):
            assert np.abs(error).max() < 1e-14


def test_builtins_are_immutable_and_readable():
    measure = m.Entropic.from_gamma(-0.5)
    assert repr(measure) == "Entropic(aversion=0.5)"
    with pytest.raises(AttributeError):
        measure.aversion = 1
    mixed = m.MeanES(tail=0.1, weight=0.25)
    assert isinstance(mixed, m.Mixture)
    assert mixed.measures == (m.Expectation(), m.ExpectedShortfall(tail=0.1))
    assert mixed.weights == (0.75, 0.25)
    assert repr(mixed) == "MeanES(tail=0.1, weight=0.25)"
