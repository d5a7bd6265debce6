"""Environments that differ from their table, and honest ones that must raise no alarm."""

import itertools
import pickle
import random
import threading

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

import rsmdp
import rsmdp_envs
from rsmdp import MDP, ModelError
from rsmdp.learning import grade, policy_table
from tests.envs.test_catalogue import TIMED

FOREST = "rsmdp/Forest-v0"


def lake(**arguments):
    return gymnasium.make("FrozenLake-v1", **arguments)


def changed(base, change=lambda *step: step, start=None, **arguments):
    """An instance of a subclass that passes each step through ``change``."""

    class Changed(base):
        def step(self, action):
            *step, truncated, info = super().step(action)
            return *change(*step), truncated, info

        def reset(self, **options):
            state, info = super().reset(**options)
            if start is not None:
                self.s = self.state = state = start(self.np_random)
            return state, info

    return Changed(**arguments)


class Passing(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action)


class OldEnv:
    """As in gym 0.21: no seed in reset, four results from step, and the global generators."""

    def __init__(self):
        self.P, self.isd, self.unwrapped = FrozenLakeEnv().P, np.eye(16)[[1, 4]].mean(0), self

    def reset(self):
        self.s = np.random.choice(16, p=self.isd)  # noqa: NPY002
        return self.s

    def step(self, action):
        _, self.s, reward, done = random.choice(self.P[self.s][action])
        print("stepped")
        return self.s, reward, done, {}


class OldWrapper:
    def __init__(self, env, cost=0, limit=7):
        self.env, self.cost, self.limit = env, cost, limit

    def __getattr__(self, name):
        return getattr(self.env, name)

    def reset(self):
        self.time = 0
        return self.env.reset()

    def step(self, action):
        state, reward, done, info = self.env.step(action)
        self.time += 1
        if self.time >= self.limit:
            info["TimeLimit.truncated"], done = not done, True
        return state, reward - self.cost, done, info


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda s, r, end: (s, r - (end and not r), end), {}, "paid -1 and terminated, where"),
        (lambda s, r, end: (s, r - 0.01, end), {}, "table has the reward 0"),
        (lambda s, r, end: (s, 2 * r, end), {"map_name": "8x8"}, "paid 2 and terminated"),
        (lambda s, r, end: (s, r, False), {}, "no such outcome"),
        (lambda s, r, end: (s + 16, r, end), {}, "led to the index"),
    ],
)
def test_a_step_that_differs_is_refused(change, arguments, message):
    env = wrappers.TimeLimit(changed(FrozenLakeEnv, change, **arguments), 100)
    with pytest.raises(ModelError, match=f"Changed differs from .*{message}.*check=False"):
        rsmdp.solve_total(env)
    assert MDP.from_env(env, check=False).n_actions == 4


def test_other_probabilities_are_refused():
    class Grippy(FrozenLakeEnv):
        def step(self, action):
            outcomes = self.P[self.s][action]
            if len(outcomes) == 1 or self.np_random.random() < 0.5:
                return super().step(action)
            _, self.s, reward, ended = outcomes[1]
            return self.s, reward, ended, False, {}

    with pytest.raises(ModelError, match=r"times in \d+, where the table has the probability"):
        MDP.from_env(Grippy())


def test_a_catalogue_subclass_is_checked():
    forest = type(gymnasium.make(FOREST).unwrapped)
    with pytest.raises(ModelError, match="differs from its transition table"):
        MDP.from_env(changed(forest, lambda s, r, end: (s, r - 1, end)))
    assert MDP.from_env(changed(forest, start=lambda _: 2)).initial.tolist() == [0, 0, 1]


def test_a_step_replaced_on_the_instance_is_checked_on_the_copy():
    env, calls = FrozenLakeEnv(), []
    original = env.step
    env.step = lambda action: calls.append(action) or (original(action)[0], 5, False, False, {})
    with pytest.raises(ModelError, match="paid 5"):
        MDP.from_env(env)
    assert (calls, hasattr(env, "s")) == ([], False)


def test_a_gymnasium_wrapper_is_warned_of_with_what_it_changed():
    with pytest.warns(UserWarning, match="Passing is ignored: .* paid 3"):
        MDP.from_env(Passing(changed(FrozenLakeEnv, lambda s, r, end: (s, 3, end))))


def test_a_fixed_start_is_learnt():
    class StartAt(gymnasium.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"state": 1})

    assert MDP.from_env(StartAt(gymnasium.make(FOREST))).initial.tolist() == [0, 1, 0]
    assert MDP.from_env(changed(FrozenLakeEnv, start=lambda _: 14)).initial[14] == 1
    env = changed(FrozenLakeEnv, start=lambda _: 4)
    del env.initial_state_distrib
    type(env).reset = lambda self, seed=None: (setattr(self, "s", 4) or 4, {})
    assert MDP.from_env(env).initial[4] == 1


@pytest.mark.parametrize("declared", [np.eye(16)[0], np.full(16, 1 / 16)])
def test_another_random_start_is_warned_of(declared):
    env = changed(FrozenLakeEnv, start=lambda rng: int(rng.integers(5)))
    env.initial_state_distrib = declared
    with pytest.warns(UserWarning, match=r"start of Changed is ignored: \d+ of .*with_initial"):
        MDP.from_env(env)


def test_the_older_gym():
    assert MDP.from_env(OldWrapper(OldEnv())).initial.tolist() == OldEnv().isd.tolist()
    with pytest.raises(ModelError, match=r"OldWrapper around OldEnv differs .* paid -0\.5"):
        MDP.from_env(OldWrapper(OldEnv(), cost=0.5))
    with pytest.raises(ModelError, match="RewardWrapper changes the rewards"):
        MDP.from_env(type("RewardWrapper", (OldWrapper,), {})(OldEnv()))


@pytest.mark.parametrize("mode", gymnasium.vector.AutoresetMode)
def test_vector_wrappers(mode):
    class Scaled(gymnasium.vector.VectorWrapper):
        factor = 1

        def step(self, actions):
            states, rewards, *rest = self.env.step(actions)
            return states, self.factor * rewards, *rest

    envs = rsmdp.MDPVectorEnv(lake(), 3, max_episode_steps=5, autoreset_mode=mode)
    scaled = Scaled(envs)
    assert MDP.from_env(scaled) is envs.mdp
    scaled.factor = 2
    with pytest.raises(ModelError, match=r"Scaled differs .* paid 2"):
        MDP.from_env(scaled)
    with pytest.raises(ModelError, match="ClipReward changes the rewards"):
        MDP.from_env(wrappers.vector.ClipReward(envs, 0, 0.5))
    assert envs.states is None


@pytest.mark.parametrize("name", ["FrozenLake-v1", FOREST])
def test_a_table_on_a_wrapper_is_the_model(name):
    class Costly(gymnasium.RewardWrapper):
        def __init__(self, env):
            super().__init__(env)
            self.P = {
                state: {a: [(p, s, r - 1, end) for p, s, r, end in row] for a, row in rows.items()}
                for state, rows in env.unwrapped.P.items()
            }

        def reward(self, reward):
            return reward - 1

    env = Costly(gymnasium.make(name))
    mdp, plain = MDP.from_env(wrappers.TimeLimit(env, 9)), MDP.from_env(env.unwrapped)
    assert mdp.to_outcomes().reward.tolist() == (plain.to_outcomes().reward - 1).tolist()
    assert mdp.initial.tolist() == plain.initial.tolist()
    env.reward = lambda reward: reward
    with pytest.raises(ModelError, match="Costly differs"):
        MDP.from_env(env)


HONEST = [
    *((FrozenLakeEnv, {"map_name": name, "is_slippery": slips})
      for name, slips in itertools.product(["4x4", "8x8"], [False, True])),
    (CliffWalkingEnv, {}), (CliffWalkingEnv, {"is_slippery": True}), (TaxiEnv, {}),
]  # fmt: skip


@pytest.mark.parametrize(("kind", "arguments"), HONEST)
def test_honest_toy_text_raises_no_alarm(kind, arguments):
    env = changed(kind, lambda s, r, end: (s, np.float32(r), end), **arguments)
    mdp = MDP.from_env(Passing(wrappers.Autoreset(wrappers.TimeLimit(env, 5))))
    assert mdp.initial.tolist() == MDP.from_env(kind(**arguments)).initial.tolist()


@pytest.mark.parametrize("name", sorted(rsmdp_envs.catalogue().keys() - TIMED))
def test_an_honest_catalogue_subclass_raises_no_alarm(name):
    env = changed(type(gymnasium.make(name).unwrapped))
    assert MDP.from_env(env) is env.mdp


class Mirrored(FrozenLakeEnv):
    """Keeps its place as a row and a column, so that setting ``s`` does not move it."""

    def reset(self, **options):
        self.place = 0, 0
        return super().reset(**options)

    def step(self, action):
        self.s = 4 * self.place[0] + self.place[1]
        step = super().step(action)
        self.place = divmod(self.s, 4)
        return step


def test_a_state_kept_elsewhere_raises_no_alarm():
    assert MDP.from_env(Mirrored()).n_states == 16


def test_what_cannot_be_copied_is_taken_at_its_word():
    env = changed(FrozenLakeEnv, lambda s, r, end: (s, 3, end))
    env.lock = threading.Lock()
    assert MDP.from_env(env).n_states == 16
    with pytest.warns(UserWarning, match="Passing is ignored: whatever it changes"):
        MDP.from_env(Passing(env))


def test_the_environment_and_the_generators_are_untouched(capsys):
    drawn = []

    class Drawn(FrozenLakeEnv):
        def render(self):
            drawn.append(self.s)

    bare = Drawn(render_mode="human")
    recorder = wrappers.RecordEpisodeStatistics(bare)
    env = Passing(recorder)
    env.reset(seed=1)

    def everything():
        generators = random.getstate(), np.random.get_state()  # noqa: NPY002
        return pickle.dumps((vars(bare), recorder.episode_count, drawn, generators))

    before = everything()
    MDP.from_env(env)
    MDP.from_env(OldEnv())
    assert everything() == before
    assert capsys.readouterr().out == ""


class Masker(gymnasium.Wrapper):
    """As sb3-contrib's ActionMasker."""

    def __init__(self, env, function):
        super().__init__(env)
        self.function = function

    def action_masks(self):
        return self.function(self.env)


class FirstAllowed:
    def predict(self, observation, action_masks=None):
        return np.argmax(action_masks), None


BEST = np.array([1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0])


def test_an_agent_gets_the_masks_of_a_wrapper():
    inner = lake(is_slippery=False)
    inner.reset(seed=0)
    for function in [
        lambda env: np.arange(4) == BEST[env.unwrapped.s],
        lambda _: np.arange(4) == BEST[inner.unwrapped.s],
    ]:
        env = wrappers.RecordEpisodeStatistics(Masker(inner, function))
        assert policy_table(FirstAllowed(), env).tolist() == BEST.tolist()
        assert grade(FirstAllowed(), env, total=True).value == pytest.approx(1)
        assert rsmdp.evaluate(env, FirstAllowed(), total=True).value[0] == pytest.approx(1)
    assert inner.unwrapped.s == 0


def test_masks_are_found_by_playing_if_the_state_cannot_be_set():
    env = Masker(Mirrored(is_slippery=False), lambda e: np.arange(4) == BEST.reshape(4, 4)[e.place])
    assert grade(FirstAllowed(), env, total=True).value == pytest.approx(1)


def test_masks_that_cannot_be_read():
    env = Masker(lake(), lambda env: env.np_random.random(4) < 0.7)
    with pytest.raises(ModelError, match="two different masks"):
        policy_table(FirstAllowed(), env)
    with pytest.raises(ModelError, match=r"has shape \(1,\); expected \(4,\)"):
        policy_table(FirstAllowed(), Masker(lake(), lambda _: [True]))
    env.lock = threading.Lock()
    with pytest.warns(UserWarning, match="read in only 0 of 16 states"):
        policy_table(FirstAllowed(), env)


@pytest.mark.rl
def test_sb3_contribs_masker_and_monitor(tmp_path):
    from sb3_contrib import MaskablePPO
    from sb3_contrib.common.wrappers import ActionMasker
    from stable_baselines3.common.monitor import Monitor

    inner = Monitor(lake(is_slippery=False), str(tmp_path / "a"))
    env = ActionMasker(inner, lambda env: np.arange(4) == BEST[env.unwrapped.s])
    agent = MaskablePPO("MlpPolicy", env, seed=0, device="cpu")
    assert grade(agent, env, total=True).value == pytest.approx(1)
    env.close()
    assert len((tmp_path / "a.monitor.csv").read_text().splitlines()) == 2
