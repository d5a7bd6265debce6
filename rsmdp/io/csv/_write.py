"""Write a model as a table that `read_csv` turns back into the same model."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsmdp._core import ModelError
from rsmdp._files import FilePath, atomic_write, check_arguments
from rsmdp._labels import natural_order, printable, variable_columns
from rsmdp.io._cells import csv_cell, quote
from rsmdp.io._labels import cell_of, label_of, plain_label
from rsmdp.io._reports import write_solution_csv
from rsmdp.io.csv._columns import MISSING, shown, variable_title
from rsmdp.io.csv._options import MAX_CSV_BYTES
from rsmdp.io.csv._scan import MAX_CELL
from rsmdp.model import JUMP_PROBABILITY, Model, ModelLike, as_model, outcome_table
from rsmdp.solutions import Solution

_ROWS_AT_ONCE = 1 << 14  # So that the text of a large model is never held whole.


class _Column(NamedTuple):
    """A number for each outcome: the cell itself, or its place in ``cells`` if there are any."""

    numbers: np.ndarray
    cells: list[str] | None = None

    def texts(self, rows: slice) -> Iterator[str]:
        return map(self.cells.__getitem__ if self.cells else repr, self.numbers[rows].tolist())


def write_csv(mdp: ModelLike | Solution, path: FilePath) -> None:
    """Write a model, or an environment's model, with one outcome in each row.

    The columns are ``idstatefrom,idaction,idstateto,probability,reward``. Termination, the start,
    the order of the labels and each variable get further columns, only where they are needed. A
    failed write leaves an existing file as it was.

    Given a solution instead, writes its policy and values, for people to read.

    Raises:
        ValueError: The model is too large for CSV, or a cell cannot hold one of its labels.
        OSError: The file cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
        >>> rsmdp.write_csv(coin, "coin.csv")
        >>> Path("coin.csv").read_text().split()
        ['idstatefrom,idaction,idstateto,probability,reward', '0,0,0,0.5,0.0', '0,0,0,0.5,1.0']
    """
    check_arguments(mdp, path, "write_csv")
    if isinstance(mdp, Solution):
        write_solution_csv(mdp, path)
        return
    with atomic_write(path) as file:
        size = 0
        for text in _pieces(as_model(mdp)):
            size += file.write(text.encode())
            if size > MAX_CSV_BYTES:
                raise ModelError(
                    f"the model is too large: the limit for CSV is "
                    f"{MAX_CSV_BYTES >> 30} GiB. Store it with save"
                )


def _pieces(mdp: Model) -> Iterator[str]:
    """Yield the header, and then the rows, some thousands at a time."""
    columns = _columns(mdp)
    states, actions = columns["idstatefrom"], columns["idaction"]
    is_ascii = all(map(str.isascii, [*(states.cells or ()), *(actions.cells or ()), *columns]))
    # Without a byte-order mark, Excel reads UTF-8 as its own code page.
    mark = "" if is_ascii else "\ufeff"
    yield mark + ",".join(columns) + "\n"

    for start in range(0, len(states.numbers), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        texts = [column.texts(rows) for column in columns.values()]
        yield "\n".join(map(",".join, zip(*texts, strict=True))) + "\n"


def _columns(mdp: Model) -> dict[str, _Column]:
    """Return the columns of the file by their quoted titles."""
    states, states_in_order = _cells(mdp.state_labels)
    actions, actions_in_order = _cells(mdp.action_labels)
    outcomes = outcome_table(mdp, states_in_order, actions_in_order)
    columns = {
        "idstatefrom": _Column(outcomes.state, states),
        "idaction": _Column(outcomes.action, actions),
        "idstateto": _Column(outcomes.next_state, states),
    }
    for name, numbers in outcomes.numbers.items():
        if name == "probability" and "duration" in outcomes.numbers:
            name = JUMP_PROBABILITY
        if numbers.dtype == bool:
            numbers = numbers.view(np.uint8)
        columns[quote(name)] = _Column(numbers)

    for kind, labels, variables, ids in (
        ("state", mdp.state_labels, mdp.state_variables, outcomes.state),
        ("action", mdp.action_labels, mdp.action_variables, outcomes.action),
    ):
        if not variables:
            continue
        for name, values in variable_columns(labels, variables).items():
            title = quote(variable_title(kind, printable(name)))
            columns[title] = _Column(ids, list(map(csv_cell, values.tolist())))
    return columns


def _cells(labels: Sequence[Hashable]) -> tuple[list[str], bool]:
    """Return each label's cell, and whether the cells alone give back the types and the order."""
    if isinstance(labels, range):
        return list(map(str, labels)), labels.step > 0
    plain = list(map(plain_label, labels))
    cells = list(map(cell_of, plain))
    simple = plain == sorted(plain, key=natural_order) and MISSING.isdisjoint(cells)
    for label, cell in zip(plain, cells, strict=True):
        if len(quote(cell).encode()) > MAX_CELL:
            raise ModelError(f"the label {shown(label)} is beyond the limit of {MAX_CELL:,} bytes")
        if repr(label_of(cell)) != repr(label):
            simple = False
            if repr(label_of(cell, literal=True)) != repr(label):
                raise ModelError(f"a CSV cell cannot hold the label {shown(label)}; use save")
    return list(map(quote, cells)), simple
