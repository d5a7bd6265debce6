"""A model whose outcomes stay on the workers of a Dask cluster."""

import math
from typing import Any, NoReturn, Self

import numpy as np

from rsmdp._core import Floats, ModelError, Table
from rsmdp.model._base import Model
from rsmdp.model.build import Dynamics, evaluated_in_a_state
from rsmdp.model.cluster._shards import Shards

#: The `Model._kind` of a `ShardedMDP`.
SHARDED = "sharded"
# Evaluated outcomes in a shard: 160 MB, little to rebuild but long beside a task's cost.
_SHARD_SIZE = 8 * 10**6


class ShardedMDP(Model):
    """What `MDP.from_dynamics` gives with a ``client``. It has states, actions, labels and a start.

    `solve_average`, `solve_discounted`, `solve_horizon` and `evaluate` take it. `close` it, or use
    it in a ``with`` block, to free the workers' memory.
    """

    _shards: Shards

    @classmethod
    def _build(
        cls, dynamics: Dynamics, initial: Floats, client: Any, progress: bool | None
    ) -> Self:
        if not hasattr(client, "nthreads"):
            raise ModelError(f"client must be a dask.distributed.Client, not {client!r:.60}")
        size, threads = dynamics.states.size, sum(client.nthreads().values()) or 1
        rounds = math.ceil(size * evaluated_in_a_state(dynamics) / _SHARD_SIZE / threads)
        edges = np.linspace(0, size, min(rounds * threads, size) + 1).round().astype(int)
        shards = Shards(client, dynamics, edges.tolist())
        try:
            shards.build(progress)
        except BaseException:
            shards.close()
            raise
        return cls._of(
            {
                "_names": dynamics.names,
                "_initial": initial,
                "_terminal": np.empty(0, np.int64),
                "_shards": shards,
            }
        )

    def close(self) -> None:
        """Free the workers' memory. The model can then no longer be solved."""
        self._shards.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def n_states(self) -> int:
        """The number of states, S."""
        return len(self._names.states)

    @property
    def n_outcomes(self) -> int:
        """The number of outcomes on all workers together."""
        return sum(each.n_outcomes for each in self._shards.summaries.values())

    @property
    def _kind(self) -> str:
        return SHARDED

    @property
    def _table(self) -> NoReturn:  # type: ignore[override]
        raise self._not_plain()

    def _not_plain(self) -> ModelError:
        return ModelError(
            "this needs the whole model in one process, but it is spread over a cluster. "
            "solve_average, solve_discounted, solve_horizon and evaluate take it"
        )

    def _fields(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_names", "_initial", "_terminal", "_shards")}

    @property
    def _n_rows(self) -> int:
        return sum(each.n_rows for each in self._shards.summaries.values())

    @property
    def _has_choice(self) -> bool:
        return self._n_rows > self.n_states

    @property
    def _terminates(self) -> bool:
        return any(each.terminates for each in self._shards.summaries.values())

    def _outline(self, size: int) -> Table:
        """Return a table of this many states with no moves, but with the range of the rewards."""
        ranges, states = (
            np.array([each.reward_range for each in self._shards.summaries.values()]),
            np.arange(size + 1),
        )
        rewards = np.resize(
            [ranges.flat[np.abs(ranges).argmax()], ranges.min(), ranges.max()], size
        )
        return Table(states, np.zeros(size, int), states, states[:-1], np.ones(size), rewards)

    def _checksum(self) -> str:
        return f"{sum(each.checksum for each in self._shards.summaries.values()) % 2**64:x}"

    def _traits(self) -> list[str]:
        count = len(self._shards)
        place = "closed" if self._shards.is_closed else f"in {count} shard{'s' * (count > 1)}"
        return [place] + ["given as costs"] * self.minimize

    def _repr_html_(self) -> Any:
        return None

    def __reduce__(self) -> NoReturn:
        raise self._not_plain()
