"""Rates of 1e-6 beside 1e3, against eigenvalues in 80 digits."""

import mpmath
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, shortest_path

import rsmdp
from rsmdp import Entropic, TimedMDP
from tests.timed import oracles

AVERSIONS = [1e-12, 1e-6, 1e-3, 1, -1e-7, -1]
# Each has (state, action, next state, rate, reward) and the reward rates.
MODELS = {
    "a machine that flickers, and seldom fails": (
        [(0, 0, 1, 1e3, 0.001), (1, 0, 0, 7e2, 0), (1, 0, 2, 1e-6, 0), (2, 0, 0, 2e-6, -5)],
        [1, 2, -1],
    ),
    "a fast state that nothing reaches": (
        [(0, 0, 1, 1e-6, 0), (1, 0, 0, 1e-6, 0), (2, 0, 0, 1e3, 0)],
        [1, 0, 0],
    ),
    "a fast choice between slow states": (
        [(0, 0, 1, 1e3, -1), (0, 0, 2, 1e3, 2), (1, 0, 0, 1e-6, -1), (2, 0, 1, 1e-6, 0)],
        [2, -2, 0],
    ),
    "a fast way out of a slow class": (
        [(0, 0, 1, 1e3, 2), (0, 0, 2, 1e-6, -1), (1, 0, 1, 1e3, 3), (2, 0, 0, 1e-6, -1)],
        [0, 3, 1],
    ),
    "choices of fast and slow": (
        [
            *[(0, 0, 0, 1, 3), (0, 0, 3, 1e-6, 0), (0, 1, 0, 1e3, -1), (1, 0, 2, 1e-6, 3)],
            *[(1, 1, 0, 1e3, 0), (2, 0, 1, 1e-6, -2), (2, 1, 1, 0, -2), (3, 0, 2, 1e-6, -1)],
            *[(3, 1, 0, 1e-6, -1), (3, 1, 0, 1e-3, -2)],
        ],
        [[-3, 3], [-1, 1], [-3, 0], [3, 0]],
    ),
}


@mpmath.workdps(80)
def gains(model, policy, a):
    tilt, o, size = mpmath.mpf(a), model.to_outcomes(), model.n_states
    matrix = mpmath.diag([-tilt * r for r in o.reward_rate[np.arange(size), policy].tolist()])
    links = np.zeros((size, size))
    for s, action, after, q, paid in zip(*(column.tolist() for column in o[:5]), strict=True):
        if action == policy[s]:
            matrix[s, after] += q * mpmath.exp(-tilt * paid)
            matrix[s, s] -= q
            links[s, after] += q
    label, roots = connected_components(links > 0, connection="strong")[1], np.empty(size, object)
    for members in (np.flatnonzero(label == each).tolist() for each in set(label)):
        block = mpmath.matrix([[matrix[s, after] for after in members] for s in members])
        roots[members] = max(each.real for each in mpmath.eig(block)[0])
    return np.array([-max(roots[reach]) / tilt for reach in shortest_path(links > 0) < np.inf])


def assert_solved(model, a, gap):
    solution = rsmdp.solve_average(model, measure := Entropic(aversion=a))
    best = np.max([gains(model, each, a) for each in oracles.policies(model)], axis=0)
    assert (solution.lower <= gains(model, solution.policy, a) + 1e-60).all()
    assert (best - 1e-60 <= solution.upper).all()
    assert (solution.upper - solution.lower <= gap * np.maximum(1, abs(solution.gain))).all()
    assert rsmdp.verify(model, measure, solution)
    return solution


@pytest.mark.parametrize("a", AVERSIONS)
@pytest.mark.parametrize("name", MODELS)
def test_stiff_rates_are_solved_to_tol(name, a):
    jumps, paid = MODELS[name]
    model = TimedMDP.from_rates(*zip(*jumps, strict=True), reward_rate=paid)
    assert assert_solved(model, a, 1e-8).iterations < 3000


@pytest.mark.parametrize("name", MODELS)
def test_stiff_rates_without_risk(name):
    jumps, paid = MODELS[name]
    model = TimedMDP.from_rates(*zip(*jumps, strict=True), reward_rate=paid)
    solution = rsmdp.solve_average(model)
    if name != "a fast way out of a slow class":
        best = np.max([gains(model, each, 1e-40) for each in oracles.policies(model)], axis=0)
    else:
        best = np.full(3, 3003.0)  # Every start ends in the state that pays 3, and 3 a jump.
    assert solution.gain == pytest.approx(best.astype(float), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 100), marks=pytest.mark.exhaustive)])
def test_random_stiff_models_have_true_bounds(seeds):
    for random in map(np.random.default_rng, seeds):
        state, action = np.repeat(np.arange(3), 4), np.tile([0, 0, 1, 1], 3)
        rate, after = random.choice([0, 1e-6, 1e-3, 1, 1e3], 12), random.integers(3, size=12)
        paid = random.integers(-3, 4, 12), random.integers(-3, 4, (3, 2))
        for a in AVERSIONS:
            assert_solved(TimedMDP.from_rates(state, action, after, rate, *paid), a, 1e-4)


def test_a_stiff_random_graph_takes_few_sweeps_and_is_proven():
    random, size = np.random.default_rng(0), 120
    state, action = np.repeat(np.arange(size), 6), np.tile(np.repeat([0, 1], 3), size)
    after, rate = random.integers(size, size=6 * size), 10 ** random.uniform(-6, 3, 6 * size)
    paid = random.normal(size=6 * size), random.normal(size=(size, 2))
    model = TimedMDP.from_rates(state, action, after, rate, *paid)
    solution = rsmdp.solve_average(model, "entropic:1", max_iterations=500)
    assert solution.gain == pytest.approx(oracles.gains(model, solution.policy, 1), abs=1e-7)
    assert rsmdp.verify(model, "entropic:1", solution)
