"""Tell Dask's scheduler that some workers are in use.

Sweeps reach the workers as messages, which are quicker than tasks but which the scheduler does not
count as work. It would shut down after its idle timeout, and an adaptive cluster would retire the
workers. So during a solve each worker has a *lease*: a task that only waits, outside the worker's
pool of threads. Dask never retires a worker that has such a task.

A lease ends when its future is released. That also happens if the client dies, so a cluster that is
paid by the hour is never kept up by mistake.
"""

import asyncio
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

from rsmdp.model.cluster._waiting import Client, Future, Worker

# Seconds between a lease's looks at whether it is still wanted.
_LEASE_POLL = 0.01
# The most seconds to wait for a lease to end.
_LONGEST_ENDING = 1.0


class Leases:
    """The leases for one model, which last while any thread is inside `held`."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: dict[str, Future] = {}
        self._n_holders = 0
        self._lock = threading.Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if not self._n_holders:
                    self._end()

    def _end(self) -> None:
        """Wait for the leases to end, since a worker warns if it is closed with a task running."""
        futures = list(self._futures.values())
        self._futures = {}
        for future in futures:
            future.release()
        if futures and self._client.status == "running":
            keys = [future.key for future in futures]
            with suppress(OSError):  # The scheduler has gone, and the leases with it.
                self._client.run(_wait_until_ended, keys, on_error="ignore")

    def extend_to(self, workers: Iterable[str]) -> None:
        """Give a lease to each of these workers that has none."""
        with self._lock:
            if not self._n_holders:
                return
            for worker in set(workers) - self._futures.keys():
                key = f"rsmdp_lease-{uuid4().hex}"
                self._futures[worker] = self._client.submit(
                    _wait_until_released, key.encode(), key=key, workers=[worker]
                )


def _wait_until_released(encoded_key: bytes) -> None:
    """Run on a worker. The key comes as bytes, since Dask would take its text for a dependency."""
    from distributed import get_worker, secede

    worker = get_worker()
    task = worker.state.tasks.get(encoded_key.decode())
    secede()
    while task is not None and task.state in ("executing", "long-running"):
        if worker.status.name not in ("running", "paused"):
            return
        time.sleep(_LEASE_POLL)


async def _wait_until_ended(keys: list[str], dask_worker: Worker) -> None:
    """Run on a worker's event loop, until it has forgotten these tasks."""
    deadline = time.monotonic() + _LONGEST_ENDING
    while any(key in dask_worker.state.tasks for key in keys) and time.monotonic() < deadline:
        await asyncio.sleep(_LEASE_POLL)
