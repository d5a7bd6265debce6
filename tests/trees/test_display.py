"""The picture, the command, the experiment and the benchmark."""

import csv
import json

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from experiments import binomial_tree_es
from experiments.benchmarks import trees as benchmark
from rsmdp import plots
from rsmdp.cli import main
from rsmdp.measures import ExpectedShortfall
from rsmdp.trees import BinomialLattice, ScenarioTree

ES = ExpectedShortfall(tail=2 / 3)
PITERA = [[-10, 12, 14], [-20, 22, 22]]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def path(tmp_path):
    (tmp_path / "tree.json").write_text(json.dumps(PITERA), encoding="utf-16")
    return str(tmp_path / "tree.json")


def test_picture_marks_the_violation(ax):
    assert plots.tree(ScenarioTree.from_nested(PITERA), ES, ax=ax) is ax
    marked = [t for t in ax.texts if to_hex(t.get_bbox_patch().get_edgecolor()) == "#c62828"]
    assert [text.get_text() for text in marked] == ["conditional 1\nnested −1\ncomposed −1"]


def test_picture_keeps_names_as_text(ax):
    plots.tree(ScenarioTree.from_nested({"name": "$\\bad{$", "children": [1, 2]}), ax=ax)
    ax.figure.draw_without_rendering()
    assert any(text.get_text().startswith("\\$") for text in ax.texts)


def test_picture_of_a_large_tree_is_cut_or_refused(ax):
    plots.tree(BinomialLattice(range(13)), ES, ax=ax)
    assert "goes on to 12" in ax.get_xlabel()
    with pytest.raises(ValueError, match="can be drawn"):
        plots.tree(ScenarioTree.from_nested(np.zeros(1000)), ax=ax)


def test_command(path, tmp_path, capsys):
    assert main(["tree", path, "--risk", "es:2/3", "--plot", str(tmp_path / "tree.svg")]) == 0
    out = capsys.readouterr().out
    assert ["root", "0", "1", "-1", "<-", "composed:", "-1"] in map(str.split, out.splitlines())
    assert "not time-consistent" in out
    assert (tmp_path / "tree.svg").stat().st_size > 1000


def test_command_as_json(path, capsys):
    assert main(["tree", path, "--risk", "es:2/3", "--json", "--against", path]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["conditional_risk"][:2] == [[1], [-1, -1]]
    assert result["nested_risk"][:2] == [[-1], [-1, -1]]
    assert (result["consistent"], result["violations"][0]["gap"], result["reversals"]) == (
        False,
        2,
        [],
    )


def test_command_abridges_and_escapes(tmp_path, capsys):
    (tmp_path / "big.json").write_text(json.dumps({"name": "\x1b[2J", "children": [*range(500)]}))
    assert main(["tree", str(tmp_path / "big.json")]) == 0
    out = capsys.readouterr().out
    assert "\x1b" not in out
    assert "431 more nodes" in out


@pytest.mark.parametrize(
    "arguments", [["--risk", "es:2"], ["--plot", "tree.doc"], ["--against", "none.json"]]
)
def test_command_errors(path, arguments, capsys):
    assert main(["tree", path, *arguments]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert arguments[1] in err


def test_experiment(tmp_path, capsys):
    binomial_tree_es.main(["--quick", "--out", str(tmp_path)])
    _, naive, nested, entropic = csv.reader(
        (tmp_path / "binomial_tree_es.csv").read_text().splitlines()
    )
    assert naive[1:] == ["1", "-1", "-1", "-1", "no"]
    assert nested[1:] == ["-1", "-1", "-1", "-1", "yes"]
    assert (entropic[1], entropic[5]) == (entropic[4], "yes")
    assert "the second payoff is preferred" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_benchmark(capsys):
    benchmark.main(["--quick"])
    assert "lattice, 100 steps" in capsys.readouterr().out
