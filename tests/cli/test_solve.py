import csv
import json
import math
import random
import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

from rsmdp import get_num_threads, set_num_threads
from rsmdp.cli import main
from rsmdp.cli._text import bounds, estimate
from rsmdp.io import load, save, write_csv
from tests.io import samples

HEADER = "state,action,next_state,probability,reward\n"
# The gain is min(1, ln 2 / aversion) from "low" and 1 from "high".
LINGER = "low,wait,low,1/2,0\nlow,wait,high,1/2,0\nhigh,=stay,high,1,1\nhigh,back,low,1,0\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("linger.csv").write_text(HEADER + LINGER)
    Path("thirds.csv").write_text(HEADER + "".join(f"1,1,1,0.33,{k}\n" for k in range(3)))
    Path("many.csv").write_text("idoutcome," + HEADER + "1,0,0,0,1,5\n2,0,0,0,1,6\n")


@pytest.fixture
def run(capsys):
    def run(line):
        status = main(["solve", *shlex.split(line)])
        out, err = capsys.readouterr()
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return run


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("line", "field", "expected"),
    [
        ("rsmdp/Forest-v0", "gain", [3.24] * 3),
        ("rsmdp/Forest-v0 --discount 96% --tol 1e-10", "value", [74.6496, 78.1056, 82.1056]),
        ("rsmdp/Forest-v0 --arg fire=0 --arg wait-reward=7/2", "gain", [3.5] * 3),
        ("linger.csv --risk entropic:1 --method policy-iteration", "gain", [1, math.log(2)]),
        ("linger.csv --horizon 2 --static --start low", "value", 0.5),
        ("linger.csv --horizon 2 --static --start high --risk es:0.5 --resolution 99", "value", 2),
        ("thirds.csv --normalise", "gain", [1]),
        ("many.csv --idoutcome 2", "gain", [6]),
    ],
)
def test_known_values(run, line, field, expected):
    assert run(line + " --json")[field] == pytest.approx(expected, rel=1e-7)


def test_finite_horizon_and_total(run):
    found = run("rsmdp/Forest-v0 --horizon 3 --discount 0.9 --json")
    assert found["value"][0] == pytest.approx([2.6973, 5.9373, 9.9373])
    assert run("FrozenLake-v1 --total --json")["value"][0] == pytest.approx(14 / 17)
    assert "Value      1 from" in run("FrozenLake-v1 --total --arg is_slippery=false")


def test_json_has_labels_and_infinities(run):
    found = run("linger.csv --total --json")
    assert found["value"] == ["Infinity", "Infinity"]
    assert found["state_labels"] == ["high", "low"]
    found = run("linger.csv --risk entropic:1 --json")
    assert (found["policy"], found["policy_labels"]) == ([0, 2], ["=stay", "wait"])
    assert found["start_dependent"] is found["converged"] is True


def test_the_whole_return_until_termination(run):
    """It pays 1, and ends with probability 1/2. The worst 80% of the sums have the mean 1.4375."""
    Path("coin.csv").write_text("s,a,sp,p,r,done\n0,0,0,0.5,1,0\n0,0,0,0.5,1,1\n")
    assert run("coin.csv --static --risk es:4/5 --json")["value"] == pytest.approx(1.4375)


def test_the_summary(run):
    text = run("linger.csv --risk entropic:1")
    for part in ("long-run average", "nested", "depends on the start", "from 0.693147"):
        assert part in text
    low, high = re.search(r"low +wait +\S+ +\[(.*), (.*)\]", text).groups()
    assert float(low) <= math.log(2) <= float(high)
    assert "depends" not in run("linger.csv")
    assert "Gain       3.24\n" in run("rsmdp/Forest-v0")
    assert "of the whole return" in run("linger.csv --static --discount 0.5")


@pytest.mark.parametrize("flags", ["", "--discount 0.9", "--horizon 3", "--horizon 3 --static"])
@pytest.mark.parametrize("model", ["rsmdp/Garnet-v0", "rsmdp/Queue-v0 --arg capacity=99"])
def test_a_large_policy_is_abridged(run, model, flags):
    assert len(run(f"{model} {flags}").splitlines()) < 36


def test_labels_cannot_control_the_terminal(run):
    Path("odd.csv").write_text(HEADER + f'"\x1b[2J\n",{"x" * 999},"\x1b[2J\n",1,0\n')
    text = run("odd.csv")
    assert r"\x1b[2J" in text
    assert all(line.isprintable() and len(line) < 100 for line in text.splitlines())


def test_printed_bounds_contain_the_true_ones_and_the_estimate():
    rng = random.Random(0)
    for _ in range(2000):
        value = rng.gauss() * 10.0 ** rng.randint(-300, 300) * rng.choice([1, 1, 0])
        gap = rng.choice([0, 1e-9, abs(value) * 1e-12, abs(value)])
        lower, upper = value - gap, value + gap
        low, high = map(Decimal, bounds(lower, upper)[1:-1].split(", "))
        assert low <= Decimal(lower) <= Decimal(upper) <= high
        assert low <= Decimal(estimate(value, lower, upper)) <= high
    assert bounds(-math.inf, math.inf) == "[-inf, inf]"


@pytest.mark.parametrize(
    "flags", ["", "--discount .5", "--horizon 2", "--total", "--static --horizon 2"]
)
def test_every_criterion_is_written_in_every_format(run, flags):
    save(samples.model(), "model.npz")
    printed = run(f"model.npz {flags} --json --out a.JSON")
    assert json.loads(Path("a.JSON").read_text()) == printed
    run(f"model.npz {flags} --out a.npz")
    assert load("a.npz").state_labels == ("=coin", (1, "é"))
    run(f"model.npz {flags} --out a.csv")
    table = rows("a.csv")
    assert (table[0]["state"], table[-1]["state"], table[-1]["action"]) == (
        "'=coin",
        "(1, 'é')",
        "bet",
    )
    column = next(name for name in ("gain", "value", "start_value") if name in table[0])
    assert float(table[0][column]) == pytest.approx({"": 2, "--discount .5": 3}.get(flags, 4))


def test_a_plan_is_written_with_its_switches(run):
    write_csv(samples.model(), "model.csv")
    run("model.csv --static --horizon 2 --risk es:3/4 --out plan.csv")
    second = [row for row in rows("plan.csv") if row["time"] == "1" and row["state"] != "'=coin"]
    for so_far, action in ((0, "bet"), (4, "take")):
        reached = [row for row in second if float(row["accumulated_from"] or "-inf") <= so_far]
        assert reached[-1]["action"] == action


def test_plot(run):
    run("linger.csv --plot a.PNG")
    assert Path("a.PNG").read_bytes().startswith(b"\x89PNG")


def test_threads(run):
    try:
        run("linger.csv --threads 3")
        assert get_num_threads() == 3
    finally:
        set_num_threads(None)


def test_a_folder_does_not_hide_an_id(run):
    Path("FrozenLake-v1").mkdir()
    assert "16 states" in run("FrozenLake-v1")


def test_no_strict_gives_the_best_so_far(capsys):
    assert main(["solve", "rsmdp/Queue-v0", "--max-iterations", "2", "--no-strict"]) == 0
    out, err = capsys.readouterr()
    assert "NOT converged" in out
    assert "warning" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: MODEL"),
        ("Inventory", "did you mean rsmdp/Inventory-v0"),
        ("frozenlak-v0", "did you mean FrozenLake-v1"),
        ("lingr.csv", "no such file; did you mean linger.csv"),
        ("Blackjack-v1", "no transition table"),
        ("no_such_module:Env-v0", "cannot make"),
        ("rsmdp/Queue-v0 --arg capcity=3", "did you mean 'capacity'"),
        ("rsmdp/Queue-v0 --arg capacity", "expected NAME=VALUE"),
        ("rsmdp/Queue-v0 --capacity 3", "--arg NAME=VALUE"),
        ("rsmdp/Queue-v0 --encoding utf-8", "--encoding is for CSV files"),
        ("rsmdp/Queue-v0 --method rvi --max-iterations 2", "--max-iterations.*--no-strict"),
        ("FrozenLake-v1 --arg is_slippery=flase", "expected true or false"),
        ("linger.csv --arg a=1", "is a file"),
        ("linger.csv --discont 0.5", "did you mean --discount"),
        ("linger.csv --discount 1", "--total"),
        ("linger.csv --discount 2", "--discount must be"),
        ("linger.csv --discount nan", "expected a number"),
        ("linger.csv --horizon 2.5", "expected a whole number"),
        ("linger.csv --tol 0", "--tol must be"),
        ("linger.csv --threads 0", "threads must be"),
        ("linger.csv --total --horizon 2", "cannot be combined"),
        ("linger.csv --horizon 2 --method rvi", "long-run average only"),
        ("linger.csv --horizon 2 --max-iterations 2", "does not apply"),
        ("linger.csv --resolution 9", "--static only"),
        ("linger.csv --risk entropi:1", "did you mean entropic"),
        ("linger.csv --start lwo", "no state has the label 'lwo'.*high, low"),
        ("linger.csv --encoding klingon", "unknown encoding"),
        ("linger.csv --out ./linger.csv", "would overwrite the input"),
        ("thirds.csv --out a.xlsx", "must end in"),
        ("thirds.csv --plot a.doc", "must end in"),
        ("thirds.csv --out absent/a.csv", "folder does not exist"),
        ("thirds.csv", "thirds.csv, line 2: .*pass --normalize"),
        ("many.csv", "2 models.*--idoutcome 1"),
        (str(samples.folder(1) / "total.npz"), "holds a solution"),
    ],
)
def test_a_mistake_gets_one_line(capsys, line, message):
    assert main(["solve", *shlex.split(line), "--json"]) in (1, 2)
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(f"rsmdp: error: .*{message}.*\n", err)
    assert "unexpected" not in err
    assert Path("linger.csv").read_text() == HEADER + LINGER


def test_every_published_model_solves(run, shared_data):
    paths = sorted(set(shared_data.glob("*/*.csv")) - {shared_data / "qvbs" / "index.csv"})
    assert len(paths) >= 10
    for path in paths:
        choice = "--idoutcome 0" if path.parent.name == "mdps_jl" else ""
        for flags in ("", "--risk entropic:0.1", "--discount 0.9"):
            assert run(f"{shlex.quote(str(path))} {choice} {flags} --json")["converged"]
    machine = shlex.quote(str(shared_data / "hau" / "machine.csv"))
    found = run(f"{machine} --start 1 --horizon 100 --discount 0.8 --static --json")
    assert found["value"] == pytest.approx(-0.98915, abs=1e-5)


def test_a_pair_needs_no_brackets_as_the_start(run):
    assert "from the start, state (0, 1)" in run("rsmdp/WindyCliff-v0 --start 0,1 --discount 0.5")


def test_an_undefined_value_does_not_hide_the_others(capsys):
    rows = "up,x,up,1,1\ndown,x,down,1,-1\nboth,x,up,1/2,0\nboth,x,down,1/2,0\n"
    Path("both.csv").write_text(HEADER + rows)
    assert main(["solve", "both.csv", "--total", "--no-strict"]) == 0
    out = capsys.readouterr().out
    assert "from -inf (state down) to inf (state up)" in out
    assert re.search(r"both +x +undefined", out)
