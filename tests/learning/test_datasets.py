"""Logs in the shapes of other libraries, and logs that are not of a Markov model."""

from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp.learning import estimate_model


def episode(observations, actions, rewards, terminated, **infos):
    ends = np.arange(len(actions)) == len(actions) - 1
    return SimpleNamespace(
        observations=observations,
        actions=np.array(actions),
        rewards=np.array(rewards, float),
        terminations=ends & terminated,
        truncations=ends & (not terminated),
        infos={name: np.array(each) for name, each in infos.items()},
    )


def dataset(episodes, observation_space, action_space=None):
    return SimpleNamespace(
        iterate_episodes=lambda: iter(episodes),
        observation_space=observation_space,
        action_space=action_space or spaces.Discrete(2),
    )


def test_episodes_give_the_start_the_ends_and_the_actions_carried_out():
    mask = [[1, 0], [1, 1], [1, 1]]
    episodes = [
        episode([5, 6, 7], [1, 1], [1, 2], True, action_taken=[-1, 0, 1], action_mask=mask),
        episode([6, 6], [1], [3], False, action_taken=[-1, 1], action_mask=mask[1:]),
    ]
    estimate = estimate_model(dataset(episodes, spaces.Discrete(3, start=5)))
    mdp = estimate.mdp
    assert (list(mdp.state_labels), mdp.initial.tolist()) == ([5, 6, 7], [0.5, 0.5, 0])
    assert mdp.outcomes(0, 0) == [(1, 1, 1, False)]
    assert sorted(mdp.outcomes(1, 1)) == [(0.5, 1, 3, False), (0.5, 2, 2, True)]
    assert (estimate.untried.tolist(), estimate.unvisited.tolist()) == ([[1, 0]], [])


def test_dictionaries_of_text_and_floats_become_labels():
    space = spaces.Dict(task=spaces.Text(5), place=spaces.Box(0, 1, (2,)))
    seen = {"task": ["go", "go", "go"], "place": np.float32([[0.1, 1], [0, 0], [0.1, 1]])}
    mdp = estimate_model(dataset([episode(seen, [0, 1], [0, 1], False)], space)).mdp
    assert list(mdp.state_labels) == [((0, 0), "go"), ((0.1, 1), "go")]
    assert mdp.state_variables == ("place", "task")
    assert mdp.outcomes(0, 1) == [(1, 1, 1, False)]


def test_a_buffer_that_has_wrapped_round():
    # In time order, the rows are 1, 2, 0. The first copy terminates, and the second is truncated.
    buffer = SimpleNamespace(
        observations=np.array([[0, 0], [1, 2], [2, 1]])[..., None],
        next_observations=np.array([[1, 1], [2, 1], [1, 2]])[..., None],
        actions=np.zeros((3, 2, 1), int),
        rewards=np.float32([[0.1, 0.1], [0.2, 0.3], [0.4, 0.2]]),
        dones=np.float32([[0, 0], [0, 0], [1, 1]]),
        timeouts=np.float32([[0, 0], [0, 0], [0, 1]]),
        pos=1,
        full=True,
        observation_space=spaces.Discrete(3),
        action_space=spaces.Discrete(1),
    )
    mdp = estimate_model(buffer).mdp
    assert mdp.initial.tolist() == [1, 0, 0]
    assert mdp.outcomes(1, 0) == [(1, 2, 0.2, False)]
    assert sorted(mdp.outcomes(2, 0)) == [(0.5, 1, 0.3, False), (0.5, 1, 0.4, True)]


def test_refusals():
    drift = np.linspace(0, 1, 301)[:, None]
    line = spaces.Box(0, 1)
    for source, message in [
        (dataset([], line), "no steps"),
        (dataset([episode(drift, [0] * 300, [0] * 300, True)], line), "look continuous"),
        (dataset([episode([0, 1], [0.5], [0], True)], spaces.Discrete(2), line), "Discrete one"),
    ]:
        with pytest.raises(rsmdp.ModelError, match=message):
            estimate_model(source)


class Corridor(gymnasium.Env):
    """Four cells. As in MiniGrid, the goal may pay less the longer it took; or the way may shut."""

    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(2)

    def __init__(self, hidden):
        self.hidden = hidden

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.count = self.last = 0
        return 0, {}

    def step(self, action):
        self.count += 1
        is_shut = self.hidden == "momentum" and action != self.last
        self.cell = max(self.cell + (0 if is_shut else 2 * action - 1), 0)
        self.last = action
        prize = {"count": 1 - 0.009 * self.count, "noise": self.np_random.random()}
        arrives = self.cell == 3
        return self.cell, arrives * prize.get(self.hidden, 1), arrives, self.count >= 100, {}


@pytest.mark.parametrize(
    ("hidden", "message"),
    [("count", "reward depends on the number of steps"), ("momentum", "next state depends on")],
)
def test_a_hidden_state_is_noticed(hidden, message):
    with pytest.warns(UserWarning, match=message):
        estimate_model(Corridor(hidden), steps=3000)


def test_a_dozen_episodes_show_a_reward_that_falls_with_time():
    with pytest.warns(UserWarning, match="reward depends on the number of steps"):
        estimate_model(Corridor("count"), steps=200)


def test_a_hidden_state_is_noticed_in_columns():
    env = Corridor("count")
    state, _ = env.reset(seed=0)
    log = []
    for action in np.random.default_rng(0).integers(2, size=3000).tolist():
        after, reward, terminated, truncated, _ = env.step(action)
        log.append((state, action, after, reward, terminated))
        state = env.reset()[0] if terminated or truncated else after
    with pytest.warns(UserWarning, match="not the whole state"):
        estimate_model(*zip(*log, strict=True))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(1, 20))]
)
def test_markov_models_raise_no_alarm(seed):
    names = ["FrozenLake-v1", "rsmdp/Inventory-v0", "rsmdp/GuardedMaze-v0", "rsmdp/Garnet-v0"]
    for env in [Corridor("noise"), *map(gymnasium.make, names)]:
        assert estimate_model(env, steps=3000, seed=seed).counts.sum() == 3000
