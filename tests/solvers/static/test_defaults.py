"""No call about the whole return fails at its defaults, on small models of many kinds."""

import math

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, EVaR, ExpectedShortfall, MeanES, ValueAtRisk, WorstCase, solve_static
from rsmdp.solvers.criteria.static import _evaluation
from tests.solvers.static.assorted import assorted, optimum
from tests.solvers.static.paths import follow, random_model

MEASURES = [
    ExpectedShortfall(tail=0.3),
    MeanES(tail=0.1, weight=0.6),
    ValueAtRisk(tail=0.3),
    EVaR(tail=0.4),
    WorstCase(),
]


def check(seed, tmp_path):
    case = assorted(seed)
    solution = solve_static(case.mdp, case.measure, **case.criterion)
    rsmdp.save(solution, tmp_path / "plan.npz")
    stored = rsmdp.load(tmp_path / "plan.npz")
    earned = rsmdp.evaluate(case.mdp, stored, case.measure, static=True, **case.criterion)
    assert earned.lower <= earned.value <= earned.upper
    assert earned.lower <= solution.upper
    assert earned.upper >= solution.lower
    return case, solution


@pytest.mark.parametrize("seed", [0, 71, 120, 123])
def test_plans_are_solved_stored_and_evaluated(seed, tmp_path):
    check(seed, tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100))
def test_many_models_match_the_recursion(seed, tmp_path):
    case, solution = check(seed, tmp_path)
    if math.isfinite(solution.value):
        best, error = optimum(case)
        error *= max(abs(best), case.unit or 1)
        assert solution.lower - error <= best <= solution.upper + error


@pytest.fixture
def no_room_to_list(monkeypatch):
    monkeypatch.setattr(_evaluation, "USUAL_ATOMS", 1)
    monkeypatch.setattr("rsmdp.solvers.criteria.static._quantile_grid._CHEAP_WORK", 1e5)


@pytest.mark.usefixtures("no_room_to_list")
@pytest.mark.parametrize("measure", MEASURES, ids=repr)
@pytest.mark.parametrize(("whole", "discount"), [(True, 1.0), (False, 0.8)])
def test_rules_by_time_are_evaluated_backward(measure, whole, discount):
    mdp = random_model(5, outcomes=3, whole=whole)
    rules = np.array([[time % 3 % 2, 0, 0] for time in range(7)])
    found = rsmdp.evaluate(mdp, rules, measure, static=True, horizon=7, discount=discount)
    true = measure.value(*follow(mdp, lambda state, time, _: rules[time, state], 7, discount))
    assert found.lower - 1e-12 <= true <= found.upper + 1e-12
    is_rounded = isinstance(measure, ValueAtRisk) and not whole
    assert found.upper - found.lower <= (0.02 if is_rounded else 1e-6)
    assert np.array_equal(found.policy.actions, rules)


@pytest.mark.usefixtures("no_room_to_list")
def test_a_random_rule_and_an_endless_last_one_are_evaluated_backward():
    """A fair choice of 0 or 1, and then endless tosses at discount ½, are uniform from 0 to 2."""
    rows = [(0, 0, 0, 1.0, 0, False), (0, 1, 0, 1.0, 1, False), (0, 2, 0, 1.0, 9, True)]
    rows += [(0, 3, 0, 0.5, 0, False), (0, 3, 0, 0.5, 1, False)]
    mdp = MDP.from_outcomes(*zip(*rows, strict=True))
    rules = np.array([[[0.5, 0.5, 0, 0]], [[0, 0, 0, 1.0]]])
    plan = rsmdp.StaticPolicy(actions=rules, horizon=None, discount=0.5)
    for measure, true in [("es:0.2", 0.2), ("var:0.2", 0.4), (WorstCase(), 0.0)]:
        found = rsmdp.evaluate(mdp, plan, measure, static=True, discount=0.5)
        assert found.lower <= true <= found.upper <= found.lower + 0.02


@pytest.mark.parametrize("change", ["start", "measure", "model"])
def test_a_plan_gets_no_lower_bound_from_another_problem(change, monkeypatch):
    """With few atoms the optimum's bounds are used, which must be those of the new problem."""
    for name in ("USUAL_ATOMS", "MANY_ATOMS", "_FEWEST_ATOMS"):
        monkeypatch.setattr(_evaluation, name, 2)
    mdp, measure = random_model(3, actions=3, ending=0.05), MEASURES[0]
    plan = solve_static(mdp, measure, horizon=7).policy
    assert plan.uses_reward
    if change == "start":
        mdp = mdp.with_initial(2)
    elif change == "measure":
        measure = ExpectedShortfall(tail=0.05)
    else:
        mdp = random_model(3, actions=3, ending=0.05, scale=3.0)
    found = rsmdp.evaluate(mdp, plan, measure, static=True, horizon=7, strict=False)
    assert found.lower - 1e-12 <= measure.value(*follow(mdp, plan.action, 7, 1)) <= found.upper


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("seed", "measure"),
    [(15, MeanES(tail=0.3, weight=0.7)), (65, EVaR(tail=0.9)), (1175, rsmdp.Expectation())],
)
def test_a_plan_with_memory_is_scored_under_another_measure(seed, measure):
    case = assorted(seed)
    solution = solve_static(case.mdp, case.measure, **case.criterion)
    found = rsmdp.evaluate(case.mdp, solution, measure, static=True, **case.criterion)
    returns = rsmdp.simulate(case.mdp, solution, episodes=200_000).returns
    noise = 0.02 * returns.std()
    assert found.lower - noise <= measure.value(returns) <= found.upper + noise


@pytest.mark.parametrize("measure", [*MEASURES, rsmdp.Expectation()], ids=repr)
@pytest.mark.parametrize("atoms", [1, 30])
def test_merged_paths_enclose_the_value(measure, atoms, monkeypatch):
    for name in ("USUAL_ATOMS", "MANY_ATOMS"):
        monkeypatch.setattr(_evaluation, name, atoms)
    monkeypatch.setattr(_evaluation, "_within_the_optimum", lambda best, *_: best)
    mdp = random_model(3, actions=3, ending=0.2)
    plan = solve_static(mdp, MEASURES[0], horizon=8, discount=0.8).policy
    assert plan.uses_reward
    found = rsmdp.evaluate(mdp, plan, measure, static=True, horizon=8, discount=0.8, strict=False)
    assert found.lower <= measure.value(*follow(mdp, plan.action, 8, 0.8)) <= found.upper
