"""The outcomes of consecutive states on the workers of a Dask cluster, and work on all of them.

Each shard is the result of one task, so Dask builds it again if its worker is lost.
"""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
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


def _on_those_here(
    function: Callable[..., Any], wanted: dict[int, tuple[str, Any]], shared: Any
) -> dict[int, Any]:
    """Run on a worker. ``wanted`` gives each shard's key, and its own argument."""
    from distributed import get_worker

    data = get_worker().data
    shards = ((k, data.get(key), own) for k, (key, own) in wanted.items())
    return {k: function(shard, shared, own) for k, shard, own in shards if shard is not None}


@dataclass(eq=False)
class Shards:
    """The futures of a model's shards. Its copies with other starts share them."""

    client: Any
    edges: list[int]
    futures: list[Any]
    summaries: list[Summary] = field(default_factory=list)

    def map(self, function: Callable[..., Any], shared: Any, own: Sequence[Any]) -> list[Any]:
        """Return ``function(shard, shared, own[k])`` of each shard.

        A task costs the scheduler as much as a sweep of a shard's policy does a worker, so each
        thread gets one task for all its shards. Any that is not found there gets a task that
        depends on its future, and so waits until it has been built again.
        """
        if not self.futures:
            raise ModelError("the model has been closed")
        submit, found = partial(self.client.submit, pure=False), dict[int, Any]()
        with warnings.catch_warnings():  # Scattered data could not be restored after a loss.
            warnings.filterwarnings("ignore", "Sending large graph")
            sent, tasks = submit(_same, shared), []
            for worker, group in self._groups:
                wanted = {k: (str(self.futures[k].key), own[k]) for k in group}
                job = partial(_on_those_here, function, wanted)
                tasks.append(submit(job, sent, workers=worker, allow_other_workers=True))
            for part in self.results(tasks):
                found |= part
            if rest := [k for k in range(len(own)) if k not in found]:
                tasks = [submit(function, self.futures[k], sent, own[k]) for k in rest]
                found.update(zip(rest, self.results(tasks), strict=True))
                del self._groups
        return [found[k] for k in range(len(own))]

    @cached_property
    def _groups(self) -> list[tuple[str, list[int]]]:
        """The shards that each thread of a worker had, when last asked."""
        holders, groups = self.client.who_has(self.futures), []
        first = [min(holders.get(future.key) or [""]) for future in self.futures]
        for worker, threads in self.client.nthreads().items():
            held = [k for k, holder in enumerate(first) if holder == worker]
            groups += [(worker, held[turn::threads]) for turn in range(min(threads, len(held)))]
        return groups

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
