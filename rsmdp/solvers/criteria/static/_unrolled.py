"""The model unrolled over the time, the state and the reward so far.

On this graph any expected utility of the whole return is an ordinary expectation, which one
backward pass maximises. Rewards are counted in whole multiples of a step. That is exact on a
lattice. Otherwise the step is so fine that only rounding is lost or, if that graph is too large, as
fine as fits; the plan then counts in those steps too, and `Unrolled.error` is the most that any
return is moved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, gather_ranges, kernel, pointers
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.static._atoms import power_of_two
from rsmdp.solvers.criteria.static._memory_budget import MAX_STEPS, find_lattice
from rsmdp.solvers.criteria.static._problem import StaticProblem

#: The default tol where returns are rounded. The error falls only in proportion to the step.
ROUNDED_TOL = 1e-2
# The edges of the graph, at 4 bytes and some 3 ns a pass each: for a first try at a rounded one or
# at all histories, for a second try, and at most.
_FEW_EDGES, _MANY_EDGES, MAX_EDGES = 2e6, 2e7, 2e8
# Whole multiples up to this one are exact in float64, with room for their sums.
_FINEST = 2**50


class Plan(NamedTuple):
    """What a deterministic plan leads to: each row's discounted visits, each return's chance."""

    visits: Floats
    chances: Floats


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Nodes in order of time, state and reward so far. After them comes one for each return.

    Attributes:
        returns: Those returns, in increasing order.
        error: How far any true return may lie from the one that is counted.
        beyond: The sum of the discounts of the steps that are not planned.
        target: For each node, the node that each outcome of its state leads to.
    """

    problem: StaticProblem
    step: float
    is_lattice: bool
    error: float
    beyond: float
    returns: Floats
    time_ptr: Ints
    state: Ints
    earned: Ints
    target: Ints

    @property
    def is_exact(self) -> bool:
        return self.error <= 1024 * EPS * len(self.time_ptr) * max(
            map(abs, self.problem.return_range)
        )

    @cached_property
    def _graph(self) -> tuple[Any, ...]:
        table, weights = (
            self.problem.mdp._table,
            self.problem.discount ** np.arange(len(self.time_ptr) - 1.0),
        )
        return (
            table.state_ptr,
            table.row_ptr,
            table.probability,
            self.time_ptr,
            weights,
            self.state,
            self.target,
        )

    def best(self, paid: Floats, utility: Floats) -> tuple[Ints, float]:
        """Maximise the mean of what each row is ``paid``, plus the ``utility`` of the return.

        Returns the row of each node, and a bound from above on that mean.
        """
        values, rows = (
            np.append(np.empty(len(self.state)), utility),
            np.empty(len(self.state), np.int32),
        )
        _backward(self._graph, paid, values, rows)
        start, first = self.problem.start.probability, values[: self.time_ptr[1]]
        return rows, float(start @ first + EPS * (len(start) + 2) * (start @ np.abs(first)))

    def follow(self, rows: Ints) -> Plan:
        mass, visits = self._masses(rows)
        return Plan(visits, mass[len(self.state) :].copy())

    def _masses(self, rows: Ints) -> tuple[Floats, Floats]:
        mass, visits = (
            np.zeros(len(self.state) + len(self.returns)),
            np.zeros(self.problem.mdp._table.n_rows),
        )
        mass[: self.time_ptr[1]] = self.problem.start.probability
        _forward(self._graph, rows, mass, visits)
        return mass, visits

    def policy(self, rows: Ints) -> StaticPolicy:
        """Return the plan of these rows, with switches only among the nodes that it reaches."""
        problem, steps = self.problem, len(self.time_ptr) - 1
        table, size = problem.mdp._table, problem.mdp.n_states
        reached = np.flatnonzero(self._masses(rows)[0][: len(rows)])
        cells = np.repeat(np.arange(steps) * size, np.diff(self.time_ptr)) + self.state
        cell = cells[reached]
        action, earned = table.row_action[rows[reached]].astype(np.int64), self.earned[reached]
        actions = np.tile(
            table.row_action[table.state_ptr[:-1]].astype(np.int64),
            (max(problem.horizon or 0, steps) if not self.beyond else steps + 1, 1),
        )
        if problem.continuation.actions is not None:
            actions[:] = problem.continuation.actions
        actions.ravel()[cells] = table.row_action[rows]
        opens = np.diff(cell, prepend=-1) > 0
        actions.ravel()[cell[opens]] = action[opens]
        switches = np.flatnonzero(~opens & (np.diff(action, prepend=-1) != 0))
        return StaticPolicy(
            actions=actions,
            horizon=problem.horizon,
            discount=problem.discount,
            switch_cell=cell[switches],
            switch_level=(earned[switches] + earned[switches - 1]) / 2 * self.step,
            switch_action=action[switches],
            step=None if self.is_lattice or not len(switches) else self.step,
        )


def unrollings(problem: StaticProblem, resolution: int | None) -> Iterator[Unrolled]:
    """Yield the exact graph if it fits, and else ever finer rounded ones."""
    table, largest = problem.mdp._table, max(map(abs, problem.return_range)) or 1.0
    lattice = find_lattice(problem) if table.largest_reward else None
    if problem.horizon is not None and resolution is None:
        step = lattice.step if lattice else power_of_two(largest / _FINEST)
        edges = _edges_at(problem, problem.horizon, step)
        if found := _unroll(
            problem,
            problem.horizon,
            step,
            bool(lattice),
            MAX_EDGES if edges <= MAX_EDGES else _MANY_EDGES / 4,
        ):
            yield found
            return
    for budget in (_FEW_EDGES, _MANY_EDGES) if resolution is None else (MAX_EDGES,):
        steps = problem.steps_until((problem.tol or ROUNDED_TOL) * (1 - problem.discount) / 64)
        step = (
            (problem.span or largest) / resolution
            if resolution
            else _edges_at(problem, steps, 1.0) / budget
        )
        step = max(step, largest / _FINEST)
        if steps > MAX_STEPS or not (found := _unroll(problem, steps, step, False, MAX_EDGES)):
            raise ValueError(
                f"adding the reward so far to the state gives more than {MAX_EDGES:,.0f} outcomes "
                f"over {steps:,} steps, the limit. Use a shorter horizon or a lower resolution"
            )
        yield found


def _edges_at(problem: StaticProblem, steps: int, step: float) -> float:
    """Estimate the edges if every state is in reach at each time, with every reward so far."""
    lengths = np.cumsum(problem.discount ** np.arange(min(steps, MAX_STEPS) - 1.0))
    spread = float(np.ptp(problem.table.reward_range)) * float(lengths.sum())
    return problem.mdp.n_outcomes * spread / step


def _unroll(
    problem: StaticProblem, steps: int, step: float, is_lattice: bool, budget: float
) -> Unrolled | None:
    """Return the graph, or None as soon as it has more edges than the ``budget``."""
    table = problem.mdp._table
    rewards, ends = table.rewards(), table.terminations()
    states = [problem.start.successor]
    earned: list[Ints] = [np.zeros(problem.start.n_outcomes, np.int64)]
    targets, finals, error, nodes, n_finals = [], [], 0.0, len(states[0]), 0
    for time in range(steps):
        counts = np.diff(table.outcome_ptr)[states[-1]]
        if (budget := budget - counts.sum()) < 0:
            return None
        paid, outcomes = (
            problem.discount**time * rewards,
            gather_ranges(table.outcome_ptr, states[-1])[1],
        )
        multiples = np.rint(paid / step)
        error += float(np.abs(multiples * step - paid)[outcomes].max())
        totals = np.repeat(earned[-1], counts) + multiples.astype(np.int64)[outcomes]
        # An episode that is over goes to state S, and so to the end of this time's nodes.
        after = np.where(
            ends[outcomes] | (time == steps - 1), table.n_states, table.successor[outcomes]
        )
        state, total, node = _distinct_pairs(after, totals)
        live = int(np.searchsorted(state, table.n_states))
        targets.append(
            np.where(node < live, node + nodes, ~(node - live + n_finals)).astype(np.int32)
        )
        finals.append(total[live:])
        nodes, n_finals = nodes + live, n_finals + len(total) - live
        if not live:
            break
        states.append(state[:live])
        earned.append(total[:live])
    returns, place = np.unique(np.concatenate(finals), return_inverse=True)
    for target in targets:
        over = target < 0
        target[over] = nodes + place[~target[over]]
    beyond = problem.discount**steps / (1 - problem.discount) if problem.horizon is None else 0.0
    error += beyond * table.largest_reward
    ptr, state = pointers(list(map(len, states))), np.concatenate(states).astype(np.int32)
    graph = ptr, state, np.concatenate(earned), np.concatenate(targets)
    return Unrolled(problem, step, is_lattice, error, beyond, returns * step, *graph)


def _distinct_pairs(states: Ints, totals: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs in order, and the place of each given one among them."""
    least, top = int(totals.min()), int(states.max()) + 1
    if (
        top * (width := int(totals.max()) - least + 1) <= 4 * len(totals) + 10_000
    ):  # No need to sort.
        keys, seen = states.astype(np.int64) * width + (totals - least), np.zeros(top * width, bool)
        seen[keys] = True
        state, total = np.divmod(np.flatnonzero(seen), width)
        return state, total + least, (np.cumsum(seen) - 1)[keys]
    values, rank = np.unique(totals, return_inverse=True)
    keys, place = np.unique(states.astype(np.int64) * len(values) + rank, return_inverse=True)
    return keys // len(values), values[keys % len(values)], place


@kernel
def _backward(graph: Any, paid: Floats, values: Floats, rows: Ints) -> None:
    """Back up the values, each rounded up, and write each node's best row."""
    state_ptr, row_ptr, probability, time_ptr, weights, states, target = graph
    stop = len(target)
    for time in range(len(weights) - 1, -1, -1):
        for node in range(time_ptr[time + 1] - 1, time_ptr[time] - 1, -1):
            first, last = state_ptr[states[node]], state_ptr[states[node] + 1]
            shift, best, rows[node] = stop - row_ptr[last], -np.inf, first
            for row in range(first, last):
                value = weights[time] * paid[row]
                size = abs(value)
                for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
                    term = probability[k] * values[np.uint32(target[np.uint64(k + shift)])]
                    value, size = value + term, size + abs(term)
                value += EPS * (row_ptr[row + 1] - row_ptr[row] + 2) * size
                if value > best:
                    best, rows[node] = value, row
            values[node], stop = best, row_ptr[first] + shift


@kernel
def _forward(graph: Any, rows: Ints, mass: Floats, visits: Floats) -> None:
    state_ptr, row_ptr, probability, time_ptr, weights, states, target = graph
    start = 0
    for time in range(len(weights)):
        for node in range(time_ptr[time], time_ptr[time + 1]):
            shift, row = start - row_ptr[state_ptr[states[node]]], rows[node]
            start = row_ptr[state_ptr[states[node] + 1]] + shift
            if mass[node]:
                visits[row] += weights[time] * mass[node]
                for k in range(row_ptr[row], row_ptr[row + 1]):  # What is possible stays possible.
                    mass[target[k + shift]] += max(mass[node] * probability[k], 1e-300)


def tolerance_on(graph: Unrolled) -> Tolerance:
    """Return what is asked of a result on this graph."""
    problem = graph.problem
    return (
        problem.tolerance
        if graph.is_exact or problem.tol
        else Tolerance(ROUNDED_TOL, problem.table.largest_reward)
    )
