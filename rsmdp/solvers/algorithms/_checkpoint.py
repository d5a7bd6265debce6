"""A file from which a long solve can go on. It is a NumPy archive, with no pickle.

A solve may pose many equations, in solves of its own. Each finds the open checkpoint by itself, and
keeps its latest values there under a name that stands for its operator. When the solve is repeated
it poses the same equations, and they start where they stopped.
"""

import os
import time
import zipfile
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from rsmdp._files import FilePath, atomic_write, check_writable

_FORMAT = "rsmdp checkpoint 1"
# Seconds between writes. A slow write lengthens that, so that writing takes at most a tenth.
_INTERVAL = 30.0
_WORK_FOR_A_WRITE = 10
# The values of this many equations are kept. The smallest go first, and of those the oldest.
_MOST_ENTRIES = 64
_OPEN: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)


def open_checkpoint() -> "Checkpoint | None":
    """Return the checkpoint of the solve that is running, if it has one."""
    return _OPEN.get()


class Checkpoint:
    """Writes what it was last offered: now and then, and when its block ends in any way.

    With no path it does nothing. ``problem`` gives text that identifies the solve.

    Attributes:
        saved: The arrays that the file held, if it was there, less those that have been taken.
    """

    def __init__(self, path: FilePath | None, problem: Callable[[], str]) -> None:
        self._path = path
        self._latest: dict[str, np.ndarray] = {}
        self._due = time.monotonic() + _INTERVAL
        self._is_stale = False
        self.saved: dict[str, np.ndarray] = {}
        if path is not None:
            check_writable(path)
            self._problem = problem()
            if os.path.isfile(path) and os.path.getsize(path):
                self.saved = self._read(path)
                self._latest = dict(self.saved)

    def _read(self, path: FilePath) -> dict[str, np.ndarray]:
        try:
            with open(path, "rb") as file, np.load(file) as archive:
                saved = dict(archive) if str(archive["format"]) == _FORMAT else {}
        except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile):
            saved = {}

        if str(saved.pop("problem", "")) != self._problem:
            holds = "no checkpoint"
            if saved:
                holds = "the checkpoint of another model, measure or criterion"
            raise ValueError(
                f"{os.fspath(path)} holds {holds}. It was left as it is; choose another name"
            )
        del saved["format"]
        return saved

    def offer(self, **arrays: np.ndarray) -> None:
        """Keep these arrays in place of any of the same names, and write the file if it is due."""
        if self._path is None:
            return
        self._latest = self._latest | arrays
        self._is_stale = True
        if len(self._latest) > _MOST_ENTRIES:
            smallest = min(self._latest, key=lambda name: len(self._latest[name]))
            del self._latest[smallest]
        if time.monotonic() >= self._due:
            self._write()

    def _write(self) -> None:
        if self._path is None or not self._is_stale:
            return
        start = time.monotonic()
        contents: dict[str, Any] = {"format": _FORMAT, "problem": self._problem, **self._latest}
        with atomic_write(self._path) as file:
            np.savez(file, **contents)
        self._is_stale = False
        now = time.monotonic()
        self._due = now + max(_INTERVAL, _WORK_FOR_A_WRITE * (now - start))

    def __enter__(self) -> "Checkpoint":
        self._token = _OPEN.set(self if self._path is not None else _OPEN.get())
        return self

    def __exit__(self, *_: object) -> None:
        _OPEN.reset(self._token)
        self._write()
