"""Bounds on each row's residual, with which a solver rules out rows and narrows its bounds."""

import numpy as np

from rsmdp._core import EPS, Floats, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.operators import bellman_operator


def row_residuals(table: Table, measure: RiskMeasure, w: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most that each row's ``measure[r + w(s′)] − w(s)`` can be."""
    with np.errstate(all="ignore"):  # A huge stand-in for an infinite value may overflow.
        values, errors, _ = bellman_operator(measure, table).row_values(w)
    return values - errors, values + errors


def back_up_ceiling(table: Table, measure: RiskMeasure, upper: Floats, discount: float) -> Floats:
    """Return the most that each row is worth, given an ``upper`` bound one step later."""
    w = discount * table.padded(upper)
    if discount != 1:
        w += EPS * np.abs(w)
    _, most = row_residuals(table, measure, w)
    values = w[table.row_state] + most
    return values + EPS * np.abs(values)


def best_of_rows(table: Table, values: Floats) -> Floats:
    """Return the greatest of each state's rows."""
    return np.maximum.reduceat(values, table.state_ptr[:-1])
