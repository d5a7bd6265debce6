"""Limits on the risk of the whole return, against linear programmes on all histories."""

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, solve_constrained
from tests.solvers.constrained.programmes import Histories, random_dense, returns_of, risk_of

MEASURES = [("es", 0.25), ("var", 0.2), ("entropic", 0.7), ("entropic", -0.5)]
SEEDS = [*range(4), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(4, 40))]


def tiny(seed):
    """Even seeds have whole rewards. Odd ones have real rewards and a discount."""
    dense = random_dense(seed, states=3, actions=2, costs=1, ends=0.2, whole=seed % 2 == 0)
    flags = {"horizon": 3 - seed % 2, "discount": 1 - seed % 2 / 10}
    return dense, Histories(dense, **flags), flags


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "level"), MEASURES)
def test_best_mean_within_a_limit(kind, level, seed):
    dense, histories, flags = tiny(seed)
    least, mdp, measure = histories.least_risk(kind, level), dense.model(), f"{kind}:{level}"
    for limit in least + np.array([0.01, 0.3, 100]):
        found = solve_constrained(mdp, risk_limit=(measure, limit), **flags)
        truth = histories.best_mean(kind, level, min(limit, 20))
        assert found.lower - 1e-8 <= truth <= found.upper + 1e-8
        returns, chances = returns_of(dense, found.policy, **flags)
        assert returns @ chances == pytest.approx(truth, abs=1e-7)
        assert found.risk == pytest.approx(risk_of(kind, level, returns, chances), abs=1e-8)
        assert found.risk <= limit + 1e-9
    with pytest.raises(rsmdp.InfeasibleError) as caught:
        solve_constrained(mdp, risk_limit=(measure, least - 0.01), **flags)
    assert caught.value.closest["risk"] == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "level"), MEASURES)
def test_least_risk_and_the_best_mean_there(kind, level, seed):
    dense, histories, flags = tiny(seed)
    mdp, measure = dense.model(), f"{kind}:{level}"
    safest, least = (
        solve_constrained(mdp, least_risk=measure, **flags),
        histories.least_risk(kind, level),
    )
    assert safest.risk == pytest.approx(least, abs=1e-7)
    assert safest.value == pytest.approx(histories.best_mean(kind, level, least + 1e-10), abs=1e-5)
    richest = histories.maximum(histories.returns)
    mean = (safest.value + richest) / 2 - 1e-6
    found = solve_constrained(mdp, least_risk=measure, mean_at_least=mean, **flags)
    returns, chances = returns_of(dense, found.policy, **flags)
    assert returns @ chances >= mean - 1e-8
    truth = histories.least_risk(kind, level, mean)
    assert risk_of(kind, level, returns, chances) == pytest.approx(truth, abs=1e-7)
    with pytest.raises(rsmdp.InfeasibleError) as caught:
        solve_constrained(mdp, least_risk=measure, mean_at_least=richest + 1, **flags)
    assert caught.value.closest["mean"] == pytest.approx(richest, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_static_value_at_risk(seed):
    dense, histories, flags = tiny(seed)
    found = rsmdp.solve_static(dense.model(), "var:0.2", **flags)
    assert -found.value == pytest.approx(histories.least_risk("var", 0.2), abs=1e-9)
    assert risk_of("var", 0.2, *returns_of(dense, found.policy, **flags)) == pytest.approx(
        -found.value
    )


@pytest.mark.parametrize("seed", range(3))
def test_limits_on_risk_and_on_a_cost_together(seed):
    dense, histories, flags = tiny(seed)
    safest = solve_constrained(dense.model(), least_risk="es:0.25", **flags)
    limit, cost = safest.risk + 0.3, safest.costs["c0"] + 0.02
    found = solve_constrained(
        dense.model(), risk_limit=("es:0.25", limit), limits={"c0": cost}, **flags
    )
    assert found.value == pytest.approx(histories.best_mean("es", 0.25, limit, [cost]), abs=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(("kind", "level"), MEASURES)
def test_frontier(kind, level, seed):
    dense, histories, flags = tiny(seed)
    rows = rsmdp.constrained_frontier(dense.model(), risk=f"{kind}:{level}", **flags)
    limits, means = np.array([(row["limit"], row["mean"]) for row in rows]).T
    assert limits[0] == pytest.approx(histories.least_risk(kind, level), abs=1e-7)
    assert means[-1] == pytest.approx(histories.maximum(histories.returns), abs=1e-7)
    tried = limits[1:] if kind == "entropic" else limits[0] + np.array([0.013, 0.11, 0.47, 1.01])
    for limit in tried[:8]:
        truth = histories.best_mean(kind, level, limit)
        assert np.interp(limit, limits, means) == pytest.approx(truth, abs=1e-6)


def test_optimum_that_no_weight_of_mean_and_shortfall_attains():
    # At tail 1/2 the bets have (mean, shortfall) of (0, 0), (1, -1.5) and (4, -4). The second lies
    # below the line through the others, but mixing those two raises the shortfall much faster.
    bets = [[(1.0, 0)], [(0.5, -1.5), (0.5, 3.5)], [(0.25, -20), (0.75, 12)]]
    mdp = MDP.from_function(lambda s, a: [(p, s, r, True) for p, r in bets[a]], 0, range(3))
    weighted = {
        rsmdp.solve_static(mdp, rsmdp.MeanES(tail=0.5, weight=weight)).policy.action(0)
        for weight in np.linspace(0, 1, 21)
    }
    assert weighted == {0, 2}
    found = solve_constrained(mdp, risk_limit=("es:0.5", 1.5))
    assert found.value >= 1 - 1e-8
    assert found.risk <= 1.5


def test_off_a_lattice_the_limit_holds_and_the_optimum_is_bounded():
    dense = random_dense(6, states=3, actions=2, costs=1)
    histories = Histories(dense, 3)
    limit = histories.least_risk("es", 0.25) + 0.2
    options = {"risk_limit": ("es:0.25", limit), "horizon": 3, "resolution": 400}
    found = solve_constrained(dense.model(), strict=False, **options)
    assert found.lower <= histories.best_mean("es", 0.25, limit) <= found.upper < found.lower + 0.2
    scored = rsmdp.evaluate(dense.model(), found, "es:0.25", horizon=3, static=True)
    assert -scored.value <= found.risk <= limit


def test_discounted_return_with_no_horizon():
    # The first step is the only choice: 0 for ever, or 2 or -1 for ever with equal chances.
    mdp = MDP.from_outcomes(
        [0, 0, 0, 1, 2, 3],
        [0, 1, 1, 0, 0, 0],
        [1, 2, 3, 1, 2, 3],
        [1, 0.5, 0.5, 1, 1, 1],
        [0, 2, -1, 0, 2, -1],
        initial=0,
    )
    found = solve_constrained(mdp, risk_limit=("es:0.5", 1), discount=0.5)
    assert found.lower <= 0.5 <= found.upper <= found.lower + 0.02


@pytest.mark.parametrize("measure", ["es:0.1", "var:0.1", "entropic:1"])
def test_a_model_that_pays_nothing(measure):
    mdp = MDP.from_outcomes(0, [0, 1], 0, 1, 0)
    for question in ({"least_risk": measure}, {"risk_limit": (measure, 0)}):
        assert solve_constrained(mdp, horizon=2, **question).value == 0


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e6])
def test_the_policy_keeps_a_limit_on_value_at_risk_in_any_unit(unit):
    chances = [1 / 7, 2 / 7, 4 / 7, 1 / 6, 1 / 3, 1 / 2, 1 / 2, 1 / 2]
    rewards, measure = unit * np.array([3, 0, -2, 0, 1, 2, -1, 1]), rsmdp.ValueAtRisk(tail=0.9)
    mdp = MDP.from_outcomes(0, [0, 0, 0, 1, 1, 1, 2, 2], 0, chances, rewards)
    best = solve_constrained(mdp, risk_limit=(measure, -2.7 * unit), horizon=1)
    earned = rsmdp.evaluate(mdp, best, measure, static=True, horizon=1).start_value
    assert earned == pytest.approx(3 * unit)
