"""Answers that once looked proven, or showed something that was not there."""

import csv
import json
import math
import os
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import plots
from rsmdp.cli import main
from rsmdp.learning import estimate_model
from tests.solvers.models import forest, from_rows, garnet, queue
from tests.solvers.oracles import FAMILIES, Enumeration, entropic, random_model

HEADER = "state,action,next_state,probability,reward,terminated\n"
CRITERIA = [{"discount": 0.9}, {"discount": 0.99999}, {"horizon": 4}, {"total": True}]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(rows, line):
        (tmp_path / "a.csv").write_text(HEADER + rows)
        return main(["solve", "a.csv", *line.split()]), *capsys.readouterr()

    return run


@pytest.mark.parametrize("gap", [1e-6, 1e-9, 1e-12, 1e-15])
def test_a_two_cycle_near_a_discount_of_one(gap):
    cycle, discount = from_rows([(0, 0, 1, 1, 1), (1, 0, 0, 1, -1)]), 1 - gap
    found = rsmdp.solve_discounted(cycle, discount=discount, strict=False)
    assert found.lower[0] <= 1 / (1 + Fraction(discount)) <= found.upper[0]
    assert found.converged == (found.upper[0] - found.lower[0] <= 1e-3)
    if not found.converged:
        with pytest.raises(rsmdp.ConvergenceError, match="Rounding grows"):
            rsmdp.solve_discounted(cycle, discount=discount)


def test_the_discounted_history_holds_what_each_sweep_proved():
    env = gymnasium.make("rsmdp/Inventory-v0")
    found = rsmdp.solve_discounted(env, "entropic:0.5", discount=0.95)
    assert found.history.shape == (found.iterations, 2)
    assert found.history[0] == pytest.approx([0, 120.7], abs=0.05)


@pytest.mark.parametrize("mdp", [forest(), garnet(300), queue(100)], ids=["tiny", "fast", "slow"])
def test_every_bound_in_a_discounted_history_holds(mdp):
    found = rsmdp.solve_discounted(mdp, discount=0.95)
    state, _, after, p, reward, _ = mdp.with_policy(found).to_outcomes()
    matrix = np.eye(mdp.n_states)
    np.subtract.at(matrix, (state, after), 0.95 * p)
    exact = np.linalg.solve(matrix, np.bincount(state, p * reward))[0]
    assert (found.history[:, 0] <= exact + 1e-13).all()
    assert (exact - 1e-13 <= found.history[:, 1]).all()
    assert np.ptp(found.history[0]) > 1 > 1e-6 > np.ptp(found.history[-1])


@pytest.mark.parametrize("family", FAMILIES)
def test_every_bound_in_a_long_run_history_holds(family):
    for seed, aversion in np.ndindex(8, 3):
        mdp = random_model(seed, family)
        found = rsmdp.solve_average(mdp, entropic(aversion - 1))
        exact = Enumeration(mdp, aversion - 1).optimum()[np.argmax(found.upper - found.lower)]
        assert (found.history[:, 0] <= exact + 1e-11).all()
        assert (exact - 1e-11 <= found.history[:, 1]).all()


def test_where_randomising_can_help_the_bounds_say_what_they_cover(run):
    rows = "0,0,0,0.5,1,0\n0,0,0,0.5,2,0\n0,1,0,0.2,7,0\n0,1,0,0.8,1,0\n"
    assert "deterministic policies" in run(rows, "--risk semideviation:1,1")[1]
    assert "deterministic" not in run(rows, "--risk es:0.5")[1]
    mdp, measure = rsmdp.read_csv("a.csv"), rsmdp.MeanSemideviation(weight=1, order=1)
    best, mixed = rsmdp.solve(mdp, measure), rsmdp.grade([[0.5, 0.5]], mdp, measure)
    assert (best.upper[0], mixed.value) == pytest.approx((1.25, 1.2975))
    assert best.bounds_cover == mixed.bounds_cover == "deterministic policies"
    assert "deterministic policies" in repr(best)
    assert "deterministic policies" in repr(mixed)
    assert rsmdp.solve(mdp, "entropic:1").bounds_cover == "all policies"


def test_states_without_a_value_do_not_hide_that_of_the_start(run):
    rows = "start,go,end,1,2,1\nx,go,y,1,1,0\ny,go,x,1,-1,0\n"
    status, out, err = run(rows, "--total --start start")
    assert (status, err) == (0, "")
    assert "Value      2 from the start" in out
    assert "undefined in 2 states (x, y)" in out
    status, _, err = run(rows, "--total --start x")
    assert (status, "From state 'x'" in err) == (1, True)


@pytest.mark.parametrize("flags", ["", "--total", "--horizon 2", "--horizon 2 --static"])
def test_a_terminal_state_has_no_action(run, flags):
    rows = "start,go,end,1,2,1\n"
    out = run(rows, f"{flags} --out b.csv")[1]
    assert "(2 states, 1 action, 1 outcome)" in out
    assert "end    (terminal)" in out
    with open("b.csv", newline="") as file:
        assert {row["state"]: row["action"] for row in csv.DictReader(file)} == {
            "end": "",
            "start": "go",
        }
    labels = json.loads(run(rows, f"{flags} --json")[1])["policy_labels"]
    assert np.atleast_2d(labels)[0].tolist() == [None, "go"]


def test_a_terminal_state_stays_one(tmp_path):
    mdp = rsmdp.MDP.from_outcomes([0], [0], [1], [1], [2], [True])
    assert repr(mdp) == "MDP(2 states, 1 action, 1 outcome, 1 terminating)"
    rsmdp.save(mdp, tmp_path / "a.npz")
    rsmdp.write_csv(mdp, tmp_path / "a.csv")
    solution = rsmdp.solve_total(mdp)
    for kept in (
        rsmdp.load(tmp_path / "a.npz"),
        rsmdp.read_csv(tmp_path / "a.csv"),
        mdp.with_initial(0).with_policy([0, 0]),
        rsmdp.worst_case_model(mdp, None, solution),
        solution,
    ):
        assert kept.terminal_states.tolist() == [1]
    assert math.isnan(plots.solution(solution).axes[0].lines[0].get_ydata()[1])


@pytest.mark.parametrize(
    ("risk", "hint"),
    [
        ("es:0.95", "0.05"),
        ("var:99%", "0.01"),
        ("evar:19/20", "0.05"),
        ("es:2/3", ""),
        ("es:1", ""),
    ],
)
def test_a_confidence_level_gets_a_hint(run, risk, hint):
    status, _, err = run("a,go,a,1,1,0\n", f"--risk {risk} --horizon 1")
    assert status == 0
    assert f"confidence level, use the tail {hint}\n" in err if hint else not err


@pytest.mark.parametrize("criterion", [{}, *CRITERIA, {"horizon": 4, "static": True}])
def test_profit_from_the_unknown_is_warned_of(criterion):
    log = {"state": [0, 0, 0], "action": [0, 0, 1], "next_state": [0, 0, 1]}
    with pytest.warns(UserWarning, match="1 state that the log never left") as caught:
        rsmdp.solve(estimate_model(**log, reward=[-1, -1, -1]).mdp, **criterion)
    assert [each.filename for each in caught] == [__file__]
    rsmdp.solve(estimate_model(**log, reward=[1, 1, 1]).mdp, **criterion)
    if "total" not in criterion:
        rsmdp.solve(estimate_model(**log, reward=[-1] * 3, unvisited_reward=-1e9).mdp, **criterion)


def episodic():
    rows = [(0, 0, 1, 0.5, 1), (0, 0, 0, 0.5, -1, True), (0, 1, 1, 1, -2)]
    return from_rows([*rows, (1, 0, 0, 0.7, 2), (1, 0, 1, 0.3, 0, True), (1, 1, 1, 1, 0)])


@pytest.mark.parametrize("text", ["mean", "entropic:0.2", "entropic:-0.1", "es:0.6", "var:0.4"])
@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
def test_verify_accepts_the_truth_and_nothing_else(tmp_path, criterion, text):
    if "total" in criterion and text[:2] in ("es", "va"):
        return
    mdp, found = episodic(), rsmdp.solve(episodic(), text, **criterion)
    rsmdp.save(found, tmp_path / "a.npz")
    assert rsmdp.verify(mdp, text, rsmdp.load(tmp_path / "a.npz"))
    assert rsmdp.verify(
        mdp, text, replace(found, lower=found.lower - [1, 0], upper=found.upper + 1)
    )
    mixed = rsmdp.evaluate(mdp, [[0.5, 0.5]] * 2, text, **criterion)
    assert rsmdp.verify(mdp, text, mixed)
    assert not rsmdp.verify(
        mdp, text, replace(mixed, bounds_cover="all policies", policy=found.policy)
    )
    for shift in (-1e-3, 1e-3):
        moved = {name: getattr(found, name).copy() for name in ("value", "lower", "upper")}
        for each in moved.values():
            each.flat[0] += shift * max(1, abs(each.flat[0]))
        assert not rsmdp.verify(mdp, text, replace(found, **moved))
    assert not rsmdp.verify(mdp, text, replace(found, policy=1 - found.policy))
    assert not rsmdp.verify(mdp, "worst", found)
    assert not rsmdp.verify(forest(), text, found)


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_solution_verifies(family, criterion):
    for seed, aversion in np.ndindex(6, 3):
        mdp, measure = random_model(seed, family), entropic(aversion - 1)
        assert rsmdp.verify(mdp, measure, rsmdp.solve(mdp, measure, **criterion, strict=False))


def test_a_free_cycle_proves_no_total():
    """Any constant solves the equation on a cycle that pays nothing, but only 0 is earned."""
    mdp = from_rows([(0, 0, 1, 1, 0), (1, 0, 0, 1, 0)])
    found = rsmdp.solve_total(mdp)
    assert_allclose(found.value, 0)
    for claim in (np.ones(2), -np.ones(2), np.full(2, np.inf)):
        assert not rsmdp.verify(mdp, None, replace(found, value=claim, lower=claim, upper=claim))


def test_the_solvers_run_uncompiled():
    script = (
        "import rsmdp; coin = rsmdp.MDP.from_outcomes(0, 0, 0, 0.5, [0, 2], [False, True]);"
        "print(rsmdp.solve_horizon(coin, 'es:0.75', horizon=1).value[0, 0],"
        "rsmdp.solve_discounted(coin, 'es:0.75', discount=0.5).value[0],"
        "rsmdp.solve_total(coin).value[0])"
    )
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output([sys.executable, "-W", "error", "-c", script], env=settings)
    assert_allclose(list(map(float, output.split())), [2 / 3, 1, 2], rtol=1e-7)
