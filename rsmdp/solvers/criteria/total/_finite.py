"""Total rewards that are finite, or are −inf for a reason that is quick to prove.

The components are solved in order. Those that may lose for ever are then examined apart from the
rest. If they do, the rows that risk them are dropped, and what is left is solved again.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table, absorbing_states, scattered
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import Components, Monitor, decompose, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.total._any_model import on_quotient, signs_of_gains
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import (
    RunawayError,
    cut_out,
    endless_losses,
    losses_under_a_discount,
    totals_by_components,
)
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Dropping rows can shut other states in. If that goes on for longer, the general route is quicker.
_MOST_PRUNINGS = 3


def finite_totals(
    table: Table, measure: RiskMeasure, aim: Tolerance, monitor: Monitor, *, patient: bool = False
) -> Totals:
    """Solve under a measure with a compiled form. What stays unsolved is NaN, with open bounds."""
    solver = _ComponentSolver(measure, aim, monitor, patient)
    if (aversion_of(measure) or 0) < 0:  # A seeker ignores a risk of −inf, so no row is dropped.
        return solver.solve(table).totals

    first = None
    lost = _dead_ends(table)
    if not lost.any():
        try:
            is_large_and_risky = table.n_states > tuning.FEW_STATES and aversion_of(measure) != 0
            first = solver.solve(table, stops_at_runaway=is_large_and_risky)
        except RunawayError:
            lost = losses_under_a_discount(bellman_operator(measure, with_sink(table)))
    if not lost.any():
        first = first or solver.solve(table)
        if np.isfinite(first.totals.value).all():
            return first.totals
        lost = _losses_after(with_sink(table), first.totals, first.failed, measure, monitor)

    totals = _around_losses(with_sink(table), lost, solver)
    if totals is not None:
        return totals.first(table.n_states)
    return (first or solver.solve(table)).totals


class _Pass(NamedTuple):
    """The result of one pass, and the components that failed for reasons of their own."""

    totals: Totals
    failed: Bools


class _ComponentSolver(NamedTuple):
    measure: RiskMeasure
    aim: Tolerance
    monitor: Monitor
    patient: bool

    def solve(self, table: Table, *, stops_at_runaway: bool = False) -> _Pass:
        """Solve the components in order, with any free end components collapsed."""
        aversion = aversion_of(self.measure)
        options = {"patient": self.patient, "stops_at_runaway": stops_at_runaway}

        def solve_parts(parts: Components) -> Totals:
            found = totals_by_components(parts, self.aim, self.monitor, self.measure, **options)
            return Totals(*found.found, found.rows)

        def solve_nodes(nodes: Table) -> Totals:
            return solve_parts(decompose(nodes, by_mean=aversion == 0))

        parts = decompose(table, by_mean=aversion == 0)
        # Against nature, a free cycle is no place to rest: the way round it may be barred.
        circling = None if aversion is None else _rows_that_circle_for_free(parts)
        if circling is None:
            totals = solve_parts(parts)
        else:
            closed = with_sink(replace(table, terminated=parts.arrays[2] == table.n_states))
            totals = on_quotient(closed, np.append(circling, True), solve_nodes)
            totals = totals.first(table.n_states)

        failed = totals.upper == np.inf
        unsolved = np.isnan(totals.value)
        if unsolved.any():
            totals.value[totals.upper == -np.inf] = -np.inf
            totals.lower[unsolved] = -np.inf
            totals.upper[np.isnan(totals.upper)] = np.inf
        return _Pass(totals, failed)


def _rows_that_circle_for_free(parts: Components) -> Bools | None:
    """Mark the free rows by which a policy can stay for ever, or return None if there is none."""
    table = parts.table
    if len(parts.ptr) > table.n_states or not parts.free.any():
        return None
    ending = replace(table, successor=parts.arrays[2], terminated=table.terminated[:0])
    rows = np.flatnonzero(parts.free & Graph(ending).stays_inside(parts.labels()))
    if not rows.size:
        return None
    can_stay = np.ones(len(rows), bool)
    Graph(ending.select_rows(rows)).prune(can_stay)
    return scattered(table.n_rows, rows, can_stay, False) if can_stay.any() else None


def _dead_ends(table: Table) -> Bools:
    """Mark the states that can only stay where they are, at a cost."""
    least_reward, _ = table.reward_range
    dead = absorbing_states(table) if least_reward < 0 else np.zeros(table.n_states, bool)
    if not dead.any():
        return dead
    own = table.select_rows(np.flatnonzero(dead[table.row_state]))
    escapes = own.terminations() | (own.rewards() >= 0)
    dead[own.sources()[escapes]] = False
    return dead


def _around_losses(table: Table, lost: Bools, solver: _ComponentSolver) -> Totals | None:
    """Solve a table without termination, less the rows that risk a loss. None if that fails."""
    graph = Graph(table)
    alive = np.ones(table.n_rows, bool)
    newly_lost = table.padded(lost)
    for _ in range(_MOST_PRUNINGS):
        if not newly_lost.any():
            break
        alive &= ~newly_lost[table.row_state]
        lost = ~graph.prune(alive)
        part, origin = _without(table, lost, alive)
        totals = solver.solve(part).totals
        if np.isfinite(totals.value).all():
            for bound in totals.found:
                bound[lost] = -np.inf
            return replace(totals, rows=origin[totals.rows])
        unsolved = np.isnan(totals.value)
        newly_lost = _losses_after(
            with_sink(part), totals, unsolved, solver.measure, solver.monitor
        )
        newly_lost = newly_lost[: table.n_states]
    return None


def _losses_after(
    table: Table, totals: Totals, suspects: Bools, measure: RiskMeasure, monitor: Monitor
) -> Bools:
    """Return the states that a pass has proven lost; or if there are none, examine the suspects."""
    lost = table.padded(totals.upper == -np.inf)
    if lost.any() or not suspects.any():
        return lost
    return _losing_states(table, measure, suspects, monitor)


def _losing_states(table: Table, measure: RiskMeasure, suspects: Bools, monitor: Monitor) -> Bools:
    """Mark the ``suspects`` that lose without bound, whatever the other states are worth."""
    part = cut_out(table.arrays, np.flatnonzero(suspects).astype(np.int32))
    size = part.table.n_states
    operator = bellman_operator(measure, part.table)
    loses = endless_losses(operator, np.zeros(size), np.arange(size) < part.n_inside)

    aversion = aversion_of(measure)
    if aversion is not None and not loses[: part.n_inside].all():
        loses |= _without_hope(part.table, part.n_inside)
    if aversion is not None and not loses[: part.n_inside].all():
        loses |= signs_of_gains(part.table, aversion, monitor) < 0
    lost = np.zeros(table.n_states, bool)
    lost[part.states[loses]] = True
    return lost


def _without_hope(table: Table, n_inside: int) -> Bools:
    """Mark the states that can reach no exit, no reward and no cycle that is free of costs."""
    graph = Graph(table)
    has_hope = graph.prune(table.largest_in_rows() == 0)
    has_hope[n_inside:] = True
    has_hope[table.sources()[table.rewards() > 0]] = True
    return ~graph.reaches(has_hope)


def _without(table: Table, lost: Bools, alive: Bools) -> tuple[Table, Ints]:
    """Keep the ``alive`` rows, and let the ``lost`` states end. Also return the rows kept."""
    kept = alive.copy()
    kept[table.state_ptr[:-1][lost]] = True
    origin = np.flatnonzero(kept)
    part = table.select_rows(origin)

    rests = np.repeat(lost, np.diff(part.outcome_ptr))
    outcome_reward = part.outcome_reward
    if outcome_reward.size:
        outcome_reward = np.where(rests, 0.0, outcome_reward)
    resting = replace(
        part,
        terminated=rests,
        row_reward=np.where(lost[part.row_state], 0.0, part.row_reward),
        outcome_reward=outcome_reward,
    )
    return resting, origin
