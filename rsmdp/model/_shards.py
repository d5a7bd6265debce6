"""The outcomes of consecutive states on the workers of a Dask cluster, and work on all of them.

Each shard is the result of one task, so Dask builds it again if its worker is lost.
"""

import asyncio
import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Ints, ModelError, Table
from rsmdp.model._dynamics import Dynamics
from rsmdp.model._from_dynamics import build_states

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


def summary_of(shard: Shard) -> Summary:
    return shard.summary


def _same(value: Any) -> Any:
    return value


async def _on_those_here(
    function: Callable[[Shard, Any], Any], shared: Any, keys: list[str], dask_worker: Any
) -> dict[int, Any]:
    """Run on a worker, in its threads, which leaves its event loop free to answer the scheduler."""

    def answer(key: str) -> Any:
        shard = dask_worker.data.get(key)
        return None if shard is None else function(shard, shared)

    here = [k for k, key in enumerate(keys) if key in dask_worker.data]
    jobs = [asyncio.wrap_future(dask_worker.executor.submit(answer, keys[k])) for k in here]
    return dict(zip(here, await asyncio.gather(*jobs), strict=True))


@dataclass(eq=False)
class Shards:
    """The futures of a model's shards. Its copies with other starts share them."""

    client: Any
    edges: list[int]
    futures: list[Any]
    summaries: list[Summary] = field(default_factory=list)

    def map(self, function: Callable[..., Any], shared: Any, own: Mapping[int, Any]) -> list[Any]:
        """Return ``function(shard, shared, own[k])`` of each shard ``k`` in ``own``.

        Each is a task that depends on the shard's future, and so waits for a lost one.
        """
        self._check_open()
        submit = partial(self.client.submit, pure=False)
        with warnings.catch_warnings():  # Scattered data could not be restored after a loss.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = submit(_same, shared)
            return self.results([submit(function, self.futures[k], sent, own[k]) for k in own])

    def ask(self, function: Callable[[Shard, Any], Any], shared: Any) -> dict[int, Any]:
        """Return ``function(shard, shared)`` of those shards that answer, and not with None.

        It is one message to each worker, which takes a fraction of a task's time. Nothing waits
        for a lost shard and no error is raised, so what is missing is left to `map`.
        """
        self._check_open()
        keys = [future.key for future in self.futures]
        replies = self.client.run(_on_those_here, function, shared, keys, on_error="ignore")
        answers = (each for reply in replies.values() for each in reply.items())
        return {k: answer for k, answer in answers if answer is not None}

    def _check_open(self) -> None:
        if not self.futures:
            raise ModelError("the model has been closed")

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
