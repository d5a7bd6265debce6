"""The cumulative probabilities on which every quantile-based measure rests.

Short segments compare all pairs of outcomes, which has no branch to mispredict. Long ones use
selection or sorting, with compensated sums so that the edges of atoms stay exact.
"""

import numpy as np

from rsmdp._core import EPS, Floats, Ints, kernel
from rsmdp.measures._sums import add, extremes

SHORT = 20  # The longest segment in which comparing all pairs beats selecting or sorting.

# The rows of `cumulative`: P(X < x), P(X ≤ x) and P(X = x).
BELOW = 0
THROUGH = 1
AT = 2

# Park and Miller's generator, which picks the pivots.
_MULTIPLIER = 48271
_MODULUS = 2**31 - 1


def edge_slack(tail: float) -> float:
    """Return how far a cumulative probability may be from ``tail`` and still count as equal.

    This covers the rounding of the probabilities, and of a tail written as ``1 - confidence``.
    """
    return 16 * EPS * tail + min(EPS / 2, 1e-9 * tail)


@kernel
def longest_segment(ptr: Ints) -> int:
    """Return the most outcomes that any segment has."""
    longest = 0
    for i in range(len(ptr) - 1):
        longest = max(longest, ptr[i + 1] - ptr[i])
    return longest


@kernel
def scratch(ptr: Ints) -> Floats:
    """Return an array as long as the longest segment."""
    return np.empty(longest_segment(ptr))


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
            outcome = x[j]
            below = 0.0
            for k in range(start, stop):
                mass = p[k]
                below += mass if x[k] < outcome else 0.0
            best = max(best, outcome if below <= level else -np.inf)
        result[i] = best
    return result


@kernel
def _select(x: Floats, p: Floats, level: float, keys: Floats, weights: Floats) -> float:
    """Return the quantile of one long segment by weighted quickselect, in expected linear time.

    ``keys`` and ``weights`` are scratch space for the outcomes that are still candidates.
    """
    count = len(x)
    for k in range(count):
        keys[k], weights[k] = x[k], p[k]
    best = -np.inf
    passed = passed_error = 0.0  # The probability of the outcomes below all candidates.
    random = 1
    while count:
        random = random * _MULTIPLIER % _MODULUS
        pivot = keys[random % count]
        below, error = passed, passed_error
        equal = equal_error = 0.0
        for k in range(count):
            key, mass = keys[k], weights[k]
            below, error = add(below, error, mass if key < pivot else 0.0)
            equal, equal_error = add(equal, equal_error, mass if key == pivot else 0.0)

        side = -1.0  # On which side of the pivot the search goes on.
        if below + error <= level:
            best = pivot
            side = 1.0
            passed, passed_error = add(below, error + equal_error, equal)

        kept = np.uint64(0)
        for k in range(count):
            key = keys[k]
            keys[kept], weights[kept] = key, weights[k]
            kept += np.uint64(side * key > side * pivot)
        count = len(keys[:kept])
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
    """Return `cumulative` with only the columns of the short segments filled in."""
    result = np.empty((3, len(x)))
    for i in range(len(ptr) - 1):
        if ptr[i + 1] - ptr[i] > SHORT:
            continue
        high = extremes(x, ptr[i], ptr[i + 1])[1]
        start, stop = np.uint64(ptr[i]), np.uint64(ptr[i + 1])
        for j in range(start, stop):
            outcome = x[j]
            below = through = equal = 0.0
            for k in range(start, stop):
                below += p[k] * (x[k] < outcome)
                through += p[k] * (x[k] <= outcome)
                equal += p[k] * (x[k] == outcome)
            result[BELOW, j] = below
            result[AT, j] = equal
            result[THROUGH, j] = 1.0 if outcome == high else through
    return result


@kernel
def _sorted_cumulative(x: Floats, p: Floats, orders: Ints, result: Floats) -> None:
    """Fill in the segments whose outcomes the rows of ``orders`` list in ascending order."""
    for order in orders:
        total = error = 0.0
        first = 0
        while first < len(order):
            last = first + 1  # The atom is order[first:last].
            atom = p[order[first]]
            atom_error = 0.0
            while last < len(order) and x[order[last]] == x[order[first]]:
                atom, atom_error = add(atom, atom_error, p[order[last]])
                last += 1
            below = total + error
            total, error = add(total, error + atom_error, atom)
            for k in order[first:last]:
                result[BELOW, k] = below
                result[AT, k] = atom + atom_error
                result[THROUGH, k] = 1.0 if last == len(order) else total + error
            first = last
