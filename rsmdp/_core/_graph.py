"""Graph algorithms on a table. They look only at which outcomes are possible.

``alive`` masks the rows that count. Where ``group`` is given, outcomes that lead from one group
to another are ignored.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from rsmdp._core._components import component_labels
from rsmdp._core._jit import kernel
from rsmdp._core._segments import compact_labels, first_least
from rsmdp._core._shared import SharedTable
from rsmdp._core._table import Table
from rsmdp._core._threads import in_balanced_blocks
from rsmdp._core._types import Bools, Floats, Ints

# This many edges of each state already make nearly all of a random graph strongly connected.
_SAMPLE = 6
# With fewer outcomes than this, sampling the edges costs more than it saves.
_LARGE = 100_000
# Knuth's multiplicative hash, which scatters consecutive numbers.
_SCATTER = 2654435761


class Graph:
    """The transition graph of a table, with the reverse graph built when first needed."""

    def __new__(cls, table: Table) -> "Graph":
        return super().__new__(_SharedGraph if isinstance(table, SharedTable) else cls)

    def __init__(self, table: Table) -> None:
        self.table = table

    def __reduce__(self) -> tuple[type["Graph"], tuple[Table]]:
        return Graph, (self.table,)

    @cached_property
    def reverse(self) -> tuple[Ints, Ints]:
        """``(ptr, rows)``: the rows that may lead to ``s`` are ``rows[ptr[s]:ptr[s+1]]``."""
        table = self.table
        ptr = np.zeros(table.n_states + 2, np.int32)
        rows = np.empty(table.n_outcomes, np.int32)
        _reverse(table.row_ptr, table.successor, ptr, rows)
        return ptr[:-1], rows

    def adjacency(self, alive: Bools | None = None, group: Ints | None = None) -> sparse.csr_array:
        """Return the state graph, each edge once."""
        size = self.table.n_states
        ptr, columns = self._edges(alive, group)
        return sparse.csr_array((np.ones(len(columns)), columns, ptr), shape=(size, size))

    def _edges(self, alive: Bools | None, group: Ints | None, sample: int = 0) -> tuple[Ints, Ints]:
        """Return each state's successors, each once; if ``sample``, about that many a state."""
        table = self.table
        size = table.n_states
        ptr = np.zeros(size + 1, np.int32)
        columns = np.empty(table.n_outcomes + 1, np.int32)
        arrays = (table.state_ptr, table.row_ptr, table.successor, self._rows(alive))
        labels = np.empty(0, np.int32) if group is None else group.astype(np.int32)
        stride = max(1, table.n_outcomes // (size * sample)) if sample else 1
        _adjacency(*arrays, labels, stride, np.full(size, -1, np.int32), ptr, columns)
        return ptr, columns[: ptr[-1]]

    def strong_components(self, alive: Bools | None = None, group: Ints | None = None) -> Ints:
        """Label the strongly connected components."""
        table = self.table
        if table.n_outcomes >= max(_LARGE, 3 * _SAMPLE * table.n_states):
            return self._components_from_sample(alive, group)
        if group is None and (alive is None or alive.all()):
            return self._all_components
        return component_labels(*self._edges(alive, group))

    def _components_from_sample(self, alive: Bools | None, group: Ints | None) -> Ints:
        """In a large, dense graph a few edges of each state already join most states.

        Only the edges between those pieces need a second look.
        """
        piece = component_labels(*self._edges(alive, group, _SAMPLE))
        count = piece.max() + 1
        if count == 1:
            return piece
        leaving = self._rows(alive) & ~self.stays_inside(piece)
        links = self.table.select_rows(np.flatnonzero(leaving))
        source = np.repeat(links.row_state, np.diff(links.row_ptr))
        target = links.successor
        kept = piece[source] != piece[target]
        if group is not None:
            kept &= group[source] == group[target]
        edges = (np.ones(kept.sum()), (piece[source[kept]], piece[target[kept]]))
        between = sparse.csr_array(edges, shape=(count, count))
        return component_labels(between.indptr, between.indices)[piece]

    @cached_property
    def _all_components(self) -> Ints:
        return component_labels(self.table.outcome_ptr, self.table.successor)

    def successor_range(self, values: Ints | Floats | Bools) -> tuple[Floats, Floats]:
        """Return the least and the greatest of ``values`` over the successors of each row."""
        table = self.table
        numbers = np.array(values, np.float64)
        least = np.empty(table.n_rows)
        most = np.empty(table.n_rows)
        in_balanced_blocks(
            lambda *block: _range(table.row_ptr, table.successor, numbers, least, most, *block),
            table.row_ptr,
        )
        return least, most

    def count_inside(self, label: Ints) -> Ints:
        """Count, for each row, the outcomes whose successor has the label of the row's state."""
        table = self.table
        labels = label.astype(np.int32)
        counts = np.empty(table.n_rows, np.int32)
        arrays = (table.row_state, table.row_ptr, table.successor, labels, counts)
        in_balanced_blocks(lambda *block: _count_inside(*arrays, *block), table.row_ptr)
        return counts

    def stays_inside(self, label: Ints) -> Bools:
        """Mark the rows all of whose successors have the label of the row's state."""
        return self.count_inside(label) == np.diff(self.table.row_ptr)

    def has_row(self, alive: Bools) -> Bools:
        """Mark the states that have a row in ``alive``."""
        marked = np.zeros(self.table.n_states, bool)
        marked[self.table.row_state[alive]] = True
        return marked

    def end_components(
        self, alive: Bools | None = None, group: Ints | None = None
    ) -> tuple[Ints, Bools]:
        """Find the maximal sets in which a policy can stay for ever and visit every state.

        Returns a label from 0 for each state, or -1 outside every such set, and the rows that
        stay inside their set. With one row a state, these are the closed classes.
        """
        table = self.table
        wanted = np.diff(table.row_ptr) if group is None else self.count_inside(group)
        alive = self._rows(alive) & (wanted > 0)
        while True:
            inside = self.prune(alive, group)
            label = self.strong_components(alive, group)
            leaving = alive & (self.count_inside(label) < wanted)
            if not leaving.any():
                return compact_labels(label, inside), alive
            alive &= ~leaving

    def prune(self, alive: Bools, group: Ints | None = None) -> Bools:
        """Clear the rows of ``alive`` that risk a state with no row left; return the states kept.

        Removing such a row may leave another state without one, and so on.
        """
        table = self.table
        left = np.bincount(table.row_state[alive], minlength=table.n_states)
        if not left.all():
            labels = np.zeros(table.n_states, np.int32) if group is None else group.astype(np.int32)
            _prune(*self.reverse, table.row_state, labels, alive, left, np.empty_like(left))
        return left > 0

    def backward_search(
        self, seeds: Ints, keys: Floats, alive: Bools | None = None
    ) -> tuple[Ints, Ints]:
        """Give each state the seed of least key that it can reach, and a row that leads closer.

        Both are -1 where no seed is reachable. A seed that reaches none better has no row.
        """
        size = self.table.n_states
        order = np.argsort(keys, kind="stable")
        source = np.full(size, -1)
        via = np.full(size, -1)
        _backward_search(
            *self.reverse,
            self.table.row_state,
            self._rows(alive),
            seeds[order].astype(np.int64),
            keys[order].astype(np.float64),
            source,
            via,
            np.empty(size, np.int64),
        )
        return source, via

    def least_reachable(self, values: Floats, alive: Bools | None = None) -> Floats:
        """Return, for each state, the least of ``values`` over the states that it can reach."""
        seeds = np.flatnonzero(values < np.inf)
        source, _ = self.backward_search(seeds, values[seeds], alive)
        return np.where(source >= 0, values[source], np.inf)

    def greatest_reachable(self, values: Floats, alive: Bools | None = None) -> Floats:
        """Return, for each state, the greatest of ``values`` over the states that it can reach."""
        return -self.least_reachable(-values, alive)

    def distances_to(self, targets: Ints) -> Floats:
        """Return the fewest steps from each state to one of ``targets``, or infinity."""
        from scipy.sparse.csgraph import dijkstra

        backward = self.adjacency().T.tocsr()
        return dijkstra(backward, indices=targets, unweighted=True, min_only=True)

    def rows_towards(self, targets: Ints) -> Ints:
        """For each state, the row with the least expected distance to ``targets``.

        Only rows that can get closer count. It is -1 at a target, or where none is reachable.
        """
        table = self.table
        distance = np.minimum(self.distances_to(targets), table.n_states)
        closer = self.successor_range(distance)[0] < distance[table.row_state]
        best = first_least(np.where(closer, table.mean(distance), np.inf), table.state_ptr)
        return np.where(closer[best], best, -1)

    def reaches(self, targets: Bools, alive: Bools | None = None) -> Bools:
        """Mark the states from which some path leads to a target, the targets included."""
        return self.least_reachable(np.where(targets, 0.0, np.inf), alive) == 0

    def _rows(self, alive: Bools | None) -> Bools:
        return np.ones(self.table.n_rows, bool) if alive is None else np.array(alive)


class _SharedGraph(Graph):
    """Searches a `SharedTable` with a node for each lottery. A ``group`` spells the table out."""

    table: SharedTable

    @cached_property
    def _two_steps(self) -> Graph:
        return Graph(self.table.in_two_steps())

    @property
    def _n_lotteries(self) -> int:
        return self.table.lotteries.n_rows

    def _with_lotteries(self, alive: Bools | None) -> Bools:
        return np.append(np.ones(self._n_lotteries, bool), self._rows(alive))

    def strong_components(self, alive: Bools | None = None, group: Ints | None = None) -> Ints:
        if group is not None:
            return super().strong_components(alive, group)
        label = self._two_steps.strong_components(self._with_lotteries(alive))[self._n_lotteries :]
        return compact_labels(label, np.ones(len(label), bool))

    def end_components(
        self, alive: Bools | None = None, group: Ints | None = None
    ) -> tuple[Ints, Bools]:
        if group is not None:
            return super().end_components(alive, group)
        label, inside = self._two_steps.end_components(self._with_lotteries(alive))
        return label[self._n_lotteries :], inside[self._n_lotteries :]

    def successor_range(self, values: Ints | Floats | Bools) -> tuple[Floats, Floats]:
        least, most = Graph(self.table.lotteries).successor_range(values)
        return self.table.by_row(least), self.table.by_row(most)

    def stays_inside(self, label: Ints) -> Bools:
        least, most = self.successor_range(label)
        return (least == most) & (least == label[self.table.row_state])

    def backward_search(
        self, seeds: Ints, keys: Floats, alive: Bools | None = None
    ) -> tuple[Ints, Ints]:
        shift = self._n_lotteries
        found = self._two_steps.backward_search(seeds + shift, keys, self._with_lotteries(alive))
        source, via = (np.maximum(each[shift:] - shift, -1) for each in found)
        return source, via

    def distances_to(self, targets: Ints) -> Floats:
        shift = self._n_lotteries
        return self._two_steps.distances_to(targets + shift)[shift:] / 2


def absorbing_states(table: Table) -> Bools:
    """Mark the states that no action leaves."""
    first_successor = table.successor[table.outcome_ptr[:-1]]
    absorbing = first_successor == np.arange(table.n_states)
    if absorbing.any():
        candidates = table.select_rows(np.flatnonzero(absorbing[table.row_state]))
        source = candidates.sources()
        absorbing[source[candidates.successor != source]] = False
    return absorbing


@kernel
def _reverse(row_ptr: Ints, successor: Ints, ptr: Ints, rows: Ints) -> None:
    for state in successor:
        ptr[np.uint32(state + 2)] += 1
    for state in range(2, len(ptr)):
        ptr[state] += ptr[state - 1]
    for row in range(len(row_ptr) - 1):
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            slot = np.uint32(successor[k] + 1)
            rows[np.uint32(ptr[slot])] = row
            ptr[slot] += 1


@kernel
def _adjacency(
    state_ptr: Ints,
    row_ptr: Ints,
    successor: Ints,
    alive: Bools,
    group: Ints,
    stride: int,
    seen_from: Ints,
    ptr: Ints,
    columns: Ints,
) -> None:
    count = 0
    for state in range(len(state_ptr) - 1):
        for row in range(state_ptr[state], state_ptr[state + 1]):
            if alive[row]:
                # Rows are often sorted, so each starts its sample at a different place.
                first = row_ptr[row] + ((row * _SCATTER >> 16) % stride if stride > 1 else 0)
                for k in range(first, row_ptr[row + 1], stride):
                    after = np.uint32(successor[np.uint32(k)])
                    if group.size == 0 or group[after] == group[state]:
                        columns[count] = after
                        count += seen_from[after] != state
                        seen_from[after] = state
        ptr[state + 1] = count


@kernel
def _range(
    row_ptr: Ints,
    successor: Ints,
    values: Floats,
    least: Floats,
    most: Floats,
    start: int,
    stop: int,
) -> None:
    for row in range(start, stop):
        low, high = np.inf, -np.inf
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            value = values[np.uint32(successor[k])]
            low, high = min(low, value), max(high, value)
        least[row], most[row] = low, high


@kernel
def _count_inside(
    row_state: Ints,
    row_ptr: Ints,
    successor: Ints,
    label: Ints,
    counts: Ints,
    start: int,
    stop: int,
) -> None:
    for row in range(start, stop):
        own = label[row_state[row]]
        count = 0
        for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
            count += label[np.uint32(successor[k])] == own
        counts[row] = count


@kernel
def _prune(
    ptr: Ints, rows: Ints, row_state: Ints, group: Ints, alive: Bools, left: Ints, queue: Ints
) -> None:
    count = 0
    for state in range(len(left)):
        if left[state] == 0:
            queue[count] = state
            count += 1
    while count:
        count -= 1
        lost = queue[count]
        for k in range(ptr[lost], ptr[lost + 1]):
            row = rows[k]
            if alive[row] and group[row_state[row]] == group[lost]:
                alive[row] = False
                left[row_state[row]] -= 1
                if left[row_state[row]] == 0:
                    queue[count] = row_state[row]
                    count += 1


@kernel
def _backward_search(
    ptr: Ints,
    rows: Ints,
    row_state: Ints,
    alive: Bools,
    seeds: Ints,
    keys: Floats,
    source: Ints,
    via: Ints,
    queue: Ints,
) -> None:
    """Breadth-first search backwards, from each run of seeds with equal keys in turn."""
    head = tail = 0
    for i in range(len(seeds)):
        if source[seeds[i]] < 0:
            source[seeds[i]] = queue[tail] = seeds[i]
            tail += 1
        if i + 1 < len(seeds) and keys[i + 1] == keys[i]:
            continue
        while head < tail < len(queue):
            reached = queue[head]
            head += 1
            for k in range(ptr[reached], ptr[reached + 1]):
                state = row_state[rows[k]]
                if source[state] < 0 and alive[rows[k]]:
                    source[state], via[state] = source[reached], rows[k]
                    queue[tail] = state
                    tail += 1
