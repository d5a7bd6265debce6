"""Compiled arithmetic on piecewise-linear functions, each held as knots ``x`` and values ``v``.

Knots strictly increase. Functions that are combined share their first and last knot. On a
lattice all knots are whole numbers, and only the values at whole numbers have a meaning.
"""

import numpy as np

from rsmdp._core import Floats, Ints, allocating_inner_kernel, inner_kernel


@inner_kernel
def _between(x: Floats, v: Floats, i: int, at: float) -> float:
    """Return the value at a point of the piece that ends at knot ``i``."""
    return v[i] + (v[i - 1] - v[i]) * ((x[i] - at) / (x[i] - x[i - 1]))


@inner_kernel
def _locate(x: Floats, first: int, last: int, at: float) -> int:
    """Return the first knot after ``first`` that is at least ``at``, or else ``last``."""
    first += 1
    while first < last:
        middle = (first + last) >> 1
        first, last = (middle + 1, last) if x[middle] < at else (first, middle)
    return first


@allocating_inner_kernel
def expectation(
    ptr: Ints,
    x: Floats,
    v: Floats,
    successor: Ints,
    probability: Floats,
    rewards: Floats,
    weight: float,
    low: float,
    high: float,
) -> tuple[Floats, Floats]:
    """Return ``y ↦ Σ p · f_successor(y + weight · reward)`` from ``low`` to ``high``.

    Function ``s`` has the knots ``ptr[s]:ptr[s + 1]``. The terms are added in pairs.
    """
    count, total = len(successor), 0
    for state in successor:
        total += ptr[state + 1] - ptr[state] + 2
    xs, vs, edges, n = np.empty(total), np.empty(total), np.zeros(count + 1, np.int64), 0
    for k in range(count):
        first, last = ptr[successor[k]], ptr[successor[k] + 1] - 1
        shift, p = weight * rewards[k], probability[k]
        i, j = _locate(x, first, last, low + shift), _locate(x, first, last, high + shift)
        xs[n], vs[n] = low, p * _between(x, v, i, min(max(low + shift, x[first]), x[last]))
        for knot in range(i, j):
            if xs[n] < x[knot] - shift < high:
                n += 1
                xs[n], vs[n] = x[knot] - shift, p * v[knot]
        xs[n + 1] = high
        vs[n + 1] = p * _between(x, v, j, min(max(high + shift, x[first]), x[last]))
        edges[k + 1] = n = n + 2
    new_x, new_v = np.empty(n), np.empty(n)
    while count > 1:
        n, first = 0, 0
        for k in range(0, count, 2):
            middle, stop = edges[k + 1], edges[min(k + 2, count)]
            if middle == stop:
                for i in range(first, middle):
                    new_x[n], new_v[n], n = xs[i], vs[i], n + 1
            else:
                new_x[n], new_v[n], n = low, vs[first] + vs[middle], n + 1
                i, j = first + 1, middle + 1
                while i < middle:
                    # Choosing by index rather than by branch: the order is unpredictable.
                    near, far = (i, j) if xs[i] <= xs[j] else (j, i)
                    at = xs[near]
                    new_x[n], new_v[n], n = at, vs[near] + _between(xs, vs, far, at), n + 1
                    i, j = i + (xs[i] == at), j + (xs[j] == at)
            edges[k // 2 + 1], first = n, stop
        xs, vs, new_x, new_v, count = new_x, new_v, xs, vs, (count + 1) // 2
    return xs[:n], vs[:n]


@allocating_inner_kernel
def envelope(
    x: Floats,
    v: Floats,
    rows: Ints,
    other_x: Floats,
    other_v: Floats,
    row: int,
    margin: float,
    lattice: bool,
) -> tuple[Floats, Floats, Ints]:
    """Let the other function, of ``row``, take over wherever it is better by over ``margin``.

    ``rows[i]`` is in force from knot ``i`` on. The result is never above the function of the row
    in force, and at most ``margin`` below either function.
    """
    room = 3 * (len(x) + len(other_x))
    new_x, new_v, new_rows = np.empty(room), np.empty(room), np.empty(room, np.int32)
    lead = other_v[0] - v[0] - margin
    new_x[0], new_v[0], new_rows[0] = x[0], other_v[0] if lead > 0 else v[0], rows[0]
    if lead > 0:
        new_rows[0] = row
    n, i, j, before = 0, 1, 1, x[0]
    while i < len(x):
        at = min(x[i], other_x[j])
        own, other = _between(x, v, i, at), _between(other_x, other_v, j, at)
        led, lead = lead, other - own - margin
        if (led > 0) != (lead > 0):
            offset = (at - before) * (led / (led - lead))
            cross = min(before + offset, at)
            if lattice:  # Both whole numbers around the crossing become knots.
                cross = min(before + np.floor(offset), at - 1)
                n += cross > new_x[n]
                new_x[n], new_rows[n] = cross, row if led > 0 else rows[i - 1]
                new_v[n] = (
                    _between(other_x, other_v, j, cross) if led > 0 else _between(x, v, i, cross)
                )
                cross += 1
            n += cross > new_x[n]
            new_x[n], new_rows[n] = cross, row if lead > 0 else rows[i - 1]
            new_v[n] = _between(x, v, i, cross)
            if lattice and lead > 0:
                new_v[n] = _between(other_x, other_v, j, cross)
        if (other_x[j] if lead > 0 else x[i]) == at:
            n += at > new_x[n]
            new_x[n], new_v[n] = at, other if lead > 0 else own
            new_rows[n] = row if lead > 0 else rows[i]
        i, j, before = i + (x[i] == at), j + (other_x[j] == at), at
    return new_x[: n + 1], new_v[: n + 1], new_rows[: n + 1]


@inner_kernel
def thin(x: Floats, v: Floats, allowed: float) -> tuple[int, float, float]:
    """Drop knots in place, moving no value by much more than ``allowed``.

    Returns the number kept, and the most that the function has fallen and risen.
    """
    n, anchor, fallen, risen = 0, 0, 0.0, 0.0
    while anchor < len(x) - 1:
        # The slopes that pass close enough to all the knots skipped so far.
        least, most, end, slope = -np.inf, np.inf, anchor, 0.0
        while end < len(x) - 1:
            inverse = 1 / (x[end + 1] - x[anchor])
            candidate = (v[end + 1] - v[anchor]) * inverse
            if end > anchor and not least <= candidate <= most:
                break
            end, slope = end + 1, candidate
            least, most = (
                max(least, slope - allowed * inverse),
                min(most, slope + allowed * inverse),
            )
        for skipped in range(anchor + 1, end):
            change = v[anchor] + slope * (x[skipped] - x[anchor]) - v[skipped]
            fallen, risen = max(fallen, -change), max(risen, change)
        n, anchor = n + 1, end
        x[n], v[n] = x[end], v[end]
    return n + 1, fallen, risen
