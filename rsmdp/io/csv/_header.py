"""Find the header of a table of outcomes, its separator, and what each column holds."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rsmdp._core import ModelError
from rsmdp._labels import some
from rsmdp.io.csv._numbers import EMPTY, OTHER, parse_number
from rsmdp.model import LABELLED, REQUIRED, ColumnMapping, Columns, expected

_SEPARATORS = ",;\t| "
_SEPARATORS_AMONG_NUMBERS = ";\t|, "  # The comma comes late, since it may be a decimal mark.
# How far into a file the header is looked for.
_MOST_LINES = 1000
_MOST_BYTES = 1 << 20
# A line with more words than this beside the required names is a title, and no header.
_MOST_OTHER_WORDS = 3
# How much of another table's header an error shows.
_MOST_SHOWN_TITLES = 8
_MOST_SHOWN_CHARACTERS = 40
_LINE = re.compile(rb"([^\r\n]*)(?:\r\n?|\n|\Z)")


@dataclass(frozen=True)
class Header:
    """A header on ``line``, whose rows start at byte ``end``. ``columns`` maps roles to places."""

    line: int
    end: int
    separator: str
    names: list[str]
    columns: dict[str, int]
    meaning: Columns

    def name(self, role: str) -> str:
        return self.names[self.columns[role]]


def holds_numbers(role: str) -> bool:
    return role not in (*LABELLED, "terminated", "instant")


def find_header(data: bytes, mapping: ColumnMapping, required: Sequence[str] = REQUIRED) -> Header:
    """Return the first line that names every required column, unless all have positions."""
    if mapping.by_position:
        positioned = mapping.found([], dict.fromkeys(mapping.sources, 0))
        if positioned >= set(required):
            return _by_position(data, mapping)

    most_found = 0
    nearest_line = 0
    nearest_names: list[str] = []
    for line, match in _lines(data):
        text = match[1].decode(errors="replace")
        for separator in _SEPARATORS:
            names = split_cells(text, separator)
            roles = mapping.found(names, mapping.places(names))
            found = len(roles.intersection(required))
            if separator == " " and _is_prose(text, len(names) - found):
                continue
            if found == len(required):
                return _header(line, match.end(), separator, names, mapping, required)
            if found > most_found and not any(map(_is_number, names)):
                most_found = found
                nearest_line = line
                nearest_names = names

    if most_found >= min(2, len(required) - 1):  # This raises, and says what is missing.
        return _header(nearest_line, 0, "", nearest_names, mapping, required)
    raise _no_header(data, required)


def width_without_header(data: bytes) -> int | None:
    """Count the cells of the first row that ends in a number, unless a header may be above it."""
    widest_title = 0
    for _, match in _lines(data):
        text = match[1].decode(errors="replace")
        if text.startswith(("#", "sep=")):
            continue
        splits = [split_cells(text, separator) for separator in _SEPARATORS_AMONG_NUMBERS]
        rows = [cells for cells in splits if cells and _is_number(cells[-1])]
        if rows:
            width = next((len(cells) for cells in rows if len(cells) > 1), 1)
            return width if widest_title < max(width, 2) else None
        widest_title = max(widest_title, *map(len, splits))
    return None


def _is_number(cell: str) -> bool:
    return parse_number(cell)[1] not in (OTHER, EMPTY)


def _is_prose(text: str, other_words: int) -> bool:
    """Whether a line is a title in words, such as "state, action, next state, ..."."""
    return other_words > _MOST_OTHER_WORDS or re.search("[,;\t]", text) is not None


def _no_header(data: bytes, required: Sequence[str]) -> ModelError:
    lines = data[:_MOST_BYTES].strip().splitlines()
    if not lines:
        return ModelError(f"the file is empty; {expected(required)}")
    titles = _titles_of_table(lines)
    if titles:
        return ModelError(
            f"this table has the columns {some(titles, _MOST_SHOWN_TITLES)}, which are no header "
            f"of a model; {expected(required)}"
        )
    start = lines[0][:60].decode(errors="replace")
    return ModelError(f"there is no header (the file starts with {start!r}); {expected(required)}")


def _titles_of_table(lines: list[bytes]) -> list[str]:
    """Return the first line's cells if they are words, above as many cells with some number."""
    first, second, *_ = [line.decode(errors="replace") for line in (*lines[:2], b"")]
    for separator in _SEPARATORS_AMONG_NUMBERS.strip():
        titles = split_cells(first, separator)
        cells = split_cells(second, separator)
        is_table = len(titles) == len(cells) > 1 and any(map(_is_number, cells))
        if is_table and not any(map(_is_number, titles)):
            return [title[:_MOST_SHOWN_CHARACTERS] for title in titles]
    return []


def _lines(data: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    return zip(range(1, _MOST_LINES + 1), _LINE.finditer(data, 0, _MOST_BYTES), strict=False)


def _header(
    line: int,
    end: int,
    separator: str,
    names: list[str],
    mapping: ColumnMapping,
    required: Sequence[str],
) -> Header:
    try:
        columns = mapping.roles(names, required)
    except ModelError as error:
        raise ModelError(f"line {line}: {error}") from None
    return Header(line, end, separator, names, columns.places, columns)


def _by_position(data: bytes, mapping: ColumnMapping) -> Header:
    """The rows start at the first line with a number in a numeric column. Above it are titles."""
    places = {role: int(place) for role, place in mapping.sources.items()}
    numeric = [place for role, place in places.items() if holds_numbers(role)]
    needed = max(places.values()) + 1
    for line, match in _lines(data):
        text = match[1].decode(errors="replace")
        if text.startswith("#"):
            continue
        for separator in _SEPARATORS_AMONG_NUMBERS:
            cells = split_cells(text, separator, keep_empty=True)
            if len(cells) < needed:
                continue
            if any(_is_number(cells[k]) for k in numeric):
                names = [f"column {k}" if cell else "" for k, cell in enumerate(cells)]
                for role, place in places.items():
                    names[place] = mapping.titles[role]
                return _header(line - 1, match.start(), separator, names, mapping, ())
            break
    raise ModelError(f"no line has the {needed} cells, with numbers, that columns= asks for")


def split_cells(text: str, separator: str, keep_empty: bool = False) -> list[str]:
    """Return the stripped cells of one line; the empty ones at its end only if ``keep_empty``."""
    if separator == " ":
        text = text.lstrip("# ").rstrip()  # numpy.savetxt starts its header so.
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    names = [cell.strip() for cell in cells]
    while names and not names[-1] and not keep_empty:
        names.pop()
    return names
