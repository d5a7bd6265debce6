"""Read a model from a table with one outcome in each row, in any order."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rsmdp._core import MAX_ACTIONS, SUM_TOLERANCE, Bools, Floats, ModelError
from rsmdp._labels import Names, counted, unless_default
from rsmdp.io._labels import Start, find_label
from rsmdp.io._other_texts import refuse_other_texts
from rsmdp.io._source import Source, naming
from rsmdp.io.csv._checks import (
    WrongSum,
    check_ranges,
    check_remarks,
    check_rewards,
    check_successors,
    check_sums,
)
from rsmdp.io.csv._columns import (
    Ids,
    per_label,
    read_flags,
    read_ids,
    read_numbers,
    shown,
    variables_in,
)
from rsmdp.io.csv._header import Header, find_header, holds_numbers, width_without_header
from rsmdp.io.csv._options import ColumnsArgument, HeldBytes, TableOptions
from rsmdp.io.csv._rewards import rewards_by_outcome
from rsmdp.io.csv._scan import Cells, scan
from rsmdp.model import REQUIRED, AnyModel, ColumnMapping, model_of_columns

_REQUIRED_OF_REWARDS = ("state", "reward")
_WIDTHS_OF_REWARDS = (2, 3, 4)


def read_csv(
    path: Source,
    *,
    initial: Start | None = None,
    normalize: bool = False,
    idoutcome: Hashable | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: ColumnsArgument | None = None,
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
            first one or two of these; without a header, in that order. What it leaves out pays
            nothing.
        minimize: The rewards are costs, whatever their column is called.
        duration: The column that says how long each outcome takes. That, or a ``rate`` column in
            place of the probability, gives a `TimedMDP`.
        costs: The columns to take as further costs, beside those titled ``cost:NAME``.

    Returns:
        An `MDP`; or a `TimedMDP`, for a table with rates or durations.

    Raises:
        ModelError: Something is wrong or ambiguous. The message gives the line and the cause.
        OSError: The file cannot be read.

    Examples:
        >>> import io
        >>> import rsmdp
        >>> table = io.StringIO('''state,action,next_state,probability,reward
        ... good,run,good,0.9,5
        ... good,run,worn,0.1,5
        ... worn,repair,good,1,-8
        ... ''')
        >>> machine = rsmdp.read_csv(table)
        >>> list(machine.state_labels), list(machine.action_labels)
        (['good', 'worn'], ['repair', 'run'])
    """
    options = TableOptions.among(locals())
    with naming(path, "CSV"):
        return model_of_table(options.read_text(path), options)


def model_of_table(text: HeldBytes, options: TableOptions) -> AnyModel:
    """Return the model of a CSV text."""
    if options.rewards is None:
        cells, header = _read_cells(text, options.mapping, REQUIRED, options)
    else:
        required = tuple(role for role in REQUIRED if role != "reward")
        cells, header = _read_cells(text, options.mapping.without("reward"), required, options)

    choice_needed = _select_model(cells, header, options.idoutcome)
    if choice_needed is None:
        return _build(cells, header, options)
    if header.meaning.has_rates:
        raise ModelError(choice_needed)
    try:  # If all the rows together make one valid model, idoutcome only numbers its outcomes.
        return _build(cells, header, replace(options, normalize=False))
    except WrongSum:
        raise ModelError(choice_needed) from None


def _read_cells(
    text: HeldBytes, mapping: ColumnMapping, required: Sequence[str], options: TableOptions
) -> tuple[Cells, Header]:
    """Find the header, scan the rows, and read their numbers. The text is freed on the way."""
    try:
        header = find_header(text.data, mapping, required)
    except ModelError:
        refuse_other_texts(text.data)
        raise
    cells = scan(text.take(), header)
    if not len(cells.lines):
        raise ModelError(f"line {header.line}: the header has no rows below it")
    read_numbers(cells, header, options.decimal, options.normalize)
    return cells, header


def _select_model(cells: Cells, header: Header, wanted: Hashable | None) -> str | None:
    """Keep the rows of one ``idoutcome``, or return a message if there is a choice to make."""
    if "idoutcome" not in header.columns:
        if wanted is not None:
            raise ModelError(f"idoutcome={wanted!r} was given, but there is no idoutcome column")
        return None

    ids = read_ids(cells, header, "idoutcome")
    first, last = shown(ids.labels[0]), shown(ids.labels[-1])
    if wanted is None:
        if len(ids.labels) == 1:
            return None
        return (
            f"line {header.line}: the idoutcome column holds {len(ids.labels):,} models, from "
            f"{first} to {last}. Select one, as in idoutcome={first}"
        )
    place = find_label(wanted, ids.labels)
    if place is None:
        raise ModelError(f"no row has the idoutcome {wanted!r}; they run from {first} to {last}")
    cells.keep(ids.columns[0] == place)
    return None


def _build(cells: Cells, header: Header, options: TableOptions) -> AnyModel:
    """Check the columns, and hand them to the builder of their kind of model."""
    probability = cells.values["probability"]
    if "upper" in header.columns:  # Nature may bring about what has no probability of its own.
        probability = np.where(probability == 0, cells.values["upper"], probability)
    check_ranges(cells, header, probability)
    check_rewards(cells)
    states, actions, ends = _read_structure(cells, header, probability)

    meaning = header.meaning
    numbers = {role: cells.values[role] for role in header.columns if holds_numbers(role)}
    if "instant" in header.columns:
        numbers["instant"] = read_flags(cells, header, "instant").astype(float)
    if options.rewards is not None:
        if "reward" in numbers:
            raise ModelError(
                f"rewards= was given, but the table has the column {header.name('reward')!r}"
            )
        numbers["reward"], title = _read_rewards(options.rewards, options, states, actions)
        meaning = meaning._replace(titles=meaning.titles | {"reward": title})
    initial = _read_start(cells, header, states, options)

    rows: slice | Bools = slice(None)
    if "action_order" in header.columns and not (probability.all() or meaning.has_rates):
        rows = probability != 0  # The others only name actions that no state offers.
    state = states.columns[0][rows]
    action = actions.columns[0][rows]
    numbers = {role: column[rows] for role, column in numbers.items()}
    try:
        return model_of_columns(
            state=state,
            action=action,
            next_state=states.columns[1][rows],
            **meaning.arguments(numbers, options.minimize),
            terminated=None if ends is None else ends[rows],
            initial=initial,
            state_labels=unless_default(states.labels),
            action_labels=unless_default(actions.labels),
            normalize=options.normalize,
            state_variables=variables_in(header, "state", states.labels),
            action_variables=variables_in(header, "action", actions.labels),
        )
    except ModelError:
        # If a sum is at fault, say so with its lines. Rates and upper bounds need not sum to 1.
        holds_upper_bounds = "lower" in numbers and "upper" not in numbers
        if not (meaning.has_rates or holds_upper_bounds):
            names = Names(states.labels, actions.labels)
            check_sums(
                cells.lines[rows], state, action, probability[rows], names, options.normalize
            )
        raise


def _read_structure(
    cells: Cells, header: Header, probability: Floats
) -> tuple[Ids, Ids, Bools | None]:
    """Return the states and the actions, each in their final order, and the terminations."""
    states = read_ids(cells, header, "state", "next_state")
    actions = read_ids(cells, header, "action")
    if len(actions.labels) > MAX_ACTIONS:
        raise ModelError(
            f"there are {len(actions.labels):,} different actions; the limit is {MAX_ACTIONS:,}"
        )
    ends = read_flags(cells, header) if "terminated" in header.columns else None
    check_remarks(cells, states)
    check_successors(cells, states, probability, ends)
    for role, ids in (("state_order", states), ("action_order", actions)):
        if role in header.columns:
            ids.select(np.argsort(per_label(cells, header, role, ids), kind="stable"))
    return states, actions, ends


def _read_rewards(
    source: Source, options: TableOptions, states: Ids, actions: Ids
) -> tuple[Floats, str]:
    """Return each outcome's reward from a second table, and the title of its column there."""
    with naming(source, "the rewards"):
        text = options.read_text(source)
        mapping = _mapping_of_rewards(text.data, options.mapping)
        cells, header = _read_cells(text, mapping, _REQUIRED_OF_REWARDS, options)
        return rewards_by_outcome(cells, header, states, actions), header.meaning.titles["reward"]


def _mapping_of_rewards(data: bytes, of_outcomes: ColumnMapping) -> ColumnMapping:
    """Take the columns of a table of rewards by their titles, or by position if it has none."""
    by_title = of_outcomes.where_named()
    width = width_without_header(data)
    if width is None:
        return by_title
    with suppress(ModelError):  # The first line may be a title that ends in a number.
        find_header(data, by_title, _REQUIRED_OF_REWARDS)
        return by_title
    if width not in _WIDTHS_OF_REWARDS:
        raise ModelError(
            f"there is no header, and the first row has {counted(width, 'cell')}; expected the "
            "state, then perhaps the action and the next state, and last the reward"
        )
    return of_outcomes.for_bare_rewards(width)


def _read_start(cells: Cells, header: Header, states: Ids, options: TableOptions) -> Start | None:
    """Return the start that was asked for, or else that of the file, if it has one."""
    initial = options.initial
    if initial is None and "initial" in header.columns:
        return _start_column(cells, header, states, options.normalize)
    if isinstance(initial, str | int):
        place = find_label(initial, states.labels)
        if place is not None:
            return {states.labels[place]: 1.0}
    return initial


def _start_column(cells: Cells, header: Header, states: Ids, normalize: bool) -> Floats:
    start = np.nan_to_num(per_label(cells, header, "initial", states))
    total = sum(start.tolist())
    if total > 0 and (normalize or abs(total - 1) <= SUM_TOLERANCE):
        return start
    advice = "; pass normalize=True to rescale it" if total > 0 else ""
    raise ModelError(
        f"line {header.line}: the {header.name('initial')} column sums to {total:.9g} over "
        f"the states, not 1. It gives the probability of starting in each row's state{advice}"
    )
