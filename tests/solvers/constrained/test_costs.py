"""Limits on expected costs, against linear programmes on the occupancy measure."""

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, solve_constrained
from tests.solvers.constrained.programmes import by_occupancy, cost_range, random_dense, score

CASES = {
    "discounted": ({"ends": 0.1}, {"discount": 0.9}),
    "patient": ({}, {"discount": 0.999}),
    "horizon": ({"ends": 0.1}, {"horizon": 4}),
    "discounted horizon": ({}, {"horizon": 4, "discount": 0.8}),
    "total": ({"ends": 0.3}, {"total": True}),
    "average": ({}, {}),
    "multichain": ({"onward": True, "states": 4}, {}),
}
SEEDS = [*range(6), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(6, 60))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("case", CASES)
def test_optimum_prices_and_policy_match_the_programme(case, seed):
    shape, criterion = CASES[case]
    dense = random_dense(seed, **shape)
    limits = [
        np.dot(cost_range(dense, k, **criterion), [0.6, 0.4]) + 1e-3 for k in range(1 + seed % 2)
    ]
    named, truth = (
        {f"c{k}": each for k, each in enumerate(limits)},
        by_occupancy(dense, limits, **criterion),
    )
    if not truth.success:
        with pytest.raises(rsmdp.InfeasibleError) as caught:
            solve_constrained(dense.model(), limits=named, **criterion)
        assert by_occupancy(
            dense, np.add(list(caught.value.closest.values()), 1e-8), **criterion
        ).success
        return
    found = solve_constrained(dense.model(), limits=named, **criterion)
    size = max(1, abs(truth.fun))
    assert found.lower - 1e-9 * size <= -truth.fun <= found.upper + 1e-9 * size
    assert found.upper - found.lower <= 2e-8 * size
    mean, *costs = score(dense, found.policy, **criterion)
    assert mean == pytest.approx(found.value, abs=1e-8 * size)
    assert list(found.costs.values()) == pytest.approx(costs, rel=1e-8)
    assert all(cost <= limit * (1 + 1e-9) for cost, limit in zip(costs, limits, strict=False))
    assert list(found.prices.values()) == pytest.approx(
        -truth.ineqlin.marginals, rel=1e-3, abs=1e-4
    )


@pytest.mark.parametrize("case", CASES)
def test_slack_and_impossible_limits(case):
    shape, criterion = CASES[case]
    dense = random_dense(7, **shape)
    found = solve_constrained(dense.model(), limits={"c0": 1e6}, **criterion)
    assert found.value == pytest.approx(-by_occupancy(dense, [], **criterion).fun, rel=1e-8)
    assert found.prices == {"c0": 0}
    least = cost_range(dense, 0, **criterion)[0]
    with pytest.raises(rsmdp.InfeasibleError, match="closest") as caught:
        solve_constrained(dense.model(), limits={"c0": least / 2}, **criterion)
    assert caught.value.closest == {"c0": pytest.approx(least, rel=1e-7)}
    edge = solve_constrained(dense.model(), limits=caught.value.closest, **criterion)
    assert score(dense, edge.policy, **criterion)[1] == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_frontier_is_the_optimum_at_every_limit(case):
    shape, criterion = CASES[case]
    dense = random_dense(3, **shape)
    rows = rsmdp.constrained_frontier(dense.model(), cost="c0", **criterion)
    limits, means = np.array([(row["limit"], row["mean"]) for row in rows]).T
    least, most = cost_range(dense, 0, **criterion)
    assert limits[0] == pytest.approx(least, rel=1e-8)
    for limit in np.linspace(least + 1e-6, most + 1e-6, 9):
        truth = -by_occupancy(dense, [limit], **criterion).fun
        assert np.interp(limit, limits, means) == pytest.approx(truth, rel=1e-7, abs=1e-7)


def test_sparse_model_past_the_direct_solves():
    dense = random_dense(0, states=260, actions=2)
    limits = [np.mean(cost_range(dense, k, discount=0.95)) - 1 for k in range(2)]
    found = solve_constrained(
        dense.model(), limits={"c0": limits[0], "c1": limits[1]}, discount=0.95
    )
    assert found.value == pytest.approx(-by_occupancy(dense, limits, discount=0.95).fun, rel=2e-8)
    assert (score(dense, found.policy, 0.95)[1:] <= np.array(limits) * (1 + 1e-9)).all()


def test_long_run_that_no_stationary_policy_attains_gives_a_mixture():
    # Staying pays 1 and costs 1. Any chance of leaving is taken in the end, and then nothing is
    # paid.
    mdp = MDP.from_outcomes([0, 0, 1], [0, 1, 0], [0, 1, 1], [1, 1, 1], [1, 0, 0], initial=0)
    found = solve_constrained(mdp.with_costs(fuel=[[1, 0], [0, 0]]), limits={"fuel": 0.3})
    assert found.value == pytest.approx(0.3, rel=1e-8)
    assert sorted(found.policy.weights) == pytest.approx([0.3, 0.7])
    assert rsmdp.evaluate(mdp, found).value == pytest.approx(0.3, rel=1e-8)


def test_total_with_a_paying_cycle_that_only_the_limit_stops():
    mdp = MDP.from_outcomes([0, 0], [0, 1], [0, 0], [1, 1], [2, 0], terminated=[False, True])
    mdp = mdp.with_costs(fuel=[[1, 0]], idle=0)
    found = solve_constrained(mdp, limits={"fuel": 3}, total=True)
    assert (found.value, found.prices["fuel"]) == pytest.approx((6, 2), rel=1e-7)
    assert found.policy[0] == pytest.approx([0.75, 0.25])
    with pytest.raises(rsmdp.ConvergenceError, match="unbounded"):
        solve_constrained(mdp, limits={"idle": 3}, total=True)


def test_chance_of_reaching_a_set():
    def step(state, action):
        if state != "start":
            return [(1.0, state, 0.0, True)]
        return [(0.9, "goal", 10), (0.1, "crash", 0)] if action == "fast" else [(1.0, "goal", 4)]

    mdp = MDP.from_function(step, "start", ["slow", "fast"])
    found = solve_constrained(
        mdp.with_costs(crash=mdp.reaching("crash")), limits={"crash": 0.01}, total=True
    )
    assert found.value == pytest.approx(0.1 * 9 + 0.9 * 4)
    assert found.action("start") == pytest.approx({"slow": 0.9, "fast": 0.1})


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_of_a_cost_change_only_its_price(scale):
    dense = random_dense(2)
    limit = np.dot(cost_range(dense, 0, discount=0.9), [0.9, 0.1])
    truth = by_occupancy(dense, [limit], discount=0.9)
    mdp = dense.model().with_costs(c0=scale * dense.C[0])
    found = solve_constrained(mdp, limits={"c0": scale * limit}, discount=0.9)
    assert found.value == pytest.approx(-truth.fun, rel=2e-8)
    assert found.prices["c0"] * scale == pytest.approx(-truth.ineqlin.marginals[0], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"limits": {"c9": 1}}, "no cost 'c9'"),
        ({"limits": [1]}, "limits must map"),
        ({"limits": {"c0": np.nan}}, "c0"),
        ({"risk_limit": 3, "horizon": 2}, "measure, limit"),
        ({"risk_limit": ("evar:0.1", 3), "horizon": 2}, "ExpectedShortfall, ValueAtRisk or"),
        ({"risk_limit": ("es:0.1", 3)}, "horizon"),
        ({"mean_at_least": 1, "horizon": 2}, "least_risk"),
        ({"limits": {"c0": 1}, "total": True}, "no policy is sure to end"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_constrained(random_dense(0).model(), **options)


@pytest.mark.parametrize("seed", [*SEEDS, *range(60, 72)])
def test_total_where_circling_is_free_of_cost_but_not_of_reward(seed):
    dense, rng = random_dense(seed, states=6, ends=0.5), np.random.default_rng(seed)
    dense.P[:, 1:, -1] = 0  # Only the first action can end, and the others often cost nothing.
    dense.P /= dense.P.sum(axis=2, keepdims=True)
    dense.R, dense.C[:, :, 1:] = (
        -np.abs(dense.R),
        dense.C[:, :, 1:] * rng.integers(2, size=(2, 6, 2)),
    )
    dense.C[0, :, 2] = 0
    least = by_occupancy(dense, [], [0, -1], total=True).fun
    with pytest.raises(rsmdp.InfeasibleError) as caught:
        solve_constrained(dense.model(), limits={"c0": 0}, total=True)
    assert caught.value.closest["c0"] == pytest.approx(least, rel=1e-7)
    found = solve_constrained(dense.model(), limits={"c0": 1.05 * least}, total=True)
    assert found.value == pytest.approx(
        -by_occupancy(dense, [1.05 * least], total=True).fun, rel=1e-7
    )


def test_total_walks_to_a_place_of_rest_that_unpriced_circling_surrounds():
    # From state 0, walking pays -1 and is free. State 1 may rest. Leaving pays 1 and costs 1.
    rows = [(0, 0, 0, -1), (0, 1, 1, -1), (0, 2, 0, 1), (1, 0, 0, -1), (1, 1, 1, 0)]
    s, a, after, reward = np.array(rows).T
    mdp = MDP.from_outcomes(
        s, a, after, 1, reward, terminated=a == 2, initial=0, costs={"fuel": a == 2}
    )
    for limit in (0, 0.5):
        found = solve_constrained(mdp, limits={"fuel": limit}, total=True)
        assert found.value == pytest.approx(2 * limit - 1, abs=1e-8)


def test_the_best_price_may_be_the_least_that_bounds_a_cycle():
    """Going round pays 2 for 3 of fuel. The best mix does so 1/3 times, and then takes 1 for 3."""
    mdp = MDP.from_outcomes(0, [0, 1, 2], 0, 1, [1, 0, 2], [1, 1, 0], costs={"fuel": [3, 2, 3]})
    assert solve_constrained(mdp, limits={"fuel": 4}, total=True).value == pytest.approx(5 / 3)


def test_a_cycle_that_cancels_is_bounded_by_its_cost():
    mdp = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [2, -1, 1], [1, 0, 0], costs={"c": 1})
    assert solve_constrained(mdp, limits={"c": 9}, total=True).upper == pytest.approx(2)


def test_a_rest_after_work_needs_memory_and_says_so():
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, [3, 0], costs={"fuel": [3, 0]})
    with pytest.raises(rsmdp.ConvergenceError, match="resting terminate") as caught:
        solve_constrained(mdp, limits={"fuel": 1}, total=True)
    assert caught.value.solution.costs["fuel"] <= 1


def test_a_mean_of_0_among_large_rewards_converges():
    mdp = MDP.from_outcomes(0, [0, 0, 1], 0, [0.5, 0.5, 1], [1e6, -1e6, -1e6], costs={"c": 1})
    assert solve_constrained(mdp, limits={"c": 5}, horizon=1).value == 0


@pytest.mark.parametrize("limit", [0, 1e-310])
def test_tiny_costs_break_a_limit_of_0(limit):
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, [-1, -2], costs={"a": [3e-12, 0], "b": [0, 2e-12]})
    with pytest.raises(rsmdp.InfeasibleError):
        solve_constrained(mdp, limits={"a": limit, "b": limit}, horizon=1)
