"""Risk-seeking gains on any model.

Under a seeking measure the luckiest possible path dominates. Each strongly connected component
has one gain of its own, counting only the paths that stay inside, and a state's gain is the best
of those that it can reach.
"""

import numpy as np

from rsmdp._core import Floats, compact_labels, scattered
from rsmdp.solvers.algorithms import Iterate, tuning
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains
from rsmdp.solvers.criteria.average._problem import GainProblem, best_parts
from rsmdp.solvers.operators import LARGEST_LEAK

# The caps to try, in spans of the rewards. Each step costs three digits of accuracy.
_LEAK_LIMITS = (30, 3e4, np.inf)


def seeking_gains(problem: GainProblem, w: Floats) -> Gains:
    """Solve every component, then spread the best gains backwards.

    Near aversion 0, staying inside against the odds costs of the order of 1/|a|, and values that
    large would drown the rest in rounding. A cap on that cost can only raise the upper bound, and
    rarely matters, so caps are tried first.
    """
    best = None
    for limit in _LEAK_LIMITS:
        gains, capped = _solve(
            problem, w, min(limit * (problem.accuracy.reward_span or 1), LARGEST_LEAK)
        )
        best = min(gains, best or gains, key=problem.accuracy.excess)
        if not capped or problem.accuracy.accepts(gains):
            break
    assert best is not None
    return best


def _solve(problem: GainProblem, w: Floats, leak_limit: float) -> tuple[Gains, bool]:
    graph, size = problem.graph, problem.table.n_states
    inner = graph.count_inside(problem.strong_components) > 0
    label = compact_labels(problem.strong_components, graph.has_row(inner))
    part = problem.cut(label, inner, leak_limit)
    blocks, in_reach = part.blocks, list[Floats]()

    def target(found: Iterate) -> Floats:
        """Nothing more is wanted of a component that cannot beat one that it leads to."""
        if not in_reach:
            floor = scattered(size, part.states, blocks.each(found.low), -np.inf)
            in_reach.append(-graph.least_reachable(-floor)[part.states[blocks.last]])
        return np.where(found.high < in_reach[0], np.inf, problem.accuracy.target(found))

    found = problem.solve(part, w, target if size > tuning.VERY_FEW_STATES else None)
    capped = part.leak <= -leak_limit

    ceiling = scattered(size, part.states, blocks.each(found.high), -np.inf)
    settled, low = best_parts(part, found, ~capped[found.rows])
    floor = scattered(size, part.states, blocks.each(low), -np.inf)
    seeds = part.states[settled]
    source, via = graph.backward_search(seeds, -floor[seeds])
    rows = np.where(via >= 0, via, scattered(size, part.states, part.rows[found.rows], -1))
    potential = scattered(size, part.states, found.w, 0.0)
    lower, upper = (
        Bound(floor[source], potential),
        Bound(-graph.least_reachable(-ceiling), potential),
    )
    relevant = found.high > blocks.least(lower.level[part.states])
    return Gains(rows, lower, upper, bool(found.done[relevant].all())), bool(capped.any())
