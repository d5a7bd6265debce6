"""Scenario trees of any shape.

The final payoff at a leaf is the sum of the cash flows on the path to it.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, check_number, internals
from rsmdp.measures import Numbers, RiskMeasure, WorstScenario, check_measure
from rsmdp.model import ModelLike, Start
from rsmdp.policies import PolicyLike
from rsmdp.trees._dynamic import Dynamic, Measures
from rsmdp.trees._from_mdp import layout_from_mdp
from rsmdp.trees._from_nested import Nested, check_same_shape, layout_from_nested, leaf_values
from rsmdp.trees._from_parents import Parents, layout_from_parents
from rsmdp.trees._json import JsonSource, layout_from_json, to_json
from rsmdp.trees._layout import MAX_NODES, Layout, path_products, with_final_payoffs
from rsmdp.trees._pasting import PathScenarios, Stability, check_stability
from rsmdp.trees._recursion import Stages
from rsmdp.trees._tree_recursion import TreeRecursion

_SAME_PROBABILITY = 1e-9  # The relative gap within which two trees' probabilities are the same.


class ScenarioTree(Dynamic):
    """An immutable tree of scenarios, with a probability on each branch and cash at any node.

    Build one with `from_nested`, `from_parents`, `from_json` or `from_mdp`. Results list the nodes
    of each time from left to right. Nodes are numbered in that order, time after time, unless
    `from_parents` numbered them.

    Examples:
        >>> import rsmdp
        >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12, 14], [-20, 22, 22]])
        >>> tree.conditional_risk(rsmdp.ExpectedShortfall(tail=2 / 3))[:2]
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
    def from_nested(cls, payoffs: Nested, probabilities: Nested | None = None) -> Self:
        """Build a tree from nested lists or an array, with one level of nesting per step.

        Args:
            payoffs: A node is a number (a leaf), a list (its children), or a dictionary with some
                of the keys ``children``, ``payoff`` or ``cash_flow``, ``probability`` (given the
                parent) and ``name``. Siblings without a probability share equally what is left.
            probabilities: One number per leaf, nested alike. If they sum to 1 they are those of
                whole paths; otherwise each is that of the last step.

        Returns:
            The tree.

        Raises:
            ModelError: A node is of no known form, a number is not finite, the probabilities do not
                sum to 1, or the tree is too large. The message names the node.

        Examples:
            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[-10, 12], [4, 6]], [[0.1, 0.9], [0.5, 0.5]])
            >>> tree.depth, tree.probabilities.tolist()
            (2, [0.05, 0.45, 0.25, 0.25])
        """
        return cls(layout_from_nested(payoffs, probabilities))

    @classmethod
    def from_parents(
        cls,
        parents: Parents,
        payoffs: Numbers,
        probabilities: Numbers | None = None,
        *,
        names: Iterable[object] | None = None,
    ) -> Self:
        """Build a tree from arrays with one entry per node, in any order.

        Args:
            parents: The number of each node's parent; −1 for the root.
            payoffs: The cash received at each node, or at each leaf in ascending order.
            probabilities: Of each node given its parent. By default siblings are equally likely.
            names: For display.

        Returns:
            The tree, whose nodes keep these numbers.

        Raises:
            ModelError: There is not exactly one root, the parents form a cycle, the lengths differ,
                or the probabilities of a node's branches do not sum to 1.

        Examples:
            The root pays −1, and its two children 0 and 5.

            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_parents([-1, 0, 0], [-1, 0, 5], [1, 0.2, 0.8])
            >>> tree.payoffs.tolist()
            [-1.0, 4.0]
        """
        return cls(layout_from_parents(parents, payoffs, probabilities, names))

    @classmethod
    def from_json(cls, source: JsonSource, *, encoding: str | None = None) -> Self:
        """Read a tree from a path, an open file, or JSON text.

        The JSON is what `from_nested` takes as ``payoffs``, or an object whose keys are the
        arguments of `from_nested` or of `from_parents`. The encoding is detected by default.

        Returns:
            The tree.

        Raises:
            ModelError: The text is not valid JSON, or does not describe a tree.
            OSError: The file cannot be read.

        Examples:
            >>> import rsmdp
            >>> rsmdp.ScenarioTree.from_json("[[-10, 12, 14], [-20, 22, 22]]")
            ScenarioTree(depth=2, n_nodes=9, n_leaves=6)
        """
        return cls(layout_from_json(source, encoding))

    @classmethod
    def from_mdp(
        cls,
        model: ModelLike,
        policy: PolicyLike | None = None,
        *,
        horizon: int | None = None,
        start: Start | None = None,
        discount: float = 1.0,
        terminal_reward: Numbers | None = None,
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

        Returns:
            The tree, with the states' labels as the names of its nodes.

        Raises:
            ModelError: The policy is missing where there is a choice, does not fit the model, or
                depends on the reward so far; or the tree would have more than ``max_nodes``.
            ValueError: The horizon or the discount is not valid.

        Examples:
            Two tosses of a coin that pays 0 or 1:

            >>> import rsmdp
            >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
            >>> rsmdp.ScenarioTree.from_mdp(coin, horizon=2).payoffs.tolist()
            [0.0, 1.0, 1.0, 2.0]
        """
        return cls(
            layout_from_mdp(model, policy, horizon, start, discount, terminal_reward, max_nodes)
        )

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the tree as JSON that `from_json` reads, and write it to ``path`` if given.

        Returns:
            The JSON text.

        Raises:
            OSError: The file cannot be written.

        Examples:
            >>> import rsmdp
            >>> text = rsmdp.ScenarioTree.from_nested([[1, 2], 3]).to_json()
            >>> rsmdp.ScenarioTree.from_json(text).n_leaves
            3
        """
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
        recursion = self._recursion()
        return [recursion.numbers(time) for time in range(self.depth + 1)]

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
        return path_products(layout.child_ptr, layout.probability)[layout.leaves]

    def with_payoffs(self, payoffs: Nested) -> Self:
        """Return the same branches with other final payoffs, and no inner cash or discounting.

        ``payoffs`` has one number for each of the `leaves`, flat or nested like the tree.

        Returns:
            A new tree.

        Raises:
            ModelError: The payoffs do not fit the leaves, or are not finite.

        Examples:
            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[1, 2], [3, 4]])
            >>> tree.with_payoffs(tree.payoffs - 1).payoffs.tolist()
            [0.0, 1.0, 2.0, 3.0]
        """
        values = leaf_values(self._layout, payoffs, "payoffs")
        return type(self)(with_final_payoffs(self._layout, values))

    def stability(
        self, scenarios: WorstScenario | Iterable[Nested], *, tol: float = 1e-9
    ) -> Stability:
        """Test whether the mixtures of some scenarios are stable under pasting.

        To paste two scenarios is to follow one up to a node, and the other from there on. If that
        always gives a mixture of the scenarios, their worst mean is time-consistent.

        Args:
            scenarios: A `WorstScenario`, or a list of probabilities of the `leaves`, each flat or
                nested like the tree.
            tol: How far from a mixture a pasted probability may be.

        Returns:
            Whether they are stable and, if not, a pasting that shows it.

        Raises:
            ValueError: The scenarios are not probabilities of the leaves.

        Examples:
            >>> import rsmdp
            >>> tree = rsmdp.ScenarioTree.from_nested([[1, 2], [3, 4]])
            >>> tree.stability([[0.4, 0.1, 0.4, 0.1], [0.1, 0.4, 0.1, 0.4]]).stable
            False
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

    def _recursion(self) -> TreeRecursion:
        return TreeRecursion(self._layout)

    def _stages(self, measure: Measures) -> Stages:
        if isinstance(measure, RiskMeasure):
            measure = check_measure(measure)
        if isinstance(measure, WorstScenario):
            is_over_paths = internals(measure).n_outcomes == self.n_leaves
            if is_over_paths and self.depth > 1:
                return [PathScenarios(self._layout, measure)] * self.depth
        return super()._stages(measure)

    def _check_alike(self, other: Dynamic) -> None:
        recursion = internals(other).recursion
        if not isinstance(recursion, TreeRecursion):
            raise ModelError(f"the other payoff must be on a ScenarioTree, found {other!r}")
        mine, theirs = self._layout, recursion.layout
        check_same_shape(mine.child_ptr, theirs.child_ptr, "the other payoff")

        same = np.isclose(mine.probability, theirs.probability, rtol=_SAME_PROBABILITY, atol=0)
        if not same.all():
            node = int(np.argmin(same))
            raise ModelError(
                f"{mine.describe(node)} has the probability {mine.probability[node]:.10g} in one "
                f"tree and {theirs.probability[node]:.10g} in the other; they must be the same"
            )
