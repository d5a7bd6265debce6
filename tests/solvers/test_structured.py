"""Structured models: many components, episodes, long thin ones, rare events and metastability."""

import csv
import dataclasses
import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csgraph

import rsmdp
from experiments.benchmarks._families import band
from experiments.benchmarks.structured import absorbing
from rsmdp.solvers.algorithms import _decomposition, tuning
from rsmdp.solvers.criteria.average import _routes
from tests.solvers.models import from_rows, garnet, tangle
from tests.solvers.oracles import FAMILIES, entropic, random_model
from tests.solvers.test_any_model import ORDINARY, check

INSTANCES = [
    *("hm20", "hm100", "consensus2", "firewire-s", "brp", "resource-s", "wlan2", "csma3"),
    *("consensus4-dis", "zeroconf", "echoring", "eajs3", "nand"),
]


def instance(shared_data, name):
    with (shared_data / "qvbs" / "index.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["name"] == name)
    mdp = rsmdp.load(shared_data / "qvbs" / f"{name}.npz")
    return mdp, int(row["sign"]) * float(row["reference"])


@pytest.fixture(params=[1000, 0], ids=["sparse", "dense"])
def as_if_large(monkeypatch, request):
    """Send small models down the routes of large ones."""
    for name in ("FEW_STATES", "VERY_FEW_STATES", "FEW_SMALL_SWEEPS"):
        monkeypatch.setattr(tuning, name, 0)
    monkeypatch.setattr(tuning, "FIRST_SMALL_STRETCH", tuning.FIRST_STRETCH)
    monkeypatch.setattr(tuning, "SPARSE", request.param + 1e-9)
    monkeypatch.setattr(_decomposition, "_CACHED_STATES", 0)


@pytest.mark.parametrize("name", INSTANCES)
def test_the_bounds_hold_each_published_reference(shared_data, name):
    mdp, reference = instance(shared_data, name)
    found = rsmdp.solve_total(mdp)
    assert found.lower[0] <= reference <= found.upper[0]
    assert (found.upper - found.lower <= 1e-8 * np.abs(found.value) + 1e-290).all()
    assert (found.lower * found.upper >= 0).all()


@pytest.mark.parametrize("name", ["hm20", "hm100", "brp", "consensus4-dis", "echoring"])
def test_an_absorbing_target_earns_its_probability(shared_data, name):
    mdp, reference = instance(shared_data, name)
    found = rsmdp.solve_average(closed := absorbing(mdp))
    assert found.lower[0] <= reference <= found.upper[0] <= found.lower[0] + 1e-8
    assert rsmdp.verify(closed, None, found)


@pytest.mark.parametrize(
    ("name", "gain"), [("wlan2", 2165.57412), ("csma3", 0.00670118395), ("firewire-s", 0.949206349)]
)
def test_restarting_agrees_with_storm(shared_data, name, gain):
    mdp, _ = instance(shared_data, name)
    found = rsmdp.solve_average(mdp)
    assert_allclose(found.gain, gain, rtol=1e-7)
    assert rsmdp.verify(mdp, None, found)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 200), marks=pytest.mark.exhaustive)]
)
def test_the_routes_of_large_models_match_enumeration(as_if_large, seeds, family):
    for seed in seeds:
        for aversion in ORDINARY:
            check(random_model(seed, family), aversion)


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 150), marks=pytest.mark.exhaustive)]
)
def test_the_routes_of_large_models_verify_on_tangles(as_if_large, seeds):
    for mdp in map(tangle, seeds):
        for measure in map(entropic, (-0.5, 0, 0.5)):
            assert rsmdp.verify(mdp, measure, rsmdp.solve_average(mdp, measure))


def test_a_probability_of_6e_minus_25_keeps_its_digits():
    """Each of 20 stages is passed with probability 0.06, and may first have to be repeated."""
    moves = [(1, 0.03), (0, 0.5)]
    rows = [(s, 0, s + k, p, s + k == 20, s + k == 20) for s in range(20) for k, p in moves]
    rows += [(s, 0, s, 0.47, 0, True) for s in range(20)]
    found = rsmdp.solve_total(from_rows(rows))
    exact = float((Fraction(0.03) / (Fraction(0.03) + Fraction(0.47))) ** 20)
    assert 0 < found.lower[0] <= exact <= found.upper[0] <= found.lower[0] * (1 + 1e-8)


@pytest.mark.parametrize("size", [35, 100, 300])
def test_haddad_and_monmege(size):
    """From the middle, go left with probability 0.7; each step outwards may fall back."""
    rows = [(size, 0, size - 1, 0.7, 0), (size, 0, size + 1, 0.3, 0)]
    for s in (*range(1, size), *range(size + 1, 2 * size)):
        after = s - 1 if s < size else s + 1
        rows += [(s, 0, after, 0.5, after == 0, after in (0, 2 * size)), (s, 0, size, 0.5, 0)]
    found = rsmdp.solve_total(mdp := from_rows(rows))
    assert found.lower[size] <= 0.7 <= found.upper[size] <= found.lower[size] + 1e-8
    assert rsmdp.verify(mdp, None, found)


@pytest.mark.parametrize("shift", [1e-4, 0.01])
def test_two_wells_with_actions(shift):
    size, states = 1000, np.arange(1000)
    up = 0.5 + np.where(states < size // 2, -0.15, 0.15)[:, None] + [0, shift, -shift]
    reward = states[:, None] / size - [0, 0.01, 0.01]
    rows = [
        (s, a, min(max(s + step, 0), size - 1), p, reward[s, a])
        for s, a in np.ndindex(size, 3)
        for step, p in ((1, up[s, a]), (-1, 1 - up[s, a]))
    ]
    found = rsmdp.solve_average(mdp := from_rows(rows))

    def earned(policy):
        rise, weights = [mpmath.mpf(p) for p in up[states, policy]], [mpmath.mpf(1)]
        for s in range(size - 1):
            weights.append(weights[-1] * rise[s] / (1 - rise[s + 1]))
        return float(mpmath.fdot(weights, reward[states, policy].tolist()) / mpmath.fsum(weights))

    assert found.lower[0] - 1e-12 <= earned(found.policy) <= found.upper[0] + 1e-12
    assert found.upper[0] - found.lower[0] <= 1e-8
    assert all(earned(np.full(size, a)) <= found.upper[0] for a in range(3))
    assert rsmdp.verify(mdp, None, found)


@pytest.mark.parametrize("criterion", [{"total": True}, {"discount": 0.999999}], ids=str)
def test_a_chain_of_many_tiny_components(criterion):
    size = 200_000
    state, step = np.arange(size).repeat(2), np.tile([0, 1], size)
    last = state + step == size
    mdp = rsmdp.MDP.from_outcomes(state, 0, state + step - last, 0.5, 1, last)
    found, discount = rsmdp.solve(mdp, **criterion), criterion.get("discount", 1)
    stage = discount / (2 - discount)  # The mean discount over one state's geometric wait.
    exact = 2 * size if discount == 1 else (1 - stage**size) / (1 - discount)
    assert found.value[0] == pytest.approx(exact, rel=1e-8)
    assert found.iterations < 50


def levels_by_eigenvalues(mdp, policy, aversion):
    """The least gain of the classes that each state can reach."""
    state, action, after, p, reward, _ = mdp.to_outcomes()
    taken, matrix = action == policy[state], np.zeros((mdp.n_states,) * 2)
    np.add.at(matrix, (state[taken], after[taken]), (p * np.exp(-aversion * reward))[taken])
    count, label = csgraph.connected_components(matrix > 0, connection="strong")
    blocks = (matrix[np.ix_(label == k, label == k)] for k in range(count))
    roots = np.array([np.abs(np.linalg.eigvals(block)).max() for block in blocks])
    reach = np.isfinite(csgraph.shortest_path(matrix > 0, unweighted=True))
    return -np.log((reach * roots[label]).max(axis=1)) / aversion


@pytest.mark.parametrize(("seed", "aversion"), [(0, 0.05), (2, 0.05), (3, 0.5), (4, 3)])
def test_a_band_under_aversion(seed, aversion):
    found = rsmdp.solve_average(mdp := band(500, seed), entropic(aversion))
    assert_allclose(found.gain, levels_by_eigenvalues(mdp, found.policy, aversion), atol=2e-8)
    assert rsmdp.verify(mdp, entropic(aversion), found)


def test_a_long_band_takes_few_sweeps():
    found = rsmdp.solve_average(mdp := band(8000), entropic(0.05))
    assert rsmdp.verify(mdp, entropic(0.05), found)
    assert found.iterations < 2000


def test_a_good_trap_in_a_random_graph_needs_one_sweep():
    found = rsmdp.solve_average(mdp := garnet(2000, traps=(0, 0.5, 2)))
    assert_allclose(found.gain, [0, 0.5] + [2] * 1998, atol=1e-12)
    assert found.iterations == 1
    assert rsmdp.verify(mdp, None, found)


def test_the_bias_waits_until_it_is_read(monkeypatch, tmp_path):
    """Walk to the end at a cost of 1 a step, by steps of one or two."""
    size, calls, solve_bias = 1501, [], _routes.solve_bias
    monkeypatch.setattr(_routes, "solve_bias", lambda *given: calls.append(1) or solve_bias(*given))
    rows = [(s, a, max(s - 1 - a, 0), 1, -(s > 0)) for s, a in np.ndindex(size, 2)]
    found, bias = rsmdp.solve_average(mdp := from_rows(rows)), -np.ceil(np.arange(size) / 2)
    assert rsmdp.verify(mdp, None, found)
    assert not calls
    rsmdp.save(found, tmp_path / "solution.npz")
    copies = pickle.loads(pickle.dumps(found)), dataclasses.replace(found)
    for each in (found, rsmdp.load(tmp_path / "solution.npz"), *copies):
        assert_allclose(each.bias, bias, atol=1e-7)
    assert len(calls) == 1
    assert rsmdp.solve_average(mdp, method="policy_iteration").policy[2::2].all()
