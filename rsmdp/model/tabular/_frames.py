"""A model as a table with one outcome in each row, for pandas, notebooks and CSV files."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, Table
from rsmdp._labels import (
    Labels,
    Names,
    data_frame,
    heading,
    html_table,
    import_pandas,
    label_array,
    natural_order,
    shown_rows,
    unless_default,
    unused_name,
    variable_columns,
)
from rsmdp.model._ambiguity import sets_of
from rsmdp.model.build import numbered
from rsmdp.model.tabular._roles import LABELLED, ColumnMapping
from rsmdp.model.tabular._titles import is_reserved

_FLAGS = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0}
_VARIABLES = ("state_variables", "action_variables")


class Tabular(Protocol):
    """What a table shows of a model."""

    _table: Table
    _names: Names
    _initial: Floats
    _terminal: Ints

    def _numbers(self, outcomes: Any) -> dict[str, Any]: ...


class OutcomeTable(NamedTuple):
    """Three columns of indices, and the columns of numbers that follow them."""

    state: Ints
    action: Ints
    next_state: Ints
    numbers: dict[str, np.ndarray]


def outcome_table(model: Tabular, states_in_order: bool, actions_in_order: bool) -> OutcomeTable:
    """Return all that it takes to get the model back, given whether sorting restores the labels."""
    table, names, initial = model._table, model._names, model._initial
    sets_of(model)  # It refuses sets that no table can hold.
    outcomes = np.arange(table.n_outcomes)
    # A terminal state needs its stand-in row only to carry its place or its chance as a start.
    if len(model._terminal) and states_in_order and _stand_ins_are_implied(model):
        outcomes = np.delete(outcomes, table.outcome_ptr[model._terminal])
    state, action, successor, numbers = _listed(model, outcomes)
    if (unused := np.setdiff1d(np.arange(len(names.actions)), action)).size:
        more = (0, len(unused))  # A row of probability 0 names each; with rates, one that ends too.
        state, action, successor = (
            np.pad(state, more),
            np.append(action, unused),
            np.pad(successor, more),
        )
        numbers = {name: np.pad(column, more) for name, column in numbers.items()}
        if "rate" in numbers:
            ends = numbers.get("terminated", np.zeros(len(state), bool))
            numbers["terminated"] = ends | (np.arange(len(state)) >= len(outcomes))
    if (initial != 1 / table.n_states).any():
        numbers["initial"] = initial[state]
    if not states_in_order:
        numbers["state_order"] = state
    if not actions_in_order or unused.size:
        numbers["action_order"] = action
    return OutcomeTable(state, action, successor, numbers)


def _listed(model: Tabular, outcomes: Ints) -> OutcomeTable:
    table, numbers = model._table, model._numbers(outcomes)
    rows = np.searchsorted(table.row_ptr, outcomes, "right") - 1
    if table.terminated.size:
        numbers["terminated"] = table.terminated[outcomes]
    return OutcomeTable(
        table.row_state[rows], table.row_action[rows], table.successor[outcomes], numbers
    )


def _stand_ins_are_implied(model: Tabular) -> bool:
    table, terminal = model._table, model._terminal
    reached = np.isin(terminal, table.successor[table.successor != table.sources()])
    return bool(reached.all() and not model._initial[terminal].any())


def outcome_html(model: Tabular) -> str:
    """Return the first and the last few outcomes."""
    table, names = model._table, model._names
    stand_ins = table.outcome_ptr[model._terminal]
    shown = shown_rows(count := table.n_outcomes - len(stand_ins))
    shown += np.searchsorted(stand_ins - np.arange(len(stand_ins)), shown, "right")
    state, action, successor, numbers = _listed(model, shown)
    columns = [
        (heading("state", names.state_variables), [names.states[k] for k in state]),
        (heading("action", names.action_variables), [names.actions[k] for k in action]),
        ("next state", [names.states[k] for k in successor]),
    ]
    return html_table(repr(model), [*columns, *numbers.items()], count)


def outcome_frame(model: Tabular) -> Any:
    """Return the frame of `MDP.to_frame`. Its ``attrs`` hold the names of the variables."""
    names = model._names
    state, action, successor, numbers = outcome_table(
        model, _sorting_restores(names.states), _sorting_restores(names.actions)
    )
    states, actions = label_array(names.states), label_array(names.actions)
    columns = {"state": states[state], "action": actions[action], "next_state": states[successor]}
    columns |= numbers
    for kind, labels, variables, ids in (
        ("state", names.states, names.state_variables, state),
        ("action", names.actions, names.action_variables, action),
    ):
        for name, values in variable_columns(labels, variables).items() if variables else ():
            # A variable called "cost" or "target" must not pass for one of the table's own columns.
            title = f"{kind} variable {name}" if is_reserved(name) else name
            columns[unused_name(title, columns, f"{kind} ")] = values[ids]
    frame = data_frame(columns)
    frame.attrs = {name: getattr(names, name) for name in _VARIABLES if getattr(names, name)}
    return frame


def _sorting_restores(labels: Labels) -> bool:
    if isinstance(labels, range):
        return labels.step > 0
    return None not in labels and list(labels) == sorted(labels, key=natural_order)


def frame_arguments(
    frame: Any, mapping: ColumnMapping, initial: Any, normalize: bool
) -> dict[str, Any]:
    """Return the arguments of a builder from columns, for those of `MDP.from_frame`."""
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise ModelError(f"expected a pandas data frame, not {type(frame).__name__}")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = mapping.roles([str(name) for name in frame.columns])
    if not len(frame):
        raise ModelError("the frame has no rows")
    given = {role: frame.iloc[:, place] for role, place in columns.places.items()}
    (state, successor), states = _ids(given, "state", "next_state")
    (action,), actions = _ids(given, "action")
    if "terminated" in given and given["terminated"].dtype.kind not in "biuf":
        words = given["terminated"].astype(str).str.strip().str.lower().map(_FLAGS)
        given["terminated"] = words.where(words.notna(), given["terminated"])
    numbers = {
        role: _numbers(each, each.name) for role, each in given.items() if role not in LABELLED
    }
    if "idoutcome" in given and given["idoutcome"].nunique() > 1:
        totals = np.bincount(
            np.unique(state * np.int64(len(actions)) + action, return_inverse=True)[1],
            numbers["probability"],
        )
        if columns.has_rates or totals.max() > 1.5:  # Else it only numbers the outcomes.
            raise ModelError("the idoutcome column holds several models; select the rows of one")
    if initial is None and "initial" in given:
        initial = np.nan_to_num(_by_label(given["initial"], state, states))
    names_only = "action_order" in given and not columns.has_rates
    rows: Any = numbers.get("upper", numbers["probability"]) != 0 if names_only else slice(None)
    return {
        "state": state[rows],
        "action": action[rows],
        "next_state": successor[rows],
        **columns.arguments({role: each[rows] for role, each in numbers.items()}, False),
        "terminated": numbers["terminated"][rows] if "terminated" in given else None,
        "initial": initial,
        "state_labels": unless_default(states),
        "action_labels": unless_default(actions),
        "normalize": normalize,
        **{name: frame.attrs.get(name) for name in _VARIABLES},
    }


def _ids(given: dict[str, Any], *roles: str) -> tuple[list[Ints], Labels]:
    """Number the labels of these columns. With a column for their order, None is a label too."""
    order = given.get(f"{roles[0]}_order")
    for role in roles if order is None else ():
        if (missing := given[role].isna().to_numpy()).any():
            raise ModelError(f"row {missing.argmax()}: the {role} is missing; every row needs one")
    ids, labels = numbered({role: given[role] for role in roles}, None, roles[0], "row")
    if order is None:
        return ids, labels
    ranked = np.argsort(_by_label(order, ids[0], labels), kind="stable")
    places = np.argsort(ranked)
    return [places[column] for column in ids], [labels[k] for k in ranked]


def _numbers(column: Any, title: str) -> Floats:
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        bad = import_pandas().to_numeric(column, errors="coerce").isna().to_numpy().argmax()
        raise ModelError(
            f"row {bad}: the {title} is {column.iloc[bad]!r:.60}; expected a number"
        ) from None


def _by_label(column: Any, owner: Ints, labels: Labels) -> Floats:
    """Return the value that a column gives each label, or NaN where it gives none."""
    values, result = _numbers(column, column.name), np.full(len(labels), np.nan)
    rows = np.flatnonzero(~np.isnan(values))
    result[owner[rows]] = values[rows]
    if (wrong := result[owner[rows]] != values[rows]).any():
        row = rows[wrong.argmax()]
        raise ModelError(
            f"row {row}: the {column.name} of {labels[owner[row]]!r} has two values; give one"
        )
    return result
