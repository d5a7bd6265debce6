"""What mypy makes of a user's script: ordinary use passes, and mistakes are caught."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

# mypy must find an error on exactly the lines that say so.
SCRIPT = """
from typing import assert_type

import gymnasium
import numpy as np
from numpy.typing import NDArray

import rsmdp

Floats = NDArray[np.float64]


class Cautious(rsmdp.RiskMeasure):
    convex = True
    coherent = True

    def value(self, outcomes: np.ndarray, probabilities: np.ndarray) -> float:
        return float(outcomes.min() + probabilities @ outcomes) / 2


class Capped(rsmdp.Entropic):
    @property
    def convex(self) -> bool:
        return False

    def value(self, outcomes: Floats, probabilities: Floats) -> float:
        return super().value(np.minimum(outcomes, 1), probabilities)


class Wordy(rsmdp.RiskMeasure):
    def value(self, outcomes: Floats, probabilities: Floats) -> str:  # error
        return "low"


es, array = rsmdp.ExpectedShortfall(tail=0.5), np.array([1.0, 2.0])
assert_type(es.value([1, 2]), float)
assert_type(es.value(array, [0.5, 0.5]) + 1.0, float)
assert_type(es.value([[1, 2], [3, 4]]), Floats)
assert_type(es.risk(np.eye(2), axis=0), Floats)
assert_type(rsmdp.parse_measure("mean").value(array), float)
assert_type(Cautious().risk([1, 2]), float)
text: str = es.value([1, 2])  # error
es.value([1, 2], tail=0.1)  # error

m = rsmdp.MDP.from_arrays([[[1]]], [2])
assert_type(rsmdp.solve(m, discount=0.9).value, Floats)
rsmdp.solve_average(gymnasium.make("FrozenLake-v1"), Cautious())
rsmdp.solve_average("hello")  # error
rsmdp.solve_average(m, 0.5)  # error
rsmdp.MDPEnv("hello")  # error
rsmdp.ScenarioTree.from_mdp("hello", horizon=2)  # error
tree = rsmdp.ScenarioTree.from_mdp(m, [0], horizon=2)
assert_type(tree.consistency("es:0.5").violations[0], rsmdp.Violation)
rsmdp.stats.estimate(array, Capped(aversion=1))
rsmdp.stats.estimate(array, 0.5)  # error
number: int = rsmdp.load("model.npz")  # error
"""


def test_a_users_script(tmp_path):
    pytest.importorskip("mypy")
    (path := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(path)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    found = {int(line) for line in re.findall(r"script\.py:(\d+): error", run.stdout)}
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {k for k, line in lines if line.endswith("# error")}, run.stdout + run.stderr
