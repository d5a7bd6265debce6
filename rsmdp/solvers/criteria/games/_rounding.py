"""How far nature's weights, as float64 gives them, may be from weights that nature really has.

Most weights are products, with a small relative error. But the outcome at which a tail or a radius
runs out gets a difference, whose error is absolute. If that outcome is the way out of a loop, the
error counts once for every step that the loop lasts.

An edge that lies within rounding of an outcome's own counts as lying there, as it does for
`ExpectedShortfall`. So an outcome that is barred stays barred, and its weight has no error.
"""

import numpy as np

from rsmdp._core import (
    EPS,
    INTERVALS,
    KULLBACK_LEIBLER,
    Bools,
    Floats,
    Ints,
    Table,
    internals,
    owners,
    pointers,
)
from rsmdp.measures import (
    AT,
    THROUGH,
    Distorted,
    Expectation,
    ExpectedShortfall,
    Mixture,
    RiskMeasure,
    WorstCase,
    cumulative,
    mixture_parts,
)

# A product of rounded numbers is within this of the exact one, relatively.
_SAME = 4 * EPS
# A measure states its accuracy against the largest outcome, whatever that weighs, and a proof can
# rely on no more. So each weight is allowed several times that error, unless it is this rare.
_MOST_ACCURACIES = 6
_RARE = 1e-3


def unit_errors(ptr: Ints) -> Floats:
    """Return, for each outcome, the error of a sum over its row and of a few more operations."""
    lengths = np.diff(ptr)
    return np.repeat(EPS * (lengths + 3.0), lengths)


def probability_errors(table: Table, chosen: Floats) -> Floats:
    """Bound the error of each probability that nature has ``chosen`` from the table's sets."""
    unit = unit_errors(table.row_ptr)
    sets = table.ambiguity
    if sets is None:
        return np.zeros(len(chosen))

    ptr = table.row_ptr
    if sets.opens.size:  # Each action of a random policy has its own set.
        ptr = np.append(np.flatnonzero(sets.opens), len(chosen))
    mass = _totals(table.probability, ptr)
    if sets.kind == KULLBACK_LEIBLER:
        return unit * mass * _tilt_sensitivity(table.probability / mass, chosen / mass, ptr)
    if sets.kind == INTERVALS:
        above_floor = chosen > mass * sets.floor * (1 + _SAME)
        is_difference = above_floor & (chosen < mass * sets.reach * (1 - _SAME))
        return unit * np.where(is_difference, mass, chosen)
    is_difference = (chosen > 0) & (chosen < table.probability)
    return unit * np.where(is_difference, table.probability + mass * sets.reach, chosen)


def _tilt_sensitivity(p: Floats, q: Floats, ptr: Ints) -> Floats:
    """Return the errors of the tilt ``q`` of ``p``, in units of rounding.

    The search leaves the divergence off by a few units of the greatest ``ln(q / p)``. Along the
    tilts, ``q`` moves by ``q · (ln(q / p) − divergence) / variance`` for each unit of divergence.
    """
    log_ratio = np.log(np.where(q > 0, q / p, 1.0))
    deviation = log_ratio - _totals(q * log_ratio, ptr)
    variance = _totals(q * deviation**2, ptr)
    greatest = np.maximum.reduceat(log_ratio, ptr[:-1])[owners(ptr)]
    is_tilted = variance > _SAME**2 * (1 + greatest**2)  # Else no search was needed.
    movement = np.divide(np.abs(deviation), variance, out=np.zeros(len(q)), where=is_tilted)
    return q * (1 + np.abs(log_ratio) + 4 * greatest * movement)


def weight_errors(measure: RiskMeasure, x: Floats, p: Floats, p_error: Floats, ptr: Ints) -> Floats:
    """Bound the error of each weight that a coherent measure gives to the outcomes ``x``.

    Their probabilities ``p`` are positive, and off by at most ``p_error``.
    """
    record = internals(measure)
    if isinstance(measure, Mixture) and not record.custom:
        errors = np.zeros(len(x))
        for part, share in mixture_parts(measure):
            errors += share * weight_errors(part, x, p, p_error, ptr)
        return errors

    q = record.gradient(x, p, ptr)
    unit = unit_errors(ptr)
    inherited = q * (p_error / p)
    if record.custom or not isinstance(
        measure, Expectation | WorstCase | ExpectedShortfall | Distorted
    ):
        return inherited + q * (unit + _relative_errors(measure, x, p, q, ptr))

    # A difference of cumulative weights has the error of those.
    sizes = _share_of_cumulative(measure, x, p, q, ptr)
    of_sums = (unit + _totals(inherited, ptr)) * sizes
    of_accuracy = record.accuracy * np.minimum(sizes / _RARE, _MOST_ACCURACIES)
    return inherited + unit * q + of_sums + of_accuracy


def _share_of_cumulative(
    measure: RiskMeasure, x: Floats, p: Floats, q: Floats, ptr: Ints
) -> Floats:
    """Return the size of the numbers whose difference each weight is, or 0 if it is none.

    Outcomes that tie share one difference.
    """
    shares = np.zeros(len(q))
    if isinstance(measure, ExpectedShortfall):
        on_edge = np.where(q < p / measure.tail * (1 - _SAME), q, 0.0)
        np.divide(on_edge, _totals(on_edge, ptr), out=shares, where=on_edge > 0)
    elif isinstance(measure, Distorted):
        kept: Bools = q > 0
        masses = cumulative(x[kept], q[kept], pointers(kept)[ptr].astype(np.int64))
        shares[kept] = 2 * masses[THROUGH] * q[kept] / masses[AT]
    return shares


def _relative_errors(measure: RiskMeasure, x: Floats, p: Floats, q: Floats, ptr: Ints) -> Floats:
    """For any measure: by what share must the weights move for their mean to reach its value?"""
    row = owners(ptr)
    record = internals(measure)
    mean = _totals(q * x, ptr)
    size = np.maximum.reduceat(np.where(q > 0, np.abs(x), 0.0), ptr[:-1])[row]
    miss = np.abs(record.values(x, p, ptr)[row] - mean)
    miss += (2 * unit_errors(ptr) + record.accuracy) * size
    spread = _totals(q * np.abs(x - mean), ptr)
    # Outcomes that differ only by rounding have the same mean under all weights.
    least = np.minimum.reduceat(np.where(q > 0, x, np.inf), ptr[:-1])[row]
    most = np.maximum.reduceat(np.where(q > 0, x, -np.inf), ptr[:-1])[row]
    differ = (most - least > 2 * miss) & (spread > 0)
    return np.divide(2 * miss, spread, out=np.zeros(len(x)), where=differ)


def _totals(terms: Floats, ptr: Ints) -> Floats:
    """Return, for each term, the sum over its segment."""
    return np.repeat(np.add.reduceat(terms, ptr[:-1]), np.diff(ptr))
