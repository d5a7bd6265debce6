"""Where the cells of a sweep are solved: here, in other processes, or on a Dask cluster."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rsmdp._core import check_count
from rsmdp.cli._messages import complain

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

_MOST_JOBS = 1024  # More processes on one machine are surely a slip of typing.
_CONNECT_SECONDS = 10


@contextmanager
def executor_of(args: argparse.Namespace) -> "Iterator[Executor | Client | None]":
    """Open what ``--scheduler`` or ``--jobs`` asks for; None is this process."""
    if args.scheduler is not None:
        with _dask_client(args.scheduler) as client:
            if not client.nthreads():
                complain("the cluster has no workers yet; waiting for them")
            yield client
    elif args.jobs is None or args.jobs == 1:
        yield None
    else:
        with _processes(check_count("--jobs", args.jobs, 1, _MOST_JOBS)) as pool:
            yield pool


@contextmanager
def _dask_client(address: str) -> "Iterator[Client]":
    import logging

    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'rsmdp[dask]'") from None
    if not address.strip():
        raise ValueError("--scheduler is empty; expected an address such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    # Dask logs a traceback for every try at reconnecting; the sweep reports the loss in one line.
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield client
    finally:
        client.close()
        logging.disable(level)


@contextmanager
def _processes(count: int) -> "Iterator[Executor]":
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            yield pool
        except BaseException:  # Do not wait for solves whose results nobody will read.
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def _start_worker() -> None:
    """Use one core, leave Ctrl-C to the parent, and end with it even if it is killed."""
    import multiprocessing
    import signal
    import threading

    from rsmdp._core import set_num_threads

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    set_num_threads(1)
    threading.Thread(target=end_with_parent, daemon=True).start()
