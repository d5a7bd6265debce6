"""Solutions as JSON and CSV, for people and other programs to read."""

import dataclasses
import json
import math
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import internals
from rsmdp._files import FilePath, atomic_write
from rsmdp.io._cells import csv_line
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_of

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_INFINITIES = {math.inf: "Infinity", -math.inf: "-Infinity"}


def json_text(value: object) -> str:
    """Return strict JSON. Infinities become ``"Infinity"`` and ``"-Infinity"``, and NaN null."""
    return json.dumps(_plain(value), allow_nan=False)


def solution_json(solution: Solution) -> str:
    """Return every field of a solution, and its policy again with the model's labels."""
    criterion = criterion_of(solution)
    fields = {"criterion": criterion.name, "risk": criterion.risk, **_fields(solution)}
    labels = internals(solution).decisions(map(_plain, solution.action_labels))
    policy = internals(solution).as_policy()
    if not policy.mixture:
        is_one_rule = criterion.stationary or (
            isinstance(solution.policy, np.ndarray) and policy.is_stationary
        )
        fields["policy_labels"] = labels[0] if is_one_rule else labels
    if hasattr(solution, "start_dependent"):
        fields["start_dependent"] = solution.start_dependent
    return json_text(fields)


def write_solution_csv(solution: Solution, path: FilePath) -> None:
    """Write one row for each decision, with the model's labels."""
    labels = (*solution.state_labels, *solution.action_labels)
    with atomic_write(path) as file:
        if not all(str(label).isascii() for label in labels):
            file.write("\ufeff".encode())  # Without it, Excel reads UTF-8 as its own code page.
        file.writelines(csv_line(row).encode() for row in internals(solution).table())


def _fields(value: "DataclassInstance") -> dict[str, object]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _plain(value: object) -> object:
    """Return what `json` can write. An array of objects must hold such values already."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biuO" or (value.dtype.kind == "f" and np.isfinite(value).all()):
            return value.tolist()
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return _INFINITIES.get(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = _fields(value)
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value)
