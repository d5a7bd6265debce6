"""Models read from Gymnasium's toy-text tables."""

import inspect

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv

from rsmdp import MDP, ModelError

TAXI = "Taxi-v4"


def needs(kind, argument):
    known = argument in inspect.signature(kind).parameters
    return pytest.mark.skipif(not known, reason=f"this Gymnasium has no {argument}")


@pytest.mark.parametrize(
    "name", ["FrozenLake-v1", "CliffWalking-v1", "CliffWalkingSlippery-v1", TAXI]
)
def test_every_outcome_of_the_table_is_kept(name):
    env = wrappers.RecordEpisodeStatistics(gymnasium.make(name))
    mdp, table = MDP.from_env(env), env.unwrapped.P
    assert (mdp.n_states, mdp.n_actions) == (env.observation_space.n, env.action_space.n)
    np.testing.assert_allclose(mdp.initial, env.unwrapped.initial_state_distrib)
    for state, actions in table.items():
        for action, outcomes in actions.items():
            assert sorted(mdp.outcomes(state, action)) == sorted(outcomes)


def test_one_successor_keeps_both_of_its_rewards():
    mdp = MDP.from_env(gymnasium.make("CliffWalkingSlippery-v1"))
    assert {o.reward for o in mdp.outcomes(36, 0) if o.next_state == 36} == {-1, -100}


@needs(FrozenLakeEnv, "success_rate")
def test_outcomes_of_probability_zero_are_dropped():
    assert MDP.from_env(gymnasium.make("FrozenLake-v1", success_rate=1)).n_outcomes == 64


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gymnasium.make("Blackjack-v1"), "Blackjack-v1 has no transition table"),
        (lambda: gymnasium.make("CartPole-v1"), "CartPole-v1 has no transition table"),
        pytest.param(
            lambda: gymnasium.make(TAXI, fickle_passenger=True),
            "fickle_passenger",
            marks=needs(TaxiEnv, "fickle_passenger"),
        ),
        (
            lambda: wrappers.ClipReward(gymnasium.make(TAXI), -1, 1),
            "ClipReward changes the rewards",
        ),
        (lambda: wrappers.NormalizeReward(gymnasium.make(TAXI)), "changes the rewards"),
        (lambda: wrappers.StickyAction(gymnasium.make(TAXI), 0.1), "changes the actions"),
        (lambda: wrappers.FlattenObservation(gymnasium.make(TAXI)), "changes the observations"),
        (lambda: gymnasium.make_vec(TAXI, 2), "vector environment"),
        (lambda: "FrozenLake-v1", "gymnasium.make"),
        (lambda: np.eye(2), "not ndarray"),
    ],
)
def test_what_is_not_in_the_table_is_refused(make, message):
    with pytest.raises(ModelError, match=message):
        MDP.from_env(make())


def test_an_unknown_wrapper_gets_a_warning():
    class Noisy(gymnasium.Wrapper):
        def step(self, action):
            return self.env.step(0)

    with pytest.warns(UserWarning, match="Noisy is ignored"):
        assert MDP.from_env(Noisy(gymnasium.make("FrozenLake-v1"))).n_states == 16


def test_spaces_that_start_at_one_keep_their_numbers_as_labels():
    class Pair(gymnasium.Env):
        observation_space = action_space = gymnasium.spaces.Discrete(2, start=1)

    env = Pair()
    env.P = {1: {2: [(1.0, 2, 5, False)]}, 2: {1: [(1.0, 1, 0, True)]}}
    mdp = MDP.from_env(env)
    assert (list(mdp.state_labels), mdp.outcomes(0, 1)) == ([1, 2], [(1, 1, 5, False)])
    env.P[2] = {1: [(1.0, 1)]}
    with pytest.raises(ModelError, match=r"P\[2\] must map"):
        MDP.from_env(env)
