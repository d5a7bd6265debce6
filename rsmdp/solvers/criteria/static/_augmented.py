"""One backward pass over the state and the accumulated reward.

Mean–ES is ``max over η of η + E[u(X − η)]``, with ``u(y) = (1 − weight)·y + weight·min(y, 0)/tail``
(Rockafellar and Uryasev). With y the accumulated reward less η,

    V_t(s, y) = max over actions of E[V_{t+1}(s′, y + discount^t · r)],    V_T(s, y) = u(y),

which serves every η at once. Each ``V_t(s, ·)`` is piecewise linear. It is backed up exactly, and
then thinned to a grid of its own knots. What thinning moves is measured and carried along, so
the bounds hold on any grid, and they meet when nothing needed to be dropped.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    Floats,
    Ints,
    Table,
    allocating_inner_kernel,
    expect_work,
    frozen,
    in_blocks,
    kernel,
    pointers,
)
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static._entropic import neutral_choices
from rsmdp.solvers.criteria.static._memory_budget import MAX_SWITCHES, Lattice
from rsmdp.solvers.criteria.static._polylines import envelope, expectation, thin
from rsmdp.solvers.criteria.static._problem import StaticProblem, normalised_chances
from rsmdp.solvers.criteria.static._reach import Reach

# The columns of a state's errors: how far the optimum may lie above its function, how far the
# policy's value may lie below it, and the part of each that is rounding.
_ABOVE, _BELOW, _ROUNDING = range(3)
# Off a lattice, chance multiplies the knots, and finer passes follow. The work in all is then at
# least this many times what the first step suggests.
_GROWTH_OF_WORK = 20
# What a step costs in Python, in knots.
_STEP_WORK = 2000

# A table for the kernels: state_ptr, row_ptr, successor, probability, and each outcome's reward.
_Arrays = tuple[Ints, Ints, Ints, Floats, Floats]
# One function for each state: pointers to its knots, the knots, their values, and its errors.
_Functions = tuple[Ints, Floats, Floats, Floats]


class GridPlan(NamedTuple):
    """The objective at each threshold, its errors, the greedy policy and what they cost."""

    thresholds: Floats
    objective: Floats
    above: float
    below: float
    rounding: float
    choices: Ints
    switches: tuple[Ints, Floats, Ints]
    most_knots: int
    work: float


@dataclass(frozen=True)
class Augmented:
    """A mean–ES problem. On a lattice, passes work in multiples of its step."""

    problem: StaticProblem
    tail: float
    weight: float
    lattice: Lattice | None
    resolution: int

    @property
    def unit(self) -> float:
        """The reward that a pass counts as 1."""
        return self.lattice.step if self.lattice else 1.0

    def run(
        self, steps: int, window: tuple[float, float], gap: float, budget: float = math.inf
    ) -> GridPlan | None:
        """Plan for the thresholds in ``window``, with thinning errors that sum to about ``gap``.

        Returns None if that takes more than the resolution, or more work than ``budget``.
        """
        problem = self.problem
        weights = np.array([problem.discount**time for time in range(steps + 1)])
        # Knots go as √(reward to come / error), so this split of the error needs the fewest.
        shares = np.cbrt(np.cumsum(weights[-2::-1])[::-1])
        shares *= gap / shares.sum()
        # Ties go to the risk-neutral action, so a safe policy does not throw rewards away.
        choices = neutral_choices(problem, steps)
        arrays_of = lru_cache(1)(self._arrays)
        reach = Reach(problem, steps, self._rewards(problem.table), (-window[1], -window[0]))
        ranges = reach.backward()
        _, low, high = next(ranges)
        later = self._utilities(low, high, weights[steps] * problem.continuation.value)

        nothing = np.empty(0, np.int32)
        switches: list[tuple[Ints, Floats, Ints]] = [
            (nothing.astype(np.int64), np.empty(0), nothing)
        ]
        most_knots = n_switches = 0
        work = 0.0
        growth = 1 if self.lattice or problem.table.longest_row == 1 else _GROWTH_OF_WORK
        for time, low, high in ranges:
            table = problem.table_at(time)
            usual_knots = len(later[1]) / np.count_nonzero(np.diff(later[0]))
            cost = int(usual_knots * np.diff(table.outcome_ptr)[low <= high].sum())
            expect_work(_back_up, growth * cost * time)
            options = (weights[time], shares[time], self._drift(later[1], window))
            rows = table.state_ptr[:-1] + choices[time]
            later, (states, levels, chosen) = self._step(
                arrays_of(table), later, (low, high), rows, options, cost
            )
            choices[time] = rows - table.state_ptr[:-1]
            if len(states):
                switches.append((states + time * problem.mdp.n_states, levels, chosen))
            most_knots = max(most_knots, int(np.diff(later[0]).max()))
            n_switches += len(states)
            work += cost + _STEP_WORK
            problem.monitor.add(1, gap * self.unit)
            if most_knots > self.resolution or work > budget or n_switches > MAX_SWITCHES:
                return None

        cells, levels, chosen = map(np.concatenate, zip(*reversed(switches), strict=True))
        found = self._objective(later, window, steps)
        return GridPlan(*found, choices, (cells, levels, chosen), most_knots, work)

    def _objective(
        self, first: _Functions, window: tuple[float, float], steps: int
    ) -> tuple[Floats, Floats, float, float, float]:
        """Draw the start, given the functions of time 0. Return the first fields of a GridPlan."""
        problem = self.problem
        ranges = np.array([-window[1]]), np.array([-window[0]])
        options = (1.0, 0.0, self._drift(first[1], window))
        only_row = np.zeros(1, np.int32)
        start = self._arrays(problem.start)
        (_, y, v, errors), _ = self._step(start, first, ranges, only_row, options, 0)
        above, below, rounding = errors[0].tolist()

        last_weight = problem.discount**steps
        slop = 4 * EPS * float(np.abs(y).max() + np.abs(v).max())
        slop += last_weight * problem.continuation.error
        if self.lattice:
            slop += steps * self.lattice.error / self.unit
        # By Jensen's inequality, replacing the continuation by its mean can only flatter.
        below += last_weight * problem.continuation.span
        return 0.0 - y[::-1], (v - y)[::-1], above + slop, below + slop, rounding + slop

    def policy(self, found: GridPlan, threshold: float) -> StaticPolicy:
        """Return the greedy policy of a pass for one threshold, with only the switches in reach."""
        problem = self.problem
        cells, levels, rows = found.switches
        # Half way between lattice points, the rounding of a running sum changes nothing.
        levels = (levels + threshold - (0.5 if self.lattice else 0.0)) * self.unit
        reach = Reach(problem, len(found.choices))
        actions = problem.actions(found.choices)
        return reach.plan(actions, cells, levels, problem.table.row_action[rows])

    def _rewards(self, table: Table) -> Floats:
        """Return the reward of each outcome, in the pass's `unit`."""
        return np.rint(table.rewards() / self.unit) if self.lattice else table.rewards()

    def _arrays(self, table: Table) -> _Arrays:
        rewards = frozen(self._rewards(table), float)
        return table.state_ptr, table.row_ptr, table.successor, normalised_chances(table), rewards

    def _drift(self, knots: Floats, window: tuple[float, float]) -> float:
        """Bound what rounding the knots, and the policy's running sum, does to one step."""
        if self.lattice:
            return 0.0
        level = max(-knots.min(), knots.max()) + max(-window[0], window[1])
        return float(EPS * level * (1 - self.weight + self.weight / self.tail))

    def _utilities(self, low: Floats, high: Floats, shift: Floats) -> _Functions:
        """Return ``u(y + shift)`` for the states in reach, as `_back_up` takes functions."""
        inside = low <= high
        kink = inside & (low < -shift) & (-shift < high)
        used = np.column_stack([inside, kink, inside])
        x = np.column_stack([low, -shift, high])[used]
        y = x + np.repeat(shift, used.sum(axis=1))
        v = (1 - self.weight) * y + self.weight / self.tail * np.minimum(y, 0)
        return pointers(used.sum(axis=1)), x, v, np.zeros((len(low), 3))

    def _step(
        self,
        table: _Arrays,
        later: _Functions,
        ranges: tuple[Floats, Floats],
        rows: Ints,
        options: tuple[float, float, float],
        cost: int,
    ) -> tuple[_Functions, tuple[Ints, Floats, Ints]]:
        """Return the functions one step earlier, and the state, level and row of each switch."""
        size = len(rows)
        errors, counts, parts = np.zeros((size, 3)), np.zeros((2, size), np.int64), {}
        given = (table, later, *ranges, rows, options, bool(self.lattice), errors, counts)
        in_blocks(lambda *block: parts.update({block: _back_up(*given, *block)}), size, 8 * cost)
        ordered = [parts[block] for block in sorted(parts)]
        x, v, levels, chosen = map(np.concatenate, zip(*ordered, strict=True))
        states = np.repeat(np.arange(size), counts[1])
        return (pointers(counts[0]), x, v, errors), (states, levels, chosen)


@allocating_inner_kernel
def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


@allocating_inner_kernel
def _carried(table: _Arrays, later: _Functions, state: int) -> tuple[Floats, float, int]:
    """Return each row's mean of the later errors; the size of the values; and the longest row."""
    state_ptr, row_ptr, successor, probability, _ = table
    ptr, _, later_v, later_errors = later
    first = state_ptr[state]
    carried = np.zeros((state_ptr[state + 1] - first, 3))
    size = 0.0
    longest = 0
    for row in range(first, state_ptr[state + 1]):
        longest = max(longest, row_ptr[row + 1] - row_ptr[row])
        row_size = 0.0
        for k in range(row_ptr[row], row_ptr[row + 1]):
            to = successor[k]
            for column in range(3):
                carried[row - first, column] += probability[k] * later_errors[to, column]
            row_size += probability[k] * max(abs(later_v[ptr[to]]), abs(later_v[ptr[to + 1] - 1]))
        size = max(size, row_size)
    return carried, size, longest


@kernel
def _back_up(
    table: _Arrays,
    later: _Functions,
    low: Floats,
    high: Floats,
    rows: Ints,
    options: tuple[float, float, float],
    lattice: bool,
    errors: Floats,
    counts: Ints,
    start: int,
    stop: int,
) -> tuple[Floats, Floats, Floats, Ints]:
    """Return the knots and values of states ``start:stop``, and their switches' levels and rows.

    ``counts`` receives each state's number of knots and of switches. ``rows`` holds the row that
    wins ties, and receives the row that is in force below the first switch.
    """
    state_ptr, row_ptr, successor, probability, rewards = table
    ptr, later_x, later_v, _ = later
    weight, allowed, drift = options
    all_x, all_v, levels, chosen = np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int32)
    knots = switches = 0
    for state in range(start, stop):
        if low[state] > high[state]:
            continue
        first, count = state_ptr[state], state_ptr[state + 1] - state_ptr[state]
        carried, size, longest = _carried(table, later, state)
        margin = EPS * size * (6 + longest) + 2 * drift
        rounding = 2 * margin + EPS * size * (4 + 2 * count) + drift * count
        x, v = all_x[:0], all_v[:0]
        labels: Ints = chosen[:0]
        for turn in range(count):
            row = first + (rows[state] - first + turn) % count
            i, j = row_ptr[row], row_ptr[row + 1]
            outcomes = successor[i:j], probability[i:j], rewards[i:j]
            row_x, row_v = expectation(
                ptr, later_x, later_v, *outcomes, weight, low[state], high[state]
            )
            if turn == 0:
                x, v, labels = row_x, row_v, np.full(len(row_x), row, np.int32)
            else:
                x, v, labels = envelope(x, v, labels, row_x, row_v, row, margin, lattice)
            errors[state, _ABOVE] = max(errors[state, _ABOVE], carried[row - first, _ABOVE])
            errors[state, _ROUNDING] = max(
                errors[state, _ROUNDING], carried[row - first, _ROUNDING]
            )
        rows[state], below = labels[0], carried[labels[0] - first, _BELOW]
        for i in range(1, len(x)):
            if labels[i] != labels[i - 1]:
                levels, chosen = _with_room(levels, switches + 1), _with_room(chosen, switches + 1)
                levels[switches], chosen[switches] = x[i], labels[i]
                switches, counts[1, state] = switches + 1, counts[1, state] + 1
                below = max(below, carried[labels[i] - first, _BELOW])
        kept, fallen, risen = thin(x, v, max(allowed, rounding / 4))
        all_x, all_v = _with_room(all_x, knots + kept), _with_room(all_v, knots + kept)
        for i in range(kept):
            all_x[knots + i], all_v[knots + i] = x[i], v[i]
        knots, counts[0, state] = knots + kept, kept
        errors[state, _ABOVE] += fallen + rounding
        errors[state, _BELOW] = below + risen + rounding
        errors[state, _ROUNDING] += rounding
    return all_x[:knots], all_v[:knots], levels[:switches], chosen[:switches]
