"""Each algorithm alone, on the textbook's forest, through an operator with only the essentials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rsmdp.model import table_of
from rsmdp.solvers import algorithms
from rsmdp.solvers.algorithms._enclosure import begin
from rsmdp.solvers.algorithms._policy_evaluation import ImplicitStep
from rsmdp.solvers.linalg import LinearSolver
from rsmdp.solvers.operators import Blocks, Operator, RowValues
from tests.solvers.models import forest, from_rows


class Mean(Operator):
    def row_values(self, w, *, weights=False):
        table = self.table
        values = table.row_reward + table.mean(w) - w[table.row_state]
        return RowValues(values, np.full(table.n_rows, 1e-13), table.probability)

    def follow(self, rows):
        return Mean(self.table.follow(rows))


def posed(mdp):
    table, wanted = table_of(mdp), np.array([1e-9])
    monitor = algorithms.Monitor(500)
    equation = algorithms.Equation(Mean(table), Blocks.whole(table), 0.0, lambda _: wanted, monitor)
    return equation, begin(equation, np.zeros(table.n_states))


def test_relative_value_iteration():
    equation, first = posed(forest())
    found = algorithms.relative_value_iteration(equation, first)
    assert found.low[0] <= 3.24 <= found.high[0] <= found.low[0] + 1e-9
    assert not first.w.any()


@pytest.mark.parametrize(("damping", "converges"), [(1.0, False), (0.7, True)])
def test_damping_cures_a_periodic_chain(damping, converges):
    equation, first = posed(from_rows([(0, 0, 1, 1, 0), (1, 0, 0, 1, 2)]))
    found = algorithms.relative_value_iteration(equation, first, damping=damping)
    assert found.low[0] <= 1 <= found.high[0]
    assert found.done[0] == converges


def test_modified_policy_iteration():
    found, _ = algorithms.modified_policy_iteration(*posed(forest()), np.inf, 1.0, 1.0)
    assert found.low[0] <= 3.24 <= found.high[0] <= found.low[0] + 1e-9


def test_policy_iteration():
    equation, first = posed(forest())
    step = ImplicitStep(equation, first.w, 1e12, ~first.done, LinearSolver())
    found, _ = algorithms.policy_iteration(step, first, np.array([1e-10]), 0.0)
    assert_allclose([found.low, found.high], 3.24, atol=1e-9)


def test_backward_induction():
    operator = Mean(table_of(forest()))
    *_, first = algorithms.backward_induction(lambda _: operator, np.zeros(3), 3, 0.9)
    assert_allclose(first.value, [2.6973, 5.9373, 9.9373])
