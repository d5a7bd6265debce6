"""The flat arrays of a tree, in breadth-first order, and their checks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from rsmdp._core import (
    EPS,
    SUM_TOLERANCE,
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
    names: Sequence[Any] | None = None
    name_index: Ints | None = None
    leaf_order: Ints | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes of each time."""
        levels = [slice(0, 1)]
        while (stop := int(self.child_ptr[levels[-1].stop])) > levels[-1].stop:
            levels.append(slice(levels[-1].stop, stop))
        return levels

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
            widths = [level.stop - level.start for level in self.levels]
            cash = cash * np.repeat(np.concatenate(([1.0], self.scales[:-1])), widths)
        return along_paths(self.child_ptr, cash, False)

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
        if (label := self.label(node)) is not None:
            return f"node '{printable(label)}'"
        if self.numbers is not None:
            return f"node {self.numbers[node]}"
        return path_to(self.child_ptr, node)


def child_pointers(counts: Any) -> Ints:
    """Return ``child_ptr`` from the number of children of each node."""
    return 1 + pointers(counts)


def path_to(child_ptr: Ints, node: int) -> str:
    """Return the subscripts that lead to a node in nested lists."""
    steps: list[str] = []
    while node > 0 and len(steps) < 30:
        parent = segment_of(child_ptr, node)
        steps.append(f"[{node - child_ptr[parent]}]")
        node = parent
    return f"the node at {'...' * (node > 0)}{''.join(reversed(steps))}" if steps else "the root"


def finish(layout: Layout) -> Layout:
    """Check a new layout and complete its probabilities in place.

    Siblings whose probability is NaN share equally what the others leave.
    """
    p, parent, count = layout.probability, layout.parent[1:], len(layout.cash)
    for bad, values, what, expected in (
        (~np.isfinite(layout.cash), layout.cash, "payoff", "a finite number"),
        ((p < 0) | (p > 1 + SUM_TOLERANCE), p, "probability", "a number from 0 to 1"),
    ):
        if bad.any():
            node = int(np.argmax(bad))
            raise ModelError(
                f"{layout.describe(node)}: the {what} is {values[node]}, expected {expected}"
            )
    p[0] = 1.0
    if (missing := np.isnan(p[1:])).any():
        left = 1 - np.bincount(parent, np.where(missing, 0.0, p[1:]), count)
        share = np.where(left > 4 * EPS, left, 0.0) / np.maximum(
            np.bincount(parent, missing, count), 1
        )
        np.copyto(p[1:], share[parent], where=missing)
    counts = np.diff(layout.child_ptr)
    inner = np.flatnonzero(counts)
    totals = np.add.reduceat(p, layout.child_ptr[inner])
    miss = np.abs(totals - 1)
    if (miss > SUM_TOLERANCE).any():
        worst = int(np.argmax(miss > SUM_TOLERANCE))
        raise ModelError(
            f"{layout.describe(int(inner[worst]))}: the probabilities of its branches sum to "
            f"{totals[worst]:.10g}, expected 1"
        )
    if (miss > 4 * EPS).any():
        p[1:] /= np.repeat(np.where(miss > 4 * EPS, totals, 1.0), counts[inner])
    if not np.isfinite(layout.past).all():
        node = int(np.argmin(np.isfinite(layout.past)))
        raise ModelError(f"{layout.describe(node)}: the cash flows add up to more than 1.8e308")
    return layout


@kernel
def along_paths(child_ptr: Ints, values: Floats, multiply: bool) -> Floats:
    """Return the sum, or the product, of ``values`` from the root down to each node."""
    result = values.copy()
    for node in range(len(values)):
        for child in range(child_ptr[node], child_ptr[node + 1]):
            result[child] = (
                result[node] * values[child] if multiply else result[node] + values[child]
            )
    return result


@kernel
def subtree_sums(child_ptr: Ints, values: Floats) -> Floats:
    """Return the sum of ``values`` over each node and all that follow it."""
    result = values.copy()
    for node in range(len(values) - 1, -1, -1):
        total, error = result[node], 0.0
        for child in range(child_ptr[node], child_ptr[node + 1]):
            total, error = add(total, error, result[child])
        result[node] = total + error
    return result


@kernel
def _left_to_right(child_ptr: Ints) -> Ints:
    count = len(child_ptr) - 1
    stack, leaves = np.zeros(count, np.int64), np.empty(count, np.int64)
    waiting, found = 1, 0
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
