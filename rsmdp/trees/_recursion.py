"""The backward recursion that scenario trees and lattices share.

Both are evaluated backwards, one time at a time. ``after`` always means, for each node of one time,
the value of the cash that comes after the node, in the money of that time:

    conditional   after(n) = measure[all later cash | n]
    nested        after(n) = measure[cash(child) + discount·after(child) | n]
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.measures import Entropic, Expectation, RiskMeasure, WorstCase

# A possible path never counts as impossible, however many small probabilities it multiplies.
LEAST_PROBABILITY = float(np.finfo(np.float64).tiny)


class Recursion(ABC):
    """A payoff that is revealed over the times 0 to ``depth``."""

    __slots__ = ()

    @property
    @abstractmethod
    def depth(self) -> int:
        """The last time; the root is at time 0."""

    def _after(self, stages: list[RiskMeasure], nested: bool) -> list[Floats]:
        last = self._last()
        return [last, *self._sweep(stages, nested, self.depth, last)][::-1]

    def _sweep(
        self, stages: list[RiskMeasure], nested: bool, stop: int, after: Floats
    ) -> Iterator[Floats]:
        """Yield ``after`` for the times stop − 1 down to 0, given ``after`` at time ``stop``."""
        if not nested and not self._has_tower_property(stages):
            yield from self._conditional(stages, stop, after)
            return
        for time in reversed(range(stop)):
            after = self._step(stages[time], time, after)
            yield after

    def _has_tower_property(self, stages: list[RiskMeasure]) -> bool:
        """Whether conditional risk equals nested risk, which is faster and cannot underflow."""
        kinds = (
            (Expectation, WorstCase) if self._discounted() else (Expectation, WorstCase, Entropic)
        )
        if not stages or not isinstance(stages[0], kinds):
            return False
        return stages.count(stages[0]) == len(stages)

    def _discounted(self) -> bool:
        return False

    def _total(self, time: int, after: Floats) -> Floats:
        """Turn ``after`` into the value of the whole payoff."""
        return after

    def _label(self, time: int, index: int) -> str | None:
        return None

    @abstractmethod
    def _last(self) -> Floats:
        """Return ``after`` at the last time."""

    @abstractmethod
    def _step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        """Return the nested ``after`` at ``time`` from that of the next time."""

    @abstractmethod
    def _conditional(self, stages: list[RiskMeasure], stop: int, after: Floats) -> Iterator[Floats]:
        """Do the work of `_sweep` for conditional risk."""

    @abstractmethod
    def _largest(self, time: int, later: Floats, own: Floats, all_count: bool) -> Floats:
        """Return each node's maximum of ``later`` over its children, or ``own`` at a leaf.

        Children of probability zero are left out, unless ``all_count``.
        """

    @abstractmethod
    def _stakes(self, all_count: bool) -> list[Floats]:
        """Return a bound on the size of ``after`` at each node."""

    @abstractmethod
    def _numbers(self, time: int) -> Ints:
        """Return the numbers of the nodes of one time."""
