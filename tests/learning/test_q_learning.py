import math
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TimeLimit

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, MDPEnv
from rsmdp.learning import DiscountedQLearning, EntropicQLearning, RelativeQLearning, policy_table

LEARNERS = [
    (RelativeQLearning, {}),
    (EntropicQLearning, {"aversion": 0.5}),
    (DiscountedQLearning, {"discount": 0.9}),
]
each_learner = pytest.mark.parametrize(("kind", "arguments"), LEARNERS)


def build(*rows, initial=0):
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=initial)


def gamble(shift=0.0):
    """A sure 1, or a coin that pays 0 or 3."""
    return build((0, 0, 0, 1, 1 + shift), (0, 1, 0, 0.5, shift), (0, 1, 0, 0.5, 3 + shift))


class Opaque(gymnasium.Env):
    """Offers only `reset` and `step`, numbers from 10 and 5, and refuses masked actions."""

    def __init__(self, mdp):
        inner = MDPEnv(mdp)
        self._reset, self._step = inner.reset, inner.step
        self.observation_space = Discrete(mdp.n_states, start=10)
        self.action_space = Discrete(mdp.n_actions, start=5)

    def reset(self, *, seed=None, options=None):
        state, info = self._reset(seed=seed)
        return state + 10, info

    def step(self, action):
        state, *rest, info = self._step(action - 5)
        assert info["action_taken"] == action - 5
        return state + 10, *rest, info


@pytest.mark.parametrize(("aversion", "action"), [(-1, 1), (0, 1), (1e-300, 1), (0.2, 1), (2, 0)])
def test_entropic_gain_of_a_repeated_gamble(aversion, action):
    coin = -math.log((1 + math.exp(-3 * aversion)) / 2) / aversion if abs(aversion) > 0.1 else 1.5
    agent = EntropicQLearning(gamble(), aversion=aversion, seed=0).learn(20_000)
    assert agent.policy.tolist() == [action]
    assert agent.gain == pytest.approx(max(coin, 1), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_each_learner_reaches_its_own_exact_optimum(seed):
    env = gymnasium.make("rsmdp/MachineReplacement-v0", levels=4, breakdown=0.1, breakdown_cost=20)
    neutral = rsmdp.solve_average(env).policy.tolist()
    averse = rsmdp.solve_average(env, rsmdp.Entropic(aversion=0.2)).policy.tolist()
    assert neutral != averse
    assert RelativeQLearning(env, seed=seed).learn(40_000).policy.tolist() == neutral
    assert EntropicQLearning(env, aversion=0.2, seed=seed).learn(40_000).policy.tolist() == averse


def test_under_the_average_a_termination_restarts():
    # Ending pays 4 and then costs 3 to come back, which is worse than staying for 1.
    mdp = build((0, 0, 1, 1, -3, False), (1, 0, 1, 1, 1, False), (1, 1, 1, 1, 4, True))
    agent = RelativeQLearning(mdp, seed=0).learn(5000)
    assert agent.policy.tolist() == [0, 0]
    assert agent.gain == pytest.approx(1, abs=1e-3)


def test_a_random_restart_counts_as_risk():
    mdp = build((0, 0, 0, 1, 0, True), (1, 0, 1, 1, 3, True), initial=[0.5, 0.5])
    agent = EntropicQLearning(mdp, aversion=1, seed=0).learn(20_000)
    assert agent.gain == pytest.approx(-math.log((1 + math.exp(-3)) / 2), abs=0.06)


def test_truncation_is_not_termination():
    # Every episode is cut after 3 steps; the values are still those of the endless process.
    mdp = build((0, 0, 1, 1, 0, False), (1, 0, 1, 1, 1, False), (1, 1, 1, 1, 1.5, True))
    env = TimeLimit(MDPEnv(mdp), 3)
    discounted = DiscountedQLearning(env, discount=0.5, seed=0).learn(5000)
    assert discounted.q == pytest.approx(np.array([[1, -np.inf], [2, 1.5]]), abs=1e-3)
    for agent in (RelativeQLearning(env, seed=0), EntropicQLearning(env, aversion=1, seed=0)):
        assert agent.learn(5000).gain == pytest.approx(1, abs=1e-3)


def test_discounted_learner_finds_the_shortest_path():
    agent = DiscountedQLearning(
        gymnasium.make("CliffWalking-v1"), discount=1, learning_rate=1, seed=0
    )
    assert agent.learn(20_000).q[36].max() == -13


@each_learner
def test_uses_only_reset_and_step_and_respects_masks(kind, arguments):
    mdp = build((0, 1, 1, 1, -5), (0, 2, 1, 1, -1), (1, 0, 0, 1, -2), (1, 1, 0, 1, -7))
    agent = kind(Opaque(mdp), seed=0, **arguments).learn(500)
    assert agent.policy.tolist() == [2, 0]
    assert [agent(10), agent(np.int64(11))] == [7, 5]
    assert ((agent.visits > 0) == mdp.available).all()
    assert agent.visits.sum() == agent.steps == 500
    assert policy_table(agent, mdp).tolist() == [2, 0]


@pytest.mark.parametrize("aversion", [50, 1e3, 1e8, 1e308, -1e8])
def test_stays_finite_at_high_aversion(aversion):
    env = gymnasium.make("rsmdp/MachineReplacement-v0", breakdown_cost=1e4)
    agent = EntropicQLearning(env, aversion=aversion, seed=0).learn(5000)
    assert np.abs(agent.q[agent.visits > 0]).max() < 1e6
    assert EntropicQLearning(gamble(), aversion=abs(aversion), seed=0).learn(2000)(0) == 0


def test_a_constant_added_to_the_rewards_changes_only_the_gain():
    plain, shifted = (
        EntropicQLearning(gamble(shift), aversion=2, seed=0).learn(2000) for shift in (0, 1e6)
    )
    assert shifted.gain - 1e6 == pytest.approx(plain.gain, abs=1e-6)


@each_learner
def test_seeds_repeat_and_pickles_continue(kind, arguments):
    first, second, other = (kind(gamble(), seed=s, **arguments).learn(200) for s in (1, 1, 2))
    assert np.array_equal(first.q, second.q)
    assert not np.array_equal(first.q, other.q)
    assert np.array_equal(pickle.loads(pickle.dumps(first)).learn(50).q, first.learn(50).q)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RelativeQLearning(gymnasium.make("CartPole-v1")), "needs a Discrete"),
        (lambda: RelativeQLearning(rsmdp.MDPVectorEnv(gamble(), 2)), "single environment"),
        (lambda: RelativeQLearning(gamble(), exploration=2), "exploration"),
        (lambda: RelativeQLearning(gamble(), learning_rate=0), "learning_rate"),
        (lambda: RelativeQLearning(gamble(), learning_rate=lambda n: 2).learn(1), r"rate\(1\)"),
        (lambda: RelativeQLearning(gamble(), seed=-1), "seed is -1"),
        (lambda: RelativeQLearning(gamble()).learn(-1), "steps"),
        (lambda: RelativeQLearning(gamble()).learn(1.5), "steps"),
        (lambda: RelativeQLearning(gamble())(1), "observation is 1"),
        (lambda: EntropicQLearning(gamble(), aversion=math.nan), "aversion"),
        (lambda: DiscountedQLearning(gamble(), discount=1.1), "discount"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_reward_that_is_not_finite_is_refused():
    env = gymnasium.wrappers.TransformReward(MDPEnv(gamble()), lambda _: math.nan)
    with pytest.raises(ValueError, match="step 0: the reward is nan"):
        RelativeQLearning(env).learn(1)
