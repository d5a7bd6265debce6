"""Trees from an array that gives each node's parent."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import SUM_TOLERANCE, Floats, Ints, ModelError, finite_array, kernel
from rsmdp.measures import Numbers
from rsmdp.trees._layout import Layout, child_pointers, finish

#: The number of each node's parent; −1 or None for the root.
Parents = ArrayLike | Iterable[int | None]


def layout_from_parents(
    parents: Parents,
    payoffs: Numbers,
    probabilities: Numbers | None = None,
    names: Iterable[object] | None = None,
    discounts: Numbers | None = None,
    leaves: Numbers | None = None,
) -> Layout:
    """Do the work of `ScenarioTree.from_parents`; only JSON has ``discounts`` and ``leaves``."""
    parent = _read_parents(parents)
    count = len(parent)
    n_children = np.bincount(parent[parent >= 0], minlength=count)
    order = _breadth_first(parent, np.cumsum(n_children) - n_children)
    if len(order) < count:
        lost = np.setdiff1d(np.arange(count), order)[0]
        raise ModelError(f"parents has a cycle: node {lost} does not descend from the root")
    position = np.empty(count, np.int64)
    position[order] = np.arange(count)

    childless = np.flatnonzero(n_children == 0)
    cash = _read_cash(payoffs, childless, count)
    probability = _read_probabilities(probabilities, order[0], count)
    layout = Layout(
        child_ptr=child_pointers(n_children[order]),
        probability=probability[order],
        cash=cash[order],
        numbers=order,
        names=_read_names(names, count),
        name_index=order,
        leaf_order=position[_read_leaves(leaves, childless)],
    )
    if discounts is not None:
        layout = replace(layout, discounts=_read_discounts(discounts, len(layout.levels)))
    return finish(layout)


def _read_cash(payoffs: Numbers, leaves: Ints, count: int) -> Floats:
    """Return the cash of each node, from one number per node or one per leaf."""
    cash = _numbers("payoffs", payoffs)
    if cash.shape == leaves.shape:
        return np.bincount(leaves, cash, count).astype(np.float64)
    _check_length("payoffs", cash.shape, count, f", or ({len(leaves)},), one per leaf")
    return cash


def _read_probabilities(probabilities: Numbers | None, root: int, count: int) -> Floats:
    """Return the probability of each node; NaN if none is given. The root's may be given as 0."""
    if probabilities is None:
        return np.full(count, np.nan)
    probability = _numbers("probabilities", probabilities)
    _check_length("probabilities", probability.shape, count)
    if abs(probability[root] - 1) > SUM_TOLERANCE and probability[root] != 0:
        raise ModelError(f"the root's probability is {probability[root]}, expected 1")
    return probability


def _read_names(names: Iterable[object] | None, count: int) -> tuple[object, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | dict) or not hasattr(names, "__iter__"):
        raise ModelError(f"names must be a list, found {type(names).__name__}")
    names = tuple(names)
    _check_length("names", (len(names),), count)
    if any(isinstance(name, list | dict) for name in names):
        raise ModelError("names must be a flat list of text")
    return names


def _read_leaves(leaves: Numbers | None, childless: Ints) -> Ints:
    """Return the leaves in the user's order, which by default is ascending."""
    if leaves is None:
        return childless
    listed = _numbers("leaves", leaves)
    if listed.ndim != 1 or not np.array_equal(np.sort(listed), childless):
        raise ModelError("leaves must list each node without children once")
    return listed.astype(np.int64)


def _read_discounts(discounts: Numbers, n_times: int) -> Floats:
    factors = _numbers("discounts", discounts)
    if factors.shape != (n_times,) or ((factors < 0) | (factors > 1)).any():
        raise ModelError(f"discounts must be {n_times} numbers from 0 to 1, one per time")
    return factors


def _numbers(name: str, values: Numbers | Parents) -> Floats:
    try:
        return finite_array(name, values)
    except ValueError as error:
        raise ModelError(str(error)) from None


def _check_length(name: str, shape: tuple[int, ...], count: int, other: str = "") -> None:
    if shape != (count,):
        raise ModelError(f"{name} has shape {shape}, expected ({count},), one per node{other}")


def _read_parents(parents: Parents) -> Ints:
    if isinstance(parents, list | tuple):
        parents = [-1 if parent is None else parent for parent in parents]
    parent = _numbers("parents", parents)
    if parent.ndim != 1 or parent.size == 0:
        raise ModelError(f"parents has shape {parent.shape}, expected one entry per node")

    bad = (parent != np.floor(parent)) | (parent < -1) | (parent >= len(parent))
    if bad.any():
        node = int(np.argmax(bad))
        raise ModelError(
            f"node {node}: the parent is {parent[node]:g}, expected a node from 0 to "
            f"{len(parent) - 1}, or -1 for the root"
        )

    roots = np.flatnonzero(parent == -1)
    if len(roots) != 1:
        found = f"nodes {roots[0]} and {roots[1]} both have it" if len(roots) else "none has it"
        raise ModelError(f"exactly one node, the root, must have the parent -1, but {found}")
    return parent.astype(np.int64)


@kernel
def _breadth_first(parent: Ints, starts: Ints) -> Ints:
    """Return the nodes that descend from the root, siblings in ascending order."""
    order = np.empty(len(parent), np.int64)
    # The children of node n become children[starts[n] : stops[n]].
    children = np.empty(len(parent), np.int64)
    stops = starts.copy()
    for node in range(len(parent)):
        if parent[node] < 0:
            order[0] = node
        else:
            children[stops[parent[node]]] = node
            stops[parent[node]] += 1

    done = 0
    found = 1
    while done < found:
        for k in range(starts[order[done]], stops[order[done]]):
            order[found] = children[k]
            found += 1
        done += 1
    return order[:found]
