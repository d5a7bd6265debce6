"""A solve goes on from its checkpoint, and from no other file."""

import itertools
import json
from functools import partial

import numpy as np
import pytest

import rsmdp
from rsmdp import MDP, TimedMDP
from rsmdp._core import internals
from rsmdp.cli import main
from rsmdp.solvers.algorithms import Monitor
from tests.solvers.interruptions import agree, at_sweep, interrupt, shop


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.9}, {"horizon": 8}])
def test_an_interrupted_local_solve_goes_on_from_its_checkpoint(criterion, monkeypatch, tmp_path):
    options, truth = (
        criterion | {"checkpoint": tmp_path / "c.npz"},
        rsmdp.solve(shop(), "es:0.8", **criterion),
    )
    at_sweep(monkeypatch, 5, interrupt)
    with pytest.raises(KeyboardInterrupt):
        rsmdp.solve(shop(), "es:0.8", **options)
    kept = options["checkpoint"].read_bytes()
    for model, measure in ((shop(closes=True), "es:0.8"), (shop(), "es:0.7")):
        with pytest.raises(ValueError, match="another model, measure or criterion"):
            rsmdp.solve(model, measure, **options)
    assert options["checkpoint"].read_bytes() == kept
    sweeps, add = [], Monitor.add
    monkeypatch.setattr(
        Monitor, "add", lambda self, *args: (sweeps.append(args[0]), add(self, *args))
    )
    agree(rsmdp.solve(shop(), "es:0.8", **options), truth)
    assert sum(sweeps) < truth.iterations


def test_a_foreign_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="no checkpoint"):
        rsmdp.solve_average(shop(), checkpoint=path)
    assert path.read_text() == "mine"


def long_solves():
    """Solves that pose equations in solves of their own."""
    random, size = np.random.default_rng(0), 1500
    pairs = np.repeat(np.arange(size), 16), np.tile(np.repeat([0, 1], 8), size)
    ids, paid = (*pairs, random.integers(size, size=16 * size)), random.random((2, 16 * size))
    mdp = MDP.from_outcomes(*ids, 1 / 8, paid[0], costs={"fuel": paid[1]})
    ending = MDP.from_outcomes(*ids, 1 / 8, paid[0], np.arange(16 * size) % 8 == 0)
    rates = TimedMDP.from_rates(*ids, paid[1], paid[0])
    return {
        "limits": partial(rsmdp.solve_constrained, mdp, limits={"fuel": 4.7}, discount=0.9),
        "total": partial(rsmdp.solve_total, ending, "entropic:0.01"),
        "rates": partial(rsmdp.solve_average, rates, "entropic:0.1"),
        "discounted rates": partial(rsmdp.solve_discounted, rates, discount=0.5),
        "durations": partial(rsmdp.solve_average, TimedMDP.from_outcomes(*ids, 1 / 8, *paid)),
    }


@pytest.mark.parametrize("name", ["limits", "total", "rates", "discounted rates", "durations"])
def test_the_equations_of_any_solve_go_on_where_they_stopped(name, tmp_path):
    solve, path = long_solves()[name], tmp_path / "c.npz"
    first, again = solve(checkpoint=path), solve(checkpoint=path)
    assert np.all(again.lower <= first.upper)
    assert np.all(first.lower <= again.upper)
    assert again.iterations < 0.7 * first.iterations


def test_a_horizon_with_limits_says_that_it_has_no_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="no horizon"):
        rsmdp.solve_constrained(shop(), horizon=2, checkpoint=tmp_path / "c.npz")


def test_models_of_round_numbers_have_different_checksums():
    rewards = list(itertools.product(range(-2, 3), repeat=4))
    models = (MDP.from_outcomes([0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0], 1, r) for r in rewards)
    assert len({internals(each).checksum() for each in models}) == len(rewards)


def test_measures_with_one_name_are_told_apart(tmp_path):
    def solve(power):
        measure = rsmdp.Distortion(lambda u: u**power)
        return rsmdp.solve_horizon(shop(), measure, horizon=2, checkpoint=tmp_path / "c.npz")

    agree(solve(0.9), solve(0.9))
    with pytest.raises(ValueError, match="another model, measure or criterion"):
        solve(0.5)


def test_a_warm_start_in_a_series_is_read_by_its_labels():
    pd = pytest.importorskip("pandas")
    mdp = MDP.from_outcomes(["a", "b"], "stay", ["a", "b"], 1, [1, 2])
    values = pd.Series({"b": 20.0, "a": 10.0})
    assert rsmdp.solve_discounted(mdp, discount=0.9, warm_start=values).iterations == 1


def test_the_command_line_goes_on_from_a_checkpoint(tmp_path, capsys):
    command = ["solve", "rsmdp/Inventory-v0", "--json", "--checkpoint", str(tmp_path / "c.npz")]
    sweeps = [(main(command), json.loads(capsys.readouterr().out)["iterations"]) for _ in range(2)]
    assert sweeps[1] == (0, 1) != sweeps[0]
    assert main([*command, "--risk", "es:0.5"]) == 1
    assert "another model, measure or criterion" in capsys.readouterr().err
