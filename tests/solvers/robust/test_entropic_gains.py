"""Entropic gains under balls and intervals, against enumeration of both players' choices."""

import itertools

import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, Entropic, TotalVariation
from tests.solvers.robust.games import corners, random_game

SEEDS = [*range(6), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(6, 150))]


def gains_of_chains(tilted, aversion):
    """Of a stack of matrices p · exp(−a r). The largest reachable spectral radius sets a gain."""
    size = tilted.shape[-1]
    reach = np.linalg.matrix_power((tilted > 0) + np.eye(size), size) > 0
    together = reach & reach.swapaxes(1, 2)
    # Each class alone has a simple Perron root, which equal roots in series would not be.
    classes = tilted[:, None] * (together[:, :, :, None] & together[:, :, None, :])
    radius = np.abs(np.linalg.eigvals(classes)).max(axis=-1)
    return -np.log((reach * radius[:, None, :]).max(axis=-1)) / aversion


def gains_of_policy(game, policy, kind, aversion, optimistic, start):
    size, rows = len(policy), []
    for state, action in enumerate(policy):
        weights = corners(game.p[state, action], kind, 1)
        successors = np.vstack([np.eye(size), start])[game.after[state, action]]
        rows.append(weights * np.exp(-aversion * game.reward[state, action]) @ successors)
    gains = gains_of_chains(np.array(list(itertools.product(*rows))), aversion)
    return gains.max(axis=0) if optimistic else gains.min(axis=0)


def check_against_enumeration(game, kind, aversion, optimistic, start):
    mdp, measure = game.model(kind, optimistic, start), Entropic(aversion=aversion)
    policies = itertools.product(range(2), repeat=len(game.p))
    gains = {
        each: gains_of_policy(game, each, kind, aversion, optimistic, start) for each in policies
    }
    truth = np.max(list(gains.values()), axis=0)

    found = rsmdp.solve_average(mdp, measure)
    np.testing.assert_allclose(found.gain, truth, atol=1e-7)
    assert (found.lower <= gains[tuple(found.policy)] + 1e-12).all()
    assert (found.upper >= truth - 1e-12).all()
    return mdp, measure, found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("optimistic", [False, True])
@pytest.mark.parametrize("aversion", [1, -1])
@pytest.mark.parametrize("kind", ["ball", "box"])
def test_gains(kind, aversion, optimistic, seed):
    game = random_game(seed, 3 + (seed % 4 == 2), ends=seed % 3 == 0)
    start = np.array([0.5, 0.5, 0]) if seed % 2 else np.eye(len(game.p))[0]
    aversion *= (1, 0.2, 3, 1, 0.5)[seed % 5]
    mdp, measure, found = check_against_enumeration(game, kind, aversion, optimistic, start)
    assert rsmdp.verify(mdp, measure, found)


@pytest.mark.parametrize("aversion", [0.5, 1, 3])
def test_nature_lengthens_the_stay_in_a_transient_class(aversion):
    """State 0 pays nothing and stays with probability ½ + 0.1; state 1 pays 1 for ever."""
    mdp = MDP.from_outcomes([0, 0, 1], 0, [0, 1, 1], [0.5, 0.5, 1], [0, 0, 1])
    unsure = mdp.with_ambiguity(TotalVariation(radius=0.1))
    found = rsmdp.solve_average(unsure, Entropic(aversion=aversion))
    assert found.gain == pytest.approx([min(1, -np.log(0.6) / aversion), 1], abs=1e-8)


def test_the_inventory_with_a_small_radius_is_the_growth_of_horizons():
    mdp = MDP.from_env(gymnasium.make("rsmdp/Inventory-v0"))
    unsure = mdp.with_ambiguity(TotalVariation(radius=0.02))
    found = rsmdp.solve_average(unsure, "entropic:1")
    values = rsmdp.solve_horizon(unsure, "entropic:1", horizon=5000).value
    assert mdp.n_states == 13
    assert found.start_dependent
    assert found.gain == pytest.approx((values[0] - values[600]) / 600, abs=1e-6)
    assert rsmdp.evaluate(unsure, found, "entropic:1").gain == pytest.approx(found.gain, abs=1e-6)
