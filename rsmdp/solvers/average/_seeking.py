"""Risk-seeking gains on any model.

Under a seeking measure the luckiest possible path dominates. Each strongly connected component
has one gain of its own, counting only the paths that stay inside, and a state's gain is the best
of those that it can reach.
"""

import numpy as np

from rsmdp._types import Floats
from rsmdp.model._graph import compact_labels
from rsmdp.solvers.average._setting import Bound, Gains, Setting, best_parts, scattered


def seeking_gains(setting: Setting, w: Floats) -> Gains:
    """Solve every component, then spread the best gains backwards.

    Near aversion 0, staying inside against the odds costs of the order of 1/|a|, and values that
    large would drown the rest in rounding. A cap on that cost can only raise the upper bound, and
    rarely matters, so caps are tried first.
    """
    best = None
    for limit in (30, 3e4, np.inf):
        gains, capped = _solve(setting, w, min(limit * (setting.accuracy.reward_span or 1), 1e200))
        best = gains if best is None or gains.widest_gap() < best.widest_gap() else best
        if not capped or setting.accuracy.accepts(gains):
            break
    assert best is not None
    return best


def _solve(setting: Setting, w: Floats, leak_limit: float) -> tuple[Gains, bool]:
    graph, size = setting.graph, setting.table.n_states
    inner = graph.count_inside(setting.strong_components) > 0
    label = compact_labels(setting.strong_components, graph.has_row(inner))
    part = setting.cut(label, inner, leak_limit)
    found, blocks = setting.iteration(part, w).run(), part.blocks
    capped = part.leak <= -leak_limit

    ceiling = scattered(size, part.states, blocks.each(found.high), -np.inf)
    settled, low = best_parts(found, ~capped[found.rows])
    floor = scattered(size, part.states, blocks.each(low), -np.inf)
    seeds = part.states[settled]
    source, via = graph.flood(seeds, -floor[seeds])
    rows = np.where(via >= 0, via, scattered(size, part.states, part.rows[found.rows], -1))
    potential = scattered(size, part.states, found.w, 0.0)
    lower, upper = (
        Bound(floor[source], potential),
        Bound(-graph.least_reachable(-ceiling), potential),
    )
    relevant = found.high > blocks.least(lower.level[part.states])
    return Gains(rows, lower, upper, bool(found.done[relevant].all())), bool(capped.any())
