"""Read the arrays of an ``.npz`` file, checking each declared size before allocating it."""

import json
import lzma
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any, Literal, overload

import numpy as np
from numpy.lib import format as npy

from rsmdp._core import ModelError
from rsmdp._labels import printable
from rsmdp.io._source import expansion_limit

#: Whatever a file's JSON holds.
Json = Any

MAX_BYTES = 64 << 30
# What reading a damaged archive may raise.
_DAMAGE = (
    ValueError, TypeError, KeyError, EOFError, OverflowError, RuntimeError, SyntaxError, OSError,
    TokenError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error,
)  # fmt: skip
# What an error calls each set of ``dtype.kind`` letters.
_NOUNS = {
    "b": "booleans",
    "iuf": "numbers",
    "biuf": "numbers",
    "iu": "whole numbers",
    "f": "floats",
    "U": "text",
}


class Archive:
    """Named arrays, read on request. Anything unexpected raises `ValueError`."""

    def __init__(self, file: zipfile.ZipFile, size: int) -> None:
        self._file = file
        self._members = {each.filename.removesuffix(".npy"): each for each in file.infolist()}
        self.declared = sum(each.file_size for each in file.infolist())
        self.limit = expansion_limit(size, MAX_BYTES)

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def array(self, name: str, kinds: str) -> np.ndarray:
        """Return an array whose ``dtype.kind`` is among ``kinds``."""
        if name not in self:
            raise ValueError(f"the entry {name!r} is missing")
        member = self._members[name]
        with self._file.open(member) as stream:
            if npy.read_magic(stream) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(stream)
            else:
                shape, _, dtype = npy.read_array_header_2_0(stream)
            if dtype.kind not in kinds:
                raise ValueError(f"{name} should hold {_NOUNS[kinds]}, but its type is {dtype}")
            present = member.file_size - stream.tell()
            if math.prod(shape) * dtype.itemsize != present or present > self.limit:
                raise ValueError(f"{name} declares the shape {shape}, but has {present:,} bytes")
            stream.seek(0)
            array = npy.read_array(stream, allow_pickle=False)
        return array.astype(float if kinds == "f" else dtype.newbyteorder("="), copy=False)

    def vector(self, name: str, kinds: str, *lengths: int) -> np.ndarray:
        """Return a one-dimensional array, of one of the ``lengths`` if any is given."""
        array = self.array(name, kinds)
        if array.ndim != 1 or (lengths and len(array) not in lengths):
            expected = f"({lengths[0]},)" if lengths else "one dimension"
            raise ValueError(f"{name} has the shape {array.shape}; expected {expected}")
        return array

    @overload
    def scalar(self, name: str, kinds: Literal["b"]) -> bool: ...
    @overload
    def scalar(self, name: str, kinds: Literal["iu"]) -> int: ...
    @overload
    def scalar(self, name: str, kinds: Literal["U"]) -> str: ...
    @overload
    def scalar(self, name: str, kinds: str) -> object: ...
    def scalar(self, name: str, kinds: str) -> object:
        """Return the one value of an array."""
        array = self.array(name, kinds)
        if array.size != 1:
            raise ValueError(f"{name} has the shape {array.shape}; expected a single value")
        return array.item()

    def json(self, name: str) -> Json:
        """Return the value of an entry made by `json_entry`."""
        return json.loads(self.vector(name, "iu").tobytes())


class Refusal(ModelError):
    """An archive is whole, but is not what was asked for."""


@contextmanager
def open_archive(file: IO[bytes]) -> Iterator[Archive]:
    """Open an archive. Any error in reading it, other than a `Refusal`, is reported as damage."""
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as members:
            archive = Archive(members, size)
            if archive.declared > archive.limit:
                raise Refusal(
                    f"the contents are too large: {archive.declared:,} bytes, where the limit for "
                    f"a file of this size is {archive.limit:,}"
                )
            yield archive
    except Refusal:
        raise
    except _DAMAGE as error:
        cause = "it has no end" if "not a zip" in str(error) else printable(error)[:300]
        raise ModelError(
            f"the file is truncated or damaged: {cause or 'it ends too soon'}"
        ) from None


def json_entry(value: object) -> np.ndarray:
    """Return JSON text as an array of bytes."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)
