"""The bytes of a file or a stream: unpacked in memory, within limits, and named if not text."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeGuard

from rsmdp._core import ModelError
from rsmdp._files import FilePath, decode, looks_binary
from rsmdp._labels import printable

Source = FilePath | IO[str] | IO[bytes]

_Unpacker = Callable[[IO[bytes]], io.BufferedIOBase]

_PIECE_BYTES = 1 << 20  # A stream of unknown length is read in pieces of this size.
_HEAD_BYTES = 4096  # Enough to tell the kind of a file.
# Anything compressed may expand to this many bytes, or to this many times its size.
_FREE_BYTES = 1 << 28
_MOST_EXPANSION = 100
_GZIP_WINDOW = 16 + zlib.MAX_WBITS  # This tells zlib to expect gzip's header and checksum.
# By the pattern that a compressed file starts with.
_UNPACKERS: dict[bytes, _Unpacker] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

# A kind of binary file is the text that ends the error "this is not CSV text; it is ...".
ZIP = "a workbook or an archive. Save a sheet as CSV, or read an .npz file with load or read"
TAR = "a tar archive. Unpack it, or read a UMB model with read"
MATLAB = "a MATLAB file, which read takes"
_BINARY = {
    rb"PK\x03\x04": ZIP,
    rb"(?s).{257}ustar(\x00|  \x00)": TAR,
    rb"MATLAB 7\.3 MAT": "a MATLAB 7.3 (HDF5) file. Save it again with save(file, 'P', 'R', '-v7')",
    rb"(?s)MATLAB.{118}(\x00\x01IM|\x01\x00MI)": MATLAB,
    rb"Octave-1-[LB]": "in Octave's binary format. Save it again with save(file, 'P', 'R', '-v7')",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"\x1f\x8b": "compressed more than once. Unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive. Unpack it first",
    rb"\x93NUMPY": "a NumPy array. Load it and call MDP.from_arrays",
    rb"PAR1": "a Parquet table. Load it with pandas and call MDP.from_frame",
    rb"ARROW1|FEA1": "an Arrow or Feather table. Load it with pandas and call MDP.from_frame",
    rb"\x89HDF": "an HDF5 file. Load its arrays with h5py and call MDP.from_arrays",
    rb"\x80\x02[c(}\]]|\x80\x03[c(}\]]|\x80[\x04\x05]": "a Python pickle, which is never read, "
    "since it could run code",
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": "an R data file. Save the table as CSV",
    rb"SQLite format 3\x00": "an SQLite database. Export the table as CSV",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"\x7fELF|MZ\x90\x00|\xcf\xfa\xed\xfe": "a program",
    rb"\x00{8}": "blank binary data",
}


def binary_kind(data: bytes | str) -> str | None:
    """Say what kind of binary file starts like this, or return None for what may be text."""
    if isinstance(data, str):
        return None
    head = data[:_HEAD_BYTES]
    for pattern, kind in _BINARY.items():
        if re.match(pattern, head):
            return kind
    return "binary data of an unknown kind, with no header" if looks_binary(head) else None


def expansion_limit(size: int, limit: int) -> int:
    """Return how many bytes a compressed file of this size may hold."""
    return min(limit, max(_FREE_BYTES, _MOST_EXPANSION * size))


def path_of(source: Source) -> FilePath | None:
    """Return ``source`` if it is a path, and None if it is an open file."""
    return source if _is_path(source) else None


def _is_path(source: object) -> TypeGuard[FilePath]:
    if not isinstance(source, str | bytes | os.PathLike) and not hasattr(source, "read"):
        raise ValueError(f"expected the path of a file, not {type(source).__name__}")
    return not hasattr(source, "read")


@contextmanager
def naming(source: Source, nameless: str = "the input") -> Iterator[None]:
    """Turn a `ValueError` into a `ModelError` that starts with the file's name."""
    name = os.fsdecode(source) if _is_path(source) else getattr(source, "name", nameless)
    try:
        yield
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ModelError(f"{printable(name)}{joint}{error}") from None


def contents(source: Source, limit: int, readable: tuple[str, ...] = ()) -> bytes | str:
    """Return a file's bytes, unpacked, or a text stream's text.

    Binary data is refused, unless its kind is among the ``readable``.
    """
    data: bytes | str
    if _is_path(source):
        data = _read_file(source, limit, readable)
    else:
        data = _read(source, 0, limit, readable)

    unpack = _unpacker(data)
    if unpack is None or isinstance(data, str):
        return data
    try:
        data = _unpacked(data, unpack, expansion_limit(len(data), limit), readable)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ModelError(f"the compressed file is truncated or damaged: {error}") from None
    _refuse_binary(data, readable)
    return data


def _unpacked(data: bytes, unpack: _Unpacker, limit: int, readable: tuple[str, ...]) -> bytes | str:
    """Unpack a usual gzip file in one call, which is a quarter faster, and any other in pieces."""
    declared = int.from_bytes(data[-4:], "little")  # Gzip ends with the size of its last member.
    if unpack is gzip.open and declared <= min(limit, _FREE_BYTES):
        stream = zlib.decompressobj(_GZIP_WINDOW)
        whole = stream.decompress(data, declared + 1)
        if stream.eof and not stream.unused_data:
            return whole
    return _read(unpack(io.BytesIO(data)), 0, limit, readable)


def as_utf8(data: bytes | str, encoding: str | None) -> bytes:
    """Return a text, or a file's bytes in any encoding, as UTF-8 with no byte-order mark."""
    if isinstance(data, str):
        return data.lstrip("\ufeff").encode()
    if encoding is None and data.isascii() and 0 not in data[:_HEAD_BYTES]:
        return data
    return decode(data, encoding).encode()


def _unpacker(data: bytes | str) -> _Unpacker | None:
    """Return what opens a compressed file that starts like this, or None for any other."""
    if isinstance(data, bytes):
        for start, unpack in _UNPACKERS.items():
            if re.match(start, data):
                return unpack
    return None


def _read_file(path: FilePath, limit: int, readable: tuple[str, ...]) -> bytes | str:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if 0 < size <= limit:  # Look first, so that a large file of another kind is not read.
            _check_head(file.peek(_HEAD_BYTES), readable)
        return _read(file, size, limit, readable)


def _read(file: Any, size: int, limit: int, readable: tuple[str, ...]) -> bytes | str:
    """Read a file of ``size`` bytes in one piece, and a stream until it passes the limit.

    ``file`` is a user's object: anything whose ``read`` gives bytes or text.
    """
    pieces: list[bytes | str] = []
    total = 0
    while max(size, total) <= limit:
        piece = file.read(max(size - total, _PIECE_BYTES))
        if not pieces:
            _check_head(piece, readable)
        if not piece:
            return piece.join(pieces)
        pieces.append(piece)
        total += len(piece)
    raise ModelError(
        f"the file is too large: the limit is {limit:,} bytes, once unpacked. Unpack a compressed "
        "file first, or build the model with MDP.from_outcomes and store it with save"
    )


def _check_head(head: bytes | str, readable: tuple[str, ...]) -> None:
    """Refuse a file by its first bytes. A compressed one is judged once it is unpacked."""
    if _unpacker(head) is None:
        _refuse_binary(head, readable)


def _refuse_binary(head: bytes | str, readable: tuple[str, ...]) -> None:
    kind = binary_kind(head)
    if kind is not None and kind not in readable:
        expected = "a model that can be read" if readable else "CSV text"
        raise ModelError(f"this is not {expected}; it is {kind}")
