"""Policy evaluation by Newton's method, which is one linear solve for the expectation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats
from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._equation import Equation
from rsmdp.solvers.linalg import LinearSolver, assemble
from rsmdp.solvers.operators import Operator


@dataclass(frozen=True)
class ImplicitStep:
    """The equation ``F(w) − (w − anchor) / time = constant``, on the ``active`` blocks.

    That is an implicit Euler step of value iteration, worth about ``time`` sweeps. It is a
    discounted equation, so it has exactly one solution whatever the chain structure, and as
    ``time`` grows it becomes the plain one.
    """

    equation: Equation
    anchor: Floats
    time: float
    active: Bools
    solver: LinearSolver

    @property
    def rate(self) -> float:
        return self.equation.rate + 1 / self.time

    def left_side(self, residual: Floats, w: Floats) -> Floats:
        """Return the left side, given ``F(w)``."""
        result = residual - (w - self.anchor) / self.time
        self.equation.hide_restart(result)
        return result


class PolicyValues(NamedTuple):
    """The solution ``w`` of one policy's equation, and the constant of each block."""

    w: Floats
    constant: Floats


def evaluate_policy(
    step: ImplicitStep, policy: Operator, w: Floats, goal: Floats
) -> PolicyValues | None:
    """Solve from ``w`` until the left side spans at most ``goal``. None means failure."""
    equation = step.equation
    blocks = equation.blocks
    w = w.copy()
    constant = np.zeros(len(blocks))
    unmet = step.active
    most_steps = tuning.NEWTON_STEPS if policy.newton_is_safe else tuning.UNSAFE_NEWTON_STEPS

    for count in range(most_steps):
        equation.settle_restart(w)
        values, errors, weights = policy.row_values(w, weights=True)
        step.solver.work += tuning.newton_work(policy.sweep_cost * policy.table.n_outcomes)
        left = step.left_side(values - equation.rate * w, w)
        if count > 0:
            unmet = step.active & (blocks.span(left) > np.maximum(goal, equation.noise(w, errors)))
            if not unmet.any():
                return PolicyValues(w, constant)

        left *= blocks.spread(unmet) * blocks.durations()
        system = assemble(policy.table, weights, step.rate, blocks.restart)
        correction = step.solver.solve(system, blocks, left, goal[unmet].min())
        if correction is None:
            return None
        w += correction.x
        constant = np.where(unmet, correction.constant, constant)

        if policy.linear:
            return PolicyValues(w, constant)
        if count >= tuning.PLAIN_NEWTON_STEPS:
            w = propagate(step, policy, PolicyValues(w, constant), unmet)

    # Where Newton's method may cycle, its last iterate is as good as any.
    return None if policy.newton_is_safe else PolicyValues(w, constant)


def propagate(step: ImplicitStep, operator: Operator, values: PolicyValues, where: Bools) -> Floats:
    """Carry a change of action or of tilt along a whole chain, by Gauss–Seidel passes.

    Newton's method and policy iteration move such a change by only a few states a step.
    """
    blocks = step.equation.blocks
    durations = blocks.durations()
    step.solver.work += tuning.COST_OF_IMPROVING * operator.table.n_outcomes
    source = (step.anchor / step.time - blocks.spread(values.constant)) * durations
    w = operator.gauss_seidel(values.w, step.rate * durations, source)
    return np.where(blocks.spread(where), w, values.w)
