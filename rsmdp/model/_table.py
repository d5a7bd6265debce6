"""The flat arrays behind a model.

A *row* is a state with one of its actions. The rows of state ``s`` are
``state_ptr[s]:state_ptr[s + 1]``, and the outcomes of row ``i`` are
``row_ptr[i]:row_ptr[i + 1]``. Outcome ``k`` of row ``i`` pays ``row_reward[i]``, plus
``outcome_reward[k]`` if that array is not empty. ``terminated`` is empty when nothing terminates.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from rsmdp._jit import kernel, prefetch
from rsmdp._threads import in_balanced_blocks
from rsmdp._types import Bools, Floats, Ints

MAX_OUTCOMES = 2**31 - 2  # Indices have 32 bits.
MAX_ACTIONS = 10**6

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

    def __post_init__(self) -> None:
        for name, dtype in _DTYPES.items():
            object.__setattr__(self, name, frozen(getattr(self, name), dtype))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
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

    @cached_property
    def row_state(self) -> Ints:
        """The state of each row."""
        return frozen(owners(self.state_ptr), np.int32)

    @cached_property
    def outcome_ptr(self) -> Ints:
        """The outcomes of state ``s`` are ``outcome_ptr[s]:outcome_ptr[s + 1]``."""
        return frozen(self.row_ptr[self.state_ptr], np.int32)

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

    def terminations(self) -> Bools:
        """Return whether each outcome terminates."""
        return self.terminated if self.terminated.size else np.zeros(self.n_outcomes, bool)

    def find_rows(self, states: Ints, actions: Ints) -> Ints:
        """Return the row of each state and action, or -1 where the action is unavailable."""
        low, stop = self.state_ptr[states].astype(np.int64), self.state_ptr[states + 1]
        high = stop.astype(np.int64) - 1
        while (open_ := low < high).any():
            middle = (low + high) // 2
            right = open_ & (self.row_action[middle] < actions)
            low, high = np.where(right, middle + 1, low), np.where(right, high, middle)
        return np.where(self.row_action[low] == actions, low, -1)

    def select_rows(self, rows: Ints) -> "Table":
        """Return the table of the given rows, which must be in increasing order."""
        state_ptr = pointers(np.bincount(self.row_state[rows], minlength=self.n_states))
        return self._gather(state_ptr, rows)

    def follow(self, rows: Ints) -> "Table":
        """Return the table in which state ``s`` has only row ``rows[s]``."""
        if self.n_rows == self.n_states:
            return self
        return self._gather(np.arange(self.n_states + 1, dtype=np.int32), rows)

    def conditioned_on(self, kept: Bools) -> "Table":
        """Return the table of the ``kept`` outcomes, at least one a row, rescaled to sum to 1."""
        row_ptr, probability = pointers(kept)[self.row_ptr], self.probability[kept]
        probability /= np.repeat(np.add.reduceat(probability, row_ptr[:-1]), np.diff(row_ptr))
        optional = (
            each[kept] if each.size else each for each in (self.outcome_reward, self.terminated)
        )
        columns: tuple[Any, ...] = (
            row_ptr,
            self.successor[kept],
            probability,
            self.row_reward,
            *optional,
        )
        return Table(self.state_ptr, self.row_action, *columns)

    def _gather(self, state_ptr: Ints, rows: Ints) -> "Table":
        per_outcome = (self.successor, self.probability, self.outcome_reward, self.terminated)
        row_ptr, (successor, probability, *rest) = gather(self.row_ptr, rows, *per_outcome)
        actions, rewards = self.row_action.take(rows), self.row_reward.take(rows)
        return Table(state_ptr, actions, row_ptr, successor, probability, rewards, *rest)


def frozen(array: Any, dtype: Any) -> Any:
    """Return a contiguous read-only view of ``array``, converted if need be."""
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


def pointers(counts: Any) -> Ints:
    """Return the boundaries of consecutive segments with the given lengths."""
    result = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def owners(ptr: Ints) -> Ints:
    """Return the segment that each item belongs to."""
    return np.repeat(np.arange(len(ptr) - 1, dtype=np.int32), np.diff(ptr))


def gather_ranges(ptr: Ints, segments: Ints) -> tuple[Ints, Ints]:
    """Return the boundaries and the items of the chosen segments, laid end to end."""
    starts = ptr[segments]
    counts = ptr[segments + 1] - starts
    new_ptr = pointers(counts)
    items = np.repeat(starts - new_ptr[:-1], counts)
    items += np.arange(new_ptr[-1])
    return new_ptr, items


def gather(ptr: Ints, segments: Ints, *arrays: np.ndarray) -> tuple[Ints, list[Any]]:
    """Copy the chosen segments of each array, end to end. An empty array stays empty."""
    starts = ptr.take(segments)
    new_ptr = np.zeros(len(segments) + 1, np.int32)
    np.cumsum(ptr[1:].take(segments) - starts, out=new_ptr[1:])
    results = [np.empty(new_ptr[-1] if each.size else 0, each.dtype) for each in arrays]

    def copy(start: int, stop: int) -> None:
        for source, result in zip(arrays, results, strict=True):
            if source.size:
                _copy_segments(starts, new_ptr, source, result, start, stop)

    in_balanced_blocks(copy, new_ptr)
    return new_ptr, results


@kernel
def _copy_segments(
    starts: Ints, new_ptr: Ints, source: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for segment in range(start, stop):
        prefetch(source, starts[min(segment + 12, stop - 1)])
        shift = starts[segment] - new_ptr[segment]
        for k in range(new_ptr[segment], new_ptr[segment + 1]):
            out[np.uint32(k)] = source[np.uint32(k + shift)]
