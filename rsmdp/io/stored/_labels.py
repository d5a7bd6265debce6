"""Labels and names in an archive. They are stored as JSON, in which a list stands for a tuple."""

from collections.abc import Hashable, Sequence

import numpy as np

from rsmdp._core import MAX_ACTIONS, MAX_OUTCOMES
from rsmdp.io._labels import plain_label
from rsmdp.io.stored._archive import Archive, Json, json_entry
from rsmdp.model import check_labels


def labels_entry(labels: Sequence[Hashable]) -> np.ndarray:
    """Return the entry that keeps the labels, with their types and their order."""
    if isinstance(labels, range):
        return json_entry({"range": [labels.start, labels.stop, labels.step]})
    return json_entry([plain_label(label) for label in labels])


def read_labels(archive: Archive, name: str) -> Sequence[Hashable]:
    """Return the labels of an entry made by `labels_entry`."""
    stored = archive.json(name)
    labels: Sequence[Hashable]
    if isinstance(stored, dict):
        labels = range(*stored["range"])
    elif isinstance(stored, list):
        labels = tuple(map(_with_tuples, stored))
    else:
        raise ValueError("the labels are not a list")
    limit = MAX_ACTIONS if name.endswith("action_labels") else MAX_OUTCOMES
    if not 0 < len(labels) <= limit:
        raise ValueError(f"{name} has {len(labels):,} entries; expected 1 to {limit:,}")
    return check_labels(labels, len(labels), name)


def read_names(archive: Archive, name: str) -> tuple[str, ...] | None:
    """Return an optional entry that lists names, such as those of the state's variables."""
    if name not in archive:
        return None
    names = archive.json(name)
    if not isinstance(names, list) or any(type(each) is not str for each in names):
        raise ValueError(f"{name} is not a list of names")
    return tuple(names)


def _with_tuples(value: Json) -> Hashable:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
