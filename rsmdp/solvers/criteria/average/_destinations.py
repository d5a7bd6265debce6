"""Choose the end component in which to stay, given bounds on the gain of each.

This is a problem that ends. Its bounds are kept as sums of two floats, because a rare way out
multiplies every rounding error by the time spent waiting for it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table, first_least, pointers, scattered
from rsmdp.solvers.algorithms import Monitor, decompose, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._transient import (
    Quotient,
    solve_transient,
    strict_solution,
    totals_by_components,
)
from rsmdp.solvers.operators import EntropicOperator

# The slack a step, as a share of the gap wanted. It adds up over the time to reach a component,
# which is not known, so ever less is tried.
_SLACKS = np.array([1e-5, 1e-9, 1e-13])
# More digits than float64 has leave no certificate, so `verify` solves again. This share of the gap
# wanted leaves it room.
_ROOM_TO_VERIFY = 1 / 16


class Choice(NamedTuple):
    """A policy on the nodes, and their lower and upper bounds as a level and a correction."""

    rows: Ints
    bounds: list[tuple[Floats, Floats]]
    solved: bool


def choose_destinations(
    quotient: Quotient, low: Floats, high: Floats, wanted: float, monitor: Monitor
) -> Choice:
    """Solve a small model by its graph first, which gives equal gains equal bounds."""
    ask = quotient.table, low, high, wanted, monitor
    if len(quotient.node) > tuning.FEW_STATES and (choice := _by_components(*ask, False)):
        return choice
    graph = _ByGraph(quotient, low, high, monitor)
    solved = graph.solve(wanted)
    exact = Choice(graph.rows, graph.bounds, solved)
    return exact if solved else _by_components(*ask, True) or exact


def _by_components(
    table: Table, low: Floats, high: Floats, wanted: float, monitor: Monitor, patient: bool
) -> Choice | None:
    """Pay each gain once, as a total reward of one sign. Return None if that is too rough."""
    middle = (low + high) / 2
    offset = middle.min() if middle.min() < 0 < middle.max() else 0.0
    size = np.abs(middle).max() + abs(offset)
    if (doubt := (high - low).max() / 2 + 4 * EPS * size) > wanted or not size:
        return None
    reward = scattered(table.n_rows, table.state_ptr[: len(low)], middle - offset, 0.0)
    parts = decompose(replace(table, row_reward=reward, outcome_reward=np.empty(0)), True)
    monitor.require_a_sweep()
    found, rows, plain = totals_by_components(
        parts, 0.0, Tolerance(wanted / size, size), monitor, patient
    )
    if not ((plain or patient) and (found.upper - found.lower).max() <= wanted):
        return None
    room = np.full(len(rows), doubt + (0 if plain else _ROOM_TO_VERIFY * wanted))
    return Choice(rows, [(found.lower, offset - room), (found.upper, offset + room)], True)


def _jumps(table: Table) -> Table:
    """Keep only where the moves lead: waiting in a node does not change where the process ends."""
    moves = table.successor != table.sources()
    moves[-1] = True
    unpaid = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=np.empty(0))
    return unpaid.conditioned_on(moves)


class _ByGraph:
    """The graph settles the nodes that are sure of their best component; iteration, the rest.

    Attributes:
        rows: The policy on the nodes.
        bounds: The lower and the upper bound of each node, each as a level and a correction.
    """

    def __init__(self, quotient: Quotient, low: Floats, high: Floats, monitor: Monitor) -> None:
        self._table = table = _jumps(quotient.table)
        self._graph, self._monitor, self._ends = Graph(self._table), monitor, (low, high)
        self._stays = table.state_ptr[: len(low)]

        components = np.arange(len(low))
        source = self._graph.backward_search(components, -high)[0]
        kind = np.unique(np.stack([low, high]), axis=1, return_inverse=True)[1].ravel()
        best = np.append(kind[source[:-1]], -1)
        sure = self._graph.stays_inside(best)
        sure[self._stays] = kind == best[components]
        self._mixed = ~self._graph.prune(sure)
        self.rows = first_least(np.where(sure, 0.0, 1.0), table.state_ptr)
        self._worst = self._graph.least_reachable(scattered(len(best), components, low, np.inf))
        self._worst[-1], self._best = 0.0, np.append(high[source[:-1]], 0.0)
        lower = np.where(self._mixed, self._worst, np.append(low[source[:-1]], 0.0))
        self.bounds = [(lower, np.zeros(len(best))), (self._best, np.zeros(len(best)))]

    def solve(self, wanted: float) -> bool:
        """Narrow the bounds of the nodes whose end is left to chance; say if that worked."""
        if not self._mixed.any():
            return True
        guess = np.where(self._mixed, self._best, (self.bounds[0][0] + self._best) / 2)
        middle = (self._ends[0] + self._ends[1]) / 2
        table, nodes, _ = self._shaped(guess, middle, self._mixed, 0)
        found = solve_transient(
            EntropicOperator(table, 0.0), self._monitor, wanted * _SLACKS[0] / 10
        )
        guess[nodes] += found.w[:-1]
        wanted = max(wanted, 16 * EPS * float(np.abs(guess).max()))
        for slack in wanted * _SLACKS:
            for side in (-1, 1):
                self._prove(guess, side, slack, wanted / 4)
            (low, low_rest), (high, high_rest) = self.bounds
            stays = self.rows[: len(self._stays)] == self._stays
            widest = (self._ends[1] - self._ends[0])[stays].max(initial=0)
            if ((high - low) + (high_rest - low_rest)).max() <= widest + 2 * wanted:
                return True
        return False

    def _prove(self, guess: Floats, side: int, slack: float, margin: float) -> None:
        """Replace one bound by ``guess`` plus a correction under which no step can cross it."""
        index = (side + 1) // 2
        extreme = self._best if side > 0 else self._worst
        # Nodes that are as good as at their extreme may take astronomically long to leave.
        free = self._mixed & (side * (extreme - guess) > margin)
        level = np.where(free, guess, np.where(self._mixed, extreme, self.bounds[index][0]))
        table, nodes, rows = self._shaped(level, self._ends[index], free, side)
        found = strict_solution(EntropicOperator(table, 0.0), self._monitor, side * slack)
        if found is None:
            return
        correction = scattered(len(level), nodes, found.w[:-1], 0.0)
        total = level + correction
        absorbed = total - level
        correction = (level - (total - absorbed)) + (correction - absorbed)  # Knuth's exact sum.
        beyond = side * ((total - extreme) + correction) >= 0
        self.bounds[index] = np.where(beyond, extreme, total), np.where(beyond, 0.0, correction)
        if side < 0:
            self.rows[nodes] = rows[found.rows[:-1]]

    def _shaped(
        self, level: Floats, ends: Floats, free: Bools, side: int
    ) -> tuple[Table, Ints, Ints]:
        """Return the problem of correcting ``level`` on the ``free`` nodes, and its nodes and rows.

        A row pays the expected change of level, rounded towards ``side``.
        """
        reward = scattered(self._table.n_rows, self._stays, ends, 0.0)
        values, errors, _ = EntropicOperator(replace(self._table, row_reward=reward), 0).row_values(
            level
        )
        values[self._stays] = ends - level[: len(ends)]
        errors[self._stays] = np.abs(np.spacing(values[self._stays]))
        nodes, wanted = np.flatnonzero(free), free[self._table.row_state]
        wanted[-1] = True
        rows = np.flatnonzero(wanted)
        chosen = self._table.select_rows(rows)
        place = np.where(free, np.cumsum(free) - 1, len(nodes))
        table = replace(
            chosen,
            state_ptr=pointers(np.append(np.diff(chosen.state_ptr)[nodes], 1)),
            successor=place[chosen.successor],
            row_reward=(values + side * errors)[rows],
        )
        return table, nodes, rows
