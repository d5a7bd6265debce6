import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rsmdp
from rsmdp import sweep
from rsmdp.sweeps._fingerprint import fingerprint, has_fingerprint
from rsmdp.sweeps._worker import Worker
from tests.sweeps.models import Fatal, bet

GRID = {"aversions": [0.0, 2.0], "parameters": {"safe": [0.3, 0.4]}}
ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.csv"


@pytest.fixture
def solved(monkeypatch):
    """The ids of the cells that get solved."""
    ids, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, cell: ids.append(cell.id) or run(self, cell))
    return ids


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [{**row, "seconds": None} for row in csv.DictReader(file)]


def test_a_finished_sweep_comes_back_from_its_file(path, solved):
    rows = sweep(bet, **GRID, out=path)
    before = path.read_bytes()
    assert sweep(bet, **GRID, out=str(path)) == rows
    assert (len(solved), path.read_bytes()) == (4, before)
    assert [float(row["gain"]) for row in read(path)] == [row["gain"] for row in rows]


def test_a_file_cut_anywhere_resumes(path, solved):
    grid = {"aversions": [0.0, 2.0], "horizon": 1}
    sweep(bet(), **grid, out=path)
    whole, expected = path.read_bytes(), read(path)
    for length in (k for k in range(len(whole)) if k % 9 == 0 or 10 in whole[k - 2 : k + 3]):
        path.write_bytes(whole[:length])
        solved.clear()
        sweep(bet(), **grid, out=path)
        assert read(path) == expected
        assert len(solved) == 2 - max(whole[: length + 1].count(b"\n") - 1, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_sweep_resumes(path, solved):
    script = (
        "import sys, rsmdp; from tests.sweeps.models import *\n"
        "rsmdp.sweep(bet(), ['mean', 'erm:2', Fatal(), 'worst'], horizon=2, out=sys.argv[1])"
    )
    command = [sys.executable, "-c", script, path]
    killed = subprocess.run(command, cwd=ROOT, env={**os.environ, "FATAL": "1"})
    assert killed.returncode == -signal.SIGKILL
    before = path.read_bytes()
    rows = sweep(bet(), ["mean", "erm:2", Fatal(), "worst"], horizon=2, out=path)
    assert solved == [row["cell"] for row in rows[2:]]
    assert path.read_bytes().startswith(before)
    assert [float(row["value"]) for row in read(path)] == pytest.approx([1, 0.8, 1, 0.8])


def test_an_interrupted_sweep_keeps_its_rows_and_lets_go_of_the_file(path):
    def build(safe):
        if safe == 0.4:
            raise KeyboardInterrupt
        return bet(safe)

    with pytest.raises(KeyboardInterrupt):
        sweep(build, **GRID, out=path)
    assert len(read(path)) == 2
    assert len(sweep(bet, **GRID, out=path)) == len(read(path)) == 4


def test_failed_cells_are_tried_again_without_duplicates(path, solved):
    sweep(lambda safe: bet(-1 if safe == 0.3 else safe), **GRID, out=path)
    assert [bool(row["error"]) for row in read(path)] == [True, True, False, False]
    assert len(path.read_text().splitlines()) == 5
    rows = sweep(bet, **GRID, out=path)
    assert solved[4:] == solved[:2]
    assert [(row["cell"], row["error"]) for row in read(path)] == [(r["cell"], "") for r in rows]


def test_a_wider_grid_extends_the_file(path, solved):
    sweep(bet(), aversions=[0, 2], out=path)
    sweep(bet(), aversions=[0, 1, 2], out=path)
    assert (len(solved), [row["aversion"] for row in read(path)]) == (3, ["0.0", "1.0", "2.0"])


def test_a_file_saved_again_with_other_line_ends_resumes(path, solved):
    rows = sweep(bet, **GRID, out=path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert (sweep(bet, **GRID, out=path), len(solved)) == (rows, 4)


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (bet, {"aversions": [0.0, 3.0]}),
        (bet, {"aversions": [0.0]}),
        (bet, {"parameters": {"safe": [0.3, 0.5]}}),
        (bet, {"parameters": {"prize": [0.3, 0.4]}}),
        (bet, {"discount": 0.5}),
        (bet, {"tol": 1e-3}),
        (bet, {"yardstick": "worst"}),
        (lambda safe: bet(safe, prize=2), {}),
    ],
)
def test_the_file_of_another_sweep_is_refused_and_kept(path, model, change):
    sweep(bet, **GRID, out=path)
    path.write_bytes(before := path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="holds a different sweep"):
        sweep(model, **GRID | change, out=path)
    assert path.read_bytes() == before


def test_models_and_measures_that_print_alike_are_told_apart(path):
    sweep(bet(), rsmdp.Distortion(lambda u: u), out=path)
    assert sweep(bet(), rsmdp.Distortion(lambda u: u), out=path)[0]["converged"]
    for model, function in [(bet(0.3), lambda u: u), (bet(), lambda u: u**0.5)]:
        with pytest.raises(ValueError, match="different sweep"):
            sweep(model, rsmdp.Distortion(function), out=path)


@pytest.mark.parametrize(
    "content",
    [b"notes", b"a,b\n1,2\n", b"\nsafe\n", b"\x89PNG\r\n\x00\xff" * 9, b'"\r"\rx', b"x" * 10**6],
    ids=range(6),
)
def test_a_foreign_file_is_refused_and_kept(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not the file of a sweep"):
        sweep(bet, **GRID, out=path)
    assert path.read_bytes() == content


def test_damage_inside_the_file_is_named(path):
    sweep(bet, **GRID, out=path)
    path.write_bytes(damaged := path.read_bytes().replace(b"True", b"Tru", 1))
    with pytest.raises(ValueError, match="line 2 is damaged"):
        sweep(bet, **GRID, out=path)
    assert path.read_bytes() == damaged


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
def test_two_sweeps_cannot_write_one_file(path):
    hold = "import fcntl, sys; fcntl.lockf(f := open(sys.argv[1], 'a'), 2); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(OSError, match="another sweep is writing"):
            sweep(bet, **GRID, out=path)
        other.communicate(b"\n")
    rows = sweep(lambda safe: sweep(bet, out=path), **GRID, out=path)
    assert "another sweep is writing" in rows[0]["error"]


def test_text_stays_text_on_one_line(path):
    names = ["=1+1", 'a,"b"\nc', "żółć\u2028", "long," * 50_000, "x" * 200_000]
    rows = sweep(lambda name: bet(), parameters={"name": names}, out=path)
    assert sweep(lambda name: bet(), parameters={"name": names}, out=path) == rows
    lines = path.read_text("utf-8").splitlines()
    assert len(lines) == 6
    assert [row[0] for row in csv.reader(lines[1:4])] == ["'=1+1", 'a,"b"\\nc', "żółć\\u2028"]


def test_an_unusable_path_is_refused(tmp_path):
    for target, message in [(tmp_path, "folder"), (tmp_path / "no" / "a.csv", "does not exist")]:
        with pytest.raises(OSError, match=message):
            sweep(bet, out=target)


RELEASED = {
    "average": (
        bet,
        {"aversions": [0, 0.3], "parameters": {"safe": [0.3, 0.4]}, "yardstick": "es:0.5"},
    ),
    "discounted": (bet(), {"measures": ["mean", "es:0.5"], "discount": [0.3, 0.9]}),
    "static": (bet(), {"measures": ["mean", "es:0.5"], "horizon": 2, "static": True}),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_file_of_the_first_release_resumes_whole_or_cut(path, solved, name):
    """These files must never be written again. They hold 0.1 + 0.2 where the grids have 0.3."""
    (model, grid), source = RELEASED[name], Path(__file__).parent / "released" / f"{name}.csv"
    whole, old = source.read_bytes(), read(source)
    ends = [k for k, byte in enumerate(whole) if byte == 10]
    for length in [len(whole), *(end - back for end in ends for back in (0, 1, 17, 40))]:
        path.write_bytes(whole[:length])
        solved.clear()
        kept = max(whole[: length + 1].count(b"\n") - 1, 0)
        rows = sweep(model, **grid, out=path)
        assert read(path)[:kept] == [row | {"start_value": ""} for row in old[:kept]]
        assert solved == [row["cell"] for row in rows[kept:]]
        assert [row["start_value"] is None for row in rows] == [k < kept for k in range(len(old))]
        assert sweep(model, **grid, out=path) == rows


class Shifted(rsmdp.RiskMeasure):
    def __init__(self, level):
        self.level = level

    def __repr__(self):
        return "Shifted"

    def value(self, outcomes, probabilities):
        return float(outcomes @ probabilities)


AXES = {
    "aversions": lambda xs: {"aversions": xs},
    "tails": lambda xs: {"measures": [rsmdp.ExpectedShortfall(tail=x) for x in xs]},
    "nested": lambda xs: {"measures": [rsmdp.Mixture([rsmdp.Entropic(aversion=x)]) for x in xs]},
    "custom": lambda xs: {"measures": list(map(Shifted, xs))},
    "discounts": lambda xs: {"discount": xs},
    "numbers": lambda xs: {"parameters": {"x": xs}},
    "lists": lambda xs: {"parameters": {"x": [[1, x] for x in xs]}},
}


def over(axis, values, path):
    return sweep(lambda x=0: bet(), **AXES[axis](values), horizon=1, out=path)


@pytest.mark.parametrize("axis", AXES)
def test_a_finer_grid_resumes(path, solved, axis):
    first = over(axis, np.linspace(0.1, 0.5, 5), path)
    finer = [k / 20 for k in range(2, 11)]
    assert not set(np.linspace(0.1, 0.5, 5)) <= set(finer)
    again = over(axis, finer, path)
    assert (again[::2], over(axis, finer, path), len(solved)) == (first, again, 9)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([1e-17, 0.5], [0.0, 0.25, 0.5]),
        ([0.0, 0.5], [-1e-17, 0.25, 0.5]),
        ([-0.3, 5.5e-17, 0.6], [-0.3, -1.1e-16, 0.3, 0.6]),
        (np.linspace(-1, 1, 11), np.linspace(-1, 1, 31)),
        (np.geomspace(1e-6, 10, 8), np.geomspace(1e-6, 10, 22)),
        ([0.3], [0.3, 0.1 + 0.2]),
    ],
    ids=range(6),
)
def test_rounding_near_zero_and_on_wide_axes(path, solved, old, new):
    over("aversions", old, path)
    assert len(over("aversions", new, path)) == len(solved) == len(new)


@pytest.mark.parametrize(
    ("axis", "old", "new"),
    [
        ("aversions", [0.3], [0.3 + 1e-13]),
        ("aversions", [1e-20, 1], [1e-19, 1]),
        ("numbers", [0.0, 1e20], [1.0, 1e20]),
        ("discounts", [1 - 1e-15], [1 - 2e-15]),
    ],
)
def test_values_that_differ_stay_apart(path, axis, old, new):
    over(axis, old, path)
    with pytest.raises(ValueError, match="holds a different sweep"):
        over(axis, new, path)


def test_a_model_that_differs_in_the_last_bits_resumes(path, solved):
    rows = sweep(bet(0.3), out=path)
    assert (sweep(bet(0.1 + 0.2), out=path), len(solved)) == (rows, 1)


@pytest.mark.parametrize("size", [2, 50_000])
@pytest.mark.parametrize(("unit", "penalty"), [(1, 1), (1, -1e20), (1e-30, -1e20), (100, 0)])
def test_the_fingerprint_allows_for_rounding_and_no_more(size, unit, penalty):
    rng, states = np.random.default_rng(size), np.repeat(np.arange(size), 3)
    probability, reward = rng.dirichlet([1, 1, 1], size).ravel(), unit * rng.normal(size=3 * size)
    probability[:3], reward[:2] = (0.5, 0.5, 1e-200), (penalty, 0)

    def model(p=probability, r=reward, initial=0):
        return rsmdp.MDP.from_outcomes(states, 0, states, p, r, initial=initial)

    def altered(numbers, place, value):
        return np.where(np.arange(3 * size) == place, value, numbers)

    stored, noise = fingerprint(model()), 1 + 2.0**-52 * rng.integers(-4, 5, (2, 3 * size))
    rounded = altered(reward * noise[1], 1, 1e-17 * unit)
    assert has_fingerprint(model(probability * noise[0], rounded), stored)
    for other in [
        model(r=altered(reward, 4, reward[4] + 1e-6 * min(unit, 1))),
        model(r=altered(reward, 4, -reward[4])),
        model(p=altered(probability, 2, 2e-200)),
        model(r=reward[::-1]),
        model(initial=1),
    ]:
        assert not has_fingerprint(other, stored)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
def test_the_lock_outlasts_a_read_but_not_a_kill(path):
    script = """
import os, sys, warnings, rsmdp
def build(safe):
    open(sys.argv[1]).close()
    warnings.simplefilter("ignore")
    if os.fork() == 0:
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
rsmdp.sweep(build, aversions=[0.0, 2.0], parameters={"safe": [0.3, 0.4]}, out=sys.argv[1])"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=ROOT, **pipes) as other:
        assert other.stdout.readline()
        with pytest.raises(OSError, match="another sweep is writing"):
            sweep(bet, **GRID, out=path)
        other.kill()
        other.wait()
        assert len(sweep(bet, **GRID, out=path)) == len(read(path)) == 4  # The worker lives on.
