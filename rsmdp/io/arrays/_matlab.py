"""The numeric, sparse and cell arrays of a MATLAB file of versions 5 to 7.

``scipy.io.loadmat`` trusts a file's type codes and sizes: changing single bytes of a small file at
random crashed the interpreter within twenty tries (SciPy 1.17). This reader checks each of them.
"""

import struct
import zlib
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rsmdp._core import Ints, ModelError
from rsmdp.io.arrays._model import Contents

_HEADER_BYTES = 128
_TAG_BYTES = 8  # An element's type and size. Its data is padded to a multiple of this.
# The types of element: two that hold others, and those that hold numbers.
_MATRIX = 14
_COMPRESSED = 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
# The classes of matrix, in the low byte of its flags, and the flag of a complex one.
_CELL = 1
_SPARSE = 5
_NUMERIC = range(6, 16)
_COMPLEX = 0x800


def read_matlab(data: bytes, limit: int) -> dict[str, Contents]:
    """Return each variable by name: an array, a sparse matrix, a list of those, or else None.

    ``limit`` is the most bytes that the compressed variables may expand to.
    """
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    variables = {}
    try:
        for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, limit + 1)
                limit -= len(unpacked)
                if limit < 0:
                    raise ModelError(
                        "the contents are too large; save the file with '-v6', uncompressed"
                    )
                kind, body = next(_elements(memoryview(unpacked), order))
            if kind == _MATRIX:
                name, value = _matrix(body, order, nested=False)
                variables[name] = value
    except ModelError:
        raise
    except (
        ValueError,
        KeyError,
        IndexError,
        OverflowError,
        StopIteration,
        struct.error,
        zlib.error,
    ):
        raise ModelError("the MATLAB file is truncated or damaged") from None
    return variables


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element. Up to four bytes fit inside the tag."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start = at + _TAG_BYTES
        room = size
        if kind >> 16:  # The small form: the type and the size share the first half of the tag.
            size, kind = divmod(kind, 1 << 16)
            room = _TAG_BYTES // 2
            start = at + room
        elif kind != _COMPRESSED:
            room += -size % _TAG_BYTES
        if start + size > len(data) or size > room:
            raise ValueError
        yield kind, data[start : start + size]
        at = start + room


def _matrix(body: memoryview, order: str, nested: bool) -> tuple[str, Contents]:
    """Return the name and the contents of a matrix element. ``nested`` is for one in a cell."""
    if not len(body):
        return "", None
    parts = _elements(body, order)
    flags = int(_integers(next(parts), order)[0])
    kind = flags & 0xFF
    if kind not in (_CELL, _SPARSE, *_NUMERIC) or flags & _COMPLEX:
        return "", None

    shape = tuple(_integers(next(parts), order).tolist())
    name = bytes(next(parts)[1]).decode(errors="replace")
    if min(shape) < 0:
        raise ValueError
    if kind == _SPARSE:
        return name, _sparse_matrix(parts, shape, order)
    if kind != _CELL:
        return name, _numbers(next(parts), order).reshape(shape, order="F").astype(float)
    if nested:
        return name, None
    return name, [_matrix(cell, order, nested=True)[1] for _, cell in parts]


def _sparse_matrix(
    parts: Iterator[tuple[int, memoryview]], shape: tuple[int, ...], order: str
) -> sparse.csc_array:
    rows = _integers(next(parts), order)
    column_ptr = _integers(next(parts), order)
    values = _numbers(next(parts), order)
    if len(shape) != 2 or (np.diff(column_ptr) < 0).any():
        raise ValueError
    count = column_ptr[-1]
    matrix = sparse.csc_array((values[:count].astype(float), rows[:count], column_ptr), shape)
    matrix.check_format()
    return matrix


def _numbers(element: tuple[int, memoryview], order: str) -> np.ndarray:
    kind, data = element
    return np.frombuffer(data, order + _TYPES[kind])


def _integers(element: tuple[int, memoryview], order: str) -> Ints:
    numbers = _numbers(element, order)
    if numbers.dtype.kind == "f":
        raise ValueError
    return numbers.astype(np.int64)
