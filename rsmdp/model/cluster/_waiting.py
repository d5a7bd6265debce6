"""Wait for tasks on a Dask cluster, but not for those that will never run."""

import math
import time
from typing import Any, TypeAlias

# Dask is optional and untyped. These are its classes of the same names.
Client: TypeAlias = Any
Future: TypeAlias = Any
Worker: TypeAlias = Any

#: Seconds between looks at the cluster.
POLL = 1.0
# Seconds until a cluster without workers, or with a paused one, is given up.
_PATIENCE = 60.0
DYING = "workers keep dying on this model, probably for lack of memory; add workers or memory"


def results_of(client: Client, tasks: list[Future]) -> list[Any] | None:
    """Return the tasks' results, and let them go. An error or an interrupt cancels the rest.

    None means that they must be placed again: Dask does not give a task that preferred a lost
    worker to one that joins later.
    """
    from distributed import KilledWorker

    try:
        if not _wait_for(client, tasks):
            return None
        return list(client.gather(tasks))
    except KilledWorker as error:
        raise MemoryError(DYING) from error
    finally:
        for task in tasks:
            task.release()


def _wait_for(client: Client, tasks: list[Future]) -> bool:
    """Return True when the tasks are done, or False when none of the first workers is left."""
    first_workers = set(client.nthreads())
    stalled_since = math.inf
    while not all(task.done() for task in tasks):
        for task in tasks:
            if task.status in ("error", "cancelled"):
                task.result()  # It raises the task's error.
        if _finish_within(client, tasks, POLL):
            continue

        workers = set(client.nthreads())
        now = time.monotonic()
        running = set(client.sync(client.scheduler.ncores_running))
        if workers != first_workers and not first_workers & running:
            return False
        all_are_running = bool(workers) and workers <= running
        stalled_since = math.inf if all_are_running else min(stalled_since, now)
        if now - stalled_since > _PATIENCE:
            raise _stall_error(has_workers=bool(workers))
    return True


def _finish_within(client: Client, tasks: list[Future], seconds: float) -> bool:
    from distributed import wait

    try:
        with client.as_current():  # It need not be the default one, which `wait` would look for.
            wait(tasks, seconds)
    except TimeoutError:
        return False
    return True


def _stall_error(has_workers: bool) -> Exception:
    if has_workers:
        return MemoryError(
            f"Dask has paused a worker for {_PATIENCE:g} s, for lack of memory; add workers or "
            "memory"
        )
    return ConnectionError(f"the cluster has had no worker for {_PATIENCE:g} s")
