"""Value-at-risk of the whole return: the greatest return that is missed rarely enough.

For each candidate, one pass finds the least chance of falling short of it. That chance rises with
the candidate, so bisection finds the last one within the tail. That is for a graph of all the
sums that can occur; where there are too many, `_quantile_grid` takes over.
"""

from bisect import bisect_left

import numpy as np

from rsmdp._core import EPS, Bounded, Ints
from rsmdp.measures import edge_slack
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static._quantile_grid import solve_quantile_on_grid
from rsmdp.solvers.criteria.static._unrolled import Unrolled, exact_graph, unrollings

# The mean gets this weight beside the chance, relative to the tail, so that it only breaks ties.
_TIE_BREAK = 1e-10
# A larger graph than this is slower than a grid, which holds only two times at once.
_MOST_EDGES = 5e6


def solve_quantile(problem: StaticProblem, tail: float, resolution: int | None) -> StaticOptimum:
    """Maximise the value-at-risk of the whole return."""
    if resolution is not None:
        graph: Unrolled | None = next(unrollings(problem, resolution))
    else:
        graph = exact_graph(problem, _MOST_EDGES)
    if graph is None:
        return solve_quantile_on_grid(problem, tail)

    value, rows = _best_quantile(graph, tail + edge_slack(tail))
    error = graph.error + 4 * EPS * abs(value)
    found = Bounded(value, value - error, value + error)
    policy = graph.policy(rows)
    return StaticOptimum(found, policy, graph.tolerance, graph.is_exact, graph.rounding_advice)


def _best_quantile(graph: Unrolled, tail: float) -> tuple[float, Ints]:
    """Return the best quantile on one graph, and the row of each node that attains it."""
    mean_rewards = graph.table.mean_rewards()

    def safest_rows(place: int, weight_of_mean: float = 0.0) -> Ints:
        """Minimise the chance of a return below ``graph.returns[place]``."""
        utility = np.zeros(len(graph.returns))
        utility[:place] = -1.0
        rows, _ = graph.best(weight_of_mean * mean_rewards, utility)
        graph.problem.monitor.add(1, 0.0)
        return rows

    def misses_too_often(rows: Ints, place: int) -> bool:
        return bool(graph.follow(rows).probabilities[:place].sum() > tail)

    def is_unattainable(place: int) -> bool:
        return misses_too_often(safest_rows(place), place)

    best = bisect_left(range(1, len(graph.returns)), True, key=is_unattainable)
    rows = safest_rows(best, _TIE_BREAK * tail / (graph.problem.span or 1.0))
    if misses_too_often(rows, best):
        rows = safest_rows(best)
    return float(graph.returns[best]), rows
