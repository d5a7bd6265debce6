"""ES and VaR with unequal rewards, at horizons too long for tables by time and state."""

import tracemalloc

import gymnasium
import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, ExpectedShortfall, MeanES, ValueAtRisk, solve_static
from rsmdp.solvers.criteria.static import _far_horizon, _quantile, _quantile_grid, _reach, _routes
from tests.solvers.static.assorted import table_optimum
from tests.solvers.static.paths import follow, random_model

MEASURES = [ExpectedShortfall(tail=0.3), MeanES(tail=0.1, weight=0.6), ValueAtRisk(tail=0.3)]


def refuse(problem, **_):
    raise ValueError("no rule for each time")


@pytest.fixture
def only_until_termination(monkeypatch):
    monkeypatch.setattr(_far_horizon, "_LEAST_WORK", 0)
    monkeypatch.setattr(_routes, "solve_shortfall", refuse)
    monkeypatch.setattr(_routes, "solve_quantile", refuse)


def episodic(seed):
    """With an odd seed, steps cost, the end pays, and action 1 never ends. Else all end soon."""
    random, rows = np.random.default_rng(seed), []
    least, stop = (-3, 0) if seed % 2 else (-1, 3)
    for state, action in np.ndindex(3, 2):
        ending = 0.0 if seed % 2 and action else random.uniform(0.25, 0.7)
        for chance in (1 - ending) * random.dirichlet([1, 1]):
            rows.append(
                (state, action, random.integers(3), chance, random.integers(least, stop), False)
            )
        rows.append((state, action, 0, ending, random.integers(-2, 6), True))
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=[0.6, 0.4, 0])


def count_checked(seed, horizon):
    """A loose tol lets through the bounds that the horizon has widened."""
    mdp = episodic(seed)
    count = 0
    for measure in MEASURES:
        try:
            solution = solve_static(mdp, measure, horizon=horizon, tol=0.3)
        except ValueError:
            continue
        best = table_optimum(mdp, measure, horizon, 1, np.arange(-200.0, 201))
        earned = measure.value(*follow(mdp, solution.policy.action, horizon, 1))
        assert solution.lower - 1e-9 <= earned <= best + 1e-9 <= solution.upper + 2e-9
        count += 1
    return count


@pytest.mark.usefixtures("only_until_termination")
@pytest.mark.parametrize("seed", range(2))
def test_the_bounds_until_termination_allow_for_the_horizon(seed):
    assert count_checked(seed, 20) >= 2


@pytest.mark.exhaustive
@pytest.mark.usefixtures("only_until_termination")
@pytest.mark.parametrize("horizon", [9, 13, 20])
def test_they_do_so_on_many_models(horizon):
    assert sum(count_checked(seed, horizon) for seed in range(30)) >= 15


@pytest.mark.parametrize("horizon", [3000, 10**9])
def test_a_far_horizon_gives_the_value_until_termination(horizon):
    cliff = gymnasium.make("CliffWalkingSlippery-v1")
    solution = solve_static(cliff, "es:0.1", horizon=horizon)
    assert solution.value == pytest.approx(-116.684164, abs=1e-6)
    assert solution.upper - solution.lower <= 1e-8 * 116.7
    assert solution.policy.actions.shape == (1, 48)
    assert (solution.policy.horizon, solution.cut_off) == (horizon, None)


def test_gains_with_a_far_horizon():
    """The return is 2 less than thrice the steps, whose ES is 1.4375."""
    mdp = MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [3, 1], [False, True])
    solution = solve_static(mdp, "es:0.8", horizon=10**7)
    assert solution.lower <= 3 * 1.4375 - 2 <= solution.upper <= solution.lower + 1e-7


def test_a_far_plan_for_taxi_evaluates_simulates_and_stores(tmp_path):
    name = next(name for name in gymnasium.registry if name.startswith("Taxi-"))
    taxi = gymnasium.make(name)
    solution = solve_static(taxi, "es:0.1", horizon=2000)
    # Nothing is random but the start, so each start's shortest way is best.
    shortest = rsmdp.solve_horizon(taxi, horizon=30).value[0]
    expected = ExpectedShortfall(tail=0.1).value(shortest, taxi.unwrapped.initial_state_distrib)
    assert solution.value == pytest.approx(expected, abs=1e-7)
    rsmdp.save(solution, tmp_path / "plan.npz")
    stored = rsmdp.load(tmp_path / "plan.npz")
    earned = rsmdp.evaluate(taxi, stored, "es:0.1", static=True, horizon=2000)
    assert earned.value == pytest.approx(expected, abs=1e-7)
    assert rsmdp.simulate(taxi, stored, episodes=100).terminated.all()


def act_as_if_large(monkeypatch):
    monkeypatch.setattr(_reach, "_FEW_CELLS", 0)
    monkeypatch.setattr(_quantile_grid, "_FEW_CELLS", 0)
    monkeypatch.setattr(_quantile, "_MOST_EDGES", 0)
    monkeypatch.setattr("rsmdp.solvers.criteria.static._problem.MANY_DECISIONS", 1)
    monkeypatch.setattr("rsmdp.policies._policy.MANY_DECISIONS", 1)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
@pytest.mark.parametrize("whole", [True, False])
def test_few_times_and_small_integers_change_nothing(measure, whole, monkeypatch, tmp_path):
    monkeypatch.setattr(_quantile, "_MOST_EDGES", 0)
    monkeypatch.setattr(_quantile_grid, "_CHEAP_WORK", 1e5)
    mdp = random_model(3, actions=3, whole=whole, ending=0.05)
    usual = solve_static(mdp, measure, horizon=8)
    act_as_if_large(monkeypatch)
    lean = solve_static(mdp, measure, horizon=8)
    assert (lean.lower, lean.upper) == (usual.lower, usual.upper)
    assert lean.policy.actions.itemsize == 1
    assert np.array_equal(lean.policy.actions, usual.policy.actions)
    assert np.array_equal(lean.policy.switch_level, usual.policy.switch_level)

    rsmdp.save(lean, tmp_path / "plan.npz")
    law = rsmdp.return_distribution(mdp, rsmdp.load(tmp_path / "plan.npz"))
    assert measure.value(*law) == pytest.approx(
        measure.value(*follow(mdp, lean.policy.action, 8, 1))
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("measure", ["es:0.1", "var:0.1"])
def test_a_rule_for_each_time_takes_a_few_bytes_a_decision(measure, monkeypatch):
    """A ring of states never ends. Its first state costs 2, and any other 1."""
    act_as_if_large(monkeypatch)
    size, horizon = 400, 900
    states = np.arange(size)
    ring = MDP.from_outcomes(
        states, 0, (states + 1) % size, 1.0, -1.0 - (states == 0), initial=np.full(size, 1 / size)
    )
    solve_static(ring, measure, horizon=200)  # This compiles.
    tracemalloc.start()
    solution = solve_static(ring, measure, horizon=horizon)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert solution.value == pytest.approx(-903)
    assert peak < 10 * size * horizon


@pytest.mark.exhaustive
def test_a_large_model_with_unequal_costs(shared_data):
    """Episodes take about 400 steps, so the horizon changes nothing."""
    path = shared_data / "qvbs_more" / "resource400.umb"
    mdp = rsmdp.read(path, reward="steps", target="tgt", minimize=True)
    table = mdp.to_outcomes()
    paid = table.reward - 5.0 * table.terminated
    columns = table.state, table.action, table.next_state, table.probability, paid, table.terminated
    solution = solve_static(
        MDP.from_outcomes(*columns, initial=mdp.initial), "es:0.1", horizon=3000
    )
    assert solution.value == pytest.approx(-410.744116 - 5, abs=1e-5)
