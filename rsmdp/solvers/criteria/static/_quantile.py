"""Value-at-risk of the whole return: the greatest return that is missed rarely enough.

For each candidate, one pass finds the least chance of falling short of it. That chance rises with
the candidate, so bisection finds the last one within the tail.
"""

from bisect import bisect_left

import numpy as np

from rsmdp._core import EPS, Bounded, Ints
from rsmdp.measures import Expectation, edge_slack
from rsmdp.solvers.criteria.static._nested import solve_nested
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._unrolled import Unrolled, tolerance_on, unrollings

# The mean gets this weight beside the chance, relative to the tail, so that it only breaks ties.
_TIE_BREAK = 1e-10


def solve_quantile(problem: StaticProblem, tail: float, resolution: int | None) -> StaticOptimum:
    if problem.horizon == 0:
        return solve_nested(problem, Expectation(), False)
    for graph in unrollings(problem, resolution):
        value, rows = _best_quantile(graph, tail + edge_slack(tail))
        error = graph.error + 4 * EPS * abs(value)
        found, tolerance = Bounded(value, value - error, value + error), tolerance_on(graph)
        if tolerance.is_met(found):
            break
    advice = f"Returns are rounded to multiples of {graph.step:.2g}. Raise the resolution or tol."
    return StaticOptimum(found, graph.policy(rows), tolerance, graph.is_exact, advice)


def _best_quantile(graph: Unrolled, tail: float) -> tuple[float, Ints]:
    problem, means = graph.problem, graph.problem.mdp._table.mean_rewards()

    def attempt(place: int, weight: float = 0.0) -> Ints | None:
        rows = graph.best(
            weight * means, np.where(np.arange(len(graph.returns)) < place, -1.0, 0.0)
        )[0]
        problem.monitor.add(1, 0.0)
        return rows if graph.follow(rows).chances[:place].sum() <= tail else None

    last = bisect_left(range(1, len(graph.returns)), True, key=lambda place: attempt(place) is None)
    rows = attempt(last, _TIE_BREAK * tail / (problem.span or 1.0))
    return float(graph.returns[last]), attempt(last) if rows is None else rows  # type: ignore[return-value]
