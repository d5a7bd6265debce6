"""Solve ``x = b + discount · P x`` for a policy's chain, without ever subtracting.

The chain's components are solved in topological order. Within one, states are eliminated as by
Grassmann, Taksar and Heyman (1985): a pivot is the sum of the ways out, never ``1 − p``. So with
``b`` of one sign every entry of ``x`` has a small relative error, however slowly the chain mixes.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    MAX_OUTCOMES,
    Arrays,
    Bools,
    Floats,
    Ints,
    find_components,
    inlined_kernel,
    inner_kernel,
    search_space,
)

#: What `solve_chain` returns.
SOLVED, CLOSED, TOO_DENSE = range(3)

# A class with no way out is solved as if it had one of this probability.
_LEAK = 1e-9
# Room for the entries that elimination makes: for each outcome, in all, and at the least.
_FILL = 48
_MOST_ENTRIES = 10**8
_SPARE_ENTRIES = 1024
# Elimination is given up after this many operations for each entry, or on a small chain in all.
_MOST_WORK = 600.0
_SMALL_WORK = 1e6
# The same for a brief try, after which sweeps take over. Chains of model checkers take under ten
# operations an entry, and grids hundreds.
_BRIEF_WORK = 16.0
_SMALL_BRIEF_WORK = 3e4
# A pass eliminates the states that make at most a limit of entries, which starts at this. The limit
# grows after a pass that removes less than one state in so many.
_FIRST_FILL_LIMIT = 2
_SLOW_PASS = 8
# Gauss–Seidel then has this many sweeps to reach rounding, and is judged every few.
_MOST_SWEEPS = 200
_SWEEPS_TO_JUDGE = 8

# The rows of `Workspace.integers`. A *member* is a state's place in the component being solved.
_FIRST = 0  # By state: the first outcome of its row.
_LAST = 1  # By state: the end of its row.
_ORDER = 2  # The states, component by component.
_PTR = 3  # The boundaries of the components in that order.
_PLACE = 4  # By state: its member, or -1.
_START = 5  # By member: where its entries begin in the pool.
_LENGTH = 6  # By member: how many entries it has.
_ROOM = 7  # By member: how many fit there, or -1 once it is eliminated.
_HEAD = 8  # By member: the first link in the list of members that lead to it, or -1.
_INFLOWS = 9  # By member: how many remaining members lead to it.
_SLOT = 10  # By member: its entry in the row being changed, or -1.
_QUEUE = 11  # The members, those eliminated first and in that order.
# The rows of `Workspace.floats`, by member.
_RIGHT_SIDE = 0
_WAY_OUT = 1  # The probability of leaving the component.
# The rows of `Workspace.entries`.
_COLUMN = 0  # By entry: the member that it leads to. `Workspace.values` has its probability.
_SOURCE = 1  # By link: the member that it comes from.
_NEXT = 2  # By link: the next one in its list, or -1.


class Workspace(NamedTuple):
    """Arrays by state or by member, and pools of entries. Most of the room is never touched.

    Like arrays are stacked as the rows named above, since each array adds to the cost of a call.
    ``is_brief`` holds one flag, which makes elimination give up early.
    """

    search: Ints
    integers: Ints
    floats: Floats
    entries: Ints
    values: Floats
    is_brief: Bools

    @classmethod
    def of(cls, n_states: int, n_outcomes: int) -> "Workspace":
        most = max(_MOST_ENTRIES, 4 * n_outcomes)
        room = min(_FILL * n_outcomes, most, MAX_OUTCOMES) + _SPARE_ENTRIES
        integers = np.empty((_QUEUE + 1, n_states + 2), np.int32)
        integers[_PLACE] = -1
        return cls(
            search=search_space(n_states),
            integers=integers,
            floats=np.empty((_WAY_OUT + 1, n_states)),
            entries=np.empty((_NEXT + 1, room), np.int32),
            values=np.empty(room),
            is_brief=np.zeros(1, bool),
        )


class _Chain(NamedTuple):
    """State ``s`` has the outcomes ``first[s]:last[s]``."""

    first: Ints
    last: Ints
    successor: Ints
    weights: Floats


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
    _, row_ptr, successor, _, _, _ = table
    first, last = space.integers[_FIRST], space.integers[_LAST]
    for state in states:
        first[state] = row_ptr[rows[state]]
        last[state] = row_ptr[rows[state] + 1]
    chain = _Chain(first, last, successor, weights)

    order, ptr = space.integers[_ORDER], space.integers[_PTR]
    n_components = find_components(first, last, successor, states, space.search, order, ptr)

    status = SOLVED
    for component in range(n_components):
        members = order[ptr[component] : ptr[component + 1]]
        if len(members) == 1:
            state = members[0]
            x[state], found = _back_up(chain, discount, state, x[state], x)
        else:
            found = _solve_component(chain, discount, members, x, space)
        if found == TOO_DENSE:
            return TOO_DENSE
        if found == CLOSED:
            status = CLOSED
    return status


@inlined_kernel
def _back_up(chain: _Chain, discount: float, state: int, b: float, x: Floats) -> tuple[float, int]:
    """Solve for one state, given the others. Return its value and a status."""
    first, last, successor, weights = chain
    total = leaving = 0.0
    for k in range(np.uint32(first[state]), np.uint32(last[state])):
        after = np.uint32(successor[k])
        if after != state:
            total += weights[k] * x[after]
            leaving += weights[k]

    leaving = 1 - discount + discount * leaving
    if leaving == 0:
        return (b + total) / _LEAK, CLOSED
    return (b + discount * total) / leaving, SOLVED


@inlined_kernel
def _solve_component(
    chain: _Chain, discount: float, members: Ints, x: Floats, space: Workspace
) -> int:
    """Solve by elimination, or by Gauss–Seidel if that makes too many entries."""
    place = space.integers[_PLACE]
    for i, state in enumerate(members):
        place[state] = i
    n_entries = _load(chain, discount, members, x, space)
    status = _eliminate(len(members), n_entries, space)
    for state in members:
        place[state] = -1

    b = space.floats[_RIGHT_SIDE]
    if status == TOO_DENSE and not space.is_brief[0]:
        for i, state in enumerate(members):
            b[i] = x[state]
            x[state] = 0.0
        return _gauss_seidel(chain, discount, members, b, x)

    for i, state in enumerate(members):
        x[state] = b[i]
    return status


@inner_kernel
def _load(chain: _Chain, discount: float, members: Ints, x: Floats, space: Workspace) -> int:
    """Give each member a list of its entries, and a linked list of the members that lead to it.

    Returns the number of entries, which is also that of links.
    """
    first, last, successor, weights = chain
    integers, values = space.integers, space.values
    place = integers[_PLACE]
    slot = integers[_SLOT]
    column = space.entries[_COLUMN]
    for i in range(len(members)):
        slot[i] = -1
        integers[_HEAD, i] = -1
        integers[_INFLOWS, i] = 0

    used = 0
    for i, state in enumerate(members):
        start = used
        b = x[state]
        way_out = 1 - discount
        for k in range(first[state], last[state]):
            j = place[successor[k]]
            weight = discount * weights[k]
            if j < 0:
                b += weight * x[successor[k]]
                way_out += weight
            elif slot[j] >= start:
                values[slot[j]] += weight
            elif j != i and weight > 0:
                column[used] = j
                values[used] = weight
                slot[j] = used
                _link(i, j, used, space)
                used += 1
        integers[_START, i] = start
        integers[_LENGTH, i] = integers[_ROOM, i] = used - start
        space.floats[_RIGHT_SIDE, i] = b
        space.floats[_WAY_OUT, i] = way_out

    for i in range(len(members)):
        slot[i] = -1
    return used


@inlined_kernel
def _link(i: int, j: int, link: int, space: Workspace) -> None:
    """Record in the free ``link`` that member ``i`` leads to member ``j``."""
    head = space.integers[_HEAD]
    space.entries[_SOURCE, link] = i
    space.entries[_NEXT, link] = head[j]
    head[j] = link
    space.integers[_INFLOWS, j] += 1


@inner_kernel
def _eliminate(size: int, used: int, space: Workspace) -> int:
    """Eliminate the members that make the fewest entries first, then substitute back.

    The right side becomes the solution. ``used`` entries of the pool are taken.
    """
    inflows = space.integers[_INFLOWS]
    length = space.integers[_LENGTH]
    queue = space.integers[_QUEUE]
    for i in range(size):
        queue[i] = i

    linked = used
    work_left = max(_MOST_WORK * used, _SMALL_WORK)
    if space.is_brief[0]:
        work_left = max(_BRIEF_WORK * used, _SMALL_BRIEF_WORK)
    fill_limit = _FIRST_FILL_LIMIT
    status = SOLVED
    done = 0
    while done < size:
        done_before = done
        for turn in range(done, size):
            k = queue[turn]
            if np.int64(inflows[k]) * length[k] > fill_limit:
                continue
            queue[turn] = queue[done]
            queue[done] = k
            done += 1

            status = max(status, _divide_by_pivot(k, space))
            used, linked, work_left = _bypass(k, used, linked, work_left, space)
            if work_left < 0:
                return TOO_DENSE
        if _SLOW_PASS * (done - done_before) < size - done_before:
            fill_limit += 1 + fill_limit // 2

    _substitute_back(size, space)
    return status


@inlined_kernel
def _divide_by_pivot(k: int, space: Workspace) -> int:
    """Scale member ``k``'s equation by the sum of its ways out, and mark it as eliminated."""
    integers, floats, values = space.integers, space.floats, space.values
    column = space.entries[_COLUMN]
    own = range(integers[_START, k], integers[_START, k] + integers[_LENGTH, k])

    status = SOLVED
    pivot = floats[_WAY_OUT, k]
    for entry in own:
        pivot += values[entry]
        integers[_INFLOWS, column[entry]] -= 1
    if pivot == 0:
        pivot = floats[_WAY_OUT, k] = _LEAK
        status = CLOSED

    for entry in own:
        values[entry] /= pivot
    floats[_RIGHT_SIDE, k] /= pivot
    floats[_WAY_OUT, k] /= pivot
    integers[_ROOM, k] = -1
    return status


@inlined_kernel
def _bypass(
    k: int, used: int, linked: int, work_left: float, space: Workspace
) -> tuple[int, int, float]:
    """Let each member that leads to ``k`` lead where ``k`` does.

    Returns the entries used, the links used, and the work left, which is negative on giving up.
    """
    length = space.integers[_LENGTH]
    room = space.integers[_ROOM]
    link = space.integers[_HEAD, k]
    while link >= 0:
        i = space.entries[_SOURCE, link]
        link = space.entries[_NEXT, link]
        if room[i] < 0:
            continue

        both = length[i] + length[k]
        work_left -= both
        if work_left < 0 or max(used, linked) + 2 * both > len(space.values):
            return used, linked, -1.0
        if both - 1 > room[i]:
            _move_entries(i, used, space)
            room[i] = 2 * both
            used += room[i]
        linked = _substitute_row(i, k, linked, space)
    return used, linked, work_left


@inlined_kernel
def _move_entries(i: int, new_start: int, space: Workspace) -> None:
    start = space.integers[_START]
    column = space.entries[_COLUMN]
    for entry in range(space.integers[_LENGTH, i]):
        column[new_start + entry] = column[start[i] + entry]
        space.values[new_start + entry] = space.values[start[i] + entry]
    start[i] = new_start


@inlined_kernel
def _substitute_row(i: int, k: int, linked: int, space: Workspace) -> int:
    """Replace member ``i``'s entry for ``k`` by a share of ``k``'s row. Return the links used."""
    integers, floats, values = space.integers, space.floats, space.values
    start, length = integers[_START], integers[_LENGTH]
    slot = integers[_SLOT]
    column = space.entries[_COLUMN]
    end = start[i] + length[i] - 1
    for entry in range(start[i], end + 1):
        slot[column[entry]] = entry

    # The last entry takes the place of the one for k.
    gap = slot[k]
    share = values[gap]
    column[gap] = column[end]
    values[gap] = values[end]
    slot[column[gap]] = gap

    for entry in range(start[k], start[k] + length[k]):
        j = column[entry]
        if slot[j] >= 0:
            values[slot[j]] += share * values[entry]
        elif j != i:
            column[end] = j
            values[end] = share * values[entry]
            end += 1
            _link(i, j, linked, space)
            linked += 1
    floats[_RIGHT_SIDE, i] += share * floats[_RIGHT_SIDE, k]
    floats[_WAY_OUT, i] += share * floats[_WAY_OUT, k]
    length[i] = end - start[i]

    for entry in range(start[i], end):
        slot[column[entry]] = -1
    slot[k] = -1
    return linked


@inlined_kernel
def _substitute_back(size: int, space: Workspace) -> None:
    start, length = space.integers[_START], space.integers[_LENGTH]
    b = space.floats[_RIGHT_SIDE]
    column = space.entries[_COLUMN]
    for turn in range(size - 1, -1, -1):
        k = space.integers[_QUEUE, turn]
        for entry in range(start[k], start[k] + length[k]):
            b[k] += space.values[entry] * b[column[entry]]


@inner_kernel
def _gauss_seidel(chain: _Chain, discount: float, members: Ints, b: Floats, x: Floats) -> int:
    """Run Gauss–Seidel, for as long as its rate promises to reach rounding in time."""
    last_judged = np.inf
    for sweep in range(_MOST_SWEEPS):
        change = size = 0.0
        for i, state in enumerate(members):
            new, _ = _back_up(chain, discount, state, b[i], x)
            change = max(change, abs(new - x[state]))
            size = max(size, abs(new))
            x[state] = new

        if change <= EPS * size:
            return SOLVED
        if sweep % _SWEEPS_TO_JUDGE == 0:
            if (change / last_judged) ** (_MOST_SWEEPS / _SWEEPS_TO_JUDGE) > EPS:
                break
            last_judged = change
    return TOO_DENSE
