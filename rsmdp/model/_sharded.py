"""A model whose outcomes stay on the workers of a Dask cluster, in shards of consecutive states.

Each shard is the result of one task, so Dask builds it again if its worker is lost.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn, Self
from uuid import uuid4

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table, progress_bar
from rsmdp.model._base import Model
from rsmdp.model._dynamics import Dynamics
from rsmdp.model._from_dynamics import build_states
from rsmdp.model._size import evaluated_in_a_state

#: The `Model._kind` of a `ShardedMDP`.
SHARDED = "sharded"
# Evaluated outcomes in a shard: 160 MB, little to rebuild but long beside a task's cost.
_SHARD_SIZE = 8 * 10**6
# Seconds between looks at the cluster while waiting, and until one without workers is given up.
_POLL, _PATIENCE = 1.0, 60.0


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


def _summary(shard: Shard) -> Summary:
    return shard.summary


def _same(value: Any) -> Any:
    return value


@dataclass(eq=False)
class Shards:
    """The futures of a model's shards. Its copies with other starts share them."""

    client: Any
    edges: list[int]
    futures: list[Any]
    summaries: list[Summary] = field(default_factory=list)

    def map(self, function: Callable[..., Any], shared: Any, own: Sequence[Any]) -> list[Any]:
        """Return ``function(shard, shared, own[k])`` of each shard."""
        if not self.futures:
            raise ModelError("the model has been closed")
        with warnings.catch_warnings():  # Scattered data could not be restored after a loss.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = self.client.submit(_same, shared, pure=False)
            tasks = self.client.map(function, self.futures, [sent] * len(own), own, pure=False)
        return self.results(tasks)

    def results(
        self, tasks: list[Any], report: Callable[[int], object] = lambda _: None
    ) -> list[Any]:
        """Wait for the tasks. An error or an interrupt cancels the rest."""
        from distributed import KilledWorker, wait

        alone_since = math.inf
        try:
            while (done := sum(task.done() for task in tasks)) < len(tasks):
                report(done)
                for task in (task for task in tasks if task.status in ("error", "cancelled")):
                    task.result()
                try:
                    wait(tasks, _POLL)
                except TimeoutError:
                    now = time.monotonic()
                    alone_since = math.inf if self.client.nthreads() else min(alone_since, now)
                    if now - alone_since > _PATIENCE:
                        raise ConnectionError(
                            f"the cluster has had no worker for {_PATIENCE:g} s"
                        ) from None
            return list(self.client.gather(tasks))
        except BaseException as error:
            self.client.cancel(tasks)
            if isinstance(error, KilledWorker):
                raise MemoryError(
                    "workers keep dying on this model, probably for lack of memory; add workers or "
                    "memory"
                ) from error
            raise

    def close(self) -> None:
        futures, self.futures = self.futures, []
        if futures and self.client.status == "running":
            self.client.cancel(futures)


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
        size, threads = dynamics.states.size, client.nthreads()
        places = [worker for worker, count in threads.items() for _ in range(count)] or [None]
        rounds = math.ceil(size * evaluated_in_a_state(dynamics) / _SHARD_SIZE / len(places))
        edges = np.linspace(0, size, min(rounds * len(places), size) + 1).round().astype(int)
        shards = Shards(client, edges.tolist(), [])
        try:
            shards.futures += [
                client.submit(
                    partial(build_shard, dynamics),
                    start,
                    stop,
                    key=f"build_shard-{uuid4().hex}",
                    workers=places[k % len(places)],
                    allow_other_workers=bool(threads),
                )
                for k, (start, stop) in enumerate(pairwise(shards.edges))
            ]
            with progress_bar("building", len(edges) - 1, 0, progress, "shards", delay=1.0) as bar:
                tasks = client.map(_summary, shards.futures, pure=False)
                shards.summaries = shards.results(tasks, lambda done: bar.update(done - bar.n))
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
        return sum(each.n_outcomes for each in self._shards.summaries)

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
    def _has_choice(self) -> bool:
        return sum(each.n_rows for each in self._shards.summaries) > self.n_states

    @property
    def _terminates(self) -> bool:
        return any(each.terminates for each in self._shards.summaries)

    def _outline(self, size: int) -> Table:
        """Return a table of this many states with no moves, but with the range of the rewards."""
        ranges, states = (
            np.array([each.reward_range for each in self._shards.summaries]),
            np.arange(size + 1),
        )
        rewards = np.resize(
            [ranges.flat[np.abs(ranges).argmax()], ranges.min(), ranges.max()], size
        )
        return Table(states, np.zeros(size, int), states, states[:-1], np.ones(size), rewards)

    def _checksum(self) -> str:
        return f"{sum(each.checksum for each in self._shards.summaries) % 2**64:x}"

    def _traits(self) -> list[str]:
        count = len(self._shards.futures)
        return [f"in {count} shard{'s' * (count > 1)}" if count else "closed"] + [
            "given as costs"
        ] * self.minimize

    def _repr_html_(self) -> Any:
        return None

    def __reduce__(self) -> NoReturn:
        raise self._not_plain()
