"""Further costs: named numbers for each outcome, beside the reward, on which a limit can be set."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    Bools,
    Floats,
    Graph,
    Ints,
    ModelError,
    Table,
    frozen,
    real_array,
    segment_of,
)
from rsmdp._labels import Label, Names, by_label, state_values
from rsmdp.model._checks import bad_reward, first_bad_reward
from rsmdp.model._closing import with_sink

#: An array, a mapping from states' labels, or a function of a state, an action and the next state.
CostLike: TypeAlias = ArrayLike | Mapping[Label, float] | Callable[[Label, Label, Label], float]
#: A label, a collection of them, an (S,) mask, or a function that tells whether a label is one.
StateSet: TypeAlias = Label | Iterable[Label] | Bools | Callable[[Label], bool]

#: The start of the title of a further cost's column in a table.
COST_PREFIX = "cost:"
# Environments report a cost in ``info`` under its name, so it must leave their own keys alone.
_INFO_KEYS = ("action_mask", "action_taken", "episode", "final_obs", "final_info")


def check_cost_name(name: object) -> str:
    """Return ``name`` if it can name a cost."""
    if isinstance(name, str):
        is_one_line = name != "" and name == name.strip() and name.isprintable()
        if is_one_line and not name.startswith("_") and name not in _INFO_KEYS:
            return name
    raise ModelError(
        f"{name!r:.60} cannot name a cost; expected one line of text that does not start with "
        f"_ and is none of {', '.join(_INFO_KEYS)}"
    )


def read_cost(name: str, given: CostLike, table: Table, names: Names, terminal: Ints) -> Floats:
    """Return one number for each outcome. The stand-ins of the ``terminal`` states cost nothing."""
    if callable(given):
        given = _called_on_outcomes(given, table, names, terminal)
    else:
        given = by_label(given, names)
        if isinstance(given, Mapping):
            given = state_values(name, given, names)

    cost = _for_each_outcome(name, real_array(name, given), table, names)
    cost[table.outcome_ptr[terminal]] = 0

    bad = first_bad_reward(cost)
    if bad is not None:
        place = names.row(table, segment_of(table.row_ptr, bad))
        cause = bad_reward(abs(cost[bad])).replace("the reward", f"the size of the cost {name}")
        raise ModelError(f"{place}: {cause}")
    return frozen(cost, float)


def _called_on_outcomes(
    cost: Callable[[Label, Label, Label], float], table: Table, names: Names, terminal: Ints
) -> list[float]:
    """Call a function with the labels of each outcome, but for the stand-ins."""
    counts = np.diff(table.row_ptr)
    states = np.repeat(table.row_state, counts).tolist()
    actions = np.repeat(table.row_action, counts).tolist()
    skipped = set(terminal.tolist())

    costs: list[float] = []
    for state, action, successor in zip(states, actions, table.successor.tolist(), strict=True):
        if state in skipped:
            costs.append(0)
        else:
            costs.append(cost(names.states[state], names.actions[action], names.states[successor]))
    return costs


def _for_each_outcome(name: str, array: np.ndarray, table: Table, names: Names) -> Floats:
    """Return a new array, from one for the outcomes, the states or the states and actions."""
    if array.shape == (table.n_outcomes,):
        return array.astype(float)

    shape = (table.n_states, len(names.actions))
    if array.shape not in ((), shape[:1], shape):
        raise ModelError(
            f"{name} has shape {array.shape}; expected (S, A) = {shape}, (S,), or one entry for "
            f"each of the {table.n_outcomes:,} outcomes"
        )
    return np.repeat(for_each_row(array, table, names).astype(float), np.diff(table.row_ptr))


def for_each_row(array: np.ndarray, table: Table, names: Names) -> np.ndarray:
    """Return each row's entry of a number, an (S,) array or an (S, A) array."""
    if array.ndim == 1:
        array = array[:, None]
    grid = np.broadcast_to(array, (table.n_states, len(names.actions)))
    return grid[table.row_state, table.row_action]


def entry_indicator(states: StateSet, table: Table, names: Names, initial: Floats) -> Floats:
    """Return 1 for each outcome that enters these states, provided that can happen only once."""
    inside = _state_mask(states, names)
    starts_inside = inside & (initial > 0)
    if starts_inside.any():
        raise ModelError(
            f"the process may start in {names.state(int(starts_inside.argmax()))}, which is to be "
            "reached, so no step would count that visit. Start outside these states; see "
            "with_initial"
        )

    enters = inside[table.successor] & ~inside[table.sources()]
    enters_in_one_step = np.logical_or.reduceat(enters, table.outcome_ptr[:-1])
    graph = Graph(with_sink(table))
    can_enter = graph.reaches(graph.table.padded(enters_in_one_step))

    can_enter_again = enters & ~table.terminations() & can_enter[table.successor]
    if can_enter_again.any():
        state = int(table.successor[can_enter_again.argmax()])
        raise ModelError(
            f"from {names.state(state)} the process can leave these states and enter them again, "
            "so a cost would count visits and not give a chance. End the process there, or "
            "remember the visit in the state"
        )
    return enters.astype(float)


def _state_mask(states: StateSet, names: Names) -> Bools:
    n_states = len(names.states)
    if callable(states):
        return np.array([bool(states(label)) for label in names.states])
    if isinstance(states, np.ndarray) and states.dtype == bool and states.shape == (n_states,):
        return states

    is_one_label = (
        names.find_state(states) is not None or isinstance(states, str) or not np.iterable(states)
    )
    labels = [states] if is_one_label else states
    return np.isin(np.arange(n_states), [names.state_index(label) for label in labels])
