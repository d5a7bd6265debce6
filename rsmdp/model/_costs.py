"""Further costs: named numbers for each outcome, beside the reward, on which a limit can be set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsmdp._core import Floats, Graph, ModelError, frozen, real_array, segment_of
from rsmdp._labels import by_label, state_values
from rsmdp.model._checks import bad_reward, first_bad_reward
from rsmdp.model._closing import with_sink

#: The start of the title of a further cost's column in a table.
COST_PREFIX = "cost:"
# Environments report a cost under its name, so it must leave these alone.
_TAKEN = ("action_mask", "action_taken", "episode", "final_obs", "final_info")


def check_cost_name(name: Any) -> str:
    if (
        not (isinstance(name, str) and name == name.strip() != "" and name.isprintable())
        or name[0] == "_"
        or name in _TAKEN
    ):
        raise ModelError(
            f"{name!r:.60} cannot name a cost; expected one line of text that does not start with "
            f"_ and is none of {', '.join(_TAKEN)}"
        )
    return name


def read_cost(model: Any, name: str, given: Any) -> Floats:
    """Return one number for each outcome."""
    table, names = model._table, model._names
    if callable(given):
        ids = zip(*(each.tolist() for each in model._outcome_columns()), strict=True)
        ends = set(model._terminal.tolist())
        given = [
            0 if s in ends else given(names.states[s], names.actions[a], names.states[after])
            for s, a, after in ids
        ]
    elif isinstance(given := by_label(given, names), Mapping):
        given = state_values(name, given, names)
    array, shape = real_array(name, given), (model.n_states, model.n_actions)
    if array.shape == (table.n_outcomes,):
        cost = array.astype(float)
    elif array.shape in ((), shape[:1], shape):
        grid = np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
        cost = np.repeat(
            grid[table.row_state, table.row_action].astype(float), np.diff(table.row_ptr)
        )
    else:
        raise ModelError(
            f"{name} has shape {array.shape}; expected (S, A) = {shape}, (S,), or one entry for "
            f"each of the {table.n_outcomes:,} outcomes"
        )
    cost[table.outcome_ptr[model._terminal]] = 0
    if (bad := first_bad_reward(cost)) is not None:
        place = names.row(table, segment_of(table.row_ptr, bad))
        raise ModelError(
            f"{place}: "
            f"{bad_reward(abs(cost[bad])).replace('the reward', f'the size of the cost {name}')}"
        )
    return frozen(cost, float)


def entering(model: Any, states: Any) -> Floats:
    """Return 1 for each outcome that enters these states, provided that can happen only once."""
    table, names = model._table, model._names
    if callable(states):
        inside = np.array([bool(states(label)) for label in names.states])
    elif (
        isinstance(states, np.ndarray)
        and states.dtype == bool
        and states.shape == (model.n_states,)
    ):
        inside = states
    else:
        is_one = (
            names.find_state(states) is not None
            or isinstance(states, str)
            or not np.iterable(states)
        )
        places = [names.state_index(label) for label in ([states] if is_one else states)]
        inside = np.isin(np.arange(model.n_states), places)
    if (starts := inside & (model.initial > 0)).any():
        raise ModelError(
            f"the process may start in {names.state(int(starts.argmax()))}, which is to be "
            "reached; see with_initial"
        )
    enters, graph = inside[table.successor] & ~inside[table.sources()], Graph(with_sink(table))
    can_enter = graph.reaches(
        graph.table.padded(np.logical_or.reduceat(enters, table.outcome_ptr[:-1]))
    )
    if (again := enters & ~table.terminations() & can_enter[table.successor]).any():
        raise ModelError(
            f"from {names.state(int(table.successor[again.argmax()]))} the process can leave these "
            "states and enter them again, so a cost would count visits and not give a chance. End "
            "the process there, or remember the visit in the state"
        )
    return enters.astype(float)
