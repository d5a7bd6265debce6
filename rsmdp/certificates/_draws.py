"""What to claim for the states that a random policy adds to a model with rates.

Such a *drawn* state is a state with the action that was drawn in it. A solution says nothing about
it, but it is only one jump from states that have bounds. All values are oriented.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Graph, Ints
from rsmdp.certificates._losses import infinities_of
from rsmdp.checking import AverageGoal, Goal, TotalGoal, level_with_restart

# A level that is set by the wait alone lies this share above the true one.
_ROOM = 1e-12


class _Draws(NamedTuple):
    """The drawn states. In this process every state has one row.

    Attributes:
        origin: The state in which each was drawn.
        of_waiting: The gain of waiting in each for ever, or NaN if that has no weight. Under risk
            a wait that ends at the rate ``q`` counts, with ``q / aversion`` added to its reward.
    """

    states: Ints
    origin: Ints
    of_waiting: Floats


def with_drawn_states(goal: Goal) -> Goal:
    """Return the goal with claims for its drawn states, if it has any."""
    process = goal.process
    if process.waits is None or process.table.n_states <= len(process.initial) + 1:
        return goal
    if isinstance(goal, TotalGoal):
        return _with_infinities(goal, _draws_of(goal))
    if isinstance(goal, AverageGoal) and process.aversion:
        return _with_levels(goal, _draws_of(goal))
    return goal


def _draws_of(goal: Goal) -> _Draws:
    process, table = goal.process, goal.process.table
    assert process.reward_rates is not None
    assert process.waits is not None
    draws = slice(table.row_ptr[len(process.initial)])
    states = table.successor[draws]

    leaves = table.successor != table.sources()
    rate = np.add.reduceat(table.probability * leaves, table.row_ptr[:-1])[states]
    aversion = goal.side * (process.aversion or 0.0)
    of_waiting = goal.side * process.reward_rates[states]
    of_waiting += rate / aversion if aversion else np.where(rate > 0, np.nan, 0.0)
    of_waiting[~process.waits[states]] = np.nan
    return _Draws(states, table.sources()[draws], of_waiting)


def _with_levels(goal: Goal, draws: _Draws) -> Goal:
    """Where an adverse outcome decides, the origin's level will do. Otherwise the least counts."""
    level = goal.side * level_with_restart(goal)
    level[draws.states] = np.inf
    own = level[draws.origin]
    if goal.side * (goal.process.aversion or 0.0) > 0:
        after = Graph(goal.process.table).successor_range(level)[0][draws.states]
        own = np.maximum(own, np.fmin(after, draws.of_waiting + _ROOM * np.abs(draws.of_waiting)))
    level[draws.states] = own
    return replace(goal, claim=goal.side * level)


def _with_infinities(goal: Goal, draws: _Draws) -> Goal:
    """Mark the drawn states that are lost with −1, and those that have no bound with 1."""
    assert goal.own is not None
    table = goal.process.table
    infinity = infinities_of(goal)
    least, most = (each[draws.states] for each in Graph(table).successor_range(infinity))
    aversion = goal.side * (goal.process.aversion or 0.0)
    if aversion > 0:
        own = np.where(draws.of_waiting < 0, -1, least)
    elif aversion < 0:
        own = np.where(draws.of_waiting >= 0, 1, most)
    else:
        own = np.where(most > 0, 1, least)

    never_jumps = table.successor[table.row_ptr[draws.states]] == draws.states
    own = np.where(never_jumps, np.sign(draws.of_waiting), own)
    infinity[draws.states] = np.where(infinity[draws.origin] > 0, 1, own)
    return replace(goal, own=replace(goal.own, level=goal.side * infinity))
