"""Solve a table whose last state is a sink that pays nothing, by the general algorithms.

Adding a little to every reward, or taking a little away, and solving to less than that little,
gives values with ``Tw < w`` or ``Tw > w``, which bound the true solution from above or below.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, solve_equation
from rsmdp.solvers.operators import Blocks, EntropicOperator, Operator

# A wait whose weight under risk grows or shrinks by less than this in a step is at the edge.
_CRITICAL_GROWTH = 1e-9


def solve_transient(
    operator: Operator, monitor: Monitor, accuracy: float, start: Floats | None = None
) -> Enclosure:
    """Solve ``Tw = w`` to within ``accuracy``."""
    table, wanted = operator.table, np.array([accuracy])
    monitor.require_a_sweep()
    equation = Equation(operator, Blocks.whole(table), 0.0, lambda _: wanted, monitor)
    method = "policy_iteration" if _has_a_critical_wait(operator) else "auto"
    found = solve_equation(equation, np.zeros(table.n_states) if start is None else start, method)
    if not found.done[0]:
        monitor.require_a_sweep()
    return found


def _has_a_critical_wait(operator: Operator) -> bool:
    """Whether some wait is worth all but ±∞ under risk. Sweeps only creep towards its value."""
    table, aversion = operator.table, operator.exponential_aversion
    if not aversion:
        return False
    exponent = -aversion * table.rewards()
    waits = (table.successor == table.sources()) & (exponent > 0)
    growth = np.log(table.probability[waits]) + exponent[waits]
    return bool((np.abs(growth) < _CRITICAL_GROWTH).any())


def strict_solution(
    operator: EntropicOperator, monitor: Monitor, slack: float, start: Floats | None = None
) -> Enclosure | None:
    """Find values with ``Tw < w`` (positive ``slack``) or ``Tw > w`` (negative), or return None.

    In the second case the inequality holds for the greedy policy.
    """
    table = operator.table
    reward = table.row_reward.copy()
    reward[:-1] += slack
    error = np.abs(np.spacing(reward)) + (0 if operator.row_error is None else operator.row_error)
    shifted = EntropicOperator(replace(table, row_reward=reward), operator.aversion, error)
    found = solve_transient(shifted, monitor, abs(slack) / 2, start)
    holds = found.high[0] < 0.75 * slack if slack > 0 else found.low[0] > 0.75 * slack
    return found if holds else None
