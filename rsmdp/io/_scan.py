"""Cut UTF-8 bytes into columns with compiled code, a block of rows at a time.

Files of every size and dialect take this one route. Plain numbers are converted here, to the
same floats as Python's ``float`` gives. Any other cell becomes a code for its text, so that
Python looks at each distinct text once, however often it occurs.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, kernel
from rsmdp.io._header import NUMERIC, REQUIRED, Header
from rsmdp.io._numbers import COMMA, DOUBTFUL, NO_MARK, OTHER, POINT

MAX_CELL = 100_000  # bytes
_BLOCK = 1 << 14
_MAX_EXPONENT = 250
_OPEN_QUOTE, _AFTER_QUOTE, _LONG_CELL, _CELL_COUNT = 1, 2, 3, 4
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
    raw, roles = np.frombuffer(data, np.uint8), list(header.columns)
    slots = np.full(len(header.names), -1, np.int64)
    slots[list(header.columns.values())] = range(len(roles))
    needed = 1 + max(header.columns[role] for role in REQUIRED)
    starts, stops = np.empty((2, len(roles), _BLOCK), np.int64)
    pool, position, line = _Pool(), header.end, header.line + 1
    # Every row has a line end before it and at least four separators.
    ends = data.count(b"\n") + (b"\r" in data and data.count(b"\r") - data.count(b"\r\n"))
    most = min(ends, len(data) // 5) + 1
    lines, size = np.empty(most, np.uint32), 0
    values = {role: np.empty(most, float if role in NUMERIC else np.int32) for role in roles}
    styles = {role: np.empty(most, np.uint8) for role in roles if role in NUMERIC}
    while position < len(data):
        position, line, count, problem, found = _split(
            raw, position, line, ord(header.separator), slots, needed, starts, stops, lines[size:]
        )
        if problem:
            raise ModelError(f"line {line}: {_explain(problem, found, header)}")
        block = slice(size, size + count)
        for role, first, last in zip(roles, starts[:, :count], stops[:, :count], strict=True):
            if role not in NUMERIC:
                values[role][block] = pool.codes(raw, first, last)
                continue
            _floats(raw, first, last, _powers_of_ten(), values[role][block], styles[role][block])
            if (other := np.flatnonzero(styles[role][block] == OTHER)).size:
                values[role][size + other] = pool.codes(raw, first[other], last[other])
        size += count
    cells = Cells(lines, values, styles, pool.texts())
    cells.keep(slice(size))
    return cells


def _explain(problem: int, found: int, header: Header) -> str:
    if problem == _OPEN_QUOTE:
        return "a quote opens here and never closes"
    if problem == _AFTER_QUOTE:
        return 'text follows a closing quote; write a quote inside a quoted cell twice, as ""'
    if problem == _LONG_CELL:
        return f"a cell has {found:,} bytes, beyond the limit of {MAX_CELL:,}"
    cause = f"the row has {found} cell{'s' * (found != 1)}, but the header has {len(header.names)}"
    if found < len(header.names):
        return f"{cause}; {header.names[found]!r} is missing"
    return f"{cause}; put quotes around a label or a number that contains {header.separator!r}"


class _Pool:
    """The distinct texts seen so far, end to end, behind a hash table."""

    def __init__(self) -> None:
        self.count = 0
        self.letters = np.empty(0, np.uint8)
        self.ends = np.zeros(1, np.int64)
        self.table = np.zeros(1, np.int32)

    def codes(self, raw: Ints, starts: Ints, stops: Ints) -> Ints:
        used = self.ends[self.count]
        if (room := used + int((stops - starts).sum())) > len(self.letters):
            self.letters = np.resize(self.letters, 2 * room)
        if (room := self.count + len(starts)) >= len(self.ends):
            known, ends = self.letters[:used].copy(), self.ends[: self.count + 1]
            known.flags.writeable = False
            self.count, self.ends = 0, np.zeros(1 << room.bit_length(), np.int64)
            self.table = np.zeros(2 * len(self.ends), np.int32)
            self._enter(known, ends[:-1], ends[1:])
        return self._enter(raw, starts, stops)

    def _enter(self, raw: Ints, starts: Ints, stops: Ints) -> Ints:
        out = np.empty(len(starts), np.int32)
        self.count = _codes(
            raw, starts, stops, self.table, self.letters, self.ends, self.count, out
        )
        return out

    def texts(self) -> list[str]:
        ends = self.ends[: self.count + 1].tolist()
        letters = self.letters[: ends[-1]].tobytes()
        return [
            letters[ends[k] : ends[k + 1]].decode().replace('""', '"') for k in range(self.count)
        ]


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
    """
    size, row = len(data), 0
    while at < size and row < starts.shape[1] and row < len(lines):
        for slot in range(starts.shape[0]):
            starts[slot, row] = stops[slot, row] = 0
        lines[row], column, width, wanted, opening = line, 0, 0, False, data[at]
        while True:
            while at < size and (data[at] == _SPACE or (data[at] == _TAB != separator)):
                at += 1
            quoted = at < size and data[at] == _QUOTE
            start = stop = at = at + quoted
            while quoted:
                if at == size:
                    return at, int(lines[row]), row, _OPEN_QUOTE, 0
                letter, stop = data[at], at
                at += 1
                following = data[at] if at < size else 0
                line += letter == _LF or (letter == _CR and following != _LF)
                if letter == _QUOTE:
                    if following != _QUOTE:
                        break
                    at += 1
            letter = _LF
            while at < size:
                letter = data[np.uint64(at)]
                at += 1
                if letter == separator or letter == _LF or letter == _CR:  # noqa: SIM109
                    break
                if letter != _SPACE and letter != _TAB:
                    if quoted:
                        return at, int(lines[row]), row, _AFTER_QUOTE, 0
                    stop = at
                letter = _LF
            if stop > start:
                width = column + 1
                if column < len(slots) and slots[column] >= 0:
                    if stop - start > MAX_CELL:
                        return at, int(lines[row]), row, _LONG_CELL, stop - start
                    starts[slots[column], row], stops[slots[column], row] = start, stop
                    wanted = True
            column += 1
            if letter != separator:
                break
        at += letter == _CR and at < size and data[at] == _LF
        line += 1
        remark = opening in (_HASH, _BACKTICK, _END_OF_FILE)
        if width == 0 or (remark and (width == 1 or column < needed)):
            continue
        if width > len(slots) or column < needed:
            return at, int(lines[row]), row, _CELL_COUNT, column
        row += wanted
    return at, line, row, 0, 0


@kernel
def _codes(
    data: Ints,
    starts: Ints,
    stops: Ints,
    table: Ints,
    letters: Ints,
    ends: Ints,
    count: int,
    out: Ints,
) -> int:
    """Give each cell its code, adding new texts to the pool. Returns the pool's new size."""
    for cell in range(len(starts)):
        start, length = starts[cell], stops[cell] - starts[cell]
        whole = 0 < length < 10 and (length == 1 or data[start] != _ZERO)
        number, mixed = 0, np.uint64(0)
        for at in range(start, start + length):
            letter = data[np.uint64(at)]
            whole &= _ZERO <= letter <= _NINE
            number = 10 * number + (letter - _ZERO)
            mixed = (mixed ^ np.uint64(letter)) * np.uint64(0x9E3779B97F4A7C15)
        if whole:
            out[cell] = number
            continue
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
            first, k = ends[table[slot] - 1], 0
            if ends[table[slot]] - first == length:
                while k < length and letters[first + k] == data[start + k]:
                    k += 1
                if k == length:
                    break
        out[cell] = -table[slot]
    return count


@cache
def _powers_of_ten() -> Floats:
    """Return each power of ten as the sum of two floats."""
    exact = (Fraction(10) ** power for power in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1))
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in exact])


@kernel
def _floats(
    data: Ints, starts: Ints, stops: Ints, powers: Floats, values: Floats, styles: Ints
) -> None:
    """Convert cells such as ``-1.5e3``, ``0,25`` and ``25%``; the rest get the style OTHER."""
    for cell in range(len(starts)):
        at, stop = starts[cell], stops[cell]
        values[cell], styles[cell] = 0, OTHER
        if at == stop:
            continue
        negative, percent = data[at] == _MINUS, data[stop - 1] == _PERCENT
        at += negative or data[at] == _PLUS
        stop -= percent
        first, mark, style, power = at, -1, NO_MARK, -2 * percent
        digits, inexact = np.uint64(0), False
        while at < stop:
            letter = data[np.uint64(at)]
            if _ZERO <= letter <= _NINE:
                if digits < np.uint64(10**18):
                    digits = digits * np.uint64(10) + np.uint64(letter - _ZERO)
                else:
                    power, inexact = power + 1, True
            elif mark < 0 and (letter == _POINT or letter == _COMMA):  # noqa: SIM109
                mark, style = at, POINT if letter == _POINT else COMMA
            else:
                break
            at += 1
        if at - first == (mark >= 0):
            continue
        if mark >= 0:
            power -= at - mark - 1
            if at == stop == mark + 4 and 0 < mark - first < 4 and data[first] != _ZERO:
                style += DOUBTFUL
        if at + 1 < stop and data[at] | 32 == _E:
            sign, exponent = -1 if data[at + 1] == _MINUS else 1, 0
            at += 1 + (at + 2 < stop and (sign < 0 or data[at + 1] == _PLUS))
            while at < stop and _ZERO <= data[at] <= _NINE and exponent < 1000:
                exponent = 10 * exponent + (data[at] - _ZERO)
                at += 1
            power += sign * exponent
        if at == stop and abs(power) <= _MAX_EXPONENT:
            value = _scale(digits, power, inexact, powers)
            if value >= 0:
                values[cell], styles[cell] = -value if negative else value, style


@kernel
def _scale(digits: np.uint64, power: int, inexact: bool, powers: Floats) -> float:
    """Return ``digits * 10**power`` correctly rounded, or -1 if it is too close to a tie."""
    if digits < np.uint64(2**53) and abs(power) <= 22:  # Both numbers are exact floats.
        ten = powers[_MAX_EXPONENT + abs(power), 0]
        return float(digits) * ten if power >= 0 else float(digits) / ten
    ten, ten_rest = powers[_MAX_EXPONENT + power, 0], powers[_MAX_EXPONENT + power, 1]
    head = float(digits)
    head_rest = float(np.int64(digits - np.uint64(head)))
    # Dekker's product: halves of 26 bits multiply without rounding.
    a, b = head * 134217729.0, ten * 134217729.0
    a, b = a - (a - head), b - (b - ten)
    product = head * ten
    rest = a * b - product + a * (ten - b) + (head - a) * b + (head - a) * (ten - b)
    rest += head * ten_rest + head_rest * ten
    doubt = product * (1.1e-18 if inexact else 1e-29)
    return product + rest if product + (rest - doubt) == product + (rest + doubt) else -1.0
