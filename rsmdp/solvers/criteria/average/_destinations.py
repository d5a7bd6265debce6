"""Choose the end component in which to stay, given bounds on the gain of each.

This is a problem that ends, on the *nodes* of a `Quotient`. Its bounds are kept as sums of two
floats, because a rare way out multiplies every rounding error by the time spent waiting for it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Graph, Ints, Table, first_least, pointers, scattered
from rsmdp.solvers.algorithms import Monitor, decompose, tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.transient import (
    Quotient,
    solve_transient,
    strict_solution,
    totals_by_components,
)
from rsmdp.solvers.operators import EntropicOperator

# The slack a step, as a share of the gap wanted. It adds up over the time to reach a component,
# which is not known, so ever less is tried.
_SLACKS = np.array([1e-5, 1e-9, 1e-13])
# More digits than float64 has leave no certificate. This share of the gap wanted leaves `verify`
# room to find one.
_ROOM_TO_VERIFY = 1 / 16


class TwoFloats(NamedTuple):
    """The numbers ``level + correction``, with more digits than one float has."""

    level: Floats
    correction: Floats


class Destinations(NamedTuple):
    """A policy on the nodes, bounds on their gains, and whether those are as close as wanted."""

    rows: Ints
    lower: TwoFloats
    upper: TwoFloats
    solved: bool


def choose_destinations(
    quotient: Quotient, low: Floats, high: Floats, wanted: float, monitor: Monitor
) -> Destinations:
    """Solve a small model by its graph first, which gives equal gains equal bounds."""
    if len(quotient.node) > tuning.FEW_STATES:
        as_total = _as_total_reward(quotient.table, low, high, wanted, monitor, patient=False)
        if as_total is not None:
            return as_total
    by_graph = _ByGraph(quotient, low, high, monitor).solve(wanted)
    if by_graph.solved:
        return by_graph
    as_total = _as_total_reward(quotient.table, low, high, wanted, monitor, patient=True)
    return by_graph if as_total is None else as_total


def _as_total_reward(
    table: Table, low: Floats, high: Floats, wanted: float, monitor: Monitor, *, patient: bool
) -> Destinations | None:
    """Pay each gain once, as a total reward of one sign. Return None if that is too rough."""
    middle = (low + high) / 2
    offset = middle.min() if middle.min() < 0 < middle.max() else 0.0
    size = np.abs(middle).max() + abs(offset)
    reward_error = (high - low).max() / 2 + 4 * EPS * size
    if reward_error > wanted or size == 0:
        return None

    staying_rows = table.state_ptr[: len(low)]
    reward = scattered(table.n_rows, staying_rows, middle - offset, 0.0)
    components = decompose(replace(table, row_reward=reward, outcome_reward=np.empty(0)), True)
    monitor.require_a_sweep()
    tolerance = Tolerance(wanted / size, size)
    found, rows, in_float64 = totals_by_components(components, tolerance, monitor, patient=patient)
    is_close = (found.upper - found.lower).max() <= wanted
    if not (is_close and (in_float64 or patient)):
        return None

    room = np.full(len(rows), reward_error)
    if not in_float64:
        room += _ROOM_TO_VERIFY * wanted
    lower = TwoFloats(found.lower, offset - room)
    upper = TwoFloats(found.upper, offset + room)
    return Destinations(rows, lower, upper, solved=True)


def _jump_chain(table: Table) -> Table:
    """Keep only where the moves lead: waiting in a node does not change where the process ends."""
    moves = table.successor != table.sources()
    moves[-1] = True
    unpaid = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=np.empty(0))
    return unpaid.conditioned_on(moves)


def _exact_sum(first: Floats, second: Floats) -> TwoFloats:
    """Add without rounding (Knuth's two-sum)."""
    total = first + second
    absorbed = total - first
    return TwoFloats(total, (first - (total - absorbed)) + (second - absorbed))


class _ByGraph:
    """The graph settles the nodes that are sure of their best component; iteration, the rest.

    The dictionaries below are keyed by side: −1 for the lower bound, and 1 for the upper.
    """

    def __init__(self, quotient: Quotient, low: Floats, high: Floats, monitor: Monitor) -> None:
        table = _jump_chain(quotient.table)
        graph = Graph(table)
        self._table = table
        self._monitor = monitor
        self._component_gains = {-1: low, 1: high}
        self._staying_rows = table.state_ptr[: len(low)]

        components = np.arange(len(low))
        best_component = graph.backward_search(components, -high)[0][:-1]
        # Components with the same bounds count as one destination.
        destination = np.unique(np.stack([low, high]), axis=1, return_inverse=True)[1].ravel()
        best_destination = np.append(destination[best_component], -1)
        keeps_the_best = graph.stays_inside(best_destination)
        keeps_the_best[self._staying_rows] = destination == best_destination[components]
        self._left_to_chance = ~graph.prune(keeps_the_best)
        self._rows = first_least(np.where(keeps_the_best, 0.0, 1.0), table.state_ptr)

        worst = graph.least_reachable(scattered(table.n_states, components, low, np.inf))
        worst[-1] = 0.0
        best = np.append(high[best_component], 0.0)
        self._extremes = {-1: worst, 1: best}
        lower = np.where(self._left_to_chance, worst, np.append(low[best_component], 0.0))
        self._bounds = {
            -1: TwoFloats(lower, np.zeros(table.n_states)),
            1: TwoFloats(best, np.zeros(table.n_states)),
        }

    def solve(self, wanted: float) -> Destinations:
        """Narrow the bounds of the nodes whose end is left to chance."""
        solved = self._narrow(wanted) if self._left_to_chance.any() else True
        return Destinations(self._rows, self._bounds[-1], self._bounds[1], solved)

    def _narrow(self, wanted: float) -> bool:
        """Guess the gains, prove bounds around the guess, and say if those are close enough."""
        best = self._extremes[1]
        guess = np.where(self._left_to_chance, best, (self._bounds[-1].level + best) / 2)
        middle = (self._component_gains[-1] + self._component_gains[1]) / 2
        table, nodes, _ = self._correction_problem(guess, middle, self._left_to_chance, 0)
        accuracy = wanted * _SLACKS[0] / 10
        guess[nodes] += solve_transient(EntropicOperator(table, 0.0), self._monitor, accuracy).w[
            :-1
        ]

        wanted = max(wanted, 16 * EPS * float(np.abs(guess).max()))
        component_gaps = self._component_gains[1] - self._component_gains[-1]
        for slack in wanted * _SLACKS:
            for side in (-1, 1):
                self._prove(guess, side, slack, wanted / 4)
            lower, upper = self._bounds[-1], self._bounds[1]
            gap = (upper.level - lower.level) + (upper.correction - lower.correction)
            stays = self._rows[: len(self._staying_rows)] == self._staying_rows
            if gap.max() <= component_gaps[stays].max(initial=0) + 2 * wanted:
                return True
        return False

    def _prove(self, guess: Floats, side: int, slack: float, margin: float) -> None:
        """Replace one bound by ``guess`` plus a correction under which no step can cross it."""
        extreme = self._extremes[side]
        # Nodes that are as good as at their extreme may take astronomically long to leave.
        free = self._left_to_chance & (side * (extreme - guess) > margin)
        level = np.where(self._left_to_chance, extreme, self._bounds[side].level)
        level[free] = guess[free]
        table, nodes, rows = self._correction_problem(
            level, self._component_gains[side], free, side
        )
        found = strict_solution(EntropicOperator(table, 0.0), self._monitor, side * slack)
        if found is None:
            return
        bound = _exact_sum(level, scattered(len(level), nodes, found.w[:-1], 0.0))
        beyond = side * ((bound.level - extreme) + bound.correction) >= 0
        self._bounds[side] = TwoFloats(
            level=np.where(beyond, extreme, bound.level),
            correction=np.where(beyond, 0.0, bound.correction),
        )
        if side < 0:
            self._rows[nodes] = rows[found.rows[:-1]]

    def _correction_problem(
        self, level: Floats, component_gains: Floats, free: Bools, side: int
    ) -> tuple[Table, Ints, Ints]:
        """Return the problem of correcting ``level`` on the ``free`` nodes, and its nodes and rows.

        A row pays the expected change of level, rounded towards ``side``.
        """
        staying = self._staying_rows
        reward = scattered(self._table.n_rows, staying, component_gains, 0.0)
        operator = EntropicOperator(replace(self._table, row_reward=reward), 0)
        values, errors, _ = operator.row_values(level)
        values[staying] = component_gains - level[: len(component_gains)]
        errors[staying] = np.abs(np.spacing(values[staying]))

        nodes = np.flatnonzero(free)
        is_kept = free[self._table.row_state]
        is_kept[-1] = True  # The sink's row.
        rows = np.flatnonzero(is_kept)
        chosen = self._table.select_rows(rows)
        new_node = np.where(free, np.cumsum(free) - 1, len(nodes))
        table = replace(
            chosen,
            state_ptr=pointers(np.append(np.diff(chosen.state_ptr)[nodes], 1)),
            successor=new_node[chosen.successor],
            row_reward=(values + side * errors)[rows],
        )
        return table, nodes, rows
