"""Turn choices for the nodes into a plan for the model's states."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Graph, Ints, gather_ranges, owners, pointers
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static.termination._reduced import (
    NO_ORIGIN,
    Reduced,
    best_resting_states,
)


class Choices(NamedTuple):
    """From the reward so far ``level`` up, a ``node`` takes a ``row``. The order is free.

    Every ordinary node has one entry whose level is -inf.
    """

    node: Ints
    level: Floats
    row: Ints

    @classmethod
    def of_rule(cls, rows: Ints) -> "Choices":
        """Return the choices of always taking these rows."""
        return cls(np.arange(len(rows)), np.full(len(rows), -np.inf), rows)

    def with_switches(self, nodes: Ints, levels: Floats, rows: Ints) -> "Choices":
        """Return these choices and further ones."""
        return Choices(
            np.append(self.node, nodes), np.append(self.level, levels), np.append(self.row, rows)
        )


def plan_of(reduced: Reduced, choices: Choices) -> StaticPolicy:
    """Return the plan that makes these choices. It depends on no time."""
    problem = reduced.problem
    is_decision = choices.node < reduced.start
    node = choices.node[is_decision]
    level = choices.level[is_decision]
    row = choices.row[is_decision]

    # Each choice is repeated for each state of its node.
    ordinary = np.flatnonzero((reduced.node >= 0) & (reduced.node < reduced.start))
    members = ordinary[np.argsort(reduced.node[ordinary], kind="stable")]
    member_ptr = pointers(np.bincount(reduced.node[ordinary], minlength=reduced.start))
    choice_ptr, places = gather_ranges(member_ptr, node)
    choice = owners(choice_ptr)
    state = members[places]
    action = problem.table.row_action[_rows_of_states(reduced, state, row[choice])]
    level = level[choice] - reduced.components.offset[state]

    order = np.lexsort((level, state))
    state, level, action = state[order], level[order], action[order].astype(np.int64)
    is_first = level == -np.inf
    actions = problem.table.row_action[reduced.fixed_rows].astype(np.int64)
    actions[state[is_first]] = action[is_first]
    is_switch = ~is_first & (np.diff(action, prepend=-1) != 0)
    return StaticPolicy(
        actions=actions[None, : problem.mdp.n_states],
        horizon=None,
        discount=1.0,
        switch_cell=state[is_switch],
        switch_level=level[is_switch],
        switch_action=action[is_switch],
    )


def _rows_of_states(reduced: Reduced, states: Ints, node_rows: Ints) -> Ints:
    """Return the model's row in each state, given that of its node."""
    rows = reduced.origin[node_rows]
    in_free_set = np.flatnonzero(reduced.components.free_label[states] >= 0)
    if not len(in_free_set):
        return rows

    # One search serves the first way out of every free set, another the second, and so on.
    ways_out, way = np.unique(node_rows[in_free_set], return_inverse=True)
    nodes = reduced.table.row_state[ways_out]
    rank = np.arange(len(ways_out)) - np.searchsorted(nodes, nodes)
    router = _Router(reduced)
    for turn in range(rank.max() + 1):
        entries = in_free_set[rank[way] == turn]
        rows[entries] = router.rows_towards(ways_out[rank == turn])[states[entries]]
    return rows


class _Router:
    """Finds the way within the free sets."""

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        components = reduced.components
        self._inner_rows = np.flatnonzero(components.is_inner)
        self._states = np.flatnonzero(components.free_label >= 0)
        inside = reduced.problem.table.until_leaving(components.free_label, self._inner_rows)
        self._graph = Graph(inside)
        is_ordinary = (reduced.node >= 0) & (reduced.node < reduced.start)
        self._resting_states = best_resting_states(components, reduced.node, is_ordinary)

    def rows_towards(self, ways_out: Ints) -> Ints:
        """Return a row for each state, with which its free set is left by one of these rows."""
        reduced = self._reduced
        components = reduced.components
        table = reduced.problem.table
        origins = reduced.origin[ways_out]
        rests = origins == NO_ORIGIN
        rows = np.full(table.n_states, -1)
        rows[table.row_state[origins[~rests]]] = origins[~rests]

        resting_nodes = reduced.table.row_state[ways_out[rests]]
        chosen = self._resting_states[np.isin(reduced.node[self._resting_states], resting_nodes)]
        is_resting = np.isin(components.resting_label, components.resting_label[chosen])
        rows[is_resting] = components.resting_row[is_resting]

        closer = self._graph.rows_towards(np.flatnonzero(rows[self._states] >= 0))
        rows[self._states[closer >= 0]] = self._inner_rows[closer[closer >= 0]]
        return rows
