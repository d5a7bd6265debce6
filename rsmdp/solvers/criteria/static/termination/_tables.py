"""Questions about a bare table: its totals, and what can be reached for sure."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Bounded, Floats, Graph, Ints, Table
from rsmdp._labels import Names
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, assemble_model
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria.total import solve_total


class Totals(NamedTuple):
    """The best total from each state, and the row that earns it."""

    found: Bounded[Floats]
    rows: Ints


def model_of(table: Table) -> MDP:
    """Return a model of this table, whose action ``k`` is each state's row number ``k``."""
    places = np.arange(table.n_rows) - table.state_ptr[table.row_state]
    names = Names(range(table.n_states), range(int(places.max()) + 1))
    initial = np.zeros(table.n_states)
    initial[-1] = 1.0
    return assemble_model(replace(table, row_action=places), names, initial)


def totals_of(table: Table, measure: RiskMeasure | None, tol: float, monitor: Monitor) -> Totals:
    """Solve the nested total. Its bounds hold even where they have not met ``tol``."""
    solution = solve_total(model_of(table), measure, tol=tol, strict=False, progress=False)
    monitor.add(solution.iterations, 0.0)
    found = Bounded(solution.value, solution.lower, solution.upper)
    return Totals(found, table.state_ptr[:-1] + solution.policy)


def with_rewards(table: Table, rewards: Floats) -> Table:
    """Return the table in which each outcome pays this reward."""
    return replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=rewards)


def any_in_rows(table: Table, outcomes: Bools) -> Bools:
    """Mark the rows that have a marked outcome."""
    return np.logical_or.reduceat(outcomes, table.row_ptr[:-1])


def surely_reaching(graph: Graph, targets: Bools, alive: Bools) -> tuple[Bools, Bools]:
    """Return the states that can reach a target for sure, and the rows that keep it so."""
    table = graph.table
    sure = np.ones(table.n_states, bool)
    while True:
        reaching = graph.reaches(targets, alive)
        if np.array_equal(reaching, sure):
            return sure, alive
        sure = reaching
        alive = alive & ~any_in_rows(table, ~sure[table.successor]) & sure[table.row_state]


def rows_reaching(graph: Graph, targets: Bools, alive: Bools) -> Ints:
    """Return for each state a row that may lead closer to a target, or -1."""
    seeds = np.flatnonzero(targets)
    return graph.backward_search(seeds, np.zeros(len(seeds)), alive)[1]
