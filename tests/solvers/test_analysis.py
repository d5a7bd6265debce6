"""Action values, the worst-case model, and the statistics of a policy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rsmdp
from tests.solvers.models import forest, from_rows, garnet, queue, transient_class
from tests.solvers.oracles import (
    FAMILIES,
    Enumeration,
    backed_up,
    entropic,
    random_model,
    restarted,
)


@pytest.mark.parametrize(
    "measure", [entropic(0), entropic(1), rsmdp.ExpectedShortfall(tail=0.3)], ids=repr
)
def test_discounted_action_values(measure):
    mdp = random_model(0, "episodic")
    solution = rsmdp.solve_discounted(mdp, measure, discount=0.9)
    expected = backed_up(mdp, measure, 0.9 * solution.value)
    assert_allclose(rsmdp.action_values(mdp, measure, solution), expected, atol=1e-12)


@pytest.mark.parametrize("aversion", [-1, 0, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_policy_attains_the_bias(family, aversion):
    for seed in range(20):
        mdp = random_model(seed, family)
        solution = rsmdp.solve_average(mdp, entropic(aversion))
        values = rsmdp.action_values(mdp, entropic(aversion), solution)
        assert_allclose(values.max(axis=1), solution.bias, atol=1e-7)
        assert_allclose(values[np.arange(mdp.n_states), solution.policy], solution.bias, atol=1e-7)


def test_total_action_values_with_unbounded_states():
    mdp = from_rows([(0, 0, 0, 1, 2, True), (0, 1, 1, 1, 5), (1, 0, 1, 1, -1)])
    values = rsmdp.action_values(mdp, None, rsmdp.solve_total(mdp))
    assert_allclose(values, [[2, -np.inf], [-np.inf, -np.inf]], atol=1e-9)


@pytest.mark.parametrize("aversion", [-0.5, 0.5])
def test_the_gain_is_the_tilted_mean_plus_the_entropy_penalty(aversion):
    mdp = garnet(20, 3, 4, per_outcome=True)
    solution = rsmdp.solve_average(mdp, entropic(aversion))
    tilted = rsmdp.worst_case_model(mdp, entropic(aversion), solution)
    old, new = (each.with_policy(solution.policy).to_outcomes() for each in (mdp, tilted))
    entropy = np.bincount(new.state, new.probability * np.log(new.probability / old.probability))
    long_run = rsmdp.policy_statistics(tilted, solution.policy)
    penalty = long_run.stationary_distribution @ entropy / aversion
    assert long_run.mean + penalty == pytest.approx(solution.gain[0], abs=1e-8)


def test_the_worst_case_of_lingering_is_never_to_leave():
    solution = rsmdp.solve_average(transient_class(), entropic(3))
    tilted = rsmdp.worst_case_model(transient_class(), entropic(3), solution)
    assert tilted.outcomes(0, 0) == [(1, 0, 0, False)]


def test_the_worst_case_tilts_the_restart():
    mdp = from_rows([(0, 0, 0, 1, 0, True), (1, 0, 1, 1, 1, True)])
    tilted = rsmdp.worst_case_model(mdp, entropic(1), rsmdp.solve_average(mdp, entropic(1)))
    assert_allclose(tilted.initial, np.array([1, np.exp(-1)]) / (1 + np.exp(-1)), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"discount": 0.9}], ids=str)
def test_a_coherent_value_is_the_mean_in_its_worst_case(options):
    mdp, measure = random_model(4, "episodic"), rsmdp.ExpectedShortfall(tail=0.8)
    solution = rsmdp.solve(mdp, measure, **options)
    mean = rsmdp.solve(rsmdp.worst_case_model(mdp, measure, solution), **options)
    assert_allclose(mean.lower, solution.lower, atol=1e-7)


def test_a_solution_of_another_model_is_refused():
    with pytest.raises(ValueError, match="3 states, but the model has 2"):
        rsmdp.action_values(transient_class(), None, rsmdp.solve_average(forest()))


def test_statistics_of_a_two_state_chain():
    up, down = 0.2, 0.05
    mdp = rsmdp.MDP.from_arrays([[[1 - up, up], [down, 1 - down]]], [0, 1])
    found = rsmdp.policy_statistics(mdp, [0, 0])
    assert_allclose(found.stationary_distribution, [0.2, 0.8])
    assert found.mean == pytest.approx(0.8)
    assert found.variance == pytest.approx(up * down * (2 - up - down) / (up + down) ** 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_statistics_match_matrix_powers_and_the_slope_of_the_gain(family):
    for seed in range(10):
        mdp = random_model(seed, family)
        policy, P = mdp.available.argmax(axis=1), np.eye(mdp.n_states) / 2
        for state, action in enumerate(policy):
            for p, after, _ in restarted(mdp, state, action):
                P[state, after] += p / 2
        for _ in range(40):
            P = P @ P
            P /= P.sum(axis=1, keepdims=True)
        found, means = rsmdp.policy_statistics(mdp, policy), Enumeration(mdp, 0).gains(policy)
        assert_allclose(found.stationary_distribution, mdp.initial @ P, atol=1e-10)
        assert found.mean == pytest.approx(mdp.initial @ means, abs=1e-10)
        visited = mdp.initial @ P > 0
        if np.ptp(means[visited & (P.diagonal() > 1e-30)]) > 1e-9:
            assert found.variance == np.inf
        else:
            seeking, averse = (Enumeration(mdp, a, 40).gains(policy) for a in (-1e-7, 1e-7))
            slope = found.stationary_distribution @ (seeking - averse) / 1e-7
            assert found.variance == pytest.approx(slope, rel=1e-4, abs=1e-7)


def test_statistics_of_large_chains():
    slow = rsmdp.policy_statistics(queue(2000), np.ones(2000, int)).stationary_distribution
    geometric = (0.3 / 0.31) ** np.arange(2000)
    assert_allclose(slow, geometric / geometric.sum(), atol=1e-12)
    mdp = garnet(5000)
    fast = rsmdp.policy_statistics(mdp, np.full((5000, 5), 0.2)).stationary_distribution
    state, _, after, p, *_ = mdp.to_outcomes()
    assert_allclose(np.bincount(after, fast[state] * p / 5), fast, atol=1e-14)
    assert fast.sum() == pytest.approx(1)


def test_the_policys_action_keeps_its_value_between_endless_gains_and_losses():
    rows = [
        (0, 0, 1, 0.9, 0),
        (0, 0, 2, 0.1, 0),
        (0, 1, 0, 1, 0, True),
        (1, 0, 1, 1, 1),
        (2, 0, 2, 1, -1),
    ]
    mdp = from_rows(rows)
    assert rsmdp.action_values(mdp, None, rsmdp.solve_total(mdp))[0].tolist() == [np.inf, 0]


def test_two_large_random_wells():
    """Each well sends the same small share to the other, so each gets half of the time."""
    half, rare = 5000, 1e-6
    state, _, after, p, *_ = garnet(half, 1).to_outcomes()
    states = np.arange(2 * half)
    source = np.concatenate([state, state + half, states])
    target = np.concatenate([after, after + half, (states + half) % (2 * half)])
    chances = np.concatenate([p * (1 - rare), p * (1 - rare), np.full(2 * half, rare)])
    mdp = rsmdp.MDP.from_outcomes(source, 0, target, chances, source >= half)
    assert rsmdp.policy_statistics(mdp, 0 * states).mean == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize("flags", [{"horizon": 1}, {"discount": 0.5}, {"total": True}, {}], ids=str)
def test_the_worst_case_tilts_a_random_choice_of_action(flags):
    coin = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [0, 10], terminated=True)
    solution = rsmdp.evaluate(coin, [[0.5, 0.5]], "es:0.5", **flags)
    worst = rsmdp.worst_case_model(coin, "es:0.5", solution)
    assert rsmdp.evaluate(worst, solution, **flags).start_value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("flags", [{"discount": 0.9}, {}], ids=str)
def test_a_random_policys_value_is_its_mean_in_its_worst_case(flags):
    mdp = random_model(4, "episodic")
    chances = np.random.default_rng(0).random(mdp.available.shape) * mdp.available
    solution = rsmdp.evaluate(mdp, chances / chances.sum(axis=1, keepdims=True), "es:0.8", **flags)
    worst = rsmdp.worst_case_model(mdp, "es:0.8", solution)
    assert_allclose(rsmdp.evaluate(worst, solution, **flags).lower, solution.lower, atol=1e-7)


@pytest.mark.parametrize("flags", [{"discount": 0.9}, {"horizon": 2}, {}], ids=str)
@pytest.mark.parametrize("is_random", [False, True])
def test_the_worst_case_keeps_further_costs_with_their_outcomes(flags, is_random):
    mdp = random_model(4, "episodic")
    mdp = mdp.with_initial(np.full(mdp.n_states, 1 / mdp.n_states))
    mdp = mdp.with_costs(double=2 * mdp.to_outcomes().reward)
    solution = rsmdp.solve(mdp, "es:0.6", **flags)
    if is_random:
        uniform = mdp.available / mdp.available.sum(axis=1, keepdims=True)
        solution = rsmdp.evaluate(mdp, uniform, "es:0.6", **flags)
    worst = rsmdp.worst_case_model(mdp, "es:0.6", solution)
    assert_array_equal(worst.costs["double"], 2 * worst.to_outcomes().reward)
