"""The benchmarks run and check their answers. Their timings are not judged here."""

import numpy as np
import pytest

from experiments.benchmarks import cliffs, peers, targets
from experiments.benchmarks._models import Arrays
from experiments.benchmarks._peers import Contender, scipy_loop


def test_the_scipy_loop_solves_the_forest():
    P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
    forest = Arrays(P, np.array([[0, 0], [0, 1], [4, 2.0]]), True)
    assert scipy_loop(forest, None, 1e-9) == pytest.approx(3.24)
    assert scipy_loop(forest, 0.96, 1e-9) == pytest.approx([74.6496, 78.1056, 82.1056])


def test_a_wrong_peer_is_not_timed():
    wrong, right = (Contender(str(x), lambda x=x: lambda: x) for x in (1.0, 2.0))
    assert peers.fastest([wrong], np.array(2.0)) == (None, np.inf)
    assert peers.fastest([wrong, right, wrong], np.array(2.0))[0] is right


def test_quick_runs_print_their_tables(capsys, monkeypatch):
    monkeypatch.setattr(peers, "PEERS", {"SciPy loop": peers.PEERS["SciPy loop"]})
    monkeypatch.setattr(targets, "PEERS", {})
    peers.main(["--quick"])
    targets.main(["--quick", "--only", "discounted", "slow_mixing", "tiny", "scale"])
    output = capsys.readouterr().out
    assert "| Garnet 300 | discount 0.99 |" in output
    assert "| Nested ES" in output
    assert "wrong answer" not in output


def test_the_search_for_cliffs_agrees_with_its_loop(capsys):
    criteria = ["--criteria", "total", "0.95", "--patience", "60"]
    cliffs.main(["--quick", "--only", "grid", "tandem", *criteria])
    output = capsys.readouterr().out
    assert "| grid | 100 | total | entropic:0.03 |" in output
    assert "of 12 cases" in output


def test_a_jump_between_sizes_is_listed():
    def timing(size, seconds):
        return cliffs.Timing(cliffs.Case("grid", "total", "mean", size), seconds, size / 1e4)

    (jump,) = cliffs.jumps([timing(1000, 0.1), timing(3000, 0.4), timing(10_000, 9.0)])
    assert "10,000" in jump
