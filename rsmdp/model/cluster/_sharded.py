"""A model whose outcomes stay on the workers of a Dask cluster."""

import math
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np

from rsmdp._core import Floats, ModelError, Table
from rsmdp.model._base import Model
from rsmdp.model._internals import ModelInternals, ModelKind, new_model
from rsmdp.model.build import Dynamics, evaluated_in_a_state
from rsmdp.model.cluster._checks import check_client
from rsmdp.model.cluster._shards import Shards
from rsmdp.model.cluster._waiting import Client

# Evaluated outcomes in a shard: 160 MB, little to rebuild but long beside a task's cost.
_SHARD_SIZE = 8 * 10**6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShardedInternals(ModelInternals):
    """The record of a `ShardedMDP`. It has no table, and knows its sizes from the shards."""

    shards: Shards

    @property
    def kind(self) -> ModelKind:
        return ModelKind.SHARDED

    def not_plain(self) -> ModelError:
        return ModelError(
            "this needs the whole model in one process, but it is spread over a cluster. "
            "solve_average, solve_discounted, solve_horizon and evaluate take it"
        )

    @property
    def n_states(self) -> int:
        return len(self.names.states)

    @property
    def n_rows(self) -> int:
        return sum(summary.n_rows for summary in self.shards.summaries.values())

    @property
    def n_outcomes(self) -> int:
        return sum(summary.n_outcomes for summary in self.shards.summaries.values())

    @property
    def terminates(self) -> bool:
        """Whether any outcome terminates."""
        return any(summary.terminates for summary in self.shards.summaries.values())

    def outline(self, n_states: int) -> Table:
        """Return a table of this many states that stay put, with the range of the rewards."""
        ranges = np.array([summary.reward_range for summary in self.shards.summaries.values()])
        largest = ranges.flat[np.abs(ranges).argmax()]  # It comes first, for a table of one state.
        one_each = np.arange(n_states + 1)
        return Table(
            state_ptr=one_each,
            row_action=np.zeros(n_states, int),
            row_ptr=one_each,
            successor=np.arange(n_states),
            probability=np.ones(n_states),
            row_reward=np.resize([largest, ranges.min(), ranges.max()], n_states),
        )

    def checksum(self) -> str:
        total = sum(summary.checksum for summary in self.shards.summaries.values())
        return f"{total % 2**64:x}"

    def traits(self) -> list[str]:
        if self.shards.is_closed:
            traits = ["closed"]
        elif len(self.shards) == 1:
            traits = ["in 1 shard"]
        else:
            traits = [f"in {len(self.shards)} shards"]
        if self.names.minimize:
            traits.append("given as costs")
        return traits


class ShardedMDP(Model):
    """What `MDP.from_dynamics` gives with a ``client``. It has states, actions, labels and a start.

    `solve_average`, `solve_discounted`, `solve_horizon` and `evaluate` take it. `close` it, or use
    it in a ``with`` block, to free the workers' memory.
    """

    _record: ShardedInternals

    def __internals__(self) -> ShardedInternals:
        return self._record

    @property
    def n_outcomes(self) -> int:
        """The number of outcomes on all workers together."""
        return self._record.n_outcomes

    def close(self) -> None:
        """Free the workers' memory. The model can then no longer be solved."""
        self._record.shards.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _repr_html_(self) -> None:
        """There is no table to show, so a notebook shows the text."""

    def __reduce__(self) -> NoReturn:
        raise self._record.not_plain()


def build_sharded(
    dynamics: Dynamics, initial: Floats, client: Client, progress: bool | None
) -> ShardedMDP:
    """Build a model on a cluster, in equally many shards for each of its threads."""
    check_client(client)
    n_states = dynamics.states.size
    n_threads = sum(client.nthreads().values()) or 1
    per_thread = math.ceil(n_states * evaluated_in_a_state(dynamics) / _SHARD_SIZE / n_threads)
    n_shards = min(per_thread * n_threads, n_states)
    edges = np.linspace(0, n_states, n_shards + 1).round().astype(int)

    shards = Shards(client, dynamics, edges.tolist())
    try:
        with shards.in_use():
            shards.build(progress)
    except BaseException:
        shards.close()
        raise
    record = ShardedInternals(
        local_table=None, names=dynamics.names, initial=initial, shards=shards
    )
    return new_model(ShardedMDP, record)
