"""`simulate` and `return_distribution`."""

import gymnasium
import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, ExpectedShortfall, ModelError, return_distribution, simulate
from tests.solvers.static.paths import follow, random_model

ES = ExpectedShortfall(tail=0.2)
# Action a pays a and stays. With two states, a policy for two steps has the shape (S, A).
SQUARE = MDP.from_arrays([np.eye(2), np.eye(2)], [[0, 1], [0, 1]], initial=0)
COIN = MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0, 1])
GEOMETRIC = MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [1, 1], [False, True])


def quantiles(outcomes, probabilities, levels):
    order = np.argsort(outcomes)
    places = np.searchsorted(np.cumsum(np.array(probabilities)[order]), levels)
    return np.array(outcomes)[order][places]


def policies(mdp):
    timed = rsmdp.solve_horizon(mdp, ES, horizon=6, discount=0.9)
    static = rsmdp.solve_static(mdp, ES, horizon=6, discount=0.9)
    options = {"horizon": 6, "discount": 0.9}
    return [
        (timed.policy[0], options, lambda s, t, y: timed.policy[0, s]),
        (timed.policy, {"discount": 0.9}, lambda s, t, y: timed.policy[t, s]),
        (timed, {}, lambda s, t, y: timed.policy[t, s]),
        (static.policy, {}, static.policy.action),
        (static, options, static.policy.action),
    ]


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_every_kind_of_policy_matches_its_paths(seed):
    mdp, levels = random_model(seed, actions=3, outcomes=3), np.linspace(0.001, 0.999, 200)
    for policy, options, choose in policies(mdp):
        x, p = follow(mdp, choose, 6, 0.9)
        law = return_distribution(mdp, policy, **options)
        assert law.exact
        assert quantiles(*law, levels) == pytest.approx(quantiles(x, p, levels), abs=1e-12)
        sample = np.sort(simulate(mdp, policy, **options, episodes=20_000).returns)
        below = np.searchsorted(sample, law.outcomes + 1e-12) / len(sample)
        assert np.abs(below - np.cumsum(law.probabilities)).max() < 0.015
        assert set(sample) <= set(x)


@pytest.mark.parametrize("max_atoms", [1, 30, 200])
def test_the_stated_error_holds(max_atoms):
    mdp, levels = random_model(0, actions=3, outcomes=3), np.linspace(0.001, 0.999, 500)
    assert policies(mdp)[-1][0].policy.uses_reward
    for policy, options, choose in policies(mdp):
        true = follow(mdp, choose, 6, 0.9)
        law = return_distribution(mdp, policy, **options, max_atoms=max_atoms)
        doubt, error = law.error_probability, law.error + 1e-12
        inner = levels[levels + doubt < 0.9995]
        assert (quantiles(*law, inner) <= quantiles(*true, inner + doubt) + error).all()
        assert (quantiles(*true, inner) <= quantiles(*law, inner + doubt) + error).all()
        assert max_atoms > 1 or not law.exact


def test_an_endless_discounted_return():
    law = return_distribution(COIN, [0], discount=0.5, max_atoms=5000)  # Uniform on [0, 2].
    assert 0 < law.error < 2e-3
    assert ES.value(*law) == pytest.approx(0.2, abs=law.error)
    assert simulate(COIN, [0], discount=0.5, episodes=10**4).returns.mean() == pytest.approx(
        1, abs=0.02
    )


def test_sums_that_differ_by_rounding_are_one_outcome():
    mdp = MDP.from_outcomes([0] * 3, [0] * 3, [0] * 3, [1 / 3] * 3, [0.1, 0.2, 0.3])
    law = return_distribution(mdp, [0], horizon=200)
    assert law.exact
    assert law.outcomes == pytest.approx(np.arange(200, 601) / 10)


def test_a_return_whose_probability_underflows_stays_possible():
    assert rsmdp.WorstCase().value(*return_distribution(COIN, [0], horizon=1200)) == 0


def test_until_termination():
    law = return_distribution(GEOMETRIC, [0])
    assert law.probabilities[:40] == pytest.approx(0.5 ** law.outcomes[:40])
    assert 0 < law.error_probability < 1e-15
    run = simulate(GEOMETRIC, [0])
    assert run.terminated.all()
    assert np.array_equal(run.returns, run.lengths)
    env = gymnasium.make("FrozenLake-v1")
    law = return_distribution(env, rsmdp.solve_total(env))
    assert law.probabilities == pytest.approx([3 / 17, 14 / 17])


def test_a_state_that_pays_nothing_for_ever_ends_an_episode():
    mdp = MDP.from_arrays([[[0, 1], [0, 1]]], [3, 0], initial=0)
    assert simulate(mdp, [0, 0], episodes=2).returns.tolist() == [3, 3]
    assert simulate(mdp, [[0, 0]], episodes=2, horizon=50).returns.tolist() == [3, 3]
    assert return_distribution(mdp, [0, 0]).outcomes.tolist() == [3]


@pytest.mark.parametrize("discount", [0, 0.5, 1])
@pytest.mark.parametrize("terminal_reward", [None, [9]])
@pytest.mark.parametrize("policy", [[0], [[0], [0]]])
def test_every_episode_ends_before_the_horizon(policy, terminal_reward, discount):
    mdp = MDP.from_outcomes([0], [0], [0], [1], [3], [True])
    options = {"discount": discount, "terminal_reward": terminal_reward, "horizon": 5}
    law = return_distribution(mdp, policy, **options)
    assert (law.outcomes.tolist(), law.exact) == ([3], True)
    assert simulate(mdp, policy, **options, episodes=1).returns.tolist() == [3]


def test_restarts_and_terminal_rewards():
    assert (simulate(GEOMETRIC, [0], horizon=7, restart=True).returns == 7).all()
    options = {"horizon": 1, "discount": 0.5, "terminal_reward": [10]}
    assert return_distribution(GEOMETRIC, [0], **options).outcomes.tolist() == [1, 6]
    assert set(simulate(GEOMETRIC, [0], **options).returns) == {1, 6}


@pytest.mark.parametrize(
    ("policy", "horizon", "outcomes"),
    [
        ([[0, 1], [1, 0]], 2, [1]),
        ([[0.0, 1.0], [1.0, 0.0]], 2, [2]),
        ([[0, 1], [1, 0]], 3, [3]),
        ([[1.0, 1.0], [0.0, 0.0]], 2, [1]),
        ([[0.5, 0.5], [1, 0]], 2, [0, 1, 2]),
    ],
)
def test_square_policies(policy, horizon, outcomes):
    assert return_distribution(SQUARE, policy, horizon=horizon).outcomes.tolist() == outcomes
    assert sorted(set(simulate(SQUARE, policy, horizon=horizon).returns)) == outcomes


def test_seeds():
    first, again, other = (simulate(COIN, [0], horizon=9, seed=seed).returns for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("score", [simulate, return_distribution])
@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ([1, 1], {}, "some may never"),
        ([[1, 1]], {"horizon": 2}, "covers only 1"),
        ([[0, 0], [0, 0], [0, 2]], {}, "time 2, state 1: the action is 2"),
        ([[0, 0, 0]], {}, r"shape \(1, 3\)"),
        ([0], {"horizon": 1}, r"shape \(1,\)"),
        (lambda state: 0, {"horizon": 1}, r"rsmdp\.learning\.policy_table"),
        ([0, 0], {"horizon": 10**9}, "limit"),
        ([0, 0], {"discount": 0.5, "terminal_reward": [0, 0]}, "no horizon"),
    ],
)
def test_bad_input(score, policy, options, message):
    with pytest.raises(ValueError, match=message):
        score(SQUARE, policy, **options)


def test_an_unavailable_action_is_named():
    mdp = MDP.from_arrays([np.eye(2)] * 2, [1, 1], available=[[True, False], [True, True]])
    with pytest.raises(ModelError, match="time 0, state 0, action 1"):
        simulate(mdp, [[1, 1]])
