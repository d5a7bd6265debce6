"""A solution is applied to another model by label, and refused where that cannot be done."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsmdp
from rsmdp import MDP, ModelError

AVERSE = rsmdp.Entropic(aversion=0.05)
CRITERIA = [{}, {"discount": 0.9}, {"horizon": 4}, {"total": True}]


def step(machine, action):
    if action == "service":
        yield 1.0, "good", -1
    elif machine == "good":
        yield 0.8, "good", 10
        yield 0.2, "worn", 10
    else:
        yield 0.98, "worn", 10
        yield 0.02, "good", -50


def machine(start="good", actions=("run", "service")):
    return MDP.from_function(step, start=start, actions=list(actions))


def listed(states, actions, seed=0):
    """One random model on the states a to e, or their integers, listed in these orders."""
    random = np.random.default_rng(seed)
    rows = []
    for state in sorted(states):
        for action in sorted(actions):
            chances = random.dirichlet(np.ones(3))
            for k, successor in enumerate(random.choice(sorted(states), 3).tolist()):
                indices = states.index(state), actions.index(action), states.index(successor)
                rows.append((*indices, chances[k], random.integers(-4, 5), k == 0))
    start = {min(states): 1.0}
    columns = zip(*rows, strict=True)
    return MDP.from_outcomes(*columns, start, state_labels=states, action_labels=actions)


def test_the_machine_from_either_start():
    # Servicing when worn: the tilted matrix [[0.8 u, 0.2 u], [v, 0]] has this Perron root.
    u, v = np.exp(-0.5), np.exp(0.05)
    gain = -np.log(0.4 * u + np.sqrt(0.16 * u**2 + 0.2 * u * v)) / 0.05
    solution, other = rsmdp.solve_average(machine(), AVERSE), machine("worn", ["service", "run"])
    assert list(other.state_labels) == ["worn", "good"]
    for worn in (other, machine("worn")):
        assert_allclose(rsmdp.evaluate(worn, solution, AVERSE).gain, gain)
        assert_allclose(rsmdp.evaluate(worn, solution.action, AVERSE).gain, gain)
        assert rsmdp.grade(solution, worn, AVERSE).regret == pytest.approx(0, abs=1e-6)
        assert rsmdp.simulate(worn, solution, horizon=2, episodes=1, seed=0).returns[0] == 9


@pytest.mark.parametrize("flags", CRITERIA, ids=str)
@pytest.mark.parametrize("states", [list("daceb"), [3, 0, 2, 4, 1]], ids=["text", "integers"])
def test_values_follow_the_labels(flags, states):
    ordered, shuffled = listed(sorted(states), [0, 1, 2]), listed(states, [2, 0, 1])
    order = [sorted(states).index(state) for state in states]
    solution = rsmdp.solve(ordered, "es:0.9", **flags)
    followed = rsmdp.evaluate(shuffled, solution, "es:0.9", **flags)
    assert_allclose(followed.lower, solution.lower[..., order], atol=1e-6)
    back = rsmdp.evaluate(ordered, followed, "es:0.9", **flags)
    assert_array_equal(back.policy, solution.policy)

    values = rsmdp.action_values(ordered, "es:0.9", solution)[order][:, [2, 0, 1]]
    assert_allclose(rsmdp.action_values(shuffled, "es:0.9", solution), values, atol=1e-9)


def test_plans_and_random_policies_follow_the_labels():
    ordered, shuffled = listed(list("abcde"), list("xyz")), listed(list("daceb"), list("zxy"))
    plan = rsmdp.solve_static(ordered, "es:0.5", horizon=5)
    assert plan.policy.uses_reward
    followed = rsmdp.evaluate(shuffled, plan, "es:0.5", static=True, horizon=5)
    assert followed.start_value == pytest.approx(plan.start_value)

    chances = np.random.default_rng(0).dirichlet(np.ones(3), 5)
    random = rsmdp.evaluate(ordered, chances, discount=0.9)
    followed = rsmdp.evaluate(shuffled, random, discount=0.9)
    assert_allclose(followed.value, random.value[[3, 0, 2, 4, 1]])


def test_variables_in_another_order_are_matched_by_name():
    def build(states):
        def dynamics(s, a, w):
            return {"x": s.x, "y": s.y}, 1.0 * (a.guess == s.x)

        return MDP.from_dynamics(dynamics, states, {"guess": [0, 1]})

    solution = rsmdp.solve_discounted(build({"x": [0, 1], "y": [0, 1]}), discount=0.5)
    swapped = build({"y": [0, 1], "x": [0, 1]})
    assert_allclose(rsmdp.evaluate(swapped, solution, discount=0.5).value, 2)


@pytest.mark.parametrize("flags", CRITERIA[:2], ids=str)
def test_a_warm_start_follows_the_labels(flags):
    solution = rsmdp.solve(listed(list("abcde"), [0, 1]), **flags, tol=1e-12)
    warm = rsmdp.solve(listed(list("daceb"), [0, 1]), **flags, warm_start=solution)
    assert warm.iterations == 1
    with pytest.raises(ModelError, match="warm_start: the solution has no state 'f'"):
        rsmdp.solve(listed(list("abcdf"), [0, 1]), **flags, warm_start=solution)


def test_what_cannot_be_matched_is_refused():
    solution = rsmdp.solve_discounted(listed(list("abcde"), list("xy")), discount=0.9)
    other_states, other_actions = (
        listed(list("abcdf"), list("xy")),
        listed(list("abcde"), ["v", "w"]),
    )
    for model, message in (other_states, "no state 'f'"), (other_actions, "which the model lacks"):
        with pytest.raises(ModelError, match=message):
            rsmdp.evaluate(model, solution, discount=0.9)
        with pytest.raises(ModelError, match=message):
            rsmdp.grade(solution, model, discount=0.9)
        with pytest.raises(ModelError, match=message):
            rsmdp.simulate(model, solution, episodes=1)
        with pytest.raises(ModelError, match=message):
            rsmdp.action_values(model, None, solution)


def test_a_model_with_fewer_states_takes_its_part_of_the_solution():
    solution = rsmdp.solve_average(machine(), AVERSE)
    only_worn = MDP.from_outcomes("worn", ["run", "service"], "worn", 1, [3, 7])
    assert_allclose(rsmdp.evaluate(only_worn, solution).gain, 7)


def test_positions_count_where_one_side_has_no_labels():
    labelled = machine()
    outcomes = labelled.to_outcomes()
    bare = MDP.from_outcomes(
        outcomes.state, outcomes.action, outcomes.next_state, outcomes.probability, outcomes.reward
    )
    for first, second in (labelled, bare), (bare, labelled):
        solution = rsmdp.solve_average(first, AVERSE)
        assert_array_equal(rsmdp.evaluate(second, solution).policy, solution.policy)


def test_a_mixture_of_plans_follows_the_labels():
    def bets(states, actions):
        columns = ["a", "a", "a", "b"], ["safe", "bold", "bold", "safe"], "b", [1, 0.5, 0.5, 1]
        labels = {"state_labels": states, "action_labels": actions}
        return MDP.from_outcomes(*columns, [1, -2, 6, 0], initial="a", **labels)

    first = bets(["a", "b"], ["safe", "bold"])
    plans = [rsmdp.solve_static(first, each, horizon=2).policy for each in ("mean", "es:0.5")]
    mixed = rsmdp.MixedPolicy(weights=np.array([0.25, 0.75]), plans=tuple(plans))
    solution = rsmdp.evaluate(first, mixed, horizon=2)
    followed = rsmdp.evaluate(bets(["b", "a"], ["bold", "safe"]), solution, horizon=2)
    assert followed.start_value == pytest.approx(0.25 * 2 + 0.75 * 1)
