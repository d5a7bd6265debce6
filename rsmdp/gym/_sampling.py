"""Draw outcomes by inversion: one uniform number and a binary search of the row's running sums.

An unavailable action is replaced by the state's first available one. Whatever an agent does is
therefore a policy of the model, and cannot beat the optimum under any criterion or measure.
"""

from bisect import bisect_left, bisect_right
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bools, Floats, Ints, SharedTable, internals, kernel
from rsmdp.model import Model

#: 1 for each available action, in the type that Gymnasium's ``Discrete.sample`` takes.
Mask: TypeAlias = NDArray[np.int8]

# Up to this many assignments to a mask cost less than one call to ``put``.
_FEW_ACTIONS = 4


class Sampler:
    """Turns uniform numbers in [0, 1) into a model's starts and outcomes, singly or in batches.

    An outcome is known by its place in the table's ``lotteries``. Further costs are listed for
    each outcome of each row, so a model that has them is spelled out.

    Attributes:
        cumulative: For each outcome, the probability of it and of those before it in its lottery.
    """

    def __init__(self, mdp: Model) -> None:
        record = internals(mdp)
        table = record.table.spelled_out() if record.has_extras else record.table
        lotteries = table.lotteries
        shared = table if isinstance(table, SharedTable) else None
        self._mdp = mdp
        self._table = table
        self._shared = shared
        digits = None if shared is None else shared.last_digits
        self._last_digits = digits if digits is not None and digits.steps.size else None
        self.cumulative: Floats = _running_sums(lotteries.probability, lotteries.row_ptr)
        self._starts = np.flatnonzero(mdp.initial)
        self._start_sums = np.cumsum(mdp.initial[self._starts])[:-1]
        self._full_mask = np.ones(mdp.n_actions, np.int8)

        # Indexing a memoryview gives a Python number, several times faster than an array does.
        self._state_ptr = table.state_ptr.data
        self._row_action = table.row_action.data
        self._row_lottery = None if shared is None else shared.row_lottery.data
        self._row_ptr = lotteries.row_ptr.data
        self._sums = self.cumulative.data
        self._successor = lotteries.successor.data
        self._terminated = lotteries.terminated.data
        self._row_reward = (table.row_reward if shared is None else shared.sure_reward).data
        self._outcome_reward = lotteries.outcome_reward.data

    def __reduce__(self) -> tuple[type["Sampler"], tuple[Model]]:
        """A memoryview cannot be pickled, so a copy is made anew from the model."""
        return Sampler, (self._mdp,)

    def start(self, uniform: float) -> int:
        """Return one start state."""
        return self._starts.item(bisect_right(self._start_sums.data, uniform))

    def starts(self, uniforms: Floats) -> Ints:
        """Return a start state for each uniform number."""
        return self._starts[self._start_sums.searchsorted(uniforms, "right")]

    def step(self, state: int, action: int, uniform: float) -> tuple[int, float, bool, int, int]:
        """Return the next state, the reward, its termination, the action taken and the outcome.

        The tuple is a bare one because a named one would slow every step of an environment.
        """
        first_row = self._state_ptr[state]
        last_row = self._state_ptr[state + 1] - 1
        row = bisect_left(self._row_action, action, first_row, last_row)
        if self._row_action[row] != action:
            row = first_row
            action = self._row_action[first_row]

        lottery = row if self._row_lottery is None else self._row_lottery[row]
        ptr = self._row_ptr
        outcome = bisect_right(self._sums, uniform, ptr[lottery], ptr[lottery + 1] - 1)
        reward: float = self._row_reward[row]
        if self._outcome_reward:
            reward += self._outcome_reward[outcome]
            if self._last_digits is not None:
                reward = self._last_digits.one_restored(reward, row, outcome - ptr[lottery])
        terminated = bool(self._terminated and self._terminated[outcome])
        return self._successor[outcome], reward, terminated, action, outcome

    def rows(self, states: Ints, actions: Ints) -> Ints:
        """Return the row that each state and action leads to. The states must be in range."""
        return _rows_played(self._table.state_ptr, self._table.row_action, states, actions)

    def draw(self, rows: Ints, uniforms: Floats) -> Ints:
        """Return the place of an outcome of each row."""
        if self._shared is not None:
            rows = self._shared.row_lottery[rows].astype(np.int64)
        return _draw_each(self.cumulative, self._table.lotteries.row_ptr, rows, uniforms)

    def results(self, rows: Ints, drawn: Ints) -> tuple[Ints, Floats, Bools]:
        """Return the next state, the reward and the termination of outcomes of these rows."""
        table = self._table
        lotteries = table.lotteries
        ended = lotteries.terminated[drawn] if table.terminates else np.zeros(len(rows), bool)
        return lotteries.successor[drawn].astype(np.int64), table.rewards_at(rows, drawn), ended

    def mask(self, state: int) -> Mask:
        """Return a new array with 1 for each action that the state offers."""
        first = self._state_ptr[state]
        stop = self._state_ptr[state + 1]
        if stop - first == len(self._full_mask):
            return self._full_mask.copy()

        mask = np.zeros(len(self._full_mask), np.int8)
        if stop - first > _FEW_ACTIONS:
            mask.put(self._table.row_action[first:stop], 1)
        else:
            for row in range(first, stop):
                mask[self._row_action[row]] = 1
        return mask

    def masks(self, states: Ints) -> Mask:
        """Return the mask of each state, one to a row."""
        table = self._table
        n_actions = len(self._full_mask)
        if table.n_rows == table.n_states * n_actions:
            return np.ones((len(states), n_actions), np.int8)

        masks = np.zeros((len(states), n_actions), np.int8)
        _mark_available(table.state_ptr, table.row_action, states, masks)
        return masks


@kernel
def _running_sums(probability: Floats, ptr: Ints) -> Floats:
    """Return the cumulative sums within each segment."""
    sums = np.empty(len(probability))
    for i in range(len(ptr) - 1):
        total = 0.0
        for k in range(ptr[i], ptr[i + 1]):
            total += probability[k]
            sums[k] = total
    return sums


@kernel
def _first_above(values: Floats | Ints, start: int, stop: int, level: float) -> int:
    """Return the first place in sorted ``values[start:stop]`` above ``level``, or else the last.

    The search adds a comparison to its position, since a branch would be mispredicted.
    """
    low = np.int64(start)
    count = np.int64(stop - start)
    while count > 1:
        half = count >> 1
        low += half * (values[low + half - 1] <= level)
        count -= half
    return int(low)


@kernel
def _draw_each(cumulative: Floats, row_ptr: Ints, rows: Ints, uniforms: Floats) -> Ints:
    drawn = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        drawn[i] = _first_above(cumulative, row_ptr[rows[i]], row_ptr[rows[i] + 1], uniforms[i])
    return drawn


@kernel
def _rows_played(state_ptr: Ints, row_action: Ints, states: Ints, actions: Ints) -> Ints:
    rows = np.empty(len(states), np.int64)
    for i in range(len(states)):
        first = state_ptr[states[i]]
        row = _first_above(row_action, first, state_ptr[states[i] + 1], actions[i] - 1)
        rows[i] = row if row_action[row] == actions[i] else first
    return rows


@kernel
def _mark_available(state_ptr: Ints, row_action: Ints, states: Ints, masks: Mask) -> None:
    for i in range(len(states)):
        for row in range(state_ptr[states[i]], state_ptr[states[i] + 1]):
            masks[i, row_action[row]] = 1
