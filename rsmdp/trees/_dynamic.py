"""The risk methods that scenario trees and lattices share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from rsmdp._core import Floats, Ints, internals
from rsmdp.measures import DualSolution, MeasureLike, as_measure, check_measure, parse_measure
from rsmdp.trees._consistency import Consistency, check_consistency
from rsmdp.trees._from_nested import Nested
from rsmdp.trees._recursion import Branches, Recursion, Stages

#: One measure, or one for each step.
Measures = MeasureLike | Sequence[MeasureLike] | Iterator[MeasureLike]


class TreeInternals(NamedTuple):
    """What tables and pictures may use of a tree or a lattice; ``internals(tree)`` returns it.

    Attributes:
        numbers: Returns the numbers of the nodes of one time.
        branches: Returns the branches that leave one time.
        fitting_depth: Takes the most nodes and the most steps to show, and returns the last time
            that fits; 1 even if that does not.
        has_inner_cash: Tells whether any node but a leaf pays cash.
        root_cash: What the root pays.
        recursion: All of its computations, for use within this package.
    """

    numbers: Callable[[int], Ints]
    branches: Callable[[int], Branches]
    fitting_depth: Callable[[int, int], int]
    has_inner_cash: Callable[[], bool]
    root_cash: float
    recursion: Recursion


class Dynamic(ABC):
    """A payoff that is revealed over time, and its dynamic risks."""

    __slots__ = ()

    @property
    @abstractmethod
    def depth(self) -> int:
        """The last time; the root is at time 0."""

    @property
    @abstractmethod
    def payoffs(self) -> Floats:
        """The final payoff at each leaf."""

    def conditional_risk(
        self, measure: Measures = None, *, remaining: bool = False
    ) -> list[Floats]:
        """Return the risk of the final payoff given each node, as one array per time.

        This is the naive dynamic measure, which need not be time-consistent.

        Args:
            measure: One measure, or one for each of the times 0 to ``depth - 1``.
            remaining: Count only the cash that comes after each node, not discounted to time 0.

        Returns:
            The risks of the nodes of each time, from the root to the leaves. A loss is positive.

        Raises:
            ValueError: A measure is unknown, or a list does not have one for each step.

        Examples:
            Both nodes of time 1 are acceptable, and yet the root is not.

            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
            >>> [risks.round(6).tolist() for risks in tree.conditional_risk("es:2/3")[:2]]
            [[1.0], [-1.0, -1.0]]
        """
        return self._risks(measure, nested=False, remaining=remaining)

    def nested_risk(self, measure: Measures = None, *, remaining: bool = False) -> list[Floats]:
        """Return the risk by backward recursion, one step at a time, as one array per time.

        It is always time-consistent. The arguments are those of `conditional_risk`.

        Returns:
            The risks of the nodes of each time, from the root to the leaves. A loss is positive.

        Raises:
            ValueError: A measure is unknown, or a list does not have one for each step.

        Examples:
            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
            >>> [risks.round(6).tolist() for risks in tree.nested_risk("es:2/3")[:2]]
            [[-1.0], [-1.0, -1.0]]
        """
        return self._risks(measure, nested=True, remaining=remaining)

    def worst_case(self, measure: Measures = None) -> DualSolution:
        """Return the leaves' probabilities q, and the penalty, that attain the nested value.

        ``-nested_risk(measure)[0][0]`` equals ``q @ payoffs + penalty``.

        Returns:
            The worst-case ``probabilities`` of the leaves, and the ``penalty``.

        Raises:
            ValueError: A measure is not monotone, cash-additive and convex.

        Examples:
            Nested over two steps, the worse half of the worse half is one leaf.

            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[1, 2], [3, 4]])
            >>> tree.worst_case("es:0.5").probabilities.tolist()
            [1.0, 0.0, 0.0, 0.0]
        """
        stages = self._stages(measure)
        for stage in stages:
            internals(stage).require_dual()
        recursion = self._recursion()
        after = recursion.solve(stages, nested=True)
        q = recursion.worst_paths(stages, after)
        if all(stage.coherent for stage in stages):
            return DualSolution(q, 0.0)
        value = recursion.total(0, after[0])[0]
        return DualSolution(q, float(q @ (value - self.payoffs)))

    def consistency(
        self,
        measure: Measures = None,
        other: "Dynamic | Nested | None" = None,
        *,
        nested: bool = False,
        lookahead: int | None = None,
        tol: float = 1e-9,
    ) -> Consistency:
        """Find the nodes where ρ_t(X) ≠ ρ_t(−ρ_s(X)) for a later time s.

        Here ρ_t is the risk at time t. Where the two sides differ, the risk of the payoff is not
        the risk of its later risks, so a judgement made now is contradicted later.

        Args:
            measure: As in `conditional_risk`.
            other: A second payoff, to find where the preference between the two reverses: a tree
                of the same shape, or what `with_payoffs` takes.
            nested: Take ρ to be the nested risk instead of the conditional one.
            lookahead: The largest s − t to try. By default all, or 1 beyond depth 64.
            tol: Gaps below this share of the largest cash at stake after a node are rounding.

        Returns:
            The nodes at which that happens, and those at which a preference reverses.

        Raises:
            ModelError: The other payoff has another shape or other probabilities.
            ValueError: A measure is unknown, or a list does not have one for each step.

        Examples:
            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
            >>> [(each.time, round(each.gap, 6)) for each in tree.consistency("es:2/3").violations]
            [(0, 2.0)]
            >>> len(tree.consistency("es:2/3", nested=True).violations)
            0
        """
        stages = self._stages(measure)
        second = None
        if other is not None:
            if not isinstance(other, Dynamic):
                other = self.with_payoffs(other)
            self._check_alike(other)
            second = internals(other).recursion.suited_to(stages)
        first = self._recursion().suited_to(stages)
        return check_consistency(first, stages, second, nested, lookahead, tol)

    @abstractmethod
    def with_payoffs(self, payoffs: Nested) -> Self:
        """Return the same shape and probabilities with other final payoffs."""

    def __internals__(self) -> TreeInternals:
        recursion = self._recursion()
        return TreeInternals(
            numbers=recursion.numbers,
            branches=recursion.branches,
            fitting_depth=recursion.fitting_depth,
            has_inner_cash=recursion.has_inner_cash,
            root_cash=float(recursion.total(0, np.zeros(1))[0]),
            recursion=recursion,
        )

    def _risks(self, measure: Measures, nested: bool, remaining: bool) -> list[Floats]:
        stages = self._stages(measure)
        recursion = self._recursion()
        if not remaining:
            recursion = recursion.suited_to(stages)
        value_of = recursion.remaining if remaining else recursion.total

        risks = recursion.solve(stages, nested)
        for time, after in enumerate(risks):  # In place, so that a large lattice is held only once.
            risks[time] = 0.0 - value_of(time, after)
        return risks

    def _stages(self, measure: Measures) -> Stages:
        """Return the measure of each time before the last."""
        if isinstance(measure, str):
            return [parse_measure(measure)] * self.depth
        if not isinstance(measure, list | tuple | Iterator | np.ndarray):
            return [check_measure(measure)] * self.depth
        stages = [as_measure(stage) for stage in measure]
        if len(stages) != self.depth:
            raise ValueError(
                f"found {len(stages)} measures, expected one measure or {self.depth}, one per step"
            )
        return stages

    @abstractmethod
    def _recursion(self) -> Recursion:
        """Return the object that does the computations."""

    @abstractmethod
    def _check_alike(self, other: "Dynamic") -> None:
        """Raise unless ``other`` has the same shape and probabilities."""
