"""The reward so far on an even grid, for each time and state.

Each discounted reward is counted as a whole number of steps, which is exact on a lattice. An
outcome then only shifts a function of the reward so far, so a pass adds up whole slices.

A backward pass covers only a *window* of each time and state. Outside it, the reward so far either
cannot occur, or leaves no doubt on which side of the utility's bend the return will lie. There the
value is a straight line, and the best action that of the window's nearer end.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, inlined_kernel, lean_kernel, owners, pointers
from rsmdp.model import table_of
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.constrained._augmented import (
    AugmentedModel,
    Flow,
    Remainder,
    ReturnFunction,
)
from rsmdp.solvers.criteria.static import StaticProblem

#: The most points of a backward pass, at 4 bytes each.
MOST_POINTS = 2e8
# Larger than any reward so far, in steps, and safe to add to one.
_FAR = 2**60
# Choosing among the rows of one point costs as much as this many outcomes for each row.
_OUTCOMES_PER_ROW = 4
# Values that differ by no more than this many times their rounding are tied.
_TIE = 2
# The numbers at the head of a plan.
_EXTENT = 4
# The terms of a long sum that are added up at a time.
_BLOCK = 512

# For the kernels: a table's state_ptr, row_ptr, successor and probability.
_TableArrays = tuple[Ints, Ints, Ints, Floats]


class _Windows(NamedTuple):
    """For each state, the least reward so far of its points, and where they lie in an array."""

    low: Ints
    ptr: Ints

    @classmethod
    def between(cls, low: Ints, high: Ints) -> "_Windows":
        return cls(low, pointers((high - low + 1).clip(min=0)))


class GridSize(NamedTuple):
    """The most points of a backward pass, and its outcomes touched."""

    points: float
    work: float


class ReturnGrid(AugmentedModel):
    """A grid for ``n_steps`` steps. Nothing large is allocated before the first pass.

    A plan begins with the two ends of its bend and of its shifts, from which its windows follow.
    Then comes the row of each point, for each time in turn.
    """

    can_shift = True

    def __init__(
        self,
        problem: StaticProblem,
        n_steps: int,
        step: float,
        remainder: Remainder | None = None,
        *,
        is_lattice: bool,
    ) -> None:
        self.remainder = remainder
        self.problem = problem
        self.step = step
        self.n_steps = n_steps
        self._is_lattice = is_lattice
        self._table = table = problem.table
        self._arrays = (table.state_ptr, table.row_ptr, table.successor, table.probability)
        self._relative_error = EPS * (table.longest_row + 8)
        self._rewards = table.rewards()
        self._undiscounted = np.rint(self._rewards / step).astype(np.int64)

        #: For each state, the steps that its remainder adds.
        self._added = np.zeros(table.n_states, np.int64)
        if remainder is not None:
            outward = np.ceil if remainder.actions is None else np.floor
            self._added[: len(remainder.returns)] = outward(remainder.returns / step)
        #: The most steps that a reward is counted too high, and the outcomes that take that back.
        self._overcount = 0.0
        self._settles = np.zeros(table.n_outcomes, bool)
        if remainder is not None and not is_lattice:
            self._round_outward(remainder)

        #: By time and state: the least and the most earned so far, and then the same still to come.
        self._least, self._most, error = self._range_so_far()
        self._least_to_come, self._most_to_come = self._range_to_come()
        self._least_return = int((self._least[-1] + self._added).min())
        most_return = int((self._most[-1] + self._added).max())
        self.n_returns = most_return - self._least_return + 1
        self.largest_return = max(-self._least_return, most_return) * step

        if problem.horizon is None:
            unplanned_length = problem.discount**n_steps / (1 - problem.discount)
            self.unplanned_reward = unplanned_length * table.largest_reward
        if not is_lattice:
            self.error = self.unplanned_reward + 4 * EPS * n_steps * problem.largest_return
            if remainder is None:
                self.error += error
        self.rounding = 8 * EPS * (n_steps + 1) * (table.longest_row + 2) + 4 * _BLOCK * EPS

    def _round_outward(self, remainder: Remainder) -> None:
        """Make the rounding part of the counted return, so that short episodes have little of it.

        The outer model rounds every reward up. A real plan rounds to the nearest step, so the
        inner model takes back all that this can have added, when the episode is over.
        """
        if remainder.is_final is None:
            self._undiscounted = np.ceil(self._rewards / self.step).astype(np.int64)
            return
        table = self._table
        goes_on = table.padded(~remainder.is_final)
        self._overcount = max(float((self._undiscounted - self._rewards / self.step).max()), 0.0)
        self._settles = goes_on[table.sources()] & ~goes_on[table.successor]
        self._added[goes_on] -= math.ceil(self.n_steps * self._overcount)

    @property
    def size(self) -> GridSize:
        """The size of a pass for all thresholds at once."""
        is_reached = self._least[:-1] <= self._most[:-1]
        widths = np.where(is_reached, self._most_to_come[:-1] - self._least_to_come[:-1] + 1, 0)
        return self._size_of(widths)

    @property
    def full_size(self) -> GridSize:
        """The size of a pass for a utility that bends everywhere."""
        return self._size_of((self._most[:-1] - self._least[:-1] + 1).clip(min=0))

    def _size_of(self, widths: Ints) -> GridSize:
        points = widths.sum(axis=0, dtype=float)
        table = self._table
        outcomes = np.diff(table.outcome_ptr) + _OUTCOMES_PER_ROW * np.diff(table.state_ptr)
        return GridSize(float(points.sum()), float(points @ outcomes))

    @cached_property
    def returns(self) -> Floats:
        return (self._least_return + np.arange(self.n_returns, dtype=np.float64)) * self.step

    def _multiples(self, time: int) -> Ints:
        """Return what each outcome pays at this time, in steps."""
        if self._overcount:
            taken_back = math.ceil((time + 1) * self._overcount)
            return np.where(self._settles, self._undiscounted - taken_back, self._undiscounted)
        if self.problem.discount == 1:
            return self._undiscounted
        return np.rint(self.problem.discount**time * self._rewards / self.step).astype(np.int64)

    def _range_so_far(self) -> tuple[Ints, Ints, float]:
        """Return the least and the most earned by each time and state, and the counting error."""
        table = self._table
        least = np.full((self.n_steps + 1, table.n_states), _FAR)
        most = np.full(least.shape, -_FAR)
        least[0, self.problem.start.successor] = most[0, self.problem.start.successor] = 0
        source = table.sources()
        error = 0.0
        for time in range(self.n_steps):
            occurs = (least[time] <= most[time])[source]
            multiples = self._multiples(time)[occurs]
            before, after = source[occurs], table.successor[occurs]
            np.minimum.at(least[time + 1], after, least[time, before] + multiples)
            np.maximum.at(most[time + 1], after, most[time, before] + multiples)
            paid = self.problem.discount**time * self._rewards[occurs]
            error += float(np.abs(multiples * self.step - paid).max())
        return least, most, error

    def _range_to_come(self) -> tuple[Ints, Ints]:
        """Return the least and the most that can still be earned from each time and state."""
        table = self._table
        first_outcomes = table.outcome_ptr[:-1]
        least = np.zeros((self.n_steps + 1, table.n_states), np.int64)
        least[-1] = self._added
        most = least.copy()
        for time in reversed(range(self.n_steps)):
            paid = self._multiples(time)
            least[time] = np.minimum.reduceat(
                paid + least[time + 1, table.successor], first_outcomes
            )
            most[time] = np.maximum.reduceat(paid + most[time + 1, table.successor], first_outcomes)
        return least, most

    def _windows(self, extent: Ints) -> list[_Windows]:
        """Return those of each time, the end included, for the head of a plan."""
        first, last, least_shift, most_shift = extent.tolist()
        # To move the utility to the right is to start with less.
        least, most = self._least - most_shift, self._most - least_shift
        low = np.clip(self._least_return + first - self._most_to_come, least, most)
        high = np.clip(self._least_return + last - self._least_to_come, least, most)
        if first > last:  # The utility has no bend.
            high = low
        high = np.where(self._least <= self._most, high, low - 1)
        ptr = np.zeros((len(low), self._table.n_states + 1), np.int64)
        np.cumsum(high - low + 1, axis=1, out=ptr[:, 1:])
        return [_Windows(*each) for each in zip(low, ptr, strict=True)]

    def best(
        self, row_rewards: Floats, utility: ReturnFunction, shifts: range = range(1)
    ) -> tuple[Ints, Floats]:
        is_level = not utility.slope and not np.ptp(utility.values)
        bend = (1, 0) if is_level else (utility.first, utility.last)
        extent = np.array([*bend, shifts[0], shifts[-1]], np.int32)
        windows = self._windows(extent)
        n_points = sum(each.ptr[-1] for each in windows[:-1])
        if n_points > MOST_POINTS:
            raise too_large(self.problem, self.n_steps)
        plan = np.empty(len(extent) + n_points, np.int32)
        plan[: len(extent)] = extent

        # A shortfall's utility is measured from its top, so that its terms have one sign.
        top = float(utility.values[-1]) if utility.slope else 0.0
        slope = utility.slope * self.step
        bent = utility.values - top
        n_rows = table_of(self.problem.mdp).n_rows
        rewards = self._table_rows(row_rewards[:n_rows])
        remainders = self._table.padded(row_rewards[n_rows:])
        values = _extended(bent, self._return_places(windows[-1]) - utility.first, slope)
        values += np.repeat(remainders, np.diff(windows[-1].ptr))

        jump = float(np.ptp(bent)) if len(bent) <= 2 else 0.0
        size = jump + abs(slope) + float(np.abs(remainders).max())
        rewards = self._with_ties_broken(rewards, size)
        errors = self._relative_error, self._relative_error * self._lesser_side(rewards, values)
        by_time = self._rows_by_time(plan, windows)
        for time in reversed(range(self.n_steps)):
            now = np.empty(windows[time].ptr[-1])
            spare = np.empty(int(np.diff(windows[time].ptr).max()))
            paid = self._multiples(time), self.problem.discount**time * rewards
            later = (*windows[time + 1], values)
            results = (*windows[time], now, by_time[time])
            _back_up(self._arrays, paid, later, slope, errors, results, spare)
            values = now
        return plan, self._from_start(
            windows[0], values, -np.arange(shifts.start, shifts.stop), slope, top
        )

    def _return_places(self, windows: _Windows) -> Ints:
        """Return, for each point after the last step, the place of its return."""
        starts = windows.low + self._added - self._least_return - windows.ptr[:-1]
        return np.arange(windows.ptr[-1]) + np.repeat(starts, np.diff(windows.ptr))

    def _with_ties_broken(self, rewards: Floats, size: float) -> Floats:
        """Put the favoured rows ahead by about the rounding of a value of this ``size``.

        Where nothing is at stake, a plan would otherwise dawdle until its last step.
        """
        if self.remainder is None:
            return rewards
        table = table_of(self.problem.mdp)
        is_favoured = table.row_action == self.remainder.favoured[table.row_state]
        lead = _TIE * self._relative_error * (size + float(np.abs(rewards).max()) or 1.0)
        if self.remainder.actions is None:  # Its bounds must hold.
            return rewards + self._table_rows(np.where(is_favoured, lead, 0.0))
        return rewards - self._table_rows(np.where(is_favoured, 0.0, lead))

    def _table_rows(self, by_row: Floats) -> Floats:
        """Extend amounts for the model's rows by 0 for the sink's, if there is one."""
        return np.append(by_row, 0.0)[: self._table.n_rows]

    def _lesser_side(self, rewards: Floats, utilities: Floats) -> float:
        """Bound by how much the absolute terms of any value can add up to more than its own size.

        That is twice the sum of the positive terms, or of the negative ones if that is less.
        """
        length = self.problem.length
        positive = max(utilities.max(), 0) + length * max(rewards.max(), 0)
        negative = max(-utilities.min(), 0) + length * max(-rewards.min(), 0)
        return 2 * float(min(positive, negative))

    def _from_start(
        self, windows: _Windows, values: Floats, earned: Ints, slope: float, top: float
    ) -> Floats:
        """Return the mean of the values over the starts, plus ``top``, rounded up."""
        start = self.problem.start
        means, sizes = np.full(len(earned), top), np.full(len(earned), abs(top))
        for state, chance in zip(start.successor, start.probability, strict=True):
            own = values[windows.ptr[state] : windows.ptr[state + 1]]
            terms = chance * _extended(own, earned - windows.low[state], slope)
            means += terms
            sizes += np.abs(terms) + chance * abs(own[0])
        return means + EPS * (start.n_outcomes + 4) * sizes

    def _rows_by_time(self, plan: Ints, windows: list[_Windows]) -> list[Ints]:
        ends = _EXTENT + pointers([each.ptr[-1] for each in windows[:-1]])
        return [plan[begin:end] for begin, end in pairwise(ends)]

    def _masses(self, plan: Ints, visits: Floats) -> Iterator[tuple[_Windows, Floats]]:
        """Yield the probability of each reward so far, for each time and the end."""
        windows = self._windows(plan[:_EXTENT])
        reach = _Windows.between(self._least[0], self._most[0])
        mass = self.problem.start.probability.copy()
        for time, rows in enumerate(self._rows_by_time(plan, windows)):
            yield reach, mass
            multiples = self._multiples(time)
            next_reach = _Windows(np.empty_like(reach.low), np.empty_like(reach.ptr))
            _find_reach(self._arrays, multiples, (*reach, mass), *next_reach)
            next_mass = np.zeros(next_reach.ptr[-1])
            chosen = (*windows[time], rows)
            weight = self.problem.discount**time
            now, later = (*reach, mass), (*next_reach, next_mass)
            _push_on(self._arrays, multiples, chosen, now, later, weight, visits)
            reach, mass = next_reach, next_mass
        yield reach, mass

    def follow(self, plan: Ints) -> Flow:
        visits = np.zeros(self._table.n_rows)
        for layer in self._masses(plan, visits):
            reach, mass = layer
        probabilities = np.bincount(self._return_places(reach), mass, self.n_returns)
        visits = visits[: table_of(self.problem.mdp).n_rows]
        if self.remainder is not None:
            by_state = np.bincount(owners(reach.ptr), mass, self._table.n_states)
            visits = np.append(visits, by_state[: self.problem.mdp.n_states])
        return Flow(visits, probabilities.astype(np.float64, copy=False))

    def policy(self, plan: Ints) -> StaticPolicy:
        """Return the plan, with switches only among the rewards so far that it reaches."""
        problem = self.problem
        n_states = problem.mdp.n_states
        horizon = problem.horizon if self.remainder is None else None
        rule = problem.continuation.actions if self.remainder is None else self.remainder.actions
        if rule is None:
            rule = self._table.row_action[self._table.state_ptr[:n_states]]
        actions = np.tile(rule.astype(np.int64), (self.n_steps + (horizon is None), 1))

        windows = self._windows(plan[:_EXTENT])
        layers = self._masses(plan, np.zeros(self._table.n_rows))
        cells, levels, switches = [], [], []
        for time, rows in enumerate(self._rows_by_time(plan, windows)):
            reach, mass = next(layers)
            reached = np.flatnonzero(mass[: reach.ptr[n_states]] > 0)
            state = np.searchsorted(reach.ptr, reached, "right") - 1
            earned = reached - reach.ptr[state] + reach.low[state]
            low, ptr = windows[time]
            points = np.clip(ptr[state] + earned - low[state], ptr[state], ptr[state + 1] - 1)
            action = self._table.row_action[rows[points]].astype(np.int64)

            # The poorest point of a state sets its action. A richer one that differs is a switch.
            is_first = np.diff(state, prepend=-1) > 0
            actions[time, state[is_first]] = action[is_first]
            changes = np.flatnonzero(~is_first & (np.diff(action, prepend=-1) != 0))
            cells.append(time * n_states + state[changes])
            levels.append((earned[changes] + earned[changes - 1]) / 2 * self.step)
            switches.append(action[changes])

        switch_cell = np.concatenate(cells)
        return StaticPolicy(
            actions=actions,
            horizon=horizon,
            discount=problem.discount,
            switch_cell=switch_cell,
            switch_level=np.concatenate(levels),
            switch_action=np.concatenate(switches),
            step=None if self._is_lattice or not len(switch_cell) else self.step,
        )


class TooLargeError(ValueError):
    """A grid is past the limits."""


def too_large(problem: StaticProblem, n_steps: int) -> TooLargeError:
    """Return the error for a grid that is past the limits."""
    return TooLargeError(
        "the best plan looks at the reward so far, and adding the reward so far to "
        f"{problem.mdp.n_states:,} states over {n_steps:,} steps gives a model past the limit. Use "
        "a short horizon, a lower discount or a lower resolution"
    )


def _extended(values: Floats, places: Ints, slope: float) -> Floats:
    """Look values up, going on in a straight line below the first and level above the last."""
    return values[places.clip(0, len(values) - 1)] + slope * places.clip(max=0)


@lean_kernel
def _back_up(
    table: _TableArrays,
    paid: tuple[Ints, Floats],
    later: tuple[Ints, Ints, Floats],
    slope: float,
    errors: tuple[float, float],
    now: tuple[Ints, Ints, Floats, Ints],
    spare: Floats,
) -> None:
    """Write the best value of each point ``now``, rounded up, and its row.

    ``paid`` has each outcome's steps and each row's reward. ``errors`` has the relative and the
    absolute error of a value.
    """
    state_ptr, row_ptr, successor, probability = table
    multiples, row_rewards = paid
    later_low, later_ptr, later_values = later
    low, ptr, values, rows = now
    for state in range(len(low)):
        width = ptr[state + 1] - ptr[state]
        if width == 0:
            continue
        best = values[ptr[state] : ptr[state + 1]]
        chosen = rows[ptr[state] : ptr[state + 1]]
        for i in range(width):
            best[i] = -np.inf
            chosen[i] = state_ptr[state]

        for row in range(state_ptr[state], state_ptr[state + 1]):
            for i in range(width):
                spare[i] = row_rewards[row]
            for k in range(row_ptr[row], row_ptr[row + 1]):
                after = successor[k]
                offset = low[state] + multiples[k] - later_low[after]
                window = later_values[later_ptr[after] : later_ptr[after + 1]]
                _add_shifted(spare[:width], probability[k], window, offset, slope)
            for i in range(width):
                is_better = spare[i] > best[i]
                chosen[i] = row if is_better else chosen[i]
                best[i] = spare[i] if is_better else best[i]

        for i in range(width):
            best[i] += errors[0] * abs(best[i]) + errors[1]


@inlined_kernel
def _add_shifted(sums: Floats, weight: float, values: Floats, offset: int, slope: float) -> None:
    """Add ``weight · values[offset + i]`` to ``sums[i]``, with the values `_extended`."""
    begin = min(max(-offset, 0), len(sums))
    end = min(max(len(values) - offset, begin), len(sums))
    first, last = values[0], values[len(values) - 1]
    for i in range(begin):
        sums[i] += weight * (first + slope * (offset + i))
    inside, source = sums[begin:end], values[offset + begin : offset + end]
    for i in range(len(inside)):
        inside[i] += weight * source[i]
    above = sums[end:]
    for i in range(len(above)):
        above[i] += weight * last


@lean_kernel
def _find_reach(
    table: _TableArrays, multiples: Ints, now: tuple[Ints, Ints, Floats], low: Ints, ptr: Ints
) -> None:
    """Write windows that hold every point to which some row can take the mass that there is."""
    state_ptr, row_ptr, successor, _ = table
    now_low, now_ptr, masses = now
    for state in range(len(low)):
        low[state] = _FAR
        ptr[state + 1] = -_FAR  # For now, the high end.
    for state in range(len(low)):
        first, last = now_ptr[state], now_ptr[state + 1] - 1
        while first <= last and masses[first] == 0:
            first += 1
        while first <= last and masses[last] == 0:
            last -= 1
        if first > last:
            continue
        offset = now_low[state] - now_ptr[state]
        for k in range(row_ptr[state_ptr[state]], row_ptr[state_ptr[state + 1]]):
            after = successor[k]
            low[after] = min(low[after], first + offset + multiples[k])
            ptr[after + 1] = max(ptr[after + 1], last + offset + multiples[k])

    ptr[0] = 0
    for state in range(len(low)):
        ptr[state + 1] = ptr[state] + max(ptr[state + 1] - low[state] + 1, 0)


@lean_kernel
def _push_on(
    table: _TableArrays,
    multiples: Ints,
    plan: tuple[Ints, Ints, Ints],
    now: tuple[Ints, Ints, Floats],
    later: tuple[Ints, Ints, Floats],
    weight: float,
    visits: Floats,
) -> None:
    """Move the mass of each point one step on, and add it times ``weight`` to its row's visits."""
    _, row_ptr, successor, probability = table
    plan_low, plan_ptr, rows = plan
    low, ptr, masses = now
    later_low, later_ptr, later_masses = later
    for state in range(len(low)):
        mass = masses[ptr[state] : ptr[state + 1]]
        chosen = rows[plan_ptr[state] : plan_ptr[state + 1]]
        offset = low[state] - plan_low[state]
        stop = len(mass)
        while stop > 0 and mass[stop - 1] == 0:
            stop -= 1

        begin = 0
        while begin < stop:
            if mass[begin] == 0:
                begin += 1
                continue
            # A run of points that take one row moves as one slice.
            row = chosen[min(max(begin + offset, 0), len(chosen) - 1)]
            end = max(begin + 1, min(-offset, stop))
            while end < stop and end + offset < len(chosen) and chosen[end + offset] == row:
                end += 1
            if end + offset >= len(chosen):
                end = stop

            run = mass[begin:end]
            visits[row] += weight * _sum(run)
            for k in range(row_ptr[row], row_ptr[row + 1]):
                after = successor[k]
                first = later_ptr[after] + low[state] + begin + multiples[k] - later_low[after]
                target = later_masses[first : first + len(run)]
                for i in range(len(run)):
                    target[i] += probability[k] * run[i]
            begin = end


@inlined_kernel
def _sum(terms: Floats) -> float:
    """Add up in blocks, so that the error grows with the square root of the number of terms."""
    total = 0.0
    for begin in range(0, len(terms), _BLOCK):
        block = terms[begin : begin + _BLOCK]
        part = 0.0
        for i in range(len(block)):
            part += block[i]
        total += part
    return total
