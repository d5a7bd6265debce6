"""The numeric, sparse and cell arrays, and the structs, of a MATLAB file of versions 5 to 7.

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
# The classes of matrix, in the low byte of its flags, and two of the other flags.
_CELL = 1
_STRUCT = 2
_SPARSE = 5
_NUMERIC = range(6, 16)
_COMPLEX = 0x800
_LOGICAL = 0x200
# Structs within structs are followed this far.
_MOST_DEPTH = 8


def read_matlab(data: bytes, limit: int) -> dict[str, Contents]:
    """Return each variable by name: an array, a sparse matrix, a list of those, or else None.

    A struct is a dictionary of these. In an array of structs, each field is a list.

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
                name, value = _matrix(body, order, depth=0)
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


def _matrix(body: memoryview, order: str, depth: int) -> tuple[str, Contents]:
    """Return the name and the contents of a matrix element, inside ``depth`` cells or structs."""
    if not len(body):
        return "", None
    parts = _elements(body, order)
    flags = int(_integers(next(parts), order)[0])
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _SPARSE, *_NUMERIC) or flags & _COMPLEX or depth > _MOST_DEPTH:
        return "", None

    shape = tuple(_integers(next(parts), order).tolist())
    name = bytes(next(parts)[1]).decode(errors="replace")
    if min(shape) < 0:
        raise ValueError
    rest = list(parts)
    if kind == _STRUCT:
        return name, _struct(rest, order, depth)
    if kind == _CELL:
        return name, [_matrix(cell, order, depth + 1)[1] for _, cell in rest]
    if kind == _SPARSE:
        return name, _sparse_matrix(rest, shape, order, is_logical=bool(flags & _LOGICAL))
    return name, _numbers(rest[0], order).reshape(shape, order="F").astype(float)


def _struct(parts: list[tuple[int, memoryview]], order: str, depth: int) -> dict[str, Contents]:
    """Read the width of a field's name, the padded names, and then the fields of each struct."""
    width = int(_integers(parts[0], order)[0])
    text = bytes(parts[1][1])
    padded = [text[start : start + width] for start in range(0, len(text), max(width, 1))]
    names = [each.partition(b"\0")[0].decode(errors="replace") for each in padded]
    values = [_matrix(body, order, depth + 1)[1] for _, body in parts[2:]]
    if len(values) == len(names):
        return dict(zip(names, values, strict=True))
    return {name: values[place :: len(names)] for place, name in enumerate(names)}


def _sparse_matrix(
    parts: list[tuple[int, memoryview]], shape: tuple[int, ...], order: str, is_logical: bool
) -> sparse.csc_array:
    rows = _integers(parts[0], order)
    column_ptr = _integers(parts[1], order)
    # MATLAB gives each logical value one byte, and yet declares them as doubles.
    has_bytes = is_logical and len(parts[2][1]) <= len(rows)
    values = np.frombuffer(parts[2][1], np.uint8) if has_bytes else _numbers(parts[2], order)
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
