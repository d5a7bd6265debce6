"""The model reduced to one in which staying for ever is always a loss without limit.

Its states are called *nodes*. A free set (see `_end_components`) becomes one node, whose rows are
the ways out and, if there is one, the rest. Four special nodes come last:

* ``start`` draws the first state;
* ``end`` stands for the states after which nothing is paid;
* ``gain`` for those from which the sum can be sent to +inf for sure;
* ``loss`` for those from which no episode ends.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table, compact_labels, first_least, pointers
from rsmdp.solvers.criteria.static._episodes import reachable_states
from rsmdp.solvers.criteria.static._problem import StaticProblem
from rsmdp.solvers.criteria.static.termination._end_components import (
    CANCELLED,
    EndComponents,
    classify_end_components,
)
from rsmdp.solvers.criteria.static.termination._tables import (
    any_in_rows,
    rows_reaching,
    surely_reaching,
    with_rewards,
)

#: The origin of a row that rests, and of the rows of the special nodes.
NO_ORIGIN = -1


@dataclass(frozen=True, eq=False)
class Reduced:
    """The table of the nodes, and its relation to the model.

    Attributes:
        table: The last three nodes stay put and pay nothing.
        node: The node of each state; -1 for a state that is never reached.
        origin: The model's row for each row.
        fixed_rows: The model's row for each state that has no ordinary node.
        without_sum: If the return does not exist, a state that is to blame.
    """

    problem: StaticProblem
    components: EndComponents
    table: Table
    node: Ints
    origin: Ints
    fixed_rows: Ints
    without_sum: int | None

    @property
    def start(self) -> int:
        """Also the number of ordinary nodes."""
        return self.table.n_states - 4

    @property
    def end(self) -> int:
        return self.start + 1

    @property
    def gain(self) -> int:
        return self.start + 2

    @property
    def loss(self) -> int:
        return self.start + 3

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.table)

    def may_reach(self, special: int) -> bool:
        """Whether some outcome leads to ``gain``, or to ``loss``."""
        n_ordinary = self.table.outcome_ptr[self.end]
        return bool((self.table.successor[:n_ordinary] == special).any())

    def endless(self, at_gain: float = 1.0, at_loss: float = -1.0) -> Table:
        """Return the table in which ``gain`` and ``loss`` pay this much at every step."""
        rewards = self.table.rewards()
        size = self.table.largest_reward or 1.0
        if self.may_reach(self.gain):
            rewards[-2] = at_gain * size
        if self.may_reach(self.loss):
            rewards[-1] = at_loss * size
        return with_rewards(self.table, rewards)


class _Fates(NamedTuple):
    """Marks on the states. An ``ordinary`` one is reachable, and is none of the others."""

    is_over: Bools
    is_gained: Bools
    is_lost: Bools
    is_ordinary: Bools


def reduce_model(problem: StaticProblem, *, avoid_loss: bool) -> Reduced:
    """With ``avoid_loss``, any risk of never ending counts as a loss, and no row takes one."""
    table = problem.table
    graph = Graph(table)
    starts = problem.start.successor
    is_over = ~problem.is_active
    alive = (reachable_states(graph, starts) & ~is_over)[table.row_state]
    components = classify_end_components(graph, alive)
    is_gained, fixed_rows = _sure_gains(graph, components, alive)
    alive &= ~is_gained[table.row_state]

    is_settled = is_over | is_gained | (components.resting_label >= 0)
    may_settle = graph.reaches(is_settled, alive)
    without_sum = _unavoidable(graph, starts, (components.free_label >= 0) & ~may_settle)
    if avoid_loss:
        may_settle, alive = surely_reaching(graph, is_settled, alive)
    alive &= may_settle[table.row_state]

    is_ordinary = reachable_states(graph, starts, alive) & may_settle & ~is_over & ~is_gained
    walks = np.flatnonzero(components.is_fair_walk & is_ordinary)
    if len(walks):
        without_sum = int(walks[0])
    node = _number_nodes(components, _Fates(is_over, is_gained, ~may_settle, is_ordinary))
    rows = np.flatnonzero(alive & is_ordinary[table.row_state] & ~components.is_inner)
    nodes, origin = _table_of_nodes(problem, components, node, is_ordinary, rows)
    return Reduced(problem, components, nodes, node, origin, fixed_rows, without_sum)


def _sure_gains(graph: Graph, components: EndComponents, alive: Bools) -> tuple[Bools, Ints]:
    """Mark the states that can gain for ever. Return also rows that do so; elsewhere, any."""
    rows = graph.table.state_ptr[:-1].astype(np.int64)
    is_gaining = components.gaining_row >= 0
    if not is_gaining.any():
        return is_gaining, rows
    is_gained, safe = surely_reaching(graph, is_gaining, alive)
    towards = np.where(is_gaining, components.gaining_row, rows_reaching(graph, is_gaining, safe))
    return is_gained, np.where(is_gained, towards, rows)


def _unavoidable(graph: Graph, starts: Ints, traps: Bools) -> int | None:
    """Return one of the ``traps``, unless some policy keeps clear of them all."""
    if not traps.any():
        return None
    can_avoid = graph.prune(~traps[graph.table.row_state])
    return None if can_avoid[starts].all() else int(traps.argmax())


def _number_nodes(components: EndComponents, fates: _Fates) -> Ints:
    label = components.free_label
    own_label = label.max() + 1 + np.arange(len(label))
    node = compact_labels(np.where(label >= 0, label, own_label), fates.is_ordinary)
    start = node.max() + 1
    node[fates.is_lost] = start + 3
    node[fates.is_gained] = start + 2
    node[fates.is_over] = start + 1
    return node


def _table_of_nodes(
    problem: StaticProblem, components: EndComponents, node: Ints, is_ordinary: Bools, rows: Ints
) -> tuple[Table, Ints]:
    """Return the table that has these rows of the model, and the origin of each of its rows."""
    start = int(node[is_ordinary].max(initial=-1)) + 1
    offset = np.where(is_ordinary, components.offset, 0.0)
    kept = problem.table.select_rows(rows)
    draw = problem.start
    resting = best_resting_states(components, node, is_ordinary)
    special = np.arange(start + 1, start + 4)

    paid = kept.rewards()
    before = offset[kept.sources()]
    after = offset[kept.successor]
    rewards = paid + (after - before)
    rewards[np.abs(rewards) <= CANCELLED * (np.abs(after) + np.abs(before))] = 0.0

    # The model's rows, then the draw of the start, the rests, and the last three nodes' rows.
    n_sure = len(resting) + 3
    owner = np.concatenate([node[kept.row_state], [start], node[resting], special])
    lengths = np.concatenate([np.diff(kept.row_ptr), [draw.n_outcomes], np.ones(n_sure, int)])
    ends = np.full(len(resting), start + 1)
    unsorted = Table(
        state_ptr=np.array([0, len(owner)]),
        row_action=np.zeros(len(owner), int),
        row_ptr=pointers(lengths),
        successor=np.concatenate([node[kept.successor], node[draw.successor], ends, special]),
        probability=np.concatenate([kept.probability, draw.probability, np.ones(n_sure)]),
        row_reward=np.zeros(len(owner)),
        outcome_reward=np.concatenate([rewards, offset[draw.successor], -offset[resting], [0] * 3]),
    )
    origin = np.append(rows, np.full(n_sure + 1, NO_ORIGIN))

    # A row that only stays put and loses is never best.
    stays = unsorted.successor == np.repeat(owner, lengths)
    is_useful = any_in_rows(unsorted, ~stays | (unsorted.outcome_reward > 0)) | (owner > start)
    order = np.flatnonzero(is_useful)[np.argsort(owner[is_useful], kind="stable")]
    nodes = unsorted.with_rows(pointers(np.bincount(owner[order])), order)
    return _without_free_waits(nodes), origin[order]


def _without_free_waits(nodes: Table) -> Table:
    """Drop the outcomes that stay put and pay nothing, since they only prolong the wait."""
    matters = (nodes.successor != nodes.sources()) | (nodes.outcome_reward != 0)
    matters[-3:] = True
    return nodes.conditioned_on(matters)


def best_resting_states(components: EndComponents, node: Ints, is_ordinary: Bools) -> Ints:
    """Return, for each node that can rest, the state in which the reward so far is greatest."""
    states = np.flatnonzero(is_ordinary & (components.resting_label >= 0))
    if not len(states):
        return states
    states = states[np.argsort(node[states], kind="stable")]
    _, counts = np.unique(node[states], return_counts=True)
    return states[first_least(components.offset[states], pointers(counts))]
