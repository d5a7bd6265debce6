"""Turn columns of labels into columns of indices."""

from collections.abc import Hashable, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np

from rsmdp._core import Ints, ModelError
from rsmdp._labels import Labels, did_you_mean, finder, natural_order, without_numpy
from rsmdp.model._checks import check_labels


def holds_labels(column: Any) -> bool:
    """Whether a column, or the one value that stands for it, holds anything but numbers."""
    if getattr(getattr(column, "dtype", None), "kind", "O") in "biuf":
        return False
    items = column if is_column(column) else [column]
    return not all(issubclass(kind, Number | np.bool_) for kind in set(map(type, items)))


def is_column(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | frozenset)


def numbered(
    columns: Mapping[str, Any], labels: Any, name: str, item: str = "outcome"
) -> tuple[list[Any], Labels]:
    """Return the columns as indices into the given ``labels``, or else into theirs, sorted."""
    codes: dict[Hashable, int] = {}
    coded: list[Ints] = []
    for role, column in columns.items():
        cells = column if is_column(column) else [column]
        cells = cells.tolist() if hasattr(cells, "tolist") else cells
        try:
            found = np.fromiter((codes.setdefault(each, len(codes)) for each in cells), np.int32)
        except TypeError:
            raise ModelError(
                f"{role} must hold hashable labels, such as text, numbers or tuples; not lists"
            ) from None
        coded.append(found if is_column(column) else found[0])
    distinct = list(map(without_numpy, codes))

    def refuse(code: int, cause: str) -> ModelError:
        role, column = next(
            pair for pair in zip(columns, coded, strict=True) if np.any(pair[1] == code)
        )
        return ModelError(
            f"{item} {np.argmax(column == code)}: {role} is {distinct[code]!r:.60}, {cause}"
        )

    for code, label in enumerate(distinct):
        if (label != label) is not False:  # NaN, and the NA of pandas.
            raise refuse(code, "which marks a missing value; expected a label")
    if labels is None:
        labels = sorted(distinct, key=natural_order)
    labels = list(labels) if isinstance(labels, Iterator) else labels
    labels = check_labels(labels, len(labels) if hasattr(labels, "__len__") else 0, name)
    places = list(map(finder(labels), distinct))
    if None in places:
        code = places.index(None)
        raise refuse(code, f"which is not in {name}{did_you_mean(distinct[code], labels)}")
    return [np.array(places, np.int32)[column] for column in coded], labels


def numbered_ids(
    state: Any,
    action: Any,
    next_state: Any,
    state_labels: Any,
    action_labels: Any,
    item: str = "outcome",
) -> tuple[Any, ...]:
    """Return the same five with indices in the columns. Columns of numbers are indices already."""
    if holds_labels(state) or holds_labels(next_state):
        both = {"state": state, "next_state": next_state}
        (state, next_state), state_labels = numbered(both, state_labels, "state_labels", item)
        if not holds_labels(both["next_state"]) and not np.isin(next_state, state).any():
            raise ModelError("state holds text or other labels, but next_state only other numbers")
    if holds_labels(action):
        (action,), action_labels = numbered(
            {"action": action}, action_labels, "action_labels", item
        )
    return state, action, next_state, state_labels, action_labels
