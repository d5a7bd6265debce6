"""Read a model from a table with one outcome in each row, in any order."""

import difflib
import os
import re
from collections.abc import Hashable, Sequence
from typing import IO, Any

import numpy as np

from rsmdp._core import (
    MAX_ACTIONS,
    SUM_TOLERANCE,
    Bools,
    Floats,
    Ints,
    ModelError,
    bad_probability,
    decode,
    printable,
)
from rsmdp.io._atomic import FilePath
from rsmdp.io._columns import Ids, per_label, read_flags, read_ids, read_numbers, shown
from rsmdp.io._header import Header, find_header
from rsmdp.io._labels import find_label
from rsmdp.io._scan import Cells, scan
from rsmdp.model import MDP, bad_reward, first_bad_reward

MAX_CSV_BYTES = 8 << 30
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or an archive. Save a sheet as CSV, or read an .npz file with load",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"\x93NUMPY": "a NumPy array. Load it and call MDP.from_arrays",
    b"PAR1": "a Parquet table. Save it as CSV",
    bytes(8): "blank binary data",
}


def read_csv(
    path: FilePath | IO[str] | IO[bytes],
    *,
    initial: Any = None,
    normalize: bool = False,
    idoutcome: Hashable | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> MDP:
    """Read a model from the columns state, action, next_state, probability and reward.

    The ids in the file become the model's labels: numbers in numerical order, then text. The
    separator, the encoding and the decimal mark are recognised. ``docs/files.md`` lists the
    other column names and the optional columns.

    Args:
        path: A file name, or an open file.
        initial: The start, as in `MDP.with_initial`: a state's label, for example. By default
            the file's ``initial`` column, or else uniform.
        normalize: Rescale probabilities that do not sum to 1, such as three times 0.33.
        idoutcome: The model to take from a file whose ``idoutcome`` column holds several.
        encoding: Needed only for a code page other than Windows-1252.
        decimal: ``"."`` or ``","``. Needed only where the file leaves ``1,234`` in doubt.

    Raises:
        ModelError: Something is wrong or ambiguous. The message gives the line and the cause.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if not isinstance(path, str | bytes | os.PathLike) and not hasattr(path, "read"):
        raise ValueError(f"expected the path of a CSV file, not {type(path).__name__}")
    try:
        data = _utf8(path, encoding)
        header = find_header(data)
        cells = scan(data, header)
        del data
        if not len(cells.lines):
            raise ModelError(f"line {header.line}: the header has no rows below it")
        read_numbers(cells, header, decimal, normalize)
        if several := _select_model(cells, header, idoutcome):
            return _numbered_outcomes(cells, header, initial, several)
        return _build(cells, header, initial, normalize)
    except ValueError as error:
        name = getattr(path, "name", "CSV") if hasattr(path, "read") else os.fsdecode(path)
        joint = ", " if str(error).startswith("line ") else ": "
        raise ModelError(f"{printable(name)}{joint}{error}") from None


def _utf8(path: Any, encoding: str | None) -> bytes:
    if hasattr(path, "read"):
        data = _contents(path, 0)
    else:
        with open(path, "rb") as file:
            if (size := os.fstat(file.fileno()).st_size) <= MAX_CSV_BYTES:
                _check_text(file.peek(8))
            data = _contents(file, size)
    if isinstance(data, str):
        return data.lstrip("\ufeff").encode()
    if encoding is None and data.isascii() and 0 not in data[:4096]:
        return data
    return decode(data, encoding).encode()


def _contents(file: Any, size: int) -> Any:
    """Read a file of ``size`` bytes in one piece, and a stream until it passes the limit."""
    parts, total = [], 0
    while max(size, total) <= MAX_CSV_BYTES:
        parts.append(file.read(max(size - total, 1 << 20)))
        total += len(parts[-1])
        _check_text(parts[0])
        if not parts[-1]:
            return parts[-1].join(filter(None, parts))
    raise ModelError(
        f"the file is too large: the limit for CSV is {MAX_CSV_BYTES >> 30} GiB. Build the model "
        "with MDP.from_outcomes and store it with save"
    )


def _check_text(head: bytes | str) -> None:
    for start, kind in _NOT_TEXT.items():
        if isinstance(head, bytes) and head.startswith(start):
            raise ModelError(f"this is not CSV text; it is {kind}")


def _select_model(cells: Cells, header: Header, wanted: Hashable | None) -> str:
    """Keep the rows of one ``idoutcome``, or return a message if there is a choice to make."""
    if "idoutcome" not in header.columns:
        if wanted is not None:
            raise ModelError(f"idoutcome={wanted!r} was given, but there is no idoutcome column")
        return ""
    ids = read_ids(cells, header, "idoutcome")
    first, last, count = shown(ids.labels[0]), shown(ids.labels[-1]), len(ids.labels)
    if wanted is None:
        return (count > 1) * (
            f"line {header.line}: the idoutcome column holds {count:,} models, from {first} to "
            f"{last}. Select one, as in idoutcome={first}"
        )
    if (place := find_label(wanted, ids.labels)) is None:
        raise ModelError(f"no row has the idoutcome {wanted!r}; they run from {first} to {last}")
    cells.keep(ids.columns[0] == place)
    return ""


def _numbered_outcomes(cells: Cells, header: Header, initial: Any, message: str) -> MDP:
    """If all the rows together make one valid model, ``idoutcome`` only numbers its outcomes."""
    try:
        return _build(cells, header, initial, False)
    except _WrongSum:
        raise ModelError(message) from None


class _WrongSum(ModelError):
    """The probabilities of a state and an action do not sum to 1."""


def _build(cells: Cells, header: Header, initial: Any, normalize: bool) -> MDP:
    probability, reward = cells.values["probability"], cells.values["reward"]
    for role in ("probability", "initial"):
        values = cells.values.get(role, probability[:0])
        if (wrong := (values < 0) | (values == np.inf)).any():
            row = int(np.argmax(wrong))
            raise cells.error(row, bad_probability(values[row]))
    if (bad := first_bad_reward(reward)) is not None:
        raise cells.error(bad, bad_reward(reward[bad]))
    if header.has_costs:
        reward = 0.0 - reward
    states = read_ids(cells, header, "state", "next_state")
    actions = read_ids(cells, header, "action")
    if len(actions.labels) > MAX_ACTIONS:
        raise ModelError(
            f"there are {len(actions.labels):,} different actions; the limit is {MAX_ACTIONS:,}"
        )
    ends = read_flags(cells, header) if "terminated" in header.columns else None
    _check_successors(cells, states, probability, ends)
    for role, ids in (("state_order", states), ("action_order", actions)):
        if role in header.columns:
            ids.select(np.argsort(per_label(cells, header, role, ids), kind="stable"))
    if initial is None and "initial" in header.columns:
        initial = _start(cells, header, states, normalize)
    elif isinstance(initial, str | int) and (at := find_label(initial, states.labels)) is not None:
        initial = {states.labels[at]: 1.0}
    (state, successor), (action,) = states.columns, actions.columns
    rows: Any = slice(None)
    if "action_order" in header.columns and not probability.all():
        rows = probability != 0  # The others only name actions that no state offers.
    state, action, probability = state[rows], action[rows], probability[rows]
    try:
        return MDP.from_outcomes(
            state,
            action,
            successor[rows],
            probability,
            reward[rows],
            None if ends is None else ends[rows],
            initial=initial,
            state_labels=_unless_default(states.labels),
            action_labels=_unless_default(actions.labels),
            normalize=normalize,
        )
    except ModelError:
        _check_sums(
            cells.lines[rows],
            (state, action, probability),
            states.labels,
            actions.labels,
            normalize,
        )
        raise


def _unless_default(labels: Sequence[Hashable]) -> Sequence[Hashable]:
    default = range(len(labels))
    same = all(type(each) is int for each in labels) and list(labels) == list(default)
    return default if same else labels


def _check_successors(cells: Cells, states: Ids, probability: Floats, ends: Bools | None) -> None:
    """Refuse a successor that has no rows, and forget one that only has probability zero."""
    state, successor = states.columns
    listed = np.zeros(len(states.labels), bool)
    listed[state] = True
    _check_remarks(cells, states)
    if listed.all():
        return
    dangling = ~listed[successor] & (probability != 0)
    if (wrong := dangling if ends is None else dangling & ~ends).any():
        row = int(np.argmax(wrong))
        label = states.labels[successor[row]]
        guess = _did_you_mean(label, [states.labels[k] for k in np.flatnonzero(listed)[:5000]])
        raise cells.error(
            row,
            f"the next state {shown(label)} has no rows of its own{guess}. Add its rows or, if it "
            "is terminal, put true in a 'terminated' column on every row that leads to it",
        )
    listed[successor[dangling]] = True
    states.select(np.flatnonzero(listed))


def _did_you_mean(label: Hashable, known: Sequence[Hashable]) -> str:
    """Point to a label that differs by a slip of spelling, and not by its number."""
    numbers = re.findall(r"\d+", str(label))
    others = {
        each.lower()[:100]: each
        for each in known
        if isinstance(each, str) and each != label and re.findall(r"\d+", each) == numbers
    }
    close = difflib.get_close_matches(str(label).lower()[:100], others, 1, 0.75)
    return f" (did you mean {shown(others[close[0]])}?)" if close else ""


def _check_remarks(cells: Cells, states: Ids) -> None:
    """Refuse a row that was commented out, rather than take ``#3`` for a new state."""
    state, successor = states.columns
    marked = [text for text in cells.texts if text.startswith("#")]
    index = {str(label): place for place, label in enumerate(states.labels)} if marked else {}
    suspects = [index[text] for text in marked if text in index and text.lstrip("# ") in index]
    if suspects and (wrong := np.isin(state, np.setdiff1d(suspects, successor))).any():
        row = int(np.argmax(wrong))
        label = states.labels[state[row]]
        raise cells.error(
            row,
            f"{shown(label)} could be a state or a row that is commented out. Delete the row, "
            "or put an apostrophe before the # to mark a label",
        )


def _start(cells: Cells, header: Header, states: Ids, normalize: bool) -> Floats:
    start = np.nan_to_num(per_label(cells, header, "initial", states))
    total = sum(start.tolist())
    if not (total > 0 and (normalize or abs(total - 1) <= SUM_TOLERANCE)):
        raise ModelError(
            f"line {header.line}: the {header.name('initial')} column sums to {total:.9g} over "
            "the states, not 1. It gives the probability of starting in each row's state"
            + "; pass normalize=True to rescale it"
            * (total > 0)
        )
    return start


def _check_sums(
    lines: Ints,
    columns: tuple[Ints, Ints, Floats],
    states: Sequence[Hashable],
    actions: Sequence[Hashable],
    normalize: bool,
) -> None:
    state, action, probability = columns
    _, pair = np.unique(state.astype(np.int64) * len(actions) + action, return_inverse=True)
    totals = np.bincount(pair, probability)
    valid = (totals > 0) & (totals < np.inf) & (normalize | (abs(totals - 1) <= SUM_TOLERANCE))
    if valid.all():
        return
    rows = np.flatnonzero(pair == pair[np.argmin(valid[pair])])
    total, first = float(totals[pair[rows[0]]]), rows[0]
    where = ", ".join(map(str, lines[rows[:6]])) + ", ..." * (len(rows) > 6)
    if total == 0:
        advice = "Leave out the rows of an action that the state does not offer"
    elif abs(total - 1) < 0.1:
        advice = "If they are rounded, pass normalize=True to rescale them"
    else:
        cause = "missing row" if total < 1 else "repeated row (each is a separate outcome)"
        cause += " or a misspelt label" * (total < 1)
        advice = f"Look for a {cause}, or pass normalize=True to rescale them"
    raise _WrongSum(
        f"line {lines[first]}: the probabilities of state {shown(states[state[first]])}, action "
        f"{shown(actions[action[first]])}{f' (lines {where})' * (len(rows) > 1)} sum to "
        f"{total:.9g}, not 1. {advice}"
    )
