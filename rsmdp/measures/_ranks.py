"""The cumulative probabilities on which every quantile-based measure rests."""

import numpy as np

from rsmdp._jit import kernel
from rsmdp._types import EPS, Floats, Ints
from rsmdp.measures._sums import add

# Up to this length, comparing all pairs without a branch is faster than sorting.
SHORT = 32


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
def masses(x: Floats, p: Floats, start: int, stop: int, outcome: float) -> tuple[float, float]:
    """Return P(X < outcome) and P(X = outcome) in a short segment."""
    below = equal = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        other, mass = x[k], p[k]
        below += mass * (other < outcome)
        equal += mass * (other == outcome)
    return below, equal


@kernel
def _sorted_masses(
    x: Floats, p: Floats, start: int, stop: int, below: Floats, equal: Floats
) -> None:
    order = _order(x, start, stop)
    total = total_error = 0.0
    first = 0
    while first < len(order):
        last, atom, atom_error = first + 1, p[start + order[first]], 0.0
        while last < len(order) and x[start + order[last]] == x[start + order[first]]:
            atom, atom_error = add(atom, atom_error, p[start + order[last]])
            last += 1
        for j in range(first, last):
            below[order[j]], equal[order[j]] = total + total_error, atom + atom_error
        total, total_error = add(total, total_error + atom_error, atom)
        first = last


@kernel
def _order(x: Floats, start: int, stop: int) -> Ints:
    """Merge sort: O(n log n) on any input, O(n) on sorted input, and quick to compile."""
    count = stop - start
    keys, order = np.empty(count), np.empty(count, np.int64)
    ascending = True
    for k in range(count):
        keys[k], order[k] = x[start + k], k
        ascending &= keys[max(k - 1, 0)] <= keys[k]
    new_keys, new_order = np.empty(count), np.empty(count, np.int64)
    width = count if ascending else 1
    while width < count:
        for first in range(0, count, 2 * width):
            middle, last = min(first + width, count), min(first + 2 * width, count)
            left, right = first, middle
            for k in range(first, last):
                if left < middle and right < last:
                    take_right = np.int64(keys[np.uint64(right)] < keys[np.uint64(left)])
                else:
                    take_right = np.int64(right < last)
                source = np.uint64(left + take_right * (right - left))
                new_keys[np.uint64(k)], new_order[np.uint64(k)] = keys[source], order[source]
                left, right = left + 1 - take_right, right + take_right
        keys, order, new_keys, new_order = new_keys, new_order, keys, order
        width *= 2
    return order


@kernel
def rank(x: Floats, p: Floats, start: int, stop: int, below: Floats, equal: Floats) -> None:
    """Write P(X < x) and P(X = x) for each outcome x of a segment, from index 0 on."""
    if stop - start > SHORT:
        _sorted_masses(x, p, start, stop, below, equal)
    else:
        for k in range(stop - start):
            below[k], equal[k] = masses(x, p, start, stop, x[start + k])
