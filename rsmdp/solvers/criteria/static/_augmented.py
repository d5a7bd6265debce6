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
from functools import cached_property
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
from rsmdp.solvers.criteria.static._entropic import entropic_pass
from rsmdp.solvers.criteria.static._memory_budget import MAX_SWITCHES, Lattice
from rsmdp.solvers.criteria.static._polylines import envelope, expectation, thin
from rsmdp.solvers.criteria.static._problem import StaticProblem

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
    rows: Ints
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

    @cached_property
    def _arrays(self) -> _Arrays:
        rewards = self.problem.table.rewards()
        return _arrays(
            self.problem.table, np.rint(rewards / self.unit) if self.lattice else rewards
        )

    def run(
        self, steps: int, window: tuple[float, float], gap: float, budget: float = math.inf
    ) -> GridPlan | None:
        """Plan for the thresholds in ``window``, with thinning errors that sum to about ``gap``.

        Returns None if that takes more than the resolution, or more work than ``budget``.
        """
        problem, table = self.problem, self.problem.table
        weights, low, high = self._ranges(steps, -window[1], -window[0])
        # Knots go as √(reward to come / error), so this split of the error needs the fewest.
        shares = np.cbrt(np.cumsum(weights[-2::-1])[::-1])
        shares *= gap / shares.sum()
        # Ties go to the risk-neutral action, so a safe policy does not throw rewards away.
        rows = entropic_pass(problem, 0.0, steps).rows
        later = self._utilities(
            low[steps], high[steps], weights[steps] * problem.continuation.value
        )
        switches, most_knots, work, kept = [], 0, 0.0, 0
        outcomes = np.diff(table.outcome_ptr)
        growth = 1 if self.lattice or table.longest_row == 1 else _GROWTH_OF_WORK
        for time in reversed(range(steps)):
            usual = len(later[1]) / np.count_nonzero(np.diff(later[0]))
            cost = int(usual * outcomes[low[time] <= high[time]].sum())
            expect_work(_back_up, growth * cost * time)
            options = (weights[time], shares[time], self._drift(later[1], window))
            later, (states, levels, chosen) = self._step(
                later, low[time], high[time], rows[time], options, cost
            )
            if len(states):
                switches.append((states + time * problem.mdp.n_states, levels, chosen))
            most_knots = max(most_knots, int(np.diff(later[0]).max()))
            work, kept = work + cost + _STEP_WORK, kept + len(states)
            problem.monitor.add(1, gap * self.unit)
            if most_knots > self.resolution or work > budget or kept > MAX_SWITCHES:
                return None
        start = _arrays(problem.start, np.zeros(problem.start.n_outcomes))
        least, most = np.array([-window[1]]), np.array([-window[0]])
        one = np.zeros(1, np.int32)
        options = (1.0, 0.0, self._drift(later[1], window))
        errors, counts = np.zeros((1, 3)), np.zeros((2, 1), np.int64)
        y, v, _, _ = _back_up(
            start, later, least, most, one, options, bool(self.lattice), errors, counts, 0, 1
        )
        above, below, rounding = errors[0].tolist()
        slop = 4 * EPS * float(np.abs(y).max() + np.abs(v).max())
        slop += weights[steps] * problem.continuation.error
        if self.lattice:
            slop += steps * self.lattice.error / self.unit
        # By Jensen's inequality, replacing the continuation by its mean can only flatter.
        below += weights[steps] * problem.continuation.span
        switches.append((np.empty(0, np.int64), np.empty(0), np.empty(0, np.int32)))
        cells, levels, chosen = map(np.concatenate, zip(*reversed(switches), strict=True))
        found = (0.0 - y[::-1], (v - y)[::-1], above + slop, below + slop, rounding + slop)
        return GridPlan(*found, rows, (cells, levels, chosen), most_knots, work)

    def policy(self, found: GridPlan, threshold: float) -> StaticPolicy:
        """Return the greedy policy of a pass for one threshold, with only the switches in reach."""
        problem, (cells, levels, rows) = self.problem, found.switches
        # Half way between lattice points, the rounding of a running sum changes nothing.
        levels = levels + threshold - (0.5 if self.lattice else 0.0)
        _, low, high = self._ranges(len(found.rows), 0.0, 0.0)
        low *= self.unit
        high *= self.unit
        actions = problem.actions(found.rows)
        after = problem.table.row_action[rows]
        return problem.plan_within((low, high), actions, cells, levels * self.unit, after)

    def _ranges(self, steps: int, least: float, most: float) -> tuple[Floats, Floats, Floats]:
        """Return each time's discount, and the range of y by time and state, given that at 0."""
        weights = np.array([self.problem.discount**time for time in range(steps + 1)])
        return weights, *_ranges_from(self._arrays, self.problem, weights, least, most)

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
        later: _Functions,
        low: Floats,
        high: Floats,
        rows: Ints,
        options: tuple[float, float, float],
        cost: int,
    ) -> tuple[_Functions, tuple[Ints, Floats, Ints]]:
        """Return the functions one step earlier, and the state, level and row of each switch."""
        size = len(low)
        errors, counts, parts = np.zeros((size, 3)), np.zeros((2, size), np.int64), {}
        given = (self._arrays, later, low, high, rows, options, bool(self.lattice), errors, counts)
        in_blocks(lambda *block: parts.update({block: _back_up(*given, *block)}), size, 8 * cost)
        ordered = [parts[block] for block in sorted(parts)]
        x, v, levels, chosen = map(np.concatenate, zip(*ordered, strict=True))
        states = np.repeat(np.arange(size), counts[1])
        return (pointers(counts[0]), x, v, errors), (states, levels, chosen)


def reward_ranges(problem: StaticProblem, weights: Floats) -> tuple[Floats, Floats]:
    """Return the least and the most reward so far, by time and state, given each time's weight."""
    return _ranges_from(_arrays(problem.table, problem.table.rewards()), problem, weights, 0, 0)


def _ranges_from(
    table: _Arrays, problem: StaticProblem, weights: Floats, least: float, most: float
) -> tuple[Floats, Floats]:
    shape = (len(weights), problem.table.n_states)
    low = np.full(shape, np.inf)
    high = np.full(shape, -np.inf)
    low[0, problem.start.successor] = least
    high[0, problem.start.successor] = most
    _reach(table, weights, low, high)
    return low, high


def _arrays(table: Table, rewards: Floats) -> _Arrays:
    totals = np.add.reduceat(table.probability, table.row_ptr[:-1])
    probability = table.probability / np.repeat(totals, np.diff(table.row_ptr))
    return table.state_ptr, table.row_ptr, table.successor, probability, frozen(rewards, float)


@kernel
def _reach(table: _Arrays, weights: Floats, low: Floats, high: Floats) -> None:
    """Fill in the range of y at each later time and state. It stays empty where out of reach."""
    state_ptr, row_ptr, successor, _, rewards = table
    for time in range(len(low) - 1):
        for state in range(low.shape[1]):
            if low[time, state] > high[time, state]:
                continue
            for k in range(row_ptr[state_ptr[state]], row_ptr[state_ptr[state + 1]]):
                to, shift = successor[k], weights[time] * rewards[k]
                low[time + 1, to] = min(low[time + 1, to], low[time, state] + shift)
                high[time + 1, to] = max(high[time + 1, to], high[time, state] + shift)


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
