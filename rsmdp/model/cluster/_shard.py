"""The outcomes of consecutive states of a model, as one worker of a cluster holds them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Ints, Table
from rsmdp.model.build import Dynamics, build_states


class Summary(NamedTuple):
    """What the client needs to know of a shard."""

    n_rows: int
    n_outcomes: int
    reward_range: tuple[float, float]
    terminates: bool
    checksum: int


@dataclass(eq=False)
class Shard:
    """A closed table in its own numbering: its states, then those that they lead to, which rest.

    Attributes:
        states: The model's index of each of them. S stands for termination.
        size: How many are its own.
        cache: What the last solve keeps between its sweeps.
    """

    table: Table
    states: Ints
    size: int
    summary: Summary
    cache: dict[Any, Any] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        """Dask moves the smaller input of a task, so it must know that this one is large."""
        return sum(each.nbytes for each in (*self.table.arrays, self.states))

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.table, self.states, self.size, self.summary)


def build_shard(dynamics: Dynamics, start: int, stop: int) -> Shard:
    table, end = build_states(dynamics, start, stop)[0], dynamics.states.size
    summary = Summary(
        table.n_rows,
        table.n_outcomes,
        table.reward_range,
        bool(table.terminated.size),
        table.checksum(start),
    )
    after, is_foreign = (
        np.where(table.terminations(), end, table.successor),
        np.zeros(end + 1, bool),
    )
    is_foreign[after], is_foreign[start:stop] = True, False
    states = np.append(np.arange(start, stop), np.flatnonzero(is_foreign)).astype(np.int32)
    place, count = np.empty(end + 1, np.int32), len(states) - (stop - start)
    place[states], more = np.arange(len(states)), np.arange(1, count + 1)
    closed = Table(
        np.append(table.state_ptr, table.n_rows + more),
        np.pad(table.row_action, (0, count)),
        np.append(table.row_ptr, table.n_outcomes + more),
        place[np.append(after, states[stop - start :])],
        np.append(table.probability, np.ones(count)),
        np.pad(table.row_reward, (0, count)),
        np.pad(table.outcome_reward, (0, count * bool(table.outcome_reward.size))),
    )
    return Shard(closed, states, stop - start, summary)
