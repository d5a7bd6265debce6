"""The exact grades of Stable-Baselines3's agents, against rollouts of the same agents."""

import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import grade
from rsmdp.gym import FeatureObservation, ReturnObservation
from rsmdp.learning import Grader, estimate_model, policy_table

pytestmark = pytest.mark.rl

HORIZON, EPISODES = 5, 20_000
SHORTFALL = rsmdp.ExpectedShortfall(tail=0.2)
WRAPPERS = {
    "features": FeatureObservation,
    "return": lambda env: ReturnObservation(env, horizon=HORIZON),
    "both": lambda env: ReturnObservation(FeatureObservation(env), horizon=HORIZON),
}


@pytest.fixture(autouse=True)
def one_thread():
    import torch

    torch.set_num_threads(1)


def trained(kind, env, steps=256, **callback):
    from sb3_contrib import QRDQN, MaskablePPO
    from stable_baselines3 import PPO

    if kind == "QRDQN":
        network = {"n_quantiles": 8, "net_arch": [16]}
        options = {"buffer_size": 200, "learning_starts": 32, "exploration_final_eps": 0.3}
        agent = QRDQN(
            "MlpPolicy", env, learning_rate=1e-2, policy_kwargs=network, seed=0, **options
        )
    else:
        algorithm = PPO if kind == "PPO" else MaskablePPO
        agent = algorithm("MlpPolicy", env, n_steps=128, n_epochs=4, learning_rate=3e-3, seed=0)
    return agent.learn(steps, **callback)


def rollouts(agent, envs, deterministic, normalize=lambda seen: seen):
    """Play one episode in each copy, by the agent's own predict."""
    observations, _ = envs.reset(seed=0)
    returns = np.zeros(envs.num_envs)
    is_maskable = type(agent).__name__ == "MaskablePPO"
    # QR-DQN draws once for a whole batch whether to explore, so it is asked in small ones.
    explores = type(agent).__name__ == "QRDQN" and not deterministic
    for _ in range(HORIZON):
        masks = {"action_masks": envs.action_masks()} if is_maskable else {}
        batches = np.split(normalize(observations), envs.num_envs if explores else 1)
        actions = [agent.predict(each, deterministic=deterministic, **masks)[0] for each in batches]
        observations, rewards, *_ = envs.step(np.concatenate(actions))
        returns += rewards
    return returns


def assert_agree(agent, env, returns, deterministic):
    """Each estimate must be within four of its standard errors."""
    quantile = np.quantile(returns, SHORTFALL.tail)
    influences = {"mean": returns, SHORTFALL: np.minimum(returns - quantile, 0) / SHORTFALL.tail}
    for measure, influence in influences.items():
        flags = {"static": True, "horizon": HORIZON, "deterministic": deterministic}
        result = grade(agent, env, measure, **flags)
        estimate = returns.mean() if measure == "mean" else SHORTFALL.value(returns)
        assert abs(result.value - estimate) <= 4 * influence.std() / len(returns) ** 0.5 + 1e-9
        assert result.error < 1e-5
        assert result.regret >= 0


@pytest.mark.parametrize("kind", ["PPO", "MaskablePPO", "QRDQN"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_exact_grades_agree_with_rollouts(kind, wrapper):
    wrap = WRAPPERS[wrapper]
    env = wrap(gymnasium.make("rsmdp/Inventory-v0", capacity=8))
    agent = trained(kind, env)
    for deterministic in (True, False):
        copies = 1000 if kind == "QRDQN" and not deterministic else EPISODES
        envs = wrap(gymnasium.make_vec("rsmdp/Inventory-v0", copies, capacity=8))
        assert_agree(agent, env, rollouts(agent, envs, deterministic), deterministic)


def test_an_agent_behind_vec_normalize():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    wrap = WRAPPERS["return"]
    training = VecNormalize(make_vec_env(lambda: wrap(gymnasium.make("rsmdp/Inventory-v0")), 2))
    agent = trained("MaskablePPO", training, 1024)
    envs = wrap(gymnasium.make_vec("rsmdp/Inventory-v0", EPISODES))
    returns = rollouts(agent, envs, True, training.normalize_obs)
    for env in (training, wrap(gymnasium.make("rsmdp/Inventory-v0"))):
        assert_agree(agent, env, returns, True)


def test_the_masks_of_a_wrapper_outside_the_features_are_used():
    from sb3_contrib.common.wrappers import ActionMasker

    lake = FeatureObservation(gymnasium.make("FrozenLake-v1"))
    env = ActionMasker(lake, lambda env: np.arange(4) == env.unwrapped.s % 4)
    agent = trained("MaskablePPO", env, 0)
    assert policy_table(agent, env).tolist() == [0, 1, 2, 3] * 4


def test_the_callback_grades_checkpoints_and_leaves_the_training_alone():
    env = ReturnObservation(gymnasium.make("rsmdp/BettingGame-v0"), horizon=10)
    grader = Grader(env, SHORTFALL, static=True, deterministic=False)
    agent = trained("MaskablePPO", env, callback=grader.callback(every=128))
    assert [(row["agent"], row["seed"], row["steps"]) for row in grader.rows] == [
        ("MaskablePPO", 0, steps) for steps in (0, 128, 256)
    ]
    assert grader.rows[-1]["optimum"] == pytest.approx(-91.337584)
    assert (
        grader.rows[-1]["value"] == grader(agent).value == grader(trained("MaskablePPO", env)).value
    )


def test_a_recurrent_agent_is_refused():
    from sb3_contrib import RecurrentPPO

    env = gymnasium.make("rsmdp/Inventory-v0")
    agent = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4})
    for form in (agent, agent.policy, lambda state: agent.predict(state, deterministic=True)):
        with pytest.raises(rsmdp.ModelError, match="recurrent"):
            grade(form, env, discount=0.95)


@pytest.mark.parametrize("wrap", [lambda env: env, FeatureObservation])
def test_a_replay_buffer_gives_outcomes_of_the_true_model(wrap):
    env = wrap(gymnasium.make("rsmdp/WindyCliff-v0", max_episode_steps=7))
    true = env.unwrapped.mdp
    estimate = estimate_model(trained("QRDQN", env, 300).replay_buffer)
    index = [
        each if isinstance(each, int) else true.state_labels.index(each)
        for each in estimate.mdp.state_labels
    ]
    assert estimate.counts.sum() == 200
    assert index[estimate.mdp.initial.argmax()] == true.initial.argmax()
    assert estimate.mdp.initial.max() == 1
    for state, action in np.argwhere(estimate.counts).tolist():
        possible = {each[1:] for each in true.outcomes(index[state], action)}
        seen = estimate.mdp.outcomes(state, action)
        assert {(index[after], reward, end) for _, after, reward, end in seen} <= possible
