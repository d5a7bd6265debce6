"""The cumulative probabilities on which every quantile-based measure rests.

Short segments compare all pairs of outcomes, which has no branch to mispredict. Long ones use
selection or sorting, with compensated sums so that the edges of atoms stay exact.
"""

import numpy as np

from rsmdp._core import EPS, Floats, Ints, kernel
from rsmdp.measures._sums import add, extremes

SHORT = 20


def edge_slack(tail: float) -> float:
    """Return how far a cumulative probability may be from ``tail`` and still count as equal.

    This covers the rounding of the probabilities, and of a tail written as ``1 - confidence``.
    """
    return 16 * EPS * tail + min(EPS / 2, 1e-9 * tail)


@kernel
def scratch(ptr: Ints) -> Floats:
    """Return an array as long as the longest segment."""
    longest = 0
    for i in range(len(ptr) - 1):
        longest = max(longest, ptr[i + 1] - ptr[i])
    return np.empty(longest)


@kernel
def quantiles(x: Floats, p: Floats, ptr: Ints, level: float) -> Floats:
    """Return each segment's largest outcome v with P(X < v) ≤ level."""
    result = np.empty(len(ptr) - 1)
    keys, weights = scratch(ptr), scratch(ptr)
    for i in range(len(result)):
        start, stop = np.uint64(ptr[i]), np.uint64(ptr[i + 1])
        if stop - start > SHORT:
            result[i] = _select(x[start:stop], p[start:stop], level, keys, weights)
            continue
        best = -np.inf
        for j in range(start, stop):
            outcome, below = x[j], 0.0
            for k in range(start, stop):
                mass = p[k]
                below += mass if x[k] < outcome else 0.0
            best = max(best, outcome if below <= level else -np.inf)
        result[i] = best
    return result


@kernel
def _select(x: Floats, p: Floats, level: float, keys: Floats, weights: Floats) -> float:
    """Weighted quickselect with pseudo-random pivots: expected linear time."""
    count, state = len(x), 1
    for k in range(count):
        keys[k], weights[k] = x[k], p[k]
    best, passed, passed_error = -np.inf, 0.0, 0.0
    while count:
        state = state * 48271 % 2147483647
        pivot = keys[state % count]
        below, error, equal, equal_error = passed, passed_error, 0.0, 0.0
        for k in range(count):
            key, mass = keys[k], weights[k]
            below, error = add(below, error, mass if key < pivot else 0.0)
            equal, equal_error = add(equal, equal_error, mass if key == pivot else 0.0)
        side = -1.0
        if below + error <= level:
            best, side = pivot, 1.0
            passed, passed_error = add(below, error + equal_error, equal)
        kept = np.uint64(0)
        for k in range(count):
            key = keys[k]
            keys[kept], weights[kept] = key, weights[k]
            kept += np.uint64(side * key > side * pivot)
        count = np.int64(kept)  # type: ignore[assignment]
    return best


def cumulative(x: Floats, p: Floats, ptr: Ints) -> Floats:
    """Return the rows P(X < x), P(X ≤ x) and P(X = x), with a column for each outcome x.

    One atom ends exactly where the next begins, and the last ends at exactly 1.
    """
    result = _short_cumulative(x, p, ptr)
    lengths = np.diff(ptr)
    # Segments of one length are sorted together, by NumPy's vectorised sort.
    for length in np.unique(lengths[lengths > SHORT]):
        starts = ptr[:-1][lengths == length, None]
        order = np.argsort(x[starts + np.arange(length)], axis=1)
        _sorted_cumulative(x, p, starts + order, result)
    return np.minimum(result, 1.0, out=result)


@kernel
def _short_cumulative(x: Floats, p: Floats, ptr: Ints) -> Floats:
    result = np.empty((3, len(x)))
    for i in range(len(ptr) - 1):
        if ptr[i + 1] - ptr[i] > SHORT:
            continue
        high = extremes(x, ptr[i], ptr[i + 1])[1]
        start, stop = np.uint64(ptr[i]), np.uint64(ptr[i + 1])
        for j in range(start, stop):
            outcome, below, through, equal = x[j], 0.0, 0.0, 0.0
            for k in range(start, stop):
                below += p[k] * (x[k] < outcome)
                through += p[k] * (x[k] <= outcome)
                equal += p[k] * (x[k] == outcome)
            result[0, j], result[2, j] = below, equal
            result[1, j] = 1.0 if outcome == high else through
    return result


@kernel
def _sorted_cumulative(x: Floats, p: Floats, orders: Ints, result: Floats) -> None:
    for order in orders:
        total = error = 0.0
        first = 0
        while first < len(order):
            last, atom, atom_error = first + 1, p[order[first]], 0.0
            while last < len(order) and x[order[last]] == x[order[first]]:
                atom, atom_error = add(atom, atom_error, p[order[last]])
                last += 1
            below = total + error
            total, error = add(total, error + atom_error, atom)
            for k in order[first:last]:
                result[0, k], result[2, k] = below, atom + atom_error
                result[1, k] = 1.0 if last == len(order) else total + error
            first = last
