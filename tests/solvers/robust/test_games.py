"""Totals and gains against enumeration of both players' choices."""

import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, ExpectedShortfall, KullbackLeibler, TotalVariation
from rsmdp._core import internals
from tests.solvers.robust.games import random_game, value_of_game, value_of_policy

# The kind of set, the tail, and whether nature helps.
NATURES = [
    (None, 0.5, False),
    ("ball", 1, False),
    ("box", 1, False),
    ("ball", 0.75, False),
    ("ball", 1, True),
    ("box", 1, True),
]
SEEDS = [*range(8), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(8, 120))]


def measure_of(tail):
    return rsmdp.Expectation() if tail == 1 else ExpectedShortfall(tail=tail)


def check(mdp, tail, found, truth, earned):
    assert found.converged
    np.testing.assert_allclose(internals(found).by_state().value, truth, atol=1e-7)
    assert (found.lower <= earned + 1e-10).all()
    assert (found.upper >= truth - 1e-10).all()
    assert rsmdp.verify(mdp, measure_of(tail), found)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("kind", "tail", "optimistic"), NATURES)
def test_gains(kind, tail, optimistic, seed):
    game, spread = (
        random_game(seed, 3 + (seed % 4 == 2), ends=seed % 3 == 0),
        seed % 2 and tail == 1,
    )
    start = np.array([0.5, 0.5, 0]) if spread else np.eye(len(game.p))[0]
    mdp, rules = game.model(kind, optimistic, start), (kind, tail, False, optimistic, start)
    found = rsmdp.solve_average(mdp, measure_of(tail))
    check(
        mdp, tail, found, value_of_game(game, *rules), value_of_policy(game, found.policy, *rules)
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rewards", [(0, 0, -1, -2), (0, 0, 0, 0, 1), "at the end"])
@pytest.mark.parametrize(("kind", "tail", "optimistic"), NATURES)
def test_totals(kind, tail, optimistic, rewards, seed):
    if rewards == "at the end":
        game = random_game(seed, ends=True)
        game.reward *= game.after == 3
    else:
        game = random_game(seed, ends=True, rewards=rewards)
    mdp, rules = game.model(kind, optimistic), (kind, tail, True, optimistic)
    found = rsmdp.solve_total(mdp, measure_of(tail))
    check(
        mdp, tail, found, value_of_game(game, *rules), value_of_policy(game, found.policy, *rules)
    )


WAITING = MDP.from_outcomes(0, 0, 0, [0.7, 0.3], -1, [True, False])


@pytest.mark.parametrize(
    ("tail", "value"), [(0.5, -2.5), (0.3, -np.inf), (0.25, -np.inf), (0.31, -31)]
)
def test_paying_until_the_end(tail, value):
    found = rsmdp.solve_total(WAITING, ExpectedShortfall(tail=tail))
    assert found.value[0] == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize(
    ("measure", "sets"),
    [
        *(
            (each, None)
            for each in ("evar:0.5", "expectile:0.3", rsmdp.MeanES(tail=0.5, weight=0.5))
        ),
        *(
            (each, TotalVariation(radius=0.1))
            for each in ("es:0.7", "evar:0.7", "entropic:0.2", "entropic:-0.2")
        ),
        *((each, KullbackLeibler(radius=0.05)) for each in ("mean", "entropic:0.2")),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_totals_are_the_limit_of_horizons(seed, measure, sets, optimistic):
    game = random_game(2 * seed + 1, 4)
    game.after[:, :, 0], game.p[:] = 4, [0.8, 0.1, 0.1]
    mdp = game.model().with_ambiguity(sets, optimistic=optimistic)
    truth = rsmdp.solve_horizon(mdp, measure, horizon=150).value[0]
    found = rsmdp.solve_total(mdp, measure)
    assert found.value == pytest.approx(truth, abs=2e-8)
    assert (found.lower <= truth + 1e-11).all()
    assert (truth <= found.upper + 1e-11).all()


@pytest.mark.parametrize(
    "name", ["Queue", "RiverSwim", "MachineReplacement", "Forest", "WindyCliff"]
)
def test_catalogue_under_shortfall_is_the_growth_of_horizons(name):
    mdp = MDP.from_env(gymnasium.make(f"rsmdp/{name}-v0"))
    found = rsmdp.solve_average(mdp, "es:0.5")
    steps = rsmdp.solve_horizon(mdp, "es:0.5", horizon=3000).value
    if not mdp.to_outcomes().terminated.any():
        assert found.gain == pytest.approx((steps[0] - steps[600]) / 600, abs=1e-3)
    assert rsmdp.evaluate(mdp, found, "es:0.5").gain == pytest.approx(found.gain, abs=1e-6)
    chosen = rsmdp.action_values(mdp, "es:0.5", found)[np.arange(mdp.n_states), found.policy]
    assert np.isfinite(chosen).all()


@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("radius", [0.105, 0.1054, 0.15, 0.2, 0.3, 0.5, 3])
def test_a_ball_that_can_bar_the_end_has_no_finite_total(radius, optimistic):
    """Never to end takes a divergence of −ln 0.9 = 0.10536."""
    sign = 1 if optimistic else -1
    mdp = MDP.from_outcomes(0, 0, 0, [0.1, 0.6, 0.3], [0, sign, 2 * sign], [True, False, False])
    ball = mdp.with_ambiguity(KullbackLeibler(radius=radius), optimistic=optimistic)
    assert (rsmdp.solve_total(ball).value[0] == sign * np.inf) == (radius > -np.log(0.9))


def test_rewards_that_cancel_leave_the_upper_bound_open_and_raise_nothing():
    ids, ends = ([0, 0, 0, 1], [0, 1, 1, 0], [1, 0, 0, 0]), [False, True, True, False]
    mdp = MDP.from_outcomes(*ids, [1, 0.5, 0.5, 1], [1, 1, 2, -1], ends, initial=0)
    solution = rsmdp.solve_total(mdp, "es:0.5")
    assert (solution.value[0], solution.upper[0]) == (pytest.approx(1), np.inf)
