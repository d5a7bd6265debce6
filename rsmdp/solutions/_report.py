"""A table of decisions in the model's own terms."""

from collections.abc import Hashable, Mapping

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp._labels import Labels, Names, label_array, unused_name, variable_columns
from rsmdp.policies import StaticPolicy

#: The columns of a table, by title.
Report = dict[str, np.ndarray]

# With fewer rows than one in this many labels, only the labels of those rows are converted.
_LABELS_PER_ROW = 8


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
    columns = dict(before)
    reserved = {"action", *after}

    def add(kind: str, title: str, values: np.ndarray) -> None:
        columns[unused_name(title, {*reserved, *columns}, f"{kind} ")] = values

    for title, values in _label_columns(names.states, names.state_variables, states).items():
        add("state", title, values)

    is_terminal = np.isin(states, () if terminal is None else terminal)
    is_random = rules.ndim == 2
    if is_random:
        choices = (chances_by_label(names.actions, rule) for rule in rules)
        actions = np.fromiter(choices, object, len(rules))
    else:
        actions = label_array(names.actions)[rules]
    columns["action"] = _blanked(actions, is_terminal)

    if not is_random and len(names.action_variables or ()) > 1:
        for title, values in _label_columns(names.actions, names.action_variables, rules).items():
            add("action", title, _blanked(values, is_terminal))
    return columns | after


def plan_report(plan: StaticPolicy, names: Names, terminal: Ints | None, rows: Ints) -> Report:
    """Return these rows of a plan's table, where each decision is followed by its switches."""
    usual = plan.actions.reshape(-1, *plan.actions.shape[2:])
    cells = np.append(np.arange(len(usual)), plan.switch_cell)
    entries = np.argsort(cells, kind="stable")[rows]
    times, states = np.divmod(cells[entries], len(names.states))

    after = {}
    if plan.uses_reward:
        rules = np.append(usual, plan.switch_action)[entries]
        levels = np.append(np.full(len(usual), -np.inf), plan.switch_level)
        after["accumulated_from"] = levels[entries]
    else:
        rules = usual[cells[entries]]
    return report(names, terminal, {"time": times}, states, rules, after)


def chances_by_label(actions: Labels, chances: Floats) -> dict[Hashable, float]:
    """Return the probability of each action that may be taken."""
    return {actions[k]: float(chances[k]) for k in np.flatnonzero(chances).tolist()}


def _label_columns(labels: Labels, variables: tuple[str, ...] | None, indices: Ints) -> Report:
    """Return the labels at these indices: a column for each variable, or else a single one."""
    if 0 < len(indices) < len(labels) // _LABELS_PER_ROW:
        labels = [labels[k] for k in indices]
        indices = np.arange(len(indices))
    columns = variable_columns(labels, variables) if variables else {"state": label_array(labels)}
    return {title: values[indices] for title, values in columns.items()}


def _blanked(values: np.ndarray, blank: Bools) -> np.ndarray:
    return np.where(blank, np.array(None), values) if blank.any() else values


def noun_of_rows(row: Mapping[str, object]) -> str:
    """Return what people call the optimum in a row of a sweep."""
    columns = list(row)
    results = columns[columns.index("lower") :]  # A model's parameter may be called "cost" too.
    if "cost" in results:
        noun = "cost"
    elif "gain" in row:
        noun = "gain"
    else:
        noun = "value"

    if row.get("criterion") == "timed_average":
        return f"{noun} per unit of time"
    if noun == "cost" and "gain" in row:
        return "cost per step"
    return noun
