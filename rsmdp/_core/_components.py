"""Strongly connected components inside compiled code, where SciPy's cannot be called."""

import numpy as np

from rsmdp._core._jit import lean_kernel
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
    size, edges = len(edge_ptr) - 1, np.array(edge_ptr, np.int32)
    order, ptr = np.empty(size, np.int32), np.empty(size + 1, np.int32)
    graph = edges[:-1], edges[1:], frozen(successor, np.int32), np.arange(size, dtype=np.int32)
    return order, ptr[: find_components(*graph, search_space(size), order, ptr) + 1]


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
    mark, waiting, path, edges, numbers = space[0], space[1], space[2], space[3], space[4]
    for state in states:
        mark[state] = 0
    visited = depth = held = count = ptr[0] = 0
    for root in states:
        if mark[root]:
            continue
        state, k = np.uint32(root), np.uint32(first[root])
        mark[state] = number = visited = visited + 1
        while True:
            if k < last[state]:
                after = np.uint32(successor[k])
                if mark[after]:
                    mark[state], k = min(mark[state], mark[after]), np.uint32(k + 1)
                    continue
                path[depth], edges[depth], numbers[depth] = state, k, number
                state, k, depth = after, np.uint32(first[after]), depth + 1
                mark[state] = number = visited = visited + 1
                continue
            waiting[held], held = state, held + 1
            if mark[state] == number:  # It reaches nothing older, so it closes a component.
                start = held - 1
                while start > 0 and mark[waiting[start - 1]] >= number:
                    start -= 1
                for i in range(start, held):
                    order[ptr[count] + i - start], mark[waiting[i]] = waiting[i], OUTSIDE
                ptr[count + 1], count, held = ptr[count] + held - start, count + 1, start
            if depth == 0:
                break
            depth -= 1
            state, k, number = np.uint32(path[depth]), np.uint32(edges[depth]), numbers[depth]
    return count
