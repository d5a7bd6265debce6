"""Trees from an array that gives each node's parent."""

from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Floats, Ints, ModelError, finite_array, kernel
from rsmdp.trees._layout import Layout, child_pointers, finish


def layout_from_parents(
    parents: Any,
    payoffs: Any,
    probabilities: Any,
    names: Any,
    discounts: Any = None,
    leaf_order: Any = None,
) -> Layout:
    """Do the work of `ScenarioTree.from_parents`."""
    parent = _parents(parents)
    count = len(parent)
    counts = np.bincount(parent[parent >= 0], minlength=count)
    order = _breadth_first(parent, np.cumsum(counts) - counts)
    if len(order) < count:
        lost = np.setdiff1d(np.arange(count), order)[0]
        raise ModelError(f"parents has a cycle: node {lost} does not descend from the root")
    position = np.empty(count, np.int64)
    position[order] = np.arange(count)
    leaves = np.flatnonzero(counts == 0)

    cash = _numbers("payoffs", payoffs)
    if cash.shape == leaves.shape:
        cash = np.bincount(leaves, cash, count).astype(np.float64)
    _check_length("payoffs", cash.shape, count, f", or ({len(leaves)},), one per leaf")
    probability = np.full(count, np.nan)
    if probabilities is not None:
        probability = _numbers("probabilities", probabilities)
        _check_length("probabilities", probability.shape, count)
        if abs(probability[order[0]] - 1) > SUM_TOLERANCE and probability[order[0]] != 0:
            raise ModelError(f"the root's probability is {probability[order[0]]}, expected 1")
    if names is not None:
        if isinstance(names, str | dict) or not hasattr(names, "__iter__"):
            raise ModelError(f"names must be a list, found {type(names).__name__}")
        names = tuple(names)
        _check_length("names", (len(names),), count)
        if any(isinstance(name, list | dict) for name in names):
            raise ModelError("names must be a flat list of text")
    if leaf_order is not None:
        leaf_order = _numbers("leaves", leaf_order)
        if leaf_order.ndim != 1 or not np.array_equal(np.sort(leaf_order), leaves):
            raise ModelError("leaves must list each node without children once")
        leaves = leaf_order.astype(np.int64)
    child_ptr = child_pointers(counts[order])
    layout = Layout(
        child_ptr, probability[order], cash[order], None, order, names, order, position[leaves]
    )
    if discounts is not None:
        discounts = _numbers("discounts", discounts)
        times = len(layout.levels)
        if discounts.shape != (times,) or ((discounts < 0) | (discounts > 1)).any():
            raise ModelError(f"discounts must be {times} numbers from 0 to 1, one per time")
        layout = replace(layout, discounts=discounts)
    return finish(layout)


def _numbers(name: str, values: Any) -> Floats:
    try:
        return finite_array(name, values)
    except ValueError as error:
        raise ModelError(str(error)) from None


def _check_length(name: str, shape: tuple[int, ...], count: int, other: str = "") -> None:
    if shape != (count,):
        raise ModelError(f"{name} has shape {shape}, expected ({count},), one per node{other}")


def _parents(parents: Any) -> Ints:
    if isinstance(parents, list | tuple):
        parents = [-1 if parent is None else parent for parent in parents]
    parent = _numbers("parents", parents)
    if parent.ndim != 1 or parent.size == 0:
        raise ModelError(f"parents has shape {parent.shape}, expected one entry per node")
    if (bad := (parent != np.floor(parent)) | (parent < -1) | (parent >= len(parent))).any():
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
    children, order = np.empty(len(parent), np.int64), np.empty(len(parent), np.int64)
    stops = starts.copy()
    for node in range(len(parent)):
        if parent[node] < 0:
            order[0] = node
        else:
            children[stops[parent[node]]] = node
            stops[parent[node]] += 1
    done, found = 0, 1
    while done < found:
        for k in range(starts[order[done]], stops[order[done]]):
            order[found] = children[k]
            found += 1
        done += 1
    return order[:found]
