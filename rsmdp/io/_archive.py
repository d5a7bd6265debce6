"""Read the arrays of an ``.npz`` file, checking each declared size before allocating it."""

import json
import math
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

MAX_BYTES = 64 << 30
# `save` does not compress. A file that someone has compressed may expand this much.
_FREE_BYTES, _MOST_EXPANSION = 1 << 28, 100
_NOUNS = {"b": "booleans", "iuf": "numbers", "iu": "whole numbers", "f": "floats", "U": "text"}


class Archive:
    """Named arrays, read on request. Anything unexpected raises `ValueError`."""

    def __init__(self, file: zipfile.ZipFile, size: int) -> None:
        self._file = file
        self._members = {each.filename.removesuffix(".npy"): each for each in file.infolist()}
        self.declared = sum(each.file_size for each in file.infolist())
        self.limit = min(MAX_BYTES, max(_FREE_BYTES, _MOST_EXPANSION * size))

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def array(self, name: str, kinds: str) -> np.ndarray:
        """Return an array whose ``dtype.kind`` is among ``kinds``."""
        if name not in self:
            raise ValueError(f"the entry {name!r} is missing")
        member = self._members[name]
        with self._file.open(member) as stream:
            old = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                stream
            )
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

    def scalar(self, name: str, kinds: str) -> Any:
        array = self.array(name, kinds)
        if array.size != 1:
            raise ValueError(f"{name} has the shape {array.shape}; expected a single value")
        return array.item()

    def json(self, name: str) -> Any:
        """Return the value of an entry made by `json_entry`."""
        return json.loads(self.vector(name, "iu").tobytes())


def json_entry(value: Any) -> np.ndarray:
    """Return JSON text as an array of bytes."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)
