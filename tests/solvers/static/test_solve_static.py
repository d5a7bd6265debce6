import math
import re

import gymnasium
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import rsmdp
from experiments.benchmarks.limits import inventory
from rsmdp import (
    MDP,
    ConvergenceError,
    Entropic,
    EVaR,
    Expectation,
    ExpectedShortfall,
    MeanES,
    WorstCase,
    solve_static,
)
from tests.solvers.static.paths import all_distributions, follow, random_model

MEASURES = [
    Expectation(),
    WorstCase(),
    Entropic(aversion=0.8),
    Entropic(aversion=-1.5),
    EVaR(tail=0.6),
    EVaR(tail=0.1),
    ExpectedShortfall(tail=0.3),
    MeanES(tail=0.15, weight=0.6),
]
ES = ExpectedShortfall(tail=0.2)
ORACLE = 1e-13  # The rounding of the oracles themselves.


def model(rows, **options):
    return MDP.from_outcomes(*zip(*rows, strict=True), **options)


def coin(high=1.0):
    return model([(0, 0, 0, 0.5, 0.0), (0, 0, 0, 0.5, high)])


def assert_encloses(solution, value, scale=1.0):
    assert solution.lower - ORACLE * scale <= value <= solution.upper + ORACLE * scale
    assert solution.lower <= solution.value <= solution.upper


@pytest.mark.parametrize(("whole", "discount"), [(True, 1.0), (False, 1.0), (False, 0.7)])
@pytest.mark.parametrize("seed", range(5))
def test_matches_every_history_dependent_policy(seed, whole, discount):
    mdp = random_model(seed, whole=whole)
    mdp = mdp.with_initial(0) if seed % 2 else mdp
    horizon = 3 if seed % 2 else 2
    laws = all_distributions(mdp, horizon, discount)
    for measure in MEASURES:
        best = max(measure.value(*law) for law in laws)
        solution = solve_static(mdp, measure, horizon=horizon, discount=discount)
        assert_encloses(solution, best)
        assert solution.upper - solution.lower <= 1e-8 * max(1, abs(best))
        assert_encloses(
            solution, measure.value(*follow(mdp, solution.policy.action, horizon, discount))
        )


def test_the_tail_is_not_split_over_the_starts():
    rows = [(0, 0, 2, 0.25, -300), (0, 0, 2, 0.75, 300), (0, 1, 2, 1, 0), (1, 0, 2, 1, 100)]
    rows += [(0, 2, 2, 0.5, -50), (0, 2, 2, 0.5, 250), (2, 0, 2, 1, 0)]
    mdp = model(rows, initial=[0.5, 0.5, 0])
    for options in [{"horizon": 1}, {"horizon": 4}, {"discount": 0.9}, {"discount": 0}]:
        solution = solve_static(mdp, ExpectedShortfall(tail=0.5), **options)
        assert solution.value == pytest.approx(25, abs=1e-7)
        assert solution.upper - solution.lower <= 25e-8
        assert solution.policy.action(0) == solution.policy.actions[0, 0] == 2
        assert not solution.policy.uses_reward


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_on_a_coarse_grid(seed, whole):
    mdp, discount = random_model(seed, actions=3, whole=whole, ending=0.05), 1 if whole else 0.9
    measure = MeanES(tail=0.1, weight=0.9) if seed % 2 else ES
    options = {"horizon": 8, "discount": discount}
    exact = solve_static(mdp, measure, **options, tol=1e-9)
    assert_encloses(exact, measure.value(*follow(mdp, exact.policy.action, 8, discount)))
    for resolution in (4, 12):
        rough = solve_static(mdp, measure, **options, resolution=resolution, strict=False)
        assert rough.upper >= exact.lower
        assert_encloses(rough, measure.value(*follow(mdp, rough.policy.action, 8, discount)))


def test_a_lattice_is_exact_over_a_long_horizon():
    horizon, counts = 300, np.arange(301)
    binomial = [math.comb(horizon, k) / 2**horizon for k in counts.tolist()]
    solution = solve_static(coin(0.1), ES, horizon=horizon)
    assert_encloses(solution, ES.value(0.1 * counts, binomial))
    assert solution.upper - solution.lower <= 1e-8 * solution.value


def test_a_lattice_matches_a_table_over_the_accumulated_reward():
    mdp, horizon = random_model(3, states=6, actions=3, outcomes=3, whole=True, ending=0), 25
    y = np.arange(-260, 261)
    value = np.tile(np.minimum(y, 0) / ES.tail, (6, 1))
    for _ in range(horizon):  # np.roll spoils 5 entries a step at each end, which are not read.
        value = np.array(
            [
                np.max(
                    [
                        sum(p * np.roll(value[to], -int(r)) for p, to, r, _ in mdp.outcomes(s, a))
                        for a in np.flatnonzero(mdp.available[s])
                    ],
                    axis=0,
                )
                for s in range(6)
            ]
        )
    solution = solve_static(mdp, ES, horizon=horizon)
    assert_encloses(solution, (mdp.initial @ value - y)[np.abs(y) <= 130].max())
    assert solution.upper - solution.lower <= 1e-8 * abs(solution.value)


def test_endless_coin_tosses_at_discount_one_half_are_uniform():
    def entropic(a):
        return -math.log(-math.expm1(-2 * a) / (2 * a)) / a

    search = minimize_scalar(lambda a: -entropic(a) - math.log(0.2) / a, bounds=(1, 50))
    for measure, value in [
        (Entropic(aversion=3), entropic(3)),
        (Entropic(aversion=-3), entropic(-3)),
        (EVaR(tail=0.2), -search.fun),
        (ES, 0.2),
        (MeanES(tail=0.2, weight=0.25), 0.8),
        (WorstCase(), 0),
    ]:
        solution = solve_static(coin(), measure, discount=0.5, tol=1e-8)
        assert_encloses(solution, value)
        assert solution.upper - solution.lower <= 1e-8 * max(1, value)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_no_horizon_is_the_limit_of_long_ones(measure):
    mdp = random_model(4, ending=0.05)
    endless = solve_static(mdp, measure, discount=0.6, tol=1e-5)
    long = solve_static(mdp, measure, horizon=70, discount=0.6, tol=1e-5)
    assert endless.lower <= long.upper + ORACLE
    assert long.lower <= endless.upper + ORACLE
    law = rsmdp.return_distribution(mdp, endless, max_atoms=20_000)
    assert measure.value(*law) == pytest.approx(endless.value, abs=law.error + 1e-4)


def test_a_huge_discounted_horizon_costs_no_more_than_none():
    solution = solve_static(coin(), Entropic(aversion=1), horizon=10**12, discount=0.5)
    assert_encloses(solution, -math.log(-math.expm1(-2) / 2))
    assert solution.horizon == solution.policy.horizon == 10**12


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e9, 1e100])
@pytest.mark.parametrize("measure", [EVaR(tail=0.3), ES], ids=repr)
def test_any_reward_scale(measure, scale):
    laws = all_distributions(random_model(1).with_initial(0), 3, 0.9)
    best = scale * max(measure.value(*law) for law in laws)
    mdp = random_model(1, scale=scale).with_initial(0)
    solution = solve_static(mdp, measure, horizon=3, discount=0.9)
    assert_encloses(solution, best, scale)
    assert solution.value == pytest.approx(best, rel=1e-7, abs=0)


def test_evar_finds_the_higher_of_two_peaks():
    # The first action peaks at a small aversion; the second, by a hair, in the worst case.
    risky = EVaR(tail=0.9).value([0, 10])
    for sure in (risky - 1e-6, risky + 1e-6):
        mdp = model([(0, 0, 0, 0.5, 0), (0, 0, 0, 0.5, 10), (0, 1, 0, 1, sure)])
        solution = solve_static(mdp, EVaR(tail=0.9), horizon=1)
        assert_encloses(solution, max(risky, sure))
        assert solution.policy.action(0) == (sure > risky)


@pytest.mark.parametrize("kind", [EVaR, ExpectedShortfall])
@pytest.mark.parametrize("tail", [1e-300, 1e-9, 1 - 1e-9, 1])
def test_extreme_tails(kind, tail):
    solution = solve_static(coin(), kind(tail=tail), horizon=2)
    assert_encloses(solution, kind(tail=tail).value([0, 1, 1, 2]), 100)
    assert solution.upper - solution.lower <= 1e-8


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_trivial_problems(measure):
    assert solve_static(coin(0), measure, discount=0.9).value == 0
    assert solve_static(coin(), measure, horizon=0).value == 0
    assert solve_static(model([(0, 0, 0, 1, 2)]), measure, horizon=3).value == pytest.approx(6)
    assert_encloses(solve_static(coin(), measure, horizon=9, discount=0), measure.value([0, 1]))


@pytest.mark.parametrize("measure", [ES, EVaR(tail=0.2), Entropic(aversion=2)], ids=repr)
def test_threads_do_not_change_the_answer(measure, monkeypatch):
    mdp, options = random_model(0, states=8, outcomes=3), {"horizon": 5, "discount": 0.9}
    alone = solve_static(mdp, measure, **options)
    monkeypatch.setattr("rsmdp._core._threads._GRAIN", 4)
    monkeypatch.setattr("rsmdp._core._threads._chosen", 3)
    monkeypatch.setattr("rsmdp.solvers.criteria.static._entropic._CHUNK", 1)
    shared = solve_static(mdp, measure, **options)
    assert (shared.lower, shared.upper) == (alone.lower, alone.upper)
    assert np.array_equal(shared.policy.switch_level, alone.policy.switch_level)


def test_a_policy_that_is_safe_still_takes_the_better_mean():
    rows = [(0, 0, 1, 0.5, 0), (0, 0, 2, 0.5, 10), (1, 0, 1, 1, 0)]
    mdp = model([*rows, (2, 0, 1, 1, 0), (2, 1, 1, 1, 5)], initial=0)
    assert solve_static(mdp, ES, horizon=2).policy.action(2, 1, 10) == 1


def test_policy_runs_in_a_gymnasium_loop():
    env = gymnasium.make("CliffWalkingSlippery-v1")
    policy = solve_static(env, ES, horizon=30, discount=0.9).policy
    state, _ = env.reset(seed=0)
    run, total = policy.start(), 0.0
    for time in range(30):
        action = run.act(state)
        assert action == policy.action(state, time, total)
        state, reward, *_ = env.step(action)
        run.observe(reward)
        total += 0.9**time * reward
    assert (run.time, run.accumulated) == (30, total)
    with pytest.raises(ValueError, match="horizon of 30"):
        run.act(state)
    run = policy.start()
    run.act(0)
    with pytest.raises(ValueError, match="observe"):
        run.act(0)
    with pytest.raises(ValueError, match="state must be an index from 0 to 47"):
        policy.action(-1)


def test_an_unmet_tol_names_one_that_is_met():
    mdp, options = random_model(2, ending=0), {"discount": 0.9, "resolution": 50}
    with pytest.raises(ConvergenceError, match="higher resolution") as caught:
        solve_static(mdp, ES, **options, tol=1e-10)
    assert not caught.value.solution.converged
    advised = float(re.search(r"tol=(\S+)", str(caught.value))[1])
    assert solve_static(mdp, ES, **options, tol=advised).converged


def test_too_large_a_grid_is_refused_with_settings_that_fit():
    mdp = random_model(0, ending=0)
    with pytest.raises(ValueError, match=r"memory.*resolution=\d+") as caught:
        solve_static(mdp, ES, horizon=5, resolution=10**9)
    fits = int(re.search(r"resolution=(\d+)", str(caught.value))[1])
    assert solve_static(mdp, ES, horizon=5, resolution=fits).converged
    with pytest.raises(ValueError, match="memory"):
        solve_static(mdp, ES, horizon=5, resolution=fits + 1)
    for options in [{"horizon": 10**9}, {"discount": 1 - 1e-9}]:
        with pytest.raises(ValueError, match=r"horizon=\d+ would fit"):
            solve_static(mdp, ES, **options)
        with pytest.raises(ValueError, match=r"horizon=\d+ would fit"):
            solve_static(mdp, EVaR(tail=0.1), **options)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (rsmdp.Expectile(level=0.1), {"horizon": 2}, "solve_static takes"),
        (rsmdp.Mixture([ES, ExpectedShortfall(tail=0.5)]), {"horizon": 2}, "solve_static takes"),
        (ES, {"horizon": -1}, "horizon must be"),
        (ES, {"horizon": 2, "discount": 1.1}, "discount must be"),
        (ES, {"horizon": 2, "tol": 0}, "tol must be"),
        (ES, {"horizon": 2, "resolution": 1}, "resolution must be"),
        (ExpectedShortfall(tail=1e-20), {"discount": 0.5}, "WorstCase"),
    ],
)
def test_bad_input(measure, options, message):
    with pytest.raises(ValueError, match=message):
        solve_static(coin(), measure, **options)


@pytest.mark.parametrize(
    ("name", "discount", "horizon", "start", "mean", "evar", "digits"),
    [
        ("machine", 0.8, 100, 0, -0.98915, -6.729, 3),
        ("ruin", 0.95, 200, 7, 17.10669, 5.260, 3),
        ("inventory1", 0.9, 100, 0, 219.39599, 188.42, 2),
        ("riverswim", 0.98, 100, 0, 872.89837, 302.77, 2),
    ],
)
def test_published_results(shared_data, name, discount, horizon, start, mean, evar, digits):
    mdp = rsmdp.read_csv(shared_data / "hau" / f"{name}.csv")
    mdp, options = (
        mdp.with_initial(mdp.state_labels[start]),
        {"horizon": horizon, "discount": discount},
    )
    assert round(solve_static(mdp, **options).value, 5) == mean
    assert round(solve_static(mdp, EVaR(tail=0.1), **options).value, digits) == evar


def test_a_published_model_in_cents_is_exact_by_default(shared_data):
    mdp = rsmdp.read_csv(shared_data / "hau" / "inventory1.csv", initial=1)
    measure = ExpectedShortfall(tail=0.1)
    solution = solve_static(mdp, measure, horizon=9)
    assert solution.upper - solution.lower <= 1e-8 * solution.value
    law = rsmdp.return_distribution(mdp, solution, max_atoms=10**6)
    assert law.exact
    assert solution.lower <= measure.value(*law) <= solution.upper


@pytest.mark.exhaustive
@pytest.mark.parametrize(("tail", "cost"), [(0.02, 386.398587), (0.2, 360.170979)])
def test_the_inventory_of_rigter_et_al(tail, cost):
    solution = solve_static(inventory(), ExpectedShortfall(tail=tail), horizon=10)
    assert solution.value == pytest.approx(-cost, abs=1e-6)
