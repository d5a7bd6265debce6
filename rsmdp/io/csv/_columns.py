"""Give meaning to the scanned columns: numbers, flags and ids. Each error names its line."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp._labels import Labels, natural_order, parts_of
from rsmdp.io._labels import label_of
from rsmdp.io.csv._header import Header
from rsmdp.io.csv._numbers import COMMA, DOUBTFUL, EMPTY, MARKS, OTHER, POINT, parse_number
from rsmdp.io.csv._scan import Cells

_TRUE = {1, "true", "t", "yes", "y", "x", "1,0", "wahr", "vrai", "verdadero", "vero", "waar"}
_FALSE = {0, "false", "f", "no", "n", "0,0", "falsch", "faux", "falso", "onwaar"}
SPREADSHEET_ERRORS = {"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"}
MISSING = {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"}
_OPTIONAL_NUMBERS = ("initial", "state_order", "action_order", "no_decision")
_PROBABILITIES = ("probability", "initial")
_CHUNK = 1 << 18  # Rows at a time, so that temporary arrays stay small.
# Codes are looked up in an array if they span at most this many times the number of rows.
_DENSE_SPAN = 4


def shown(value: object) -> str:
    """Return a cell or a label for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def read_numbers(cells: Cells, header: Header, decimal: str | None, weights: bool) -> None:
    """Finish the numeric columns in place. An empty cell of an optional one becomes NaN.

    ``weights`` says that probabilities may exceed 1, so that 1,000 is in doubt there too.
    """
    for role, styles in cells.styles.items():
        _read_other_cells(cells, header, role)
        if role in _PROBABILITIES and not (weights or header.meaning.has_rates):
            styles[(styles == POINT + DOUBTFUL) | (styles == COMMA + DOUBTFUL)] -= DOUBTFUL

    has_points = any((styles == POINT).any() for styles in cells.styles.values())
    has_commas = any((styles == COMMA).any() for styles in cells.styles.values())
    for role in cells.styles:
        for mark in MARKS:
            if decimal not in (None, mark):
                _refuse_mark(cells, header, role, mark, decimal)
            meant = decimal or _decimal_mark(mark, has_points, has_commas, header.separator)
            _settle_doubts(cells, header, role, mark, meant)
    cells.styles.clear()


def _refuse_mark(cells: Cells, header: Header, role: str, mark: str, given: str | None) -> None:
    """Refuse a cell whose decimal mark is surely ``mark``, since the other one was given."""
    wrong = cells.styles[role] == MARKS[mark]
    if wrong.any():
        raise cells.error(
            int(np.argmax(wrong)),
            f"the {header.name(role)} has the decimal mark {mark!r}, but "
            f"decimal={given!r} was given",
        )


def _settle_doubts(cells: Cells, header: Header, role: str, mark: str, meant: str | None) -> None:
    """Read cells such as 1,234, in which ``mark`` separates thousands unless it is ``meant``."""
    values = cells.values[role]
    doubtful = cells.styles[role] == MARKS[mark] + DOUBTFUL
    if meant == mark or not doubtful.any():
        return
    if meant is None:
        row = int(np.argmax(doubtful))
        text = f"{values[row]:.3f}"
        raise cells.error(
            row,
            f"the {header.name(role)} {text.replace('.', mark)} could mean {text} or "
            f"{text.replace('.', '')}. Name the decimal mark: decimal='.' or decimal=','",
        )
    values[doubtful] = np.round(values[doubtful] * 1000)


def _decimal_mark(doubtful: str, points: bool, commas: bool, separator: str) -> str | None:
    """Return the file's decimal mark, if its other numbers settle what ``doubtful`` means."""
    if doubtful == ".":
        return "." if not commas and (points or separator != ";") else None
    if not points and (commas or separator == ";"):
        return ","
    return "." if points and not commas and separator != ";" else None


def _read_other_cells(cells: Cells, header: Header, role: str) -> None:
    """Parse the cells that the scan left as text, each distinct text once."""
    values = cells.values[role]
    styles = cells.styles[role]
    rows = np.flatnonzero(styles == OTHER)
    if not rows.size:
        return
    codes = values[rows].astype(np.int32)
    distinct = _distinct([codes])
    parsed = np.array([parse_number(cells.text(code)) for code in distinct.tolist()])
    values[rows] = _translate(codes, distinct, parsed[:, 0])
    found = _translate(codes, distinct, parsed[:, 1].astype(np.uint8))
    styles[rows] = found

    wrong = found == OTHER
    if role not in _OPTIONAL_NUMBERS:
        wrong |= found == EMPTY
    if wrong.any():
        first = int(np.argmax(wrong))
        text = cells.text(int(codes[first])).strip()
        examples = "0.25, 25% or 1/4" if role in _PROBABILITIES else "-2.5 or 1e3"
        raise cells.error(
            rows[first],
            f"the {header.name(role)} cell is {shown(text) if text else 'empty'}; expected a "
            f"finite number such as {examples}",
        )
    values[rows[found == EMPTY]] = np.nan


def read_flags(cells: Cells, header: Header, role: str = "terminated") -> Bools:
    """Return a column of flags. Empty means false, if no cell spells false out."""
    codes = cells.values[role]
    distinct = _distinct([codes])
    words = [label_of(cells.text(code).lower()) for code in distinct.tolist()]
    valid = _TRUE | (_FALSE if _FALSE.intersection(words) else {""})
    bad = [code for code, word in zip(distinct, words, strict=True) if word not in valid]
    if bad:
        row = int(np.argmax(np.isin(codes, bad)))
        text = cells.text(int(codes[row])).strip()
        raise cells.error(
            row,
            f"the {header.name(role)} cell is {shown(text) if text else 'empty'}; "
            "expected true or false, or 1 or 0",
        )
    return _translate(codes, distinct, np.array([word in _TRUE for word in words]))


@dataclass
class Ids:
    """Columns of indices into one list of labels."""

    labels: Sequence[Hashable]
    columns: list[Ints]

    def select(self, order: Ints) -> None:
        """Keep the labels at ``order``, in that order. Rows with any other get index 0."""
        places = np.zeros(len(self.labels), np.int32)
        places[order] = np.arange(len(order))
        self.labels = [self.labels[place] for place in order.tolist()]
        self.columns = [places[column] for column in self.columns]


def read_ids(cells: Cells, header: Header, *roles: str) -> Ids:
    """Take the columns that share a set of labels, and number the labels in natural order."""
    columns = [cells.values.pop(role) for role in roles]
    distinct = _distinct(columns)
    labels: Sequence[Hashable] = distinct.tolist()
    places = np.arange(len(distinct), dtype=np.int32)
    if distinct[0] < 0:  # Some cells are not plain whole numbers.
        literal = f"{roles[0]}_order" in header.columns
        texts = [cells.text(code) for code in distinct.tolist()]
        found = [label_of(text, literal) for text in texts]
        faults = _faults(texts, found, literal)
        if faults:
            bad = distinct[list(faults)]
            wrong = np.array([np.isin(column, bad) for column in columns])
            row, which = divmod(int(np.argmax(wrong.T)), len(roles))
            cause = faults[int(np.searchsorted(distinct, columns[which][row]))]
            raise cells.error(row, f"the {header.name(roles[which])} cell is {cause}")
        labels = sorted(dict.fromkeys(found), key=natural_order)
        index = {label: place for place, label in enumerate(labels)}
        places = np.array([index[label] for label in found], np.int32)
    return Ids(labels, [_translate(column, distinct, places) for column in columns])


def _faults(texts: list[str], labels: list[Hashable], literal: bool) -> dict[int, str]:
    """Say what is wrong with each distinct cell that does not surely name a label."""
    words = [label for label in labels if isinstance(label, str)]
    # Among numbers alone, NA is a missing value. Among words it may be a name.
    is_numeric = not literal and len(words) < len(labels) and MISSING.issuperset(words)
    faults: dict[int, str] = {}
    spellings: dict[float, str] = {}
    for place, (cell, label) in enumerate(zip(texts, labels, strict=True)):
        text = cell.strip()
        if not text:
            faults[place] = "empty; every row needs one"
        elif text in SPREADSHEET_ERRORS or (is_numeric and text in MISSING):
            faults[place] = f"{text!r}, which marks a missing value; expected a label"
        elif isinstance(label, float):
            first = spellings.setdefault(label, text)
            if first != text:
                faults[place] = (
                    f"{text}, and elsewhere {first}. Spell them alike if they are one label; if "
                    f"they are two, mark them as text with an apostrophe: '{text}"
                )
    return faults


def per_label(cells: Cells, header: Header, role: str, ids: Ids) -> Floats:
    """Return the value that a column gives each label, or NaN where it gives none."""
    values = cells.values[role]
    owner = ids.columns[0]
    rows = np.flatnonzero(~np.isnan(values))
    first = np.full(len(ids.labels), len(values))
    np.minimum.at(first, owner[rows], rows)
    result = np.append(values, np.nan)[first]
    wrong = result[owner[rows]] != values[rows]
    if wrong.any():
        row = int(rows[np.argmax(wrong)])
        raise cells.error(
            row,
            f"the {header.name(role)} of {shown(ids.labels[owner[row]])} is {values[row]}, but "
            f"on line {cells.lines[first[owner[row]]]} it is {result[owner[row]]}; give one value",
        )
    return result


def _distinct(columns: list[Ints]) -> Ints:
    """Return the codes that occur in any of the columns, in increasing order."""
    low = min(int(column.min()) for column in columns)
    high = max(int(column.max()) for column in columns)
    if high - low > _DENSE_SPAN * len(columns[0]):
        return np.unique(np.concatenate([np.unique(column) for column in columns]))
    seen = np.zeros(high - low + 1, bool)
    for column in columns:
        for start in range(0, len(column), _CHUNK):
            seen[column[start : start + _CHUNK] - low] = True
    return np.flatnonzero(seen) + low


def _translate(codes: Ints, distinct: Ints, meanings: np.ndarray) -> np.ndarray:
    """Replace each code by the meaning at its place in ``distinct``."""
    low = int(distinct[0])
    span = int(distinct[-1] - distinct[0]) + 1
    dense = span <= _DENSE_SPAN * len(codes)
    if dense:
        table = np.empty(span, meanings.dtype)
        table[distinct - low] = meanings
    out = np.empty(len(codes), meanings.dtype)
    for start in range(0, len(codes), _CHUNK):
        part = slice(start, start + _CHUNK)
        if dense:
            out[part] = table[codes[part] - low]
        else:
            out[part] = meanings[np.searchsorted(distinct, codes[part])]
    return out


def variable_title(kind: str, name: str) -> str:
    """Return the title of the column that shows one variable of the state or of the action."""
    return f"{kind} variable {name}"


def variables_in(header: Header, kind: str, labels: Labels) -> list[str] | None:
    """Return the variables that `variable_title` named, if every label has a part for each."""
    prefix = variable_title(kind, "")
    names = [name[len(prefix) :] for name in header.names if name.lower().startswith(prefix)]
    if not names or len(set(names)) < len(names):
        return None
    return names if all(len(parts_of(label)) == len(names) for label in labels) else None
