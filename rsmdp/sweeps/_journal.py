"""A sweep's CSV file, which survives a kill at any moment.

Each row is one line, appended with one write, and ends with its cell's id. So the only damage that
a kill can do is a last line without its id, which is dropped. Nothing is changed until every row
has been recognised, and any rewriting is atomic.
"""

import os
import re
import sys
import time
from codecs import BOM_UTF8
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from rsmdp._files import FilePath, atomic_write, check_writable
from rsmdp._labels import printable
from rsmdp.io import csv_line, unescape
from rsmdp.sweeps._grid import Row
from rsmdp.sweeps._lock import claimed, open_locked

_ADVICE = "The file was left as it is; choose another name, or delete it to start again"
_CELL = re.compile(r',(?:"((?:[^"]++|"")*+)"|([^,]*))')
_ID_LENGTH = 16
_LONGEST_HEADER = 10**6  # A foreign file may have no line end at all.
# A file from a release without these columns gets them, empty in the rows that it has.
_ADDED_COLUMNS = ("start_value", "cost")
_SYNC_SECONDS = 1.0


class Journal:
    """An open, locked file of rows.

    Attributes:
        results: The result columns of each stored row that has a result, by cell id.
    """

    def __init__(self, path: FilePath, columns: list[str], types: dict[str, type]) -> None:
        self.path = os.fspath(path)
        self._columns = columns
        self._types = types
        self._header = _line(columns)
        self._lines: dict[str, bytes] = {}
        self._synced = time.monotonic()
        self._file: BinaryIO
        self.results: dict[str, Row] = {}

    @contextmanager
    def open(self, ids: Collection[str], check: Callable[[dict[str, Row]], None]) -> Iterator[None]:
        """Take the file over, if all its rows are among ``ids`` and ``check`` accepts them."""
        check_writable(self.path)
        if os.path.exists(self.path) and not os.path.isfile(self.path):
            raise ValueError(f"{self.path} is not a regular file, so a sweep cannot resume from it")
        with claimed(self.path):
            while True:
                with open_locked(self.path) as self._file:
                    data = self._read(ids)
                    check(self.results)
                    clean = self._header + b"".join(self._lines.values())
                    if clean.startswith(data):
                        self._write(clean[len(data) :])
                    elif data.startswith(clean):
                        self._file.truncate(len(clean))
                    else:
                        self._replace(self._lines)
                        continue
                    try:
                        yield
                    finally:
                        with suppress(OSError, ValueError):
                            os.fsync(self._file.fileno())
                    return

    def append(self, row: Row) -> None:
        """Write a finished row."""
        line = _line(row.values())
        self._lines[row["cell"]] = line
        self._write(line)
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def sort(self, ids: list[str]) -> None:
        """Put the rows in the order of ``ids``. Nothing may be appended afterwards."""
        if list(self._lines) != ids:
            self._replace(ids)

    def _replace(self, ids: Iterable[str]) -> None:
        if sys.platform == "win32":  # It cannot replace an open file.
            self._file.close()
        with atomic_write(self.path) as file:
            file.write(self._header)
            file.writelines(self._lines[each] for each in ids)

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.path) from None

    def _read(self, ids: Collection[str]) -> bytes:
        """Fill `results` from the file, and return its bytes."""
        self._file.seek(0)
        data = self._file.read(len(self._header) + 4096)
        self._lines = {}
        self.results = {}
        older = _line(name for name in self._columns if name not in _ADDED_COLUMNS)
        if self._header.startswith(data) or older.startswith(data):
            return data

        lacking = self._lacking_columns(data.split(b"\n")[0])
        data += self._file.read()
        lines = data.split(b"\n")
        for number, line in enumerate(lines[1:], 2):
            self._read_line(_with_empty_cells(line, lacking), number, number == len(lines), ids)
        return data

    def _lacking_columns(self, header: bytes) -> list[int]:
        """Return the places of the columns that an older file lacks. Refuse any other header."""
        found = _cells(header.removeprefix(BOM_UTF8))
        columns = _cells(self._header)
        lacking = [
            k for k, name in enumerate(columns) if name in _ADDED_COLUMNS and name not in found
        ]
        if found == [name for k, name in enumerate(columns) if k not in lacking]:
            return lacking

        if not {"measure", "criterion", "cell"} <= set(found):
            raise ValueError(f"{self.path} exists and is not the file of a sweep. {_ADVICE}")
        odd = sorted(set(found) ^ set(self._columns))
        reason = f"only one of them has the column {odd[0]!r}" if odd else "the order differs"
        raise different_sweep(self.path, reason)

    def _read_line(self, line: bytes, number: int, is_last: bool, ids: Collection[str]) -> None:
        """Keep a line's result, if it has one. Only the last line may have been cut short."""
        cells = _cells(line)
        cell_id = cells[-1]
        is_whole = len(cells) == len(self._columns) and len(cell_id) == _ID_LENGTH
        if not line.strip() or (is_last and not is_whole):
            return
        if not is_whole:
            raise self._damaged(number, f"expected {len(self._columns)} cells, the last an id")
        if cell_id not in ids:
            raise different_sweep(self.path, f"line {number} is not a cell of this one")

        row = dict(zip(self._columns, cells, strict=True))
        try:
            result = {name: _parse(row[name], kind) for name, kind in self._types.items()}
        except (ValueError, OverflowError) as error:
            raise self._damaged(number, str(error)) from None
        if result["lower"] is not None:
            self.results[cell_id] = result
            self._lines[cell_id] = line.rstrip() + b"\n"

    def _damaged(self, number: int, cause: str) -> ValueError:
        return ValueError(
            f"{self.path}, line {number} is damaged: {cause}. The file was left as it is; delete "
            "that line to have its cell solved again"
        )


def stored_rows(path: FilePath) -> Iterator[dict[str, str]]:
    """Yield the text of each whole row, if ``path`` is the file of a sweep. Nothing is checked."""
    if os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            columns = _cells(file.readline(_LONGEST_HEADER).removeprefix(BOM_UTF8))
            for cells in map(_cells, file if columns[-1] == "cell" else ()):
                if len(cells) == len(columns) and len(cells[-1]) == _ID_LENGTH:
                    yield dict(zip(columns, cells, strict=True))


def different_sweep(path: FilePath, reason: str) -> ValueError:
    """Return the error for a file that another sweep wrote."""
    return ValueError(f"{os.fspath(path)} holds a different sweep: {reason}. {_ADVICE}")


def _line(values: Iterable[object]) -> bytes:
    return csv_line(printable(v) if isinstance(v, str) else v for v in values).encode()


def _cells(line: bytes) -> list[str]:
    """Split a line. The csv module would refuse a long cell, or the bytes of a foreign file."""
    cells = _CELL.findall("," + line.decode(errors="replace").rstrip())
    return [quoted.replace('""', '"') or plain for quoted, plain in cells]


def _with_empty_cells(line: bytes, places: list[int]) -> bytes:
    for place in places:
        cells = [cell[0] for cell in _CELL.finditer("," + line.decode(errors="replace"))]
        if len(cells) > place:
            line = "".join([*cells[:place], ",", *cells[place:]])[1:].encode()
    return line


def _parse(cell: str, kind: type) -> str | float | None:
    if not cell:
        return None
    if kind is str:
        return unescape(cell) or cell
    if kind is bool:
        if cell.lower() not in ("true", "false"):
            raise ValueError(f"expected True or False, not {cell!r}")
        return cell.lower() == "true"
    return kind(float(cell))
