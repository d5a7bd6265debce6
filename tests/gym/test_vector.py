import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from rsmdp import MDP, MDPEnv, MDPVectorEnv
from tests.gym.frequencies import assert_frequencies, vector_transitions


@pytest.fixture
def certain():
    """A model without chance, with masks and terminations."""
    rng = np.random.default_rng(0)
    state, action = np.nonzero((rng.random((6, 3)) < 0.6) | (np.arange(3) > 0))
    size = len(state)
    columns = rng.integers(6, size=size), 1.0, rng.normal(size=size), action == 2
    return MDP.from_outcomes(state, action, *columns, initial=2)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        if "action_taken" in theirs:  # Ours marks only the copies that took an action.
            theirs["_action_taken"] &= theirs["action_taken"] != -1
        for key in theirs:
            assert_same(ours[key], theirs[key])
        for key in ours.keys() - theirs.keys():
            assert not ours[key].any()
    else:
        assert ours.dtype == theirs.dtype
        assert ours.tolist() == theirs.tolist()


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("limit", [1, 4])
def test_matches_sync_vector_env_step_for_step(certain, mode, limit):
    ours = MDPVectorEnv(certain, 5, max_episode_steps=limit, autoreset_mode=mode)
    theirs = SyncVectorEnv([lambda: TimeLimit(MDPEnv(certain), limit)] * 5, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] is mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    for mine, other in zip(ours.reset(seed=0), theirs.reset(seed=0), strict=True):
        assert_same(mine, other)
    endings = np.zeros(2, int)
    for actions in np.random.default_rng(1).integers(3, size=(100, 5)):
        step = ours.step(actions)
        for mine, other in zip(step, theirs.step(actions), strict=True):
            assert_same(mine, other)
        endings += step[2].sum(), step[3].sum()
        done = step[2] | step[3]
        if mode is AutoresetMode.DISABLED and done.any():
            our_states, _ = ours.reset(options={"reset_mask": done})
            their_states, _ = theirs.reset(options={"reset_mask": done})
            assert_same(our_states, their_states)
    assert endings.all()


def test_frequencies_match_the_model():
    mdp = MDP.from_env(gymnasium.make("CliffWalkingSlippery-v1"))
    assert_frequencies(mdp, vector_transitions(MDPVectorEnv(mdp, 500), 100))


def test_starts_follow_the_initial_distribution(certain):
    initial = [0.1, 0, 0.6, 0, 0.3, 0]
    states, _ = MDPVectorEnv(certain.with_initial(initial), 100_000).reset(seed=0)
    assert np.bincount(states, minlength=6) / 100_000 == pytest.approx(initial, abs=0.006)
    assert set(states.tolist()) == {0, 2, 4}


@pytest.mark.parametrize("seed", [3, np.int64(3), list(range(8))])
def test_seeds_repeat_and_pickles_continue(seed):
    envs = MDPVectorEnv(gymnasium.make("FrozenLake-v1"), 8)

    def run(envs):
        return [envs.step([1] * 8)[0].tolist() for _ in range(10)]

    envs.reset(seed=seed)
    twin = pickle.loads(pickle.dumps(envs))
    first = run(envs)
    envs.reset(seed=seed)
    assert run(envs) == run(twin) == first
    envs.reset(seed=4)
    assert run(envs) != first


def test_results_belong_to_the_caller(certain):
    envs = MDPVectorEnv(certain, 2)
    states, _ = envs.reset(options={"state": [0, 5]})
    states[:] = 99
    assert envs.action_masks().tolist() == certain.available[[0, 5]].tolist()
    states, _, terminated, truncated, _ = envs.step([1, 1])
    kept = states.tolist()
    states[:], terminated[:], truncated[:] = 99, True, True
    assert envs.states.tolist() == kept


def test_works_under_vector_wrappers(certain):
    envs = MDPVectorEnv(certain, 3, max_episode_steps=1)
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset()
    info = envs.step(np.ones(3, int))[4]
    assert info["episode"]["r"].tolist() == [certain.outcomes(2, 1)[0].reward] * 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_envs": 0}, "num_envs is 0"),
        ({"num_envs": 10**12}, "num_envs is 1000000000000"),
        ({"num_envs": 2.5}, "num_envs is 2.5"),
        ({"max_episode_steps": 0}, "max_episode_steps is 0"),
        ({"autoreset_mode": "later"}, "autoreset_mode is 'later'"),
    ],
)
def test_bad_arguments(certain, arguments, message):
    with pytest.raises(ValueError, match=message):
        MDPVectorEnv(certain, **arguments)


def test_bad_calls(certain):
    envs = MDPVectorEnv(certain, 2, max_episode_steps=1, autoreset_mode="Disabled")
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset()
    for actions, message in [
        ([0], r"shape \(1,\)"),
        ([0.0, 1.0], "type float64"),
        ([0, 3], "copy 1: the action is 3"),
        ([-1, 0], "copy 0: the action is -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            envs.step(actions)
    envs.step([0, 0])
    with pytest.raises(gymnasium.error.ResetNeeded, match="reset_mask"):
        envs.step([0, 0])
