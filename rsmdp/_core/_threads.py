"""Run compiled kernels on several cores.

Kernels release the GIL and write disjoint parts of their output, so the result does not depend
on the number of threads. Numba's own parallel loops are avoided: depending on the threading
layer they abort the process when called from two Python threads or after a fork.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise

import numpy as np

from rsmdp._core._limits import local_cores
from rsmdp._core._types import Ints
from rsmdp._core._validation import check_count

_VARIABLE = "RSMDP_NUM_THREADS"
_MOST_THREADS = 1024
# Below this many outcomes a thread, handing work over costs more than it saves.
_GRAIN = 100_000

_chosen: int | None = None
_this_thread = threading.local()


def set_num_threads(count: int | None) -> None:
    """Set how many threads rsmdp uses. Results do not depend on it.

    ``None`` restores the default: the environment variable ``RSMDP_NUM_THREADS``, or else the
    number of cores that the process may use.

    Raises:
        ValueError: ``count`` is not a positive whole number, or is beyond the limit.

    Examples:
        >>> import rsmdp
        >>> rsmdp.set_num_threads(1)
        >>> rsmdp.get_num_threads()
        1
        >>> rsmdp.set_num_threads(None)
    """
    global _chosen
    if count is not None:
        count = check_count("the number of threads", count, 1, _MOST_THREADS)
    _chosen = count


def get_num_threads() -> int:
    """Return how many threads rsmdp uses on a large model.

    Returns:
        The count given to `set_num_threads`, or else its default.

    Raises:
        ValueError: ``RSMDP_NUM_THREADS`` is set, and is not a positive whole number within the
            limit.

    Examples:
        >>> import rsmdp
        >>> rsmdp.get_num_threads() >= 1
        True
    """
    if _chosen is not None:
        return _chosen
    text = os.environ.get(_VARIABLE, "").strip()
    if text:
        count = int(text) if text.isdecimal() else text
        return check_count(_VARIABLE, count, 1, _MOST_THREADS)
    return min(local_cores(), _MOST_THREADS)


def in_blocks(task: Callable[[int, int], object], count: int, work: int) -> None:
    """Call ``task(start, stop)`` on blocks of ``range(count)``, ``work`` outcomes in all."""
    threads, parts = _split(work)
    if threads == 1:
        task(0, count)
    else:
        _run(task, [count * part // parts for part in range(parts + 1)], threads)


def in_balanced_blocks(task: Callable[[int, int], object], pointers: Ints) -> None:
    """Like `in_blocks`, where item ``i`` has ``pointers[i + 1] - pointers[i]`` outcomes."""
    count = len(pointers) - 1
    work = int(pointers[-1])
    threads, parts = _split(work)
    if threads == 1:
        task(0, count)
    else:
        shares = (np.arange(1, parts) * work // parts).astype(pointers.dtype)
        _run(task, [0, *np.searchsorted(pointers, shares).tolist(), count], threads)


def is_sharing_work() -> bool:
    """Whether this thread is at a block, while others may be writing to the same arrays."""
    return getattr(_this_thread, "is_at_block", False)


def _split(work: int) -> tuple[int, int]:
    """Return the number of threads and of blocks. Spare blocks let a late thread do less."""
    threads = 1 if work < 2 * _GRAIN else min(get_num_threads(), work // _GRAIN)
    return threads, min(4 * threads, work // _GRAIN)


def _run(task: Callable[[int, int], object], edges: list[int], threads: int) -> None:
    blocks = deque(pairwise(edges))

    def work() -> None:
        while True:
            try:
                block = blocks.popleft()
            except IndexError:
                return
            _this_thread.is_at_block = True
            try:
                task(*block)
            finally:
                _this_thread.is_at_block = False

    futures: list[Future[None]] = []
    with suppress(RuntimeError):  # An interpreter that is shutting down starts no more threads.
        futures.extend(_pool().submit(work) for _ in range(threads - 1))
    try:
        work()
    finally:
        blocks.clear()
    for future in futures:
        if not future.cancel():
            future.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="rsmdp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits no threads.
