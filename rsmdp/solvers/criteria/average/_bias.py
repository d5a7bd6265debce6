"""The bias of a model whose gains are already known.

Among the actions that keep the gain, ``gain + bias = max measure[r + bias(s′)]``. Under an
entropic measure only the successors of equal gain count: the others are infinitely better
(averse) or worse (seeking). Solving this also picks, among the policies of optimal gain, one that
does well on the way.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, Ints, scattered
from rsmdp.solvers.algorithms import decompose, guess_by_components, tuning
from rsmdp.solvers.criteria.average._accuracy import Gains
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.operators import Blocks, EntropicOperator, Subproblem


def solve_bias(problem: GainProblem, gains: Gains) -> tuple[Floats, Ints]:
    """Return the bias and its greedy rows, which keep the old ones wherever those tie."""
    low, high = gains.interval()
    size, gap = problem.table.n_states, high - low
    if problem.operator.aversion:
        part = _levels(problem, gains.rows, low, high)
    else:
        part = _conserving(problem, gains.rows, (low + high) / 2, float(gap.max()))
    blocks = part.blocks
    goal = blocks.greatest((gap + problem.accuracy.wanted(low, high))[part.states])
    place = scattered(problem.table.n_rows, part.rows, np.arange(len(part.rows)), -1)
    old, w = place[gains.rows[part.states]], gains.lower.potential.copy()
    if size > tuning.VERY_FEW_STATES and problem.is_sparse:
        gain = (low + high)[part.states] / 2 * bool(problem.operator.aversion)
        w[part.states] = _on_the_way(part, old, w[part.states], gain, blocks.each(goal))
    found = problem.solve(part, w, lambda _: goal)
    rows = gains.rows
    if (old != found.rows).any():
        kept = part.operator.follow(old).row_values(found.w).values
        switch = (kept < found.residual - blocks.spread(goal) / 2) & blocks.spread(found.done)
        rows = rows.copy()
        rows[part.states[switch]] = part.rows[found.rows[switch]]
    return scattered(size, part.states, found.w, 0.0), rows


def _on_the_way(part: Subproblem, rows: Ints, w: Floats, gain: Floats, goal: Floats) -> Floats:
    """Keep ``w`` on the policy's classes that set the gain. Elsewhere, total the way to those."""
    table, policy = part.operator.table, part.operator.follow(rows)
    graph, timed = Graph(policy.table), part.blocks.durations()
    label = graph.strong_components()
    if part.operator.aversion:
        off = np.abs(policy.row_values(w).values - gain * timed) > 2 * goal
        passing = np.isin(label, label[off | (graph.count_inside(label) == 0)])
    else:
        passing = np.isin(label, label[~graph.stays_inside(label)])
    if passing.all() or not passing.any():
        return w
    guess, kept = w * ~passing, np.flatnonzero(passing[table.row_state])
    way = table.until_leaving(passing - 1, kept, guess)
    way = replace(way, row_reward=way.row_reward - (gain * timed)[table.row_state[kept]])
    step, start = (part.operator.aversion, 1.0, 1.0, 0.0), np.searchsorted(kept, rows[passing])
    guess[passing] = guess_by_components(decompose(way, False, False), step, start)[0]
    return w if np.isnan(guess).any() else guess


def gain_groups(low: Floats, high: Floats) -> Ints:
    """Number the states so that those with overlapping bounds share a number, rising with gain."""
    order = np.argsort(low, kind="stable")
    apart = low[order][1:] > np.maximum.accumulate(high[order])[:-1]
    return scattered(len(low), order, np.append(0, np.cumsum(apart)), 0)


def _levels(problem: GainProblem, rows: Ints, low: Floats, high: Floats) -> Subproblem:
    group = gain_groups(low, high)
    least, most = problem.graph.successor_range(group)
    alive = (least if problem.operator.aversion > 0 else most) == group[problem.table.row_state]
    alive[rows] = True
    return problem.cut(group, alive & (problem.graph.count_inside(group) > 0))


def _conserving(problem: GainProblem, rows: Ints, gain: Floats, gap: float) -> Subproblem:
    table = problem.table
    alive = problem.graph.stays_inside(np.unique(gain, return_inverse=True)[1])
    moving = np.flatnonzero(~alive)
    if moving.size:
        part = table.select_rows(moving)
        change = gain[part.successor] - gain[part.sources()]
        hopeful = part.probability * (change + gap * (change != 0))
        alive[moving] = np.add.reduceat(hopeful, part.row_ptr[:-1]) >= 0
    alive[rows] = True
    chosen, blocks = np.flatnonzero(alive), Blocks.whole(table, problem.restart)
    kept = table if alive.all() else table.select_rows(chosen)
    reward = kept.row_reward - (gain * blocks.durations())[kept.row_state]
    operator = EntropicOperator(replace(kept, row_reward=reward), 0.0)
    return Subproblem(operator, blocks, np.arange(table.n_states), chosen, np.zeros(len(chosen)))
