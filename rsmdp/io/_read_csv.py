"""Read a model from a table with one outcome in each row, in any order."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rsmdp._core import MAX_ACTIONS, SUM_TOLERANCE, Bools, Floats, Ints, ModelError, bad_probability
from rsmdp._labels import Names, did_you_mean, unless_default
from rsmdp.io._columns import (
    Ids,
    check_rewards,
    per_label,
    read_flags,
    read_ids,
    read_numbers,
    shown,
    variables_in,
)
from rsmdp.io._header import Header, find_header, holds_numbers
from rsmdp.io._labels import find_label
from rsmdp.io._rewards_table import rewards_by_outcome
from rsmdp.io._scan import Cells, scan
from rsmdp.io._source import Source, as_utf8, contents, naming
from rsmdp.model import REQUIRED, AnyModel, ColumnMapping, model_of_columns, twin_advice

MAX_CSV_BYTES = 8 << 30


def read_csv(
    path: Source,
    *,
    initial: Any = None,
    normalize: bool = False,
    idoutcome: Hashable | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | int] | Sequence[str | None] | None = None,
    rewards: Source | None = None,
    minimize: bool = False,
    duration: str | int | None = None,
    costs: Iterable[str] | None = None,
) -> AnyModel:
    """Read a model from the columns state, action, next_state, probability and reward.

    The ids in the file become the model's labels: numbers in numerical order, then text. The
    separator, the encoding and the decimal mark are recognised. ``docs/files.md`` lists the
    other column names and the optional columns.

    Args:
        path: A file name, or an open file. It may be compressed with gzip, bzip2 or xz.
        initial: The start, as in `MDP.with_initial`: a state's label, for example. By default
            the file's ``initial`` column, or else uniform.
        normalize: Rescale probabilities that do not sum to 1, such as three times 0.33.
        idoutcome: The model to take from a file whose ``idoutcome`` column holds several.
        encoding: Needed only for a code page other than Windows-1252.
        decimal: ``"."`` or ``","``. Needed only where the file leaves ``1,234`` in doubt.
        columns: The name or the position of some columns, as in ``{"state": "node", "cost": 4}``.
            A list of them in order, or positions for all, also serves a file without a header.
        rewards: A second table that gives the rewards by state, action and next state, or by the
            first one or two of these. What it leaves out pays nothing.
        minimize: The rewards are costs, whatever their column is called.
        duration: The column that says how long each outcome takes. That, or a ``rate`` column in
            place of the probability, gives a `TimedMDP`.
        costs: The columns to take as further costs, beside those titled ``cost:NAME``.

    Raises:
        ModelError: Something is wrong or ambiguous. The message gives the line and the cause.
    """
    options = TableOptions.among(locals())
    with naming(path):
        return model_of_table(options.text(path), options)


@dataclass
class TableOptions:
    """The arguments of `read_csv`."""

    initial: Any
    normalize: bool
    idoutcome: Hashable | None
    encoding: str | None
    decimal: str | None
    columns: Any
    rewards: Source | None
    minimize: bool
    duration: Any
    costs: Any

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "TableOptions":
        """Pick them by name from all of a reader's arguments."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        self.mapping = ColumnMapping(self.columns, self.duration, self.costs)

    def text(self, path: Source) -> list[bytes]:
        return [as_utf8(contents(path, MAX_CSV_BYTES), self.encoding)]

    def cells(
        self, held: list[Any], mapping: ColumnMapping, required: Sequence[str]
    ) -> tuple[Cells, Header]:
        """Scan a file's UTF-8 bytes. They are taken out of ``held``, so as to be freed early."""
        data = held.pop()
        header = find_header(data, mapping, required)
        cells = scan(data, header)
        del data
        if not len(cells.lines):
            raise ModelError(f"line {header.line}: the header has no rows below it")
        read_numbers(cells, header, self.decimal, self.normalize)
        return cells, header


def model_of_table(held: list[Any], options: TableOptions) -> AnyModel:
    """Return the model of the one file whose contents are ``held``."""
    required = tuple(role for role in REQUIRED if role != "reward" or options.rewards is None)
    mapping = options.mapping if options.rewards is None else options.mapping.without("reward")
    cells, header = options.cells(held, mapping, required)
    if not (several := _select_model(cells, header, options.idoutcome)):
        return _build(cells, header, options)
    if header.meaning.has_rates:
        raise ModelError(several)
    try:  # If all the rows together make one valid model, idoutcome only numbers its outcomes.
        return _build(cells, header, replace(options, normalize=False))
    except _WrongSum:
        raise ModelError(several) from None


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


class _WrongSum(ModelError):
    """The probabilities of a state and an action do not sum to 1."""


def _build(cells: Cells, header: Header, options: TableOptions) -> AnyModel:
    initial, normalize, meaning = options.initial, options.normalize, header.meaning
    probability = cells.values["probability"]
    if "upper" in header.columns:  # Nature may bring about what has no probability of its own.
        probability = np.where(probability == 0, cells.values["upper"], probability)
    for role in ("probability", "initial", "duration"):
        values = cells.values.get(role, probability[:0])
        if (wrong := (values < 0) | (values == np.inf)).any():
            row = int(np.argmax(wrong))
            noun = (
                "duration" if role == "duration" else "rate" if meaning.has_rates else "probability"
            )
            raise cells.error(row, bad_probability(values[row]).replace("probability", noun))
    check_rewards(cells)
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
    numbers = {role: cells.values[role] for role in header.columns if holds_numbers(role)}
    if options.rewards is not None:
        if "reward" in numbers:
            raise ModelError(
                f"rewards= was given, but the table has the column {header.name('reward')!r}"
            )
        with naming(options.rewards):
            text, mapping = options.text(options.rewards), options.mapping.where_named()
            paid, above = options.cells(text, mapping, ("state", "reward"))
            numbers["reward"] = rewards_by_outcome(paid, above, states, actions)
        meaning = meaning._replace(
            titles=meaning.titles | {"reward": above.meaning.titles["reward"]}
        )
    if initial is None and "initial" in header.columns:
        initial = _start(cells, header, states, normalize)
    elif isinstance(initial, str | int) and (at := find_label(initial, states.labels)) is not None:
        initial = {states.labels[at]: 1.0}
    (state, successor), (action,) = states.columns, actions.columns
    rows: Any = slice(None)
    if "action_order" in header.columns and not (probability.all() or meaning.has_rates):
        rows = probability != 0  # The others only name actions that no state offers.
    state, action, probability = state[rows], action[rows], probability[rows]
    try:
        return model_of_columns(
            state=state,
            action=action,
            next_state=successor[rows],
            **meaning.arguments(
                {role: each[rows] for role, each in numbers.items()}, options.minimize
            ),
            terminated=None if ends is None else ends[rows],
            initial=initial,
            state_labels=unless_default(states.labels),
            action_labels=unless_default(actions.labels),
            normalize=normalize,
            state_variables=variables_in(header, "state", states.labels),
            action_variables=variables_in(header, "action", actions.labels),
        )
    except ModelError:
        if meaning.has_rates or ("lower" in numbers and "upper" not in numbers):
            raise  # Its column of probabilities need not sum to 1.
        _check_sums(
            cells.lines[rows],
            (state, action, probability),
            states.labels,
            actions.labels,
            normalize,
        )
        raise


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
        guess = did_you_mean(label, [states.labels[k] for k in np.flatnonzero(listed).tolist()])
        raise cells.error(
            row,
            f"the next state {shown(label)} has no rows of its own{guess}. Add its rows or, if it "
            "is terminal, put true in a 'terminated' column on every row that leads to it",
        )
    listed[successor[dangling]] = True
    states.select(np.flatnonzero(listed))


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
    if total and (twins := twin_advice(Names(states, actions), state[first], action[first])):
        advice = twins.rstrip(".")
    elif total == 0:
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
