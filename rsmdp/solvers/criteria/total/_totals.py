"""Find the total rewards: component by component where they are finite, and else by their gains."""

from dataclasses import replace
from functools import partial

import numpy as np

from rsmdp._core import Graph, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import Components, Monitor, OutOfIterationsError, decompose
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._scales import (
    SmallerProblem,
    closed_part,
    not_provably_bad,
    smaller_problem,
    wider_than_tol,
)
from rsmdp.solvers.criteria.total._any_model import on_quotient, totals_by_gains
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import LEAST_TOL, totals_by_components
from rsmdp.solvers.operators import EntropicOperator, aversion_of

# With rewards of one sign the accuracy is relative to each value, down to this, near underflow.
_TINY = 1e-275


def find_totals(table: Table, measure: RiskMeasure, tol: float, monitor: Monitor) -> Totals:
    """Return values, bounds and rows for the states of a table, which may terminate."""
    aversion, tolerance = aversion_of(measure) or 0.0, Tolerance.of(tol, table)
    least, most = table.reward_range
    aim = Tolerance(max(tolerance.tol, LEAST_TOL), tolerance.unit if least < 0 < most else _TINY)
    totals = _finite_totals(table, aversion, aim, monitor, patient=False)
    if not tolerance.is_met(totals.found).all():
        totals = _with_any_totals(table, measure, tolerance, monitor, totals)
    if totals.finished and totals.provable and not aim.is_met(totals.found).all():
        totals = totals.improved_by(_finite_totals(table, aversion, aim, monitor, patient=True))
    return totals


def _with_any_totals(
    table: Table, measure: RiskMeasure, tolerance: Tolerance, monitor: Monitor, totals: Totals
) -> Totals:
    """Improve ``totals`` by the route that takes infinite values too."""
    size, table = table.n_states, with_sink(table)
    totals = totals.padded(table)
    try:
        general = totals_by_gains(table, aversion_of(measure) or 0.0, tolerance, monitor)
        totals = replace(totals.improved_by(general), provable=general.provable)
        if (part := _worth_another_solve(table, measure, tolerance, totals)) is not None:
            monitor.require_a_sweep()
            inner = find_totals(part.table, measure, tolerance.tol, monitor)
            inner.rows = part.origin[inner.rows]
            totals = replace(totals.improved_by(inner, part.inside), finished=inner.finished)
    except OutOfIterationsError:
        totals.finished = False
    return totals.first(size)


def _worth_another_solve(
    table: Table, measure: RiskMeasure, tolerance: Tolerance, totals: Totals
) -> SmallerProblem | None:
    """Return a part whose bounds larger rewards have widened, or infinite values that it avoids."""
    found, finite = totals.found, np.isfinite(totals.value)
    alive = not_provably_bad(table, measure, found, 1.0)
    alive[totals.rows] = True
    if (lost := found.upper == -np.inf).any() and (aversion_of(measure) or 0) >= 0:
        safe = alive & (table.mean(lost * 1.0) == 0)
        alive = np.where(Graph(table).has_row(safe)[table.row_state], safe, alive)
    short = wider_than_tol(found, tolerance, table, totals.rows) & finite
    if not finite.all():
        inside = ~Graph(table).reaches(~finite, alive)
        if (inside & ~Tolerance(tolerance.tol, 0.0).is_met(found)).any():
            return closed_part(table, inside, alive)
    return smaller_problem(table, alive, short, table.largest_reward) if short.any() else None


def _finite_totals(
    table: Table, aversion: float, aim: Tolerance, monitor: Monitor, *, patient: bool
) -> Totals:
    """Solve by components. A state that this leaves unsolved has NaN, between infinite bounds."""
    if EntropicOperator(table, aversion).compiled_form is None:
        return Totals.unknown(table)

    def solve(parts: Components) -> Totals:
        (value, lower, upper), rows, _ = totals_by_components(
            parts, aversion, aim, monitor, patient
        )
        if (unsolved := np.isnan(value)).any():
            lower[unsolved], upper[unsolved] = -np.inf, np.inf
        return Totals(value, lower, upper, rows)

    split = partial(decompose, by_mean=aversion == 0)
    if not _can_circle_for_free(parts := split(table)):
        return solve(parts)
    totals = on_quotient(with_sink(table), aversion, lambda nodes: solve(split(nodes)))
    return totals.first(table.n_states)


def _can_circle_for_free(parts: Components) -> bool:
    """Whether some end component of several states pays nothing."""
    table = parts.table
    if len(parts.ptr) > table.n_states or not parts.free.any():
        return False
    ending = replace(table, successor=parts.arrays[2], terminated=table.terminated[:0])
    rows = np.flatnonzero(parts.free & Graph(ending).stays_inside(parts.labels()))
    return len(rows) > 0 and bool(Graph(ending.select_rows(rows)).end_components()[1].any())
