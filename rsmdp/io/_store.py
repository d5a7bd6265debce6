"""Models and solutions in one versioned ``.npz`` format, with no pickle.

Every file has the entries ``format`` (``"rsmdp"``), ``format_version`` and ``kind``. A solution
has an entry for each public field; ``docs/formats.md`` lists those of a model. A change of meaning
needs a new version, and a new folder of sample files in the tests.
"""

import dataclasses
import os
import types
import typing
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsmdp._core import Bools, Floats, Ints, ModelError
from rsmdp._files import FilePath, atomic_write, check_arguments
from rsmdp._labels import printable
from rsmdp.io._archive import MAX_BYTES, Archive, Refusal, json_entry, opened
from rsmdp.io._labels import labels_to_json
from rsmdp.io._source import naming
from rsmdp.io._stored_model import model_entries, read_labels, read_variables, stored_model
from rsmdp.model import AnyModel, Model, ModelLike, as_model
from rsmdp.policies import MixedPolicy, StaticPolicy
from rsmdp.solutions import THIS_POLICY, Certificate, Solution
from rsmdp.solvers import CRITERIA, AnySolution, criterion_of

#: The newest version. A file gets the oldest one that can hold it, so that older releases read it.
FORMAT_VERSION = 2
# What came with version 2: these entries, and the kinds of solution that are not these.
_SECOND_ENTRIES = ("rate", "duration", "costs", "sets", "policy.step")
_FIRST_KINDS = ("model", "average", "discounted", "horizon", "total", "static")
_SCALARS: dict[Any, str] = {bool: "b", int: "iu", float: "f", str: "U"}
_ARRAYS: dict[Any, str] = {Bools: "b", Ints: "iu", Floats: "f", NDArray[Any]: "iuf"}
_PARTS: dict[str, Any] = {
    "certificate": Certificate,
    "static_policy": StaticPolicy,
    "mixed_policy": MixedPolicy,
}
# Flags that a file may lack, and that are then false.
_LATER_FLAGS = ("minimize",)
# A result of `evaluate` has a kind of its own, so that no reader can take it for an optimum.
_EVALUATION = "_evaluation"
_SOLUTIONS = {c.name + end: c.solution_type for c in CRITERIA for end in ("", _EVALUATION)}


def save(obj: ModelLike | Solution, path: FilePath) -> None:
    """Store a model, an environment's model or a solution at exactly ``path``.

    A failed write leaves an existing file as it was.
    """
    check_arguments(obj, path, "save")
    if isinstance(obj, Solution):
        kind = criterion_of(obj).name + _EVALUATION * (obj.bounds_cover == THIS_POLICY)
        entries = dict(_field_entries(obj, ""))
    elif isinstance(obj, Model) or hasattr(obj, "unwrapped") or hasattr(obj, "P"):
        kind, entries = "model", model_entries(as_model(obj))
    else:
        raise ValueError(f"save stores a model or a solution, not {type(obj).__name__}")
    if sum(np.asarray(entry).nbytes + 1024 for entry in entries.values()) > MAX_BYTES:
        raise ValueError(f"the {kind} is too large: a file's limit is {MAX_BYTES >> 30} GiB")
    is_first = kind.removesuffix(_EVALUATION) in _FIRST_KINDS and entries.keys().isdisjoint(
        _SECOND_ENTRIES
    )
    entries = {"format": "rsmdp", "format_version": 1 if is_first else 2, "kind": kind, **entries}
    with atomic_write(path) as file:
        np.savez(file, **entries)


def load(path: FilePath) -> AnyModel | AnySolution:
    """Return the model or solution that `save` stored, after checking it. No code is run.

    Raises:
        ModelError: The file is damaged, too large, not from rsmdp, or from a newer version.
    """
    name = printable(os.fsdecode(path))
    with open(path, "rb") as file:
        start = file.read(4)
        if not start.startswith(b"PK"):
            found = "not an rsmdp .npz file; read a table with read_csv" if start else "empty"
            raise ModelError(f"{name}: the file is {found}")
        with naming(path), opened(file) as archive:
            return read_stored(archive)


def read_stored(archive: Archive) -> Any:
    """Return what `save` put into an open archive."""
    if refusal := _refusal(archive):
        raise Refusal(refusal)
    return _read(archive)


def _refusal(archive: Archive) -> str:
    marked = "format" in archive and "format_version" in archive
    if not marked or archive.scalar("format", "U") != "rsmdp":
        return (
            "the file was not written by rsmdp.save. For arrays of your own, use rsmdp.read, or "
            "numpy.load and MDP.from_arrays; for a workbook, save a sheet as CSV"
        )
    if (version := archive.scalar("format_version", "iu")) < 1:
        raise ValueError(f"format_version is {version}")
    if version > FORMAT_VERSION:
        return (
            f"the file has format version {version}, from a newer rsmdp; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade rsmdp"
        )
    if (kind := archive.scalar("kind", "U")) not in ("model", *_SOLUTIONS):
        return f"the file holds an unknown kind of result, {kind[:40]!r}. Try a newer rsmdp"
    return ""


def _read(archive: Archive) -> Any:
    if (kind := archive.scalar("kind", "U")) == "model":
        return stored_model(archive)
    solution = _read_fields(archive, _SOLUTIONS[kind], "")
    solution._check()
    return solution


def _field_entries(value: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield an entry for each field that is not None, and for the fields of a part."""
    for name, hints in _hints(type(value)).items():
        content, entry = getattr(value, name), prefix + name
        if content is None or (content is False and name in _LATER_FLAGS):
            continue
        if name.endswith(("_labels", "_variables")):
            yield entry, json_entry(labels_to_json(content))
        elif isinstance(content, dict):
            yield entry, json_entry(content)
        elif name == "plans":
            yield entry, len(content)
            for k, plan in enumerate(content):
                yield from _field_entries(plan, f"{entry}.{k}.")
        elif kind := next((kind for kind, part in _PARTS.items() if type(content) is part), None):
            yield entry, kind
            yield from _field_entries(content, entry + ".")
        else:
            array = np.asarray(content, float if hints[0] in (float, Floats) else None)
            if array.dtype.hasobject:
                raise ValueError(f"cannot store {entry}, which holds {type(content).__name__}")
            yield entry, array


def _read_fields(archive: Archive, kind: Any, prefix: str) -> Any:
    values: dict[str, Any] = {}
    for name, hints in _hints(kind).items():
        entry = prefix + name
        if entry not in archive and types.NoneType in hints:
            values[name] = None
        elif entry not in archive and name in _LATER_FLAGS:
            values[name] = False
        elif name.endswith("_labels"):
            values[name] = read_labels(archive, entry)
        elif name.endswith("_variables"):
            values[name] = read_variables(archive, entry)
        elif hints[0] == dict[str, float]:
            values[name] = {
                str(key): float(each) for key, each in dict(archive.json(entry)).items()
            }
        elif name == "plans":
            count = archive.scalar(entry, "iu")
            values[name] = tuple(
                _read_fields(archive, StaticPolicy, f"{entry}.{k}.") for k in range(count)
            )
        elif hints[0] in _SCALARS:
            values[name] = archive.scalar(entry, _SCALARS[hints[0]])
        elif hints[0] in _ARRAYS and not (MixedPolicy in hints and f"{entry}.plans" in archive):
            values[name] = archive.array(entry, _ARRAYS[hints[0]])
        else:
            part = _PARTS.get(archive.scalar(entry, "U"))
            if part is None or part not in hints:
                raise ValueError(f"{entry} is of an unknown kind")
            values[name] = _read_fields(archive, part, entry + ".")
    return kind(**values)


def _hints(kind: Any) -> dict[str, tuple[Any, ...]]:
    """Return the types that each field may have."""
    hints, unions = typing.get_type_hints(kind), (types.UnionType, typing.Union)
    return {
        field.name: typing.get_args(hint) if typing.get_origin(hint) in unions else (hint,)
        for field in dataclasses.fields(kind)
        if field.init and (hint := hints[field.name])
    }
