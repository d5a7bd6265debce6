"""The graph structure of a model, which decides whether its gain can depend on the start."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Graph, Ints, Table, compact_labels, owners, pointers
from rsmdp._labels import counted, printable

_SHOWN = 8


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
        kinds = [
            f"{'closed' if closed else 'can be left'}, "
            + {0: "no cycle", 1: "aperiodic"}.get(period, f"period {period}")
            for closed, period in zip(self.closed[:_SHOWN], self.periods, strict=False)
        ]
        classes = counted(len(self.classes), "communicating class", "es")
        lines = [
            f"{counted(len(self.state_labels), 'state')} in {classes} ({sum(self.closed)} closed)",
            *self._listing(self.classes, [f": {kind}" for kind in kinds]),
            f"{counted(len(self.end_components), 'end component')}, where a policy can stay",
            *self._listing(self.end_components, [""] * _SHOWN),
        ]
        if self.transient.size:
            lines.append(f"Transient under every policy: {self._members(self.transient)}")
        if len(self.end_components) == 1:
            lines.append(
                "The risk-neutral gain is the same from every start; with risk it need not be."
            )
        else:
            lines.append("The gain may depend on the start.")
        return "\n".join(lines)

    def _listing(self, sets: tuple[Ints, ...], notes: list[str]) -> list[str]:
        lines = [f"  {self._members(each)}{note}" for each, note in zip(sets, notes, strict=False)]
        return lines + [f"  and {len(sets) - _SHOWN:,} more"] * (len(sets) > _SHOWN)

    def _members(self, states: Ints) -> str:
        names = ", ".join(printable(self.state_labels[state]) for state in states[:_SHOWN])
        return f"{{{names}{f', ... ({len(states):,} states)' * (len(states) > _SHOWN)}}}"


def structure_of(table: Table, restart: int, state_labels: Sequence[Hashable]) -> Structure:
    """Describe a table without termination, whose state ``restart``, if any, takes no time."""
    size, graph = len(state_labels), Graph(table)
    label = graph.strong_components()
    leaving = table.row_state[~graph.stays_inside(label)]
    closed = np.bincount(label[leaving], minlength=label.max() + 1) == 0
    classes, components = _sets(label[:size]), graph.end_components()[0][:size]
    order = label[[members[0] for members in classes]]
    return Structure(
        classes,
        tuple(closed[order].tolist()),
        tuple(_periods(graph, label, restart)[order].tolist()),
        _sets(components),
        np.flatnonzero(components < 0),
        state_labels,
    )


def _periods(graph: Graph, label: Ints, restart: int) -> Ints:
    """Every edge of a class skips a multiple of its period in the distance from a root."""
    from scipy.sparse.csgraph import dijkstra

    edges = graph.adjacency(group=label)
    source = owners(edges.indptr)
    # A length of zero would mean no edge, so a restart gets one too short to count.
    edges.data = np.where(source == restart, 1e-9, 1.0)
    roots = np.unique(label, return_index=True)[1]
    distance = dijkstra(edges, indices=roots, min_only=True)
    skips = np.rint(distance[source] + edges.data - distance[edges.indices]).astype(np.int64)
    periods = np.zeros(len(roots), np.int64)
    np.gcd.at(periods, label[source], skips)
    return periods


def _sets(label: Ints) -> tuple[Ints, ...]:
    inside = np.flatnonzero(label >= 0)
    compact = compact_labels(label, label >= 0)[inside]
    members, ptr = inside[np.argsort(compact, kind="stable")], pointers(np.bincount(compact))
    return tuple(members[ptr[i] : ptr[i + 1]] for i in np.argsort(members[ptr[:-1]]))
