"""Numba's disk cache, made safe against upgrades and damage.

A compiled kernel contains the kernels that it calls, but Numba watches only its own file. Here
the name of every cache file holds a hash of all the package's sources. Whatever cannot be read
back intact, or cannot be written, is compiled instead.
"""

import functools
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, IndexDataCacheFile


def hash_sources(package: str) -> str:
    """Return a hash of the names and contents of the Python files under a folder."""
    result = hashlib.sha256()
    for folder, folders, names in os.walk(package):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        for path in sorted(os.path.join(folder, name) for name in names if name.endswith(".py")):
            with suppress(OSError), open(path, "rb", buffering=0) as file:
                result.update(os.fsencode(path[len(package) :]) + b"\0" + file.read())
    return result.hexdigest()[:12]


# Taken at import, so that a process that outlives an upgrade files its code under the old hash.
SOURCES = hash_sources(str(Path(__file__).parents[1]))


class KernelCache(FunctionCache):
    """The cache of one kernel. Raises `RuntimeError` if no folder is writable."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name = f"{self._impl.filename_base}.{SOURCES}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)
        self._seconds_file = Path(self.cache_path, f"{name}.nbi.seconds")

    @functools.cached_property
    def _keys(self) -> set[object]:
        """Read once, since a kernel that is not compiled asks at every call."""
        return self._cache_file.keys()

    def has_entries(self) -> bool:
        """Whether these sources' kernel has been compiled before, for some types."""
        return bool(self._keys)

    def has_entry(self, signature: object, context: BaseContext) -> bool:
        """Whether it has been compiled for these types, and for this processor."""
        return self._index_key(signature, context.codegen()) in self._keys

    def load_seconds(self) -> float:
        """Return the time that earlier processes have spent on the kernel as plain Python."""
        with suppress(OSError, ValueError):
            seconds = float(self._seconds_file.read_bytes())
            if seconds > 0:
                return seconds
        return 0.0

    def save_seconds(self, seconds: float) -> None:
        """Record that time. Of two processes that end together, one is not counted."""
        with suppress(OSError):
            _remove_stale_files(self.cache_path, SOURCES)
            if seconds > 0:
                self._seconds_file.write_text(repr(seconds))
            else:
                self._seconds_file.unlink()

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file may raise anything.
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            _remove_stale_files(self.cache_path, SOURCES)
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """An index and its data files, each of which says what it holds and carries a checksum.

    Damaged machine code would crash the process. And Numba writes the index first, so after a
    failed write, or a race between processes, it may point to the code of another signature.
    """

    def keys(self) -> set[object]:
        return set(self._load_index())

    def save(self, key: object, data: object) -> None:
        payload = self._dump(data)
        super().save(key, (self._seal(key, payload), payload))

    def load(self, key: object) -> object:
        seal, payload = super().load(key) or (None, b"")
        return pickle.loads(payload) if seal == self._seal(key, payload) else None

    def _seal(self, key: object, payload: bytes) -> tuple[object, ...]:
        return self._version, self._source_stamp, key, zlib.crc32(payload)

    def _load_index(self) -> dict[object, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # The next save replaces it.
            return {}


@functools.cache
def _remove_stale_files(folder: str, sources: str) -> None:
    """Numba gives each folder of sources its own cache folder, so all its files are ours."""
    for path in Path(folder).glob("*.nb[ic]*"):
        if f".{sources}." not in path.name:
            with suppress(OSError):
                path.unlink()
