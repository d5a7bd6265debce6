"""Wait for tasks on a Dask cluster, but not for those that will never run."""

import math
import time
from typing import Any, TypeAlias

#: A `distributed.Client`. Dask is optional, and its client is untyped.
Client: TypeAlias = Any

#: Seconds between looks at the cluster.
POLL = 1.0
# Seconds until a cluster without workers, or with a paused one, is given up.
_PATIENCE = 60.0
DYING = "workers keep dying on this model, probably for lack of memory; add workers or memory"


def results_of(client: Any, tasks: list[Any]) -> list[Any] | None:
    """Return the tasks' results, and let them go. An error or an interrupt cancels the rest.

    None means that they must be placed again: Dask does not give a task that preferred a lost
    worker to one that joins later.
    """
    from distributed import KilledWorker, wait

    first, held_up_since = set(client.nthreads()), math.inf
    try:
        while not all(task.done() for task in tasks):
            for task in (task for task in tasks if task.status in ("error", "cancelled")):
                task.result()
            try:
                wait(tasks, POLL)
            except TimeoutError:
                workers, now = set(client.nthreads()), time.monotonic()
                running = set(client.sync(client.scheduler.ncores_running))
                if workers != first and not first & running:
                    return None
                is_well = workers and workers <= running
                held_up_since = math.inf if is_well else min(held_up_since, now)
                if now - held_up_since > _PATIENCE:
                    raise _held_up(bool(workers)) from None
        return list(client.gather(tasks))
    except KilledWorker as error:
        raise MemoryError(DYING) from error
    finally:
        for task in tasks:
            task.release()


def _held_up(has_workers: bool) -> Exception:
    if has_workers:
        return MemoryError(
            f"Dask has paused a worker for {_PATIENCE:g} s, for lack of memory; add workers or "
            "memory"
        )
    return ConnectionError(f"the cluster has had no worker for {_PATIENCE:g} s")
