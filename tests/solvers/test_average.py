"""The long-run average: known values, options and errors."""

import io
import math
import pickle
import sys

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsmdp
from rsmdp.solvers.algorithms import _monitor
from tests.solvers.models import forest, from_rows, garnet, queue, transient_class
from tests.solvers.oracles import Enumeration, backed_up, entropic, random_model

METHODS = ["auto", "rvi", "policy_iteration"]
AVERSIONS = [-1e8, -3, -1e-14, 0, 1e-14, 1e-6, 0.5, 3, 1e3, 1e8]


def irreducible(seed, size=4, actions=3):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.ones(size), (actions, size))
    return rsmdp.MDP.from_arrays(P, rng.normal(size=P.shape))


@pytest.mark.parametrize("method", METHODS)
def test_forest(method):
    solution = rsmdp.solve_average(forest(), method=method)
    assert_allclose(solution.gain, 3.24, rtol=1e-8)
    assert solution.policy.tolist() == [0, 0, 0]
    assert (solution.lower <= 3.24).all()
    assert (solution.upper >= 3.24).all()
    assert solution.history.shape == (solution.iterations, 2)
    assert (solution.history[:, 0] <= 3.24).all()
    assert (solution.history[:, 1] >= 3.24).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("aversion", AVERSIONS)
def test_a_cycle_earns_its_mean_at_every_aversion(aversion, method):
    cycle = from_rows([(0, 0, 1, 1, 1), (1, 0, 0, 1, 0)])
    solution = rsmdp.solve_average(cycle, entropic(aversion), method=method)
    assert_allclose(solution.gain, 0.5, atol=1e-8)
    assert solution.bias[0] - solution.bias[1] == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize("aversion", AVERSIONS)
def test_one_state_earns_the_entropic_value_of_its_reward(aversion):
    mdp = from_rows([(0, 0, 0, 0.25, -2), (0, 0, 0, 0.75, 1)])
    exact = Enumeration(mdp, aversion, digits=60).optimum() if aversion else 0.25
    solution = rsmdp.solve_average(mdp, entropic(aversion))
    assert_allclose(solution.gain, exact, rtol=1e-12)
    assert solution.lower <= exact <= solution.upper


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("aversion", [-2, -0.3, 0, 0.3, 2])
@pytest.mark.parametrize("seed", range(4))
def test_irreducible_models_match_enumeration(seed, aversion, method):
    mdp, measure = irreducible(seed), entropic(aversion)
    exact = Enumeration(mdp, aversion).optimum()
    solution = rsmdp.solve_average(mdp, measure, method=method)
    assert_allclose(solution.gain, exact, atol=1e-8)
    assert (solution.lower - 1e-13 <= exact).all()
    assert (exact <= solution.upper + 1e-13).all()
    best = backed_up(mdp, measure, solution.bias).max(axis=1)
    assert_allclose(best, solution.gain + solution.bias, atol=1e-7)


def test_gain_falls_with_aversion_and_is_continuous_at_zero():
    mdp, aversions = irreducible(7), [-5, -1, -1e-3, -1e-9, 0, 1e-9, 1e-3, 1, 5]
    gains = np.array([rsmdp.solve_average(mdp, entropic(a), tol=1e-13).gain[0] for a in aversions])
    assert (np.diff(gains) < 0).all()
    assert gains[3] - gains[5] < 1e-8


@pytest.mark.parametrize("aversion", [0.1, 0.5, math.log(2), 0.7, 1, 3, 1e3, 1e8])
def test_fear_of_lingering_makes_the_gain_depend_on_the_start(aversion):
    solution = rsmdp.solve_average(transient_class(), entropic(aversion))
    assert_allclose(solution.gain, [min(1, math.log(2) / aversion), 1], atol=1e-8)
    assert solution.start_dependent == (aversion >= 0.7)


def test_plain_iteration_says_why_it_cannot_converge():
    with pytest.raises(
        rsmdp.ConvergenceError, match=r"depends on the start.*method='auto'"
    ) as caught:
        rsmdp.solve_average(transient_class(), entropic(3), method="rvi")
    best = pickle.loads(pickle.dumps(caught.value)).solution
    assert not best.converged
    assert best.iterations < 1000
    assert (best.lower <= [math.log(2) / 3, 1]).all()
    assert (best.upper >= [math.log(2) / 3, 1]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [1, 2, 5])
def test_an_unfinished_solve_raises_or_returns_valid_bounds(limit, method):
    mdp = queue(2000)
    with pytest.raises(rsmdp.ConvergenceError, match="max_iterations"):
        rsmdp.solve_average(mdp, method=method, max_iterations=limit)
    solution = rsmdp.solve_average(mdp, method=method, max_iterations=limit, strict=False)
    assert (solution.converged, solution.iterations) == (False, limit)
    assert solution.lower[0] < -0.0564159 < solution.upper[0]
    assert rsmdp.verify(mdp, None, solution)


@pytest.mark.parametrize("aversion", [-1, 0, 3])
def test_bounds_hold_wherever_a_solve_by_parts_is_cut_short(aversion):
    mdp, measure = random_model(2, "forward"), entropic(aversion)
    exact = Enumeration(mdp, aversion).optimum()
    for limit in range(1, rsmdp.solve_average(mdp, measure).iterations + 1, 3):
        solution = rsmdp.solve_average(mdp, measure, max_iterations=limit, strict=False)
        assert (solution.lower - 1e-12 <= exact).all()
        assert (exact <= solution.upper + 1e-12).all()
        assert rsmdp.verify(mdp, measure, solution)


def test_a_warm_start_saves_sweeps_and_is_left_alone():
    mdp = garnet(300, 3, 3)
    cold = rsmdp.solve_average(mdp, entropic(1))
    bias = cold.bias.copy()
    for start in (cold, bias):
        warm = rsmdp.solve_average(mdp, entropic(1), warm_start=start)
        assert warm.iterations <= 2 < cold.iterations
        assert_allclose(warm.gain, cold.gain, atol=1e-8)
    assert (bias == cold.bias).all()


def test_a_wild_warm_start_does_no_harm():
    solution = rsmdp.solve_average(transient_class(), entropic(3), warm_start=[1e15, -1e15])
    assert_allclose(solution.gain, [math.log(2) / 3, 1], atol=1e-8)


def test_termination_restarts_from_the_start():
    # An episode pays 6 in one step from state 0, or in two steps from state 1.
    mdp = from_rows([(0, 0, 0, 1, 6, True), (1, 0, 0, 1, 0)], initial=[0.5, 0.5])
    assert_allclose(rsmdp.solve_average(mdp).gain, [4, 4], rtol=1e-8)
    assert_allclose(rsmdp.solve_average(mdp.with_initial([0, 1])).gain, [3, 3], rtol=1e-8)
    assert_allclose(rsmdp.solve_average(mdp, rsmdp.WorstCase()).gain, [3, 3], rtol=1e-8)


@pytest.mark.parametrize(
    "measure",
    [
        rsmdp.ExpectedShortfall(tail=0.4),
        rsmdp.EVaR(tail=0.5),
        rsmdp.ValueAtRisk(tail=0.3),
        rsmdp.Expectile(level=0.2),
    ],
    ids=repr,
)
def test_nested_measures_solve_their_equation(measure):
    mdp = irreducible(1)
    solution = rsmdp.solve_average(mdp, measure)
    best = backed_up(mdp, measure, solution.bias).max(axis=1)
    assert_allclose(best, solution.gain + solution.bias, atol=1e-7)
    assert rsmdp.verify(mdp, measure, solution)


def test_a_smooth_nested_measure_raises_where_the_gain_depends_on_the_start():
    assert_allclose(rsmdp.solve_average(transient_class(), "es:0.25").gain, [0, 1], atol=1e-9)
    with pytest.raises(rsmdp.ConvergenceError, match="depends on the start") as caught:
        rsmdp.solve_average(transient_class(), rsmdp.EVaR(tail=0.25))
    assert caught.value.solution.lower[0] <= 0
    assert caught.value.solution.upper[1] >= 1


def test_an_environment_is_a_model():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    assert_allclose(rsmdp.solve_average(env).gain, 1 / 6, rtol=1e-7)  # Six steps to the goal.


def test_all_zero_rewards():
    mdp = from_rows([(0, 0, 0, 0.5, 0), (0, 0, 1, 0.5, 0), (1, 0, 1, 1, 0)])
    for aversion in (-1, 0, 1):
        assert rsmdp.solve_average(mdp, entropic(aversion)).gain.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": 0.5}, r"Entropic\(aversion=0.5\)"),
        ({"measure": rsmdp.MeanVariance(weight=1)}, "not monotone"),
        ({"method": "newton"}, "method must be"),
        ({"tol": 0}, "tol must be"),
        ({"tol": float("nan")}, "tol must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"warm_start": [0, 0]}, r"warm_start has shape \(2,\)"),
        ({"warm_start": [0, np.nan, 0]}, "warm_start, state 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rsmdp.solve_average(forest(), **options)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"), [(1, None, 1), (0, None, 0), (1, False, 0), (0, True, 1)]
)
def test_progress_shows_on_a_terminal(monkeypatch, terminal, progress, shown):
    screen = io.StringIO()
    screen.isatty = lambda: bool(terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_monitor, "_QUIET_SECONDS", 0)
    rsmdp.solve_average(forest(), progress=progress)
    assert ("solving" in screen.getvalue()) == bool(shown)


def test_a_quantile_gives_up_soon_where_gains_differ():
    with pytest.raises(rsmdp.ConvergenceError, match="depends on the start") as caught:
        rsmdp.solve_average(garnet(300, traps=(0, 1, 0.5)), rsmdp.ValueAtRisk(tail=0.3))
    assert caught.value.solution.iterations < 2000


def test_the_history_narrows_even_when_the_model_is_taken_apart():
    solution = rsmdp.solve_average(transient_class(), entropic(3))
    low, high = solution.history.T
    assert (np.diff(low) >= 0).all()
    assert (np.diff(high) <= 0).all()
    assert high[-1] - low[-1] == (solution.upper - solution.lower).max()
