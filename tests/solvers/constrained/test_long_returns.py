"""Limits on risk over many steps: on a grid, under a discount, and until termination."""

import gymnasium
import numpy as np
import pytest
from scipy.optimize import linprog

import rsmdp
from experiments.benchmarks.limits import inventory
from rsmdp import MDP, solve_constrained
from rsmdp.learning import grade
from tests.solvers.constrained.programmes import TIGHT, Histories, random_dense

# A try costs 1, and ends the episode half the time. Giving up costs 3.
TRIES = MDP.from_outcomes(
    0, [0, 0, 1], 0, [0.5, 0.5, 1], [-1, -1, -3], [0, 1, 1], costs={"fuel": [1, 1, 0]}
)
MEASURES = ["es:0.2", "var:0.2", "entropic:0.05", "entropic:-0.05"]


def best_of_tries(kind, level, limit, fuel=100):
    """Mix the plans "try k times and then give up", by one linear programme for each threshold."""
    costs = np.arange(64.0)
    chances = np.zeros((60, 64))
    for k in range(60):
        chances[k, 1 : k + 1] = 0.5 ** costs[1 : k + 1]
        chances[k, k + 3] = 0.5**k
    tries = 2 * (1 - 0.5 ** np.arange(60))
    if kind == "es":
        options = [((costs - eta).clip(min=0) / level + eta, limit) for eta in range(8)]
    elif kind == "var":
        options = [(1.0 * (costs > limit), level)]
    else:
        options = [(np.exp(level * (costs - limit)), 1)]
    results = [
        linprog(
            chances @ costs, [chances @ loss, tries], [most, fuel], [[1] * 60], [1], options=TIGHT
        )
        for loss, most in options
    ]
    return max(-each.fun for each in results if each.success)


@pytest.mark.parametrize(
    ("kind", "level", "limit", "fuel"),
    [
        ("es", 0.1, 3.5, 100),
        ("es", 0.1, 4, 0.5),
        ("var", 0.1, 3, 100),
        ("entropic", 0.62, 3.02, 100),
    ],
)
def test_until_termination_matches_the_programme(kind, level, limit, fuel):
    measure = f"{kind}:{level}"
    found = solve_constrained(TRIES, risk_limit=(measure, limit), limits={"fuel": fuel})
    truth = best_of_tries(kind, level, limit, fuel)
    assert found.lower - 1e-8 <= truth <= found.upper + 1e-8
    assert found.upper - found.lower <= 4e-8
    assert found.risk <= limit + 1e-9


def test_a_plan_until_termination_is_stored_evaluated_and_graded(tmp_path):
    question = {"risk_limit": ("es:0.1", 3.5)}
    rsmdp.save(solve_constrained(TRIES, **question), tmp_path / "best.npz")
    found = rsmdp.load(tmp_path / "best.npz")
    # One episode in five tries until it succeeds, and the others give up at once.
    assert (found.value, found.costs["fuel"]) == pytest.approx((-2.8, 0.4))
    assert rsmdp.evaluate(TRIES, found, "es:0.1", static=True).value == pytest.approx(-3.5)
    assert rsmdp.expected_costs(TRIES, found, total=True) == pytest.approx({"fuel": 0.4})
    graded = grade(found, TRIES, **question)
    assert (graded.regret, graded.violation) == (0, 0)
    assert rsmdp.simulate(TRIES, found, episodes=4000).returns.mean() == pytest.approx(
        -2.8, abs=0.1
    )


def test_gains_until_termination():
    mdp = MDP.from_outcomes(0, [0, 0], 0, 0.5, 1, [0, 1])
    found = solve_constrained(mdp, least_risk="es:0.8")
    assert (found.risk, found.least_risk, found.value) == pytest.approx((-1.4375, -1.4375, 2))


def test_waiting_for_free_gains_nothing():
    """The bet pays 3 or -1, and passing pays 0. State 0 may also wait, for ever if it likes."""
    mdp = MDP.from_outcomes(0, [0, 1, 1], 0, [1, 0.5, 0.5], [0, 3, -1], [0, 1, 1])
    again = MDP.from_outcomes(
        [0, 0, 0, 1, 1], [0, 1, 1, 0, 0], [0, 1, 1, 1, 1], [1, 0.5, 0.5, 0.5, 0.5],
        [0, 3, -1, 0, 0], [0, 0, 0, 0, 1], initial=0,
    )  # fmt: skip
    for model in (mdp, again):
        assert solve_constrained(model, risk_limit=("es:0.5", 0.25)).value == pytest.approx(0.25)


def test_the_slippery_cliff_has_its_published_shortfall():
    found = solve_constrained(gymnasium.make("CliffWalkingSlippery-v1"), least_risk="es:0.1")
    assert found.risk == pytest.approx(116.684164, abs=1e-6)


def test_what_cannot_be_had_until_termination_is_named():
    with pytest.raises(rsmdp.InfeasibleError) as caught:
        solve_constrained(TRIES, risk_limit=("es:0.1", 2))
    assert caught.value.closest == {"risk": pytest.approx(3)}
    with pytest.raises(rsmdp.InfeasibleError, match="infinite risk"):
        solve_constrained(TRIES.with_policy([0]), least_risk="entropic:1")
    paying = MDP.from_outcomes(0, [0, 1], 0, 1, 1, [0, 1])
    with pytest.raises(ValueError, match="some cycle pays"):
        solve_constrained(paying, least_risk="es:0.1")


def test_the_inventory_of_rigter_et_al():
    safest = solve_constrained(inventory(), least_risk="es:0.2", horizon=10)
    assert safest.risk == pytest.approx(360.170979, abs=1e-6)
    assert safest.value == pytest.approx(-249.49, abs=0.005)


@pytest.mark.parametrize("measure", ["es:0.2", "var:0.2", "entropic:2"])
def test_a_rounded_grid_encloses_the_optimum_over_all_histories(measure):
    dense = random_dense(6, states=3, actions=2, costs=1, ends=0.2)
    histories = Histories(dense, 3, 0.8)
    kind, level = measure.split(":")
    limit = histories.least_risk(kind, float(level)) + 0.05
    flags = {"horizon": 3, "discount": 0.8}
    found = solve_constrained(dense.model(), risk_limit=(measure, limit), resolution=3000, **flags)
    truth = histories.best_mean(kind, float(level), limit)  # Its returns are rounded at 1e-12.
    assert found.lower - 1e-11 <= truth <= found.upper + 1e-11
    scored = rsmdp.evaluate(dense.model(), found, measure, static=True, **flags)
    assert -scored.value <= found.risk <= limit + 1e-9


def check_defaults(seed, flags):
    """Ask for the least risk, a slack limit, and limits at and between their risks."""
    rng = np.random.default_rng(seed)
    sizes = {"states": rng.integers(1, 6), "actions": rng.integers(2, 4), "costs": 0}
    ends = rng.choice([0, 0.2]) if flags else 0.4
    mdp = random_dense(seed, **sizes, ends=ends, whole=seed % 8 < 6).model()
    measure = MEASURES[seed % 4]
    safest = solve_constrained(mdp, least_risk=measure, **flags)
    best = rsmdp.solve_static(mdp, measure, strict=False, **flags)
    assert safest.least_risk <= -best.lower + 1e-9
    assert safest.risk >= -best.upper - 1e-9

    richest = solve_constrained(mdp, risk_limit=(measure, 1e3), **flags)
    least = max(safest.risk, -1e3)  # A limit must be finite, and a risk-seeking value need not be.
    for limit in (least, (least + max(least, richest.risk)) / 2):
        found = solve_constrained(mdp, risk_limit=(measure, limit), **flags)
        assert found.risk <= limit + 1e-8
        assert safest.lower - 1e-8 <= found.upper
        assert found.lower <= richest.upper


@pytest.mark.parametrize("seed", range(4))
def test_the_defaults_are_met_until_termination(seed):
    check_defaults(seed, {})


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(100))
@pytest.mark.parametrize("flags", [{}, {"horizon": 12}, {"discount": 0.9}], ids=str)
def test_the_defaults_are_met(seed, flags):
    check_defaults(seed, flags)


@pytest.mark.parametrize("measure", ["es:0.1", "var:0.1"])
def test_rewards_off_a_lattice_until_termination(measure):
    """A try costs √2 and giving up π. The best mixture gives up at once, or tries for ever."""
    mdp = MDP.from_outcomes(
        0, [0, 0, 1], 0, [0.5, 0.5, 1], [-(2**0.5), -(2**0.5), -np.pi], [0, 1, 1]
    )
    found = solve_constrained(mdp, risk_limit=(measure, 3.5))
    gain = np.pi - 2 * 2**0.5
    excess = sum(0.5**k * max(k * 2**0.5 - np.pi, 0) for k in range(1, 80))
    if measure == "es:0.1":
        truth = -np.pi + 0.1 * (3.5 - np.pi) * gain / excess
    else:
        truth = -np.pi + gain * 0.1 / 0.25  # It needs more than two tries with a chance of 1/4.
    assert found.lower <= truth <= found.upper <= found.lower + 0.03
    assert -rsmdp.evaluate(mdp, found, measure, static=True).value <= found.risk <= 3.5 + 1e-9
