import itertools
import math

import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, Entropic
from rsmdp.learning import grade, policy_table

# A sure 1, or a coin that pays 0 or 3.
GAMBLE = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [1, 0, 3])
COIN = -math.log((1 + math.exp(-6)) / 2) / 2
MASKED = MDP.from_outcomes([0, 0, 1, 1], [1, 2, 0, 1], [1, 1, 0, 0], 1, [-5, -1, -2, -7])


class Predictor:
    def predict(self, observation, state=None, deterministic=False):
        assert deterministic
        return np.array([2, 1][observation]), None


class MaskedPredictor:
    def predict(self, observation, action_masks=None):
        return np.flatnonzero(action_masks)[-1], None


class Bare:
    def predict(self, observation):
        return 2 - observation


@pytest.mark.parametrize(
    "agent",
    [
        lambda state: 2 - state,
        lambda state: np.array([2 - state]),
        lambda state: Predictor().predict(state, deterministic=True),
        Predictor(),
        Predictor().predict,
        MaskedPredictor(),
        Bare(),
        [2, 1],
        np.array([2.0, 1.0]),
        {0: 2, 1: 1},
    ],
)
def test_any_agent_becomes_a_table(agent):
    table = policy_table(agent, MASKED)
    assert table.tolist() == [2, 1]
    assert table.dtype == np.int64


def test_a_solution_has_no_regret():
    env, measure = gymnasium.make("rsmdp/Inventory-v0"), Entropic(aversion=0.1)
    assert grade(rsmdp.solve_average(env, measure), env, measure).regret == 0


@pytest.mark.parametrize(
    ("criterion", "steps"), [({}, 1), ({"horizon": 7}, 7), ({"horizon": 3, "static": True}, 3)]
)
def test_value_and_regret_of_the_coin(criterion, steps):
    result = grade(lambda _: 1, GAMBLE, Entropic(aversion=2), **criterion)
    assert result.error < 1e-6
    assert result.value == pytest.approx(steps * COIN, abs=result.error + 1e-14)
    assert result.optimum == pytest.approx(steps, abs=result.error + 1e-14)
    assert result.regret == pytest.approx(steps * (1 - COIN), abs=result.error + 1e-14)


def test_discounted_and_the_default_measure():
    result = grade([0], GAMBLE, discount=0.9)
    assert (result.value, result.optimum, result.regret) == pytest.approx((10, 15, 5))
    assert repr(result) == (
        "Grade(Expectation(), nested, discount 0.9, value 10, optimum 15, regret 5)"
    )


def test_a_random_choice_counts_as_risk():
    result = grade(lambda _: [0.5, 0.5], GAMBLE, Entropic(aversion=2))
    assert result.value == pytest.approx(-math.log(math.exp(-2) / 2 + (1 + math.exp(-6)) / 4) / 2)


def test_states_are_weighted_by_the_start():
    mdp = MDP.from_outcomes([0, 1, 1], [0, 0, 1], [0, 1, 1], 1, [2, 0, 8], True, [0.75, 0.25])
    result = grade([0, 0], mdp, total=True)
    assert (result.value, result.optimum, result.regret) == pytest.approx((1.5, 3.5, 2))
    assert result.state_values == pytest.approx([2, 0])
    assert result.state_optima == pytest.approx([2, 8])


def test_an_agent_that_never_arrives_has_infinite_regret():
    result = grade(lambda _: 0, gymnasium.make("CliffWalking-v1"), total=True)
    assert (result.value, result.regret) == (-math.inf, math.inf)
    assert result.optimum == pytest.approx(-13)


def test_unavailable_actions_are_graded_as_the_environment_plays_them():
    env = rsmdp.MDPEnv(MASKED)
    for choices in itertools.product(range(3), repeat=2):
        state, earned = env.reset(options={"state": 0})[0], 0
        for _ in range(2):
            state, reward, *_ = env.step(choices[state])
            earned += reward / 2
        result = grade(choices, env)
        assert result.value == pytest.approx(earned)
        assert result.regret == pytest.approx(-1.5 - earned)
        assert result.unavailable.tolist() == [s for s in (0, 1) if choices[s] == 2 * s]
    mixed = policy_table(lambda _: (0.5, 0.25, 0.25), MASKED)
    assert mixed.tolist() == [[0, 0.75, 0.25], [0.75, 0.25, 0]]


def test_taxi_agents_get_taxis_own_masks():
    env = gymnasium.make("Taxi-v4")
    expected = [np.flatnonzero(env.unwrapped.action_mask(state))[-1] for state in range(500)]
    assert policy_table(MaskedPredictor(), env).tolist() == expected


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (lambda _: 3, "state 0: the action is 3"),
        (lambda _: -1, "state 0: the action is -1"),
        (lambda _: 0.5, "state 0: the action is 0.5"),
        (lambda _: None, "state 0: the action is nan"),
        (lambda _: "left", "holds text"),
        (lambda _: [1, 2, 3], "sum to 6"),
        (lambda _: [math.inf, 0, 0], "the probability is inf"),
        (lambda _: [0.5, 0.5], r"shape \(2, 2\)"),
        ([0], r"shape \(1,\)"),
        ({0: 1}, "no action for the observation 1"),
        (object(), "expected an object with a predict method"),
    ],
)
def test_bad_agents(agent, message):
    with pytest.raises(rsmdp.ModelError, match=message):
        policy_table(agent, MASKED)


def test_a_policy_that_changes_with_time_is_refused():
    with pytest.raises(rsmdp.ModelError, match="changes with time"):
        policy_table(rsmdp.solve_horizon(MASKED, horizon=2), MASKED)


@pytest.mark.rl
@pytest.mark.parametrize("masked", [False, True])
def test_the_table_of_a_stable_baselines_agent_is_what_it_plays(masked):
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_checker import check_env

    env = gymnasium.make("rsmdp/Inventory-v0")
    check_env(env)
    agent = (MaskablePPO if masked else PPO)("MlpPolicy", env, seed=0, device="cpu")
    played = []
    for state in range(13):
        env.reset(options={"state": state})
        masks = {"action_masks": env.unwrapped.action_masks()} if masked else {}
        played.append(env.step(agent.predict(state, deterministic=True, **masks)[0])[4])
    result = grade(agent, env)
    assert result.policy.tolist() == [info["action_taken"] for info in played]
    assert bool(len(result.unavailable)) != masked
    with pytest.raises(rsmdp.ModelError, match="observation_space is Discrete"):
        policy_table(agent, MASKED)


@pytest.mark.rl
@pytest.mark.filterwarnings("ignore:.*render_mode='rgb_array'")
def test_stable_baselines_can_make_an_environment_from_its_id():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    for env in ("rsmdp/Forest-v0", make_vec_env("rsmdp/Forest-v0", 2)):
        agent = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(64)
        assert grade(agent, gymnasium.make("rsmdp/Forest-v0")).optimum == pytest.approx(3.24)


def test_a_function_that_samples_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(rsmdp.ModelError, match="must not sample"):
        grade(lambda _: random.integers(2), GAMBLE)


def test_grading_actions_by_time():
    averse = Entropic(aversion=2)
    found = grade([[1], [0], [1]], GAMBLE, averse, horizon=3, terminal_reward=[5])
    assert (found.value, found.optimum) == pytest.approx((2 * COIN + 6, 8))
    assert (
        grade(rsmdp.solve_horizon(GAMBLE, averse, horizon=3), GAMBLE, averse, horizon=3).regret == 0
    )
    # The returns 1, 4, 4 and 7 are equally likely.
    whole = grade(
        [[1], [0], [1]], GAMBLE, rsmdp.ExpectedShortfall(tail=0.5), horizon=3, static=True
    )
    assert whole.value == pytest.approx(2.5)
    played = grade([[0, 0], [2, 1], [2, 2]], MASKED, horizon=3)
    assert played.state_values.tolist() == [-5 - 7 - 1, -2 - 1 - 2]
    assert played.unavailable.tolist() == [0, 1]


def test_grading_a_plan_that_looks_at_the_reward():
    # Investing pays 0 or 10, and then offers a bet that pays −2 or 10.
    mdp = MDP.from_outcomes(
        [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], 1, [0.5, 0.5, 1, 0.5, 0.5], [0, 10, 0, -2, 10], initial=0
    )
    es = rsmdp.ExpectedShortfall(tail=0.5)
    plan = rsmdp.solve_static(mdp, es, horizon=2)
    assert grade(plan, mdp, es, horizon=2, static=True).regret == 0
    neutral = grade(plan, mdp, horizon=2, static=True)
    assert (neutral.value, neutral.optimum) == pytest.approx((7, 9))
    for options, message in [
        ({"horizon": 2}, "static=True"),
        ({"discount": 0.9}, "changes with time"),
        ({"horizon": 3, "static": True}, "covers only 2"),
    ]:
        with pytest.raises(rsmdp.ModelError, match=message):
            grade(plan, mdp, es, **options)


def test_a_whole_return_plan_with_one_rule_is_stationary():
    plan = rsmdp.solve_static(GAMBLE, discount=0.5)
    assert grade(plan, GAMBLE, Entropic(aversion=2)).value == pytest.approx(COIN)
