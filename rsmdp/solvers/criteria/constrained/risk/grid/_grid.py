"""The augmented model on a grid: its best plan, and what a plan leads to."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from rsmdp._core import EPS, Floats, Ints, owners, pointers
from rsmdp.model import table_of
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.constrained.risk._augmented import AugmentedModel, ReturnFunction
from rsmdp.solvers.criteria.constrained.risk.grid._passes import (
    BLOCK,
    TableArrays,
    back_up,
    extended,
    find_reach,
    push_on,
)
from rsmdp.solvers.criteria.constrained.risk.grid._reach import Reach, Windows
from rsmdp.solvers.criteria.constrained.risk.grid._rounding import Rounding
from rsmdp.solvers.criteria.static import Flow, StaticProblem

#: The most points of a backward pass, at 4 bytes each.
MOST_POINTS = 2e8
# Values that differ by no more than this many times their rounding are tied.
_TIE = 2
# About the steps that rounding to one side takes from the return of an ordinary episode.
_USUAL_STEPS_LOST = 8
# The numbers at the head of a plan.
_HEAD = 4

#: The points of one time, and the mass on each.
Layer = tuple[Windows, Floats]


class ReturnGrid(AugmentedModel):
    """A grid for some planned steps. Nothing large is allocated before the first pass.

    A plan begins with the arguments of `Reach.windows`. Then comes the row of each point, for each
    time in turn.
    """

    can_shift = True

    def __init__(self, rounding: Rounding) -> None:
        self.problem = rounding.problem
        self.remainder = rounding.remainder
        self.step = rounding.step
        self.n_steps = rounding.n_steps
        self.reach = reach = Reach(rounding)
        self._rounding = rounding
        self._table = table = rounding.table
        self._error_of_a_step = EPS * (table.longest_row + 8)

        self.n_returns = reach.most_return - reach.least_return + 1
        self.largest_return = max(-reach.least_return, reach.most_return) * self.step
        self.is_exact = rounding.is_lattice
        self.error = rounding.error(reach.is_reached)
        self.flow_error = 8 * EPS * (self.n_steps + 1) * (table.longest_row + 2) + 4 * BLOCK * EPS

    @cached_property
    def returns(self) -> Floats:
        return (self.reach.least_return + np.arange(self.n_returns, dtype=np.float64)) * self.step

    @property
    def usual_error(self) -> float:
        if self._rounding.is_lattice:
            return self.error
        return max(self.error, _USUAL_STEPS_LOST * self.step)

    def best(
        self, row_rewards: Floats, utility: ReturnFunction, shifts: range = range(1)
    ) -> tuple[Ints, Floats]:
        is_level = not utility.slope and not np.ptp(utility.values)
        bend = (1, 0) if is_level else (utility.first, utility.last)
        head = [*bend, shifts[0], shifts[-1]]
        windows = self.reach.windows(*head)
        n_points = sum(each.ptr[-1] for each in windows[:-1])
        if n_points > MOST_POINTS:
            raise too_large(self.problem, self.n_steps)
        plan = np.empty(_HEAD + n_points, np.int32)
        plan[:_HEAD] = head

        # A shortfall's utility is measured from its top, so that its terms have one sign.
        top = float(utility.values[-1]) if utility.slope else 0.0
        slope = utility.slope * self.step
        bent = utility.values - top
        n_rows = table_of(self.problem.mdp).n_rows
        remainders = self._table.padded(row_rewards[n_rows:])
        values = self._utilities(windows[-1], bent, utility.first, slope)
        values += np.repeat(remainders, np.diff(windows[-1].ptr))

        jump = float(np.ptp(bent)) if len(bent) <= 2 else 0.0
        size = jump + abs(slope) + float(np.abs(remainders).max())
        rewards = self._with_ties_broken(self._table_rows(row_rewards[:n_rows]), size)
        errors = self._error_of_a_step, self._error_of_a_step * self._lesser_side(rewards, values)
        by_time = _rows_by_time(plan, windows)
        spare = np.empty(max(len(rows) for rows in by_time))
        for time in reversed(range(self.n_steps)):
            now = np.empty(windows[time].ptr[-1])
            table = self._arrays(self._rounding.probabilities(time))
            paid = self._rounding.multiples(time), self.problem.discount**time * rewards
            later = (*windows[time + 1], values)
            back_up(table, paid, later, slope, errors, (*windows[time], now, by_time[time]), spare)
            values = now

        earned = -np.arange(shifts.start, shifts.stop)
        return plan, self._from_start(windows[0], values, earned, slope, top)

    def _arrays(self, weights: Floats) -> TableArrays:
        return self._table.state_ptr, self._table.row_ptr, self._table.successor, weights

    def _utilities(self, windows: Windows, bent: Floats, first: int, slope: float) -> Floats:
        """Return the utility of each point after the last step."""
        return extended(bent, self._return_places(windows) - first, slope)

    def _return_places(self, windows: Windows) -> Ints:
        """Return, for each point after the last step, the place of its least return."""
        least_added, _ = self._rounding.added
        starts = windows.low + least_added - self.reach.least_return - windows.ptr[:-1]
        return np.arange(windows.ptr[-1]) + np.repeat(starts, np.diff(windows.ptr))

    def _with_ties_broken(self, rewards: Floats, size: float) -> Floats:
        """Put the favoured rows ahead by about the rounding of a value of this ``size``.

        Where nothing is at stake, a plan would otherwise dawdle until its last step.
        """
        if self.remainder is None or self.remainder.favoured is None:
            return rewards
        table = table_of(self.problem.mdp)
        is_favoured = table.row_action == self.remainder.favoured[table.row_state]
        lead = _TIE * self._error_of_a_step * (size + float(np.abs(rewards).max()) or 1.0)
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
        self, windows: Windows, values: Floats, earned: Ints, slope: float, top: float
    ) -> Floats:
        """Return the mean of the values over the starts, plus ``top``, rounded up."""
        start = self.problem.start
        means, sizes = np.full(len(earned), top), np.full(len(earned), abs(top))
        for state, chance in zip(start.successor, start.probability, strict=True):
            own = values[windows.ptr[state] : windows.ptr[state + 1]]
            terms = chance * extended(own, earned - windows.low[state], slope)
            means += terms
            sizes += np.abs(terms) + chance * abs(own[0])
        return means + EPS * (start.n_outcomes + 4) * sizes

    def _real_probabilities(self, time: int) -> Floats:
        """Return the probability of each outcome, when rewards are counted as a plan does."""
        return self._rounding.probabilities(time)

    def _layers(
        self, plan: Ints, weights: Callable[[int], Floats], visits: Floats
    ) -> Iterator[Layer]:
        """Yield the masses of each time and the end, given the outcomes' ``weights`` by time."""
        windows = self.reach.windows(*plan[:_HEAD].tolist())
        reach = self.reach.start
        mass = self.problem.start.probability.copy()
        for time, rows in enumerate(_rows_by_time(plan, windows)):
            yield reach, mass
            table = self._arrays(weights(time))
            multiples = self._rounding.multiples(time)
            next_reach = Windows(np.empty_like(reach.low), np.empty_like(reach.ptr))
            find_reach(table, multiples, (*reach, mass), *next_reach)
            next_mass = np.zeros(next_reach.ptr[-1])
            chosen = (*windows[time], rows)
            now, later = (*reach, mass), (*next_reach, next_mass)
            push_on(table, multiples, chosen, now, later, self.problem.discount**time, visits)
            reach, mass = next_reach, next_mass
        yield reach, mass

    def _last_layer(self, plan: Ints, weights: Callable[[int], Floats]) -> tuple[Layer, Floats]:
        """Return the masses after the last step, and the discounted visits to each row."""
        visits = np.zeros(self._table.n_rows)
        (last,) = deque(self._layers(plan, weights, visits), maxlen=1)
        return last, visits

    def follow(self, plan: Ints) -> Flow:
        last, visits = self._last_layer(plan, self._real_probabilities)
        visits = visits[: table_of(self.problem.mdp).n_rows]
        if self.remainder is not None:
            reach, mass = last
            by_state = np.bincount(owners(reach.ptr), mass, self._table.n_states)
            visits = np.append(visits, by_state[: self.problem.mdp.n_states])
        return Flow(visits, self._distribution(plan, last))

    def _distribution(self, plan: Ints, last: Layer) -> Floats:
        """Return the probability of each return, given the masses after the last step."""
        reach, mass = last
        return np.bincount(self._return_places(reach), mass, self.n_returns).astype(np.float64)

    def policy(self, plan: Ints) -> StaticPolicy:
        """Return the plan, with switches only among the rewards so far that it reaches."""
        n_states = self.problem.mdp.n_states
        actions = self._default_actions()
        windows = self.reach.windows(*plan[:_HEAD].tolist())
        layers = self._layers(plan, self._real_probabilities, np.zeros(self._table.n_rows))
        cells, levels, switches = [], [], []
        for time, rows in enumerate(_rows_by_time(plan, windows)):
            points = _runs_reached(rows, windows[time], next(layers))
            points = points[points < windows[time].ptr[n_states]]
            low, ptr = windows[time]
            state = np.searchsorted(ptr, points, "right") - 1
            earned = points - ptr[state] + low[state]
            action = self._table.row_action[rows[points]].astype(np.int64)

            # The poorest run of a state sets its action. A richer one that differs is a switch.
            is_first = np.diff(state, prepend=-1) > 0
            actions[time, state[is_first]] = action[is_first]
            changes = np.flatnonzero(~is_first & (np.diff(action, prepend=-1) != 0))
            cells.append(time * n_states + state[changes])
            levels.append((earned[changes] - 0.5) * self.step)
            switches.append(action[changes])

        switch_cell = np.concatenate(cells)
        return StaticPolicy(
            actions=actions,
            horizon=self.problem.horizon if self.remainder is None else None,
            discount=self.problem.discount,
            switch_cell=switch_cell,
            switch_level=np.concatenate(levels),
            switch_action=np.concatenate(switches),
            step=None if self._rounding.is_lattice or not len(switch_cell) else self.step,
        )

    def _default_actions(self) -> Ints:
        """Return actions by time and state, for wherever a plan does not go."""
        if self.remainder is not None and self.remainder.actions is not None:
            return np.tile(self.remainder.actions.astype(np.int64), (self.n_steps + 1, 1))
        first_rows = self._table.state_ptr[: self.problem.mdp.n_states]
        return np.tile(self._table.row_action[first_rows].astype(np.int64), (self.n_steps, 1))


def _rows_by_time(plan: Ints, windows: list[Windows]) -> list[Ints]:
    ends = _HEAD + pointers([each.ptr[-1] for each in windows[:-1]])
    return [plan[begin:end] for begin, end in pairwise(ends)]


def _runs_reached(rows: Ints, windows: Windows, layer: Layer) -> Ints:
    """Return the first point of each run of points that take one row, if the run has any mass.

    The first and the last run of a state go on beyond its window.
    """
    reach, mass = layer
    points = np.flatnonzero(np.diff(rows, prepend=-1))  # No two states share a row.
    state = np.searchsorted(windows.ptr, points, "right") - 1
    offset = points - windows.ptr[state]
    begin = reach.ptr[state] + offset + windows.low[state] - reach.low[state]
    begin = np.where(offset > 0, begin, 0).clip(reach.ptr[state], reach.ptr[state + 1])

    has_points = np.diff(begin, append=len(mass)) > 0
    return points[has_points][np.add.reduceat(mass, begin[has_points]) > 0]


class TooLargeError(ValueError):
    """A grid is past the limits."""


def too_large(problem: StaticProblem, n_steps: int) -> TooLargeError:
    """Return the error for a grid that is past the limits."""
    return TooLargeError(
        "the best plan looks at the reward so far, and adding the reward so far to "
        f"{problem.mdp.n_states:,} states over {n_steps:,} steps gives a model past the limit. Use "
        "a short horizon, a lower discount or a lower resolution"
    )
