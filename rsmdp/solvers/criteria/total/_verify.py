"""Check the bounds of a total-reward solution.

Finite bounds are their own proof if no action raises the upper one, the policy does not lower the
other, and both allow for 0 where the process can rest. Every other cycle then loses strictly, since
rounding counts against it. Infinite bounds, and those that took more digits than float64 has, are
checked by solving again.
"""

from rsmdp._core import EPS, Bools, Graph, Table, difference
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, table_of, with_sink
from rsmdp.solutions import TotalSolution
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._checking import brackets_the_fixed_point, rows_of_rule
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.total._totals import find_totals
from rsmdp.solvers.operators import aversion_of

_TOL = 1e-8


def verify_totals(mdp: MDP, measure: RiskMeasure, solution: TotalSolution) -> bool:
    """Return whether the solution's bounds hold."""
    table = with_sink(table_of(mdp))
    rows = rows_of_rule(table, solution.policy)
    if aversion_of(measure) is None or rows is None:
        return False
    if brackets_the_fixed_point(table, measure, 1.0, rows, solution):
        lower, upper = table.padded(solution.lower), table.padded(solution.upper)
        if (upper[_resting(table)] >= 0).all() and (lower[_resting(table.follow(rows))] <= 0).all():
            return True
    best = _solved(table_of(mdp), measure, solution)
    if not (best.upper <= solution.upper).all():
        return False
    if (best.rows != rows[: mdp.n_states]).any():
        best = _solved(table_of(mdp).follow(rows[: mdp.n_states]), measure, solution)
    return bool((solution.lower <= best.lower).all())


def _resting(table: Table) -> Bools:
    """Mark the states in which some policy can stay for ever, being paid nothing."""
    return Graph(table).end_components(table.largest_in_rows() == 0)[0] >= 0


def _solved(table: Table, measure: RiskMeasure, solution: TotalSolution) -> Totals:
    """Solve at least as well as the solution claims to be."""
    totals = find_totals(table, measure, _TOL, Monitor()).with_sign_of(table)
    if (difference(solution.upper, solution.lower) < difference(totals.upper, totals.lower)).any():
        totals = totals.improved_by(find_totals(table, measure, EPS, Monitor()).with_sign_of(table))
    return totals
