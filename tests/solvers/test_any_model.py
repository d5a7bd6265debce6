"""The long-run average on small models of every shape, against enumeration of all policies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsmdp
from tests.solvers.models import from_rows, tangle
from tests.solvers.oracles import FAMILIES, Enumeration, entropic, random_columns, random_model

ORDINARY = (-1, 0, 0.1, 1, 3)


def check(mdp, aversion, method="auto", digits=None):
    solution = rsmdp.solve_average(mdp, entropic(aversion), method=method)
    oracle = Enumeration(mdp, aversion, digits)
    best, earned = oracle.optimum(), oracle.gains(solution.policy)
    oracle_error = 1e-15 if digits else 1e-11
    assert (solution.lower <= earned + oracle_error).all()
    assert (best <= solution.upper + oracle_error).all()
    assert (solution.upper - solution.lower <= 1e-8 * np.maximum(1, abs(best))).all()
    assert_allclose(solution.gain, best, atol=1e-8, rtol=1e-8)
    assert rsmdp.verify(mdp, entropic(aversion), solution)


@pytest.mark.parametrize("method", ["auto", "policy_iteration"])
@pytest.mark.parametrize("family", FAMILIES)
def test_small_models(family, method):
    for seed in range(25):
        for aversion in ORDINARY:
            check(random_model(seed, family), aversion, method)


@pytest.mark.exhaustive
@pytest.mark.parametrize("first", range(0, 1200, 100))
@pytest.mark.parametrize("family", FAMILIES)
def test_six_thousand_small_models(family, first):
    for seed in range(first, first + 100):
        for aversion in ORDINARY:
            check(random_model(seed, family), aversion)


@pytest.mark.parametrize("aversion", [1e-10, -1e-10, 1e3, -1e3])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 60), marks=pytest.mark.exhaustive)]
)
def test_extreme_aversions_against_high_precision(seeds, family, aversion):
    for seed in seeds:
        check(random_model(seed, family, n_states=4), aversion, digits=40)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6), (1e100, 0), (1e-100, 0)]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_scaling_and_shifting_the_rewards(family, scale, shift):
    for seed in range(6):
        columns = random_columns(seed, family)
        moved = rsmdp.MDP.from_outcomes(**columns | {"reward": columns["reward"] * scale + shift})
        for aversion in (-1, 0, 3):
            oracle = Enumeration(rsmdp.MDP.from_outcomes(**columns), aversion)
            solution = rsmdp.solve_average(moved, entropic(aversion / scale))
            assert_allclose((solution.gain - shift) / scale, oracle.optimum(), atol=1e-7)
            assert_allclose(oracle.gains(solution.policy), oracle.optimum(), atol=1e-7)
            assert rsmdp.verify(moved, entropic(aversion / scale), solution)


@pytest.mark.parametrize("aversion", [-1, 1, 1e3])
def test_classes_of_equal_rate_in_series(aversion):
    """Every state lingers at the same rate, so no eigenvector is positive."""
    size, pay = 30, np.log(2) / aversion
    rows = [(s, 0, s + step, 0.5, -pay) for s in range(size) for step in (0, 1)]
    mdp = from_rows([*rows, (size, 0, size, 1, 0)])
    solution = rsmdp.solve_average(mdp, entropic(aversion))
    assert_allclose(solution.gain, 0, atol=1e-8 * abs(pay))
    assert rsmdp.verify(mdp, entropic(aversion), solution)


@pytest.mark.parametrize("rare", [1e-6, 1e-12, 1e-18, 1e-200])
def test_a_rare_way_out_to_two_ends(rare):
    rows = [(0, 0, 0, 1 - 4 * rare, 9), (0, 0, 1, rare, 9), (0, 0, 2, 3 * rare, 9)]
    mdp = from_rows([*rows, (1, 0, 1, 1, 0), (2, 0, 2, 1, 1)])
    solution = rsmdp.solve_average(mdp)
    assert_allclose([solution.lower, solution.upper], [[0.75, 0, 1]] * 2, atol=1e-8)
    assert rsmdp.verify(mdp, None, solution)


@pytest.mark.parametrize("rare", [1e-6, 1e-9, 1e-12])
def test_two_cycles_that_rarely_meet(rare):
    """The first cycle pays 0.3 a step and is left three times as readily as the second, at 0.7."""
    first = [(0, 0, 1, 1 - 3 * rare, 0.1), (0, 0, 2, 3 * rare, 0.1), (1, 0, 0, 1, 0.5)]
    second = [(2, 0, 3, 1 - rare, 0.5), (2, 0, 0, rare, 0.5), (3, 0, 2, 1, 0.9)]
    time = np.array([1, 1 - 3 * rare, 3, 3 * (1 - rare)])
    mdp, exact = from_rows(first + second), time @ [0.1, 0.5, 0.5, 0.9] / time.sum()
    solution = rsmdp.solve_average(mdp)
    assert_allclose([solution.lower, solution.upper], exact, atol=1e-8)
    assert rsmdp.verify(mdp, None, solution)


def test_a_prohibitive_penalty_does_not_blur_the_rest():
    mdp = from_rows([(0, 0, 1, 1, 0.3), (0, 1, 0, 1, -1e15), (1, 0, 0, 1, 0.1)])
    for aversion in (-1, 0, 1):
        solution = rsmdp.solve_average(mdp, entropic(aversion))
        assert_allclose([solution.lower, solution.upper], 0.2, atol=1e-8)


@pytest.mark.parametrize("seed", [*range(12), 71, 122, 197, 215, 249])
def test_models_too_large_to_enumerate_carry_a_proof(seed):
    """Their many levels lie within rounding of each other."""
    mdp = tangle(seed)
    for aversion in (-1, -1e-10, 0, 1, 30, 1e3):
        solution = rsmdp.solve_average(mdp, entropic(aversion))
        assert (solution.upper - solution.lower <= 1e-8 * np.maximum(1, abs(solution.gain))).all()
        assert rsmdp.verify(mdp, entropic(aversion), solution)


def test_a_ruinous_class_in_reach_does_not_blur_a_gamble():
    rows = [
        (0, 0, 1, 0.25, 0),
        (0, 0, 2, 0.75, 0),
        (0, 1, 0, 1, -1e15),
        (1, 0, 1, 1, 0),
        (2, 0, 2, 1, 1),
    ]
    solution = rsmdp.solve_average(from_rows(rows))
    assert_allclose([solution.lower, solution.upper], [[0.75, 0, 1]] * 2, atol=1e-8)
