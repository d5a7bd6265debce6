"""Keep a second sweep from writing the same file.

The lock belongs to the open file. A classic POSIX lock belongs to the process, which would lose it
on closing the file anywhere, as after reading it to draw the progress. A forked worker shares the
open file, and so closes it at once: those of a killed sweep must not hold the lock.
"""

import errno
import os
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

# Where files have no locks, this still keeps the sweeps of one process apart.
_claimed: set[str] = set()
_claimed_lock = threading.Lock()
_open_files: set[BinaryIO] = set()


@contextmanager
def claimed(path: str) -> Iterator[None]:
    """Reserve a path within this process."""
    real = os.path.realpath(path)
    with ExitStack() as stack:
        with _claimed_lock:
            if real in _claimed:
                raise _busy(path)
            _claimed.add(real)
            stack.callback(_claimed.discard, real)
        yield


@contextmanager
def open_locked(path: str) -> Iterator[BinaryIO]:
    """Open a file to read and append, and lock it against other processes."""
    while True:
        with open(path, "a+b", buffering=0) as file:
            _open_files.add(file)
            try:
                _set_lock(file, path, True)
                if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):  # Else just replaced.
                    yield file
                    return
            finally:
                if not file.closed:  # A worker just forked may not have closed its copy yet.
                    _set_lock(file, path, False)
                _open_files.discard(file)


def _set_lock(file: BinaryIO, path: str, locked: bool) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            if hasattr(fcntl, "F_OFD_SETLK") and sys.platform == "linux":
                # Unlike Linux's flock, this also excludes the classic lock of release 0.1.0.
                # A struct flock begins with its type, and zeros after it mean the whole file.
                kind = fcntl.F_WRLCK if locked else fcntl.F_UNLCK
                fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("h62x", kind))
            else:
                fcntl.flock(file, (fcntl.LOCK_EX if locked else fcntl.LOCK_UN) | fcntl.LOCK_NB)
        except OSError as error:  # Any other error is a file system that has no locks.
            if locked and error.errno in (errno.EACCES, errno.EAGAIN):
                raise _busy(path) from None


def _busy(path: str) -> OSError:
    return OSError(errno.EBUSY, "another sweep is writing this file", path)


def _close_in_child() -> None:
    while _open_files:
        with suppress(OSError):
            _open_files.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
