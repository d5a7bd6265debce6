"""The risk methods that scenario trees and lattices share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.measures import DualSolution, MeasureLike, RiskMeasure, as_measure
from rsmdp.trees._consistency import Consistency, check_consistency
from rsmdp.trees._recursion import Recursion

Measures = MeasureLike | Sequence[MeasureLike]


class Branches(NamedTuple):
    """The branches that leave the nodes of one time."""

    sources: Ints  # The position of each branch's start among the nodes of that time.
    targets: Ints  # The position of its end among the nodes of the next time.
    probabilities: Floats
    cash: Floats


class TreeInternals(NamedTuple):
    """What tables and pictures may use of a tree or a lattice; ``internals(tree)`` returns it.

    Write ``internals(tree).branches(time)`` for ``tree._branches(time)``, and likewise for every
    field. ``root_cash`` stands for ``tree._layout.cash[0]`` and ``tree._total(0, zeros)[0]``.

    Attributes:
        numbers: Returns the numbers of the nodes of one time.
        branches: Returns the branches that leave one time.
        fitting_depth: Takes the most nodes and the most steps to show, and returns the last time
            that fits; 1 even if that does not.
        has_inner_cash: Tells whether any node but a leaf pays cash.
        root_cash: What the root pays.
    """

    numbers: Callable[[int], Ints]
    branches: Callable[[int], Branches]
    fitting_depth: Callable[[int, int], int]
    has_inner_cash: Callable[[], bool]
    root_cash: float


class Dynamic(Recursion):
    """A payoff that is revealed over time, and its dynamic risks."""

    __slots__ = ()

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
        """
        return self._risks(measure, nested=False, remaining=remaining)

    def nested_risk(self, measure: Measures = None, *, remaining: bool = False) -> list[Floats]:
        """Return the risk by backward recursion, one step at a time, as one array per time.

        It is always time-consistent. The arguments are those of `conditional_risk`.
        """
        return self._risks(measure, nested=True, remaining=remaining)

    def worst_case(self, measure: Measures = None) -> DualSolution:
        """Return the leaves' probabilities q, and the penalty, that attain the nested value.

        ``-nested_risk(measure)[0][0]`` equals ``q @ payoffs + penalty``.
        """
        stages = self._stages(measure)
        for stage in stages:
            stage._require_dual()
        after = self._after(stages, nested=True)
        q = self._worst_paths(stages, after)
        if all(stage.coherent for stage in stages):
            return DualSolution(q, 0.0)
        return DualSolution(q, float(q @ (self._total(0, after[0])[0] - self.payoffs)))

    def consistency(
        self,
        measure: Measures = None,
        other: Any = None,
        *,
        nested: bool = False,
        lookahead: int | None = None,
        tol: float = 1e-9,
    ) -> Consistency:
        """Find the nodes where ρ_t(X) ≠ ρ_t(−ρ_s(X)) for a later time s.

        Args:
            measure: As in `conditional_risk`.
            other: A second payoff, to find where the preference between the two reverses: a tree
                of the same shape, or what `with_payoffs` takes.
            nested: Take ρ to be the nested risk instead of the conditional one.
            lookahead: The largest s − t to try. By default all, or 1 beyond depth 64.
            tol: Gaps below this share of the largest cash at stake after a node are rounding.
        """
        stages = self._stages(measure)
        if other is not None:
            other = other if isinstance(other, Dynamic) else self.with_payoffs(other)
            self._check_alike(other)
            other = other._for(stages)
        return check_consistency(self._for(stages), stages, other, nested, lookahead, tol)

    @abstractmethod
    def with_payoffs(self, payoffs: Any) -> Self:
        """Return the same shape and probabilities with other final payoffs."""

    def __internals__(self) -> TreeInternals:
        root_cash = float(self._total(0, np.zeros(1))[0])
        return TreeInternals(
            self._numbers, self._branches, self._fitting_depth, self._has_inner_cash, root_cash
        )

    def _risks(self, measure: Measures, nested: bool, remaining: bool) -> list[Floats]:
        stages = self._stages(measure)
        tree = self if remaining else self._for(stages)
        values = tree._after(stages, nested)
        for time, after in enumerate(values):
            values[time] = 0.0 - (
                tree._rest(time, after) if remaining else tree._total(time, after)
            )
        return values

    def _stages(self, measure: Any) -> list[RiskMeasure]:
        """Return the measure of each time before the last."""
        if not isinstance(measure, list | tuple | Iterator | np.ndarray):
            return [as_measure(measure)] * self.depth
        stages = [as_measure(stage) for stage in measure]
        if len(stages) != self.depth:
            raise ValueError(
                f"found {len(stages)} measures, expected one measure or {self.depth}, one per step"
            )
        return stages

    def _fitting_depth(self, most_nodes: int, most_times: int) -> int:
        """Return the last time up to which the nodes can all be shown; 1 even if they cannot."""
        last = min(self.depth, most_times)
        totals = np.cumsum([len(self._numbers(time)) for time in range(last + 1)])
        return max(int((totals <= most_nodes).sum()) - 1, min(last, 1))

    def _has_inner_cash(self) -> bool:
        return False

    def _for(self, stages: list[RiskMeasure]) -> Self:
        """Return the form of this payoff to which ``stages`` can be applied node by node."""
        return self

    def _rest(self, time: int, after: Floats) -> Floats:
        """Turn ``after`` into the value of the cash still to come."""
        return after

    @abstractmethod
    def _worst_paths(self, stages: list[RiskMeasure], after: list[Floats]) -> Floats:
        """Multiply the worst-case probabilities of each step along the paths."""

    @abstractmethod
    def _check_alike(self, other: Any) -> None:
        """Raise unless ``other`` has the same shape and probabilities."""

    @abstractmethod
    def _branches(self, time: int) -> Branches:
        """Return the branches that leave ``time``: from which index, to which, chance and cash."""
