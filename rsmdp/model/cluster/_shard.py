"""The outcomes of consecutive states of a model, as one worker of a cluster holds them."""

from dataclasses import dataclass, field
from typing import NamedTuple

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
    """A closed table in its own numbering: its own states, then those that they lead to.

    Attributes:
        table: The outcomes. The states of other shards stay put in it, and pay nothing.
        states: The model's index of each of the table's states. S stands for termination.
        size: How many are its own.
        summary: What the client is told of it.
        cache: What the last solve keeps between its sweeps.
    """

    table: Table
    states: Ints
    size: int
    summary: Summary
    cache: dict[str, object] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        """Dask moves the smaller input of a task, so it must know that this one is large."""
        return sum(each.nbytes for each in (*self.table.arrays, self.states))

    def __reduce__(self) -> tuple[type["Shard"], tuple[Table, Ints, int, Summary]]:
        """A shard that is moved or spilled to disk leaves its cache behind."""
        return Shard, (self.table, self.states, self.size, self.summary)


def build_shard(dynamics: Dynamics, start: int, stop: int) -> Shard:
    """Build the outcomes of the states from ``start`` up to ``stop``."""
    table = build_states(dynamics, start, stop)[0]
    summary = Summary(
        n_rows=table.n_rows,
        n_outcomes=table.n_outcomes,
        reward_range=table.reward_range,
        terminates=bool(table.terminated.size),
        checksum=table.checksum(start),
    )

    sink = dynamics.states.size
    successor = np.where(table.terminations(), sink, table.successor)
    is_foreign = np.zeros(sink + 1, bool)
    is_foreign[successor] = True
    is_foreign[start:stop] = False
    foreign = np.flatnonzero(is_foreign)

    states = np.append(np.arange(start, stop), foreign).astype(np.int32)
    local_index = np.empty(sink + 1, np.int32)
    local_index[states] = np.arange(len(states))
    closed = _with_absorbing_states(table, local_index[successor], local_index[foreign])
    return Shard(closed, states, stop - start, summary)


def _with_absorbing_states(table: Table, successor: Ints, added: Ints) -> Table:
    """Return the table with new successors, and further states that stay put and pay nothing."""
    n_added = len(added)
    one_each = np.arange(1, n_added + 1)
    outcome_reward = table.outcome_reward
    if outcome_reward.size:
        outcome_reward = np.pad(outcome_reward, (0, n_added))
    return Table(
        state_ptr=np.append(table.state_ptr, table.n_rows + one_each),
        row_action=np.pad(table.row_action, (0, n_added)),
        row_ptr=np.append(table.row_ptr, table.n_outcomes + one_each),
        successor=np.append(successor, added),
        probability=np.append(table.probability, np.ones(n_added)),
        row_reward=np.pad(table.row_reward, (0, n_added)),
        outcome_reward=outcome_reward,
    )
