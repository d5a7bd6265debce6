"""Ranks, and the regions in which a process can rest, from the graph."""

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table, kernel, owners
from rsmdp.certificates._nature import weights_of_game
from rsmdp.checking import Process


def ranks_within(process: Process, side: int, alive: Bools, group: Ints) -> Ints:
    """Rank the states so that ``alive`` rows descend wherever they cannot stay in their group.

    Where one adverse outcome decides, no outcome may rise. Otherwise one must descend.
    """
    graph = Graph(process.table)
    aversion = side * (process.aversion or 0.0)
    if aversion < 0:
        return graph.strong_components(alive, group).astype(np.int64)
    return ranks_of_attractor(graph, alive, group, ignores_exits=aversion > 0)


def ranks_of_attractor(graph: Graph, alive: Bools, group: Ints, *, ignores_exits: bool) -> Ints:
    """Give each end component one rank, and any other row a successor of lower rank."""
    table = graph.table
    size = table.n_states
    label, inner = graph.end_components(alive, group if ignores_exits else None)
    first_member = np.zeros(label.max() + 2, np.int64)
    first_member[label] = np.arange(size)
    node = np.where(label >= 0, first_member[label], np.arange(size))

    waiting = alive & ~inner & (graph.count_inside(group) > 0)
    counts = np.bincount(node[table.row_state[waiting]], minlength=size)
    members = np.argsort(node, kind="stable")
    member_ptr = np.searchsorted(node[members], np.arange(size + 1))
    rank = np.zeros(size, np.int64)
    nodes = node, member_ptr, members
    _attract(*graph.reverse, table.row_state, group.astype(np.int64), nodes, waiting, counts, rank)
    return rank[node]


@kernel
def _attract(
    into_ptr: Ints,
    into: Ints,
    row_state: Ints,
    group: Ints,
    nodes: tuple[Ints, Ints, Ints],
    waiting: Bools,
    counts: Ints,
    rank: Ints,
) -> None:
    """Rank a node once each of its ``waiting`` rows may lead to a node that has a rank."""
    node, member_ptr, members = nodes
    queue = np.empty(len(node), np.int64)
    head = tail = 0
    for state in range(len(node)):
        if node[state] == state and counts[state] == 0:
            queue[tail] = state
            tail += 1
    while head < tail:
        ranked = queue[head]
        rank[ranked] = head
        head += 1
        for reached in members[member_ptr[ranked] : member_ptr[ranked + 1]]:
            for row in into[into_ptr[reached] : into_ptr[reached + 1]]:
                source = row_state[row]
                if waiting[row] and group[source] == group[reached]:
                    waiting[row] = False
                    counts[node[source]] -= 1
                    if counts[node[source]] == 0:
                        queue[tail] = node[source]
                        tail += 1


def resting_regions(process: Process, table: Table, is_flat: Bools) -> tuple[Ints, Bools]:
    """Find where the rows of ``table`` can stay for ever on flat outcomes, if nature is willing.

    Returns a label for each state, and the outcomes that keep to their region.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    source, row = table.sources(), owners(table.row_ptr)
    size = table.n_states
    if not process.is_game:
        label, inner = Graph(table).end_components(
            np.logical_and.reduceat(is_flat, table.row_ptr[:-1])
        )
        return np.where(label >= 0, label + size, np.arange(size)), inner[row]

    while True:
        leaves = _weights_against(process, table, ~is_flat) * ~is_flat
        kept = is_flat & (np.add.reduceat(leaves, table.row_ptr[:-1]) == 0)[row]
        edges = np.ones(kept.sum()), (source[kept], table.successor[kept])
        label = connected_components(sparse.coo_array(edges, (size, size)), connection="strong")[1]
        kept &= label[source] == label[table.successor]
        if np.array_equal(kept, is_flat):
            return label, kept
        is_flat = kept


def _weights_against(process: Process, table: Table, avoided: Bools) -> Floats:
    """Return the weights with which nature avoids these outcomes as far as she can."""
    is_optimist = table.ambiguity is not None and table.ambiguity.optimistic
    tier = avoided * (-1 if is_optimist else 1)
    return weights_of_game(table, process.measure, np.zeros(len(tier)), tier, 1)[0]
