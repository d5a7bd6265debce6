"""Agents that see features, the time and the reward so far, against enumeration of all paths."""

import math
from collections import Counter

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, ByLabel, MDPEnv, ModelError, grade
from rsmdp.gym import FeatureObservation, ReturnObservation
from rsmdp.learning import DiscountedQLearning, Grader, policy_table

MEASURES = ["mean", "es:0.2", "var:0.3", "entropic:0.4", rsmdp.Expectile(level=0.2)]


def random_model(seed, lattice):
    """Four states, some of whose three actions are unavailable, with two outcomes each."""
    rng = np.random.default_rng(seed)
    offered = (rng.random((4, 3)) < 0.7) | (np.arange(3) == 1)
    state, action = (each.repeat(2) for each in np.nonzero(offered))
    size = len(state)
    chance = rng.uniform(0.1, 0.9, size // 2)
    return MDP.from_outcomes(
        state,
        action,
        rng.integers(4, size=size),
        np.column_stack([chance, 1 - chance]).ravel(),
        rng.integers(-3, 4, size) * 0.1 if lattice else rng.normal(size=size),
        rng.random(size) < 0.15,
        initial=[0.5, 0.25, 0.25, 0],
    )


def enumerated(mdp, agent, horizon, discount=1.0):
    """Return the returns and their probabilities, by recursion over every path."""
    table = MDPEnv(mdp).P
    outcomes = {state: table[state] for state in table}
    found = Counter()

    def visit(state, time, accumulated, mass):
        answer = agent(state, time, accumulated)
        for action, chance in enumerate(answer) if np.ndim(answer) else [(answer, 1)]:
            for probability, after, reward, terminated in outcomes[state][action]:
                total = accumulated + discount**time * reward
                if terminated or time + 1 == horizon:
                    found[total] += mass * chance * probability
                else:
                    visit(after, time + 1, total, mass * chance * probability)

    for state in np.flatnonzero(mdp.initial).tolist():
        visit(state, 0, 0.0, mdp.initial[state])
    return list(found), list(found.values())


def threshold(state, time, accumulated):
    return (state + time) % 2 if accumulated >= 0.3 else 2


def soft(state, time, accumulated):
    share = 1 / (1 + math.exp(accumulated - 0.1 * time + 0.2 * state))
    return [share / 2, share / 2, 1 - share]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("agent", [threshold, soft])
@pytest.mark.parametrize(("lattice", "discount"), [(True, 1.0), (False, 0.9)])
def test_a_function_of_the_history_is_graded_exactly(seed, agent, lattice, discount):
    mdp = random_model(seed, lattice)
    returns = enumerated(mdp, agent, 4, discount)
    for measure in MEASURES[seed % 2 :: 2]:
        result = grade(agent, mdp, measure, static=True, horizon=4, discount=discount, strict=False)
        expected = rsmdp.measures.as_measure(measure).value(*returns)
        assert result.value == pytest.approx(expected, abs=1e-11)
        assert result.distribution.exact
        assert not result.regret < 0


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("agent", "horizon"), [(threshold, 11), (soft, 5)])
def test_off_a_lattice_the_error_holds_and_shrinks(seed, agent, horizon):
    mdp = random_model(seed, lattice=False)
    returns = enumerated(mdp, agent, horizon, 0.95)
    measure = rsmdp.Expectile(level=0.2) if seed % 2 else rsmdp.ProportionalHazard(power=0.5)
    errors = []
    for max_atoms in (10, 40, 10**5):
        flags = {"static": True, "horizon": horizon, "discount": 0.95, "max_atoms": max_atoms}
        result = grade(agent, mdp, measure, **flags)
        assert abs(result.value - measure.value(*returns)) <= result.error < math.inf
        errors.append(result.error)
    assert errors[0] > errors[1] >= errors[2]
    assert errors[2] < 1e-9


def test_without_a_horizon():
    # Each step pays 1 and ends with probability 1/2; action 1 ends at once, and pays nothing.
    mdp = MDP.from_outcomes(0, [0, 0, 1], 0, [0.5, 0.5, 1], [1, 1, 0], [False, True, True])
    stop_at_three = grade(lambda s, t, earned: int(earned >= 3), mdp, total=True)
    assert (stop_at_three.value, stop_at_three.optimum) == pytest.approx((1.75, 2))
    never = grade(lambda s, t, earned: 0, mdp, total=True)
    assert (never.value, never.regret) == (pytest.approx(2, abs=1e-10), 0)
    discounted = grade(lambda s, t, earned: 0, mdp, discount=0.5, static=True)
    assert discounted.value == pytest.approx(4 / 3, abs=discounted.error)
    assert discounted.error < 1e-6


def test_a_function_of_the_time_has_nested_values_too():
    mdp = random_model(0, lattice=True)
    table = [[(state + time) % 3 for state in range(4)] for time in range(3)]
    result = grade(lambda state, time: (state + time) % 3, mdp, "es:0.3", horizon=3)
    assert result.value == grade(table, mdp, "es:0.3", horizon=3).value


def test_the_optimal_plan_has_no_regret_when_it_is_only_asked():
    mdp = MDP.from_outcomes(
        [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], 1, [0.5, 0.5, 1, 0.5, 0.5], [0, 10, 0, -2, 10], initial=0
    )
    env = ReturnObservation(MDPEnv(mdp), horizon=2)
    grader = Grader(env, "es:0.5", static=True)
    plan = grader.solution.policy
    assert plan.uses_reward
    for agent in (plan.action, plan, lambda seen: int(seen[-2] == 1 and seen[-1] < 5)):
        result = grader(agent)
        assert (result.value, result.regret) == (pytest.approx(4), 0)


class Linear:
    """Takes one observation or a batch, and counts the calls."""

    def __init__(self, n_features):
        self.weights = np.random.default_rng(0).normal(size=(n_features, 3))
        self.calls = 0

    def predict(self, observation, state=None, deterministic=False):
        self.calls += 1
        return np.argmax(observation @ self.weights, axis=-1), None


class OneAtATime(Linear):
    def predict(self, observation):
        return int(np.argmax(observation @ self.weights))


@pytest.mark.parametrize("kind", [Linear, OneAtATime])
@pytest.mark.parametrize("vector", [None, "native", "sync"])
def test_a_predictor_is_asked_through_its_wrappers(kind, vector):
    mdp = random_model(1, lattice=False)
    env = {
        None: lambda: wrappers.TimeLimit(MDPEnv(mdp), 50),
        "native": lambda: rsmdp.MDPVectorEnv(mdp, 2),
        "sync": lambda: gymnasium.vector.SyncVectorEnv([lambda: MDPEnv(mdp)] * 2),
    }[vector]()
    agent = kind(6)

    def unwrapped(state, time, accumulated):
        return np.argmax(np.float32([*np.eye(4)[state], time, accumulated]) @ agent.weights)

    wrapped = ReturnObservation(FeatureObservation(env), horizon=7)
    result = grade(agent, wrapped, "es:0.2", static=True, strict=False)
    expected = rsmdp.ExpectedShortfall(tail=0.2).value(*enumerated(mdp, unwrapped, 7))
    assert result.value == pytest.approx(expected)
    assert agent.calls <= 7 + 3


class ReadsTheBareState(gymnasium.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = spaces.Dict(row=spaces.Discrete(4), column=spaces.Discrete(4))

    def observation(self, _):
        row, column = divmod(self.unwrapped.s, 4)
        return {"row": row, "column": column}


def test_foreign_wrappers_of_the_state_alone():
    lake = gymnasium.make("FrozenLake-v1")
    lake.reset(seed=0)
    expected = [state % 3 for state in range(16)]
    halved = spaces.Box(0, 8, ())
    for env, agent in [
        (wrappers.FlattenObservation(lake), lambda seen: seen.argmax() % 3),
        (wrappers.TransformObservation(lake, lambda s: s / 2, halved), lambda x: int(2 * x) % 3),
        (ReadsTheBareState(lake), lambda seen: (4 * seen["row"] + seen["column"]) % 3),
        (
            wrappers.RecordEpisodeStatistics(
                wrappers.RescaleObservation(FeatureObservation(lake), np.float32(-1), np.float32(1))
            ),
            lambda seen: np.flatnonzero(seen > 0)[0] % 3,
        ),
    ]:
        assert policy_table(agent, env).tolist() == expected
        assert grade(agent, env, total=True).value == grade(expected, lake, total=True).value
    assert lake.unwrapped.s == 0


def test_a_foreign_wrapper_around_the_reward_so_far():
    mdp = random_model(2, lattice=False)
    inner = ReturnObservation(MDPEnv(mdp), horizon=5)
    env = wrappers.TransformObservation(inner, lambda seen: -seen, inner.observation_space)
    flipped = grade(lambda seen: 2 * int(seen[-1] > 0), env, static=True)
    returns, chances = enumerated(mdp, lambda s, t, earned: 2 * int(earned < 0), 5)
    assert flipped.value == pytest.approx(np.dot(returns, chances))


def test_a_tabular_learner_behind_a_wrapper():
    forest = gymnasium.make("rsmdp/Forest-v0")
    env = wrappers.TransformObservation(forest, lambda age: 2 - age, forest.observation_space)
    agent = DiscountedQLearning(env, discount=0.3, seed=0).learn(300)
    assert policy_table(agent, env).tolist() == agent.policy[::-1].tolist()


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.NormalizeObservation, "update_running_mean"),
        (wrappers.TimeAwareObservation, "ReturnObservation"),
        (lambda env: wrappers.DelayObservation(env, 1), "state alone"),
        (lambda env: wrappers.FrameStackObservation(env, 2), "changes the observations"),
        (lambda env: wrappers.ClipReward(env, 0, 1), "environment inside it"),
        (
            lambda env: wrappers.TransformObservation(
                env, lambda seen: seen + env.np_random.random(), env.observation_space
            ),
            "state alone",
        ),
    ],
)
def test_wrappers_that_show_more_than_the_state_are_refused(wrap, message):
    env = wrap(FeatureObservation(gymnasium.make("rsmdp/Inventory-v0")))
    with pytest.raises(ModelError, match=message):
        grade(lambda seen: 0, env, discount=0.9)


@pytest.mark.parametrize(
    ("agent", "flags", "message"),
    [
        (lambda seen: 0, {"horizon": 3}, "pass static=True"),
        (lambda seen: 0, {"static": True, "horizon": 4}, "Pass horizon=3"),
        (lambda seen: 0, {"static": True, "discount": 0.9}, "Use the same in both"),
        (lambda s, t, earned: 7, {"static": True}, "time 0, reward so far 0: the action is 7"),
        (lambda s, t, earned: [1, 1, 0], {"static": True}, "sum to 1"),
        (lambda s, t, earned: None, {"static": True}, "no action has the label None"),
        (lambda s, t, earned: next(COUNTER) % 3, {"static": True}, "must not sample"),
    ],
)
def test_refusals(agent, flags, message):
    env = ReturnObservation(MDPEnv(random_model(0, lattice=True)), horizon=3)
    with pytest.raises(ValueError, match=message):
        grade(agent, env, "es:0.5", **flags)


COUNTER = iter(range(10**6))


def test_a_recurrent_predictor_is_refused():
    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return 0, np.zeros(4)

    with pytest.raises(ModelError, match="recurrent"):
        grade(Recurrent(), random_model(0, lattice=True))


def test_a_measure_without_a_solver_still_gives_the_value():
    coin = MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 2])
    measure = rsmdp.MeanVariance(weight=1)
    for agent in ([0], lambda state, time, accumulated: 0):
        result = grade(agent, coin, measure, static=True, horizon=2)
        assert result.value == pytest.approx(measure.value([0, 2, 2, 4]))
        assert np.isnan([result.optimum, result.regret]).all()
        assert result.error < 1e-9
        assert "optimum not known" in repr(result)


def test_a_printed_grade_says_its_criterion():
    env = gymnasium.make("rsmdp/Forest-v0")
    for flags, words in [
        ({}, "nested, long-run average"),
        ({"horizon": 8}, "nested, horizon 8"),
        ({"horizon": 8, "static": True}, "whole return, horizon 8"),
    ]:
        assert f"(tail=0.2), {words}, value" in repr(grade([0, 0, 1], env, "es:0.2", **flags))


def test_a_grader_solves_once_and_keeps_rows(monkeypatch):
    env = gymnasium.make("rsmdp/Forest-v0")
    grader = Grader(env, discount=0.9)
    agent = DiscountedQLearning(env, discount=0.9, seed=0)
    solution = grader.solution
    regrets = [grader(agent.learn(50), seed=3).regret for _ in range(2)]
    assert regrets[-1] == grade(agent, env, discount=0.9).regret
    assert grader(solution).regret == 0
    assert [(row["agent"], row["seed"], row["steps"], row["regret"]) for row in grader.rows] == [
        ("DiscountedQLearning", 3, 50, regrets[0]),
        ("DiscountedQLearning", 3, 100, regrets[1]),
        ("DiscountedSolution", None, None, 0),
    ]


# In states 10 and 11 "low" pays, and in 12 and 13 "high" does.
SHIFTED = MDP.from_function(
    lambda state, action: [(1, 10 + (state - 9) % 4, float((state >= 12) == (action == "high")))],
    10,
    ["low", "high"],
)


def test_a_function_of_indices_keeps_working_and_warns_of_other_integers():
    def rule(state):
        return "high" if state >= 12 else "low"

    assert grade({state: rule(state) for state in range(10, 14)}, SHIFTED, horizon=4).regret == 0
    assert grade(ByLabel(rule), SHIFTED, horizon=4).regret == 0
    assert rsmdp.evaluate(SHIFTED, ByLabel(rule), horizon=4).start_value == pytest.approx(4)
    with pytest.warns(UserWarning, match="ByLabel"):
        assert grade(rule, SHIFTED, horizon=4).regret == pytest.approx(2)
    with pytest.warns(UserWarning, match="ByLabel"):
        grade(lambda state, time, accumulated: 0, SHIFTED, horizon=4)
    lazy = ByLabel(lambda state, time, earned: rule(state) if earned < 1 else {"low": 1})
    assert grade(lazy, SHIFTED, horizon=4, static=True).value == pytest.approx(2)


def test_by_label_reads_integer_answers_as_labels():
    mdp = MDP.from_function(lambda state, order: [(1, state, order)], 0, [1, 2, 3])
    assert policy_table(ByLabel(lambda state: 1), mdp).tolist() == [0]
    assert policy_table(ByLabel(lambda state: {1: 0.5, 3: 0.5}), mdp).tolist() == [[0.5, 0, 0.5]]
    with pytest.warns(UserWarning, match="also labels of other actions"):
        assert policy_table(lambda state: 1, mdp).tolist() == [1]
    with pytest.raises(ModelError, match="no action has the label 0"):
        policy_table(ByLabel(lambda state: 0), mdp)


def test_the_error_from_tuple_labels_is_explained():
    env = gymnasium.make("rsmdp/GuardedMaze-v0")

    def rule(cell):
        return "right" if cell[0] == 4 else "down"

    with pytest.raises(TypeError, match=r"index 0, and not a state's label such as \(0, 0\)"):
        grade(rule, env, total=True)
    assert grade(ByLabel(rule), env, total=True).regret == 0


def test_a_wide_error_does_not_hide_a_regret():
    mdp = random_model(1, lattice=False)
    flags = {"static": True, "horizon": 11}
    rough = grade(threshold, mdp, max_atoms=4, **flags)
    assert 0 < rough.regret < rough.error
    assert rough.regret == pytest.approx(grade(threshold, mdp, **flags).regret, abs=rough.error)


def test_no_action_is_unavailable_once_the_episode_is_over():
    assert not len(grade(lambda state: 1, gymnasium.make("rsmdp/GuardedMaze-v0")).unavailable)


def test_masks_that_are_only_in_the_info_reach_the_agent():
    from gymnasium.envs.toy_text import FrozenLakeEnv

    class MaskedLake(FrozenLakeEnv):
        def reset(self, **options):
            return super().reset(**options)[0], {"action_mask": [0, 1, 1, 1]}

        def step(self, action):
            *step, _ = super().step(action)
            return *step, {"action_mask": [self.s > 0, self.s == 0, 1, 1]}

    class FirstAllowed:
        def predict(self, observation, action_masks):
            return np.argmax(action_masks, axis=-1)

    table = policy_table(FirstAllowed(), FeatureObservation(MaskedLake()))
    assert table[:3].tolist() == [1, 0, 0]
