"""`verify` accepts what is proven and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

import rsmdp
from tests.solvers.models import forest, transient_class
from tests.solvers.oracles import FAMILIES, Enumeration, entropic, policies, random_model


def forged(solution, side, state, amount):
    """Claim a bound on the wrong side of the gain, in the certificate too."""
    moved = np.isclose(solution.gain, solution.gain[state], atol=1e-7) * amount
    levels = {}
    for name in ("lower_level", "upper_level"):
        levels[name] = getattr(solution.certificate, name).copy()
        levels[name][0, : len(moved)] += side * moved
    fields = {name: getattr(solution, name) + side * moved for name in ("lower", "upper", "gain")}
    return replace(solution, **fields, certificate=replace(solution.certificate, **levels))


@pytest.mark.parametrize("aversion", [-1, 0, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_shifted_gain_is_caught(family, aversion):
    for seed in range(12):
        mdp = random_model(seed, family)
        solution = rsmdp.solve_average(mdp, entropic(aversion))
        for state in range(mdp.n_states):
            for side in (-1, 1):
                assert not rsmdp.verify(
                    mdp, entropic(aversion), forged(solution, side, state, 1e-6)
                )


@pytest.mark.parametrize("aversion", [-1, 0, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_worse_policy_is_caught(family, aversion):
    caught = 0
    for seed in range(6):
        mdp = random_model(seed, family, n_states=4)
        solution, oracle = rsmdp.solve_average(mdp, entropic(aversion)), Enumeration(mdp, aversion)
        for policy in policies(mdp):
            if (oracle.gains(policy) < solution.lower - 1e-9).any():
                swapped = replace(solution, policy=np.array(policy))
                assert not rsmdp.verify(mdp, entropic(aversion), swapped)
                caught += 1
    assert caught


def test_the_proof_is_for_one_model_and_one_measure():
    solution = rsmdp.solve_average(transient_class(), entropic(3))
    assert rsmdp.verify(transient_class(), entropic(3), solution) is True
    assert rsmdp.verify(transient_class(), entropic(2), solution) is False
    assert rsmdp.verify(forest(), entropic(3), solution) is False


@pytest.mark.parametrize(
    "change",
    [
        lambda s: {"lower": s.lower + 1e-7, "gain": s.upper},
        lambda s: {"upper": s.lower, "gain": s.lower},
        lambda s: {"gain": s.gain + 1},
        lambda s: {"lower": s.lower * np.nan},
        lambda s: {"policy": s.policy + 7},
        lambda s: {
            "certificate": replace(s.certificate, upper_potential=np.array([1e308, -1e308, 0]))
        },
    ],
)
def test_damaged_fields_are_caught(change):
    solution = rsmdp.solve_average(forest(), entropic(0.3))
    assert not rsmdp.verify(forest(), entropic(0.3), replace(solution, **change(solution)))


def test_wider_bounds_still_hold():
    solution = rsmdp.solve_average(forest())
    assert rsmdp.verify(forest(), None, replace(solution, lower=solution.lower - 1))


def test_the_whole_return_is_refused_by_name():
    with pytest.raises(ValueError, match="solve_total, not StaticSolution"):
        rsmdp.verify(forest(), None, rsmdp.solve_static(forest(), discount=0.9))


def test_a_nested_solve_that_ends_at_once_verifies():
    mdp, measure = rsmdp.MDP.from_arrays([[[1]]], [2]), rsmdp.WorstCase()
    assert rsmdp.verify(mdp, measure, rsmdp.solve_average(mdp, measure))
