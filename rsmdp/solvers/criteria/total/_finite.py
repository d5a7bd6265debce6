"""Total rewards that are finite, or are −inf for a reason that is quick to prove.

The components are solved in order. Those that may lose for ever are then examined apart from the
rest. If they do, the rows that risk them are dropped, and what is left is solved again.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import Components, Monitor, decompose
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.total._any_model import on_quotient, signs_of_gains
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import cut_out, endless_losses, totals_by_components
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Dropping rows can shut other states in. If that goes on for longer, the general route is quicker.
_MOST_PRUNINGS = 3


def finite_totals(
    table: Table, measure: RiskMeasure, aim: Tolerance, monitor: Monitor, *, patient: bool = False
) -> Totals:
    """Solve under a measure with a compiled form. What stays unsolved is NaN, with open bounds."""
    first, failed = _by_components(table, measure, aim, monitor, patient)
    aversion = aversion_of(measure)
    if np.isfinite(first.value).all() or (aversion or 0) < 0:  # A seeker ignores a risk of −inf.
        return first

    whole = with_sink(table)
    graph = Graph(whole)
    totals = first.padded(whole)
    failed = whole.padded(failed)
    alive = np.ones(whole.n_rows, bool)
    part = whole
    lost = np.zeros(whole.n_states, bool)
    for pruning in range(_MOST_PRUNINGS):
        newly_lost = totals.upper == -np.inf
        suspects = (np.isnan(totals.value) if pruning else failed) & ~newly_lost
        if not newly_lost.any() and suspects.any():
            newly_lost = _losing_states(part, measure, suspects, monitor)
        if not newly_lost.any():
            break

        alive &= ~newly_lost[whole.row_state]
        lost = ~graph.prune(alive)
        part, origin = _without(whole, lost, alive)
        totals, _ = _by_components(part, measure, aim, monitor, patient)
        totals.rows = origin[totals.rows]
        if np.isfinite(totals.value).all():
            for bound in totals.found:
                bound[lost] = -np.inf
            return totals.first(table.n_states)
    return first


def _by_components(
    table: Table, measure: RiskMeasure, aim: Tolerance, monitor: Monitor, patient: bool
) -> tuple[Totals, Bools]:
    """Also mark the components that failed for reasons of their own."""
    aversion = aversion_of(measure)

    def solve(parts: Components) -> Totals:
        found, rows, _ = totals_by_components(parts, aim, monitor, measure, patient=patient)
        return Totals(*found, rows)

    parts = decompose(table, by_mean=aversion == 0)
    if aversion is not None and _can_circle_for_free(parts):
        closed = with_sink(table)
        totals = on_quotient(closed, aversion, lambda nodes: solve(decompose(nodes, aversion == 0)))
        totals = totals.first(table.n_states)
    else:
        totals = solve(parts)

    failed = totals.upper == np.inf
    unsolved = np.isnan(totals.value)
    if unsolved.any():
        totals.value[totals.upper == -np.inf] = -np.inf
        totals.lower[unsolved] = -np.inf
        totals.upper[np.isnan(totals.upper)] = np.inf
    return totals, failed


def _can_circle_for_free(parts: Components) -> bool:
    """Whether some end component of several states pays nothing."""
    table = parts.table
    if len(parts.ptr) > table.n_states or not parts.free.any():
        return False
    ending = replace(table, successor=parts.arrays[2], terminated=table.terminated[:0])
    rows = np.flatnonzero(parts.free & Graph(ending).stays_inside(parts.labels()))
    return len(rows) > 0 and bool(
        Graph(ending.select_rows(rows)).prune(np.ones(len(rows), bool)).any()
    )


def _losing_states(table: Table, measure: RiskMeasure, suspects: Bools, monitor: Monitor) -> Bools:
    """Mark the ``suspects`` that lose without bound, whatever the other states are worth."""
    part = cut_out(table.arrays, np.flatnonzero(suspects).astype(np.int32))
    size = part.table.n_states
    operator = bellman_operator(measure, part.table)
    loses = endless_losses(operator, np.zeros(size), np.arange(size) < part.n_inside)

    aversion = aversion_of(measure)
    if aversion is not None and not loses[: part.n_inside].all():
        loses |= _dead_ends(part.table, part.n_inside)
    if aversion is not None and not loses[: part.n_inside].all():
        loses |= signs_of_gains(part.table, aversion, monitor) < 0
    lost = np.zeros(table.n_states, bool)
    lost[part.states[loses]] = True
    return lost


def _dead_ends(table: Table, n_inside: int) -> Bools:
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
