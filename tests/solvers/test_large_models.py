"""Slow mixing, extreme aversion and real models. Work is counted in sweeps, never timed."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import rsmdp
from rsmdp.solvers.algorithms import tuning
from rsmdp.solvers.linalg import _systems
from rsmdp.solvers.operators import _factored
from tests.solvers.models import from_rows, garnet, queue, river, tandem
from tests.solvers.oracles import entropic


def solve_and_verify(mdp, aversion, **options):
    solution = rsmdp.solve_average(mdp, entropic(aversion), **options)
    assert (solution.upper - solution.lower <= 1e-8 * np.maximum(1, abs(solution.gain))).all()
    assert rsmdp.verify(mdp, entropic(aversion), solution)
    return solution


@pytest.mark.parametrize("method", ["auto", "policy_iteration"])
@pytest.mark.parametrize(
    ("aversion", "gain"), [(0, -0.0564159), (0.01, -0.4344726), (1, -0.9975951)]
)
def test_the_slow_queue(aversion, gain, method):
    solution = solve_and_verify(queue(2000), aversion, method=method)
    assert_allclose(solution.gain, gain, atol=1e-7)
    assert solution.iterations < 200


@pytest.mark.parametrize("aversion", [-0.01, 0, 1e-4, 0.01, 1])
def test_a_queue_of_twenty_thousand(aversion):
    assert solve_and_verify(queue(20_000), aversion).iterations < 200


def test_the_order_of_the_states_does_not_matter():
    state, action, after, *rest = queue(2000).to_outcomes()
    name = np.random.default_rng(0).permutation(2000)
    shuffled = rsmdp.MDP.from_outcomes(name[state], action, name[after], *rest)
    assert_allclose(solve_and_verify(shuffled, 0.01).gain, -0.4344726, atol=1e-7)


@pytest.mark.parametrize("aversion", [-0.1, 0, 0.1])
def test_news_of_a_distant_reward_travels_at_once(aversion):
    solution = solve_and_verify(river(20_000), aversion)
    assert solution.iterations < 200
    assert solution.policy.all()
    if aversion == 0:  # The share of time at the source is 1 - slip / advance.
        assert_allclose(solution.gain, 1 - 0.05 / 0.35, atol=1e-8)


@pytest.mark.parametrize("aversion", [0, 0.01, 1, 100])
@pytest.mark.parametrize("side", [70, pytest.param(200, marks=pytest.mark.exhaustive)])
def test_tandem_queue(side, aversion):
    solve_and_verify(tandem(side), aversion)


@pytest.mark.parametrize("aversion", [0, 0.01, 1, 100, -100])
@pytest.mark.parametrize(
    "name",
    [
        name
        for name, spec in gymnasium.registry.items()
        if "toy_text" in str(spec.entry_point) and "Blackjack" not in name
    ],
)
def test_toy_text(name, aversion):
    solve_and_verify(gymnasium.make(name), aversion)


@pytest.mark.parametrize("aversion", [0, 0.01, 1, 100])
@pytest.mark.parametrize("name", ["cliff", "inventory1", "machine", "riverswim", "ruin"])
def test_published_models(shared_data, name, aversion):
    solve_and_verify(rsmdp.read_csv(shared_data / "hau" / f"{name}.csv"), aversion)


@pytest.mark.parametrize("aversion", [-1, 0, 1])
def test_a_long_cycle(aversion):
    size = 5000
    states = np.arange(size)
    cycle = rsmdp.MDP.from_outcomes(states, 0, (states + 1) % size, 1, states == 0)
    assert_allclose(solve_and_verify(cycle, aversion).gain, 1 / size, atol=1e-8)


@pytest.mark.parametrize("aversion", [-1, 0, 1])
@pytest.mark.parametrize("traps", [[0.0], [2.0], [0.0, 0.9, 2.0]])
def test_traps_in_a_random_graph_need_no_factorisation(monkeypatch, traps, aversion):
    monkeypatch.setattr(_systems, "_sparse", lambda *_: pytest.fail("a ruinous factorisation"))
    solution = solve_and_verify(garnet(10_000, traps=traps), aversion)
    assert_allclose(solution.gain[: len(traps)], traps, atol=1e-8)
    assert solution.iterations < 300


@pytest.mark.parametrize("aversion", [-1, 0, 1])
def test_a_long_chain_of_classes(aversion):
    """Each pair of states can idle for a little, or move on and at last earn 1."""
    pairs, rows = 1000, []
    for s in range(0, 2 * pairs, 2):
        idle = 0.1 - s * 1e-5
        rows += [(s, 0, s + 1, 1, idle), (s + 1, 0, s, 1, idle)]
        rows += [(s + 1, 1, s, 0.01, 0), (s + 1, 1, s + 2, 0.99, 0)]
    solution = solve_and_verify(from_rows([*rows, (2 * pairs, 0, 2 * pairs, 1, 1)]), aversion)
    assert_allclose(solution.gain, 1, atol=1e-8)
    assert solution.iterations < 500


def test_gamblers_ruin_splits_between_two_ends():
    size = 3000
    inner = np.arange(1, size)
    rows = [(s, 0, s + step, 0.5, 0) for s in inner for step in (-1, 1)]
    mdp = from_rows([*rows, (0, 0, 0, 1, 0), (size, 0, size, 1, 1)])
    assert_allclose(solve_and_verify(mdp, 0).gain, np.arange(size + 1) / size, atol=1e-8)


@pytest.mark.parametrize("per_outcome", [False, True])
@pytest.mark.parametrize("aversion", [-300, -1, 1e-12, 0, 1, 300])
def test_fast_sweeps_agree_with_the_measure_itself(aversion, per_outcome):
    mdp, measure = garnet(1000, per_outcome=per_outcome), entropic(aversion)
    solution = solve_and_verify(mdp, aversion)
    _, _, after, p, reward, _ = (column.reshape(1000, 5, 10) for column in mdp.to_outcomes())
    best = measure.value(reward + solution.bias[after], p).max(axis=1)
    assert_allclose(best, solution.gain + solution.bias, atol=1e-8)


def test_a_state_that_every_other_leads_to():
    size, states = 50_000, np.arange(50_000)
    older, reset = (
        sparse.csr_array((np.ones(size), (states, after)), shape=(size, size))
        for after in (np.minimum(states + 1, size - 1), 0 * states)
    )
    reward = np.stack([-states / size, np.full(size, -100.0)], axis=1)
    mdp = rsmdp.MDP.from_arrays([older, reset], reward)
    ages = np.arange(1, size)  # Replacing at each age gives a cycle with this mean.
    exact = ((-ages * (ages - 1) / 2 / size - 100) / (ages + 1)).max()
    assert_allclose(solve_and_verify(mdp, 0).gain, exact, atol=1e-8)


@pytest.mark.parametrize("aversion", [-1, 0, 1])
@pytest.mark.parametrize("traps", [[0.0, 0.1], [0.0, 2.0, 2.0], [0.83], [0.86]])
def test_the_short_cut_for_traps_agrees_with_the_general_route(monkeypatch, traps, aversion):
    mdp = garnet(1001, traps=traps)
    short = solve_and_verify(mdp, aversion)
    monkeypatch.setattr(tuning, "FEW_STATES", np.inf)
    assert_allclose(short.gain, solve_and_verify(mdp, aversion).gain, atol=1e-8)
    values = rsmdp.action_values(mdp, entropic(aversion), short)
    assert_allclose(values.max(axis=1), short.bias, atol=1e-8)


@pytest.mark.parametrize("aversion", [-1, 1])
def test_streamed_weights_give_the_same_answer(monkeypatch, aversion):
    mdp = garnet(5000, per_outcome=True)
    stored = solve_and_verify(mdp, aversion)
    monkeypatch.setattr(_factored, "_MOST_STORED", 0)
    assert_allclose(solve_and_verify(mdp, aversion).gain, stored.gain, atol=1e-8)


@pytest.mark.parametrize("aversion", [-20, -1, 0, 1, 20])
@pytest.mark.parametrize("gaps", [0, 10], ids=["dense", "with gaps"])
def test_long_rows(gaps, aversion):
    rng = np.random.default_rng(0)
    P, reward = rng.dirichlet(np.full(150, 0.05), (6, 150)) + 1e-9, rng.random((6, 150, 150))
    P[:, :, :gaps] = 0
    P /= P.sum(axis=2, keepdims=True)
    solution = solve_and_verify(rsmdp.MDP.from_arrays(P, reward), aversion)
    best = entropic(aversion).value(reward + solution.bias, P).max(axis=0)
    assert_allclose(best, solution.gain + solution.bias, atol=1e-8)


@pytest.mark.parametrize("size", [200, 400, 1100, pytest.param(8000, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_policy_with_two_wells(size, shuffled):
    """Serving fast below the middle and slowly above makes crossing astronomically rare."""
    states = np.arange(size)
    policy = 2 * (states < 0.39 * size)
    # Detailed balance gives the stationary distribution.
    weights = np.cumsum(np.log(0.3 / np.array([0.25, 0.31, 0.4])[policy]))
    weights = np.exp(weights - weights.max())
    weights /= weights.sum()
    exact = -weights @ (states / size + 0.1 * policy)
    state, action, after, *rest = queue(size).with_policy(policy).to_outcomes()
    name = np.random.default_rng(0).permutation(size) if shuffled else states
    mdp = rsmdp.MDP.from_outcomes(name[state], action, name[after], *rest)
    solution = solve_and_verify(mdp, 0)
    assert_allclose(solution.gain, exact, atol=1e-8)
    statistics = rsmdp.policy_statistics(mdp, solution.policy)
    assert_allclose(statistics.stationary_distribution[name], weights, atol=1e-9)
    proof = replace(solution.certificate, upper_level=solution.certificate.lower_level)
    assert not rsmdp.verify(mdp, None, replace(solution, certificate=proof))


def test_nearly_deterministic_worst_cases_do_not_cycle():
    mdp = garnet(20_000)
    assert solve_and_verify(mdp, 30).iterations < 50
    shortfall = rsmdp.ExpectedShortfall(tail=0.05)
    assert rsmdp.solve_discounted(mdp, shortfall, discount=0.99).iterations < 40
