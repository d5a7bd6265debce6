"""The bytes of a file or a stream: unpacked in memory, within limits, and named if not text."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rsmdp._core import ModelError
from rsmdp._files import FilePath, decode, looks_binary
from rsmdp._labels import printable
from rsmdp.io._archive import expansion_limit

Source = FilePath | IO[str] | IO[bytes]

_PIECE = 1 << 20
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

ZIP, TAR, MATLAB = (
    "a workbook or an archive. Save a sheet as CSV, or read an .npz file with load or read",
    "a tar archive. Unpack it, or read a UMB model with read",
    "a MATLAB file, which read takes",
)
_BINARY = {
    rb"PK\x03\x04": ZIP,
    rb"(?s).{257}ustar(\x00|  \x00)": TAR,
    rb"MATLAB 7\.3 MAT": "a MATLAB 7.3 (HDF5) file. Save it again with save(file, 'P', 'R', '-v7')",
    rb"(?s)MATLAB.{118}(\x00\x01IM|\x01\x00MI)": MATLAB,
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"\x1f\x8b": "compressed more than once. Unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive. Unpack it first",
    rb"\x93NUMPY": "a NumPy array. Load it and call MDP.from_arrays",
    rb"PAR1": "a Parquet table. Load it with pandas and call MDP.from_frame",
    rb"ARROW1|FEA1": "an Arrow or Feather table. Load it with pandas and call MDP.from_frame",
    rb"\x89HDF": "an HDF5 file. Load its arrays and call MDP.from_arrays",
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
    head = data[:4096]
    for pattern, kind in _BINARY.items():
        if re.match(pattern, head):
            return kind
    return "binary data of an unknown kind, with no header" if looks_binary(head) else None


def is_stream(source: Any) -> bool:
    if not isinstance(source, str | bytes | os.PathLike) and not hasattr(source, "read"):
        raise ValueError(f"expected the path of a file, not {type(source).__name__}")
    return hasattr(source, "read")


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Turn a `ValueError` into a `ModelError` that starts with the file's name."""
    name = getattr(source, "name", "CSV") if is_stream(source) else os.fsdecode(source)
    try:
        yield
    except ValueError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise ModelError(f"{printable(name)}{joint}{error}") from None


def contents(source: Any, limit: int, readable: tuple[str, ...] = ()) -> Any:
    """Return a file's bytes, or a text stream's text. Of binary kinds only the ``readable``."""
    if is_stream(source):
        data = _read(source, 0, limit, readable)
    else:
        with open(source, "rb") as file:
            data = _read(file, os.fstat(file.fileno()).st_size, limit, readable)
    if (unpack := _unpacker(data)) is not None:
        try:
            data = _read(unpack(io.BytesIO(data)), 0, expansion_limit(len(data), limit), readable)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ModelError(f"the compressed file is truncated or damaged: {error}") from None
        _refuse_binary(data, readable)
    return data


def as_utf8(data: bytes | str, encoding: str | None) -> bytes:
    if isinstance(data, str):
        return data.lstrip("\ufeff").encode()
    if encoding is None and data.isascii() and 0 not in data[:4096]:
        return data
    return decode(data, encoding).encode()


def _unpacker(data: bytes | str) -> Any:
    starts = (start for start in _UNPACKERS if isinstance(data, bytes) and re.match(start, data))
    return _UNPACKERS.get(next(starts, b""))


def _read(file: Any, size: int, limit: int, readable: tuple[str, ...]) -> Any:
    """Read a file of ``size`` bytes in one piece, and a stream until it passes the limit."""
    parts, total = [], 0
    if 0 < size <= limit and not _unpacker(head := file.peek(4096)):
        _refuse_binary(head, readable)
    while max(size, total) <= limit:
        parts.append(file.read(max(size - total, _PIECE)))
        total += len(parts[-1])
        if len(parts) == 1 and not _unpacker(parts[0]):
            _refuse_binary(parts[0], readable)
        if not parts[-1]:
            return parts[-1].join(filter(None, parts))
    raise ModelError(
        f"the file is too large: the limit is {limit:,} bytes, once unpacked. Unpack a compressed "
        "file first, or build the model with MDP.from_outcomes and store it with save"
    )


def _refuse_binary(head: bytes | str, readable: tuple[str, ...]) -> None:
    if (kind := binary_kind(head)) is not None and kind not in readable:
        expected = "a model that can be read" if readable else "CSV text"
        raise ModelError(f"this is not {expected}; it is {kind}")
