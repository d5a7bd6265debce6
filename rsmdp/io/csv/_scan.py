"""Cut UTF-8 bytes into columns with compiled code, a block of rows at a time.

Files of every size and dialect take this one route. Plain numbers are recognised here, and NumPy
converts them. Any other cell becomes a code for its text, so that Python looks at each distinct
text once, however often it occurs.

The target is twice the time of ``numpy.loadtxt`` (experiments/benchmarks/read_csv.py). Text ids
are the slowest dialect: a million rows take 1.5 times as long, which leaves no room for the
library's means in place of `_split` or `_Pool`. Each gives its figures.
"""

from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, inlined_kernel, kernel
from rsmdp.io.csv._header import Header, holds_numbers
from rsmdp.io.csv._numbers import COMMA, DOUBTFUL, NO_MARK, OTHER, POINT
from rsmdp.model import REQUIRED

MAX_CELL = 100_000  # bytes
_BLOCK = 1 << 14  # Rows at a time, so that the places of their cells stay in cache.
_PER_CENT = tuple(b"e-2")
_MOST_EXPONENT_DIGITS = 3  # No float needs a longer exponent.
_MOST_ID_DIGITS = 9  # Such a whole number fits into 32 bits, and is its own code.
_LOWER_CASE = 32  # The bit that makes an ASCII letter small.
_HASH_FACTOR = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing.
# What can be wrong with a row.
_NO_PROBLEM, _OPEN_QUOTE, _AFTER_QUOTE, _LONG_CELL, _CELL_COUNT = range(5)
_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _PERCENT, _BACKTICK, _END_OF_FILE = b'\t\n\r "#%`\x1a'
_PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _E = b"+,-.09e"


@dataclass
class Cells:
    """The columns of a file, by role.

    Attributes:
        lines: The line on which each row starts.
        values: Floats for a numeric column; codes for a column of ids.
        styles: How each cell of a numeric column is written. Where that is ``OTHER``, the value
            is a code.
        texts: A code is the cell's whole number if it is not negative, else ``~`` its place here.
    """

    lines: Ints
    values: dict[str, np.ndarray]
    styles: dict[str, np.ndarray]
    texts: list[str]

    def error(self, row: int, cause: str) -> ModelError:
        return ModelError(f"line {self.lines[row]}: {cause}")

    def text(self, code: int) -> str:
        return str(code) if code >= 0 else self.texts[~code]

    def keep(self, rows: np.ndarray | slice) -> None:
        self.lines = self.lines[rows]
        for columns in (self.values, self.styles):
            for role in columns:
                columns[role] = columns[role][rows]


def scan(data: bytes, header: Header) -> Cells:
    """Return the columns below ``header``."""
    raw = np.frombuffer(data, np.uint8)
    roles = list(header.columns)
    # For each column of the file, its place among the roles, or -1 if it is not read.
    slots = np.full(len(header.names), -1, np.int64)
    slots[list(header.columns.values())] = range(len(roles))
    needed = 1 + max(header.columns.get(role, 0) for role in REQUIRED)

    capacity = _most_rows(data, needed)
    lines = np.empty(capacity, np.uint32)
    values = {
        role: np.empty(capacity, float if holds_numbers(role) else np.int32) for role in roles
    }
    styles = {role: np.empty(capacity, np.uint8) for role in roles if holds_numbers(role)}
    starts, stops = np.empty((2, len(roles), _BLOCK), np.int64)
    pool = _Pool()

    position = header.end
    line = header.line + 1
    size = 0
    while position < len(data):
        position, line, count, problem, found = _split(
            raw, position, line, ord(header.separator), slots, needed, starts, stops, lines[size:]
        )
        if problem != _NO_PROBLEM:
            raise ModelError(f"line {line}: {_explain(problem, found, header)}")
        block = slice(size, size + count)
        for role, first, last in zip(roles, starts[:, :count], stops[:, :count], strict=True):
            if not holds_numbers(role):
                values[role][block] = pool.codes(raw, first, last)
                continue
            values[role][block], styles[role][block] = _floats(raw, first, last)
            other = np.flatnonzero(styles[role][block] == OTHER)
            if other.size:
                values[role][size + other] = pool.codes(raw, first[other], last[other])
        size += count

    cells = Cells(lines, values, styles, pool.texts())
    cells.keep(slice(size))
    return cells


def _most_rows(data: bytes, needed: int) -> int:
    """Bound the number of rows, each of which has a line end and ``needed`` cells."""
    line_ends = data.count(b"\n")
    if b"\r" in data:
        line_ends += data.count(b"\r") - data.count(b"\r\n")
    shortest_row = min(needed, len(REQUIRED))  # Its separators and its line end.
    return min(line_ends, len(data) // shortest_row) + 1


def _explain(problem: int, found: int, header: Header) -> str:
    if problem == _OPEN_QUOTE:
        return "a quote opens here and never closes"
    if problem == _AFTER_QUOTE:
        return 'text follows a closing quote; write a quote inside a quoted cell twice, as ""'
    if problem == _LONG_CELL:
        return f"a cell has {found:,} bytes, beyond the limit of {MAX_CELL:,}"
    noun = "cell" if found == 1 else "cells"
    cause = f"the row has {found} {noun}, but the header has {len(header.names)}"
    if found < len(header.names):
        return f"{cause}; {header.names[found]!r} is missing"
    return f"{cause}; put quotes around a label or a number that contains {header.separator!r}"


class _Pool:
    """The distinct texts seen so far, end to end, behind a hash table.

    With a ``dict`` in its place, a million rows with text ids take 2.0 to 2.1 times as long as
    ``loadtxt``, and 1.85 times with ``numpy.unique`` on each block first. That is with 50,000
    labels; among the 500,000 of the full benchmark, a ``dict`` finds one 1.6 times more slowly.
    """

    def __init__(self) -> None:
        self.count = 0
        self.letters = np.empty(0, np.uint8)
        self.ends = np.zeros(1, np.int64)
        self.table = np.zeros(1, np.int32)

    def codes(self, raw: Ints, starts: Ints, stops: Ints) -> Ints:
        """Return the code of each cell, after making room for all of them to be new."""
        most_letters = self.ends[self.count] + int((stops - starts).sum())
        if most_letters > len(self.letters):
            self.letters = np.resize(self.letters, 2 * most_letters)
        most_texts = self.count + len(starts)
        if most_texts >= len(self.ends):
            self._grow_table(most_texts)
        return self._enter(raw, starts, stops)

    def _grow_table(self, most_texts: int) -> None:
        """Make a larger hash table, and enter the known texts again, in their order."""
        ends = self.ends[: self.count + 1]
        known = self.letters[: ends[-1]].copy()
        known.flags.writeable = False  # Like a file's bytes, so that one compiled kernel serves.
        self.count = 0
        self.ends = np.zeros(1 << most_texts.bit_length(), np.int64)
        self.table = np.zeros(2 * len(self.ends), np.int32)
        self._enter(known, ends[:-1], ends[1:])

    def _enter(self, raw: Ints, starts: Ints, stops: Ints) -> Ints:
        out = np.empty(len(starts), np.int32)
        pool = self.table, self.letters, self.ends
        self.count = _codes(raw, starts, stops, pool, self.count, out)
        return out

    def texts(self) -> list[str]:
        ends = self.ends[: self.count + 1].tolist()
        letters = self.letters[: ends[-1]].tobytes()
        return [
            letters[ends[k] : ends[k + 1]].decode().replace('""', '"') for k in range(self.count)
        ]


def _floats(data: Ints, starts: Ints, stops: Ints) -> tuple[Floats, Ints]:
    """Convert cells such as ``-1.5e3``, ``0,25`` and ``25%``; the rest get the style OTHER."""
    styles, text = _plain_numbers(data, starts, stops)
    values = np.zeros(len(styles))
    values[styles != OTHER] = np.fromstring(text.tobytes(), sep=" ")
    return values, styles


@kernel
def _split(
    data: Ints,
    at: int,
    line: int,
    separator: int,
    slots: Ints,
    needed: int,
    starts: Ints,
    stops: Ints,
    lines: Ints,
) -> tuple[int, int, int, int, int]:
    """Find the cells of the next rows, skipping empty rows and remarks.

    Returns the next position and line, the number of rows, any problem, and a count about it.

    The ``csv`` module needs 0.9 of the time of ``loadtxt`` to give the same columns, where this
    needs 0.1. ``loadtxt`` itself knows neither a row's line nor rows of unequal length.
    """
    row = 0
    while at < len(data) and row < starts.shape[1] and row < len(lines):
        _clear_row(starts, stops, row)
        lines[row] = line
        opens_remark = data[at] in (_HASH, _BACKTICK, _END_OF_FILE)
        column = 0
        width = 0  # Up to the last cell that is not empty.
        has_content = False  # In a column that is read.
        ending = separator
        while ending == separator:
            start, stop, at, ending, line_ends, problem = _next_cell(data, at, separator)
            if problem != _NO_PROBLEM:
                return at, int(lines[row]), row, problem, 0
            line += line_ends
            if stop > start:
                width = column + 1
                if column < len(slots) and slots[column] >= 0:
                    if stop - start > MAX_CELL:
                        return at, int(lines[row]), row, _LONG_CELL, stop - start
                    starts[slots[column], row] = start
                    stops[slots[column], row] = stop
                    has_content = True
            column += 1
        at = _after_line_end(data, at, ending)
        line += 1

        if width == 0 or (opens_remark and (width == 1 or column < needed)):
            continue
        if width > len(slots) or column < needed:
            return at, int(lines[row]), row, _CELL_COUNT, column
        row += int(has_content)
    return at, line, row, _NO_PROBLEM, 0


@inlined_kernel
def _clear_row(starts: Ints, stops: Ints, row: int) -> None:
    for slot in range(starts.shape[0]):
        starts[slot, row] = 0
        stops[slot, row] = 0


@inlined_kernel
def _after_line_end(data: Ints, at: int, ending: int) -> int:
    """Step over the line feed of a line that ends in CR LF."""
    return at + 1 if ending == _CR and at < len(data) and data[at] == _LF else at


@inlined_kernel
def _next_cell(data: Ints, at: int, separator: int) -> tuple[int, int, int, int, int, int]:
    """Find the cell that begins at ``at``, without its quotes and the blanks around it.

    Returns its start and stop, the position after it, the byte that ended it, the number of line
    ends inside it, and any problem.
    """
    while at < len(data) and (data[at] == _SPACE or (data[at] == _TAB and separator != _TAB)):
        at += 1
    if at == len(data) or data[at] != _QUOTE:
        stop, after, ending = _to_separator(data, at, separator)
        return at, stop, after, ending, 0, _NO_PROBLEM

    start = at + 1
    stop, line_ends = _closing_quote(data, start)
    if stop == len(data):
        return start, stop, stop, _LF, line_ends, _OPEN_QUOTE
    rest_stop, after, ending = _to_separator(data, stop + 1, separator)
    problem = _AFTER_QUOTE if rest_stop > stop + 1 else _NO_PROBLEM
    return start, stop, after, ending, line_ends, problem


@inlined_kernel
def _to_separator(data: Ints, at: int, separator: int) -> tuple[int, int, int]:
    """Go to the next separator or line end. The end of the data counts as a line feed.

    Returns where the text before it stops, without blanks, the position after it, and its byte.
    """
    stop = at
    while at < len(data):
        letter = data[np.uint64(at)]  # An unsigned index spares the test for a negative one.
        at += 1
        if (letter == separator) | (letter == _LF) | (letter == _CR):
            return stop, at, letter
        if letter != _SPACE and letter != _TAB:
            stop = at
    return stop, at, _LF


@inlined_kernel
def _closing_quote(data: Ints, at: int) -> tuple[int, int]:
    """Return the place of the first quote that is not doubled, and the line ends before it."""
    line_ends = 0
    while at < len(data):
        letter = data[at]
        following = data[at + 1] if at + 1 < len(data) else 0
        if letter == _QUOTE:
            if following != _QUOTE:
                break
            at += 1
        elif letter == _LF or (letter == _CR and following != _LF):
            line_ends += 1
        at += 1
    return at, line_ends


@kernel
def _codes(
    data: Ints, starts: Ints, stops: Ints, pool: tuple[Ints, Ints, Ints], count: int, out: Ints
) -> int:
    """Give each cell its code, adding new texts to the pool. Returns the pool's new size."""
    table, letters, ends = pool
    for cell in range(len(starts)):
        start = starts[cell]
        length = stops[cell] - start
        whole = 0 < length <= _MOST_ID_DIGITS and (length == 1 or data[start] != _ZERO)
        number = 0
        mixed = np.uint64(0)
        for at in range(start, start + length):
            letter = data[np.uint64(at)]
            whole &= _ZERO <= letter <= _NINE
            number = 10 * number + (letter - _ZERO)
            mixed = (mixed ^ np.uint64(letter)) * np.uint64(_HASH_FACTOR)
        if whole:
            out[cell] = number
            continue

        # Linear probing, from the best-mixed bits. A slot holds 1 + the place of a text, or 0.
        slot = np.int64(mixed >> np.uint64(33))
        while True:
            slot = (slot + 1) & (len(table) - 1)
            if table[slot] == 0:
                for k in range(length):
                    letters[ends[count] + k] = data[start + k]
                ends[count + 1] = ends[count] + length
                count += 1
                table[slot] = count
                break
            first = ends[table[slot] - 1]
            if ends[table[slot]] - first == length:
                k = 0
                while k < length and letters[first + k] == data[start + k]:
                    k += 1
                if k == length:
                    break
        out[cell] = -table[slot]
    return count


@kernel
def _plain_numbers(data: Ints, starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Return each cell's style, and the plain numbers as Python writes them, between spaces."""
    styles = np.full(len(starts), OTHER, np.uint8)
    text = np.empty(stops.sum() - starts.sum() + len(starts) * len(_PER_CENT), np.uint8)
    size = 0
    for cell in range(len(starts)):
        start, stop = starts[cell], stops[cell]
        if start == stop:
            continue
        is_percent = data[stop - 1] == _PERCENT
        if is_percent:
            stop -= 1
        style, mark = _number_style(data, start, stop, is_percent)
        if style == OTHER:
            continue

        styles[cell] = style
        for k in range(start, stop):
            text[size] = _POINT if k == mark else data[k]
            size += 1
        if is_percent:
            for letter in _PER_CENT:
                text[size] = letter
                size += 1
        text[size] = _SPACE
        size += 1
    return styles, text[:size]


@inlined_kernel
def _number_style(data: Ints, start: int, stop: int, is_percent: bool) -> tuple[int, int]:
    """Return the style of a cell, and the place of its decimal mark, or -1 if it has none."""
    first = start + 1 if data[start] in (_PLUS, _MINUS) else start
    at = _after_digits(data, first, stop)
    n_digits = at - first
    style = NO_MARK
    mark = -1
    if at < stop and data[at] in (_POINT, _COMMA):
        mark = at
        style = POINT if data[mark] == _POINT else COMMA
        at = _after_digits(data, mark + 1, stop)
        n_decimals = at - mark - 1
        if at == stop and n_decimals == 3 and 1 <= n_digits <= 3 and data[first] != _ZERO:
            style += DOUBTFUL
        n_digits += n_decimals
    if n_digits == 0:
        return OTHER, mark

    if at + 1 < stop and data[at] | _LOWER_CASE == _E and not is_percent:
        at += 1
        if at + 1 < stop and data[at] in (_PLUS, _MINUS):
            at += 1
        at = _after_digits(data, at, min(stop, at + _MOST_EXPONENT_DIGITS))
    return (style if at == stop else OTHER), mark


@inlined_kernel
def _after_digits(data: Ints, at: int, stop: int) -> int:
    while at < stop and _ZERO <= data[at] <= _NINE:
        at += 1
    return at
