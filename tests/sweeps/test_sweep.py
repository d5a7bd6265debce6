import itertools
import multiprocessing
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from fractions import Fraction

import gymnasium
import numpy as np
import pytest

import rsmdp
import rsmdp_envs  # noqa: F401
from rsmdp import MDP, Entropic, ExpectedShortfall, sweep
from rsmdp.sweeps._evaluation import from_start
from tests.sweeps.models import bet, coin, random_arrays

AVERSIONS = [-1.0, 0.0, 0.5, 2.0]


@pytest.mark.parametrize(
    ("criterion", "name", "steps"),
    [
        ({}, "average", 1),
        ({"discount": 0.9}, "discounted", 10),
        ({"horizon": 3}, "horizon", 3),
        ({"horizon": 0}, "horizon", 0),
        ({"horizon": 2, "discount": 0.5}, "horizon", 1.5),
        ({"total": True}, "total", 1),
        ({"horizon": 3, "static": True}, "static", 3),
    ],
)
def test_every_criterion_matches_the_closed_form(criterion, name, steps):
    parameters = {"safe": [0.3, 0.4], "ends": name == "total"}
    rows = sweep(bet, aversions=AVERSIONS, parameters=parameters, yardstick="erm:3", **criterion)
    cells = list(itertools.product([0.3, 0.4], AVERSIONS))
    assert [(row["safe"], row["aversion"]) for row in rows] == cells
    for row, (safe, aversion) in zip(rows, cells, strict=True):
        tosses, best = coin(aversion) > safe, steps * max(safe, coin(aversion))
        assert (row["criterion"], row["converged"], row["error"]) == (name, True, None)
        assert row["gain" if name == "average" else "value"] == pytest.approx(best, rel=1e-8)
        assert row["lower"] - 1e-14 <= best <= row["upper"] + 1e-14
        assert row["mean"] == pytest.approx(steps * (0.5 if tosses else safe), rel=1e-8)
        assert row["risk"] == pytest.approx(-steps * (coin(3) if tosses else safe), rel=1e-8)


def test_the_mean_of_a_policy_that_changes_with_time():
    P, R = random_arrays(0, 5, 3)
    R += 3 * np.arange(5)[:, None]  # Where a step leads matters until the last one.
    mdp = MDP.from_arrays(P, R)
    policy = rsmdp.solve_horizon(mdp, Entropic(aversion=0.7), horizon=6, discount=0.9).policy
    assert len(np.unique(policy, axis=0)) > 1
    mean, states = np.zeros(5), np.arange(5)
    for actions in policy[::-1]:
        mean = (P[actions, states] * (R[actions, states] + 0.9 * mean)).sum(axis=1)
    (row,) = sweep(mdp, aversions=0.7, horizon=6, discount=0.9)
    assert row["mean"] == pytest.approx(mean.mean(), rel=1e-12)


def test_the_mean_of_a_policy_that_looks_at_the_reward_so_far():
    mdp, measure = bet(safe=1, prize=3), ExpectedShortfall(tail=0.6)
    policy = rsmdp.solve(mdp, measure, horizon=4, static=True).policy
    assert policy.uses_reward
    returns = []
    for tosses in itertools.product([0, 3], repeat=4):
        run = policy.start()
        for toss in tosses:
            run.observe(toss if run.act(0) else 1)
        returns.append(run.accumulated)
    (row,) = sweep(mdp, measure, horizon=4, static=True, yardstick=measure)
    assert row["mean"] == pytest.approx(np.mean(returns))
    assert row["risk"] == pytest.approx(-row["value"])


@pytest.mark.parametrize("horizon", [None, 10**12])
def test_the_mean_of_a_static_policy_with_no_end(horizon):
    # The toss at time t is judged at aversion 4 / 2**t, and beats 0.4 from time 3 on.
    (row,) = sweep(bet(), aversions=4, discount=0.5, horizon=horizon, static=True)
    assert coin(1) < 0.4 < coin(0.5)
    assert row["mean"] == pytest.approx(0.4 * 1.75 + 0.5 * 0.25)


def test_a_gain_that_depends_on_the_start():
    mdp = MDP.from_arrays([np.eye(3)], [1.0, 2.0, 7.0], initial=[0.25, 0.75, 0])
    (row,) = sweep(mdp, aversions=[1])
    assert [row[name] for name in ("gain", "min_gain", "max_gain")] == pytest.approx([1.75, 1, 7])


def test_bounds_stay_bounds_when_averaged_over_the_start():
    rng = np.random.default_rng(0)
    for _ in range(50):
        mdp = MDP.from_arrays([np.eye(5)], np.zeros(5), initial=rng.dirichlet(np.ones(5)))
        values, weights = rng.normal(size=5) * 1e3, list(map(Fraction, mdp.initial))
        exact = sum(w * Fraction(v) for w, v in zip(weights, values, strict=True)) / sum(weights)
        assert from_start(mdp, values, -1) <= exact <= from_start(mdp, values, 1)
    assert from_start(mdp, np.array([np.inf, 0, 0, 0, 0])) == np.inf
    assert np.isnan(from_start(mdp, np.array([np.inf, -np.inf, 0, 0, 0])))


def test_rows_are_tidy():
    pandas = pytest.importorskip("pandas")
    measures = ["mean", "es:0.75", Entropic(aversion=1), "entropic:1"]
    frame = pandas.DataFrame(sweep(bet(), measures, discount=[0.5, 0.75]))
    assert list(frame["discount"]) == [0.5] * 3 + [0.75] * 3
    np.testing.assert_array_equal(frame["aversion"], [0, np.nan, 1] * 2)
    np.testing.assert_array_equal(frame["tail"], [np.nan, 0.75, np.nan] * 2)
    assert list(frame["policy"]) == ["[1]", "[0]", "[0]"] * 2
    assert frame["value"].dtype == float
    assert frame["cell"].is_unique


def test_a_parameter_never_takes_the_column_of_a_result():
    (row,) = sweep(lambda mean, value: bet(mean, value), parameters={"mean": 2, "value": 3})
    assert (row["env_mean"], row["env_value"]) == (2, 3)
    assert row["mean"] == pytest.approx(2)


def test_measures_that_print_alike_are_both_solved():
    measures = [rsmdp.Distortion(lambda u: u), rsmdp.Distortion(lambda u: min(1, 2 * u))]
    assert [row["gain"] for row in sweep(bet(), measures)] == pytest.approx([0.5, 0.4])


def test_ids_and_environments_take_parameters():
    sizes = np.array([3, 5])
    envs = [gymnasium.make("rsmdp/Inventory-v0", capacity=size, price=5) for size in (3, 5)]
    expected = [rsmdp.solve_average(env).gain[0] for env in envs]
    for model, fixed in [
        ("rsmdp/Inventory-v0", {"price": 5}),
        ("rsmdp_envs:rsmdp/Inventory-v0", {"price": 5}),
        (envs[0], {}),
    ]:
        rows = sweep(model, parameters={"capacity": sizes, **fixed})
        assert [row["gain"] for row in rows] == pytest.approx(expected)
        assert type(rows[0]["capacity"]) is int


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.95}])
def test_warm_starts_save_sweeps(criterion):
    grid = {"aversions": np.linspace(0.1, 0.1001, 6), **criterion}
    warm, cold = (sweep("rsmdp/Inventory-v0", **grid, warm_start=each) for each in (True, False))
    assert [row["lower"] for row in warm] == pytest.approx([row["lower"] for row in cold])
    assert sum(row["iterations"] for row in warm) < 0.8 * sum(row["iterations"] for row in cold)


def test_failing_cells_are_recorded_and_the_rest_go_on():
    rows = sweep(bet, ["mean", "mean-variance:1"], parameters={"safe": [0.1, -1, 0.7]})
    assert [row["gain"] for row in rows] == pytest.approx([0.5, None, None, None, 0.7, None])
    assert "not monotone" in rows[1]["error"]
    assert rows[2]["error"] == 'RuntimeError: safe is -1, "negative"'


def test_a_cell_that_runs_out_of_sweeps_keeps_its_bounds():
    (row,) = sweep("rsmdp/Inventory-v0", max_iterations=2)
    assert not row["converged"]
    assert "not converged" in row["error"]
    assert row["lower"] < sweep("rsmdp/Inventory-v0")[0]["gain"] < row["upper"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
def test_executors_give_the_same_rows(make):
    grid = {"aversions": AVERSIONS, "parameters": {"capacity": [3, -1, 6]}}
    expected = sweep("rsmdp/Inventory-v0", **grid)
    with make() as executor:
        rows = sweep("rsmdp/Inventory-v0", **grid, executor=executor)
        assert sweep(bet(), executor=executor)[0]["gain"] == pytest.approx(0.5)
    for name in ("cell", "policy", "error", "gain", "mean"):
        assert [row[name] for row in rows] == pytest.approx([row[name] for row in expected])


def test_a_slow_cell_does_not_hold_back_the_rows_after_it(tmp_path):
    path, seen = tmp_path / "rows.csv", threading.Event()

    def build(safe):
        for _ in range(2000 * (safe == 0.1)):
            if b"\n0.2," in path.read_bytes():
                seen.set()
                break
            time.sleep(0.01)
        return bet(safe)

    with ThreadPoolExecutor(2) as executor:
        sweep(build, parameters={"safe": [0.1, 0.2]}, executor=executor, out=path)
    assert seen.is_set()
    assert [line[:3] for line in path.read_text().splitlines()[1:]] == ["0.1", "0.2"]


class Faulty(Executor):
    """Runs each task at once, except the second."""

    def __init__(self, error):
        self.error, self.count = error, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count == 2:
            future.set_exception(self.error)
        else:
            future.set_result(function(*arguments))
        return future


def test_a_lost_task_is_one_failure_but_a_broken_executor_stops_the_sweep(tmp_path):
    rows = sweep(bet(), aversions=AVERSIONS, executor=Faulty(OSError("worker lost")))
    assert [row["error"] for row in rows] == [None, "OSError: worker lost", None, None]
    path = tmp_path / "rows.csv"
    with pytest.raises(BrokenExecutor):
        sweep(bet(), aversions=AVERSIONS, executor=Faulty(BrokenExecutor()), out=path)
    assert len(path.read_text().splitlines()) == 2


def test_progress_goes_to_standard_error_on_request(capsys):
    sweep(bet(), aversions=AVERSIONS)
    assert capsys.readouterr() == ("", "")
    sweep(bet(), aversions=AVERSIONS, progress=True)
    out, err = capsys.readouterr()
    assert (out, "/4" in err) == ("", True)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (bet, {"measures": [0.1, 0.2]}, "pass aversions="),
        (bet, {"aversions": []}, "aversions is empty"),
        (bet, {"aversions": [np.nan]}, "aversion"),
        (bet, {"aversions": range(10**12)}, "limit"),
        (bet, {"parameters": {"safe": range(10**4), "prize": range(10**4)}}, "100,000,000 cells"),
        (bet, {"parameters": {"save": [1, 2]}}, "did you mean 'safe'"),
        (bet, {"parameters": ["safe"]}, "must map names"),
        (bet(), {"parameters": {"safe": [1]}}, "already built"),
        (bet, {"discount": [0.5, 1]}, "discount is 1"),
        (bet, {"total": True, "horizon": 3}, "cannot be combined"),
        (bet, {"static": True, "total": True}, "cannot be combined"),
        (bet, {"horizon": 3, "max_iterations": 5}, "does not apply"),
        (bet, {"discount": 0.5, "method": "rvi"}, "average only"),
        (bet, {"executor": ThreadPoolExecutor}, "executor must be"),
        ("rsmdp/Inventry-v0", {}, "Inventory"),
        ("rsmdp/Inventory-v0", {"parameters": {"capacty": [1, 2]}}, "did you mean 'capacity'"),
        ("Blackjack-v1", {}, "no transition table"),
        (3, {}, "expected an MDP"),
    ],
)
def test_a_bad_call_is_refused_before_any_file_is_made(model, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(model, **arguments, out=tmp_path / "rows.csv")
    assert not list(tmp_path.iterdir())


def test_sums_that_differ_by_rounding_do_not_cost_a_plan_its_risk():
    (row,) = sweep(
        "rsmdp_envs:rsmdp/Inventory-v0",
        measures=["es:0.1"],
        static=True,
        horizon=20,
        yardstick="es:0.1",
    )
    assert -row["risk"] == pytest.approx(row["value"], rel=1e-8)
    assert row["mean"] > row["value"]


def test_radii_do_not_replace_a_models_own_ambiguity():
    coin = rsmdp.MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 1])
    unsure = coin.with_ambiguity(rsmdp.TotalVariation(radius=0.25))
    for radii in (0.1, [0, 0.1]):
        with pytest.raises(rsmdp.ModelError, match="ambiguity of its own"):
            rsmdp.sweep(unsure, radii=radii)
    models = {"sure": coin, "unsure": unsure}
    sure, refused = rsmdp.sweep(
        lambda name: models[name], parameters={"name": models.keys()}, radii=0.1
    )
    assert sure["gain"] == pytest.approx(0.4)
    assert "ambiguity of its own" in refused["error"]
