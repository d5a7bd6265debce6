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
from rsmdp.checking._process import Process, outcomes_of


def with_gambles_apart(goal: Goal) -> list[Goal]:
    """Return goals that imply this one: itself without its gambles, and that those lose."""
    process = goal.process
    may_gamble = isinstance(goal, TotalGoal) and process.measure.coherent
    if not (may_gamble and (goal.side * goal.claim == -np.inf).any()):
        return [goal]
    gambles = _gambles(goal)
    if not len(gambles):
        return [goal]

    table = process.table
    copies = table.n_rows + np.arange(len(gambles))
    below_zero = np.full(len(gambles), -np.finfo(float).tiny)
    of_gains = AverageGoal(
        name=f"{goal.name}_gain",
        side=goal.side,
        process=_with_copies(process, gambles),
        rows=np.append(goal.rows, copies),
        claim=goal.side * np.append(np.full(table.n_states, np.inf), below_zero),
    )
    return [replace(goal, rows=np.setdiff1d(goal.rows, gambles)), of_gains]


def _with_copies(process: Process, rows: Ints) -> Process:
    """Add a state for each of these rows, which has a copy of that row alone."""
    table = process.table.spelled_out()
    origin = np.append(np.arange(table.n_rows), rows)
    state_ptr = np.append(table.state_ptr, table.n_rows + 1 + np.arange(len(rows)))
    _, outcomes, _ = outcomes_of(table, origin)
    return replace(
        process,
        table=table.with_rows(state_ptr, origin),
        durations=None if process.durations is None else process.durations[outcomes],
        reward_rates=None if process.reward_rates is None else process.reward_rates[origin],
        waits=None if process.waits is None else process.waits[origin],
    )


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
