"""Collapse end components into single states, each of which may stop.

That removes the cycles on which a policy could stay for free. What is left has one solution of
``Tw = w`` that is zero at the sink.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Graph, Ints, Table, gather, pointers


class Quotient(NamedTuple):
    """A table of *nodes*, the node of each original state, and the original of each row.

    Node ``i`` of the first few is end component ``i``. Its first row, whose original is -1, stands
    for staying there for ever and leads to the sink, which is the last node.
    """

    table: Table
    node: Ints
    origin: Ints

    def lift(self, choice: Ints, graph: Graph, inner: Bools, settled: Ints) -> Ints:
        """Turn one row of each node into one row of each state.

        In a component that is left, the states walk to the one that holds the way out. In one
        that stays, they walk to those that have a row in ``settled``, which is -1 elsewhere.
        """
        chosen = self.origin[choice]
        rows = np.where(chosen[self.node] < 0, settled, -1)
        exits = chosen[chosen >= 0]
        rows[graph.table.row_state[exits]] = exits
        if (rows < 0).any():
            seeds = np.flatnonzero(rows >= 0)
            _, towards_seeds = graph.backward_search(seeds, np.zeros(len(seeds)), inner)
            rows = np.where(rows >= 0, rows, towards_seeds)
        return rows


def collapse(table: Table, label: Ints, inner: Bools) -> Quotient:
    """Merge each labelled end component into a node, dropping its ``inner`` rows."""
    n_merged = int(label.max()) + 1
    outside = label < 0
    node = np.where(outside, n_merged + np.cumsum(outside) - 1, label)
    sink = int(node.max()) + 1

    kept = np.flatnonzero(~inner)
    owner = np.concatenate([np.arange(n_merged), node[table.row_state[kept]], [sink]])
    origin = np.concatenate([np.full(n_merged, -1), kept, [-1]])[np.argsort(owner, kind="stable")]
    source = origin.clip(min=0)
    stays = origin < 0

    # A row that stays borrows the layout of one outcome, which is then overwritten.
    ptr = np.stack([table.row_ptr[source], table.row_ptr[source + 1]], axis=1)
    ptr[stays] = 0, 1
    columns = table.successor, table.probability, table.outcome_reward
    row_ptr, (successor, probability, reward) = gather(
        ptr.ravel(), 2 * np.arange(len(ptr)), *columns
    )
    successor = node[successor]
    borrowed = row_ptr[:-1][stays]
    successor[borrowed] = sink
    probability[borrowed] = 1
    if reward.size:
        reward[borrowed] = 0

    nodes = Table(
        state_ptr=pointers(np.bincount(owner)),
        row_action=np.zeros(len(origin), np.int32),
        row_ptr=row_ptr,
        successor=successor,
        probability=probability,
        row_reward=np.where(stays, 0, table.row_reward[source]),
        outcome_reward=reward,
    )
    return Quotient(nodes, node, origin)
