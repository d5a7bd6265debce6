"""Turn columns of labels into columns of indices."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._core import Ints, ModelError
from rsmdp._labels import Label, Labels, did_you_mean, finder, natural_order, without_numpy
from rsmdp.model._checks import check_labels

#: A column as a user gives it: any collection of labels or numbers, or one that stands for all.
Column: TypeAlias = Any
#: The keyword arguments of one of the builders from columns, such as `MDP.from_outcomes`.
BuilderArguments: TypeAlias = dict[str, Any]


class NumberedIds(NamedTuple):
    """Three columns of indices, and the labels that these stand for if there are any."""

    state: Column
    action: Column
    next_state: Column
    state_labels: Iterable[Label] | None
    action_labels: Iterable[Label] | None


def numbered_ids(
    state: Column,
    action: Column,
    next_state: Column,
    state_labels: Iterable[Label] | None,
    action_labels: Iterable[Label] | None,
    item: str = "outcome",
) -> NumberedIds:
    """Return the same five with indices in the columns. Columns of numbers are indices already."""
    if _holds_labels(state) or _holds_labels(next_state):
        both = {"state": state, "next_state": next_state}
        (state, next_state), state_labels = numbered(both, state_labels, "state_labels", item)
        if not _holds_labels(both["next_state"]) and not np.isin(next_state, state).any():
            raise ModelError("state holds text or other labels, but next_state only other numbers")
    if _holds_labels(action):
        [action], action_labels = numbered({"action": action}, action_labels, "action_labels", item)
    return NumberedIds(state, action, next_state, state_labels, action_labels)


def numbered(
    columns: Mapping[str, Column], labels: Iterable[Label] | None, name: str, item: str = "outcome"
) -> tuple[list[Ints], Labels]:
    """Return the columns as indices into the given ``labels``, or else into theirs, sorted.

    Errors call the labels ``name``, and one entry of a column an ``item``.
    """
    # A label's code is its rank in order of first appearance.
    codes: dict[Hashable, int] = {}
    coded = {role: _encode(role, column, codes) for role, column in columns.items()}
    distinct = [without_numpy(label) for label in codes]

    def error(code: int, cause: str) -> ModelError:
        role = next(role for role, column in coded.items() if np.any(column == code))
        first = np.argmax(coded[role] == code)
        return ModelError(f"{item} {first}: {role} is {distinct[code]!r:.60}, {cause}")

    for code, label in enumerate(distinct):
        if (label != label) is not False:  # NaN, and the NA of pandas.
            raise error(code, "which marks a missing value; expected a label")

    if labels is None:
        labels = sorted(distinct, key=natural_order)
    elif isinstance(labels, Iterator):
        labels = list(labels)
    count = len(labels) if isinstance(labels, Sized) else 0
    checked = check_labels(labels, count, name)

    indices = list(map(finder(checked), distinct))
    if None in indices:
        code = indices.index(None)
        raise error(code, f"which is not in {name}{did_you_mean(distinct[code], checked)}")
    index_of_code = np.array(indices, np.int32)
    return [index_of_code[column] for column in coded.values()], checked


def _encode(role: str, column: Column, codes: dict[Hashable, int]) -> Ints:
    """Return the code of each cell, or of a single value. New labels are added to ``codes``."""
    cells = column if _is_collection(column) else [column]
    if hasattr(cells, "tolist"):
        cells = cells.tolist()
    try:
        coded = np.fromiter((codes.setdefault(cell, len(codes)) for cell in cells), np.int32)
    except TypeError:
        raise ModelError(
            f"{role} must hold hashable labels, such as text, numbers or tuples; not lists"
        ) from None
    return coded if _is_collection(column) else coded[0]


def _holds_labels(column: Column) -> bool:
    """Whether a column, or the one value that stands for it, holds anything but numbers."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "kind", "O") in "biuf":
        return False
    cells = column if _is_collection(column) else [column]
    return not all(issubclass(kind, Number | np.bool_) for kind in set(map(type, cells)))


def _is_collection(column: Column) -> bool:
    """Text and frozen sets can be iterated, but each is one label."""
    return np.iterable(column) and not isinstance(column, str | bytes | frozenset)
