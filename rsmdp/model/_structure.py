"""The graph structure of a model, which decides whether its gain can depend on the start."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Graph, Ints, Table, compact_labels, owners, pointers
from rsmdp._labels import counted, printable

# The most sets, and the most states of each, that are printed.
_SHOWN = 8
# A length of zero would mean no edge, so a restart gets one too short to count.
_RESTART_LENGTH = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Which states can reach which. Termination leads back to the start, as in the long run.

    Each set is an array of state indices, and the sets are ordered by their first state.

    Attributes:
        classes: The communicating classes: within each, some policy leads from any state to any
            other. Every state is in exactly one.
        closed: Whether each class cannot be left.
        periods: The greatest common divisor of the lengths of each class's cycles, or 0 if it has
            none. A single policy may have a longer period.
        end_components: The largest sets in which some policy can stay for ever while visiting
            every state.
        transient: The states in no end component, which every policy leaves for good.
        state_labels: The model's state labels.
    """

    classes: tuple[Ints, ...]
    closed: tuple[bool, ...]
    periods: tuple[int, ...]
    end_components: tuple[Ints, ...]
    transient: Ints
    state_labels: Sequence[Hashable]

    @property
    def communicating(self) -> bool:
        """Whether every state can reach every other."""
        return len(self.classes) == 1

    def __repr__(self) -> str:
        n_states = counted(len(self.state_labels), "state")
        n_classes = counted(len(self.classes), "communicating class", "es")
        lines = [f"{n_states} in {n_classes} ({sum(self.closed)} closed)"]
        for k, members in enumerate(self.classes[:_SHOWN]):
            lines.append(f"  {self._members(members)}: {_kind(self.closed[k], self.periods[k])}")
        lines += _line_for_the_rest(len(self.classes))

        n_components = counted(len(self.end_components), "end component")
        lines.append(f"{n_components}, where a policy can stay")
        lines += [f"  {self._members(members)}" for members in self.end_components[:_SHOWN]]
        lines += _line_for_the_rest(len(self.end_components))

        if self.transient.size:
            lines.append(f"Transient under every policy: {self._members(self.transient)}")
        if len(self.end_components) == 1:
            lines.append(
                "The risk-neutral gain is the same from every start; with risk it need not be."
            )
        else:
            lines.append("The gain may depend on the start.")
        return "\n".join(lines)

    def _members(self, states: Ints) -> str:
        labels = [printable(self.state_labels[state]) for state in states[:_SHOWN]]
        if len(states) > _SHOWN:
            labels.append(f"... ({len(states):,} states)")
        return "{" + ", ".join(labels) + "}"


def _kind(closed: bool, period: int) -> str:
    """Describe a communicating class."""
    exit_text = "closed" if closed else "can be left"
    period_text = {0: "no cycle", 1: "aperiodic"}.get(period, f"period {period}")
    return f"{exit_text}, {period_text}"


def _line_for_the_rest(n_sets: int) -> list[str]:
    return [f"  and {n_sets - _SHOWN:,} more"] if n_sets > _SHOWN else []


def structure_of(table: Table, restart: int, state_labels: Sequence[Hashable]) -> Structure:
    """Describe a table without termination, whose state ``restart``, if any, takes no time."""
    n_states = len(state_labels)  # Without the restart state.
    graph = Graph(table)
    class_of = graph.strong_components()
    can_leave = table.row_state[~graph.stays_inside(class_of)]
    closed = np.bincount(class_of[can_leave], minlength=class_of.max() + 1) == 0
    end_component_of = graph.end_components()[0][:n_states]

    classes = _sets(class_of[:n_states])
    order = class_of[[members[0] for members in classes]]
    return Structure(
        classes=classes,
        closed=tuple(closed[order].tolist()),
        periods=tuple(_periods(graph, class_of, restart)[order].tolist()),
        end_components=_sets(end_component_of),
        transient=np.flatnonzero(end_component_of < 0),
        state_labels=state_labels,
    )


def _periods(graph: Graph, class_of: Ints, restart: int) -> Ints:
    """Return the period of each class.

    With d the distance from one root in each class, it is the greatest common divisor of
    d(u) + 1 - d(v) over the class's edges from u to v.
    """
    from scipy.sparse.csgraph import dijkstra

    edges = graph.adjacency(group=class_of)
    source = owners(edges.indptr)
    edges.data = np.where(source == restart, _RESTART_LENGTH, 1.0)
    _, roots = np.unique(class_of, return_index=True)
    distance = dijkstra(edges, indices=roots, min_only=True)

    detours = np.rint(distance[source] + edges.data - distance[edges.indices]).astype(np.int64)
    periods = np.zeros(len(roots), np.int64)
    np.gcd.at(periods, class_of[source], detours)
    return periods


def _sets(set_of: Ints) -> tuple[Ints, ...]:
    """Return the states of each set, ordered by the first. A negative entry is in no set."""
    in_a_set = set_of >= 0
    numbers = compact_labels(set_of, in_a_set)[in_a_set]
    members = np.flatnonzero(in_a_set)[np.argsort(numbers, kind="stable")]
    ptr = pointers(np.bincount(numbers))
    first_members = members[ptr[:-1]]
    return tuple(members[ptr[k] : ptr[k + 1]] for k in np.argsort(first_members))
