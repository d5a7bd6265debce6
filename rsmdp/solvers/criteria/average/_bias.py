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
    size = problem.table.n_states
    low, high = gains.interval()
    gain = (low + high) / 2
    gap = high - low
    if problem.operator.aversion:
        part = _within_levels(problem, gains.rows, low, high)
        charge = gain[part.states]
    else:
        part = _gain_conserving(problem, gains.rows, gain, float(gap.max()))
        charge = np.zeros(size)  # Its rewards are net of the gain already.
    blocks = part.blocks
    goal = blocks.greatest((gap + problem.accuracy.wanted(low, high))[part.states])
    row_in_part = scattered(problem.table.n_rows, part.rows, np.arange(len(part.rows)), -1)
    old_rows = row_in_part[gains.rows[part.states]]

    w = gains.lower.potential.copy()
    if size > tuning.VERY_FEW_STATES and problem.is_sparse:
        w[part.states] = _first_guess(part, old_rows, w[part.states], charge, blocks.each(goal))
    found = problem.solve(part, w, lambda _: goal)

    rows = gains.rows
    if (old_rows != found.rows).any():
        old_residuals = part.operator.follow(old_rows).row_values(found.w).values
        is_beaten = old_residuals < found.residual - blocks.spread(goal) / 2
        switches = is_beaten & blocks.spread(found.done)
        rows = rows.copy()
        rows[part.states[switches]] = part.rows[found.rows[switches]]
    return scattered(size, part.states, found.w, 0.0), rows


def _first_guess(part: Subproblem, rows: Ints, w: Floats, gain: Floats, goal: Floats) -> Floats:
    """Keep ``w`` on the policy's classes that set the gain. Elsewhere, total the way to those."""
    table = part.operator.table
    policy = part.operator.follow(rows)
    graph = Graph(policy.table)
    charge = gain * part.blocks.durations()
    label = graph.strong_components()
    if part.operator.aversion:
        misses_the_gain = np.abs(policy.row_values(w).values - charge) > 2 * goal
        leaves = misses_the_gain | (graph.count_inside(label) == 0)
    else:
        leaves = ~graph.stays_inside(label)
    transient = np.isin(label, label[leaves])
    if transient.all() or not transient.any():
        return w

    guess = np.where(transient, 0.0, w)
    kept = np.flatnonzero(transient[table.row_state])
    way = table.until_leaving(transient - 1, kept, guess)
    way = replace(way, row_reward=way.row_reward - charge[table.row_state[kept]])
    components = decompose(way, by_mean=False, may_rest=False)
    step = part.operator.aversion, 1.0, 1.0, 0.0
    totals, _ = guess_by_components(components, step, np.searchsorted(kept, rows[transient]))
    guess[transient] = totals
    return w if np.isnan(guess).any() else guess


def gain_groups(low: Floats, high: Floats) -> Ints:
    """Number the states so that those with overlapping bounds share a number, rising with gain."""
    order = np.argsort(low, kind="stable")
    opens_a_group = low[order][1:] > np.maximum.accumulate(high[order])[:-1]
    return scattered(len(low), order, np.append(0, np.cumsum(opens_a_group)), 0)


def _within_levels(problem: GainProblem, rows: Ints, low: Floats, high: Floats) -> Subproblem:
    """Cut out a block for each gain, with the rows that keep that gain under risk."""
    group = gain_groups(low, high)
    least, most = problem.graph.successor_range(group)
    dominant = least if problem.operator.aversion > 0 else most
    alive = dominant == group[problem.table.row_state]
    alive[rows] = True
    return problem.cut(group, alive & (problem.graph.count_inside(group) > 0))


def _gain_conserving(problem: GainProblem, rows: Ints, gain: Floats, gap: float) -> Subproblem:
    """Keep the rows whose expected gain may be their state's; take the gain off their reward."""
    table = problem.table
    _, group = np.unique(gain, return_inverse=True)
    alive = problem.graph.stays_inside(group)
    changing = np.flatnonzero(~alive)
    if changing.size:
        part = table.select_rows(changing)
        change = gain[part.successor] - gain[part.sources()]
        greatest_change = np.where(change != 0, change + gap, 0.0)
        drift = np.add.reduceat(part.probability * greatest_change, part.row_ptr[:-1])
        alive[changing] = drift >= 0
    alive[rows] = True

    chosen = np.flatnonzero(alive)
    blocks = Blocks.whole(table, problem.restart)
    kept = table if alive.all() else table.select_rows(chosen)
    reward = kept.row_reward - (gain * blocks.durations())[kept.row_state]
    operator = EntropicOperator(replace(kept, row_reward=reward), 0.0)
    return Subproblem(operator, blocks, np.arange(table.n_states), chosen, np.zeros(len(chosen)))
