import csv

import gymnasium
import numpy as np
import pytest

from rsmdp.io import load, read_csv, save, write_csv
from rsmdp.model import MDP
from tests.io.models import LABELS, contents, random_model


def loops(labels):
    states = np.arange(len(labels))
    return MDP.from_outcomes(
        states, states, states, 1, -1, state_labels=labels, action_labels=labels
    )


@pytest.mark.parametrize(("write", "read"), [(write_csv, read_csv), (save, load)])
class TestRoundTrip:
    def test_random_models(self, tmp_path, write, read):
        for seed in range(200):
            write(mdp := random_model(seed), tmp_path / "model")
            assert contents(read(tmp_path / "model")) == contents(mdp), seed

    def test_each_awkward_label(self, tmp_path, write, read):
        for labels in (LABELS, *([5, label] for label in LABELS), range(9, 0, -2)):
            write(mdp := loops(labels), tmp_path / "model")
            assert contents(read(tmp_path / "model")) == contents(mdp)

    @pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
    def test_environments(self, tmp_path, write, read, name):
        write(env := gymnasium.make(name), tmp_path / "model")
        assert contents(read(tmp_path / "model")) == contents(MDP.from_env(env))

    def test_dense_and_renormalised_models(self, tmp_path, write, read):
        rng = np.random.default_rng(0)
        P = rng.dirichlet(np.ones(40), (3, 40)).astype(np.float32)
        for shape in ((40,), (40, 3), P.shape):
            write(
                mdp := MDP.from_arrays(P, rng.normal(size=shape), initial=P[0, 0]), tmp_path / "m"
            )
            assert contents(read(tmp_path / "m")) == contents(mdp)

    def test_a_label_that_cannot_be_stored_keeps_the_old_file(self, tmp_path, write, read):
        write(loops(["a"]), tmp_path / "model")
        with pytest.raises(ValueError, match=r"cannot store the label .* frozenset"):
            write(loops([frozenset()]), tmp_path / "model")
        assert read(tmp_path / "model").state_labels == ("a",)
        assert [path.name for path in tmp_path.iterdir()] == ["model"]

    def test_swapped_arguments(self, tmp_path, write, read):
        with pytest.raises(ValueError, match="model or solution, path"):
            write(tmp_path / "model", loops(["a"]))


def test_a_plain_model_gets_the_five_usual_columns(tmp_path):
    text = "idstatefrom,idaction,idstateto,probability,reward\n1,go,1,0.1,-2.0\n1,go,3,0.9,1e-07\n3,stay,3,1.0,0.0\n"  # noqa: E501
    (tmp_path / "in.csv").write_text(text)
    write_csv(read_csv(tmp_path / "in.csv"), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == text


def test_no_cell_is_a_formula(tmp_path):
    write_csv(loops([each for each in LABELS if isinstance(each, str)]), tmp_path / "model.csv")
    with open(tmp_path / "model.csv", encoding="utf-8-sig", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row} - {"-1.0"}
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.lstrip(" ").startswith(tuple("=+-@\t\r＝"))]


def test_rows_of_a_written_file_may_be_sorted(tmp_path):
    write_csv(mdp := loops(["z", "y", (0, 1), 2.0]).with_initial("y"), path := tmp_path / "m.csv")
    header, *rows = path.read_text().splitlines(keepends=True)
    path.write_text(header + "".join(sorted(rows)))
    assert contents(read_csv(path)) == contents(mdp)
