"""A model's shards on the workers of a Dask cluster: placing them, and work on all of them.

Each shard is the result of one task, so Dask can build it again if its worker is lost.
"""

import asyncio
import math
import pickle
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

from rsmdp._core import ModelError, progress_bar
from rsmdp.model.build import Dynamics
from rsmdp.model.cluster._shard import Shard, Summary, build_shard
from rsmdp.model.cluster._waiting import DYING, POLL, results_of

# The most seconds to wait for a lost worker's replacement. A nanny starts one in a few.
_RESTART = 15.0
# How often a sweep may lose its workers, as Dask allows a task; and how many more deaths than there
# are workers a build may see.
_MOST_SETBACKS = 3

#: Work on one shard, with what all shards are sent.
Job = Callable[[Shard, Any], Any]


class Shards:
    """The futures of a model's shards. Its copies with other starts share them.

    Attributes:
        edges: Shard ``k`` has the states from ``edges[k]`` up to ``edges[k + 1]``.
    """

    def __init__(self, client: Any, dynamics: Dynamics, edges: list[int]) -> None:
        from distributed.protocol import pickle as dask_pickle

        self.client, self.edges, self.is_closed = client, edges, False
        self.futures: dict[int, Any] = {}
        self.summaries: dict[int, Summary] = {}
        # Frozen now, so that a shard built later is the same though the user's variables are not.
        self._dynamics = dask_pickle.dumps(dynamics)
        self._lock, self._n_workers, self._seconds_to_build = threading.Lock(), 0, 0.0

    def __len__(self) -> int:
        return len(self.edges) - 1

    def build(self, progress: bool | None = False) -> None:
        """Build the shards that no worker holds, and spread them evenly.

        Left to itself, Dask would put lost ones on the survivors, which may have no room.
        """
        if self.is_closed:
            raise ModelError("the model has been closed")
        with self._lock:
            if not (absent := self._forget_lost()):
                return
            self._wait_for_replacements()
            began, seen = time.monotonic(), set(self.client.nthreads())
            most_deaths = len(seen) + _MOST_SETBACKS
            with progress_bar("building", len(self), 0, progress, "shards", delay=1.0) as bar:
                while absent:
                    self._build_at(dict(zip(absent, self._free_threads(), strict=False)))
                    absent, workers = self._forget_lost(), set(self.client.nthreads())
                    seen |= workers
                    bar.update(len(self.futures) - bar.n)
                    if absent and len(seen - workers) > most_deaths:
                        raise MemoryError(DYING)
            self._seconds_to_build = max(self._seconds_to_build, time.monotonic() - began)
            self._n_workers = len(workers)

    def _forget_lost(self) -> list[int]:
        """Return the shards that are still to be built."""
        for k, future in list(self.futures.items()):
            if future.status != "finished" or k not in self.summaries:
                self.futures.pop(k).release()
        return [k for k in range(len(self)) if k not in self.futures]

    def _wait_for_replacements(self) -> None:
        """A model that was quick to build is small enough for the survivors."""
        deadline = time.monotonic() + min(_RESTART, self._seconds_to_build)
        while time.monotonic() < deadline and len(self.client.nthreads()) < self._n_workers:
            time.sleep(POLL / 10)

    def _free_threads(self) -> list[str | None]:
        """Name each worker once for each thread, as far as it holds less than its share."""
        if not (threads := self.client.nthreads()):
            return [None] * len(self)
        holders = self.client.who_has(list(self.futures.values())).values()
        held = Counter(min(each) for each in holders if each)
        share = len(self) / sum(threads.values())
        return [
            worker
            for worker, count in threads.items()
            for _ in range(min(count, math.ceil(share * count) - held[worker]))
        ]

    def _build_at(self, places: Mapping[int, str | None]) -> None:
        """No thread gets two at a time, since an idle worker would steal the second."""
        for k, worker in places.items():
            self.futures[k] = self.client.submit(
                partial(_build, self._dynamics),
                *self.edges[k : k + 2],
                key=f"build_shard-{uuid4().hex}",
                workers=worker,
                allow_other_workers=worker is not None,
            )
        tasks = [self.client.submit(_summary_of, self.futures[k], pure=False) for k in places]
        if (summaries := results_of(self.client, tasks)) is not None:
            self.summaries.update(zip(places, summaries, strict=True))

    def ask(self, job: Job, shared: Any, which: Sequence[int] | None = None) -> dict[int, Any]:
        """Return ``job(shard, shared)`` of those shards that answer, and not with None.

        It is one message to each worker, which takes a fraction of a task's time and never moves a
        shard. A worker that fails or dies meanwhile raises nothing.
        """
        self.build()
        keys = {k: f.key for k, f in self.futures.copy().items() if which is None or k in which}
        replies = self.client.run(_on_those_here, job, shared, keys, on_error="ignore")
        answers = (each for reply in replies.values() for each in reply.items())
        return {k: answer for k, answer in answers if answer is not None}

    def demand(self, job: Job, shared: Any, which: Sequence[int]) -> dict[int, Any]:
        """`ask`, then make tasks of the rest: those wait for a lost shard, or raise the error."""
        submit, found = partial(self.client.submit, pure=False), dict[int, Any]()
        for _ in range(_MOST_SETBACKS + 1):
            found |= self.ask(job, shared, [k for k in which if k not in found])
            if not (rest := [k for k in which if k not in found]):
                return found
            self.build()
            with warnings.catch_warnings():  # Scattered data could not be restored after a loss.
                warnings.filterwarnings("ignore", "Sending large graph")
                sent = submit(_same, shared)
                tasks = [submit(job, self.futures[k], sent) for k in rest]
            sent.release()
            if (results := results_of(self.client, tasks)) is not None:
                return found | dict(zip(rest, results, strict=True))
        raise MemoryError(DYING)

    def close(self) -> None:
        futures, self.futures, self.is_closed = list(self.futures.values()), {}, True
        if futures and self.client.status == "running":
            self.client.cancel(futures)


def _build(dynamics: bytes, start: int, stop: int) -> Shard:
    return build_shard(pickle.loads(dynamics), start, stop)


def _summary_of(shard: Shard) -> Summary:
    return shard.summary


def _same(value: Any) -> Any:
    return value


async def _on_those_here(
    job: Job, shared: Any, keys: dict[int, str], dask_worker: Any
) -> dict[int, Any]:
    """Run on a worker, in its threads, which leaves its event loop free to answer the scheduler."""

    def answer(key: str) -> Any:
        shard = dask_worker.data.get(key)
        return None if shard is None else job(shard, shared)

    here = [k for k, key in keys.items() if key in dask_worker.data]
    work = [asyncio.wrap_future(dask_worker.executor.submit(answer, keys[k])) for k in here]
    return dict(zip(here, await asyncio.gather(*work), strict=True))
