"""The members of a tar archive, as views of its bytes. Nothing is extracted.

Python's ``tarfile`` takes as long to list a UMB file of 5,000 states as Storm takes to read it.
This reads only what is needed of each header: the name, the size and the type.
"""

import re
from typing import NamedTuple

from rsmdp._core import ModelError

_MOST_MEMBERS = 100_000
_BLOCK = 512
_END_MARK = bytes(_BLOCK)
# The fields of a header.
_NAME = slice(0, 100)
_SIZE = slice(124, 136)
_CHECKSUM = slice(148, 156)
_TYPE = slice(156, 157)
_MAGIC = slice(257, 263)
_FOLDER = slice(345, 500)
_POSIX = b"ustar\0"  # Only this form has the folder.
_BINARY_SIZE = 0x80  # GNU's first byte of a size that has too many octal digits.
# The types of member: a regular file, and GNU's and POSIX's ways to name the next one at length.
_FILES = (b"0", b"\0", b"7")
_LONG_NAME = b"L"
_ATTRIBUTES = b"x"
_PATH = re.compile(rb"(?m)^\d+ path=(.*)$")


class Tar(NamedTuple):
    """The regular files by name, and whether the mark of the archive's end follows the last."""

    members: dict[str, memoryview]
    is_whole: bool


def open_tar(data: bytes) -> Tar:
    """List an uncompressed archive, without the ``._`` files that macOS adds."""
    members: dict[str, memoryview] = {}
    long_name = None
    at = 0
    for _ in range(_MOST_MEMBERS):
        header = data[at : at + _BLOCK]
        if header == _END_MARK or len(header) < _BLOCK:
            return Tar(members, is_whole=header == _END_MARK)
        size = _checked_size(header, at)
        body = memoryview(data)[at + _BLOCK : at + _BLOCK + size]
        if len(body) < size:
            raise ModelError("the tar archive ends inside a member; it is truncated")
        at += _BLOCK + size + -size % _BLOCK

        if header[_TYPE] in _FILES:
            name = (long_name or _short_name(header)).decode(errors="replace")
            if not name.rpartition("/")[2].startswith("._"):
                members[name.removeprefix("./")] = body
        long_name = _name_of_next(header[_TYPE], body)
    raise ModelError(f"the tar archive has more than {_MOST_MEMBERS:,} members")


def _checked_size(header: bytes, at: int) -> int:
    """Return the size of the member. The checksum counts its own field as spaces."""
    total = sum(header) - sum(header[_CHECKSUM]) + ord(" ") * len(header[_CHECKSUM])
    field = header[_SIZE]
    size = int.from_bytes(field[1:], "big") if field[0] == _BINARY_SIZE else _octal(field)
    if size is None or _octal(header[_CHECKSUM]) != total:
        raise ModelError(f"the tar archive is truncated or damaged at byte {at:,}")
    return size


def _octal(field: bytes) -> int | None:
    digits = _text(field).strip()
    return None if digits.strip(b"01234567") else int(b"0" + digits, 8)


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _short_name(header: bytes) -> bytes:
    folder = _text(header[_FOLDER]) if header[_MAGIC] == _POSIX else b""
    name = _text(header[_NAME])
    return folder + b"/" + name if folder else name


def _name_of_next(kind: bytes, body: memoryview) -> bytes | None:
    """Return the name that this member gives the next one, if it is of a type that does."""
    if kind == _LONG_NAME:
        return _text(bytes(body))
    path = _PATH.search(body) if kind == _ATTRIBUTES else None
    return bytes(path[1]) if path else None
