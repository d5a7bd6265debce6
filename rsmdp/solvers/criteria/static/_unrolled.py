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
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, gather_ranges, kernel, pointers
from rsmdp.model import table_of
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.static._atoms import LEAST_MASS, power_of_two
from rsmdp.solvers.criteria.static._memory_budget import MAX_STEPS, find_lattice
from rsmdp.solvers.criteria.static._problem import ROUNDED_TOL, StaticProblem

# Numbers of edges, at 4 bytes and some 3 ns a pass each: for a first rounded graph, for a second
# one, and at most.
_FEW_EDGES = 2e6
_MANY_EDGES = 2e7
MAX_EDGES = 2e8
# An exact graph that is estimated not to fit is still tried, up to this many edges.
_TRIAL_EDGES = _MANY_EDGES / 4
# Whole multiples up to this one are exact in float64, with room for their sums.
_FINEST = 2**50
# Without a horizon, the steps that are not planned may take this share of tol.
_UNPLANNED_SHARE = 1 / 64

# For the kernels: the table's state_ptr, row_ptr and probability; then the graph's time_ptr, the
# discount of each time, and the graph's state and target.
_GraphArrays = tuple[Ints, Ints, Floats, Ints, Floats, Ints, Ints]


class Flow(NamedTuple):
    """What a deterministic plan leads to: discounted visits by row, and probabilities by return."""

    visits: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Unrolled:
    """Nodes in order of time, state and reward so far. After them comes one for each return.

    Attributes:
        step: Rewards are counted in whole multiples of this.
        is_lattice: Whether they all are such multiples.
        error: How far any true return may lie from the one that is counted.
        unplanned_length: The sum of the discounts of the steps that are not planned.
        returns: The returns, in increasing order.
        time_ptr: The nodes of time ``t`` are ``time_ptr[t]:time_ptr[t + 1]``.
        state: The state of each node.
        earned: The reward so far of each node, in steps.
        target: For each node in turn, the node that each outcome of its state leads to.
    """

    problem: StaticProblem
    step: float
    is_lattice: bool
    error: float
    unplanned_length: float
    returns: Floats
    time_ptr: Ints
    state: Ints
    earned: Ints
    target: Ints

    @property
    def table(self) -> Table:
        """The table that the rows belong to."""
        return table_of(self.problem.mdp)

    @property
    def n_steps(self) -> int:
        return len(self.time_ptr) - 1

    @cached_property
    def is_exact(self) -> bool:
        """Whether its error is no more than that of floating point."""
        return self.error <= 1024 * EPS * len(self.time_ptr) * self.problem.largest_return

    @property
    def unplanned_reward(self) -> float:
        """The most that the steps that are not planned can add to a return, or take from it."""
        return self.unplanned_length * self.table.largest_reward

    @cached_property
    def tolerance(self) -> Tolerance:
        """What is asked of a result on this graph."""
        return self.problem.tolerance if self.is_exact else self.problem.rounded_tolerance

    @property
    def rounding_advice(self) -> str:
        return f"Returns are rounded to multiples of {self.step:.2g}. Raise the resolution or tol."

    @cached_property
    def _arrays(self) -> _GraphArrays:
        table = self.table
        discounts = self.problem.discount ** np.arange(float(self.n_steps))
        model = table.state_ptr, table.row_ptr, table.probability
        return *model, self.time_ptr, discounts, self.state, self.target

    def best(self, row_rewards: Floats, utility: Floats) -> tuple[Ints, float]:
        """Maximise the mean of the discounted ``row_rewards`` plus the ``utility`` of the return.

        Returns the row of each node, and a bound from above on that mean.
        """
        values = np.append(np.empty(len(self.state)), utility)
        rows = np.empty(len(self.state), np.int32)
        _backward(self._arrays, row_rewards, values, rows)

        start = self.problem.start.probability
        first_values = values[: self.time_ptr[1]]
        rounding = EPS * (len(start) + 2) * (start @ np.abs(first_values))
        return rows, float(start @ first_values + rounding)

    def follow(self, rows: Ints) -> Flow:
        """Return what the plan with this row at each node leads to."""
        mass, visits = self._masses(rows)
        return Flow(visits, mass[len(self.state) :].copy())

    def _masses(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return the probability of each node, and the discounted visits to each row."""
        mass = np.zeros(len(self.state) + len(self.returns))
        mass[: self.time_ptr[1]] = self.problem.start.probability
        visits = np.zeros(self.table.n_rows)
        _forward(self._arrays, rows, mass, visits)
        return mass, visits

    def policy(self, rows: Ints) -> StaticPolicy:
        """Return the plan of these rows, with switches only among the nodes that it reaches."""
        # A cell is a time with a state.
        first_cells = np.arange(self.n_steps) * self.table.n_states
        node_cells = np.repeat(first_cells, np.diff(self.time_ptr)) + self.state
        actions = self._default_actions()
        actions.ravel()[node_cells] = self.table.row_action[rows]

        mass, _ = self._masses(rows)
        reached = np.flatnonzero(mass[: len(rows)])
        cell = node_cells[reached]
        action = self.table.row_action[rows[reached]].astype(np.int64)
        earned = self.earned[reached]

        # The poorest node of a cell sets its action. A richer one that differs makes a switch.
        is_first = np.diff(cell, prepend=-1) > 0
        actions.ravel()[cell[is_first]] = action[is_first]
        switches = np.flatnonzero(~is_first & (np.diff(action, prepend=-1) != 0))
        return StaticPolicy(
            actions=actions,
            horizon=self.problem.horizon,
            discount=self.problem.discount,
            switch_cell=cell[switches],
            switch_level=(earned[switches] + earned[switches - 1]) / 2 * self.step,
            switch_action=action[switches],
            step=None if self.is_lattice or not len(switches) else self.step,
        )

    def _default_actions(self) -> Ints:
        """Return actions by time and state, for wherever the graph has no node."""
        if self.unplanned_length:
            n_rules = self.n_steps + 1
        else:
            n_rules = max(self.problem.horizon or 0, self.n_steps)
        rule = self.problem.continuation.actions
        if rule is None:
            rule = self.table.row_action[self.table.state_ptr[:-1]]
        return np.tile(rule.astype(np.int64), (n_rules, 1))


def unrollings(problem: StaticProblem, resolution: int | None) -> Iterator[Unrolled]:
    """Yield the exact graph if it fits, and else ever finer rounded ones."""
    largest = problem.largest_return or 1.0
    if resolution is not None:
        yield _rounded_graph(problem, (problem.span or largest) / resolution)
        return

    exact = exact_graph(problem)
    if exact is not None:
        yield exact
        return

    for edges in (_FEW_EDGES, _MANY_EDGES):
        yield _rounded_graph(problem, _edges_at(problem, _planned_steps(problem), 1.0) / edges)


def _finest_step(problem: StaticProblem) -> float:
    return (problem.largest_return or 1.0) / _FINEST


def _planned_steps(problem: StaticProblem) -> int:
    tol = problem.tol or ROUNDED_TOL
    return problem.steps_until(tol * (1 - problem.discount) * _UNPLANNED_SHARE)


def exact_graph(problem: StaticProblem, most_edges: float = MAX_EDGES) -> Unrolled | None:
    """Return the graph on which nothing is rounded, if it has at most so many edges."""
    if problem.horizon is None:
        return None
    lattice = find_lattice(problem) if problem.table.largest_reward else None
    step = lattice.step if lattice else power_of_two(_finest_step(problem))
    fits = _edges_at(problem, problem.horizon, step) <= most_edges
    if not fits:
        most_edges = min(most_edges, _TRIAL_EDGES)
    return _unroll(problem, problem.horizon, step, most_edges, is_lattice=lattice is not None)


def _rounded_graph(problem: StaticProblem, step: float) -> Unrolled:
    steps = _planned_steps(problem)
    graph = None
    if steps <= MAX_STEPS:
        step = max(step, _finest_step(problem))
        graph = _unroll(problem, steps, step, MAX_EDGES, is_lattice=False)
    if graph is None:
        raise ValueError(
            f"adding the reward so far to the state gives more than {MAX_EDGES:,.0f} outcomes "
            f"over {steps:,} steps, the limit. Use a shorter horizon or a lower resolution"
        )
    return graph


def _edges_at(problem: StaticProblem, steps: int, step: float) -> float:
    """Estimate the edges if every state is reachable at each time, with every reward so far."""
    lengths = np.cumsum(problem.discount ** np.arange(min(steps, MAX_STEPS) - 1.0))
    spread = float(np.ptp(problem.table.reward_range)) * float(lengths.sum())
    return problem.mdp.n_outcomes * spread / step


def _unroll(
    problem: StaticProblem, steps: int, step: float, most_edges: float, *, is_lattice: bool
) -> Unrolled | None:
    """Return the graph, or None as soon as it has too many edges."""
    table = table_of(problem.mdp)
    rewards = table.rewards()
    terminates = table.terminations()
    # One array for each time.
    states = [problem.start.successor]
    earned: list[Ints] = [np.zeros(problem.start.n_outcomes, np.int64)]
    targets, finals = [], []
    n_nodes = len(states[0])
    n_finals = n_edges = 0
    error = 0.0
    for time in range(steps):
        counts = np.diff(table.outcome_ptr)[states[-1]]
        n_edges += int(counts.sum())
        if n_edges > most_edges:
            return None

        _, outcomes = gather_ranges(table.outcome_ptr, states[-1])
        paid = problem.discount**time * rewards
        multiples = np.rint(paid / step)
        error += float(np.abs(multiples * step - paid)[outcomes].max())
        totals = np.repeat(earned[-1], counts) + multiples.astype(np.int64)[outcomes]

        # An episode that is over goes to state S, and so sorts after the nodes that go on.
        is_over = terminates[outcomes] | (time == steps - 1)
        successors = np.where(is_over, table.n_states, table.successor[outcomes])
        state, total, place = _distinct_pairs(successors, totals)
        n_new = int(np.searchsorted(state, table.n_states))

        # Until the returns are sorted, the final total number i is written as ~i.
        target = np.where(place < n_new, n_nodes + place, ~(n_finals + place - n_new))
        targets.append(target.astype(np.int32))
        finals.append(total[n_new:])
        n_nodes += n_new
        n_finals += len(total) - n_new
        if not n_new:
            break
        states.append(state[:n_new])
        earned.append(total[:n_new])

    returns, return_of_final = np.unique(np.concatenate(finals), return_inverse=True)
    for target in targets:
        is_final = target < 0
        target[is_final] = n_nodes + return_of_final[~target[is_final]]

    unplanned = problem.discount**steps / (1 - problem.discount) if problem.horizon is None else 0.0
    return Unrolled(
        problem=problem,
        step=step,
        is_lattice=is_lattice,
        error=error + unplanned * table.largest_reward,
        unplanned_length=unplanned,
        returns=returns * step,
        time_ptr=pointers([len(layer) for layer in states]),
        state=np.concatenate(states).astype(np.int32),
        earned=np.concatenate(earned),
        target=np.concatenate(targets),
    )


def _distinct_pairs(states: Ints, totals: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs in order, and the place of each given one among them."""
    least = int(totals.min())
    width = int(totals.max()) - least + 1
    n_possible = (int(states.max()) + 1) * width
    if n_possible <= 4 * len(totals) + 10_000:  # Ticking them off is quicker than sorting.
        keys = states.astype(np.int64) * width + (totals - least)
        seen = np.zeros(n_possible, bool)
        seen[keys] = True
        state, total = np.divmod(np.flatnonzero(seen), width)
        return state, total + least, (np.cumsum(seen) - 1)[keys]

    values, rank = np.unique(totals, return_inverse=True)
    keys, place = np.unique(states.astype(np.int64) * len(values) + rank, return_inverse=True)
    return keys // len(values), values[keys % len(values)], place


@kernel
def _backward(graph: _GraphArrays, row_rewards: Floats, values: Floats, rows: Ints) -> None:
    """Back up the values, each rounded up, and write each node's best row."""
    state_ptr, row_ptr, probability, time_ptr, discounts, states, target = graph
    edges_end = len(target)
    for time in range(len(discounts) - 1, -1, -1):
        for node in range(time_ptr[time + 1] - 1, time_ptr[time] - 1, -1):
            first_row = state_ptr[states[node]]
            stop_row = state_ptr[states[node] + 1]
            # Outcome k of the table is edge k + shift of the graph.
            shift = edges_end - row_ptr[stop_row]
            best = -np.inf
            rows[node] = first_row
            for row in range(first_row, stop_row):
                value = discounts[time] * row_rewards[row]
                size = abs(value)
                # Unsigned indices spare the test for a negative one.
                for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
                    term = probability[k] * values[np.uint32(target[np.uint64(k + shift)])]
                    value += term
                    size += abs(term)
                value += EPS * (row_ptr[row + 1] - row_ptr[row] + 2) * size
                if value > best:
                    best = value
                    rows[node] = row
            values[node] = best
            edges_end = row_ptr[first_row] + shift


@kernel
def _forward(graph: _GraphArrays, rows: Ints, mass: Floats, visits: Floats) -> None:
    """Push the ``mass`` of the first nodes along the chosen rows, and count their ``visits``."""
    state_ptr, row_ptr, probability, time_ptr, discounts, states, target = graph
    edges_start = 0
    for time in range(len(discounts)):
        for node in range(time_ptr[time], time_ptr[time + 1]):
            shift = edges_start - row_ptr[state_ptr[states[node]]]
            edges_start = row_ptr[state_ptr[states[node] + 1]] + shift
            if mass[node]:
                row = rows[node]
                visits[row] += discounts[time] * mass[node]
                for k in range(row_ptr[row], row_ptr[row + 1]):
                    mass[target[k + shift]] += max(mass[node] * probability[k], LEAST_MASS)
