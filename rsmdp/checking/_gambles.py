"""Rows that may lead to an endless gain and to an endless loss, which are called *gambles* here.

Under a coherent measure, a gamble is worth −∞ if the gain after it is below 0. That is a claim
about the long run, for a new state which has that row alone. The text speaks of an upper bound.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Graph, Ints
from rsmdp.checking._exact import FATAL
from rsmdp.checking._goals import AverageGoal, Goal, TotalGoal, grades_of_totals
from rsmdp.checking._inequality import Inequality
from rsmdp.checking._numbers import Numbers


def with_gambles_apart(goal: Goal) -> list[Goal]:
    """Return goals that imply this one: itself without its gambles, and that those lose."""
    process = goal.process
    may_gamble = isinstance(goal, TotalGoal) and process.measure.coherent and not process.is_timed
    if not (may_gamble and (goal.side * goal.claim == -np.inf).any()):
        return [goal]
    gambles = _gambles(goal)
    if not len(gambles):
        return [goal]

    table = process.table.spelled_out()
    copies = table.n_rows + np.arange(len(gambles))
    longer = table.with_rows(
        np.append(table.state_ptr, copies + 1), np.append(np.arange(table.n_rows), gambles)
    )
    below_zero = np.full(len(gambles), -np.finfo(float).tiny)
    of_gains = AverageGoal(
        name=f"{goal.name}_gain",
        side=goal.side,
        process=replace(process, table=longer),
        rows=np.append(goal.rows, copies),
        claim=goal.side * np.append(np.full(table.n_states, np.inf), below_zero),
    )
    return [replace(goal, rows=np.setdiff1d(goal.rows, gambles)), of_gains]


def _gambles(goal: Goal) -> Ints:
    """Return the gambles in states that have a bound, unless nature can bar the endless gain."""
    process = goal.process
    claim = goal.side * process.table.padded(goal.claim[: len(process.initial)])
    least, most = Graph(process.table).successor_range(claim)
    is_bounded = claim[process.table.row_state] < np.inf
    rows = goal.rows[(is_bounded & (least == -np.inf) & (most == np.inf))[goal.rows]]
    if not process.is_game:
        return rows

    grade = grades_of_totals(np.sign(claim) * np.isinf(claim), np.zeros(len(claim), np.int64))
    assert grade is not None
    zero = Numbers.of(np.zeros(len(claim)))
    inequality = Inequality(process, goal.side, zero, zero, None, (grade, grade))
    tiers = np.array([inequality.worth(row).tier for row in rows.tolist()])
    return rows[goal.side * tiers == FATAL]
