"""Scenario trees of any shape.

The final payoff at a leaf is the sum of the cash flows on the path to it. Nested risk takes time
and memory linear in the nodes; conditional risk takes the leaves times the depth.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError, check_number, pointers
from rsmdp.measures import RiskMeasure, WorstScenario, check_measure
from rsmdp.model import ModelLike
from rsmdp.policies import PolicyLike
from rsmdp.trees._dynamic import Branches, Dynamic
from rsmdp.trees._from_mdp import layout_from_mdp
from rsmdp.trees._from_nested import check_same_shape, layout_from_nested, leaf_values
from rsmdp.trees._from_parents import layout_from_parents
from rsmdp.trees._json import layout_from_json, to_json
from rsmdp.trees._layout import MAX_NODES, Layout, along_paths, finish
from rsmdp.trees._pasting import PathScenarios, Stability, check_stability
from rsmdp.trees._recursion import LEAST_PROBABILITY


class ScenarioTree(Dynamic):
    """An immutable tree of scenarios, with a probability on each branch and cash at any node.

    Build one with `from_nested`, `from_parents`, `from_json` or `from_mdp`. Results list the nodes
    of each time from left to right. Nodes are numbered in that order, time after time, unless
    `from_parents` numbered them.

    Examples:
        >>> from rsmdp.measures import ExpectedShortfall
        >>> tree = ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
        >>> tree.conditional_risk(ExpectedShortfall(tail=2 / 3))[:2]
        [array([1.]), array([-1., -1.])]
    """

    __slots__ = ("_layout",)

    def __init__(self, _layout: Layout | None = None, /) -> None:
        if not isinstance(_layout, Layout):
            raise TypeError(
                "build a tree with ScenarioTree.from_nested, from_parents, from_json or from_mdp"
            )
        self._layout = _layout

    @classmethod
    def from_nested(cls, payoffs: Any, probabilities: Any = None) -> Self:
        """Build a tree from nested lists or an array, with one level of nesting per step.

        Args:
            payoffs: A node is a number (a leaf), a list (its children), or a dictionary with some
                of the keys ``children``, ``payoff`` or ``cash_flow``, ``probability`` (given the
                parent) and ``name``. Siblings without a probability share equally what is left.
            probabilities: One number per leaf, nested alike. If they sum to 1 they are those of
                whole paths; otherwise each is that of the last step.
        """
        return cls(layout_from_nested(payoffs, probabilities))

    @classmethod
    def from_parents(
        cls,
        parents: Any,
        payoffs: Any,
        probabilities: Any = None,
        *,
        names: Iterable[Any] | None = None,
    ) -> Self:
        """Build a tree from arrays with one entry per node, in any order.

        Args:
            parents: The number of each node's parent; −1 for the root.
            payoffs: The cash received at each node, or at each leaf in ascending order.
            probabilities: Of each node given its parent. By default siblings are equally likely.
            names: For display.
        """
        return cls(layout_from_parents(parents, payoffs, probabilities, names))

    @classmethod
    def from_json(cls, source: Any, *, encoding: str | None = None) -> Self:
        """Read a tree from a path, an open file, or JSON text.

        The JSON is what `from_nested` takes as ``payoffs``, or an object whose keys are the
        arguments of `from_nested` or of `from_parents`. The encoding is detected by default.
        """
        return cls(layout_from_json(source, encoding))

    @classmethod
    def from_mdp(
        cls,
        model: ModelLike,
        policy: PolicyLike | None = None,
        *,
        horizon: int | None = None,
        start: Any = None,
        discount: float = 1.0,
        terminal_reward: Any = None,
        max_nodes: int = MAX_NODES,
    ) -> Self:
        """Unroll an MDP or an environment under a policy, with one branch per outcome.

        ``nested_risk(measure, remaining=True)`` is then the negative of the finite-horizon Bellman
        value at each node, and the root's conditional risk is that of the whole return.

        Args:
            model: An MDP or a Gymnasium environment.
            policy: (S,) actions, (S, A) probabilities, or either with a leading axis of times.
                Where both (S, A) and (H, S) fit, integers are actions and floats probabilities.
            horizon: The number of steps; by default that of a time-dependent policy.
            start: What `MDP.with_initial` takes; the model's own by default. If it is random,
                the root draws it in one extra step.
            discount: Applied between steps.
            terminal_reward: (S,) rewards for the state at the horizon, unless terminated.
            max_nodes: A larger tree is refused before it is built.
        """
        return cls(
            layout_from_mdp(model, policy, horizon, start, discount, terminal_reward, max_nodes)
        )

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the tree as JSON that `from_json` reads, and write it to ``path`` if given."""
        text = to_json(self._layout)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    @property
    def depth(self) -> int:
        """The last time; the root is at time 0."""
        return len(self._layout.levels) - 1

    @property
    def n_nodes(self) -> int:
        """The number of nodes, the root and the leaves included."""
        return len(self._layout.cash)

    @property
    def n_leaves(self) -> int:
        """The number of leaves, which is the number of paths."""
        return len(self._layout.leaves)

    @property
    def nodes(self) -> list[Ints]:
        """The numbers of the nodes, as one array per time in the order of every result."""
        return [self._numbers(time) for time in range(self.depth + 1)]

    @property
    def names(self) -> list[list[str | None]]:
        """The names of the nodes, laid out like `nodes`; in an unrolled MDP, the states."""
        layout = self._layout
        return [list(map(layout.label, range(each.start, each.stop))) for each in layout.levels]

    @property
    def leaves(self) -> Ints:
        """The numbers of the leaves: left to right, or ascending after `from_parents`."""
        layout = self._layout
        return layout.leaves.copy() if layout.numbers is None else layout.numbers[layout.leaves]

    @property
    def payoffs(self) -> Floats:
        """The final payoff at each of the `leaves`: all cash on its path, discounted."""
        return self._layout.past[self._layout.leaves]

    @property
    def probabilities(self) -> Floats:
        """The probability of reaching each of the `leaves`."""
        layout = self._layout
        return along_paths(layout.child_ptr, layout.probability, True)[layout.leaves]

    def with_payoffs(self, payoffs: Any) -> Self:
        """Return the same branches with other final payoffs, and no inner cash or discounting.

        ``payoffs`` has one number for each of the `leaves`, flat or nested like the tree.
        """
        layout, cash = self._layout, np.zeros(self.n_nodes)
        cash[layout.leaves] = leaf_values(layout, payoffs, "payoffs")
        probability = layout.probability.copy()
        return type(self)(
            finish(replace(layout, probability=probability, cash=cash, discounts=None))
        )

    def stability(self, scenarios: Any, *, tol: float = 1e-9) -> Stability:
        """Test whether the mixtures of some scenarios are stable under pasting.

        Args:
            scenarios: A `WorstScenario`, or a list of probabilities of the `leaves`, each flat or
                nested like the tree.
            tol: How far from a mixture a pasted probability may be.
        """
        if isinstance(scenarios, WorstScenario):
            scenarios = scenarios.scenarios
        if not isinstance(scenarios, Iterable):
            raise ModelError(
                f"scenarios must be a list of probability vectors, found {scenarios!r}"
            )
        rows = [
            leaf_values(self._layout, row, f"scenarios[{k}]") for k, row in enumerate(scenarios)
        ]
        tol = check_number("tol", tol, 0, ends="[)")
        return check_stability(self._layout, WorstScenario(rows).scenarios, tol)

    def __repr__(self) -> str:
        return f"ScenarioTree(depth={self.depth}, n_nodes={self.n_nodes}, n_leaves={self.n_leaves})"

    def _stages(self, measure: Any) -> list[RiskMeasure]:
        measure = check_measure(measure) if isinstance(measure, RiskMeasure) else measure
        over_paths = isinstance(measure, WorstScenario) and measure._n_outcomes == self.n_leaves
        if over_paths and self.depth > 1:
            return [PathScenarios(self._layout, measure)] * self.depth
        return super()._stages(measure)

    def _sweep(
        self, stages: list[RiskMeasure], nested: bool, stop: int, after: Floats
    ) -> Iterator[Floats]:
        if stages and isinstance(stages[0], PathScenarios):
            return stages[0].on(self._layout).sweep(nested, stop, after)
        return super()._sweep(stages, nested, stop, after)

    def _has_inner_cash(self) -> bool:
        return bool(self._layout.cash[np.diff(self._layout.child_ptr) > 0].any())

    def _discounted(self) -> bool:
        return self._layout.discounts is not None

    def _for(self, stages: list[RiskMeasure]) -> Self:
        # Cash already received can be set aside only under a cash-additive measure.
        if all(stage.cash_additive for stage in stages):
            return self
        return self.with_payoffs(self.payoffs)

    def _total(self, time: int, after: Floats) -> Floats:
        layout = self._layout
        return layout.past[layout.levels[time]] + layout.scales[time] * after

    def _label(self, time: int, index: int) -> str | None:
        return self._layout.label(self._layout.levels[time].start + index)

    def _last(self) -> Floats:
        last = self._layout.levels[-1]
        return np.zeros(last.stop - last.start)

    def _children(self, time: int, all_count: bool = False) -> tuple[Ints, Bools | slice, Bools]:
        """Return the segments of the inner nodes' possible children, those children and nodes."""
        layout = self._layout
        ptr, below = layout.branch_ptr(time), layout.levels[time + 1]
        inner = ptr[1:] > ptr[:-1]
        if not inner.all():
            ptr = np.append(ptr[:-1][inner], ptr[-1])
        possible = layout.probability[below] > 0
        if all_count or possible.all():
            return ptr, slice(None), inner
        return pointers(possible)[ptr], possible, inner

    def _step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        layout = self._layout
        if isinstance(measure, PathScenarios):
            return next(measure.on(layout).sweep(True, time + 1, later))
        ptr, possible, inner = self._children(time, isinstance(measure, WorstScenario))
        x, p = layout.worth(time + 1, later), layout.probability[layout.levels[time + 1]]
        after = np.zeros(len(inner))
        after[inner] = measure._values(x[possible], p[possible], ptr)
        return after

    def _conditional(self, stages: list[RiskMeasure], stop: int, after: Floats) -> Iterator[Floats]:
        # Each node owns a run of (x, p): its paths' later cash, and their probabilities given it.
        layout = self._layout
        x, p, lengths = after, np.ones(len(after)), np.ones(len(after), np.int64)
        for time in reversed(range(stop)):
            below = layout.levels[time + 1]
            if (cash := layout.cash[below]).any() or self._discounted():
                x = np.repeat(cash, lengths) + layout.discount(time + 1) * x
            branch = layout.probability[below]
            p = np.maximum(p * np.repeat(branch, lengths), LEAST_PROBABILITY)
            if not branch.all() and not isinstance(stages[time], WorstScenario):
                possible = np.repeat(branch > 0, lengths)
                x, p, lengths = x[possible], p[possible], lengths * (branch > 0)
            ptr = pointers(lengths)[layout.branch_ptr(time)]
            lengths = ptr[1:] - ptr[:-1]
            inner = lengths > 0
            after = np.zeros(len(inner))
            after[inner] = stages[time]._values(x, p, np.concatenate(([0], ptr[1:][inner])))
            yield after
            if not inner.all():  # A leaf is one path, with nothing to come.
                places = ptr[:-1][~inner]
                x, p = np.insert(x, places, 0.0), np.insert(p, places, 1.0)
                lengths = np.maximum(lengths, 1)

    def _worst_paths(self, stages: list[RiskMeasure], after: list[Floats]) -> Floats:
        layout = self._layout
        q = np.zeros(self.n_nodes)
        q[0] = 1.0
        for time, (measure, below) in enumerate(zip(stages, layout.levels[1:], strict=True)):
            if isinstance(measure, PathScenarios):
                q[below] = measure.worst_branches(time, after[time + 1])
                continue
            ptr, possible, _ = self._children(time, isinstance(measure, WorstScenario))
            x, p = layout.worth(time + 1, after[time + 1]), layout.probability[below]
            q[below][possible] = measure._gradient(x[possible], p[possible], ptr)
        return along_paths(layout.child_ptr, q, True)[layout.leaves]

    def _largest(self, time: int, later: Floats, own: Floats, all_count: bool) -> Floats:
        ptr, possible, inner = self._children(time, all_count)
        result = own.copy()
        result[inner] = np.maximum.reduceat(later[possible], ptr[:-1])
        return result

    def _stakes(self, all_count: bool) -> list[Floats]:
        layout, stakes = self._layout, [self._last()]
        for time in reversed(range(self.depth)):
            level, below = layout.levels[time : time + 2]
            later = np.abs(layout.cash[below]) + layout.discount(time + 1) * stakes[-1]
            stakes.append(self._largest(time, later, np.zeros(level.stop - level.start), all_count))
        return stakes[::-1]

    def _check_alike(self, other: Any) -> None:
        if not isinstance(other, ScenarioTree):
            raise ModelError(f"the other payoff must be on a ScenarioTree, found {other!r}")
        mine, theirs = self._layout, other._layout
        check_same_shape(mine.child_ptr, theirs.child_ptr, "the other payoff")
        if (differs := ~np.isclose(mine.probability, theirs.probability, 1e-9, 0)).any():
            node = int(np.argmax(differs))
            raise ModelError(
                f"{mine.describe(node)} has the probability {mine.probability[node]:.10g} in one "
                f"tree and {theirs.probability[node]:.10g} in the other; they must be the same"
            )

    def _numbers(self, time: int) -> Ints:
        level, numbers = self._layout.levels[time], self._layout.numbers
        return np.arange(level.start, level.stop) if numbers is None else numbers[level].copy()

    def _branches(self, time: int) -> Branches:
        layout = self._layout
        level, below = layout.levels[time : time + 2]
        sources = layout.parent[below] - level.start
        return Branches(
            sources, np.arange(len(sources)), layout.probability[below], layout.cash[below]
        )
