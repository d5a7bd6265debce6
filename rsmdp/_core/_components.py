"""Strongly connected components inside compiled code, where SciPy's cannot be called."""

import numpy as np

from rsmdp._core._jit import inlined_kernel, lean_kernel
from rsmdp._core._segments import frozen, owners
from rsmdp._core._types import Ints

#: The mark of a state that is not part of the search, or is finished.
OUTSIDE = 2**31 - 1


def search_space(size: int) -> Ints:
    """Return the work space of `find_components` for states below ``size``."""
    space = np.empty((5, size + 1), np.int32)
    space[0] = OUTSIDE
    return space


def ordered_components(edge_ptr: Ints, successor: Ints) -> tuple[Ints, Ints]:
    """Return the ``order`` and ``ptr`` of `find_components`, for a whole graph."""
    size = len(edge_ptr) - 1
    edges = np.array(edge_ptr, np.int32)
    states = np.arange(size, dtype=np.int32)
    order = np.empty(size, np.int32)
    ptr = np.empty(size + 1, np.int32)
    count = find_components(
        edges[:-1], edges[1:], frozen(successor, np.int32), states, search_space(size), order, ptr
    )
    return order, ptr[: count + 1]


def component_labels(edge_ptr: Ints, successor: Ints) -> Ints:
    """Number the components so that each leads only to lower ones."""
    order, ptr = ordered_components(edge_ptr, successor)
    label = np.empty(len(order), np.int32)
    label[order] = owners(ptr)
    return label


@lean_kernel
def find_components(
    first: Ints, last: Ints, successor: Ints, states: Ints, space: Ints, order: Ints, ptr: Ints
) -> int:
    """Find the components among ``states``, and return their number (Tarjan, as by Pearce, 2016).

    State ``s`` leads to ``successor[first[s]:last[s]]``. Component ``i`` is written to
    ``order[ptr[i]:ptr[i + 1]]``, and leads only to earlier ones. Within it, states come in the
    order in which the search left them, so that most edges point backwards there too.
    """
    mark = space[0]  # 0 until visited; then the oldest visit that the state is known to reach.
    waiting = space[1]  # The states that the search has left, and that have no component yet.
    path = space[2]  # For each level of the search: its state, its next edge, and its visit.
    edges = space[3]
    visits = space[4]
    for state in states:
        mark[state] = 0
    visited = depth = held = count = ptr[0] = 0
    for root in states:
        if mark[root]:
            continue
        state = np.uint32(root)
        k = np.uint32(first[root])
        visited += 1
        mark[state] = visit = visited
        while True:
            if k < last[state]:
                after = np.uint32(successor[k])
                if mark[after]:
                    mark[state] = min(mark[state], mark[after])
                    k = np.uint32(k + 1)
                    continue
                path[depth], edges[depth], visits[depth] = state, k, visit
                depth += 1
                state = after
                k = np.uint32(first[after])
                visited += 1
                mark[state] = visit = visited
                continue
            waiting[held] = state
            held += 1
            if mark[state] == visit:  # It reaches nothing older, so it closes a component.
                size = _close_component(mark, waiting, held, visit, order, ptr[count])
                ptr[count + 1] = ptr[count] + size
                count += 1
                held -= size
            if depth == 0:
                break
            depth -= 1
            state, k, visit = np.uint32(path[depth]), np.uint32(edges[depth]), visits[depth]
    return count


@inlined_kernel
def _close_component(
    mark: Ints, waiting: Ints, held: int, visit: int, order: Ints, place: int
) -> int:
    """Move the waiting states that are no older than ``visit`` to ``order``; count them."""
    start = held - 1
    while start > 0 and mark[waiting[start - 1]] >= visit:
        start -= 1
    for i in range(start, held):
        order[place + i - start] = waiting[i]
        mark[waiting[i]] = OUTSIDE
    return held - start
