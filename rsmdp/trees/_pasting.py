"""A finite set of probabilities on the leaves of a tree, and its stability under pasting.

Pasting two scenarios at a node follows the first everywhere except after that node, where it
follows the second. If the convex hull of the set holds every such pasting, the worst conditional
mean over the set equals its own backward recursion for every payoff. See Almost, "Measures of
Risk", section 3.2.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats
from rsmdp.measures import RiskMeasure, WorstScenario
from rsmdp.trees._layout import Layout, along_paths, subtree_sums


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """Whether scenarios are stable under pasting and, if not, one pasting that leaves their hull.

    Attributes:
        stable: Whether every pasting is a mixture of the scenarios.
        node: The number of the node at which the pasting switches.
        first, second: The rows of the scenarios followed before and after it.
        pasted: The leaves' probabilities under the pasting.
        payoffs: A payoff whose mean under the pasting is below its mean under every scenario, so
            that its nested risk exceeds its conditional risk.
    """

    stable: bool
    node: int | None = None
    first: int | None = None
    second: int | None = None
    pasted: Floats | None = None
    payoffs: Floats | None = None

    def __bool__(self) -> bool:
        return self.stable

    def __repr__(self) -> str:
        if self.pasted is None:
            return "The scenarios are stable under pasting."
        return (
            f"The scenarios are not stable under pasting: scenario {self.first}, switched to "
            f"scenario {self.second} at node {self.node}, gives the leaves the probabilities "
            f"{np.array2string(self.pasted, precision=4, threshold=12)}, which no mixture of the "
            "scenarios does."
        )


def check_stability(layout: Layout, scenarios: Floats, tol: float) -> Stability:
    """Try every pasting at a single node; all others are compositions of those."""
    from scipy.optimize import nnls

    masses = _masses(layout, scenarios)
    hull = np.vstack((scenarios.T, np.ones(len(scenarios))))
    known = {row.round(13).tobytes() for row in scenarios + 0.0}
    for node in np.flatnonzero(np.diff(layout.child_ptr))[1:].tolist():
        marks = np.zeros(len(layout.cash))
        marks[node] = 1
        under = along_paths(layout.child_ptr, marks, False)[layout.leaves] > 0
        reaching = np.flatnonzero(masses[:, node])
        futures = scenarios[reaching][:, under] / masses[reaching, node, None]
        distinct = np.unique(futures.round(13), axis=0, return_index=True)[1]
        for first, future in itertools.product(reaching.tolist(), sorted(distinct)):
            pasted = scenarios[first].copy()
            pasted[under] = masses[first, node] * futures[future]
            if (key := pasted.round(13).tobytes()) in known:
                continue
            target = np.append(pasted, 1.0)
            # What is left after projecting onto the hull separates the pasting from it.
            gap = (hull @ nnls(hull, target, maxiter=100 * max(hull.shape))[0] - target)[:-1]
            if (size := np.abs(gap).max()) > tol:
                number = node if layout.numbers is None else int(layout.numbers[node])
                return Stability(False, number, first, int(reaching[future]), pasted, gap / size)
            known.add(key)
    return Stability(True)


class PathScenarios(RiskMeasure):
    """A `WorstScenario` over the leaves, as the branch probabilities that each scenario implies.

    At a node, the scenarios that reach it count. Where none does, the tree's own branches do.
    """

    coherent = True

    def __init__(self, layout: Layout, measure: WorstScenario) -> None:
        if not measure.coherent:
            raise ValueError("scenarios over whole paths cannot be conditioned with penalties")
        self.layout, self._n_outcomes = layout, measure._n_outcomes
        masses = _masses(layout, measure.scenarios)
        above = masses[:, np.maximum(layout.parent, 0)]
        own = np.broadcast_to(layout.probability, masses.shape).copy()
        self.branches = np.divide(masses, above, out=own, where=above > 0)
        self.counted = (masses > 0) | ~masses.any(axis=0)

    def on(self, layout: Layout) -> "PathScenarios":
        """Return the same scenarios for a tree of the same shape with other cash."""
        result = copy.copy(self)
        result.layout = layout
        return result

    def __repr__(self) -> str:
        return f"WorstScenario of {len(self.branches)} scenarios"

    def sweep(self, nested: bool, stop: int, after: Floats) -> Iterator[Floats]:
        """Do the work of `Recursion._sweep`."""
        for time in reversed(range(stop)):
            means = self._means(time, after)
            worst = np.where(self.counted[:, self.layout.levels[time]], means, np.inf).min(axis=0)
            after = worst if nested else means
            yield worst

    def worst_branches(self, time: int, after: Floats) -> Floats:
        """Return the probabilities of the branches leaving ``time`` in the nested worst case."""
        level, below = self.layout.levels[time : time + 2]
        worst = np.where(self.counted[:, level], self._means(time, after), np.inf).argmin(axis=0)
        rows = worst[self.layout.parent[below] - level.start]
        return self.branches[rows, np.arange(below.start, below.stop)]

    def _means(self, time: int, after: Floats) -> Floats:
        layout = self.layout
        ptr, below = layout.branch_ptr(time), layout.levels[time + 1]
        terms = self.branches[:, below] * layout.worth(time + 1, after)
        inner = np.diff(ptr) > 0
        means = np.zeros((len(terms), len(inner)))
        means[:, inner] = np.add.reduceat(terms, ptr[:-1][inner], axis=1)
        return means


def _masses(layout: Layout, scenarios: Floats) -> Floats:
    """Return the probability of reaching each node under each scenario."""
    masses = np.zeros((len(scenarios), len(layout.cash)))
    masses[:, layout.leaves] = scenarios
    return np.array([subtree_sums(layout.child_ptr, row) for row in masses])
