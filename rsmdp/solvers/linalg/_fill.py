"""Predict the cost of a sparse LU factorisation before starting it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import Bools, Ints, kernel


class Fill(NamedTuple):
    """The predicted arithmetic, and the states that are linked to very many others."""

    operations: float
    hubs: Bools


def predict_fill(matrix: sparse.csr_array) -> Fill:
    """Bounded the work from the widest front of a breadth-first ordering.

    A front separates the graph, and a good ordering costs a few dense factorisations of its
    width. That is about √n on a plane grid, but a fixed share of n on a random graph. Trees
    cause no fill and are peeled off first; hubs are set aside and added to every front.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    pattern = sparse.csr_array(
        (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), (size,) * 2
    )
    graph = pattern + pattern.T
    ptr, columns = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
    core = np.diff(ptr) <= 16 + 10 * np.sqrt(size)
    is_hub = ~core
    hubs = int(is_hub.sum())
    _peel_trees(ptr, columns, core, np.zeros(size, np.int64), np.empty(size, np.int64))
    operations = float(matrix.nnz + 500 * size * hubs + hubs**3)
    if core.any():
        graph = graph if core.all() else graph[core][:, core]
        count = graph.shape[0]
        place = np.empty(count, np.int64)
        place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(count)
        first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        front = np.cumsum(np.bincount(first, minlength=count) - 1.0) + hubs
        width = front.max()
        operations += min(front @ front, 10 * width**3 + 10 * count * width)
    return Fill(operations, is_hub)


@kernel
def _peel_trees(ptr: Ints, columns: Ints, core: Bools, degree: Ints, stack: Ints) -> None:
    """Remove states with at most one neighbour from ``core``, until there is none."""
    count = 0
    for state in range(len(core)):
        for k in range(ptr[state], ptr[state + 1]):
            degree[state] += core[columns[k]] and columns[k] != state
        if core[state] and degree[state] <= 1:
            stack[count] = state
            count += 1
    while count:
        count -= 1
        state = stack[count]
        core[state] = False
        for k in range(ptr[state], ptr[state + 1]):
            other = columns[k]
            degree[other] -= 1
            if core[other] and degree[other] == 1:
                stack[count] = other
                count += 1
