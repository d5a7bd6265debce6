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

# Sweeps that smooth the residuals, so that only the best classes stand out. Fewer cost more steps.
_FIRST_SWEEPS = 100
# How far w rises in a step, in spans of the rewards; and how many moves around the excess may rise.
_RISE, _RIM = 5, 8
# A step on more states than this, and on most of them, is no local matter.
_MOST_LOCAL = 1000
# Blocks whose horizons are within this factor share a solve.
_SIMILAR = 100
# Most blocks take this many steps. Only one that has shown nothing better goes on, up to the limit.
_USUAL_STEPS, _MOST_STEPS = 8, 40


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
    blocks, first = part.blocks, problem.equation(part).sweep(w[part.states])
    margin = problem.accuracy.wanted(first.high, first.high)
    floors, rows, high = blocks.each(first.low), first.rows.copy(), first.high.copy()
    found = Classes(first.w, floors, rows, high, margin, np.zeros(len(blocks), bool))
    if not (pending := high > np.maximum(base + margin, first.low) + margin).any():
        return found
    label = blocks.each(np.where(pending, np.cumsum(pending) - 1, -1))
    every_row = np.ones(part.operator.table.n_rows, bool)
    rest = restrict_to_components(part.operator, -1, label, every_row)
    if (better := _ascend(problem, rest, base[pending], top[pending])) is None:
        return None
    found.w[rest.states], floors[rest.states] = better.w, better.floors
    rows[rest.states] = rest.rows[better.rows]
    high[pending], margin[pending] = better.high, better.margin
    return found


def _ascend(problem: GainProblem, part: Subproblem, base: Floats, top: Floats) -> Classes | None:
    equation, blocks, graph = problem.equation(part), part.blocks, Graph(part.operator.table)
    w, before = np.zeros(len(part.states)), np.full(len(blocks), np.inf)
    floors, rows, risen = w - np.inf, np.zeros(len(w), int), np.zeros(len(w), bool)
    reach = np.full(len(blocks), _RISE * (problem.accuracy.reward_span or 1))
    smoothed = relative_value_iteration(equation, begin(equation, w), _FIRST_SWEEPS, tuning.DAMPING)
    w = smoothed.latest.w
    for step in range(_MOST_STEPS):
        problem.monitor.require_a_sweep()
        found = equation.sweep(w)
        proven = Graph(graph.table.follow(found.rows)).least_reachable(found.residual - found.error)
        rows, floors = np.where(proven >= floors, found.rows, rows), np.maximum(proven, floors)
        best = np.maximum(base, blocks.greatest(floors))
        margin, excess = problem.accuracy.wanted(best, best), found.high - best
        good_enough = (best > base + 4 * margin) & ((best > top) | (step >= _USUAL_STEPS))
        if not (pending := (excess > margin) & ~good_enough).any():
            break

        too_high = found.residual > blocks.each(best + margin / 2)
        active = _with_rim(graph, blocks.each(pending) & (risen | too_high))
        if step == 0 and active.sum() > max(len(w) / 2, _MOST_LOCAL):
            return None
        reach, before = reach * np.where(excess > before / 2, 2, 1), excess
        w = _raised(part, found.w, best, np.where(pending, excess / reach, 0), active)
        risen = w > found.w
    return Classes(found.w, floors, rows, found.high, margin, np.zeros(len(blocks), bool))


def _raised(part: Subproblem, w: Floats, gain: Floats, rate: Floats, active: Bools) -> Floats:
    """Take one step on the blocks whose ``rate``, the inverse of the horizon, is positive."""
    blocks, raised = part.blocks, w.copy()
    with np.errstate(divide="ignore"):
        batch = np.ceil(np.log(rate) / np.log(_SIMILAR))
    for each in np.unique(batch[rate > 0]):
        discount, chosen = 1 / (1 + rate[batch == each].max()), active & blocks.each(batch == each)
        if chosen.any():
            rise = _stopping_values(part.operator, w, blocks.each(gain), chosen, discount)
            raised[chosen] += discount * np.nan_to_num(rise)
    return raised


def _with_rim(graph: Graph, inside: Bools) -> Bools:
    """Add the states that are a few moves before or after those ``inside``."""
    (ptr, into), table, new = graph.reverse, graph.table, np.flatnonzero(inside)
    for _ in range(_RIM):
        sources = table.row_state[into[gather_ranges(ptr, new)[1]]]
        near = np.append(sources, table.successor[gather_ranges(table.outcome_ptr, new)[1]])
        inside[new := np.unique(near[~inside[near]])] = True
    return inside


def _stopping_values(
    operator: EntropicOperator, w: Floats, charge: Floats, active: Bools, discount: float
) -> Floats:
    """Return what each ``active`` state can collect before it stops, or leaves them."""
    table = operator.table
    rows = np.flatnonzero(active[table.row_state])
    part = table.until_leaving(active - 1, rows, w)
    first_row, first = part.state_ptr[:-1], part.outcome_ptr[:-1]
    stopping = Table(
        part.state_ptr + np.arange(part.n_states + 1),
        np.insert(part.row_action, first_row, 0),
        pointers(np.insert(np.diff(part.row_ptr), first_row, 1)),
        np.insert(part.successor, first, 0),
        np.insert(part.probability, first, 1),
        np.insert(part.row_reward - charge[table.row_state[rows]], first_row, 0),
        np.insert(part.outcome_reward, first, 0),
        np.insert(part.terminated, first, True),
    )
    step = operator.aversion, 1.0, discount, 0.0
    return guess_by_components(decompose(stopping, by_mean=False), step, stopping.state_ptr[:-1])[0]
