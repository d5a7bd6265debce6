"""Limits on risk that press a grid hard: entropic ones, those near the least risk, frontiers."""

import gymnasium
import numpy as np
import pytest
from scipy.optimize import linprog

import rsmdp
from rsmdp import MDP, solve_constrained
from tests.solvers.constrained.assorted import assorted
from tests.solvers.constrained.programmes import TIGHT
from tests.solvers.constrained.test_long_returns import TRIES, best_of_tries

# Passing costs 0.3·√2 a step, and the bet pays 1 or −1.
BETS = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [-0.3 * 2**0.5, 1, -1])


def best_of_entropic_tries(attempt, give_up, aversion, limit):
    """Mix the plans "try k times and then give up", whose moments are geometric sums."""
    k = np.arange(60)
    means = 2 * attempt * (1 - 0.5**k) + 0.5**k * give_up
    growth = np.exp(aversion * attempt) / 2
    moments = growth * (1 - growth**k) / (1 - growth) + growth**k * np.exp(aversion * give_up)
    bound = [np.exp(aversion * limit)]
    return -linprog(means, [moments], bound, [np.ones(60)], [1], options=TIGHT).fun


@pytest.mark.parametrize(("attempt", "give_up", "limit"), [(2**0.5, np.pi, 3.2), (1, 3, 2.9)])
def test_entropic_limits_off_a_lattice_and_on_a_wide_one(attempt, give_up, limit):
    """The third action is useless, and makes the range of the returns too wide to list."""
    mdp = MDP.from_outcomes(
        0, [0, 0, 1, 2], 0, [0.5, 0.5, 1, 1], [-attempt, -attempt, -give_up, -1000], [0, 1, 1, 0]
    )
    aversion = 0.62 / attempt
    measure = f"entropic:{aversion}"
    found = solve_constrained(mdp, risk_limit=(measure, limit + 0.2), tol=1e-3)
    truth = best_of_entropic_tries(attempt, give_up, aversion, limit + 0.2)
    assert found.lower - 1e-9 <= truth <= found.upper + 1e-9
    assert -rsmdp.evaluate(mdp, found, measure, static=True).value == pytest.approx(found.risk)
    assert found.risk <= limit + 0.2 + 1e-9


def test_an_entropic_limit_on_the_slippery_cliff():
    """One policy is best for the mean and under this aversion, so its two totals are the answer."""
    cliff = MDP.from_env(gymnasium.make("CliffWalkingSlippery-v1"))
    averse = rsmdp.solve_total(cliff, "entropic:0.01")
    found = solve_constrained(cliff, risk_limit=("entropic:0.01", 70))
    assert found.risk == pytest.approx(-averse.start_value)
    assert found.value == pytest.approx(rsmdp.solve_total(cliff).start_value)


def test_a_rounded_entropic_plan_has_the_risk_and_the_mean_of_its_paths():
    question = {"risk_limit": ("entropic:2", 2.7), "horizon": 7, "discount": 0.9}
    found = solve_constrained(BETS, resolution=40, strict=False, **question)
    assert any(plan.step for plan in found.policy.plans)

    paths = []
    for weight, plan in zip(found.policy.weights, found.policy.plans, strict=True):
        for tosses in np.ndindex(*[2] * 7):
            run, earned = plan.start(), 0.0
            for time, toss in enumerate(tosses):
                reward = 2 * toss - 1 if run.act(0) else -0.3 * 2**0.5
                run.observe(reward)
                earned += 0.9**time * reward
            paths.append((weight / 2**7, earned))
    chances, returns = np.array(paths).T
    risk = np.log(chances @ np.exp(-2 * returns)) / 2
    assert (found.value, found.risk) == pytest.approx((chances @ returns, risk), abs=1e-10)

    flags = {"static": True, "horizon": 7, "discount": 0.9}
    assert rsmdp.evaluate(BETS, found, "entropic:2", **flags).value == pytest.approx(-risk)
    assert rsmdp.evaluate(BETS, found, **flags).value == pytest.approx(chances @ returns)
    exact = solve_constrained(BETS, **question)
    assert found.lower <= exact.value <= found.upper


def test_losses_that_span_hundreds_of_orders_of_magnitude():
    """Betting until 47 behind keeps the limit, and hardly ever has to stop."""
    mdp = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [-0.9, 1, -1])
    found = solve_constrained(mdp, risk_limit=("entropic:100", 47.5), horizon=50)
    assert -1e-4 < found.value < 0


def test_a_weak_aversion_keeps_its_digits():
    coin = MDP.from_outcomes(0, [0, 0], 0, 0.5, [1, -1])
    found = solve_constrained(coin, least_risk="entropic:1e-5", horizon=20)
    assert found.risk == pytest.approx(20 * 1e-5 / 2, rel=1e-8)


def test_an_infinite_value_meets_every_limit():
    """Playing on pays 1 and ends half the time, and e/2 > 1. Stopping pays 3."""
    mdp = MDP.from_outcomes(0, [0, 0, 1], 0, [0.5, 0.5, 1], [1, 1, 3], [0, 1, 1])
    sure = solve_constrained(mdp, risk_limit=("entropic:-1", -50))
    assert sure.risk == -np.inf
    assert sure.value == pytest.approx(rsmdp.solve_total(mdp).start_value)
    assert rsmdp.evaluate(mdp, sure, "entropic:-1", static=True).value == np.inf


def test_the_best_mean_can_be_required_under_a_discount():
    mdp = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [0.1, 2**0.5, -1])
    best = (2**0.5 - 1) / 2 / (1 - 0.5)
    found = solve_constrained(mdp, least_risk="es:0.2", mean_at_least=best - 1e-9, discount=0.5)
    assert found.value >= best - 2e-9


@pytest.mark.parametrize("measure", ["es:0.2", "var:0.2", "entropic:1"])
def test_returns_that_are_all_alike(measure):
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, 2)
    safest = solve_constrained(mdp, least_risk=measure, discount=0.9)
    assert (safest.value, safest.risk) == pytest.approx((20, -20))
    assert solve_constrained(mdp, risk_limit=(measure, -20), discount=0.9).value == pytest.approx(
        20
    )


def test_limits_nearer_to_the_least_risk_than_a_grid_can_tell():
    """Under this discount it is safest always to pass."""
    least = 0.3 * 2**0.5 / (1 - 0.3)
    found = solve_constrained(BETS, risk_limit=("es:0.01", least + 1e-6), discount=0.3)
    assert least - 1e-9 <= found.risk <= least + 1e-6
    with pytest.raises(rsmdp.InfeasibleError):
        solve_constrained(BETS, risk_limit=("es:0.01", least - 1e-6), discount=0.3)


def test_a_policy_that_may_break_the_limit_comes_with_a_warning():
    model = MDP.from_outcomes(0, [0, 0, 1, 1], 0, 0.5, [0.3, 2**0.5, -1, 3])
    safest = rsmdp.solve_static(model, "es:0.3", discount=0.8)
    limit = -(safest.value + safest.upper) / 2
    with pytest.warns(UserWarning, match="may break the limit"):
        found = solve_constrained(model, risk_limit=("es:0.3", limit), discount=0.8)
    assert not found.converged
    assert limit < found.risk <= -safest.lower


def test_a_jump_at_the_limit_is_reported_and_not_raised():
    """The bet loses √2 or wins 5, and only a limit of √2 or more allows it."""
    mdp = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [0, -(2**0.5), 5], True)
    question = {"risk_limit": ("var:0.1", 2**0.5), "horizon": 1, "resolution": 997}
    found = solve_constrained(mdp, **question)
    assert not found.converged
    assert found.lower <= (5 - 2**0.5) / 2 <= found.upper
    assert found.risk <= 2**0.5
    assert 2**0.5 - 0.02 <= found.least_risk <= 2**0.5
    assert "a clearly better mean takes a risk above" in repr(found)
    with pytest.raises(rsmdp.ConvergenceError):
        solve_constrained(mdp, tol=1e-2, **question)


@pytest.mark.parametrize(("kind", "level"), [("es", 0.1), ("var", 0.1), ("entropic", 0.62)])
def test_a_frontier_until_termination_matches_the_programme(kind, level):
    rows = rsmdp.constrained_frontier(TRIES, risk=f"{kind}:{level}")
    assert rows[0]["gap"] < 1e-7
    assert rows[-1]["mean"] == pytest.approx(-2)
    for row in rows[:: max(len(rows) // 3, 1)][:3]:
        truth = best_of_tries(kind, level, row["limit"] + 1e-9)
        on_frontier = max(each["mean"] for each in rows if each["limit"] <= row["limit"])
        assert on_frontier == pytest.approx(truth, abs=1e-6)


def check_every_question(seed):
    """No call may raise but `InfeasibleError`, and each answer must agree with the others."""
    mdp, measure, flags, unit = assorted(seed)
    slack = 1e-6 * unit
    static = rsmdp.solve_static(mdp, measure, strict=False, **flags)
    if not np.isfinite(static.value):
        return
    safest = solve_constrained(mdp, least_risk=measure, **flags)
    assert safest.least_risk <= -static.lower + slack
    assert safest.risk >= -static.upper - slack

    richest = solve_constrained(mdp, risk_limit=(measure, 1e4 * unit), **flags)
    between = (safest.risk + max(safest.risk, richest.risk)) / 2
    for limit in (safest.risk, between):
        found = solve_constrained(mdp, risk_limit=(measure, limit), **flags)
        assert found.risk <= limit + slack
        assert safest.lower - slack <= found.upper
        assert found.lower <= richest.upper + slack
    scored = rsmdp.evaluate(mdp, found, measure, static=True, strict=False, **flags)
    assert -scored.upper <= found.risk + slack

    with pytest.raises(rsmdp.InfeasibleError):
        solve_constrained(mdp, risk_limit=(measure, safest.least_risk - unit), **flags)
    required = (safest.value + richest.value) / 2 - slack
    found = solve_constrained(mdp, least_risk=measure, mean_at_least=required, **flags)
    assert found.value >= required - slack


@pytest.mark.parametrize("seed", [1, 17])
def test_assorted_models(seed):
    check_every_question(seed)


@pytest.mark.exhaustive
def test_the_safest_plan_is_used_where_other_rules_circle_for_ever():
    mdp, measure, _, _ = assorted(1204)
    static = rsmdp.solve_static(mdp, measure)
    found = solve_constrained(mdp, risk_limit=(measure, -static.lower))
    assert found.risk <= -static.lower
    assert np.isfinite(found.lower)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(24, 324))
def test_many_assorted_models(seed):
    check_every_question(seed)
