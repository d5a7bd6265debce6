"""Prove that totals are −inf, with no need for the rate at which they fall.

A *witness* is a set of states with values ``w`` such that every row of those states has
``Tw < w``, however much the states outside are worth. Each step then loses a fixed amount. Without
risk no row may leave the set. Under aversion one outcome inside is enough to set a row's value, and
under expected shortfall it takes the mass of the tail.
"""

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph
from rsmdp.solvers.algorithms import (
    Equation,
    Iterate,
    Monitor,
    decompose,
    guess_by_components,
    stages,
    tuning,
)
from rsmdp.solvers.operators import Blocks, Operator

# Dropping states may spoil the rows of others. A set that is still crumbling after this is none.
_MOST_TRIALS = 3
# An outcome that is better by this much over the aversion has a weight far below rounding, even
# beside one of the least probability.
_NO_WEIGHT = 800.0
# While a witness is sought, the exits lie this many spans of the values above them.
_OUT_OF_REACH = 100
# States that fall by less than this share of the fastest fall are no part of a first guess.
_SLOW_FALL = 1e-3


def can_prove_losses(operator: Operator) -> bool:
    """Whether this module knows the measure's witnesses."""
    return operator.compiled_form is not None and operator.compiled_form[0] >= 0


def search_for_losses(operator: Operator, w: Floats, inside: Bools, sweeps: float) -> Bools:
    """Iterate from ``w`` with the exits out of reach, until a witness shows or the sweeps end."""
    lost = np.zeros(len(w), bool)
    if sweeps < tuning.FEWEST_WITNESS_SWEEPS:
        return lost

    start = np.where(inside, w, _OUT_OF_REACH * _far_above(operator, w))
    blocks = Blocks.whole(operator.table)
    monitor = Monitor(most_work=sweeps * operator.sweep_cost * operator.table.n_outcomes)
    equation = Equation(operator, blocks, 0.0, no_target, monitor, is_relative=False)
    for stage in stages(equation, start):
        latest = stage.latest
        is_falling = latest.residual < _SLOW_FALL * min(latest.residual.min(), 0.0)
        lost = endless_losses(operator, latest.w, inside & is_falling)
        if lost.any():
            break
    return lost


def losses_under_a_discount(operator: Operator) -> Bools:
    """Find a witness by compiled policy iteration, on a table whose components are quick to solve.

    Under a discount near 1 a state that loses for ever lies far below all others, and ``Tw − w``
    there is its loss a step.
    """
    assert operator.compiled_form is not None
    parts = decompose(operator.table, by_mean=False)
    step = *operator.compiled_form, 1 - tuning.IMPATIENCE, 0.0
    is_thick = operator.table.n_outcomes >= tuning.THICK * operator.table.n_states
    values, _ = guess_by_components(parts, step, briefly=is_thick)
    values = np.nan_to_num(values)
    is_falling = values < _SLOW_FALL * min(values.min(), 0.0)
    return endless_losses(operator, values, is_falling)


def no_target(_: Iterate) -> Floats:
    """For an equation whose iteration does not stop by the span of its residuals."""
    return np.zeros(1)


def endless_losses(operator: Operator, w: Floats, candidates: Bools) -> Bools:
    """Mark a witness among the ``candidates``, with the values ``w``. It may be empty."""
    inside = candidates.copy()
    for _ in range(_MOST_TRIALS):
        if not inside.any() or not np.isfinite(w).all():
            break
        holds = _can_be_held(operator, inside)
        if holds[inside].all():
            sweep = operator.sweep(np.where(inside, w, _far_above(operator, w[inside])))
            holds = sweep.residual + sweep.error < 0
        if holds[inside].all():
            return inside
        inside &= holds
    return np.zeros(len(w), bool)


def _far_above(operator: Operator, w: Floats) -> float:
    """Return a value that the measure gives no weight beside any of ``w``, if it can help it."""
    aversion = operator.exponential_aversion
    above_all = 2 * (float(np.abs(w).max()) + operator.table.largest_reward)
    return above_all + _NO_WEIGHT / aversion if aversion else above_all


def _can_be_held(operator: Operator, inside: Bools) -> Bools:
    """Mark the states in all of whose rows the measure can ignore the outcomes outside."""
    assert operator.compiled_form is not None
    aversion, tail = operator.compiled_form
    table = operator.table
    least, most = Graph(table).successor_range(inside)
    if aversion:
        is_held = most > 0
    elif tail == 1:
        is_held = least > 0
    else:
        enough = tail * (1 + 4 * EPS * table.longest_row)
        is_held = (least > 0) | (table.mean(inside.astype(float)) > enough)
    return np.logical_and.reduceat(is_held, table.state_ptr[:-1])
