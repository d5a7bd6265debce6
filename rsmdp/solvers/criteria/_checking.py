"""Bounds on each row's residual, with which a solver rules out rows and narrows its bounds."""

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, SharedTable, Table, owners, pointers
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.operators import RARE, aversion_of, bellman_operator, natures_choice


def row_residuals(
    table: Table, measure: RiskMeasure, v: Floats, discount: float = 1.0
) -> tuple[Floats, Floats]:
    """Return the least and the most that each row's ``measure[r + discount·v(s′)] − v(s)`` is."""
    if isinstance(table, SharedTable) and discount == 1:
        values, errors, _ = bellman_operator(measure, table).row_values(v)
        return values - errors, values + errors
    steps, decay = np.zeros((2, table.n_outcomes)), (1 - discount) * v[table.row_state]
    everything = np.ones(table.n_rows, bool), np.ones(table.n_outcomes, bool)
    with np.errstate(all="ignore"):  # A forged bound may overflow, which fails every test.
        steps[0] = discount * (v[table.successor] - v[table.sources()])
        residual, error = counted_residuals(table, *everything, steps, measure)
        error += 2 * EPS * np.abs(decay)
        return residual - decay - error, residual - decay + error


def back_up_bound(
    table: Table, measure: RiskMeasure, bound: Floats, discount: float, side: int
) -> Floats:
    """Return each row's value given ``bound`` one step later, rounded down (−1) or up (1)."""
    w = discount * table.padded(bound)
    w += side * EPS * np.abs(w) * (discount != 1)
    values = w[table.row_state] + row_residuals(table, measure, w)[side > 0]
    return values + side * EPS * np.abs(values)


def best_of_rows(table: Table, values: Floats) -> Floats:
    return np.maximum.reduceat(values, table.state_ptr[:-1])


def counted_residuals(
    table: Table, rows: Bools, counted: Bools, steps: Floats, measure: RiskMeasure
) -> tuple[Floats, Floats]:
    """Return the residual of each chosen row over its counted outcomes, and its error bound."""
    aversion, all_starts = aversion_of(measure), table.row_ptr[:-1]
    ptr = pointers(np.add.reduceat(counted, all_starts, dtype=int)[rows])
    starts, terms = ptr[:-1], summing_error(ptr)
    paid = table.outcome_reward[counted] if table.outcome_reward.size else np.zeros(ptr[-1])
    x, p = (paid + steps[0]) + steps[1], table.probability[counted]
    if table.ambiguity is not None:  # Every outcome counts then. Nature's kernel is the solver's.
        chosen = natures_choice(table, x, aversion)
        fixed, size = table.with_probabilities(chosen), np.maximum.reduceat(np.abs(x), starts)
        value, error = counted_residuals(
            fixed, rows, counted[chosen > 0], steps[:, chosen > 0], measure
        )
        return value, error + (np.diff(ptr) + 2) * EPS * size
    kept, inputs = np.add.reduceat(p, starts), np.abs(paid) + np.abs(steps[0])
    if aversion is None:
        value = measure._values(x, p, ptr)
        size = np.maximum.reduceat(np.abs(x), starts)
        error = size * ((np.diff(ptr) + 4) * EPS + measure._accuracy)
        inputs = np.maximum.reduceat(inputs, starts)
    elif aversion == 0:
        value = np.add.reduceat(p * x, starts) / kept
        error = terms * EPS * np.add.reduceat(p * np.abs(x), starts)
        inputs = np.add.reduceat(p * inputs, starts)
    else:
        value, error, inputs = _entropic(aversion, x, p, ptr, inputs)
        lost = np.add.reduceat(table.probability * ~counted, all_starts)[rows]
        surprise = np.where(kept > 1e-300, np.log1p(lost / kept), np.log(lost) - np.log(kept))
        leak = (surprise / aversion).clip(-1e200, 1e200)
        value, error = value + leak, error + EPS * summing_error(table.row_ptr)[rows] * np.abs(leak)
    value += table.row_reward[rows]
    return value, error + 2 * EPS * (np.abs(value) + inputs)


def _entropic(
    aversion: float, x: Floats, p: Floats, ptr: Ints, inputs: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each segment's entropic value, its error, and the tilted mean of ``inputs``."""
    row, terms = owners(ptr), summing_error(ptr)

    def sums(each: Floats) -> Floats:
        return np.add.reduceat(each, ptr[:-1])

    kept, extreme = sums(p), (np.minimum if aversion > 0 else np.maximum).reduceat(x, ptr[:-1])
    exponent, lead = -aversion * (x - extreme[row]), sums(p * (x - extreme[row])) / kept
    is_linear = np.minimum.reduceat(exponent, ptr[:-1]) > -1e-17
    total = sums(tilted := p * np.exp(exponent))
    near, is_near = np.log1p(sums(p * np.expm1(exponent)) / kept), 3 * total > kept
    rest = np.where(is_linear, lead, np.where(is_near, near, np.log(total / kept)) / -aversion)
    size = np.abs(rest) + np.where(is_near, 0, 1 / abs(aversion))
    value, error = extreme + rest, EPS * (terms * size + 2 * np.abs(extreme))
    if p.min(initial=1) < RARE:
        mean = extreme + lead
        change = p * np.expm1(-aversion * (x := x - mean[row]))
        rest = np.where(is_linear, sums(p * x) / kept, np.log1p(sums(change) / kept) / -aversion)
        size = sums(np.abs(change / aversion) + (p + change) * np.abs(x)) / sums(p + change)
        size = np.where(is_linear, sums(p * np.abs(x)) / kept, np.abs(rest) + size)
        other = EPS * (terms * size + 2 * np.abs(mean))
        value, error = np.where(other < error, mean + rest, value), np.fmin(other, error)
    return value, error, sums(tilted * inputs) / total


def summing_error(ptr: Ints) -> Ints:
    """Bound the relative error of each segment's pairwise sum, in units of `EPS`."""
    return np.minimum(np.diff(ptr), 40) + 4
