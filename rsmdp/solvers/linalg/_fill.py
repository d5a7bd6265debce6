"""Predict the cost of a sparse LU factorisation before starting it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import Bools, Ints, kernel

# A state is a hub if it has more neighbours than the first number, plus the second times √states.
_HUB_DEGREE = 16
_HUB_DEGREE_PER_ROOT = 10
# A hub costs one more sparse solve, of about this many operations a state.
_OPERATIONS_PER_HUB = 500
# A good ordering costs about this many dense factorisations of the widest front.
_DENSE_FACTORISATIONS = 10


class Fill(NamedTuple):
    """The predicted arithmetic, and the states that are linked to very many others."""

    operations: float
    hubs: Bools


def predict_fill(matrix: sparse.csr_array) -> Fill:
    """Estimate the work from the widest front of a breadth-first ordering.

    A front separates the graph, and a good ordering costs a few dense factorisations of its
    width. That is about √n on a plane grid, but a fixed share of n on a random graph. Trees
    cause no fill and are peeled off first; hubs are set aside and added to every front.
    """
    size = matrix.shape[0]
    links = np.ones(matrix.nnz, bool)
    pattern = sparse.csr_array((links, matrix.indices, matrix.indptr), (size, size))
    graph = pattern + pattern.T
    ptr = graph.indptr.astype(np.int64)
    columns = graph.indices.astype(np.int32)

    is_hub = np.diff(ptr) > _HUB_DEGREE + _HUB_DEGREE_PER_ROOT * np.sqrt(size)
    n_hubs = int(is_hub.sum())
    core = ~is_hub
    _peel_trees(ptr, columns, core, np.zeros(size, np.int64), np.empty(size, np.int64))

    operations = float(matrix.nnz + _OPERATIONS_PER_HUB * size * n_hubs + n_hubs**3)
    if core.any():
        operations += _operations_in_core(graph if core.all() else graph[core][:, core], n_hubs)
    return Fill(operations, is_hub)


def _operations_in_core(graph: sparse.csr_array, n_hubs: int) -> float:
    """Return the cost of the breadth-first ordering itself, or of a good one if that is less."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = graph.shape[0]
    place = np.empty(size, np.int64)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)

    # A state joins the front with its first neighbour, and one state leaves it at each step.
    first_neighbour = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    front = np.cumsum(np.bincount(first_neighbour, minlength=size) - 1.0) + n_hubs
    width = front.max()
    well_ordered = _DENSE_FACTORISATIONS * width**3 + _DENSE_FACTORISATIONS * size * width
    return float(min(front @ front, well_ordered))


@kernel
def _peel_trees(ptr: Ints, columns: Ints, core: Bools, degree: Ints, stack: Ints) -> None:
    """Remove states with at most one neighbour from ``core``, until there is none."""
    count = 0
    for state in range(len(core)):
        for k in range(ptr[state], ptr[state + 1]):
            if core[columns[k]] and columns[k] != state:
                degree[state] += 1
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
