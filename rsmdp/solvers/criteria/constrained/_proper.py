"""Which policies count under the total reward, as far as the transition graph tells.

A *resting* row lies in an end component in which no reward and no limited cost is paid. A *proper*
policy surely terminates or comes to rest, so its totals are finite. Only those count. A *circling*
row lies in any end component, so a policy can take it again and again for ever.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Graph, Ints, ModelError
from rsmdp.model import MDP, names_of, table_of, with_sink
from rsmdp.solvers.criteria._visits import reachable_from
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs


class EndComponents(NamedTuple):
    """A label for each state, or −1 outside them all, and marks on the rows that stay inside."""

    label: Ints
    rows: Bools


class ProperPolicies:
    """The rows of a model, sorted by what a proper policy can do with them.

    Attributes:
        circling: Marks the circling rows.
        resting: Marks the resting rows.
        usable: Marks the rows after which a policy can still be proper.
        rows: The row of each state under one proper policy.

    Raises:
        ModelError: From some start there is no proper policy.
    """

    def __init__(self, mdp: MDP, payoffs: RowPayoffs) -> None:
        self.table = table_of(mdp)
        self.mdp = mdp
        self.pays_nothing: Bools = payoffs.sizes.sum(axis=0) == 0
        self._payoffs = payoffs
        self._graph = Graph(with_sink(self.table))

        self.circling = self.end_components(np.ones(self.table.n_rows, bool)).rows
        self.resting = self.end_components(self.circling & self.pays_nothing).rows
        can_end, self.rows, self.usable = self.ending(self.resting)
        stuck = ~can_end & (mdp.initial > 0)
        if stuck.any():
            raise ModelError(
                f"from {names_of(mdp).state(int(stuck.argmax()))} no policy is sure to end or to "
                "come to rest where nothing is paid, so the totals are not finite. Use a discount, "
                "a horizon or the long run"
            )

    def end_components(self, rows: Bools) -> EndComponents:
        """Return the end components that these rows form. Termination is not one of them."""
        if not rows.any():
            return EndComponents(np.full(self.table.n_states, -1), rows)
        label, inner = self._graph.end_components(self._without_sink(rows))
        return EndComponents(label[: self.table.n_states], inner[: self.table.n_rows])

    def towards(self, targets: Ints, rows: Bools) -> Ints:
        """Return for each state one of the ``rows`` that leads closer to the ``targets``, or −1."""
        _, via = self._graph.backward_search(
            targets, np.zeros(len(targets)), self._without_sink(rows)
        )
        return via[: self.table.n_states]

    def ending(self, resting: Bools) -> tuple[Bools, Ints, Bools]:
        """Find where a policy can surely terminate, or come to rest on these rows.

        Returns marks on those states, a row for each state that does so (elsewhere its first), and
        marks on the rows that never leave those states.
        """
        table = self.table
        n_states = table.n_states
        if not self.circling.any():  # Every policy terminates.
            return np.ones(n_states, bool), table.state_ptr[:-1], np.ones(table.n_rows, bool)

        sink = np.arange(n_states, self._graph.table.n_states)
        targets = np.append(np.unique(table.row_state[resting]), sink)
        can_end, rows, usable = _surely_reaching(self._graph, targets)
        rows[table.row_state[resting]] = np.flatnonzero(resting)
        rows = np.where(rows[:n_states] >= 0, rows[:n_states], table.state_ptr[:-1])
        return can_end[:n_states], rows, usable[: table.n_rows]

    @cached_property
    def relevant(self) -> Bools:
        """Marks the states that a proper policy can reach from the start."""
        return self._reachable(self.usable)

    @cached_property
    def leaves_some_out(self) -> bool:
        """Whether some policy from the start is not proper."""
        return bool((self._reachable_circling & ~self.resting).any())

    @cached_property
    def may_leave_better_out(self) -> bool:
        """Whether a policy that is not proper might meet the limits and earn more.

        It cannot if circling lowers no signed cost, and loses reward wherever it raises none.
        """
        if not self.leaves_some_out:
            return False
        rewards, costs = self._payoffs.means[0], self._payoffs.means[1:]
        if (costs[:, self._reachable_circling] < 0).any():
            return True
        free = self.end_components(self._reachable_circling & ~costs.any(axis=0)).rows
        return bool((free & (rewards >= 0) & ~self.pays_nothing).any())

    @cached_property
    def _reachable_circling(self) -> Bools:
        if not self.circling.any():
            return self.circling
        reachable = self._reachable(np.ones(self.table.n_rows, bool))
        return self.circling & reachable[self.table.row_state]

    def _reachable(self, rows: Bools) -> Bools:
        closed = self._graph.table
        reachable = reachable_from(
            closed, closed.padded(self.mdp.initial), self._without_sink(rows)
        )
        return reachable[: self.table.n_states]

    def _without_sink(self, rows: Bools) -> Bools:
        """Extend marks on the model's rows by none on the sink's row, if there is one."""
        return np.append(rows, np.zeros(self._graph.table.n_rows - len(rows), bool))


def _surely_reaching(graph: Graph, targets: Ints) -> tuple[Bools, Ints, Bools]:
    """Find where some policy reaches the ``targets`` with probability 1.

    Returns marks on those states, such a policy's row in each (−1 if none), and marks on the rows
    that never leave those states.
    """
    usable = np.ones(graph.table.n_rows, bool)
    while True:
        target, rows = graph.backward_search(targets, np.zeros(len(targets)), usable)
        least_target, _ = graph.successor_range(target)
        staying = usable & (least_target >= 0)
        if np.array_equal(staying, usable):
            return target >= 0, rows, usable
        usable = staying
