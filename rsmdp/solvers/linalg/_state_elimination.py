"""Solve ``x = b + discount · P x`` for a policy's chain, without ever subtracting.

The chain's components are solved in topological order. Within one, states are eliminated as by
Grassmann, Taksar and Heyman (1985): a pivot is the sum of the ways out, never ``1 − p``. So with
``b`` of one sign every entry of ``x`` has a small relative error, however slowly the chain mixes.
"""

from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    MAX_OUTCOMES,
    Arrays,
    Floats,
    Ints,
    find_components,
    inlined_kernel,
    inner_kernel,
    search_space,
)

SOLVED, CLOSED, TOO_DENSE = range(3)

# A class with no way out is solved as if it had one of this probability.
_LEAK = 1e-9
# Room for the entries that elimination makes, for each outcome and in all.
_FILL, _MOST_ENTRIES = 48, 10**8
# Elimination is given up after this many operations for each entry, or on a small chain in all.
_MOST_WORK, _SMALL_WORK = 600, 1e6
# Gauss–Seidel then has this many sweeps to reach rounding, and is judged every few.
_MOST_SWEEPS, _SWEEPS_TO_JUDGE = 200, 8


class Workspace(NamedTuple):
    """Arrays by state or by place in a component, and pools of entries. Most are never touched."""

    search: Ints
    integers: Ints
    floats: Floats
    entries: Ints
    values: Floats

    @classmethod
    def of(cls, n_states: int, n_outcomes: int) -> "Workspace":
        room = min(_FILL * n_outcomes, max(_MOST_ENTRIES, 4 * n_outcomes), MAX_OUTCOMES) + 1024
        integers = np.empty((12, n_states + 2), np.int32)
        integers[_PLACE] = -1
        pools = np.empty((3, room), np.int32), np.empty(room)
        return cls(search_space(n_states), integers, np.empty((2, n_states)), *pools)


# The rows of `Workspace.integers`.
_FIRST, _LAST, _ORDER, _PTR, _PLACE, _START, _LENGTH, _ROOM, _HEAD, _INFLOWS, _SLOT, _QUEUE = range(
    12
)


@inner_kernel
def solve_chain(
    table: Arrays,
    weights: Floats,
    discount: float,
    states: Ints,
    rows: Ints,
    x: Floats,
    space: Workspace,
) -> int:
    """Turn ``x`` from ``b`` into the solution on ``states``; elsewhere it is known already.

    State ``s`` follows ``rows[s]``, with ``weights`` for probabilities. Returns `SOLVED`, `CLOSED`
    if some class had no way out, or `TOO_DENSE` if there is no result.
    """
    row_ptr, successor, integers = table[1], table[2], space.integers
    first, last, order, ptr = integers[_FIRST], integers[_LAST], integers[_ORDER], integers[_PTR]
    for state in states:
        first[state], last[state] = row_ptr[rows[state]], row_ptr[rows[state] + 1]
    chain, status = (first, last, successor, weights), SOLVED
    place, b = integers[_PLACE], space.floats[0]
    for piece in range(find_components(first, last, successor, states, space.search, order, ptr)):
        members = order[ptr[piece] : ptr[piece + 1]]
        if len(members) == 1:
            state = members[0]
            value, closed = _back_up(chain, discount, state, x[state], x)
            x[state], status = value, max(status, closed)
            continue
        for i, state in enumerate(members):
            place[state] = i
        found = _eliminate(len(members), _load(chain, discount, members, x, space), space)
        for i, state in enumerate(members):
            place[state] = -1
            x[state], b[i] = (0.0, x[state]) if found == TOO_DENSE else (b[i], 0.0)
        if found == TOO_DENSE and _iterate(chain, discount, members, b, x) == TOO_DENSE:
            return TOO_DENSE
        status = CLOSED if found == CLOSED else status
    return status


@inlined_kernel
def _back_up(chain: Any, discount: float, state: int, b: float, x: Floats) -> tuple[float, int]:
    """Solve for one state, given the others."""
    first, last, successor, weights = chain
    total = leaving = 0.0
    for k in range(np.uint32(first[state]), np.uint32(last[state])):
        after = np.uint32(successor[k])
        if after != state:
            total, leaving = total + weights[k] * x[after], leaving + weights[k]
    leaving = 1 - discount + discount * leaving
    if leaving == 0:
        return (b + total) / _LEAK, CLOSED
    return (b + discount * total) / leaving, SOLVED


@inner_kernel
def _load(chain: Any, discount: float, members: Ints, x: Floats, space: Workspace) -> int:
    """Give each member a list of its entries, and a linked list of the members that lead to it."""
    (first, last, successor, weights), (_, integers, floats, entries, values) = chain, space
    place, slot, head, inflows = (
        integers[_PLACE],
        integers[_SLOT],
        integers[_HEAD],
        integers[_INFLOWS],
    )
    column, source, link = entries[0], entries[1], entries[2]
    for i in range(len(members)):
        slot[i], head[i], inflows[i] = -1, -1, 0
    used = 0
    for i, state in enumerate(members):
        start, b, way_out = used, x[state], 1 - discount
        for k in range(first[state], last[state]):
            j, weight = place[successor[k]], discount * weights[k]
            if j < 0:
                b, way_out = b + weight * x[successor[k]], way_out + weight
            elif slot[j] >= start:
                values[slot[j]] += weight
            elif j != i and weight > 0:
                column[used], values[used], slot[j] = j, weight, used
                source[used], link[used], head[j] = i, head[j], used
                inflows[j], used = inflows[j] + 1, used + 1
        integers[_START, i], integers[_LENGTH, i], integers[_ROOM, i] = (
            start,
            used - start,
            used - start,
        )
        floats[0, i], floats[1, i] = b, way_out
    for i in range(len(members)):
        slot[i] = -1
    return used


@inner_kernel
def _eliminate(size: int, used: int, space: Workspace) -> int:
    """Eliminate the states that make the fewest entries first, then substitute back into ``b``."""
    _, integers, floats, entries, values = space
    start, length, room, head = (
        integers[_START],
        integers[_LENGTH],
        integers[_ROOM],
        integers[_HEAD],
    )
    inflows, slot, queue = integers[_INFLOWS], integers[_SLOT], integers[_QUEUE]
    (b, way_out), (column, source, link) = (
        (floats[0], floats[1]),
        (entries[0], entries[1], entries[2]),
    )
    for i in range(size):
        queue[i] = i
    linked, done, limit, status, work = used, 0, 2, SOLVED, max(_MOST_WORK * used, _SMALL_WORK)
    while done < size:
        before = done
        for turn in range(done, size):
            k = queue[turn]
            if np.int64(inflows[k]) * length[k] > limit:
                continue
            queue[turn], queue[done], done = queue[done], k, done + 1
            own, pivot = range(start[k], start[k] + length[k]), way_out[k]
            for e in own:
                pivot, inflows[column[e]] = pivot + values[e], inflows[column[e]] - 1
            if pivot == 0:
                pivot, way_out[k], status = _LEAK, _LEAK, CLOSED
            for e in own:
                values[e] /= pivot
            b[k], way_out[k], room[k], at = b[k] / pivot, way_out[k] / pivot, -1, head[k]
            while at >= 0:  # Each state that leads to k now leads where k does.
                i, at = source[at], link[at]
                if room[i] < 0:
                    continue
                work -= length[i] + length[k]
                if work < 0 or max(used, linked) + 2 * (length[i] + length[k]) > len(values):
                    return TOO_DENSE
                if length[i] + length[k] - 1 > room[i]:
                    for e in range(length[i]):
                        column[used + e], values[used + e] = (
                            column[start[i] + e],
                            values[start[i] + e],
                        )
                    start[i], room[i] = used, 2 * (length[i] + length[k])
                    used += room[i]
                end = start[i] + length[i] - 1
                for e in range(start[i], end + 1):
                    slot[column[e]] = e
                gap = slot[k]
                share, column[gap], values[gap] = values[gap], column[end], values[end]
                slot[column[gap]] = gap
                for e in own:
                    j = column[e]
                    if slot[j] >= 0:
                        values[slot[j]] += share * values[e]
                    elif j != i:
                        column[end], values[end], end = j, share * values[e], end + 1
                        source[linked], link[linked], head[j] = i, head[j], linked
                        inflows[j], linked = inflows[j] + 1, linked + 1
                for e in range(start[i], end):
                    slot[column[e]] = -1
                b[i], way_out[i] = b[i] + share * b[k], way_out[i] + share * way_out[k]
                length[i], slot[k] = end - start[i], -1
        if 8 * (done - before) < size - before:
            limit += 1 + limit // 2
    for turn in range(size - 1, -1, -1):
        k = queue[turn]
        for e in range(start[k], start[k] + length[k]):
            b[k] += values[e] * b[column[e]]
    return status


@inner_kernel
def _iterate(chain: Any, discount: float, members: Ints, b: Floats, x: Floats) -> int:
    """Run Gauss–Seidel, for as long as its rate promises to reach rounding in time."""
    judged = np.inf
    for sweep in range(_MOST_SWEEPS):
        change = size = 0.0
        for i, state in enumerate(members):
            new = _back_up(chain, discount, state, b[i], x)[0]
            change, size, x[state] = max(change, abs(new - x[state])), max(size, abs(new)), new
        if change <= EPS * size:
            return SOLVED
        if sweep % _SWEEPS_TO_JUDGE == 0:
            if (change / judged) ** (_MOST_SWEEPS / _SWEEPS_TO_JUDGE) > EPS:
                break
            judged = change
    return TOO_DENSE
