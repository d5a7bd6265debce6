"""The routes to the total rewards under the expectation or the entropic measure.

Each route narrows the bounds that the earlier ones left, and none can widen them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Graph, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import with_sink
from rsmdp.solvers.algorithms import HighPrecision, Monitor, OutOfIterationsError, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._route import Route
from rsmdp.solvers.criteria._scales import (
    SmallerProblem,
    closed_part,
    not_provably_bad,
    smaller_problem,
    wider_than_tol,
)
from rsmdp.solvers.criteria.total._any_model import totals_by_gains
from rsmdp.solvers.criteria.total._finite import finite_totals
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import LEAST_TOL
from rsmdp.solvers.operators import aversion_of, bellman_operator

# With rewards of one sign the accuracy is relative to each value, down to this, near underflow.
_TINY = 1e-275
# The rounding of a long way through a large model can add up to this, relatively. Its bounds are
# then as close as float64 gets, and a smaller tol does not send it to slower routes.
_ROUNDING_OF_A_LONG_WAY = 100 * LEAST_TOL


@dataclass(frozen=True)
class TotalProblem:
    """A table, which may terminate, with its measure and the accuracy asked for."""

    table: Table
    measure: RiskMeasure
    tolerance: Tolerance
    monitor: Monitor

    @property
    def aim(self) -> Tolerance:
        """What the routes work towards: ``tol``, relative to each value where that is possible."""
        least, most = self.table.reward_range
        unit = self.tolerance.unit if least < 0 < most else _TINY
        return Tolerance(max(self.tolerance.tol, LEAST_TOL), unit)

    @property
    def has_compiled_form(self) -> bool:
        return bellman_operator(self.measure, self.table).compiled_form is not None

    def is_open(self, totals: Totals, tolerance: Tolerance) -> bool:
        """Whether some bounds are wider than this, and a slower route may do better."""
        if self.table.n_states > tuning.FEW_STATES:
            tolerance = replace(tolerance, tol=max(tolerance.tol, _ROUNDING_OF_A_LONG_WAY))
        return totals.finished and not tolerance.is_met(totals.found).all()


#: A route to the totals narrows those that it is given.
TotalRoute = Route[[TotalProblem, Totals], Totals]


def follow_routes(problem: TotalProblem, routes: Sequence[TotalRoute]) -> Totals:
    totals = Totals.unknown(problem.table)
    try:
        for route in routes:
            if route.applies(problem, totals):
                totals = route.run(problem, totals)
    except OutOfIterationsError:
        totals.finished = False
    return totals


def find_totals(table: Table, measure: RiskMeasure, tol: float, monitor: Monitor) -> Totals:
    """Return values, bounds and rows for the states of a table, which may terminate."""
    return follow_routes(TotalProblem(table, measure, Tolerance.of(tol, table), monitor), ROUTES)


def by_components(problem: TotalProblem, _: Totals) -> Totals:
    return finite_totals(problem.table, problem.measure, problem.aim, problem.monitor)


def _by_gains(problem: TotalProblem, totals: Totals) -> Totals:
    """Take the general route, which tells infinite values and sums that do not exist."""
    table = with_sink(problem.table)
    aversion = aversion_of(problem.measure) or 0.0
    general = totals_by_gains(table, aversion, problem.tolerance, problem.monitor)
    totals = replace(totals.padded(table).improved_by(general), provable=general.provable)

    part = _worth_another_solve(table, problem.measure, problem.tolerance, totals)
    if part is not None and problem.monitor.left < 1:
        totals.finished = False
    elif part is not None:
        inner = find_totals(part.table, problem.measure, problem.tolerance.tol, problem.monitor)
        inner.rows = part.origin[inner.rows]
        totals = replace(totals.improved_by(inner, part.inside), finished=inner.finished)
    return totals.first(problem.table.n_states)


def _worth_another_solve(
    table: Table, measure: RiskMeasure, tolerance: Tolerance, totals: Totals
) -> SmallerProblem | None:
    """Return a part whose bounds larger rewards have widened, or infinite values that it avoids."""
    found = totals.found
    alive = not_provably_bad(table, measure, found, 1.0)
    alive[totals.rows] = True
    lost = found.upper == -np.inf
    if lost.any() and (aversion_of(measure) or 0) >= 0:
        safe = alive & (table.mean(lost.astype(float)) == 0)
        alive = np.where(Graph(table).has_row(safe)[table.row_state], safe, alive)

    finite = np.isfinite(totals.value)
    if not finite.all():
        inside = ~Graph(table).reaches(~finite, alive)
        if (inside & ~Tolerance(tolerance.tol, 0.0).is_met(found)).any():
            return closed_part(table, inside, alive)
    short = wider_than_tol(found, tolerance, table, totals.rows) & finite
    return smaller_problem(table, alive, short, table.largest_reward) if short.any() else None


def _with_more_digits(problem: TotalProblem, totals: Totals) -> Totals:
    aim = problem.aim
    precise = finite_totals(problem.table, problem.measure, aim, problem.monitor, patient=True)
    totals = totals.improved_by(precise)
    totals.provable |= bool(aim.is_met(totals.found).all())
    return totals


def _needs_more_digits(problem: TotalProblem, totals: Totals) -> bool:
    may_help = totals.provable or np.isnan(totals.value).any()
    return bool(may_help and problem.has_compiled_form and problem.is_open(totals, problem.aim))


def _needs_gains(problem: TotalProblem, totals: Totals) -> bool:
    """Finite totals that are too large for float64's residuals are no better off on this route."""
    if not problem.is_open(totals, problem.tolerance):
        return False
    is_bounded = np.isfinite(totals.lower).all() and np.isfinite(totals.upper).all()
    too_large = tuning.STEPS_BEYOND_FLOATS * problem.table.largest_reward
    lacks_digits = is_bounded and np.abs(totals.value).max() > too_large
    return not (lacks_digits and HighPrecision.can_read(problem.table))


ROUTES: tuple[TotalRoute, ...] = (
    Route(by_components, lambda problem, _: problem.has_compiled_form),
    Route(_by_gains, _needs_gains),
    Route(_with_more_digits, _needs_more_digits),
)
