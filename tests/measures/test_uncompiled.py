"""With NUMBA_DISABLE_JIT=1 the kernels of measures and trees give the same values, silently."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rsmdp
from tests.measures.cases import ALL, CONVEX, distributions

EXTREMES = [
    ([-1e300, 0, 1e300], [0.1, 0.5, 0.4]),
    ([0, 1e-300, 3e-300], [0.1, 0.5, 0.4]),
    ([-1e4, 0, 1], [1e-300, 0.5, 0.5]),
    ([0, 1e-200, 1], [0.2, 0.2, 0.6]),
]


def results():
    """Yield each result with the scale of its outcomes."""
    for x, p in distributions(0, 8):
        for measure in ALL:
            yield measure.value(x, p), np.abs(x).max()
        for measure in CONVEX:
            if not hasattr(measure, "utility"):  # Their gradients are difference quotients.
                yield measure.worst_case(x, p).probabilities @ x, np.abs(x).max()
    for x, p in EXTREMES:
        for text in ("mean", "es:0.3", "evar:0.3", "entropic:1e8", "entropic:-1e8", "expectile:.2"):
            yield rsmdp.parse_measure(text).value(x, p), np.abs(x).max()
    tree = rsmdp.ScenarioTree.from_parents([-1, 0, 0, 1, 1, 2], [0, 1, 2, -3, 4, 5])
    nested = rsmdp.ScenarioTree.from_nested([[-3, 4], [1, 5]], [[0.1, 0.2], [0.3, 0.4]])
    for each in (tree, nested, rsmdp.BinomialLattice([0, 5, 3, 6])):
        for risks in (each.conditional_risk("es:0.6"), each.nested_risk("es:0.6")):
            yield risks[0][0], 1
        yield each.worst_case("es:0.6").probabilities @ each.payoffs, 1
    with pytest.raises(rsmdp.ModelError, match="add up to more than"):
        rsmdp.ScenarioTree.from_parents([-1, 0], [1e308, 1e308])


def relative_results():
    return [float(value / scale) for value, scale in results()]


def test_the_values_are_the_same():
    script = """
import rsmdp
from tests.measures.test_uncompiled import relative_results
assert rsmdp.ExpectedShortfall(tail=0.4).value([1, 2, 3, 4, 5]) == 1.5
print(relative_results())"""
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", script],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == pytest.approx(relative_results(), rel=1e-14, abs=1e-14)
