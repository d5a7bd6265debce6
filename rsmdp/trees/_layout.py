"""The flat arrays of a tree, in breadth-first order, and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from rsmdp._core import (
    EPS,
    SUM_TOLERANCE,
    Bools,
    Floats,
    Ints,
    ModelError,
    kernel,
    owners,
    pointers,
    segment_of,
)
from rsmdp._labels import printable
from rsmdp.measures import add

MAX_NODES = 2**24
_SUM_ROUNDING = 4 * EPS  # Probabilities whose sum is this near 1 are taken as they are.
_LONGEST_PATH_SHOWN = 30


@dataclass(frozen=True, eq=False)
class Layout:
    """A tree whose node 0 is the root, and whose nodes of one time are consecutive.

    Attributes:
        child_ptr: The children of node n are ``child_ptr[n]`` up to ``child_ptr[n + 1]``.
        probability: Of each node, given its parent.
        cash: Received on reaching each node.
        discounts: For each time, what the cash after it is multiplied by; None if all are 1.
        numbers: What the user calls each node, if not its index.
        names, name_index: Node n has the name ``names[name_index[n]]``, which may be None.
        leaf_order: The leaves in the user's order, if that is not left to right.
    """

    child_ptr: Ints
    probability: Floats
    cash: Floats
    discounts: Floats | None = None
    numbers: Ints | None = None
    names: Sequence[object] | None = None
    name_index: Ints | None = None
    leaf_order: Ints | None = None

    def __reduce__(self) -> tuple[type["Layout"], tuple[object, ...]]:
        """Pickle the fields alone, without what is cached."""
        return Layout, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes of each time."""
        levels = [slice(0, 1)]
        while True:
            start = levels[-1].stop
            stop = int(self.child_ptr[start])
            if stop <= start:
                return levels
            levels.append(slice(start, stop))

    @cached_property
    def parent(self) -> Ints:
        """The parent of each node; −1 for the root."""
        return np.append(-1, owners(self.child_ptr))

    @cached_property
    def leaves(self) -> Ints:
        """The leaves in the user's order."""
        return _left_to_right(self.child_ptr) if self.leaf_order is None else self.leaf_order

    @cached_property
    def scales(self) -> Floats:
        """For each time, what one unit of the cash after it is worth at time 0."""
        factors = np.ones(len(self.levels)) if self.discounts is None else self.discounts
        return np.cumprod(factors, dtype=np.float64)

    @cached_property
    def past(self) -> Floats:
        """The cash received up to and including each node, discounted to time 0."""
        cash = self.cash
        if self.discounts is not None:
            widths = [self.width(time) for time in range(len(self.levels))]
            cash = cash * np.repeat(np.concatenate(([1.0], self.scales[:-1])), widths)
        return path_sums(self.child_ptr, cash)

    def width(self, time: int) -> int:
        """Return the number of nodes of one time."""
        return self.levels[time].stop - self.levels[time].start

    def branch_ptr(self, time: int) -> Ints:
        """Return the nodes of the next time as segments, one for each node of ``time``."""
        level = self.levels[time]
        return self.child_ptr[level.start : level.stop + 1] - level.stop

    def discount(self, time: int) -> float:
        """Return what the cash after ``time`` is multiplied by, as seen from the time before."""
        return 1.0 if self.discounts is None else self.discounts[time]

    def worth(self, time: int, after: Floats) -> Floats:
        """Return what each node of ``time`` is worth to its parent."""
        return self.cash[self.levels[time]] + self.discount(time) * after

    def label(self, node: int) -> str | None:
        """Return the name of a node, if it has one."""
        if self.names is None:
            return None
        index = node if self.name_index is None else int(self.name_index[node])
        return None if index < 0 or self.names[index] is None else str(self.names[index])

    def describe(self, node: int) -> str:
        """Say which node is meant, for an error message."""
        label = self.label(node)
        if label is not None:
            return f"node '{printable(label)}'"
        if self.numbers is not None:
            return f"node {self.numbers[node]}"
        return path_to(self.child_ptr, node)


def child_pointers(counts: Ints | list[int]) -> Ints:
    """Return ``child_ptr`` from the number of children of each node."""
    return 1 + pointers(counts)


def path_to(child_ptr: Ints, node: int) -> str:
    """Return the subscripts that lead to a node in nested lists."""
    steps: list[str] = []
    while node > 0 and len(steps) < _LONGEST_PATH_SHOWN:
        parent = segment_of(child_ptr, node)
        steps.append(f"[{node - child_ptr[parent]}]")
        node = parent
    if not steps:
        return "the root"
    if node > 0:
        steps.append("...")
    return f"the node at {''.join(reversed(steps))}"


def finish(layout: Layout) -> Layout:
    """Check a new layout and complete its probabilities in place.

    Siblings whose probability is NaN share equally what the others leave.
    """
    p = layout.probability
    _refuse_nodes(layout, ~np.isfinite(layout.cash), layout.cash, "payoff", "a finite number")
    out_of_range = (p < 0) | (p > 1 + SUM_TOLERANCE)
    _refuse_nodes(layout, out_of_range, p, "probability", "a number from 0 to 1")

    p[0] = 1.0
    _fill_missing_probabilities(layout)
    _normalise_probabilities(layout)

    finite = np.isfinite(layout.past)
    if not finite.all():
        node = int(np.argmin(finite))
        raise ModelError(f"{layout.describe(node)}: the cash flows add up to more than 1.8e308")
    return layout


def with_final_payoffs(layout: Layout, payoffs: Floats) -> Layout:
    """Return the same branches with ``payoffs`` at the leaves, and no other cash or discounting."""
    cash = np.zeros(len(layout.cash))
    cash[layout.leaves] = payoffs
    return finish(replace(layout, probability=layout.probability.copy(), cash=cash, discounts=None))


def _refuse_nodes(layout: Layout, bad: Bools, values: Floats, what: str, expected: str) -> None:
    """Name the first node that is ``bad``, if any."""
    if bad.any():
        node = int(np.argmax(bad))
        raise ModelError(
            f"{layout.describe(node)}: the {what} is {values[node]}, expected {expected}"
        )


def _fill_missing_probabilities(layout: Layout) -> None:
    p = layout.probability[1:]
    missing = np.isnan(p)
    if not missing.any():
        return
    parent = layout.parent[1:]
    n_nodes = len(layout.cash)
    left = 1 - np.bincount(parent, np.where(missing, 0.0, p), n_nodes)
    n_missing = np.bincount(parent, missing, n_nodes)
    share = np.where(left > _SUM_ROUNDING, left, 0.0) / np.maximum(n_missing, 1)
    np.copyto(p, share[parent], where=missing)


def _normalise_probabilities(layout: Layout) -> None:
    """Check that the branches of each node sum to 1, and remove their rounding error."""
    n_children = np.diff(layout.child_ptr)
    inner = np.flatnonzero(n_children)
    totals = np.add.reduceat(layout.probability, layout.child_ptr[inner])
    miss = np.abs(totals - 1)
    if (miss > SUM_TOLERANCE).any():
        first = int(np.argmax(miss > SUM_TOLERANCE))
        raise ModelError(
            f"{layout.describe(int(inner[first]))}: the probabilities of its branches sum to "
            f"{totals[first]:.10g}, expected 1"
        )
    inexact = miss > _SUM_ROUNDING
    if inexact.any():
        layout.probability[1:] /= np.repeat(np.where(inexact, totals, 1.0), n_children[inner])


@kernel
def path_sums(child_ptr: Ints, values: Floats) -> Floats:
    """Return the sum of ``values`` from the root down to each node."""
    result = values.copy()
    for node in range(len(values)):
        for child in range(child_ptr[node], child_ptr[node + 1]):
            result[child] = result[node] + values[child]
    return result


@kernel
def path_products(child_ptr: Ints, values: Floats) -> Floats:
    """Return the product of ``values`` from the root down to each node."""
    result = values.copy()
    for node in range(len(values)):
        for child in range(child_ptr[node], child_ptr[node + 1]):
            result[child] = result[node] * values[child]
    return result


@kernel
def subtree_sums(child_ptr: Ints, values: Floats) -> Floats:
    """Return the sum of ``values`` over each node and all that follow it."""
    result = values.copy()
    for node in range(len(values) - 1, -1, -1):
        total = result[node]
        error = 0.0
        for child in range(child_ptr[node], child_ptr[node + 1]):
            total, error = add(total, error, result[child])
        result[node] = total + error
    return result


@kernel
def _left_to_right(child_ptr: Ints) -> Ints:
    """Return the leaves in the order of a depth-first search."""
    count = len(child_ptr) - 1
    stack = np.zeros(count, np.int64)  # It starts with the root.
    waiting = 1
    leaves = np.empty(count, np.int64)
    found = 0
    while waiting:
        waiting -= 1
        node = stack[waiting]
        if child_ptr[node] == child_ptr[node + 1]:
            leaves[found] = node
            found += 1
        for child in range(child_ptr[node + 1] - 1, child_ptr[node] - 1, -1):
            stack[waiting] = child
            waiting += 1
    return leaves[:found].copy()
