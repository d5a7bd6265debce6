"""The whole return with no horizon and no discount, on models with cycles."""

import math

import gymnasium
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import rsmdp
from rsmdp import (
    MDP,
    ConvergenceError,
    Entropic,
    EVaR,
    Expectation,
    ExpectedShortfall,
    MeanES,
    ValueAtRisk,
    WorstCase,
    solve_static,
)
from rsmdp.cli import main
from tests.solvers.static.paths import follow, random_model

ES = ExpectedShortfall(tail=0.2)
VAR = ValueAtRisk(tail=0.2)
BY_LEVELS = [ES, MeanES(tail=0.3, weight=0.5), VAR]
MEASURES = [*BY_LEVELS, EVaR(tail=0.5), Entropic(aversion=0.05), Expectation(), WorstCase()]
SIGNS = {"costs": lambda x: -abs(x), "gains": abs, "both": lambda x: x}


def model(*rows, initial=0):
    """Each row is a state, an action, a successor, a probability, a reward, and whether it ends."""
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=initial)


def leaky(seed, signs, *, whole=True):
    """Every row ends with probability 0.4 or more, so 60 steps are as good as no end."""
    random, rows = np.random.default_rng(seed), []
    for state, action in np.ndindex(3, 2):
        ending = random.uniform(0.4, 0.6)
        for k, p in enumerate([ending, *(1 - ending) * random.dirichlet([1, 1])]):
            reward = SIGNS[signs](random.integers(-3, 4) if whole else random.normal())
            rows.append((state, action, random.integers(3), p, reward, k == 0))
    return model(*rows, initial=[0.6, 0.4, 0])


def by_table(mdp, measure, steps=60):
    """The optimum, by backward induction over every whole reward so far."""
    y = np.arange(-6 * steps, 6 * steps + 1)
    if measure is VAR:
        utility = -(y < 0.0).astype(float)
    else:
        weight = getattr(measure, "weight", 1)
        utility = (1 - weight) * y + weight / measure.tail * np.minimum(y, 0)
    rows = [
        [mdp.outcomes(state, action) for action in np.flatnonzero(mdp.available[state])]
        for state in range(mdp.n_states)
    ]

    def mean(row, value):  # np.roll spoils 3 entries a step at each end, which are not read.
        return sum(p * np.roll(utility if end else value[to], -int(r)) for p, to, r, end in row)

    value = np.tile(utility, (mdp.n_states, 1))
    for _ in range(steps):
        value = np.array([np.max([mean(row, value) for row in own], axis=0) for own in rows])
    start, y = (mdp.initial @ value)[abs(y) <= 2 * steps], y[abs(y) <= 2 * steps]
    return -y[start >= -measure.tail].min() if measure is VAR else (start - y).max()


def assert_is(solution, value, tol=1e-8):
    assert solution.converged
    if math.isinf(value):
        assert solution.lower == solution.value == solution.upper == value
        return
    assert solution.lower - 1e-11 <= value <= solution.upper + 1e-11
    assert solution.upper - solution.lower <= tol * max(1, abs(value))


def check_against_the_table(seed, signs):
    mdp = leaky(seed, signs)
    for measure in BY_LEVELS:
        solution = solve_static(mdp, measure)
        best = by_table(mdp, measure)
        assert_is(solution, best)
        # The plan is promised to earn the lower bound, which may be within tol of the optimum.
        earned = rsmdp.evaluate(mdp, solution, measure, static=True)
        assert earned.upper - earned.lower <= 1e-7 * max(1, abs(best))
        assert solution.lower <= earned.upper
        assert earned.lower <= best + 1e-11
    plan = solution.policy
    assert VAR.value(*follow(mdp, plan.action, 25, 1)) == best


@pytest.mark.parametrize("signs", SIGNS)
def test_matches_a_table_at_a_long_horizon(signs):
    check_against_the_table(1, signs)


@pytest.mark.exhaustive
@pytest.mark.parametrize("signs", SIGNS)
@pytest.mark.parametrize("seed", range(30))
def test_many_models_match_the_table(seed, signs):
    check_against_the_table(seed, signs)


@pytest.mark.parametrize("signs", SIGNS)
def test_off_a_lattice_the_bounds_hold(signs):
    """Scaling each reward by a factor near 1 moves a return of n steps by under 3e-9 · n."""
    exact = leaky(2, signs)
    o = exact.to_outcomes()
    noise = 1 + 1e-9 * np.random.default_rng(0).uniform(-1, 1, len(o.reward))
    rewards = math.pi * o.reward * noise
    mdp = MDP.from_outcomes(
        o.state, o.action, o.next_state, o.probability, rewards, o.terminated, exact.initial
    )
    for measure in (ES, VAR):
        solution = solve_static(mdp, measure)
        best = math.pi * by_table(exact, measure)
        assert solution.lower - 1e-6 <= best <= solution.upper + 1e-6
        assert solution.upper - solution.lower <= 1e-2 * max(abs(best), 3 * math.pi)
        whole = follow(exact, lambda s, t, x, p=solution.policy: p.action(s, t, math.pi * x), 22, 1)
        assert math.pi * measure.value(*whole) >= solution.lower - 1e-2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_geometric_number_of_steps(sign):
    mdp = model((0, 0, 0, 0.5, sign, False), (0, 0, 0, 0.5, sign, True))
    steps = np.arange(1, 900)
    for measure in [ExpectedShortfall(tail=0.8), ValueAtRisk(tail=0.25), *MEASURES[:-1]]:
        assert_is(solve_static(mdp, measure), measure.value(sign * steps, 0.5**steps))
    assert_is(solve_static(mdp, WorstCase()), 1 if sign > 0 else -math.inf)
    assert_is(solve_static(mdp, Entropic(aversion=-sign)), sign * math.inf)


def test_evar_is_the_best_of_the_entropic_optima():
    mdp = leaky(3, "both")

    def negated(z):
        return -rsmdp.solve_total(mdp, Entropic(aversion=1 / z)).start_value - z * math.log(0.5)

    solution = solve_static(mdp, EVaR(tail=0.5))
    z = 1 / solution.aversion
    assert_is(solution, -minimize_scalar(negated, bounds=(0.9 * z, 1.1 * z)).fun, 2e-8)
    assert -min(map(negated, np.geomspace(z / 2, 4 * z, 9))) <= solution.upper


def test_an_avoidable_dead_end_is_avoided_unless_the_tail_allows_it():
    mdp = model(
        (0, 0, 1, 0.1, 0, False),
        (0, 0, 0, 0.9, 5, True),
        (0, 1, 0, 1.0, 1, True),
        (1, 0, 1, 1.0, -1, False),
    )
    for measure in MEASURES:
        assert_is(solve_static(mdp, measure), 5 if measure is VAR else 1)
    assert_is(solve_static(mdp, ValueAtRisk(tail=0.05)), 1)
    for measure in MEASURES:
        assert_is(
            rsmdp.evaluate(mdp, [0, 0], measure, static=True), 5 if measure is VAR else -np.inf
        )
    assert_is(rsmdp.evaluate(mdp, [0, 0], ValueAtRisk(tail=0.05), static=True), -math.inf)


@pytest.mark.parametrize("chance", [0.5, 0.9])
def test_endless_gains_count_only_beyond_the_tail(chance):
    mdp = model((0, 0, 1, chance, 0, False), (0, 0, 0, 1 - chance, 3, True), (1, 0, 1, 1, 1, False))
    for measure in (ES, VAR):
        assert_is(solve_static(mdp, measure), 3 if chance < 0.8 else math.inf)
    assert_is(solve_static(mdp, MeanES(tail=0.2, weight=0.9)), math.inf)
    assert_is(solve_static(mdp, WorstCase()), 3)
    assert_is(solve_static(mdp, Entropic(aversion=1)), 3 - math.log(1 - chance))


def test_a_free_wait_does_not_spoil_the_worst_case():
    mdp = model((0, 0, 1, 0.5, 0, False), (0, 0, 0, 0.5, 1, True), (1, 0, 0, 1, 0, False))
    for measure in MEASURES:
        assert_is(solve_static(mdp, measure), 1)


def test_a_plan_rests_or_gambles_by_the_reward_so_far():
    """The cycle through 1 and 2 cancels. One can rest in 2, or gamble from 1."""
    mdp = model(
        *[(0, 0, 1, 0.5, reward, False) for reward in (0, 10)],
        (1, 0, 2, 1.0, 1, False),
        *[(1, 1, 1, 0.5, reward, True) for reward in (-3, 4)],
        (2, 0, 1, 1.0, -1, False),
        (2, 1, 2, 1.0, 0, False),
    )
    measure = ValueAtRisk(tail=0.3)
    solution = solve_static(mdp, measure)
    assert_is(solution, 4)
    assert set(rsmdp.simulate(mdp, solution).returns) == {-3, 4, 11}
    assert_is(rsmdp.evaluate(mdp, solution, measure, static=True), 4)


@pytest.mark.parametrize(
    "rows",
    [
        [(0, 0, 1, 1.0, 1, False), (1, 0, 0, 1.0, -1, False)],
        [(0, 0, 0, 0.5, 1, False), (0, 0, 0, 0.5, -1, False), (0, 1, 0, 1.0, 0, True)],
    ],
    ids=["cycle", "fair walk"],
)
def test_rewards_that_oscillate_have_no_sum(rows):
    with pytest.raises(ConvergenceError, match="does not exist") as caught:
        solve_static(model(*rows), ES)
    assert math.isnan(caught.value.solution.value)


def test_a_huge_penalty_that_is_avoided_costs_no_digits():
    rows = [(0, 0, 0, 0.5, -1, False), (0, 0, 0, 0.5, -1, True), (0, 1, 0, 1.0, -1e15, True)]
    steps = np.arange(1, 200)
    assert_is(solve_static(model(*rows), ES), ES.value(-steps, 0.5**steps))


def test_episodes_that_are_too_long_are_refused():
    mdp = model((0, 0, 0, 1 - 1e-9, -1, False), (0, 0, 0, 1e-9, -1, True))
    with pytest.raises(ValueError, match="Pass a horizon or a discount"):
        solve_static(mdp, ES)


def test_the_plan_runs_grades_and_stores(tmp_path):
    env = gymnasium.make("CliffWalkingSlippery-v1")
    assert solve_static(env, "es:0.1").value == pytest.approx(-116.684164, abs=1e-6)
    solution = solve_static(env, "var:0.1")
    assert solution.horizon is None
    assert solution.policy.uses_reward
    rsmdp.save(solution, tmp_path / "plan.npz")
    loaded = rsmdp.load(tmp_path / "plan.npz")
    assert rsmdp.grade(loaded, env, "var:0.1", static=True).regret == pytest.approx(0, abs=1e-8)

    run = loaded.start()
    state, _ = env.reset(seed=0)
    terminated = False
    while not terminated:
        state, reward, terminated, _, _ = env.step(run.act(state))
        run.observe(reward)
    assert run.accumulated == -run.time  # It never falls off the cliff.
    returns = rsmdp.simulate(env, loaded, episodes=2000).returns
    assert np.mean(returns < solution.value) == pytest.approx(0.1, abs=0.02)


def test_a_horizon_that_cuts_episodes_off_is_mentioned():
    mdp = model((0, 0, 0, 0.5, -1, False), (0, 0, 0, 0.5, -1, True))
    short = solve_static(mdp, ES, horizon=3)
    assert short.cut_off == pytest.approx(1 / 8)
    assert "cuts off 12.5% of episodes" in repr(short)
    assert solve_static(mdp, ES, horizon=30).cut_off is None
    assert solve_static(model((0, 0, 0, 1.0, -1, False)), ES, horizon=3).cut_off is None


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "cost"), [("consensus4-steps", 2203.745860), ("resource400", 410.744116)]
)
def test_model_checkers_benchmarks(shared_data, name, cost):
    path = shared_data / "qvbs_more" / f"{name}.umb"
    mdp = rsmdp.read(path, reward="steps", target="tgt", minimize=True)
    assert solve_static(mdp, "es:0.1").value == pytest.approx(-cost, abs=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(300))
def test_the_defaults_are_met(seed):
    mdp = random_model(seed, states=3 + seed % 3, whole=seed % 2 == 0, ending=0.3)
    options = [{}, {"discount": 0.9}, {"horizon": 12}][seed // 2 % 3]
    for measure in MEASURES:
        solution = solve_static(mdp, measure, **options)
        assert solution.lower <= solution.value <= solution.upper


def test_a_cycle_of_rows_that_no_reward_so_far_goes_round_is_evaluated():
    """State 0 goes to 1 only when rich, and 1 goes back only when poor."""
    rows = [(0, 0, 0, 0.5, -1, False), (0, 0, 0, 0.25, 1, False), (0, 0, 0, 0.25, 0, True)]
    rows += [(0, 1, 1, 1.0, 4, False), (1, 0, 0, 1.0, -4, False), (1, 1, 1, 1.0, 0, True)]
    plan = rsmdp.StaticPolicy(
        actions=np.array([[0, 0]]),
        horizon=None,
        discount=1.0,
        switch_cell=np.array([0, 1]),
        switch_level=np.array([2.5, 0.5]),
        switch_action=np.array([1, 1]),
    )
    mdp = model(*rows)
    earned = rsmdp.evaluate(mdp, plan, ES, static=True)
    assert_is(earned, ES.value(*follow(mdp, plan.action, 130, 1)))


def test_evar_of_a_sure_return_is_exact():
    """On the large lake, a careful walk reaches the goal for sure."""
    solution = solve_static(gymnasium.make("FrozenLake8x8-v1"), "evar:0.1")
    assert_is(solution, 1.0, tol=1e-10)


def test_a_quantile_that_is_the_best_return():
    rows = [(0, 0, 0, 1, 1, True), (0, 1, 2, 1, 0, False), (1, 0, 0, 1, 0, True)]
    rows += [(1, 1, 2, 1, 0, False), (2, 0, 1, 0.25, -1, False), (2, 0, 2, 0.75, -1, False)]
    assert_is(solve_static(model(*rows, (2, 1, 2, 1, -3, False)), VAR), 1.0)


def test_a_plan_without_time_is_shown_as_such(tmp_path, capsys):
    assert main(["solve", "CliffWalkingSlippery-v1", "--risk", "var:0.1", "--static"]) == 0
    assert "it changes with the reward so far" in capsys.readouterr().out
    solution = solve_static(gymnasium.make("CliffWalkingSlippery-v1"), "var:0.1")
    ax = rsmdp.plots.policy(solution, time=40, ax=Figure().subplots())
    assert ax.get_xlabel() == "reward accumulated so far, at any time"
    assert min(ax.get_xlim()) < solution.policy.switch_level.min()

    rsmdp.save(model((0, 0, 0, 1.0, -1, False)), tmp_path / "stuck.npz")
    assert main(["solve", str(tmp_path / "stuck.npz"), "--risk", "es:0.1", "--static"]) == 0
    assert "episodes that lose for very long or for ever" in capsys.readouterr().out
