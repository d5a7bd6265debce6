"""Collect chunks of outcomes into a table, in little more memory than the table itself."""

import numpy as np

from rsmdp._core import MAX_OUTCOMES, Floats, Ints, ModelError, SharedTable, Table, frozen
from rsmdp._labels import Names
from rsmdp.model._checks import finish
from rsmdp.model.build._evaluation import Chunk

# A full column grows by this factor, so at most an eighth of its memory is spare.
_GROWTH = 1.125


class GrowingColumn:
    """An array that grows in place, which large allocations do without being copied."""

    def __init__(self, dtype: type) -> None:
        self._array: np.ndarray = np.empty(0, dtype)
        self.size = 0

    def extend(self, values: np.ndarray) -> None:
        new_size = self.size + len(values)
        self.with_room(len(values))[self.size : new_size] = values
        self.size = new_size

    def with_room(self, count: int) -> np.ndarray:
        """Return the whole array, with room for ``count`` more entries after the first `size`."""
        if self.size + count > len(self._array):
            self._array.resize(int(_GROWTH * (self.size + count)), refcheck=False)
        return self._array

    def trimmed(self) -> np.ndarray:
        """Give back the spare memory, and return the entries."""
        self._array.resize(self.size, refcheck=False)
        return self._array


class GrowingRows:
    """The rows of a `SharedTable`, which are added in order."""

    def __init__(self, n_states: int) -> None:
        self._state_ptr = np.zeros(n_states + 1, np.int32)
        self._action = GrowingColumn(np.int32)
        self._sure_reward = GrowingColumn(float)
        self._lottery = GrowingColumn(np.int32)

    def __len__(self) -> int:
        return self._action.size

    def add(self, state: Ints, action: Ints, sure_reward: Floats, lottery: Ints) -> None:
        """Append some rows."""
        if len(self) + len(state) > MAX_OUTCOMES:
            raise ModelError(
                f"the model has more than {MAX_OUTCOMES:,} state–action pairs, the limit"
            )
        states = np.arange(state[0], state[-1] + 1)
        self._state_ptr[states + 1] = len(self) + np.searchsorted(state, states, "right")
        self._action.extend(action)
        self._sure_reward.extend(sure_reward)
        self._lottery.extend(lottery)

    def lotteries(self) -> Ints:
        """Return the lottery of each row, once all are added. Changing it changes them."""
        return self._lottery.trimmed()

    def pairs(self, rows: Ints | np.integer) -> tuple[Ints, Ints]:
        """Return the state and the action of some rows, once all are added."""
        states = np.searchsorted(self._state_ptr, np.asarray(rows), "right") - 1
        return states, self._action.trimmed()[rows]

    def table(self, lotteries: Table) -> SharedTable:
        """Return the finished table."""
        action = self._action.trimmed()
        sure_reward = self._sure_reward.trimmed()
        return SharedTable.of(self._state_ptr, action, sure_reward, self.lotteries(), lotteries)


class GrowingTable:
    """The table of the states from ``start`` to ``stop``, to which chunks are added in order."""

    def __init__(self, start: int, stop: int, has_cuts: bool) -> None:
        self._first_state = start
        self._has_cuts = has_cuts
        self._state_ptr = np.zeros(stop - start + 1, np.int32)

        self._row_action = GrowingColumn(np.int32)
        self._row_reward = GrowingColumn(float)
        self._row_ptr = GrowingColumn(np.int32)
        self._row_ptr.extend(np.zeros(1))

        self._successor = GrowingColumn(np.int32)
        self._probability = GrowingColumn(float)
        self._outcome_reward = GrowingColumn(float)
        self._terminated = GrowingColumn(bool)
        self._cut_share = GrowingColumn(np.float16)
        self._costs: dict[str, GrowingColumn] = {}

    def add(self, chunk: Chunk) -> None:
        """Append the rows of a chunk."""
        outcomes_before = self._successor.size
        if outcomes_before + len(chunk.successor) > MAX_OUTCOMES:
            raise ModelError(f"the model has more than {MAX_OUTCOMES:,} outcomes, the limit")
        self._add_rewards(chunk)
        self._add_terminations(chunk, outcomes_before)
        self._add_costs(chunk, outcomes_before)
        if self._has_cuts:
            self._cut_share.extend(chunk.cut_share)

        # Each row writes where it ends as its state's end, and the state's last row has its way.
        row_ends = self._row_action.size + 1 + np.arange(len(chunk.state))
        self._state_ptr[chunk.state - self._first_state + 1] = row_ends
        self._row_action.extend(chunk.action)
        self._row_ptr.extend(outcomes_before + np.cumsum(chunk.counts))
        self._successor.extend(chunk.successor)
        self._probability.extend(chunk.probability)

    def _add_rewards(self, chunk: Chunk) -> None:
        """Keep one reward a row until some row needs more, and from then on one an outcome."""
        if not self._outcome_reward.size:
            row_rewards = chunk.row_rewards()
            if row_rewards is not None:
                self._row_reward.extend(row_rewards)
                return
            earlier_counts = np.diff(self._row_ptr.trimmed())
            self._outcome_reward.extend(np.repeat(self._row_reward.trimmed(), earlier_counts))
            self._row_reward = GrowingColumn(float)
        self._outcome_reward.extend(chunk.reward)

    def _add_terminations(self, chunk: Chunk, outcomes_before: int) -> None:
        """Keep no column until some outcome terminates."""
        if self._terminated.size or chunk.terminated.any():
            self._terminated.extend(np.zeros(outcomes_before - self._terminated.size, bool))
            self._terminated.extend(chunk.terminated)

    def _add_costs(self, chunk: Chunk, outcomes_before: int) -> None:
        if outcomes_before and list(chunk.costs) != list(self._costs):
            raise ModelError("dynamics or chance must return the same further costs each time")
        for name, cost in chunk.costs.items():
            self._costs.setdefault(name, GrowingColumn(float)).extend(cost)

    def table(self, names: Names) -> Table:
        """Return the finished table, whose rows sum to 1."""
        if self._outcome_reward.size:
            row_reward = np.zeros(self._row_action.size)
        else:
            row_reward = self._row_reward.trimmed()
        probability = self._probability.trimmed()
        table = Table(
            state_ptr=self._state_ptr,
            row_action=self._row_action.trimmed(),
            row_ptr=self._row_ptr.trimmed(),
            successor=self._successor.trimmed(),
            probability=probability,
            row_reward=row_reward,
            outcome_reward=self._outcome_reward.trimmed(),
            terminated=self._terminated.trimmed(),
        )
        return finish(table, probability, names, normalize=True)

    def costs(self) -> dict[str, Floats]:
        """Return each further cost of each outcome."""
        return {name: frozen(column.trimmed(), float) for name, column in self._costs.items()}

    def cut_shares(self) -> np.ndarray:
        """Return the share of each outcome's probability that lies at a cut of the noise."""
        return self._cut_share.trimmed()
