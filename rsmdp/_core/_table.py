"""The flat arrays behind a model.

A *row* is a state with one of its actions. The rows of state ``s`` are
``state_ptr[s]:state_ptr[s + 1]``, and the outcomes of row ``i`` are
``row_ptr[i]:row_ptr[i + 1]``. Outcome ``k`` of row ``i`` pays ``row_reward[i]``, plus
``outcome_reward[k]`` if that array is not empty. ``terminated`` is empty when nothing terminates.

In a `SharedTable` (``_shared.py``), rows share their outcomes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from rsmdp._core._ambiguity import Ambiguity
from rsmdp._core._segments import frozen, gather, owners, pointers
from rsmdp._core._types import Bools, Floats, Ints

MAX_OUTCOMES = 2**31 - 2  # Indices have 32 bits.
MAX_ACTIONS = 10**6
# The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), after which each bit depends on all.
_MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)

#: ``state_ptr, row_ptr, successor, probability, row_reward, outcome_reward``
Arrays = tuple[Ints, Ints, Ints, Floats, Floats, Floats]

_DTYPES = {
    "state_ptr": np.int32,
    "row_action": np.int32,
    "row_ptr": np.int32,
    "successor": np.int32,
    "probability": np.float64,
    "row_reward": np.float64,
    "outcome_reward": np.float64,
    "terminated": np.bool_,
}


@dataclass(frozen=True, eq=False)
class Table:
    """Read-only arrays of fixed types, so that each kernel compiles once."""

    state_ptr: Ints
    row_action: Ints
    row_ptr: Ints
    successor: Ints
    probability: Floats
    row_reward: Floats
    outcome_reward: Floats = field(default_factory=lambda: np.empty(0))
    terminated: Bools = field(default_factory=lambda: np.empty(0, bool))
    ambiguity: Ambiguity | None = None

    def __post_init__(self) -> None:
        for name, dtype in _DTYPES.items():
            object.__setattr__(self, name, frozen(getattr(self, name), dtype))

    def __reduce__(self) -> tuple[Callable[..., "Table"], tuple[object, ...]]:
        return Table, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def n_states(self) -> int:
        return len(self.state_ptr) - 1

    @property
    def n_rows(self) -> int:
        return len(self.row_ptr) - 1

    @property
    def n_outcomes(self) -> int:
        return len(self.successor)

    @property
    def lotteries(self) -> "Table":
        """The outcomes as they are stored, with a row for each distribution.

        That is this table, unless its rows share their outcomes. Then each lottery is a state with
        one row, and its successors are still the states of this table.
        """
        return self

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Turn one value for each row of `lotteries` into one for each row of this table."""
        return values

    def spelled_out(self) -> "Table":
        """Return the table in which no rows share their outcomes."""
        return self

    def spell_out(self, column: np.ndarray) -> np.ndarray:
        """Turn one value for each outcome of `lotteries` into one for each of this table."""
        return column

    @property
    def terminates(self) -> bool:
        """Whether it has the column ``terminated``."""
        return bool(self.lotteries.terminated.size)

    def n_terminating(self) -> int:
        """Count the outcomes that terminate."""
        return int(self.terminated.sum())

    def locate(self, outcomes: Ints) -> tuple[Ints, Ints]:
        """Return the row of each of these outcomes, and its place in `lotteries`."""
        return np.searchsorted(self.row_ptr, outcomes, "right") - 1, outcomes

    def rewards_at(self, rows: Ints, places: Ints) -> Floats:
        """Return the rewards of some outcomes, given as `locate` gives them."""
        reward = self.outcome_reward
        return self.row_reward[rows] + reward[places] if reward.size else self.row_reward[rows]

    @cached_property
    def row_state(self) -> Ints:
        """The state of each row."""
        return frozen(owners(self.state_ptr), np.int32)

    @cached_property
    def outcome_ptr(self) -> Ints:
        """The outcomes of state ``s`` are ``outcome_ptr[s]:outcome_ptr[s + 1]``."""
        return frozen(self.row_ptr[self.state_ptr], np.int32)

    @cached_property
    def arrays(self) -> Arrays:
        """What a kernel needs, as one argument."""
        return (
            self.state_ptr,
            self.row_ptr,
            self.successor,
            self.probability,
            self.row_reward,
            self.outcome_reward,
        )

    @cached_property
    def longest_row(self) -> int:
        return int(np.diff(self.row_ptr).max(initial=0))

    @cached_property
    def is_dense(self) -> bool:
        """Whether every row lists every state, in order."""
        size = self.n_states
        if self.n_outcomes != self.n_rows * size or self.longest_row != size:
            return False
        states = np.arange(size, dtype=np.int32)
        return bool((self.successor.reshape(-1, size) == states).all())

    @cached_property
    def outcome_reward_range(self) -> tuple[float, float]:
        extra = self.outcome_reward
        return (float(extra.min()), float(extra.max())) if extra.size else (0.0, 0.0)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Numbers between which every reward lies."""
        low, high = self.outcome_reward_range
        return low + float(self.row_reward.min()), high + float(self.row_reward.max())

    @property
    def largest_reward(self) -> float:
        """The largest absolute reward."""
        low, high = self.reward_range
        return max(-low, high)

    def rewards(self) -> Floats:
        """Return the reward of every outcome."""
        result = np.repeat(self.row_reward, np.diff(self.row_ptr))
        if self.outcome_reward.size:
            result += self.outcome_reward
        return result

    def mean_rewards(self) -> Floats:
        """Return the expected reward of each row."""
        return np.add.reduceat(self.probability * self.rewards(), self.row_ptr[:-1])

    def largest_in_rows(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return the largest absolute reward of each of these rows."""
        if not self.outcome_reward.size:
            return np.abs(self.row_reward[rows])
        return np.maximum.reduceat(np.abs(self.rewards()), self.row_ptr[:-1])[rows]

    def checksum(self, first_state: int = 0) -> int:
        """Sum the bits of all outcomes, modulo 2⁶⁴. A model's is the sum of those of its parts."""
        mixed = (self.row_state + np.int64(first_state)) * MAX_ACTIONS + self.row_action
        mixed = np.repeat(mixed, np.diff(self.row_ptr)).view(np.uint64)
        columns = [self.successor, self.terminations(), self.probability, self.rewards()]
        if self.ambiguity is not None:
            columns += [self.ambiguity.reach, self.ambiguity.floor]
        for column in columns:
            if column.size:
                mixed = _mix(mixed) + np.add(column, 0.0).view(np.uint64)
        return int(_mix(mixed).sum())

    def terminations(self) -> Bools:
        """Return whether each outcome terminates."""
        return self.terminated if self.terminated.size else np.zeros(self.n_outcomes, bool)

    def sources(self) -> Ints:
        """Return the state that each outcome leaves."""
        return owners(self.outcome_ptr)

    def mean(self, values: Floats) -> Floats:
        """Return, for each row, the expectation of ``values`` at the successor."""
        return np.add.reduceat(self.probability * values[self.successor], self.row_ptr[:-1])

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Extend one value for each state of a model with zeros, for a sink or a restart state."""
        extra = self.n_states - len(values)
        return np.append(values, np.zeros(extra, values.dtype)) if extra else values

    def find_rows(self, states: Ints, actions: Ints) -> Ints:
        """Return the row of each state and action, or -1 where the action is unavailable."""
        low = self.state_ptr[states].astype(np.int64)
        high = self.state_ptr[states + 1].astype(np.int64) - 1
        searching = low < high
        while searching.any():  # A binary search in each state's actions, which are in order.
            middle = (low + high) // 2
            is_above = searching & (self.row_action[middle] < actions)
            low = np.where(is_above, middle + 1, low)
            high = np.where(is_above, high, middle)
            searching = low < high
        return np.where(self.row_action[low] == actions, low, -1)

    def select_rows(self, rows: Ints) -> "Table":
        """Return the table of the given rows, which must be in increasing order."""
        state_ptr = pointers(np.bincount(self.row_state[rows], minlength=self.n_states))
        return self.with_rows(state_ptr, rows)

    def follow(self, rows: Ints) -> "Table":
        """Return the table in which state ``s`` has only row ``rows[s]``."""
        if self.n_rows == self.n_states:
            return self
        return self.with_rows(np.arange(self.n_states + 1, dtype=np.int32), rows)

    def until_leaving(self, label: Ints, rows: Ints, w: Floats | None = None) -> "Table":
        """Return the table of the states whose label is not -1, which ends on a change of label.

        Args:
            label: A number for each state.
            rows: The rows to keep, which all belong to labelled states.
            w: If given, ``w(s′) − w(s)`` is added to each reward.
        """
        part = self.select_rows(rows)
        inside = label >= 0
        source = part.sources()
        reward = part.outcome_reward
        if w is not None:
            step = w[part.successor] - w[source]
            reward = step + reward if reward.size else step
        new_number = (np.cumsum(inside) - 1).clip(min=0)
        return replace(
            part,
            state_ptr=np.append(part.state_ptr[:-1][inside], len(rows)),
            successor=new_number[part.successor],
            outcome_reward=reward,
            terminated=label[part.successor] != label[source],
        )

    def conditioned_on(self, kept: Bools) -> "Table":
        """Return the table of the ``kept`` outcomes, at least one a row, rescaled to sum to 1."""
        row_ptr = pointers(kept)[self.row_ptr]
        probability = self.probability[kept]
        probability /= np.repeat(np.add.reduceat(probability, row_ptr[:-1]), np.diff(row_ptr))
        reward, terminated = self.outcome_reward, self.terminated
        return Table(
            self.state_ptr,
            self.row_action,
            row_ptr,
            self.successor[kept],
            probability,
            self.row_reward,
            reward[kept] if reward.size else reward,
            terminated[kept] if terminated.size else terminated,
        )

    def with_actions(self, row_action: Ints) -> "Table":
        """Return the table whose rows belong to these actions."""
        return replace(self, row_action=row_action)

    def with_probabilities(self, probability: Floats) -> "Table":
        """Return the table with these for certain. Outcomes that get none are left out."""
        return replace(self, probability=probability).conditioned_on(probability > 0)

    def with_rows(self, state_ptr: Ints, rows: Ints) -> "Table":
        """Return the table of copies of ``rows``, which ``state_ptr`` divides among the states."""
        row_ptr, (successor, probability, outcome_reward, terminated) = gather(
            self.row_ptr,
            rows,
            self.successor,
            self.probability,
            self.outcome_reward,
            self.terminated,
        )
        ambiguity = self.ambiguity
        if ambiguity is not None:
            ambiguity = ambiguity.mapped(lambda *arrays: gather(self.row_ptr, rows, *arrays)[1])
        return Table(
            state_ptr,
            self.row_action.take(rows),
            row_ptr,
            successor,
            probability,
            self.row_reward.take(rows),
            outcome_reward,
            terminated,
            ambiguity,
        )


def _mix(bits: np.ndarray) -> np.ndarray:
    for shift, factor in _MIXING:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits
