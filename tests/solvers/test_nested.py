"""The discounted and finite-horizon criteria, for every kind of measure."""

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsmdp
from tests.solvers.models import forest, from_rows, garnet, queue, tangle
from tests.solvers.oracles import FAMILIES, backed_up, entropic, policies, random_model


class Pessimist(rsmdp.RiskMeasure):
    def value(self, outcomes, probabilities):
        return 0.7 * outcomes @ probabilities + 0.3 * outcomes.min()


MEASURES = [
    rsmdp.Expectation(),
    rsmdp.Entropic(aversion=2),
    rsmdp.Entropic(aversion=-2),
    rsmdp.WorstCase(),
    rsmdp.ValueAtRisk(tail=0.4),
    rsmdp.ExpectedShortfall(tail=0.4),
    rsmdp.MeanES(tail=0.2, weight=0.5),
    rsmdp.EVaR(tail=0.6),
    rsmdp.Expectile(level=0.2),
    rsmdp.Expectile(level=0.8),
    rsmdp.MinVar(stress=1),
    Pessimist(),
]
each_measure = pytest.mark.parametrize("measure", MEASURES, ids=repr)


def test_forest():
    discounted = rsmdp.solve_discounted(forest(), discount=0.96)
    assert_allclose(discounted.value, [74.6496, 78.1056, 82.1056], rtol=1e-8)
    steps = rsmdp.solve_horizon(forest(), horizon=3, discount=0.9)
    assert_allclose(steps.value[0], [2.6973, 5.9373, 9.9373], rtol=1e-12)
    assert (steps.value.shape, steps.policy.shape) == ((4, 3), (3, 3))


@pytest.mark.parametrize("discount", [0, 1e-300, 1e-9, 0.5, 0.99, 0.9999])
@pytest.mark.parametrize("family", FAMILIES)
def test_expected_values_match_enumeration(family, discount):
    for seed in range(8):
        mdp = random_model(seed, family)
        state, action, after, p, reward, ended = mdp.to_outcomes()
        values = {}
        for policy in policies(mdp):
            P, mean = np.zeros((mdp.n_states,) * 2), np.zeros(mdp.n_states)
            used = np.array(policy)[state] == action
            np.add.at(P, (state[used], after[used]), (p * ~ended)[used])
            np.add.at(mean, state[used], (p * reward)[used])
            values[policy] = np.linalg.solve(np.eye(len(P)) - discount * P, mean)
        best = np.max(list(values.values()), axis=0)
        solution = rsmdp.solve_discounted(mdp, discount=discount)
        oracle_error = 1e-15 * (1 + abs(best).max()) / (1 - discount)
        assert (solution.lower <= values[tuple(solution.policy)] + oracle_error).all()
        assert (best <= solution.upper + oracle_error).all()
        assert (solution.upper - solution.lower <= 1e-8 * np.maximum(1, abs(best))).all()


@each_measure
def test_discounted_values_are_the_limit_of_the_recursion(measure):
    for family in FAMILIES:
        mdp = random_model(1, family, n_states=3)
        value = np.zeros(3)
        for _ in range(45):
            value = backed_up(mdp, measure, 0.5 * value).max(axis=1)
        solution = rsmdp.solve_discounted(mdp, measure, discount=0.5)
        assert (solution.lower - 1e-12 <= value).all()
        assert (value <= solution.upper + 1e-12).all()
        assert_allclose(solution.value, value, atol=1e-8, rtol=1e-8)


@each_measure
def test_a_discount_near_one_takes_few_sweeps_on_any_structure(measure):
    for family in FAMILIES:
        for seed in range(4):
            mdp = random_model(seed, family)
            solution = rsmdp.solve_discounted(mdp, measure, discount=0.9999, max_iterations=2000)
            best = backed_up(mdp, measure, 0.9999 * solution.value).max(axis=1)
            # A residual of d leaves the value within d / (1 - discount).
            assert_allclose(best, solution.value, atol=1e-12 * (1 + abs(best).max()) + 1e-11)


@pytest.mark.parametrize(
    "measure", [entropic(0), entropic(0.1), rsmdp.ExpectedShortfall(tail=0.9)], ids=repr
)
def test_a_slow_queue_with_a_discount_near_one(measure):
    assert rsmdp.solve_discounted(queue(2000), measure, discount=0.9999).iterations < 300


@pytest.mark.parametrize("measure", MEASURES[:9], ids=repr)
def test_skipping_rows_changes_nothing_on_a_large_model(measure):
    mdp = garnet(1000, per_outcome=True)
    _, _, after, p, reward, _ = (column.reshape(1000, 5, 10) for column in mdp.to_outcomes())
    solution = rsmdp.solve_discounted(mdp, measure, discount=0.9)
    values = measure.value(reward + 0.9 * solution.value[after], p)
    assert_allclose(values.max(axis=1), solution.value, rtol=1e-8)
    assert_allclose(values[np.arange(1000), solution.policy], solution.value, rtol=1e-8)
    steps, value = rsmdp.solve_horizon(mdp, measure, horizon=4), np.zeros(1000)
    for _ in range(4):
        value = measure.value(reward + value[after], p).max(axis=1)
    assert_allclose(steps.value[0], value, rtol=1e-12)


@each_measure
def test_finite_horizons_match_the_recursion_and_the_unrolled_tree(measure):
    mdp = random_model(3, "episodic", n_states=3)
    value = terminal = np.array([1.0, -2.0, 0.5])
    solution = rsmdp.solve_horizon(mdp, measure, horizon=3, discount=0.9, terminal_reward=terminal)
    for time in (2, 1, 0):
        values = backed_up(mdp, measure, 0.9 * value)
        assert_allclose(rsmdp.action_values(mdp, measure, solution, time=time), values, atol=1e-12)
        value = values.max(axis=1)
        assert (solution.lower[time] <= value).all()
        assert (value <= solution.upper[time]).all()
        assert_allclose(solution.value[time], value, atol=1e-12)
    plain = rsmdp.solve_horizon(mdp, measure, horizon=3)
    tree = rsmdp.ScenarioTree.from_mdp(mdp, plain.policy, horizon=3, start=0)
    assert -tree.nested_risk(measure)[0][0] == pytest.approx(plain.value[0, 0], abs=1e-12)


@each_measure
def test_all_zero_rewards(measure):
    mdp = from_rows([(0, 0, 0, 0.5, 0), (0, 0, 1, 0.5, 0), (1, 0, 1, 1, 0)])
    assert rsmdp.solve_discounted(mdp, measure, discount=0.99).value.tolist() == [0, 0]
    assert not rsmdp.solve_horizon(mdp, measure, horizon=5).value.any()


def test_nothing_follows_termination():
    value = rsmdp.solve_discounted(gymnasium.make("CliffWalking-v1"), discount=0.9).value
    assert value[36] == pytest.approx(-(1 - 0.9**13) / 0.1, rel=1e-8)


def test_a_horizon_of_zero():
    solution = rsmdp.solve_horizon(forest(), horizon=0, terminal_reward=[1, 2, 3])
    assert (solution.value.tolist(), solution.policy.shape) == ([[1, 2, 3]], (0, 3))


def test_an_unfinished_solve_keeps_valid_bounds():
    with pytest.raises(rsmdp.ConvergenceError) as caught:
        rsmdp.solve_discounted(forest(), discount=0.96, max_iterations=2)
    assert caught.value.solution.lower[0] < 74.6496 < caught.value.solution.upper[0]


def test_a_warm_start_saves_sweeps():
    cold = rsmdp.solve_discounted(garnet(200), discount=0.99)
    assert rsmdp.solve_discounted(garnet(200), discount=0.99, warm_start=cold).iterations <= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 1}, "solve_total"),
        ({"discount": 1.5}, "discount must be"),
        ({"discount": "0.9"}, "discount must be"),
        ({"horizon": -1}, "horizon must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"horizon": 10**12}, "the limit for 3 states"),
        ({"horizon": 2, "terminal_reward": [1]}, "terminal_reward has shape"),
        ({"total": True, "discount": 0.9}, "cannot be combined"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rsmdp.solve(forest(), **options)


def test_a_measure_that_breaks_its_declared_axioms_is_refused():
    class Halved(rsmdp.RiskMeasure):
        def value(self, outcomes, probabilities):
            return 0.5 * outcomes @ probabilities

    class Wary(rsmdp.RiskMeasure):
        def value(self, outcomes, probabilities):
            mean = outcomes @ probabilities
            return mean - (outcomes - mean) ** 2 @ probabilities

    for measure, axiom in [(Halved(), "cash-additive"), (Wary(), "monotone")]:
        with pytest.raises(ValueError, match=f"not {axiom}"):
            rsmdp.solve_discounted(forest(), measure, discount=0.9)


@pytest.mark.parametrize(("seed", "tail"), [(89, 0.3), (381, 0.6)])
def test_a_quantile_is_no_slower_near_a_discount_of_one(seed, tail):
    mdp, measure = tangle(seed), rsmdp.ValueAtRisk(tail=tail)
    solution = rsmdp.solve_discounted(mdp, measure, discount=0.9999, max_iterations=500)
    best = backed_up(mdp, measure, 0.9999 * solution.value).max(axis=1)
    assert_allclose(best, solution.value, atol=1e-6)
