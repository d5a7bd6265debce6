"""Recombining binomial lattices: after t steps only the number of up moves matters.

A lattice of n steps stands for a tree of 2ⁿ paths and has (n + 1)(n + 2)/2 nodes, so nested risk
costs O(n²). Conditional risk weighs up to n + 1 outcomes at each node.
"""

import operator
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsmdp._core import Floats, Ints, ModelError, check_number, finite_array, vector
from rsmdp.measures import Distorted, ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.trees._dynamic import Branches, Dynamic
from rsmdp.trees._layout import MAX_NODES
from rsmdp.trees._recursion import LEAST_PROBABILITY
from rsmdp.trees._tree import ScenarioTree

MAX_STEPS = 20_000
_BLOCK = 2**18  # Outcomes evaluated at a time.


class BinomialLattice(Dynamic):
    """A payoff that depends on how many of n independent steps go up.

    It has the risk methods of `ScenarioTree`. Entry k at time t is the node after k up moves.

    Args:
        payoffs: The n + 1 final payoffs, after 0, 1, …, n up moves.
        probability: Of an up move.

    Examples:
        >>> from rsmdp.measures import ExpectedShortfall
        >>> BinomialLattice([0, 3, 6]).nested_risk(ExpectedShortfall(tail=0.75))[:2]
        [array([-2.]), array([-1., -4.])]
    """

    __slots__ = ("_payoffs", "_probability")

    def __init__(self, payoffs: Any, *, probability: float = 0.5) -> None:
        if (count := operator.length_hint(payoffs)) > MAX_STEPS + 1:
            raise ModelError(f"payoffs has {count:,} entries, but the limit is {MAX_STEPS:,} steps")
        try:
            self._payoffs = finite_array("payoffs", payoffs)
            self._probability = check_number("probability", probability, 0, 1)
        except ValueError as error:
            raise ModelError(str(error)) from None
        if self._payoffs.ndim != 1 or not 0 < self._payoffs.size <= MAX_STEPS + 1:
            raise ModelError(
                f"payoffs has shape {self._payoffs.shape}, expected (n + 1,) for n steps: one "
                "payoff for each number of up moves"
            )

    @property
    def depth(self) -> int:
        """The number of steps, n."""
        return len(self._payoffs) - 1

    @property
    def n_nodes(self) -> int:
        """The number of nodes over all times."""
        return (self.depth + 1) * (self.depth + 2) // 2

    @property
    def probability(self) -> float:
        """The probability of an up move."""
        return self._probability

    @property
    def payoffs(self) -> Floats:
        """The final payoff after each number of up moves."""
        return self._payoffs.copy()

    @property
    def probabilities(self) -> Floats:
        """The probability of each number of up moves."""
        p = np.ones(1)
        for _ in range(self.depth):
            p = _advance(p, self._probability)
        return p / p.sum()

    def with_payoffs(self, payoffs: Any) -> Self:
        """Return the same lattice with other final payoffs."""
        payoffs = vector("payoffs", payoffs, self.depth + 1, "number of up moves")
        return type(self)(payoffs, probability=self._probability)

    def to_tree(self) -> ScenarioTree:
        """Return the tree of all 2ⁿ paths, with the down move as each node's first branch."""
        count = 2 ** (self.depth + 1) - 1
        if count > MAX_NODES:
            raise ModelError(
                f"the tree of {self.depth} steps would have more than {MAX_NODES:,} nodes"
            )
        nodes = np.arange(count)
        chances = np.where(nodes % 2, 1 - self._probability, self._probability)
        chances[0] = 1.0
        ups = np.bitwise_count(np.arange(2**self.depth))
        return ScenarioTree.from_parents((nodes - 1) // 2, self._payoffs[ups], chances)

    def __repr__(self) -> str:
        return f"BinomialLattice(depth={self.depth}, probability={self._probability})"

    def _last(self) -> Floats:
        return self._payoffs

    def _rest(self, time: int, after: Floats) -> Floats:
        return after * (time < self.depth)

    def _label(self, time: int, index: int) -> str | None:
        return f"{index} up" if time else None

    def _pairs(self, later: Floats) -> tuple[Floats, Floats, Ints]:
        count = 2 * (len(later) - 1)
        x, p = np.empty(count), np.empty(count)
        x[0::2], x[1::2] = later[:-1], later[1:]
        p[0::2], p[1::2] = 1 - self._probability, self._probability
        return x, p, np.arange(0, count + 1, 2)

    def _step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        return measure._values(*self._pairs(later))

    def _conditional(self, stages: list[RiskMeasure], stop: int, after: Floats) -> Iterator[Floats]:
        rises = np.diff(after)
        direction = 1 if (rises >= 0).all() else -1 if (rises <= 0).all() else 0
        chances = np.ones(1)
        for time in reversed(range(stop)):
            measure, chances = stages[time], _advance(chances, self._probability)
            p, width = np.maximum(chances / chances.sum(), LEAST_PROBABILITY), len(chances)
            if direction and isinstance(measure, ValueAtRisk | ExpectedShortfall | Distorted):
                # Every node ranks its outcomes alike, so all give them the same weights.
                ranks = direction * np.arange(width, dtype=np.float64)
                weights = measure._gradient(ranks, p, np.array([0, width]))
                first, last = np.flatnonzero(weights > 1e-290)[[0, -1]]
                used = after[first : last + time + 1]
                yield np.correlate(used, weights[first : last + 1] / weights.sum())
                continue
            windows, rows = sliding_window_view(after, width), max(_BLOCK // width, 1)
            blocks = (windows[k : k + rows].flatten() for k in range(0, time + 1, rows))
            yield np.concatenate(
                [
                    measure._values(x, np.tile(p, len(x) // width), np.arange(0, len(x) + 1, width))
                    for x in blocks
                ]
            )

    def _worst_paths(self, stages: list[RiskMeasure], after: list[Floats]) -> Floats:
        q = np.ones(1)
        for measure, later in zip(stages, after[1:], strict=True):
            moves = measure._gradient(*self._pairs(later))
            q = np.append(q * moves[0::2], 0.0) + np.append(0.0, q * moves[1::2])
        return q

    def _largest(self, time: int, later: Floats, own: Floats, all_count: bool) -> Floats:
        return np.maximum(later[:-1], later[1:])

    def _stakes(self, all_count: bool) -> list[Floats]:
        stakes = [np.abs(self._payoffs)]
        for _ in range(self.depth):
            stakes.append(np.maximum(stakes[-1][:-1], stakes[-1][1:]))
        return stakes[::-1]

    def _check_alike(self, other: Any) -> None:
        if repr(other) != repr(self):
            raise ModelError(f"the other payoff must be on a {self!r}, found {other!r}")

    def _numbers(self, time: int) -> Ints:
        return time * (time + 1) // 2 + np.arange(time + 1)

    def _branches(self, time: int) -> Branches:
        sources, ups = np.divmod(np.arange(2 * time + 2), 2)
        chances = np.where(ups, self._probability, 1 - self._probability)
        return Branches(sources, sources + ups, chances, np.zeros(len(ups)))


def _advance(p: Floats, up: float) -> Floats:
    """Return the distribution of the number of up moves after one more step."""
    return np.convolve(p, [1 - up, up])
