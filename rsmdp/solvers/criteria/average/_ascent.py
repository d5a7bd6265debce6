"""Find the best class of each block by raising ``w`` only where a residual is too high.

To bound a block's gain from above, ``Tw − w`` need only be low enough, not constant. In a long,
thin model that is a local matter, while making it constant carries news from end to end.

Let ``c`` be the best gain proven so far. A step adds to ``w`` the value of collecting the excess
``Tw − w − c`` at a discount, with the right to stop at any time. That value is 0 away from the best
classes, and afterwards no residual exceeds ``c`` by more than it, over the discount's horizon. The
horizon grows as the excess falls, so ``w`` rises about equally in each step.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, gather_ranges, pointers
from rsmdp.solvers.algorithms import (
    begin,
    decompose,
    guess_by_components,
    relative_value_iteration,
    tuning,
)
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.operators import EntropicOperator, Subproblem, restrict_to_components


class Classes(NamedTuple):
    """What a search of some blocks has found.

    Attributes:
        w: The values that prove ``high``.
        floors: For each state, what ``rows`` are proven to earn.
        high: For each block, an upper bound on its gain.
        margin: For each block, the difference of gains that is not worth pursuing.
        at_rounding: The blocks that float64 cannot narrow any further.
    """

    w: Floats
    floors: Floats
    rows: Ints
    high: Floats
    margin: Floats
    at_rounding: Bools


def search_locally(
    problem: GainProblem, part: Subproblem, w: Floats, base: Floats, top: Floats
) -> Classes | None:
    """Search the blocks that might beat their ``base``; return None if that is not a local matter.

    A class that earns more than its block's ``top`` leads on to less, so it need not be optimal.
    """
    blocks = part.blocks
    first = problem.equation(part).sweep(w[part.states])
    margin = problem.accuracy.wanted(first.high, first.high)
    found = Classes(
        w=first.w,
        floors=blocks.each(first.low),
        rows=first.rows.copy(),
        high=first.high.copy(),
        margin=margin,
        at_rounding=np.zeros(len(blocks), bool),
    )
    pending = first.high > np.maximum(base + margin, first.low) + margin
    if not pending.any():
        return found

    label = blocks.each(np.where(pending, np.cumsum(pending) - 1, -1))
    every_row = np.ones(part.operator.table.n_rows, bool)
    rest = restrict_to_components(part.operator, -1, label, every_row)
    better = _ascend(problem, rest, base[pending], top[pending])
    if better is None:
        return None
    found.w[rest.states] = better.w
    found.floors[rest.states] = better.floors
    found.rows[rest.states] = rest.rows[better.rows]
    found.high[pending] = better.high
    found.margin[pending] = better.margin
    return found


def _ascend(problem: GainProblem, part: Subproblem, base: Floats, top: Floats) -> Classes | None:
    """Take the steps that the module describes, until no block has an excess worth pursuing."""
    equation = problem.equation(part)
    blocks = part.blocks
    graph = Graph(part.operator.table)
    size = len(part.states)
    start = begin(equation, np.zeros(size))
    w = relative_value_iteration(equation, start, tuning.SMOOTHING_SWEEPS, tuning.DAMPING).latest.w

    floors = np.full(size, -np.inf)
    rows = np.zeros(size, int)
    risen = np.zeros(size, bool)
    last_excess = np.full(len(blocks), np.inf)
    rise = np.full(len(blocks), tuning.LOCAL_RISE * (problem.accuracy.reward_span or 1))
    for step in range(tuning.MOST_LOCAL_STEPS):
        problem.monitor.require_a_sweep()
        found = equation.sweep(w)
        greedy = Graph(graph.table.follow(found.rows))
        proven = greedy.least_reachable(found.residual - found.error)
        rows = np.where(proven >= floors, found.rows, rows)
        floors = np.maximum(proven, floors)

        best = np.maximum(base, blocks.greatest(floors))
        margin = problem.accuracy.wanted(best, best)
        excess = found.high - best
        has_improved = best > base + 4 * margin
        good_enough = has_improved & ((best > top) | (step >= tuning.USUAL_LOCAL_STEPS))
        pending = (excess > margin) & ~good_enough
        if not pending.any():
            break

        too_high = found.residual > blocks.each(best + margin / 2)
        active = _with_rim(graph, blocks.each(pending) & (risen | too_high))
        if step == 0 and active.sum() > max(size / 2, tuning.MOST_LOCAL_STATES):
            return None
        rise = np.where(excess > last_excess / 2, 2 * rise, rise)
        last_excess = excess
        w = _raised(part, found.w, best, np.where(pending, excess / rise, 0), active)
        risen = w > found.w
    return Classes(found.w, floors, rows, found.high, margin, np.zeros(len(blocks), bool))


def _raised(part: Subproblem, w: Floats, gain: Floats, rate: Floats, active: Bools) -> Floats:
    """Take one step on the blocks whose ``rate``, the inverse of the horizon, is positive."""
    blocks = part.blocks
    raised = w.copy()
    with np.errstate(divide="ignore"):
        batch = np.ceil(np.log(rate) / np.log(tuning.SIMILAR_HORIZONS))
    for number in np.unique(batch[rate > 0]):
        in_batch = batch == number
        discount = 1 / (1 + rate[in_batch].max())
        chosen = active & blocks.each(in_batch)
        if chosen.any():
            rise = _stopping_values(part.operator, w, blocks.each(gain), chosen, discount)
            raised[chosen] += discount * np.nan_to_num(rise)
    return raised


def _with_rim(graph: Graph, inside: Bools) -> Bools:
    """Add the states that are a few moves before or after those ``inside``."""
    table = graph.table
    into_ptr, rows_into = graph.reverse
    added = np.flatnonzero(inside)
    for _ in range(tuning.LOCAL_RIM):
        _, incoming = gather_ranges(into_ptr, added)
        _, outgoing = gather_ranges(table.outcome_ptr, added)
        neighbours = np.append(table.row_state[rows_into[incoming]], table.successor[outgoing])
        added = np.unique(neighbours[~inside[neighbours]])
        inside[added] = True
    return inside


def _stopping_values(
    operator: EntropicOperator, w: Floats, charge: Floats, active: Bools, discount: float
) -> Floats:
    """Return what each ``active`` state can collect before it stops, or leaves them."""
    table = operator.table
    rows = np.flatnonzero(active[table.row_state])
    part = table.until_leaving(active - 1, rows, w)
    charged = part.row_reward - charge[table.row_state[rows]]
    # Each state gets a new first row, which ends the process and pays nothing.
    first_row = part.state_ptr[:-1]
    first_outcome = part.outcome_ptr[:-1]
    stopping = Table(
        state_ptr=part.state_ptr + np.arange(part.n_states + 1),
        row_action=np.insert(part.row_action, first_row, 0),
        row_ptr=pointers(np.insert(np.diff(part.row_ptr), first_row, 1)),
        successor=np.insert(part.successor, first_outcome, 0),
        probability=np.insert(part.probability, first_outcome, 1),
        row_reward=np.insert(charged, first_row, 0),
        outcome_reward=np.insert(part.outcome_reward, first_outcome, 0),
        terminated=np.insert(part.terminated, first_outcome, True),
    )
    components = decompose(stopping, by_mean=False)
    step = operator.aversion, 1.0, discount, 0.0
    values, _ = guess_by_components(components, step, stopping.state_ptr[:-1])
    return values
