"""Where a file's choices and branches go in a model's table.

A file lists them nearly as a table does, so they are selected and put in order by whole arrays.
That takes a third of the time of `MDP.from_outcomes`, which must group single outcomes first.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rsmdp._core import MAX_ACTIONS, Bools, Floats, Ints, ModelError, owners, pointers
from rsmdp._labels import Labels, finder, natural_order, unless_default
from rsmdp.io.checkers._explicit import Explicit


@dataclass
class Layout:
    """The rows and the outcomes of a table, each with its origin in the file.

    A *resting* state has none of the file's choices. Its one row has one outcome, a *loop* back
    to that state, and ``choices`` and ``branches`` hold arbitrary numbers for them.

    Attributes:
        choices: The file's choice for each row.
        branches: The file's branch for each outcome.
        resting: The resting states.
    """

    state_ptr: Ints
    row_ptr: Ints
    row_action: Ints
    action_labels: Labels
    choices: Ints
    branches: Ints
    resting: Ints

    @property
    def loop_rows(self) -> Ints:
        return self.state_ptr[self.resting]

    @property
    def loops(self) -> Ints:
        return self.row_ptr[self.loop_rows]

    def by_outcome(self, of_branches: np.ndarray, of_loops: np.ndarray | float) -> np.ndarray:
        """Return a new array with an entry for each outcome."""
        column = _taken(of_branches, self.branches)
        column[self.loops] = of_loops
        return column

    def by_row(self, of_choices: Floats | None, of_states: Floats | None) -> Floats:
        """Return what each row gets from its choice and its state together."""
        if of_choices is None:
            column = np.zeros(len(self.choices))
        else:
            column = _taken(of_choices, self.choices)
            column[self.loop_rows] = 0
        if of_states is not None:
            column += self.for_each_row(of_states)
        return column

    def for_each_row(self, of_states: np.ndarray) -> np.ndarray:
        """Return a new array with the entry of each row's state."""
        if len(self.choices) == len(of_states):
            return of_states.copy()
        return np.repeat(of_states, np.diff(self.state_ptr))

    def for_each_outcome(self, of_rows: np.ndarray) -> np.ndarray:
        """Return a new array with the entry of each outcome's row."""
        return np.repeat(of_rows, np.diff(self.row_ptr))


def lay_out(explicit: Explicit, rests: Bools, branch_rewards: Floats | None) -> Layout:
    """Lay out the choices of the states that do not rest, in the order that every model has.

    That is by action, and then by successor, reward and probability. Impossible branches are left
    out.
    """
    resting = np.flatnonzero(rests)
    first_choices = explicit.state_ptr[:-1]
    n_choices = np.diff(explicit.state_ptr)
    action, action_labels = _actions(explicit, n_choices)
    if explicit.markovian is not None:
        # Maximal progress: beside a choice that takes no time, a delay never ends first.
        is_overtaken = explicit.markovian & (n_choices > 1)
        first_choices = first_choices + is_overtaken
        n_choices -= is_overtaken
    n_choices[resting] = 1
    state_ptr, choices = _ranges(first_choices, n_choices)

    if action is None:
        row_action = choices - np.repeat(explicit.state_ptr[:-1], n_choices)
    else:
        row_action = _taken(action, choices)
        order = _order_within(state_ptr, row_action)
        if order is not None:
            choices = choices[order]
            row_action = row_action[order]
    loop_rows = state_ptr[resting]
    row_action[loop_rows] = 0

    n_branches = _taken(np.diff(explicit.choice_ptr), choices)
    n_branches[loop_rows] = 1
    row_ptr, branches = _ranges(_taken(explicit.choice_ptr, choices), n_branches)
    layout = Layout(state_ptr, row_ptr, row_action, action_labels, choices, branches, resting)
    _sort_outcomes(layout, explicit, branch_rewards)
    _drop_impossible(layout, explicit)
    return layout


def _sort_outcomes(layout: Layout, explicit: Explicit, branch_rewards: Floats | None) -> None:
    if _rises_within(explicit.choice_ptr, explicit.successor):
        return
    columns = (explicit.successor, branch_rewards, explicit.probability)
    keys = [_taken(column, layout.branches) for column in columns if column is not None]
    order = _order_within(layout.row_ptr, *keys)
    if order is not None:
        layout.branches = layout.branches[order]


def _drop_impossible(layout: Layout, explicit: Explicit) -> None:
    if explicit.probability.all():
        return
    is_possible = explicit.probability != 0
    if explicit.lower is not None:  # A faulty interval is kept, to be refused by name later.
        is_possible |= explicit.lower != 0
    kept = layout.by_outcome(is_possible, True)
    layout.row_ptr = pointers(kept)[layout.row_ptr]
    layout.branches = layout.branches[kept]


def _taken(column: np.ndarray, places: Ints) -> np.ndarray:
    """Return ``column[places]``, with anything for a place beyond its end."""
    if not len(column):
        return np.zeros(len(places), column.dtype)
    return column.take(places, mode="clip")


def _ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return the boundaries and the items of these ranges, none of them empty, laid end to end."""
    ptr = pointers(counts)
    shift = starts - ptr[:-1]
    moves = np.flatnonzero(shift[1:] != shift[:-1]) + 1
    runs = np.concatenate([[0], moves, [len(shift)]])  # Adjacent ranges are shifted as one.
    items = np.arange(ptr[-1])
    items += np.repeat(shift[runs[:-1]], np.diff(ptr[runs]))
    return ptr, items


def _rises_within(ptr: Ints, key: Ints) -> bool:
    """Whether the key rises strictly within each segment."""
    is_fine = np.ones(len(key) + 1, bool)
    np.greater(key[1:], key[:-1], out=is_fine[1:-1])
    is_fine[ptr] = True
    return bool(is_fine.all())


def _order_within(ptr: Ints, key: Ints, *later_keys: np.ndarray) -> Ints | None:
    """Return the order that sorts each segment by the keys, or None if it is the present one."""
    if _rises_within(ptr, key):
        return None
    combined = owners(ptr).astype(np.int64) * (int(key.max()) + 1) + key
    order = np.argsort(combined, kind="stable")
    if later_keys and not np.diff(combined[order]).all():
        return np.lexsort((*reversed(later_keys), combined))
    return order


def _actions(explicit: Explicit, n_choices: Ints) -> tuple[Ints | None, Labels]:
    """Return the action of each choice, or None if it is its place, and the actions' labels.

    A choice without a name is called by its place among the choices of its state. A name that a
    state repeats gets a number, as in ``"go (2)"``.
    """
    most_choices = max(int(n_choices.max()), 1)
    _check_action_count(most_choices)
    names = explicit.action_names
    if explicit.action is None or not any(names) or not explicit.n_choices:
        return None, range(most_choices)

    # A choice's code is the first place of its name, or else follows those by its own place.
    first_places: dict[str, int] = {}
    code_of_name = np.array([first_places.setdefault(name, k) for k, name in enumerate(names)])
    is_unnamed = np.array([not name for name in names])[explicit.action]
    place = np.arange(explicit.n_choices) - np.repeat(explicit.state_ptr[:-1], n_choices)
    code = np.where(is_unnamed, len(names) + place, code_of_name[explicit.action])

    n_codes = len(names) + most_choices
    keys, key_of_choice = _distinct(_earlier_repeats(explicit.state_ptr, code) * n_codes + code)
    _check_action_count(len(keys))
    found: list[Hashable] = []
    for key in keys.tolist():
        repeats, own_code = divmod(key, n_codes)
        name = names[own_code] if own_code < len(names) else own_code - len(names)
        found.append(f"{name} ({repeats + 1})" if repeats else name)
    if len(set(found)) < len(found):
        raise ModelError(
            "a state repeats an action's name, and its numbered form is taken too. Give that "
            "state's actions distinct names in the source model"
        )
    labels = tuple(sorted(found, key=natural_order))
    action_of_key = np.array(list(map(finder(labels), found)), np.int64)
    return action_of_key[key_of_choice], unless_default(labels)


def _check_action_count(count: int) -> None:
    if count > MAX_ACTIONS:
        raise ModelError(f"there are {count:,} different actions; the limit is {MAX_ACTIONS:,}")


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, and the place of each key among them."""
    if keys.max() > len(keys):
        return np.unique(keys, return_inverse=True)
    occurs = np.bincount(keys) > 0  # Counting is ten times as quick as sorting.
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[keys]


def _earlier_repeats(state_ptr: Ints, code: Ints) -> Ints:
    """Count, for each choice, the earlier ones of the same state that have the same code."""
    repeats = np.zeros(len(code), np.int64)
    order = _order_within(state_ptr, code)
    if order is None:
        return repeats
    opens_run = np.ones(len(code) + 1, bool)
    opens_run[1:-1] = np.diff(code[order]) != 0
    opens_run[state_ptr] = True
    places = np.arange(len(code))
    repeats[order] = places - np.maximum.accumulate(np.where(opens_run[:-1], places, 0))
    return repeats
