"""A finite set of probabilities on the leaves of a tree, and its stability under pasting.

Pasting two scenarios at a node follows the first everywhere except after that node, where it
follows the second. If the convex hull of the set holds every such pasting, the worst conditional
mean over the set equals its own backward recursion for every payoff. See Almost, "Measures of
Risk", section 3.2.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bools, Floats, internals
from rsmdp.measures import RiskMeasure, WorstScenario
from rsmdp.trees._layout import Layout, path_sums, subtree_sums

_DIGITS = 13  # Probabilities that agree to this many decimals are the same.


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """Whether scenarios are stable under pasting and, if not, one pasting that leaves their hull.

    Attributes:
        stable: Whether every pasting is a mixture of the scenarios.
        node: The number of the node at which the pasting switches.
        first: The row of the scenario that is followed before it.
        second: The row of the one that is followed after it.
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
    masses = _masses(layout, scenarios)
    hull = np.vstack((scenarios.T, np.ones(len(scenarios))))
    in_hull = {_key(row) for row in scenarios + 0.0}  # Adding 0 turns −0 into 0.
    inner_nodes = np.flatnonzero(np.diff(layout.child_ptr))

    for node in inner_nodes[1:].tolist():
        under = _leaves_under(layout, node)
        reaching = np.flatnonzero(masses[:, node])
        futures = scenarios[reaching][:, under] / masses[reaching, node, None]
        _, distinct = np.unique(futures.round(_DIGITS), axis=0, return_index=True)

        for first, future in itertools.product(reaching.tolist(), sorted(distinct)):
            pasted = scenarios[first].copy()
            pasted[under] = masses[first, node] * futures[future]
            key = _key(pasted)
            if key in in_hull:
                continue
            gap = _gap_to_hull(hull, pasted)
            size = np.abs(gap).max()
            if size > tol:
                number = node if layout.numbers is None else int(layout.numbers[node])
                return Stability(False, number, first, int(reaching[future]), pasted, gap / size)
            in_hull.add(key)
    return Stability(True)


class PathScenarios(RiskMeasure):
    """A `WorstScenario` over the leaves, as the branch probabilities that each scenario implies.

    At a node, the scenarios that reach it count. Where none does, the tree's own branches do. The
    methods take any layout of the same shape, whatever its cash.

    Attributes:
        branches: For each scenario and node, the node's probability given its parent.
        counted: For each scenario and node, whether the scenario counts there.
    """

    coherent = True

    def __init__(self, layout: Layout, measure: WorstScenario) -> None:
        if not measure.coherent:
            raise ValueError(
                "scenarios over whole paths cannot be conditioned with penalties: a penalty on a "
                "whole path says nothing of the risk at a later node. Leave the penalties out"
            )
        self._n_outcomes = internals(measure).n_outcomes
        masses = _masses(layout, measure.scenarios)
        parent_masses = masses[:, np.maximum(layout.parent, 0)]
        own = np.broadcast_to(layout.probability, masses.shape).copy()
        self.branches = np.divide(masses, parent_masses, out=own, where=parent_masses > 0)
        self.counted = (masses > 0) | ~masses.any(axis=0)

    def __repr__(self) -> str:
        return f"WorstScenario of {len(self.branches)} scenarios"

    def sweep(self, layout: Layout, nested: bool, stop: int, after: Floats) -> Iterator[Floats]:
        """Do the work of `Recursion.sweep`."""
        for time in reversed(range(stop)):
            means = self._means(layout, time, after)
            worst = np.where(self.counted[:, layout.levels[time]], means, np.inf).min(axis=0)
            after = worst if nested else means
            yield worst

    def worst_branches(self, layout: Layout, time: int, after: Floats) -> Floats:
        """Return the probabilities of the branches leaving ``time`` in the nested worst case."""
        level, below = layout.levels[time : time + 2]
        means = self._means(layout, time, after)
        worst = np.where(self.counted[:, level], means, np.inf).argmin(axis=0)
        worst_of_parent = worst[layout.parent[below] - level.start]
        return self.branches[worst_of_parent, np.arange(below.start, below.stop)]

    def _means(self, layout: Layout, time: int, after: Floats) -> Floats:
        """Return, for each scenario and node of ``time``, the mean worth of the node's children."""
        ptr = layout.branch_ptr(time)
        terms = self.branches[:, layout.levels[time + 1]] * layout.worth(time + 1, after)
        is_inner = np.diff(ptr) > 0
        means = np.zeros((len(terms), len(is_inner)))
        means[:, is_inner] = np.add.reduceat(terms, ptr[:-1][is_inner], axis=1)
        return means


def _masses(layout: Layout, scenarios: Floats) -> Floats:
    """Return the probability of reaching each node under each scenario."""
    masses = np.zeros((len(scenarios), len(layout.cash)))
    masses[:, layout.leaves] = scenarios
    return np.array([subtree_sums(layout.child_ptr, row) for row in masses])


def _leaves_under(layout: Layout, node: int) -> Bools:
    marks = np.zeros(len(layout.cash))
    marks[node] = 1
    return path_sums(layout.child_ptr, marks)[layout.leaves] > 0


def _key(probabilities: Floats) -> bytes:
    return probabilities.round(_DIGITS).tobytes()


def _gap_to_hull(hull: Floats, pasted: Floats) -> Floats:
    """Return the step from ``pasted`` to its projection onto the hull, which separates the two.

    ``hull`` has a column for each scenario, and a last row of ones that makes weights sum to 1.
    """
    from scipy.optimize import nnls

    target = np.append(pasted, 1.0)
    weights, _ = nnls(hull, target, maxiter=100 * max(hull.shape))
    return (hull @ weights - target)[:-1]
