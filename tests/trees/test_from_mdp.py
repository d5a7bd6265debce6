"""Unrolled MDPs against the Bellman recursion."""

import numpy as np
import pytest

from rsmdp import ModelError, StaticPolicy, solve_static
from rsmdp import measures as m
from rsmdp.model import MDP
from rsmdp.trees import ScenarioTree

S, A, H = 4, 2, 3


def random_mdp(seed):
    rng = np.random.default_rng(seed)
    state, action, _ = np.indices((S, A, 2)).reshape(3, -1)
    p = rng.dirichlet([1, 1], S * A).ravel()
    size = len(p)
    return MDP.from_outcomes(
        state, action, rng.integers(S, size=size), p, rng.normal(size=size), rng.random(size) < 0.2
    )


def bellman(mdp, rules, measure, discount, terminal):
    values = [terminal]
    for rule in rules[::-1]:
        now = []
        for state in range(S):
            pairs = [
                (reward + (0 if done else discount * values[0][successor]), rule[state, action] * p)
                for action in range(A)
                for p, successor, reward, done in mdp.outcomes(state, action)
            ]
            now.append(measure.value(*zip(*pairs, strict=True)))
        values.insert(0, np.array(now))
    return values


@pytest.mark.parametrize(
    "measure", [m.Entropic(aversion=1.5), m.ExpectedShortfall(tail=0.4)], ids=repr
)
@pytest.mark.parametrize("discount", [1, 0.6, 0])
@pytest.mark.parametrize("shape", [(S,), (S, A), (H, S), (H, S, A)])
def test_nested_value_obeys_the_bellman_recursion(measure, discount, shape):
    rng, mdp = np.random.default_rng(1), random_mdp(len(shape))
    policy = rng.dirichlet([1, 1], shape[:-1]) if shape[-1] == A else rng.integers(A, size=shape)
    rules = np.broadcast_to(policy if shape[-1] == A else np.eye(A)[policy], (H, S, A))
    terminal = rng.normal(size=S)
    values = bellman(mdp, rules, measure, discount, terminal)
    options = {"horizon": H, "discount": discount, "terminal_reward": terminal}
    for start in range(S):
        tree = ScenarioTree.from_mdp(mdp, policy, start=start, **options)
        assert -tree.nested_risk(measure)[0][0] == pytest.approx(values[0][start], abs=1e-13)
        static = measure.risk(tree.payoffs, tree.probabilities)
        assert tree.conditional_risk(measure)[0][0] == pytest.approx(static, abs=1e-13)
        q, penalty = tree.worst_case(measure)
        assert q @ tree.payoffs + penalty == pytest.approx(values[0][start], abs=1e-13)
    drawn = ScenarioTree.from_json(ScenarioTree.from_mdp(mdp, policy, **options).to_json())
    risks = drawn.nested_risk(measure, remaining=True)
    assert -risks[1] == pytest.approx(values[0], abs=1e-13)
    assert -risks[0][0] == pytest.approx(measure.value(values[0]), abs=1e-13)
    for risk, state in zip(risks[2], drawn.names[2], strict=True):
        assert risk == 0 or -risk == pytest.approx(values[1][int(state)], abs=1e-13)


def coin(**options):
    return MDP.from_outcomes([0, 0], [0, 0], [0, 0], [0.5, 0.5], [0, 1], **options)


def test_discounting_makes_the_entropic_measure_inconsistent():
    measure = m.Entropic(aversion=2)
    tree = ScenarioTree.from_mdp(coin(state_labels=["here"]), horizon=2, start="here", discount=0.5)
    assert tree.payoffs.tolist() == [0, 0.5, 1, 1.5]
    step = measure.value([0, 1])
    (violation,) = tree.consistency(measure).violations
    assert violation.label == "here"
    assert violation.risk == pytest.approx(-step - measure.value([0, 0.5]))
    assert violation.composed == pytest.approx(-1.5 * step)


def test_size_is_known_before_building():
    assert ScenarioTree.from_mdp(coin(), horizon=0).n_nodes == 1
    assert ScenarioTree.from_mdp(coin(), horizon=3, max_nodes=15).n_nodes == 15
    assert ScenarioTree.from_mdp(coin(terminated=[True, True]), horizon=10**12).depth == 1
    with pytest.raises(ModelError, match="more than 14 nodes after 3 of 3"):
        ScenarioTree.from_mdp(coin(), horizon=3, max_nodes=14)
    for mdp in (coin(), MDP.from_outcomes([0], [0], [0], [1], [1])):
        with pytest.raises(ModelError, match="more than 16,777,216 nodes"):
            ScenarioTree.from_mdp(mdp, horizon=10**12)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (None, {"horizon": 1}, "policy is needed"),
        ([0] * S, {}, "horizon"),
        ([0] * S, {"horizon": -1}, "horizon"),
        ([[0] * S] * 2, {"horizon": 3}, "rules for 2 times"),
        ([[0] * S, [7] * S], {}, "time 1, policy"),
        ([0] * S, {"horizon": 1, "discount": 2}, "discount"),
        ([0] * S, {"horizon": 1, "start": 9}, "no state"),
    ],
)
def test_bad_arguments(policy, options, message):
    with pytest.raises(ValueError, match=message):
        ScenarioTree.from_mdp(random_mdp(0), policy, **options)


def test_a_whole_return_plan_unrolls_to_its_value():
    mdp, measure = random_mdp(0), m.Entropic(aversion=2)
    solution = solve_static(mdp, measure, horizon=H, discount=0.5)
    tree = ScenarioTree.from_mdp(mdp, solution, discount=0.5)
    assert measure.value(tree.payoffs, tree.probabilities) == pytest.approx(solution.value)


def test_an_endless_plan_repeats_its_last_rule():
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, [1, 10])
    plan = {"actions": np.array([[0], [1]]), "horizon": None, "discount": 0.5}
    assert ScenarioTree.from_mdp(mdp, StaticPolicy(**plan), horizon=4).payoffs.tolist() == [31]
    with pytest.raises(ModelError, match="reward so far"):
        ScenarioTree.from_mdp(mdp, StaticPolicy(**plan, switch_cell=np.array([0])), horizon=4)
