"""A model's shards on the workers of a Dask cluster: placing them, and work on all of them.

Each shard is the result of one task, so Dask can build it again if its worker is lost.
"""

import asyncio
import itertools
import math
import pickle
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar
from uuid import uuid4

from rsmdp._core import ModelError, progress_bar
from rsmdp.model.build import Dynamics
from rsmdp.model.cluster._checks import check_client, check_versions
from rsmdp.model.cluster._leases import Leases
from rsmdp.model.cluster._shard import Shard, Summary, build_shard
from rsmdp.model.cluster._waiting import DYING, POLL, Client, Future, Worker, results_of

# The most seconds to wait for a lost worker's replacement. A nanny starts one in a few.
_LONGEST_RESTART = 15.0
# How often a sweep may lose its workers, as Dask allows a task; and how many more deaths than there
# are workers a build may see.
_MOST_SETBACKS = 3
_CONNECTION_LOST = (
    "the Dask client was closed, or lost its scheduler, while the model was in use. Connect a new "
    "one and build the model again. With checkpoint=, a solve then goes on where it stopped"
)

# What a job is sent, the same for all shards, and what it answers for one.
Request = TypeVar("Request")
Reply = TypeVar("Reply")


class Shards:
    """The futures of a model's shards. Its copies with other starts share them.

    Attributes:
        edges: Shard ``k`` has the states from ``edges[k]`` up to ``edges[k + 1]``.
        futures: The task of each shard that is built or being built.
        summaries: What is known of each shard that has ever been built.
        seconds_to_build: The longest that a build has taken.
    """

    def __init__(self, client: Client, dynamics: Dynamics, edges: list[int]) -> None:
        from distributed.protocol import pickle as dask_pickle

        self.client = client
        self.edges = edges
        self.is_closed = False
        self.futures: dict[int, Future] = {}
        self.summaries: dict[int, Summary] = {}
        self.seconds_to_build = 0.0
        # Frozen now, so that a shard built later is the same though the user's variables are not.
        self._dynamics = dask_pickle.dumps(dynamics)
        self._lock = threading.Lock()
        self._n_workers = 0
        self._leases = Leases(client)
        self._checked_workers: set[str] = set()

    def __len__(self) -> int:
        return len(self.edges) - 1

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the scheduler and the shards' workers up meanwhile, and explain what goes wrong."""
        from distributed.comm import CommClosedError

        self._check_open()
        check_client(self.client)
        try:
            with self._leases.held():
                self._enlist(self._holders())
                yield
        except Exception as error:
            if self.client.status != "running" or isinstance(error, CommClosedError):
                raise ConnectionError(_CONNECTION_LOST) from error
            # A worker that has just joined may have failed because its rsmdp is another.
            self._check_versions(self.client.nthreads())
            raise

    def _check_open(self) -> None:
        if self.is_closed:
            raise ModelError("the model has been closed")

    def _enlist(self, workers: Iterable[str | None]) -> None:
        """Check those of these workers that are new, and keep them all while the model is used."""
        named = {worker for worker in workers if worker is not None}
        self._leases.extend_to(named)
        self._check_versions(named)

    def _check_versions(self, workers: Iterable[str]) -> None:
        new = set(workers) - self._checked_workers
        if new:
            check_versions(self.client, new)
            self._checked_workers |= new

    def _holders(self) -> list[str]:
        """Name one worker for each shard that some worker holds."""
        futures = list(self.futures.values())
        if not futures:  # Dask would answer for all its tasks.
            return []
        return [min(workers) for workers in self.client.who_has(futures).values() if workers]

    def build(self, progress: bool | None = False) -> None:
        """Build the shards that no worker holds, and spread them evenly.

        Left to itself, Dask would put lost ones on the survivors, which may have no room.
        """
        self._check_open()
        with self._lock:
            missing = self._forget_lost()
            if missing:
                self.wait_for_replacements()
                self._build_missing(missing, progress)

    def _build_missing(self, missing: list[int], progress: bool | None) -> None:
        """Build in rounds of one shard to a thread, until all are there or too many workers die."""
        began = time.monotonic()
        workers = set(self.client.nthreads())
        ever_seen = set(workers)
        most_deaths = len(workers) + _MOST_SETBACKS
        with progress_bar("building", len(self), 0, progress, "shards", delay=1.0) as bar:
            while missing:
                self._build_at(dict(zip(missing, self._free_threads(), strict=False)))
                missing = self._forget_lost()
                bar.update(len(self.futures) - bar.n)

                workers = set(self.client.nthreads())
                ever_seen |= workers
                if missing and len(ever_seen - workers) > most_deaths:
                    raise MemoryError(DYING)
        self.seconds_to_build = max(self.seconds_to_build, time.monotonic() - began)
        self._n_workers = len(workers)
        self._enlist(self._holders())

    def _forget_lost(self) -> list[int]:
        """Release the futures of lost shards, and return all that are still to be built."""
        for k, future in list(self.futures.items()):
            if future.status != "finished" or k not in self.summaries:
                self.futures.pop(k).release()
        return [k for k in range(len(self)) if k not in self.futures]

    def wait_for_replacements(self) -> None:
        """Wait for lost workers to come back, but no longer than a build takes.

        A model that was quick to build is small enough for the survivors.
        """
        deadline = time.monotonic() + min(_LONGEST_RESTART, self.seconds_to_build)
        while time.monotonic() < deadline and len(self.client.nthreads()) < self._n_workers:
            time.sleep(POLL / 10)

    def _free_threads(self) -> list[str | None]:
        """Name each worker once for each thread, as far as it holds less than its share."""
        threads = self.client.nthreads()
        if not threads:
            return [None for _ in range(len(self))]

        held = Counter(self._holders())
        shards_per_thread = len(self) / sum(threads.values())
        free: list[str | None] = []
        for worker, n_threads in threads.items():
            room = math.ceil(shards_per_thread * n_threads) - held[worker]
            free.extend(itertools.repeat(worker, min(n_threads, room)))
        return free

    def _build_at(self, places: Mapping[int, str | None]) -> None:
        """Build each of these shards on its worker, and wait for them.

        No thread gets two at a time, since an idle worker would steal the second.
        """
        self._enlist(places.values())
        for k, worker in places.items():
            self.futures[k] = self.client.submit(
                partial(_build, self._dynamics),
                self.edges[k],
                self.edges[k + 1],
                key=f"build_shard-{uuid4().hex}",
                workers=worker,
                allow_other_workers=worker is not None,
            )

        tasks = [self.client.submit(_summary_of, self.futures[k], pure=False) for k in places]
        summaries = results_of(self.client, tasks)
        if summaries is not None:
            self.summaries.update(zip(places, summaries, strict=True))

    def ask(
        self,
        job: Callable[[Shard, Request], Reply | None],
        shared: Request,
        which: Sequence[int] | None = None,
    ) -> dict[int, Reply]:
        """Return ``job(shard, shared)`` of those shards that answer, and not with None.

        It is one message to each worker, which takes a fraction of a task's time and never moves a
        shard. A worker that fails or dies meanwhile raises nothing.
        """
        self.build()
        futures = self.futures.copy()  # Another thread may be building.
        keys = {k: future.key for k, future in futures.items() if which is None or k in which}
        by_worker = self.client.run(_run_on_local_shards, job, shared, keys, on_error="ignore")
        self._enlist(worker for worker, local in by_worker.items() if local)  # Shards may move.

        replies = {}
        for local in by_worker.values():
            replies.update({k: reply for k, reply in local.items() if reply is not None})
        return replies

    def demand(
        self, job: Callable[[Shard, Request], Reply], shared: Request, which: Sequence[int]
    ) -> dict[int, Reply]:
        """`ask`, then make tasks of the rest: those wait for a lost shard, or raise the error."""
        replies: dict[int, Reply] = {}
        unanswered = list(which)
        for _ in range(_MOST_SETBACKS + 1):
            replies |= self.ask(job, shared, unanswered)
            unanswered = [k for k in unanswered if k not in replies]
            if not unanswered:
                return replies

            results = self._run_as_tasks(job, shared, unanswered)
            if results is not None:
                return replies | dict(zip(unanswered, results, strict=True))
        raise MemoryError(DYING)

    def _run_as_tasks(
        self, job: Callable[[Shard, Request], Reply], shared: Request, which: list[int]
    ) -> list[Reply] | None:
        """Return the replies of these shards, or None if their workers were lost."""
        self.build()
        # The request travels in a task, since scattered data could not be restored after a loss.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = self.client.submit(_identity, shared, pure=False)
            tasks = [self.client.submit(job, self.futures[k], sent, pure=False) for k in which]
        sent.release()
        return results_of(self.client, tasks)

    def close(self) -> None:
        """Let the workers drop the shards, for good."""
        futures = list(self.futures.values())
        self.futures = {}
        self.is_closed = True
        if futures and self.client.status == "running":
            self.client.cancel(futures)


def _build(dynamics: bytes, start: int, stop: int) -> Shard:
    return build_shard(pickle.loads(dynamics), start, stop)


def _summary_of(shard: Shard) -> Summary:
    return shard.summary


def _identity(value: Request) -> Request:
    return value


async def _run_on_local_shards(
    job: Callable[[Shard, Request], Reply],
    shared: Request,
    keys: dict[int, str],
    dask_worker: Worker,
) -> dict[int, Reply | None]:
    """Run on a worker, in its threads, which leaves its event loop free to answer the scheduler."""

    def answer(key: str) -> Reply | None:
        shard = dask_worker.data.get(key)
        return None if shard is None else job(shard, shared)

    here = [k for k, key in keys.items() if key in dask_worker.data]
    work = [asyncio.wrap_future(dask_worker.executor.submit(answer, keys[k])) for k in here]
    return dict(zip(here, await asyncio.gather(*work), strict=True))
