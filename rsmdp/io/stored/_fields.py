"""A solution as entries of an archive, one for each field, as the field's type hint says.

A field that is itself a record, such as a policy, is a *part*. Its entry names its kind, and its
own fields follow as ``policy.actions`` and so on. A field that is None has no entry.
"""

import dataclasses
import types
import typing
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsmdp._core import Bools, Floats, Ints
from rsmdp.io.stored._archive import Archive, json_entry
from rsmdp.io.stored._labels import labels_entry, read_labels, read_names
from rsmdp.policies import MixedPolicy, StaticPolicy
from rsmdp.solutions import Certificate

Record = TypeVar("Record")
#: The types that a field may have: the members of its union, or its one type.
Hints = tuple[object, ...]

# The kinds of dtype that may stand for each type.
_SCALARS: dict[object, str] = {bool: "b", int: "iu", float: "f", str: "U"}
_ARRAYS: dict[object, str] = {Bools: "b", Ints: "iu", Floats: "f", NDArray[Any]: "iuf"}
_PARTS: dict[str, type] = {
    "certificate": Certificate,
    "static_policy": StaticPolicy,
    "mixed_policy": MixedPolicy,
}
_PART_NAMES = {part: name for name, part in _PARTS.items()}
# Flags that a file may lack, and that are then false.
_LATER_FLAGS = ("minimize",)


def field_entries(record: object, prefix: str = "") -> Iterator[tuple[str, ArrayLike]]:
    """Yield an entry for each field that is not None, and for the fields of a part."""
    for name, hints in _hints(type(record)).items():
        content = getattr(record, name)
        entry = prefix + name
        if content is None or (content is False and name in _LATER_FLAGS):
            continue
        if name.endswith(("_labels", "_variables")):
            yield entry, labels_entry(content)
        elif isinstance(content, dict):
            yield entry, json_entry(content)
        elif name == "plans":
            yield entry, len(content)
            for number, plan in enumerate(content):
                yield from field_entries(plan, f"{entry}.{number}.")
        elif type(content) in _PART_NAMES:
            yield entry, _PART_NAMES[type(content)]
            yield from field_entries(content, entry + ".")
        else:
            array = np.asarray(content, float if hints[0] in (float, Floats) else None)
            if array.dtype.hasobject:
                raise ValueError(f"cannot store {entry}, which holds {type(content).__name__}")
            yield entry, array


def read_fields(archive: Archive, kind: type[Record], prefix: str = "") -> Record:
    """Return the record of this type whose entries `field_entries` made."""
    values: dict[str, object] = {}
    for name, hints in _hints(kind).items():
        entry = prefix + name
        if entry not in archive and types.NoneType in hints:
            values[name] = None
        elif entry not in archive and name in _LATER_FLAGS:
            values[name] = False
        elif name.endswith("_labels"):
            values[name] = read_labels(archive, entry)
        elif name.endswith("_variables"):
            values[name] = read_names(archive, entry)
        elif name == "plans":
            values[name] = _read_plans(archive, entry)
        else:
            values[name] = _read_by_type(archive, entry, hints)
    return kind(**values)


def _read_plans(archive: Archive, entry: str) -> tuple[StaticPolicy, ...]:
    count = archive.scalar(entry, "iu")
    return tuple(read_fields(archive, StaticPolicy, f"{entry}.{k}.") for k in range(count))


def _read_by_type(archive: Archive, entry: str, hints: Hints) -> object:
    usual = hints[0]
    if usual == dict[str, float]:
        return {str(key): float(each) for key, each in dict(archive.json(entry)).items()}
    if usual in _SCALARS:
        return archive.scalar(entry, _SCALARS[usual])
    is_mixed = MixedPolicy in hints and f"{entry}.plans" in archive
    if usual in _ARRAYS and not is_mixed:
        return archive.array(entry, _ARRAYS[usual])
    part = _PARTS.get(archive.scalar(entry, "U"))
    if part is None or part not in hints:
        raise ValueError(f"{entry} is of an unknown kind")
    return read_fields(archive, part, entry + ".")


def _hints(kind: type) -> dict[str, Hints]:
    """Return the types that each field of a dataclass may have."""
    annotations = typing.get_type_hints(kind)
    hints = {}
    for field in dataclasses.fields(kind):
        if not field.init:
            continue
        hint = annotations[field.name]
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        hints[field.name] = typing.get_args(hint) if is_union else (hint,)
    return hints
