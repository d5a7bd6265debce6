"""Limits from below, against linear programmes in which the cost has the other sign."""

from dataclasses import replace

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, solve_constrained
from rsmdp.learning import grade
from tests.io.samples import folder
from tests.solvers.constrained.programmes import (
    Histories,
    by_occupancy,
    cost_range,
    random_dense,
    score,
)
from tests.solvers.constrained.test_costs import CASES

# Resting pays 2. Working pays nothing, and serves one customer.
SHOP = MDP.from_outcomes(0, [0, 1], 0, 1, [2, 0], terminated=True, costs={"served": [0, 1]})


@pytest.mark.parametrize("case", CASES)
def test_optimum_and_price_match_the_programme(case):
    shape, criterion = CASES[case]
    dense = random_dense(1, **shape)
    least = np.dot(cost_range(dense, 0, **criterion), [0.1, 0.9]) - 1e-3
    truth = by_occupancy(replace(dense, C=-dense.C), [-least], **criterion)

    found = solve_constrained(dense.model(), at_least={"c0": least}, **criterion)
    mean, cost, _ = score(dense, found.policy, **criterion)
    assert (found.value, mean) == pytest.approx((-truth.fun, -truth.fun), rel=2e-8)
    assert cost >= least * (1 - 1e-9)
    assert found.prices["c0"] == pytest.approx(truth.ineqlin.marginals[0], rel=1e-3, abs=1e-4)
    assert (found.limits, found.at_least) == ({}, {"c0": least})


@pytest.mark.parametrize(("least", "most"), [(0.25, 0.5), (0.25, 0.25)])
def test_a_cost_with_two_limits_has_the_price_of_the_one_that_binds(least, most):
    found = solve_constrained(SHOP, limits={"served": most}, at_least={"served": least}, total=True)
    assert (found.value, found.prices["served"]) == pytest.approx((1.5, -2))
    assert "at least 0.25" in repr(found)


def test_with_a_limit_on_risk():
    dense = random_dense(0, states=3, actions=2, costs=1, ends=0.2, whole=True)
    least = np.dot(cost_range(dense, 0, horizon=3), [0.3, 0.7])
    question = {"at_least": {"c0": least}, "horizon": 3}
    limit = solve_constrained(dense.model(), least_risk="es:0.25", **question).risk + 0.05
    found = solve_constrained(dense.model(), risk_limit=("es:0.25", limit), **question)
    truth = Histories(replace(dense, C=-dense.C), 3).best_mean("es", 0.25, limit, [-least])
    assert found.value == pytest.approx(truth, abs=1e-7)
    assert found.costs["c0"] >= least * (1 - 1e-9)


def test_impossible_limits_say_what_can_be_met():
    with pytest.raises(rsmdp.InfeasibleError, match=r"served ≥ 3\. .* served ≥ 1$") as caught:
        solve_constrained(SHOP, at_least={"served": 3}, discount=0.5)
    assert caught.value.closest == {"served": pytest.approx(1)}
    with pytest.raises(rsmdp.InfeasibleError, match="both at least 2 and at most 1"):
        solve_constrained(SHOP, limits={"served": 1}, at_least={"served": 2})
    with pytest.raises(ValueError, match=r"at_least\['served'\]"):
        solve_constrained(SHOP, at_least={"served": np.inf})
    assert solve_constrained(SHOP, at_least={"served": -np.inf}).value == pytest.approx(2)


def test_it_is_stored_and_graded(tmp_path):
    question = {"at_least": {"served": 0.25}, "total": True}
    rsmdp.save(solve_constrained(SHOP, **question), tmp_path / "best.npz")
    assert rsmdp.load(tmp_path / "best.npz").at_least == {"served": 0.25}
    # An older release would take its bound for one that holds without the limit.
    assert np.load(tmp_path / "best.npz")["format_version"] > 2
    idle = grade([0], SHOP, **question)
    assert (idle.regret, idle.violation) == pytest.approx((-0.5, 0.25))
    assert grade([1], SHOP, **question).violations == {"served": 0}


def test_a_checkpoint_knows_its_limits_from_below(tmp_path):
    options = {"discount": 0.5, "checkpoint": tmp_path / "solve.npz"}
    solve_constrained(SHOP, at_least={"served": 0.25}, **options)
    with pytest.raises(ValueError, match="another"):
        solve_constrained(SHOP, at_least={"served": 0.5}, **options)


def test_a_stored_sample_still_loads():
    assert rsmdp.load(folder(3) / "at_least.npz").at_least == {"stake": 0.25}
