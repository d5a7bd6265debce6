"""The backward recursion that scenario trees and lattices share.

Both are evaluated backwards, one time at a time. ``after`` always means, for each node of one time,
the value of the cash that comes after the node, in the money of that time:

    conditional   after(n) = measure[all later cash | n]
    nested        after(n) = measure[cash(child) + discount·after(child) | n]
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.measures import Entropic, Expectation, RiskMeasure, WorstCase

# A possible path never counts as impossible, however many small probabilities it multiplies.
LEAST_PROBABILITY = float(np.finfo(np.float64).tiny)

#: The measure of each time before the last.
Stages = list[RiskMeasure]


class Branches(NamedTuple):
    """The branches that leave the nodes of one time."""

    sources: Ints  # The position of each branch's start among the nodes of that time.
    targets: Ints  # The position of its end among the nodes of the next time.
    probabilities: Floats
    cash: Floats


class Recursion(ABC):
    """The computations on a payoff that is revealed over the times 0 to ``depth``.

    Where a method takes ``every_branch``, branches of probability zero count only if that is true.
    """

    def __init__(self, depth: int, *, is_discounted: bool = False) -> None:
        self.depth = depth
        self.is_discounted = is_discounted

    def solve(self, stages: Stages, nested: bool) -> list[Floats]:
        """Return ``after`` for each time from 0 to ``depth``."""
        last = self.last()
        backwards = [last, *self.sweep(stages, nested, self.depth, last)]
        return backwards[::-1]

    def sweep(self, stages: Stages, nested: bool, stop: int, after: Floats) -> Iterator[Floats]:
        """Yield ``after`` for the times stop − 1 down to 0, given ``after`` at time ``stop``."""
        if not nested and not self._has_tower_property(stages):
            yield from self.conditional_sweep(stages, stop, after)
            return
        for time in reversed(range(stop)):
            after = self.step(stages[time], time, after)
            yield after

    def fitting_depth(self, most_nodes: int, most_steps: int) -> int:
        """Return the last time up to which the nodes can all be shown; 1 even if they cannot."""
        last = min(self.depth, most_steps)
        totals = np.cumsum([len(self.numbers(time)) for time in range(last + 1)])
        times_that_fit = int((totals <= most_nodes).sum())
        return max(times_that_fit - 1, min(last, 1))

    def _has_tower_property(self, stages: Stages) -> bool:
        """Whether conditional risk equals nested risk, which is faster and cannot underflow."""
        if not is_one_measure(stages):
            return False
        if isinstance(stages[0], Entropic):
            return not self.is_discounted
        return isinstance(stages[0], Expectation | WorstCase)

    @abstractmethod
    def last(self) -> Floats:
        """Return ``after`` at the last time."""

    @abstractmethod
    def step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        """Return the nested ``after`` at ``time`` from that of the next time."""

    @abstractmethod
    def conditional_sweep(self, stages: Stages, stop: int, after: Floats) -> Iterator[Floats]:
        """Do the work of `sweep` for conditional risk."""

    @abstractmethod
    def suited_to(self, stages: Stages) -> "Recursion":
        """Return the form of this payoff to which ``stages`` can be applied node by node."""

    @abstractmethod
    def total(self, time: int, after: Floats) -> Floats:
        """Turn ``after`` into the value of the whole payoff."""

    @abstractmethod
    def remaining(self, time: int, after: Floats) -> Floats:
        """Turn ``after`` into the value of the cash still to come."""

    @abstractmethod
    def worst_paths(self, stages: Stages, after: list[Floats]) -> Floats:
        """Multiply the worst-case probabilities of each step along the path to each leaf."""

    @abstractmethod
    def largest_child(self, time: int, later: Floats, own: Floats, every_branch: bool) -> Floats:
        """Return each node's maximum of ``later`` over its children, or ``own`` at a leaf."""

    @abstractmethod
    def stakes(self, every_branch: bool) -> list[Floats]:
        """Return the most cash at stake after each node, which bounds the size of ``after``."""

    @abstractmethod
    def numbers(self, time: int) -> Ints:
        """Return the numbers of the nodes of one time."""

    @abstractmethod
    def label(self, time: int, position: int) -> str | None:
        """Return the name of a node, if it has one."""

    @abstractmethod
    def branches(self, time: int) -> Branches:
        """Return the branches that leave the nodes of one time."""

    @abstractmethod
    def has_inner_cash(self) -> bool:
        """Tell whether any node but a leaf pays cash."""


def is_one_measure(stages: Stages) -> bool:
    """Tell whether there is a measure, and it is the same at all times."""
    return bool(stages) and stages.count(stages[0]) == len(stages)
