"""What mypy makes of a user's script: ordinary use passes, and mistakes are caught."""

import ast
import re
import subprocess
import sys

import pytest

from tests.test_docs import ROOT, python_blocks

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


class Revealing(ast.NodeTransformer):
    """Wraps in ``reveal_type`` each call of rsmdp, and of a method of what such a call returned."""

    def __init__(self):
        self.ours = {"rsmdp"}

    def is_ours(self, node):
        while isinstance(node, ast.Attribute | ast.Call):
            node = node.value if isinstance(node, ast.Attribute) else node.func
        return isinstance(node, ast.Name) and node.id in self.ours

    def visit_Assign(self, node):
        names = {target.id for target in node.targets if isinstance(target, ast.Name)}
        is_result = isinstance(node.value, ast.Call) and self.is_ours(node.value)
        self.generic_visit(node)
        self.ours = self.ours | names if is_result else self.ours - names
        return node

    def visit_Call(self, node):
        # A label may be anything, and pandas has no types here.
        is_open = re.search(r"\.(action$|to_frame)", ast.unparse(node.func))
        is_public = self.is_ours(node) and not is_open
        self.generic_visit(node)
        return ast.Call(ast.Name("reveal_type"), [node], []) if is_public else node

    def visit_FunctionDef(self, node):
        return node  # mypy does not look into a function without annotations.

    visit_Lambda = visit_FunctionDef


def gallery_script():
    revealing = Revealing()
    blocks = []
    for block in python_blocks(ROOT / "docs" / "gallery.md"):
        if ">>>" in block:
            block = "\n".join(re.findall(r"^(?:>>>|\.\.\.) (.*)", block, re.MULTILINE))
        blocks.append(ast.unparse(revealing.visit(ast.parse(block))))
    return "\n".join(blocks)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """What one run of mypy says of both scripts."""
    pytest.importorskip("mypy")
    folder = tmp_path_factory.mktemp("types")
    (folder / "script.py").write_text(SCRIPT, "utf-8")
    (folder / "gallery.py").write_text(gallery_script(), "utf-8")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", *folder.glob("*.py")]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    return run.stdout + run.stderr


def test_a_users_script(report):
    found = {int(line) for line in re.findall(r"script\.py:(\d+): error", report)}
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {k for k, line in lines if line.endswith("# error")}, report


def test_no_public_call_in_the_gallery_gives_any(report):
    lines = gallery_script().splitlines()
    revealed = re.findall(r'gallery\.py:(\d+): note: Revealed type is "(.*)"', report)
    calls = {k for k, line in enumerate(lines, 1) if "reveal_type" in line}
    assert len(calls) >= 10
    assert {int(number) for number, _ in revealed} == calls, report
    assert [lines[int(number) - 1] for number, kind in revealed if "Any" in kind.split(" | ")] == []
