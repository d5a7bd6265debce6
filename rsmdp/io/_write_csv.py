"""Write a model as a table that `read_csv` turns back into the same model."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from rsmdp._core import ModelError
from rsmdp.io import _read_csv
from rsmdp.io._atomic import FilePath, atomic_write, check_arguments
from rsmdp.io._cells import quote
from rsmdp.io._columns import MISSING, shown
from rsmdp.io._labels import cell_of, label_of, natural_order, plain_label
from rsmdp.io._reports import write_solution_csv
from rsmdp.io._scan import MAX_CELL
from rsmdp.model import MDP, ModelLike, Outcomes, as_mdp
from rsmdp.solutions import Solution

_ROWS_AT_ONCE = 1 << 14


def write_csv(mdp: ModelLike | Solution, path: FilePath) -> None:
    """Write a model, or an environment's model, with one outcome in each row.

    The columns are ``idstatefrom,idaction,idstateto,probability,reward``. Termination, the start
    and the order of the labels get further columns, only where they are needed. A failed write
    leaves an existing file as it was.

    Given a solution instead, writes its policy and values, for people to read.
    """
    check_arguments(mdp, path, "write_csv")
    if isinstance(mdp, Solution):
        write_solution_csv(mdp, path)
        return
    with atomic_write(path) as file:
        size = 0
        for text in _pieces(as_mdp(mdp)):
            size += file.write(text.encode())
            if size > _read_csv.MAX_CSV_BYTES:
                raise ModelError(
                    f"the model is too large: the limit for CSV is "
                    f"{_read_csv.MAX_CSV_BYTES >> 30} GiB. Store it with save"
                )


def _pieces(mdp: MDP) -> Iterator[str]:
    states, states_in_order = _cells(mdp.state_labels)
    actions, actions_in_order = _cells(mdp.action_labels)
    outcomes, terminal = mdp.to_outcomes(), mdp.terminal_states
    # A terminal state needs its stand-in row only to carry its place or its chance as a start.
    if len(terminal) and states_in_order and _stand_ins_are_implied(mdp):
        outcomes = Outcomes._make(
            np.delete(each, mdp._table.outcome_ptr[terminal]) for each in outcomes
        )
    if (unused := np.setdiff1d(np.arange(mdp.n_actions), outcomes.action)).size:
        naming = np.broadcast_arrays(0, unused, 0, 0.0, 0.0, False)
        outcomes = Outcomes(*map(np.append, outcomes, naming))  # type: ignore[arg-type]
    # Each column is an array, or a table of cells with an array that indexes it.
    columns: dict[str, tuple[Any, Any]] = {
        "idstatefrom": (states, outcomes.state),
        "idaction": (actions, outcomes.action),
        "idstateto": (states, outcomes.next_state),
        "probability": (None, outcomes.probability),
        "reward": (None, outcomes.reward),
    }
    if outcomes.terminated.any():
        columns["terminated"] = (None, outcomes.terminated.view(np.uint8))
    if (mdp.initial != 1 / mdp.n_states).any():
        columns["initial"] = (list(map(repr, mdp.initial.tolist())), outcomes.state)
    if not states_in_order:
        columns["state_order"] = (None, outcomes.state)
    if not actions_in_order or unused.size:
        columns["action_order"] = (None, outcomes.action)
    # Without a byte-order mark, Excel reads UTF-8 as its own code page.
    mark = "" if all(map(str.isascii, states + actions)) else "\ufeff"
    yield mark + ",".join(columns) + "\n"
    for start in range(0, len(outcomes.state), _ROWS_AT_ONCE):
        texts = (
            map(cells.__getitem__ if cells else repr, data[start : start + _ROWS_AT_ONCE].tolist())
            for cells, data in columns.values()
        )
        yield "\n".join(map(",".join, zip(*texts, strict=True))) + "\n"


def _stand_ins_are_implied(mdp: MDP) -> bool:
    table, terminal = mdp._table, mdp.terminal_states
    reached = np.isin(terminal, table.successor[table.successor != table.sources()])
    return bool(reached.all() and not mdp.initial[terminal].any())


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
