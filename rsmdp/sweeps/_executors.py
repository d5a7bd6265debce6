"""Hand a sweep's cells to an executor, and take their results as they arrive."""

import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Protocol

from rsmdp._core import local_cores
from rsmdp.model import Model, check_client, check_versions
from rsmdp.sweeps._grid import Cell, Row
from rsmdp.sweeps._worker import Job, failure, run_cell

_SPARE_TASKS = 256  # Waiting on the executor, beyond two for each worker.
_SPARE_OUTCOMES = 10**7  # In the models of those tasks.


class DaskClient(Protocol):
    def get_executor(self) -> Executor: ...


def read_executor(executor: Executor | DaskClient | None) -> Executor | None:
    """Return a Dask client's executor, or else what was given, if it takes tasks."""
    if executor is None:
        return None
    if hasattr(executor, "nthreads"):
        check_client(executor)
        check_versions(executor)
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(), or a "
            f"Dask client, not {executor!r:.60}"
        )
    return executor


def distribute(
    executor: Executor, job: Job, cells: list[Cell], keep: Callable[[Cell, Row], None]
) -> None:
    """Keep the executor supplied with cells, and pass on each result as it arrives."""
    size = job.source.maker.n_outcomes if isinstance(job.source.maker, Model) else 1
    most = 2 * _workers(executor) + min(_SPARE_TASKS, _SPARE_OUTCOMES // size)
    waiting: dict[Future[Row], Cell] = {}
    finished: queue.SimpleQueue[Future[Row]] = queue.SimpleQueue()

    def collect() -> None:
        future = finished.get()
        cell = waiting.pop(future)
        keep(cell, _result_of(future))

    try:
        for cell in cells:
            while len(waiting) >= most or not finished.empty():
                collect()
            future = executor.submit(run_cell, job, cell)
            waiting[future] = cell
            future.add_done_callback(finished.put)
        while waiting:
            collect()
    finally:  # After an interrupt or a broken executor, keep what is done and drop the rest.
        for future in waiting:
            future.cancel()
        for future, cell in waiting.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(cell, future.result())


def _result_of(future: Future[Row]) -> Row:
    """Return a finished task's row. Raise if the trouble is the executor's, and not the cell's."""
    if future.cancelled():
        raise BrokenExecutor("the executor was shut down, or lost its scheduler")
    error = future.exception()
    if error is None:
        return future.result()
    if isinstance(error, BrokenExecutor | CancelledError):
        raise BrokenExecutor(str(error))
    if not isinstance(error, Exception):
        raise error
    return failure(error)


def _workers(executor: Executor) -> int:
    """Guess how many cells can run at once; the interface of an executor does not say."""
    client = getattr(executor, "_client", None)
    if client is not None and hasattr(client, "nthreads"):
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or local_cores()
