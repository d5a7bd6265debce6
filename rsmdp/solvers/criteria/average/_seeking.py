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
    attempts = []
    for spans in _LEAK_LIMITS:
        leak_limit = min(spans * (problem.accuracy.reward_span or 1), LARGEST_LEAK)
        gains, was_capped = _solve(problem, w, leak_limit)
        attempts.append(gains)
        if not was_capped or problem.accuracy.accepts(gains):
            break
    return min(reversed(attempts), key=problem.accuracy.excess)


def _solve(problem: GainProblem, w: Floats, leak_limit: float) -> tuple[Gains, bool]:
    """Return the gains under one cap, and whether any row reached it."""
    graph = problem.graph
    size = problem.table.n_states
    inner = graph.count_inside(problem.strong_components) > 0
    label = compact_labels(problem.strong_components, graph.has_row(inner))
    part = problem.cut(label, inner, leak_limit)
    blocks = part.blocks
    #: For each component, a lower bound on the best gain of those that it leads to.
    to_beat: Floats | None = None

    def by_state(gains: Floats) -> Floats:
        return scattered(size, part.states, blocks.each(gains), -np.inf)

    def target(found: Iterate) -> Floats:
        """Nothing more is wanted of a component that cannot beat one that it leads to."""
        nonlocal to_beat
        if to_beat is None:
            to_beat = graph.greatest_reachable(by_state(found.low))[part.states[blocks.last]]
        return np.where(found.high < to_beat, np.inf, problem.accuracy.target(found))

    found = problem.solve(part, w, target if size > tuning.VERY_FEW_STATES else None)
    capped = part.leak <= -leak_limit

    settled, low = best_parts(part, found, trusted=~capped[found.rows])
    floor = by_state(low)
    seeds = part.states[settled]
    best_seed, via = graph.backward_search(seeds, -floor[seeds])
    greedy = scattered(size, part.states, part.rows[found.rows], -1)
    potential = scattered(size, part.states, found.w, 0.0)
    lower = floor[best_seed]
    relevant = found.high > blocks.least(lower[part.states])
    gains = Gains(
        rows=np.where(via >= 0, via, greedy),
        lower=Bound(lower, potential),
        upper=Bound(graph.greatest_reachable(by_state(found.high)), potential),
        finished=bool(found.done[relevant].all()),
    )
    return gains, bool(capped.any())
