"""A model as a table with one outcome in each row, for pandas, notebooks and CSV files."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, internals
from rsmdp._labels import (
    DataFrame,
    Labels,
    PerState,
    data_frame,
    heading,
    html_table,
    label_array,
    natural_order,
    shown_rows,
    unless_default,
    unused_name,
    variable_columns,
)
from rsmdp.model._ambiguity import sets_of
from rsmdp.model._internals import HasModelInternals, ModelInternals, names_of
from rsmdp.model.build import BuilderArguments, numbered
from rsmdp.model.tabular._frame_columns import FrameColumn, contents_of
from rsmdp.model.tabular._roles import LABELLED, ColumnMapping
from rsmdp.model.tabular._terminal import NO_DECISION
from rsmdp.model.tabular._titles import RATE_KEYS, is_reserved, key_of, role_of

_FLAG_ROLES = ("terminated", "instant", "optimistic", NO_DECISION)
_VARIABLES = ("state_variables", "action_variables")
# The probabilities of a state and action sum to 1 in one model, and to 2 or more in several.
_MOST_TOTAL_OF_ONE_MODEL = 1.5


class OutcomeTable(NamedTuple):
    """Three columns of indices, and the columns of numbers that follow them."""

    state: Ints
    action: Ints
    next_state: Ints
    numbers: dict[str, np.ndarray]


def outcome_table(
    model: HasModelInternals, states_in_order: bool, actions_in_order: bool
) -> OutcomeTable:
    """Return all that it takes to get the model back, given whether sorting restores the labels."""
    record = internals(model)
    table = record.table
    sets_of(model)  # It refuses sets that no table can hold.
    outcomes: Ints = np.arange(table.n_outcomes)
    # A terminal state needs its stand-in row only to carry its place or its chance as a start.
    if len(record.terminal) and states_in_order and _stand_ins_are_implied(record):
        outcomes = np.delete(outcomes, table.outcome_ptr[record.terminal])
    listed = _list_outcomes(record, outcomes)
    is_stand_in = np.isin(listed.state, record.terminal)
    if is_stand_in.any():
        listed.numbers[NO_DECISION] = is_stand_in

    unused_actions = np.setdiff1d(np.arange(record.n_actions), listed.action)
    if unused_actions.size:
        listed = _with_rows_naming(listed, unused_actions)
    if (record.initial != 1 / table.n_states).any():
        listed.numbers["initial"] = record.initial[listed.state]
    if not states_in_order:
        listed.numbers["state_order"] = listed.state
    if not actions_in_order or unused_actions.size:
        listed.numbers["action_order"] = listed.action
    return listed


def _list_outcomes(record: ModelInternals, outcomes: Ints) -> OutcomeTable:
    table = record.table
    numbers: dict[str, np.ndarray] = dict(record.numbers(outcomes))
    rows, places = table.locate(outcomes)
    if table.terminates:
        numbers["terminated"] = table.lotteries.terminated[places]
    successor = table.lotteries.successor[places]
    return OutcomeTable(table.row_state[rows], table.row_action[rows], successor, numbers)


def _with_rows_naming(listed: OutcomeTable, actions: Ints) -> OutcomeTable:
    """Name actions that no state offers, each by a row of zeros. With rates, it also terminates."""
    padding = (0, len(actions))
    numbers = {name: np.pad(column, padding) for name, column in listed.numbers.items()}
    if "rate" in numbers or "instant" in numbers:
        terminated = listed.numbers.get("terminated", np.zeros(len(listed.state), bool))
        numbers["terminated"] = np.pad(terminated, padding, constant_values=True)
    return OutcomeTable(
        state=np.pad(listed.state, padding),
        action=np.append(listed.action, actions),
        next_state=np.pad(listed.next_state, padding),
        numbers=numbers,
    )


def _stand_ins_are_implied(record: ModelInternals) -> bool:
    """Whether other states reach each terminal one, only by terminating, and none is a start."""
    table = record.table
    moves = table.successor != table.sources()
    entered = np.setdiff1d(table.successor[moves], table.successor[~table.terminations()])
    all_are_entered = np.isin(record.terminal, entered).all()
    return bool(all_are_entered and not record.initial[record.terminal].any())


def outcome_html(model: HasModelInternals) -> str:
    """Return the first and the last few outcomes, leaving out the terminal states' stand-ins."""
    record = internals(model)
    names = record.names
    stand_ins = record.terminal
    if len(stand_ins):
        stand_ins = record.table.outcome_ptr[record.terminal]
    count = record.table.n_outcomes - len(stand_ins)
    shown = shown_rows(count)
    real_before_stand_in = stand_ins - np.arange(len(stand_ins))
    skipped = np.searchsorted(real_before_stand_in, shown, "right")

    state, action, successor, numbers = _list_outcomes(record, shown + skipped)
    columns = [
        (heading("state", names.state_variables), [names.states[k] for k in state]),
        (heading("action", names.action_variables), [names.actions[k] for k in action]),
        ("next state", [names.states[k] for k in successor]),
    ]
    return html_table(repr(model), [*columns, *numbers.items()], count)


def outcome_frame(model: HasModelInternals) -> DataFrame:
    """Return the frame of `MDP.to_frame`. Its ``attrs`` hold the names of the variables."""
    names = names_of(model)
    state, action, successor, numbers = outcome_table(
        model, _sorting_restores(names.states), _sorting_restores(names.actions)
    )
    states = label_array(names.states)
    actions = label_array(names.actions)
    columns = {"state": states[state], "action": actions[action], "next_state": states[successor]}
    columns |= numbers
    if names.state_variables:
        _add_variables(columns, "state", names.states, names.state_variables, state)
    if names.action_variables:
        _add_variables(columns, "action", names.actions, names.action_variables, action)

    frame = data_frame(columns)
    frame.attrs = {name: getattr(names, name) for name in _VARIABLES if getattr(names, name)}
    return frame


def _add_variables(
    columns: dict[str, np.ndarray], noun: str, labels: Labels, variables: tuple[str, ...], ids: Ints
) -> None:
    """Add a column for each variable of the state, or of the action."""
    for name, values in variable_columns(labels, variables).items():
        # A variable called "cost" or "target" must not pass for one of the table's own columns.
        title = f"{noun} variable {name}" if is_reserved(name) else name
        columns[unused_name(title, columns, f"{noun} ")] = values[ids]


def _sorting_restores(labels: Labels) -> bool:
    """Whether a reader that sorts the labels gets them in this order."""
    if isinstance(labels, range):
        return labels.step > 0
    return None not in labels and list(labels) == sorted(labels, key=natural_order)


def has_durations(frame: DataFrame) -> bool:
    """Whether a frame has a column called duration, and probabilities in place of rates."""
    titles = [column.title for column in contents_of(frame).columns]
    keys = [key_of(title) for title in titles]
    weights = [key_of(title) for title in titles if role_of(title) == "probability"]
    return "duration" in keys and not set(weights) <= set(RATE_KEYS)


def frame_arguments(
    frame: DataFrame, mapping: ColumnMapping, initial: PerState, normalize: bool
) -> BuilderArguments:
    """Return the arguments of a builder from columns, for those of `MDP.from_frame`."""
    contents = contents_of(frame)
    columns = mapping.roles([column.title for column in contents.columns])
    if not len(frame):
        raise ModelError("the frame has no rows")

    given = {role: contents.columns[place] for role, place in columns.places.items()}
    [state, successor], states = _ids(given, "state", "next_state")
    [action], actions = _ids(given, "action")
    numbers = {
        role: column.flags() if role in _FLAG_ROLES else column.floats()
        for role, column in given.items()
        if role not in LABELLED
    }

    if "idoutcome" in given and _count_distinct(given["idoutcome"]) > 1:
        # The column may number the models, or only the outcomes of each state and action.
        _, row = np.unique(state * np.int64(len(actions)) + action, return_inverse=True)
        totals = np.bincount(row, numbers["probability"])
        if columns.has_rates or totals.max() > _MOST_TOTAL_OF_ONE_MODEL:
            raise ModelError("the idoutcome column holds several models; select the rows of one")
    if initial is None and "initial" in given:
        initial = np.nan_to_num(_value_of_each_label(given["initial"], state, states))
    if "action_order" in given and not columns.has_rates:
        # A row that cannot happen was only there to name an action.
        is_outcome = numbers.get("upper", numbers["probability"]) != 0
        state, action, successor = state[is_outcome], action[is_outcome], successor[is_outcome]
        numbers = {role: column[is_outcome] for role, column in numbers.items()}

    return {
        "state": state,
        "action": action,
        "next_state": successor,
        **columns.arguments(numbers, minimize=False),
        "terminated": numbers.get("terminated"),
        "initial": initial,
        "state_labels": unless_default(states),
        "action_labels": unless_default(actions),
        "normalize": normalize,
        **{name: contents.attributes.get(name) for name in _VARIABLES},
    }


def _ids(given: dict[str, FrameColumn], *roles: str) -> tuple[list[Ints], Labels]:
    """Number the labels of these columns. With a column for their order, None is a label too."""
    columns = {role: given[role].cells() for role in roles}
    order = given.get(f"{roles[0]}_order")
    if order is None:
        for role in roles:
            _refuse_missing(role, given[role])
        return numbered(columns, None, roles[0], "row")

    ids, labels = numbered(columns, None, roles[0], "row")
    ranking = np.argsort(_value_of_each_label(order, ids[0], labels), kind="stable")
    new_id = np.argsort(ranking)
    return [new_id[column] for column in ids], [labels[k] for k in ranking]


def _refuse_missing(role: str, column: FrameColumn) -> None:
    is_missing = column.is_missing()
    if is_missing.any():
        raise ModelError(f"row {is_missing.argmax()}: the {role} is missing; every row needs one")


def _count_distinct(column: FrameColumn) -> int:
    return len(set(compress(column.cells(), ~column.is_missing())))


def _value_of_each_label(column: FrameColumn, ids: Ints, labels: Labels) -> Floats:
    """Return the value that a column gives each label, or NaN. ``ids`` has each row's label."""
    values = column.floats()
    rows = np.flatnonzero(~np.isnan(values))
    by_label = np.full(len(labels), np.nan)
    by_label[ids[rows]] = values[rows]
    disagrees = by_label[ids[rows]] != values[rows]
    if disagrees.any():
        row = rows[disagrees.argmax()]
        raise ModelError(
            f"row {row}: the {column.title} of {labels[ids[row]]!r} has two values; give one"
        )
    return by_label
