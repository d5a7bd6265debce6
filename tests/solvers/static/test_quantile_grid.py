"""Value-at-risk where there are too many sums to list."""

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, ValueAtRisk, solve_static
from tests.solvers.static.paths import all_distributions, follow, random_model

VAR = ValueAtRisk(tail=0.2)


@pytest.fixture
def on_the_grid(monkeypatch):
    monkeypatch.setattr("rsmdp.solvers.criteria.static._quantile._MOST_EDGES", 0)
    monkeypatch.setattr("rsmdp.solvers.criteria.static._quantile_grid._CHEAP_WORK", 1e6)


@pytest.mark.usefixtures("on_the_grid")
@pytest.mark.parametrize(("whole", "discount"), [(True, 1.0), (False, 1.0), (False, 0.7)])
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(4, 40))]
)
def test_encloses_the_best_of_all_policies(seed, whole, discount):
    mdp = random_model(seed, whole=whole).with_initial(0)
    best = max(VAR.value(*law) for law in all_distributions(mdp, 3, discount))
    solution = solve_static(mdp, VAR, horizon=3, discount=discount)
    assert solution.lower <= VAR.value(*follow(mdp, solution.policy.action, 3, discount))
    assert best <= solution.upper <= solution.lower + (1e-8 if whole else 1e-2)


@pytest.mark.usefixtures("on_the_grid")
def test_a_plan_that_has_become_safe_stays_safe():
    mdp = random_model(3, actions=3)
    solution = solve_static(mdp, VAR, horizon=6)
    assert solution.lower <= VAR.value(*follow(mdp, solution.policy.action, 6, 1))


def test_endless_coin_tosses_are_uniform():
    coin = MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 1])
    solution = solve_static(coin, VAR, discount=0.5, tol=1e-4)
    assert solution.lower <= 0.4 <= solution.upper <= solution.lower + 1e-4


def test_the_machine_meets_the_default():
    rows = [(0, 0, 0, 0.8, 10), (0, 0, 1, 0.2, 10), (1, 0, 1, 0.98, 10), (1, 0, 0, 0.02, -50)]
    rows += [(0, 1, 0, 1, -1), (1, 1, 0, 1, -1)]
    machine = MDP.from_outcomes(*zip(*rows, strict=True), initial=0)
    solution = solve_static(machine, "var:0.1", discount=0.9)
    # A stationary grid of 200,001 points, rounded each way, gives 87.118 and 87.145.
    assert 87.0 <= solution.lower <= 87.145
    assert 87.118 <= solution.upper <= 87.3


@pytest.mark.exhaustive
def test_a_plan_with_many_switches_is_evaluated_at_the_default():
    mdp = random_model(3, ending=0.3)
    solution = solve_static(mdp, "var:0.2", discount=0.9)
    earned = rsmdp.evaluate(mdp, solution, "var:0.2", static=True, discount=0.9)
    assert earned.converged
    returns = rsmdp.simulate(mdp, solution, episodes=100_000).returns
    assert np.mean(returns < earned.lower) <= 0.205
    assert np.mean(returns <= earned.upper) >= 0.195
