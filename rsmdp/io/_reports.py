"""Solutions as JSON and CSV, for people and other programs to read."""

import dataclasses
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rsmdp.io._atomic import FilePath, atomic_write
from rsmdp.io._cells import csv_line
from rsmdp.io._kinds import kind_of
from rsmdp.model._plans import StaticSolution
from rsmdp.model._solutions import Solution


def is_solution(value: object) -> bool:
    return isinstance(value, Solution | StaticSolution)


def json_text(value: Any) -> str:
    """Return strict JSON. Infinities become ``"Infinity"`` and ``"-Infinity"``, and NaN null."""
    return json.dumps(_plain(value), allow_nan=False)


def solution_json(solution: Any) -> str:
    """Return every field of a solution, and its policy again with the model's labels."""
    static = isinstance(solution, StaticSolution)
    risk = "whole return" if static else "nested"
    fields = {"criterion": kind_of(solution), "risk": risk, **_fields(solution)}
    labels = np.fromiter(map(_plain, solution.action_labels), object)
    fields["policy_labels"] = labels[solution.policy.actions if static else solution.policy]
    if hasattr(solution, "start_dependent"):
        fields["start_dependent"] = solution.start_dependent
    return json_text(fields)


def write_solution_csv(solution: Any, path: FilePath) -> None:
    """Write one row for each decision, with the model's labels."""
    labels = (*solution.state_labels, *solution.action_labels)
    rows = _plan_rows(solution) if isinstance(solution, StaticSolution) else _rows(solution)
    with atomic_write(path) as file:
        if not all(str(label).isascii() for label in labels):
            file.write("\ufeff".encode())  # Without it, Excel reads UTF-8 as its own code page.
        file.writelines(csv_line(row).encode() for row in rows)


def _rows(solution: Any) -> Iterator[Iterable[object]]:
    names = [
        name for name in ("gain", "bias", "value", "lower", "upper") if hasattr(solution, name)
    ]
    timed = solution.policy.ndim == 2
    yield ["time"] * timed + ["state", "action", *names]
    policy = np.atleast_2d(solution.policy)
    arrays = [np.atleast_2d(getattr(solution, name)) for name in names]
    for time in range(len(policy)):
        actions = (solution.action_labels[action] for action in policy[time].tolist())
        numbers = (array[time].tolist() for array in arrays)
        for row in zip(solution.state_labels, actions, *numbers, strict=True):
            yield (time,) * timed + row


def _plan_rows(solution: StaticSolution) -> Iterator[Iterable[object]]:
    """A row with a level applies once the accumulated reward has reached it."""
    plan, states, actions = solution.policy, solution.state_labels, solution.action_labels
    yield "time", "state", "accumulated_from", "action", "start_value", "start_lower", "start_upper"
    result = (solution.value, solution.lower, solution.upper)
    edges = np.searchsorted(plan.switch_cell, np.arange(plan.actions.size + 1))
    for cell, action in enumerate(plan.actions.ravel().tolist()):
        time, state = divmod(cell, len(states))
        yield time, states[state], None, actions[action], *result
        for k in range(edges[cell], edges[cell + 1]):
            yield time, states[state], plan.switch_level[k], actions[plan.switch_action[k]], *result


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _plain(value: Any) -> Any:
    """Return what `json` can write. An array of objects must hold such values already."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biuO" or (value.dtype.kind == "f" and np.isfinite(value).all()):
            return value.tolist()
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "-" * (value < 0) + "Infinity"
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        value = _fields(value)
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value)
