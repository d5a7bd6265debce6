import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

import rsmdp_envs
from rsmdp import MDP, MDPEnv, MDPVectorEnv
from rsmdp.gym import FeatureObservation, ReturnObservation

WRAPPERS = {
    "features": FeatureObservation,
    "return": lambda env: ReturnObservation(env, horizon=3, discount=0.5),
    "both": lambda env: ReturnObservation(FeatureObservation(env), horizon=3),
    "endless": ReturnObservation,
}
each_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


def walk():
    """A sure walk with a variable of numbers and one of text, masks, a cost and an end."""

    def step(s, a, w):
        place = s.place + a.stride
        weather = np.where(s.weather == "dry", "wet", "dry")
        return {"place": place % 6, "weather": weather}, place - 2.5, place >= 6, {"fuel": a.stride}

    return MDP.from_dynamics(
        step,
        states={"place": range(6), "weather": ["dry", "wet"]},
        actions={"stride": [0, 1, 3]},
        available=lambda s, a: (a.stride > 0) | (s.weather == "wet"),
        initial=(1, "dry"),
    )


def test_features_are_the_variables_and_text_is_one_hot():
    env = FeatureObservation(MDPEnv(walk()))
    assert env.feature_names == ("place", "weather=dry", "weather=wet")
    assert env.reset()[0].tolist() == [1, 1, 0]
    assert env.action_masks().tolist() == [False, True, True]
    assert env.step(2)[0].tolist() == [4, 0, 1]
    assert env.observation_space == gymnasium.spaces.Box(0, np.float32([5, 1, 1]))


def test_without_variables_the_state_is_one_hot_and_the_masks_are_kept():
    env = FeatureObservation(
        gymnasium.make("Taxi-v4" if "Taxi-v4" in gymnasium.registry else "Taxi-v3")
    )
    features, info = env.reset(seed=0)
    assert features.tolist() == np.eye(500)[env.unwrapped.s].tolist()
    assert env.action_masks().tolist() == info["action_mask"].astype(bool).tolist()
    lake = FeatureObservation(gymnasium.make("FrozenLake-v1"))
    lake.reset()
    assert lake.action_masks().tolist() == [True] * 4


def test_the_time_and_the_discounted_reward_follow_the_features():
    env = ReturnObservation(MDPEnv(walk()), horizon=3, discount=0.5)
    for _ in range(2):
        assert env.reset()[0].tolist() == [1, 1, 0, 0, 0]
        steps = [env.step(1)[:4] for _ in range(3)]
        assert [step[0][-2:].tolist() for step in steps] == [[1, -0.5], [2, -0.25], [3, 0.125]]
        assert [step[1:] for step in steps] == [
            (-0.5, False, False),
            (0.5, False, False),
            (1.5, True, False),
        ]


def test_any_other_observation_is_flattened():
    env = ReturnObservation(gymnasium.make("Blackjack-v1"), horizon=5)
    assert env.reset(seed=0)[0].shape == (32 + 11 + 2 + 2,)
    envs = ReturnObservation(gymnasium.make_vec("Blackjack-v1", 2), horizon=5)
    assert envs.reset(seed=0)[0][0].tolist() == env.reset(seed=0)[0].tolist()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@each_wrapper
@pytest.mark.parametrize(
    "name", ["rsmdp/BettingGame-v0", "rsmdp/Maintenance-v0", "rsmdp/Forest-v0", "FrozenLake-v1"]
)
def test_passes_the_checker_and_stays_in_its_box(wrap, name):
    env = wrap(gymnasium.make(name))
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env), gymnasium.make(env.spec)]
    twins[-1].reset(seed=0)
    first = env.step(1)[0].tolist()
    assert [twin.step(1)[0].tolist() for twin in twins] == [first] * 3
    env.reset()
    for _ in range(100):
        observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
        assert observation in env.observation_space
        if terminated or truncated:
            env.reset()


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("limit", [2, 4])
@each_wrapper
def test_a_vector_wrapper_matches_wrapping_each_copy(wrap, limit, mode, native):
    mdp = walk()

    def single():
        return TimeLimit(MDPEnv(mdp), limit)

    if native:
        ours = wrap(MDPVectorEnv(mdp, 4, max_episode_steps=limit, autoreset_mode=mode))
    else:
        ours = wrap(SyncVectorEnv([single] * 4, autoreset_mode=mode))
    theirs = SyncVectorEnv([lambda: wrap(single())] * 4, autoreset_mode=mode)
    assert ours.observation_space == theirs.observation_space
    assert ours.reset(seed=0)[0].tolist() == theirs.reset(seed=0)[0].tolist()
    for actions in np.random.default_rng(0).integers(3, size=(25, 4)):
        *step, info = ours.step(actions)
        *expected, their_info = theirs.step(actions)
        assert [each.tolist() for each in step] == [each.tolist() for each in expected]
        for name in ("action_mask", "action_taken", "fuel"):
            assert info[name].tolist() == their_info[name].tolist()
        done = step[2] | step[3]
        if mode is AutoresetMode.SAME_STEP and done.any():
            for last, other in zip(info["final_obs"], their_info["final_obs"], strict=True):
                assert np.array_equal(last, other)
            assert info["final_info"]["fuel"].tolist() == their_info["final_info"]["fuel"].tolist()
        if mode is AutoresetMode.DISABLED and done.any():
            restarted = [each.reset(options={"reset_mask": done})[0] for each in (ours, theirs)]
            assert restarted[0].tolist() == restarted[1].tolist()
        assert ours.action_masks().tolist() == np.array(theirs.call("action_masks")).tolist()


@pytest.mark.parametrize("name", rsmdp_envs.catalogue())
def test_reset_and_step_give_infos_of_one_form(name):
    for env in (gymnasium.make(name), gymnasium.make_vec(name, 2)):
        _, first = env.reset(seed=0)
        later = env.step(env.action_space.sample())[4]
        assert {key: type(value) for key, value in first.items()} == {
            key: type(value) for key, value in later.items()
        }
        assert np.all(first["action_taken"] == -1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FeatureObservation(walk()), "MDPEnv makes one"),
        (lambda: FeatureObservation(gymnasium.make("CartPole-v1")), "indices of states"),
        (lambda: ReturnObservation(MDPEnv(walk()), horizon=0), "horizon"),
        (lambda: ReturnObservation(MDPEnv(walk()), discount=2), "discount"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
