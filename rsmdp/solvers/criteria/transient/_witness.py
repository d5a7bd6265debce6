"""Prove that totals are −inf, with no need for the rate at which they fall.

A *witness* is a set of states with values ``w`` such that every row of those states has
``Tw < w``, however much the states outside are worth. Each step then loses a fixed amount. Without
risk no row may leave the set. Under aversion one outcome inside is enough to set a row's value, and
under expected shortfall it takes the mass of the tail.
"""

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Table
from rsmdp.solvers.operators import Operator

# Dropping states may spoil the rows of others. A set that is still crumbling after this is none.
_MOST_TRIALS = 4
# An outcome that is better by this much over the aversion has a weight far below rounding, even
# beside one of the least probability.
_NO_WEIGHT = 800.0


def endless_losses(operator: Operator, w: Floats, candidates: Bools) -> Bools:
    """Mark the largest witness among the ``candidates`` that a few sweeps find. It may be empty."""
    nothing = np.zeros(len(w), bool)
    form = operator.compiled_form
    if form is None or form[0] < 0 or not np.isfinite(w).all():
        return nothing

    aversion, tail = form
    table = operator.table
    far_above = 2 * (np.abs(w).max() + table.largest_reward)
    if aversion:
        far_above += _NO_WEIGHT / aversion

    sweep = operator.sweep(w, np.inf)
    inside = candidates & (sweep.residual < 0)
    for _ in range(_MOST_TRIALS):
        if not inside.any():
            break
        sweep = operator.sweep(np.where(inside, w, far_above))
        holds = (sweep.residual + sweep.error < 0) & _can_be_held(table, inside, aversion, tail)
        if holds[inside].all():
            return inside
        inside &= holds
    return nothing


def _can_be_held(table: Table, inside: Bools, aversion: float, tail: float) -> Bools:
    """Mark the states in all of whose rows the measure can ignore the outcomes outside."""
    least, most = Graph(table).successor_range(inside)
    if aversion:
        is_held = most > 0
    elif tail == 1:
        is_held = least > 0
    else:
        enough = tail * (1 + 4 * EPS * table.longest_row)
        is_held = (least > 0) | (table.mean(inside.astype(float)) > enough)
    return np.logical_and.reduceat(is_held, table.state_ptr[:-1])
