"""The best return that can be had with probability 1.

The nested worst case lets chance stay for ever in a cycle that pays nothing, which has probability
0. So the answer is the greatest solution of ``V = max over rows of min over outcomes of r + V``
below the mean, and is reached by lowering the values from there.
"""

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, first_least
from rsmdp.measures import WorstCase
from rsmdp.solvers.criteria.static._problem import StaticOptimum
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import Choices, plan_of
from rsmdp.solvers.criteria.static.termination._tables import totals_of

# The most outcomes to visit, where a sweep counts as at least a thousand.
_MOST_WORK = 10**9


def solve_worst_case(outlook: Outlook) -> StaticOptimum:
    """Maximise the least return that has a chance."""
    reduced = outlook.reduced
    problem = reduced.problem
    table = reduced.table
    values = _first_values(outlook)
    # Where chance can keep a cycle that loses going, both worst cases are -inf.
    nested = totals_of(reduced.endless(), WorstCase(), problem.tolerance.tol, problem.monitor)
    values[nested.found.upper == -np.inf] = -np.inf

    has_settled = False
    sweeps = 0
    while not has_settled and sweeps * max(table.n_outcomes, 1000) < _MOST_WORK:
        outcomes = table.outcome_reward + values[table.successor]
        row_values = np.minimum.reduceat(outcomes, table.row_ptr[:-1])
        best = np.maximum.reduceat(row_values, table.state_ptr[:-1])
        size = np.abs(np.where(np.isfinite(best), best, 0.0)) + outlook.scale
        is_lower = best + 4 * EPS * size < values
        values[is_lower] = best[is_lower]
        has_settled = not is_lower.any()
        sweeps += 1
    problem.monitor.add(sweeps, 0.0)

    value = float(values[reduced.start])
    rounding = 8 * EPS * sweeps * float(size[reduced.start])
    rows = np.where(values == -np.inf, outlook.rule, first_least(-row_values, table.state_ptr))
    found = Bounded(value, value - rounding if has_settled else -np.inf, value + rounding)
    plan = plan_of(reduced, Choices.of_rule(rows))
    return StaticOptimum(found, plan, problem.tolerance, has_settled, "Pass a horizon.")


def _first_values(outlook: Outlook) -> Floats:
    """Return a bound on the mean of the finite returns from each node."""
    reduced = outlook.reduced
    if not reduced.may_reach(reduced.gain):
        return outlook.mean.upper.copy()
    rate, edge = outlook.upper_tail
    finite_chance = np.maximum(1 - outlook.gaining.found.upper, EPS)
    values = np.logaddexp(0, rate * edge) / rate / finite_chance
    values[reduced.end :] = 0.0, np.inf, 0.0
    return values
