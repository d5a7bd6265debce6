"""The weights that nature and the measure give to outcomes, in floats or in decimals."""

import decimal
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import numpy as np

from rsmdp._core import KULLBACK_LEIBLER, Floats, Ints, Table, internals, owners, pointers
from rsmdp.certificates._arithmetic import Array
from rsmdp.checking import Rounding, groups_of, means_in_balls, natures_choice, worth_of_row
from rsmdp.measures import RiskMeasure, aversion_of

# In floats, an infinite outcome stands at this many times the row's finite ones.
_FAR = 1e6
# A weight below this share of its probability is what a tilt leaves of an outcome that it bars.
_BARRED = 1e-14
_LARGEST_EXPONENT = 600.0


def weights_of_game(
    table: Table, measure: RiskMeasure, x: Array, tier: Ints, side: int
) -> tuple[Array, Array | None]:
    """Return each outcome's weight and each row's value.

    Under the mean or the entropic measure they are nature's probabilities, with no values.
    """
    in_decimals = x.dtype == object
    weights, values = (_in_decimals if in_decimals else _in_floats)(table, measure, x, tier, side)
    return weights, values if aversion_of(measure) is None else None


def _in_decimals(
    table: Table, measure: RiskMeasure, x: Array, tier: Ints, side: int
) -> tuple[Array, Array]:
    def as_decimal(number: Fraction) -> Decimal:
        return Decimal(number.numerator) / number.denominator

    rounding = Rounding(side, decimal.getcontext().prec)
    outcomes = list(zip(tier.tolist(), map(Fraction, x), strict=True))
    chances = [*map(Fraction, table.probability.tolist())]
    weights: list[Decimal] = []
    values = []
    for start, stop in pairwise(table.row_ptr.tolist()):
        span = slice(start, stop)
        sets = table.ambiguity
        if sets is not None:
            sets = sets.mapped(lambda *arrays, span=span: [each[span] for each in arrays])
        worth = worth_of_row(measure, outcomes[span], chances[span], sets, rounding)
        weights += map(as_decimal, worth.weights)
        values.append(as_decimal(worth.bound))
    return np.array(weights, object), np.array(values, object)


def _in_floats(
    table: Table, measure: RiskMeasure, x: Floats, tier: Ints, side: int
) -> tuple[Floats, Floats]:
    ptr, sets = table.row_ptr.astype(np.int64), table.ambiguity
    aversion = aversion_of(measure)
    x = np.nan_to_num(x) * (tier == 0)
    if sets is not None and sets.kind == KULLBACK_LEIBLER and aversion:
        x = np.expm1((-aversion * x).clip(max=_LARGEST_EXPONENT)) / -aversion
        has_utility = tier * aversion > 0
        x = np.where(has_utility, 1 / aversion, x)
        tier = tier * ~has_utility
    size = np.maximum.reduceat(np.abs(x), ptr[:-1])[owners(ptr)]
    x = x + tier * _FAR * np.where(size > 0, size, 1.0)

    q = table.probability
    if sets is not None and sets.kind == KULLBACK_LEIBLER:
        _, q = means_in_balls(x, q, groups_of(ptr, sets), sets)
    elif sets is not None:
        q, _ = natures_choice(x, q, ptr, sets)
    values = np.empty(0)
    if aversion is None:
        possible = q > 0
        arguments = x[possible], q[possible], pointers(possible)[ptr]
        values = internals(measure).values(*arguments)
        q = np.zeros(len(x))
        q[possible] = internals(measure).gradient(*arguments)
    return np.where(q < _BARRED * table.probability, 0.0, q), values
