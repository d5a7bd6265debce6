"""Check a stationary policy and turn it into rows of a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._errors import ModelError
from rsmdp._types import Floats, Ints
from rsmdp.model._checks import SUM_TOLERANCE, Names, bad_probability, numbers
from rsmdp.model._table import Table


def policy_rows(table: Table, names: Names, policy: Any) -> tuple[Ints, Floats | None]:
    """Return the rows that an (S,) or (S, A) policy uses, and their weights if it is (S, A)."""
    array = numbers(policy, "policy")
    n_states, n_actions = len(names.states), len(names.actions)
    if array.shape == (n_states,):
        valid = (array >= 0) & (array < n_actions) & (array == np.floor(array))
        if not valid.all():
            state = int(np.argmin(valid))
            raise ModelError(
                f"policy, {names.state(state)}: the action is {array[state]}; expected an "
                f"action index from 0 to {n_actions - 1}"
            )
        return available_rows(table, names, np.arange(n_states), array.astype(np.int64)), None
    if array.shape != (n_states, n_actions):
        hint = ". Check the axis order" * (array.shape == (n_actions, n_states))
        raise ModelError(
            f"policy has shape {array.shape}; expected ({n_states},) action indices or "
            f"({n_states}, {n_actions}) probabilities{hint}"
        )
    if not (valid := np.isfinite(array) & (array >= 0)).all():
        state, action = np.argwhere(~valid)[0].tolist()
        cause = bad_probability(array[state, action])
        raise ModelError(f"policy, {names.pair(state, action)}: {cause}")
    totals = array.sum(axis=1, dtype=np.float64)
    if (wrong := np.abs(totals - 1) > SUM_TOLERANCE).any():
        state = int(np.argmax(wrong))
        raise ModelError(
            f"policy, {names.state(state)}: the probabilities sum to {totals[state]:.9g}, not 1"
        )
    states, actions = np.nonzero(array)
    return available_rows(table, names, states, actions), array[states, actions] / totals[states]


def policy_table(table: Table, names: Names, policy: Any) -> Table:
    """Return the table with one row for each state that following ``policy`` leaves."""
    rows, weights = policy_rows(table, names, policy)
    chosen = table.select_rows(rows)
    only_action = np.zeros(table.n_states, np.int32)
    if weights is None or len(rows) == table.n_states:
        return replace(chosen, row_action=only_action)
    probability = chosen.probability * np.repeat(weights, np.diff(chosen.row_ptr))
    return Table(
        np.arange(table.n_states + 1),
        only_action,
        chosen.outcome_ptr,
        chosen.successor,
        np.maximum(probability, np.finfo(float).smallest_subnormal),
        np.zeros(table.n_states),
        chosen.rewards(),
        chosen.terminated,
    )


def available_rows(
    table: Table, names: Names, states: Ints, actions: Ints, place: str = "policy"
) -> Ints:
    """Return the row of each state and action, or say which one ``place`` may not take."""
    rows = table.find_rows(states, actions)
    if (rows < 0).any():
        first = int(np.argmin(rows))
        raise ModelError(
            f"{place}, {names.pair(states[first], actions[first])}: the action is not available "
            "in that state"
        )
    return rows
