"""The whole return with a horizon, where every step pays the same until the episode is over."""

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, ExpectedShortfall, MeanES, ValueAtRisk, solve_static
from rsmdp.solvers.criteria.static import _lengths, _quantile
from tests.solvers.static.paths import follow

MEASURES = [ExpectedShortfall(tail=0.3), MeanES(tail=0.1, weight=0.6), ValueAtRisk(tail=0.3)]


def racing(seed, reward):
    """Five states pay the reward. Episodes terminate, or come to rest in a sixth."""
    random, rows = np.random.default_rng(seed), [(5, 0, 5, 1.0, 0.0, False)]
    for state, action in np.ndindex(5, 2):
        for p in random.dirichlet(np.ones(3) / 2):
            rows.append((state, action, random.integers(6), p, reward, random.random() < 0.05))
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=[0.6, 0.38, 0, 0, 0, 0.02])


def by_recursion(mdp, measure, horizon, reward):
    """The optimum, by backward induction over every reward so far less the threshold."""
    y = np.arange(-2 * horizon, 2 * horizon + 1)
    is_quantile = isinstance(measure, ValueAtRisk)
    weight = getattr(measure, "weight", 1)
    utility = (1 - weight) * y + weight / measure.tail * np.minimum(y, 0)
    if is_quantile:
        utility = -1.0 * (y < 0)
    rows = [
        [mdp.outcomes(state, action) for action in np.flatnonzero(mdp.available[state])]
        for state in range(mdp.n_states)
    ]

    def mean(row, value):  # np.roll spoils one entry a step at an end, which is not read.
        return sum(
            p * np.roll(utility if ends else value[to], -int(np.sign(r))) for p, to, r, ends in row
        )

    value = np.tile(utility, (mdp.n_states, 1))
    for _ in range(horizon):
        value = np.array([np.max([mean(row, value) for row in own], axis=0) for own in rows])
    start, y = (mdp.initial @ value)[abs(y) <= horizon], y[abs(y) <= horizon]
    return abs(reward) * (-y[start >= -measure.tail].min() if is_quantile else (start - y).max())


@pytest.fixture
def as_if_large(monkeypatch):
    """There is no room for a rule for each time, nor for a graph of all sums."""
    monkeypatch.setattr(_lengths, "_MOST_CELLS", 0)
    monkeypatch.setattr(_quantile, "_MOST_EDGES", 0)


def check(seed, reward, horizon):
    mdp = racing(seed, reward)
    for measure in MEASURES:
        solution = solve_static(mdp, measure, horizon=horizon)
        best = by_recursion(mdp, measure, horizon, reward)
        assert solution.lower - 1e-12 <= best <= solution.upper + 1e-12
        assert solution.upper - solution.lower <= 1e-8 * max(abs(best), abs(reward))
        law = follow(mdp, solution.policy.action, horizon, 1)
        assert measure.value(*law) >= solution.lower - 1e-12


@pytest.mark.parametrize("reward", [-0.3, 2.0])
@pytest.mark.parametrize(("seed", "horizon"), [(0, 1), (1, 6), (2, 25)])
def test_rules_by_time_match_the_recursion(seed, horizon, reward):
    check(seed, reward, horizon)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("reward", [-0.3, 2.0])
@pytest.mark.parametrize(("seed", "horizon"), [(0, 1), (1, 6), (2, 25)])
def test_switches_match_the_recursion(seed, horizon, reward):
    check(seed, reward, horizon)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("reward", [-1.0, 0.1])
@pytest.mark.parametrize("seed", range(40))
def test_many_models_match_the_recursion(seed, reward):
    check(seed, reward, 2 + seed)


def gamble():
    """A sure way takes 4 steps. A gamble ends with probability 0.4 at each step."""
    rows = [(0, 0, 1, 1.0, False), (0, 1, 0, 0.4, True), (0, 1, 0, 0.6, False)]
    rows += [(1, 0, 2, 1.0, False), (2, 0, 3, 1.0, False), (3, 0, 3, 1.0, True)]
    state, action, successor, chance, ends = zip(*rows, strict=True)
    return MDP.from_outcomes(state, action, successor, chance, -1.0, ends, initial=0)


def test_a_lost_cause_still_gets_the_best_mean():
    solution = solve_static(gamble(), "es:0.1", horizon=3)
    assert solution.value == -3
    assert [solution.policy.action(0, time) for time in (0, 1)] == [1, 1]
    gambles_last = solution.policy.action(0, 2)  # Either action costs one step.
    assert solution.cut_off == pytest.approx(0.6 ** (2 + gambles_last))


@pytest.mark.usefixtures("as_if_large")
def test_a_plan_of_switches_runs_evaluates_and_stores(tmp_path):
    mdp = gamble()
    solution = solve_static(mdp, MEASURES[0], horizon=25)
    assert solution.policy.uses_reward
    assert len(solution.policy.actions) == 1
    rsmdp.save(solution, tmp_path / "plan.npz")
    stored = rsmdp.load(tmp_path / "plan.npz")
    earned = rsmdp.evaluate(mdp, stored, MEASURES[0], static=True, horizon=25)
    assert earned.value == pytest.approx(solution.value, abs=1e-7)
    sample = rsmdp.simulate(mdp, stored, episodes=20_000)
    assert MEASURES[0].value(sample.returns) == pytest.approx(solution.value, rel=0.03)


@pytest.mark.exhaustive
def test_a_long_horizon_on_a_large_model(shared_data):
    """The value is that of the plain recursion in experiments/benchmarks/whole_return.py."""
    path = shared_data / "qvbs_more" / "consensus4-steps.umb"
    mdp = rsmdp.read(path, reward="steps", target="tgt", minimize=True)
    assert solve_static(mdp, "es:0.1", horizon=3000).value == pytest.approx(-2140.247711, abs=1e-6)
