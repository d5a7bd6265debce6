"""Recombining binomial lattices: after t steps only the number of up moves matters.

A lattice of n steps stands for a tree of 2ⁿ paths, and has only (n + 1)(n + 2)/2 nodes.
"""

import operator
from typing import Self

import numpy as np

from rsmdp._core import Floats, ModelError, check_number, finite_array, vector
from rsmdp.measures import Numbers
from rsmdp.trees._dynamic import Dynamic
from rsmdp.trees._from_nested import Nested
from rsmdp.trees._lattice_recursion import LatticeRecursion, one_step_more
from rsmdp.trees._layout import MAX_NODES
from rsmdp.trees._tree import ScenarioTree

MAX_STEPS = 20_000


class BinomialLattice(Dynamic):
    """A payoff that depends on how many of n independent steps go up.

    It has the risk methods of `ScenarioTree`. Entry k at time t is the node after k up moves.

    Args:
        payoffs: The n + 1 final payoffs, after 0, 1, …, n up moves.
        probability: Of an up move.

    Examples:
        >>> import rsmdp
        >>> rsmdp.BinomialLattice([0, 3, 6]).nested_risk(rsmdp.ExpectedShortfall(tail=0.75))[:2]
        [array([-2.]), array([-1., -4.])]
    """

    __slots__ = ("_payoffs", "_probability")

    def __init__(self, payoffs: Numbers, *, probability: float = 0.5) -> None:
        count = operator.length_hint(payoffs)
        if count > MAX_STEPS + 1:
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
            p = one_step_more(p, self._probability)
        return p / p.sum()

    def with_payoffs(self, payoffs: Nested) -> Self:
        """Return the same lattice with other final payoffs.

        Returns:
            A new lattice.

        Raises:
            ValueError: There are not n + 1 finite payoffs.

        Examples:
            >>> import rsmdp
            >>> rsmdp.BinomialLattice([0, 3, 6]).with_payoffs([0, 0, 1]).payoffs.tolist()
            [0.0, 0.0, 1.0]
        """
        checked = vector("payoffs", payoffs, self.depth + 1, "number of up moves")
        return type(self)(checked, probability=self._probability)

    def to_tree(self) -> ScenarioTree:
        """Return the tree of all 2ⁿ paths, with the down move as each node's first branch.

        Returns:
            The tree.

        Raises:
            ModelError: The tree would have too many nodes.

        Examples:
            >>> import rsmdp
            >>> rsmdp.BinomialLattice([0, 3, 6]).to_tree().payoffs.tolist()
            [0.0, 3.0, 3.0, 6.0]
        """
        count = 2 ** (self.depth + 1) - 1
        if count > MAX_NODES:
            raise ModelError(
                f"the tree of {self.depth} steps would have more than {MAX_NODES:,} nodes. Use the "
                "lattice itself, which has the same risk methods"
            )
        nodes = np.arange(count)
        chances = np.where(nodes % 2, 1 - self._probability, self._probability)
        chances[0] = 1.0
        ups = np.bitwise_count(np.arange(2**self.depth))
        return ScenarioTree.from_parents((nodes - 1) // 2, self._payoffs[ups], chances)

    def __repr__(self) -> str:
        return f"BinomialLattice(depth={self.depth}, probability={self._probability})"

    def _recursion(self) -> LatticeRecursion:
        return LatticeRecursion(self._payoffs, self._probability)

    def _check_alike(self, other: Dynamic) -> None:
        if repr(other) != repr(self):
            raise ModelError(f"the other payoff must be on a {self!r}, found {other!r}")
