"""A table of decisions in the model's own terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsmdp._core import Ints
from rsmdp._labels import Labels, Names, label_array, unused_name, variable_columns

Report = dict[str, np.ndarray]


def report(
    names: Names,
    terminal: Ints | None,
    before: Report,
    states: Ints,
    rules: np.ndarray,
    after: Report,
) -> Report:
    """Put columns for the states, and for their actions or (N, A) probabilities, between others.

    Several action variables get a column each, beside the action.
    """
    columns, taken = dict(before), {*before, "action", *after}

    def add(kind: str, found: Report) -> None:
        for name, values in found.items():
            columns[unused_name(name, {*taken, *columns}, f"{kind} ")] = values

    add("state", _labelled(names.states, names.state_variables, states))
    is_terminal = np.isin(states, () if terminal is None else terminal)
    if rules.ndim == 2:
        mixes = ({names.actions[k]: float(p[k]) for k in np.flatnonzero(p).tolist()} for p in rules)
        actions, parts = np.fromiter(mixes, object, len(rules)), {}
    else:
        actions, variables = label_array(names.actions)[rules], names.action_variables
        parts = _labelled(names.actions, variables, rules) if len(variables or ()) > 1 else {}
    columns["action"] = _blanked(actions, is_terminal)
    add("action", {name: _blanked(values, is_terminal) for name, values in parts.items()})
    return columns | after


def _labelled(labels: Labels, variables: tuple[str, ...] | None, ids: Ints) -> Report:
    if 0 < len(ids) < len(labels) // 8:  # A few rows of a large model.
        labels, ids = [labels[k] for k in ids], np.arange(len(ids))
    columns = variable_columns(labels, variables) if variables else {"state": label_array(labels)}
    return {name: values[ids] for name, values in columns.items()}


def _blanked(values: np.ndarray, blank: np.ndarray) -> np.ndarray:
    return np.where(blank, np.array(None), values) if blank.any() else values


def noun_of_rows(row: Mapping[str, Any]) -> str:
    """Return what people call the optimum in a row of a sweep."""
    columns = list(row)
    noun = (
        "cost"
        if "cost" in columns[columns.index("lower") :]
        else "gain"
        if "gain" in row
        else "value"
    )
    if row.get("criterion") == "timed_average":
        return f"{noun} per unit of time"
    return "cost per step" if noun == "cost" and "gain" in row else noun
