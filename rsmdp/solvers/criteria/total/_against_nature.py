"""The routes to the total rewards where nature has a choice, of probabilities or of weights.

Most such models end soon enough for the routes of ordinary ones. Strategy iteration takes the rest.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Table
from rsmdp.checking import has_exact_form
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import Monitor, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._room import with_room
from rsmdp.solvers.criteria._route import Route
from rsmdp.solvers.criteria.total._game import totals_of_game
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.total._totals import (
    TotalProblem,
    TotalRoute,
    by_components,
    follow_routes,
)
from rsmdp.solvers.criteria.transient import LEAST_TOL, Exits, bounds_by_sweeps

# A small model needs no room for a proof, since it can afford the search with more digits.
_FEW_OUTCOMES = 500


def totals_against_nature(
    table: Table, measure: RiskMeasure, tol: float, monitor: Monitor
) -> Totals:
    """Return values, bounds and rows for the states of a table, which may terminate."""
    return follow_routes(TotalProblem(table, measure, Tolerance.of(tol, table), monitor), ROUTES)


def _by_sweeps(problem: TotalProblem, totals: Totals) -> Totals:
    """Sweep the whole table, with the states that rest for ever as its exits."""
    table = with_sink(problem.table)
    is_idle = (table.successor == table.sources()) & (table.rewards() == 0)
    resting = np.flatnonzero(np.logical_and.reduceat(is_idle, table.outcome_ptr[:-1]))
    if not resting.size:
        return totals

    zeros = np.zeros(len(resting))
    tolerance = replace(problem.aim, tol=problem.aim.tol / tuning.ROOM_IN_TOL)
    exits = Exits(resting, zeros, zeros)
    found = bounds_by_sweeps(table, problem.measure, exits, tolerance, problem.monitor)
    if found is None:
        return totals
    swept = Totals((found.lower + found.upper) / 2, found.lower, found.upper, found.rows)
    return swept.first(problem.table.n_states)


def _by_strategy_iteration(problem: TotalProblem, totals: Totals) -> Totals:
    monitor = problem.monitor
    table = with_sink(problem.table)
    found, rows, _ = totals_of_game(table, problem.measure, problem.tolerance.tol, monitor)
    lacks_upper_bound = np.isfinite(found.lower) & (found.upper == np.inf)
    provable = monitor.left < 1 or not lacks_upper_bound.any()
    game = Totals(*found, rows, provable, finished=monitor.left > 0).first(problem.table.n_states)
    if not np.isnan(totals.value).any():
        game = game.improved_by(totals)
    if problem.table.n_outcomes <= _FEW_OUTCOMES and has_exact_form(problem.measure):
        return game
    _, lower, upper = with_room(game.found, Tolerance(problem.tolerance.tol, 0.0))
    return replace(game, lower=lower, upper=upper)


def _is_large(problem: TotalProblem) -> bool:
    return problem.table.n_states >= tuning.LARGE_COMPONENT


def _is_open(problem: TotalProblem, totals: Totals) -> bool:
    """On a small model strategy iteration is quick, and has more digits near a critical tail."""
    aim = problem.aim
    return problem.is_open(totals, aim if _is_large(problem) else replace(aim, tol=LEAST_TOL))


ROUTES: tuple[TotalRoute, ...] = (
    Route(by_components, lambda problem, _: problem.has_compiled_form),
    Route(_by_sweeps, lambda problem, _: _is_large(problem) and not problem.has_compiled_form),
    Route(_by_strategy_iteration, _is_open),
)
