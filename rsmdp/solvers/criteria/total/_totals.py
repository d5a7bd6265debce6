"""Find the total rewards: component by component where they are finite, and else by their gains."""

from dataclasses import replace

import numpy as np

from rsmdp._core import Graph, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import Components, Monitor, OutOfIterationsError, decompose
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._scales import (
    SmallerProblem,
    blurred,
    closed_part,
    not_provably_bad,
    smaller_problem,
)
from rsmdp.solvers.criteria._transient import totals_by_components
from rsmdp.solvers.criteria.total._any_model import on_quotient, totals_by_gains
from rsmdp.solvers.criteria.total._bounds import Totals
from rsmdp.solvers.operators import EntropicOperator, aversion_of


def find_totals(table: Table, measure: RiskMeasure, tol: float, monitor: Monitor) -> Totals:
    """Return values, bounds and rows for the states of a table, which may terminate."""
    aversion, tolerance = aversion_of(measure) or 0.0, Tolerance.of(tol, table)
    totals = _finite_totals(table, aversion, tol, monitor)
    if tolerance.is_met(totals.found).all():
        return totals
    size, table = table.n_states, with_sink(table)
    totals = totals.padded(table)
    try:
        general = totals_by_gains(table, aversion, tolerance, monitor)
        totals = replace(totals.improved_by(general), provable=general.provable)
        if (part := _worth_another_solve(table, measure, tolerance, totals)) is not None:
            monitor.require_a_sweep()
            inner = find_totals(part.table, measure, tol, monitor)
            inner.rows = part.origin[inner.rows]
            totals = replace(totals.improved_by(inner, part.inside), finished=inner.finished)
    except OutOfIterationsError:
        totals.finished = False
    return totals.first(size)


def _worth_another_solve(
    table: Table, measure: RiskMeasure, tolerance: Tolerance, totals: Totals
) -> SmallerProblem | None:
    """Return a part that was blurred by larger rewards, or by infinite values that it avoids."""
    found, finite = totals.found, np.isfinite(totals.value)
    alive = not_provably_bad(table, measure, found, 1.0)
    alive[totals.rows] = True
    if (lost := found.upper == -np.inf).any() and (aversion_of(measure) or 0) >= 0:
        safe = alive & (table.mean(lost * 1.0) == 0)
        alive = np.where(Graph(table).has_row(safe)[table.row_state], safe, alive)
    short = blurred(found, tolerance, table, totals.rows) & finite
    if not finite.all():
        inside = ~Graph(table).reaches(~finite, alive)
        if (inside & ~Tolerance(tolerance.tol, 0.0).is_met(found)).any():
            return closed_part(table, inside, alive)
    return smaller_problem(table, alive, short, table.largest_reward) if short.any() else None


def _finite_totals(table: Table, aversion: float, tol: float, monitor: Monitor) -> Totals:
    """Solve by components. A state that this leaves unsolved has NaN, between infinite bounds."""
    if EntropicOperator(table, aversion).compiled_form is None:
        return Totals.unknown(table)
    parts = decompose(table, by_mean=aversion == 0)
    if not _can_circle_for_free(parts):
        return _by_components(parts, aversion, tol, monitor)

    def nodes(quotient: Table) -> Totals:
        return _by_components(decompose(quotient, aversion == 0), aversion, tol, monitor)

    return on_quotient(with_sink(table), aversion, nodes).first(table.n_states)


def _can_circle_for_free(parts: Components) -> bool:
    """Whether some end component of several states pays nothing."""
    table = parts.table
    if len(parts.ptr) > table.n_states or not parts.free.any():
        return False
    ending = replace(table, successor=parts.arrays[2], terminated=table.terminated[:0])
    rows = np.flatnonzero(parts.free & Graph(ending).stays_inside(parts.labels()))
    return len(rows) > 0 and bool(Graph(ending.select_rows(rows)).end_components()[1].any())


def _by_components(parts: Components, aversion: float, tol: float, monitor: Monitor) -> Totals:
    (value, lower, upper), rows, _ = totals_by_components(parts, aversion, tol, monitor)
    if (unsolved := np.isnan(value)).any():
        lower[unsolved], upper[unsolved] = -np.inf, np.inf
    return Totals(value, lower, upper, rows)
