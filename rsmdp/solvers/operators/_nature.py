"""Nature's choice from a set of distributions, given the outcomes.

A total-variation ball and a box of intervals each hold a distribution that is worst in stochastic
order, and so for every monotone, law-invariant measure. In a Kullback–Leibler ball, the least
expected utility is that of ``q ∝ p · exp(−β · utility)``, with the β that reaches the edge.
"""

import math

import numpy as np

from rsmdp._core import (
    EPS,
    INTERVALS,
    KULLBACK_LEIBLER,
    TOTAL_VARIATION,
    Bools,
    Floats,
    Ints,
    Table,
    gather_ranges,
    inlined_kernel,
    inner_kernel,
    kernel,
    lean_kernel,
    prefetch,
)

_KINDS = _BALL, _BOX, _DIVERGENCE = 0, 1, 2
_CODES = dict(zip((TOTAL_VARIATION, INTERVALS, KULLBACK_LEIBLER), _KINDS, strict=True))
# Up to this many outcomes, picking the next one by a scan is quicker than sorting.
_SHORT_ROW = 32
# exp of more than this, times any float, leaves nothing or everything.
_LARGEST_EXPONENT = 700.0
_MOST_STEPS = 200
# A tilt's logarithm has an error of a few roundings up to this size. Beyond it the search is made
# again, in units of the *pivot*: the outcome whose weight the tilt changes but does not remove.
_FAR_FROM_PIVOT = 8.0
_MOST_PIVOTS = 2
_NO_ORDER = np.empty(0, np.int64)

#: ``row_ptr`` of the table, and ``reach, floor, opens`` of its `Ambiguity`.
_Sets = tuple[Ints, Floats, Floats, Bools]


def choose_in_place(table: Table, rows: Ints, x: Floats, p: Floats, aversion: float) -> None:
    """Overwrite the probabilities ``p`` of these rows' outcomes ``x``, which lie end to end."""
    sets = table.ambiguity
    assert sets is not None
    arrays = table.row_ptr, sets.reach, sets.floor, sets.opens
    sign = -1.0 if sets.optimistic else 1.0
    work = np.empty((3, table.longest_row))
    if table.longest_row <= _SHORT_ROW or sets.kind == KULLBACK_LEIBLER:
        _choose(_CODES[sets.kind], sign, aversion, arrays, rows, x, p, work, _NO_ORDER)
        return
    starts, outcomes = gather_ranges(table.row_ptr, rows)
    if sets.opens.size:
        starts = np.append(np.flatnonzero(sets.opens[outcomes]), len(x))
    order = np.empty(len(x), np.int64)
    _sort_long_rows(sign * x, starts.astype(np.int64), order)
    _choose(_CODES[sets.kind], sign, aversion, arrays, rows, x, p, work, order)


def natures_choice(table: Table, x: Floats, aversion: float | None) -> Floats:
    """Return the probabilities of all outcomes; without ambiguity, the table's own."""
    if table.ambiguity is None:
        return table.probability
    p = table.probability.copy()
    choose_in_place(table, np.arange(table.n_rows, dtype=np.int32), x, p, aversion or 0.0)
    return p


@kernel
def _sort_long_rows(y: Floats, ptr: Ints, order: Ints) -> None:
    for i in range(len(ptr) - 1):
        if ptr[i + 1] - ptr[i] > _SHORT_ROW:
            order[ptr[i] : ptr[i + 1]] = np.argsort(y[ptr[i] : ptr[i + 1]])


@lean_kernel
def _choose(
    kind: int,
    sign: float,
    aversion: float,
    sets: _Sets,
    rows: Ints,
    x: Floats,
    p: Floats,
    work: Floats,
    order: Ints,
) -> None:
    row_ptr, reach, floor, opens = sets
    at = 0
    for i, row in enumerate(rows):
        soon = row_ptr[rows[min(i + 8, len(rows) - 1)]]
        prefetch(reach, soon)
        if kind == _BOX:
            prefetch(reach, soon + 8)
            prefetch(floor, soon)
            prefetch(floor, soon + 8)
        start = row_ptr[row]
        while start < row_ptr[row + 1]:
            stop, mass = row_ptr[row + 1], 1.0
            if opens.size:
                stop, mass = start + 1, p[at]
                while stop < row_ptr[row + 1] and not opens[stop]:
                    stop, mass = stop + 1, mass + p[at + stop - start]
            size = stop - start
            y, q = work[0, :size], p[at : at + size]
            for k in range(np.uint64(size)):
                y[k] = sign * x[np.uint64(at) + k]
            if kind == _BALL:
                _move_mass(y, order[at : at + size], q, reach[start] * mass)
            elif kind == _BOX:
                _fill(y, order[at : at + size], q, floor[start:stop], reach[start:stop], mass)
            else:
                _tilt(y, q, reach[start], sign * aversion, mass, work)
            at, start = at + size, stop


@inlined_kernel
def _least(y: Floats) -> int:
    place, least = 0, y[0]
    for k in range(1, len(y)):
        place, least = k if y[k] < least else place, min(y[k], least)
    return place


@inlined_kernel
def _greatest(y: Floats) -> int:
    place, most = 0, y[0]
    for k in range(1, len(y)):
        place, most = k if y[k] > most else place, max(y[k], most)
    return place


@inlined_kernel
def _take(q: Floats, k: int, budget: float) -> float:
    """Take up to the budget from outcome k. What only rounding would leave goes too."""
    taken = q[k] if q[k] <= budget + 2 * EPS * len(q) * q[k] else budget
    q[k] -= taken
    return taken


@inlined_kernel
def _move_mass(y: Floats, order: Ints, q: Floats, radius: float) -> None:
    """Move mass from the greatest ``y`` to the least. A long row comes with its ``order``."""
    worst, moved = _least(y), 0.0
    if len(y) > _SHORT_ROW:
        for k in order[::-1]:
            if moved < radius and y[k] > y[worst]:
                moved += _take(q, k, radius - moved)
    else:
        for _ in range(len(y) - 1):
            best = _greatest(y)
            if moved >= radius or y[best] <= y[worst]:
                break
            moved += _take(q, best, radius - moved)
            y[best] = -np.inf
            if q[best]:
                break
    q[worst] += moved


@inlined_kernel
def _fill(y: Floats, order: Ints, q: Floats, lower: Floats, upper: Floats, mass: float) -> None:
    """Start from the lower ends, and hand out the rest from the least ``y`` up."""
    rest, rounding = 1.0, EPS * len(y)
    for k in range(len(y)):
        q[k], rest = mass * lower[k], rest - lower[k]
    if len(y) > _SHORT_ROW:
        for k in order:
            if rest > rounding:
                given = min(upper[k] - lower[k], rest)
                q[k], rest = q[k] + mass * given, rest - given
        return
    for _ in range(len(y)):
        if rest <= rounding:
            break
        k = _least(y)
        given = min(upper[k] - lower[k], rest)
        q[k], rest, y[k] = q[k] + mass * given, rest - given, np.inf


@inner_kernel
def _tilt(y: Floats, q: Floats, radius: float, aversion: float, mass: float, work: Floats) -> None:
    """Move ``q``, whose sum is ``mass``, to the edge of its Kullback–Leibler ball."""
    least, pivot = y[_least(y)], _greatest(y)
    if not radius or y[pivot] == least:
        return
    at_least = 0.0
    for k in range(len(y)):
        at_least += q[k] / mass if y[k] == least else 0.0
    if radius >= -math.log(at_least):  # The ball holds the least outcomes alone.
        for k in range(len(y)):
            q[k] = q[k] / at_least if y[k] == least else 0.0
        return

    logs, factor = work[1, : len(y)], work[2, : len(y)]
    total = 1.0
    for _ in range(_MOST_PIVOTS):
        nearest, farthest = _log_utilities(y, least, y[pivot], aversion, logs)
        # By Hoeffding's lemma the divergence is at most (β · range)² / 8.
        low = math.log(8 * radius) / 2 - farthest
        high = math.log(3 * _LARGEST_EXPONENT) - nearest
        t, total = _find_factors(logs, q, radius, mass, low, high, factor)
        if t < _FAR_FROM_PIVOT:
            break
        for k in range(len(y)):  # The search has used up its digits on the distance to the pivot.
            pivot = k if abs(t + logs[k]) < abs(t + logs[pivot]) else pivot
    for k in range(len(y)):
        q[k] *= factor[k] / total


@inlined_kernel
def _log_utilities(
    y: Floats, least: float, pivot: float, aversion: float, logs: Floats
) -> tuple[float, float]:
    """Write the logarithm of each outcome's utility above the least, in units of the pivot's.

    The utilities themselves may overflow. Returns the range of the finite logarithms.
    """
    growth = max(-aversion, 0.0)
    unit = _log_of_averse_utility(pivot - least, abs(aversion))
    nearest = farthest = 0.0
    for k in range(len(y)):
        logs[k] = -np.inf
        if y[k] > least:
            logs[k] = _log_of_averse_utility(y[k] - least, abs(aversion)) - unit
            logs[k] += growth * (y[k] - pivot)
            nearest = min(nearest, logs[k])
            farthest = max(farthest, logs[k])
    return nearest, farthest


@inlined_kernel
def _log_of_averse_utility(excess: float, aversion: float) -> float:
    power = aversion * excess
    return math.log(excess if power < EPS else -math.expm1(-power) / aversion)


@inlined_kernel
def _find_factors(
    y: Floats, q: Floats, radius: float, mass: float, low: float, high: float, factor: Floats
) -> tuple[float, float]:
    """Search for ``t = ln β`` by Newton's method, kept between ``low`` and ``high``.

    Writes each outcome's ``exp(−β · utility)`` into ``factor``, and returns t and their mean.
    """
    t = min(low + 0.5, (low + high) / 2)
    total = 1.0
    for step in range(_MOST_STEPS):
        total, change, mean, square = 0.0, 0.0, 0.0, 0.0
        for k in range(len(y)):
            exponent = -math.exp(min(t + y[k], _LARGEST_EXPONENT / 4))
            less = math.expm1(exponent)
            factor[k] = 1 + less if less > -0.5 else math.exp(exponent)
            weight = q[k] / mass * factor[k]
            total += weight
            change += q[k] / mass * less
            mean += weight * exponent
            square += weight * exponent**2
        mean /= total
        square /= total
        divergence = mean - (math.log1p(change) if change > -0.5 else math.log(total))
        if abs(divergence - radius) <= 8 * EPS * (radius - mean):
            break

        if divergence < radius:
            low = t
        else:
            high = t
        slope = square - mean**2
        guess = np.nan
        if slope > 0 and divergence > 0 and step % 8 < 7:  # Every eighth step bisects.
            guess = t + math.log(radius / divergence) * divergence / slope
        if not low <= guess <= high:
            guess = (low + high) / 2
        if guess == t:
            break
        t = guess
    return t, total
