"""The backward recursion on a scenario tree.

Nested risk takes time and memory linear in the nodes; conditional risk takes the leaves times the
depth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, internals, pointers
from rsmdp.measures import RiskMeasure, WorstScenario
from rsmdp.trees._layout import Layout, path_products, with_final_payoffs
from rsmdp.trees._pasting import PathScenarios
from rsmdp.trees._recursion import LEAST_PROBABILITY, Branches, Recursion, Stages


class _Children(NamedTuple):
    """The children that count, of the nodes of one time."""

    counted: Bools | slice  # Picks them from the nodes of the next time.
    ptr: Ints  # Cuts them into one segment for each inner node.
    is_inner: Bools  # Which nodes of this time have children.


class TreeRecursion(Recursion):
    """The computations of a `ScenarioTree`."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(len(layout.levels) - 1, is_discounted=layout.discounts is not None)
        self.layout = layout

    def last(self) -> Floats:
        return np.zeros(self.layout.width(self.depth))

    def sweep(self, stages: Stages, nested: bool, stop: int, after: Floats) -> Iterator[Floats]:
        if stages and isinstance(stages[0], PathScenarios):
            return stages[0].sweep(self.layout, nested, stop, after)
        return super().sweep(stages, nested, stop, after)

    def step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        if isinstance(measure, PathScenarios):
            return next(measure.sweep(self.layout, True, time + 1, later))
        children = self._children(time, every_branch=isinstance(measure, WorstScenario))
        x, p = self._outcomes(time, later, children)
        after = np.zeros(len(children.is_inner))
        after[children.is_inner] = internals(measure).values(x, p, children.ptr)
        return after

    def conditional_sweep(self, stages: Stages, stop: int, after: Floats) -> Iterator[Floats]:
        layout = self.layout
        # Each node owns `lengths` entries of x and p, one for each path from it: the cash on that
        # path, and its probability given the node.
        x = after
        p = np.ones(len(after))
        lengths = np.ones(len(after), np.int64)
        for time in reversed(range(stop)):
            # Extend the paths back by one branch.
            below = layout.levels[time + 1]
            cash = layout.cash[below]
            if cash.any() or self.is_discounted:
                x = np.repeat(cash, lengths) + layout.discount(time + 1) * x
            chances = layout.probability[below]
            p = np.maximum(p * np.repeat(chances, lengths), LEAST_PROBABILITY)
            if not chances.all() and not isinstance(stages[time], WorstScenario):
                possible = np.repeat(chances > 0, lengths)
                x, p = x[possible], p[possible]
                lengths = np.where(chances > 0, lengths, 0)

            # Hand the paths of siblings to their parent.
            ptr = pointers(lengths)[layout.branch_ptr(time)]
            lengths = ptr[1:] - ptr[:-1]
            is_inner = lengths > 0
            inner_ptr = np.concatenate(([0], ptr[1:][is_inner]))
            after = np.zeros(len(is_inner))
            after[is_inner] = internals(stages[time]).values(x, p, inner_ptr)
            yield after

            if not is_inner.all():  # A leaf is one path, with nothing to come.
                places = ptr[:-1][~is_inner]
                x = np.insert(x, places, 0.0)
                p = np.insert(p, places, 1.0)
                lengths = np.maximum(lengths, 1)

    def suited_to(self, stages: Stages) -> Recursion:
        # Cash already received can be set aside only under a cash-additive measure.
        if all(stage.cash_additive for stage in stages):
            return self
        layout = self.layout
        return TreeRecursion(with_final_payoffs(layout, layout.past[layout.leaves]))

    def total(self, time: int, after: Floats) -> Floats:
        layout = self.layout
        return layout.past[layout.levels[time]] + layout.scales[time] * after

    def remaining(self, time: int, after: Floats) -> Floats:
        return after

    def worst_paths(self, stages: Stages, after: list[Floats]) -> Floats:
        layout = self.layout
        q = np.zeros(len(layout.cash))
        q[0] = 1.0
        for time, measure in enumerate(stages):
            below = layout.levels[time + 1]
            if isinstance(measure, PathScenarios):
                q[below] = measure.worst_branches(layout, time, after[time + 1])
                continue
            children = self._children(time, every_branch=isinstance(measure, WorstScenario))
            x, p = self._outcomes(time, after[time + 1], children)
            q[below][children.counted] = internals(measure).gradient(x, p, children.ptr)
        return path_products(layout.child_ptr, q)[layout.leaves]

    def largest_child(self, time: int, later: Floats, own: Floats, every_branch: bool) -> Floats:
        children = self._children(time, every_branch)
        result = own.copy()
        result[children.is_inner] = np.maximum.reduceat(later[children.counted], children.ptr[:-1])
        return result

    def stakes(self, every_branch: bool) -> list[Floats]:
        layout = self.layout
        stakes = [self.last()]
        for time in reversed(range(self.depth)):
            cash = layout.cash[layout.levels[time + 1]]
            later = np.abs(cash) + layout.discount(time + 1) * stakes[-1]
            at_leaves = np.zeros(layout.width(time))
            stakes.append(self.largest_child(time, later, at_leaves, every_branch))
        return stakes[::-1]

    def numbers(self, time: int) -> Ints:
        level = self.layout.levels[time]
        if self.layout.numbers is None:
            return np.arange(level.start, level.stop)
        return self.layout.numbers[level].copy()

    def label(self, time: int, position: int) -> str | None:
        return self.layout.label(self.layout.levels[time].start + position)

    def branches(self, time: int) -> Branches:
        layout = self.layout
        below = layout.levels[time + 1]
        sources = layout.parent[below] - layout.levels[time].start
        targets = np.arange(len(sources))
        return Branches(sources, targets, layout.probability[below], layout.cash[below])

    def has_inner_cash(self) -> bool:
        is_inner = np.diff(self.layout.child_ptr) > 0
        return bool(self.layout.cash[is_inner].any())

    def _children(self, time: int, every_branch: bool) -> _Children:
        layout = self.layout
        ptr = layout.branch_ptr(time)
        is_inner = ptr[1:] > ptr[:-1]
        if not is_inner.all():
            ptr = np.append(ptr[:-1][is_inner], ptr[-1])
        possible = layout.probability[layout.levels[time + 1]] > 0
        if every_branch or possible.all():
            return _Children(slice(None), ptr, is_inner)
        return _Children(possible, pointers(possible)[ptr], is_inner)

    def _outcomes(self, time: int, later: Floats, children: _Children) -> tuple[Floats, Floats]:
        """Return what each of ``children`` is worth to its parent, and its probability."""
        layout = self.layout
        x = layout.worth(time + 1, later)
        p = layout.probability[layout.levels[time + 1]]
        return x[children.counted], p[children.counted]
