"""Models and solutions in one versioned ``.npz`` format, with no pickle.

Every file has the entries ``format`` (``"rsmdp"``), ``format_version`` and ``kind``. A solution
has an entry for each public field; ``docs/formats.md`` lists those of a model. A change of meaning
needs a new version, and a new folder of sample files in the tests.
"""

import os
from collections.abc import Collection
from typing import Any

import numpy as np

from rsmdp._core import ModelError, internals
from rsmdp._files import FilePath, atomic_write, check_arguments
from rsmdp._labels import printable
from rsmdp.certificates import witnesses_of
from rsmdp.io._source import naming
from rsmdp.io.stored._archive import MAX_BYTES, Archive, Refusal, open_archive
from rsmdp.io.stored._fields import field_entries, read_fields
from rsmdp.io.stored._model import model_entries, stored_model
from rsmdp.io.stored._proof import proof_entries, read_witnesses
from rsmdp.model import AnyModel, Model, ModelLike, as_model
from rsmdp.solutions import THIS_POLICY, Solution
from rsmdp.solvers import CRITERIA, AnySolution, criterion_of

#: The newest version. A file gets the oldest one that can hold it, so that older releases read it.
FORMAT_VERSION = 3
# What came with version 2: these entries, and the kinds of solution that are not these.
_SECOND_ENTRIES = ("rate", "duration", "costs", "sets", "policy.step")
_FIRST_KINDS = ("model", "average", "discounted", "horizon", "total", "static")
# What came with version 3.
_THIRD_ENTRIES = ("lottery", "instant", "at_least")
_ENTRY_OVERHEAD = 1024  # More bytes than the headers of one entry take.
# A result of `evaluate` has a kind of its own, so that no reader can take it for an optimum.
_EVALUATION = "_evaluation"
_SOLUTIONS = {
    criterion.name + ending: criterion.solution_type
    for criterion in CRITERIA
    for ending in ("", _EVALUATION)
}


def save(obj: ModelLike | Solution, path: FilePath) -> None:
    """Store a model, an environment's model or a solution at exactly ``path``.

    A failed write leaves an existing file as it was.

    Raises:
        ValueError: ``obj`` is neither a model nor a solution, is too large, or has a label that a
            file cannot hold.
        OSError: The file cannot be written.

    Examples:
        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
        >>> rsmdp.save(coin, "coin.npz")
        >>> rsmdp.load("coin.npz")
        MDP(1 state, 1 action, 2 outcomes)
    """
    check_arguments(obj, path, "save")
    entries: dict[str, Any]
    if isinstance(obj, Solution):
        kind = criterion_of(obj).name
        if obj.bounds_cover == THIS_POLICY:
            kind += _EVALUATION
        entries = dict(field_entries(obj)) | dict(proof_entries(witnesses_of(obj)))
    elif isinstance(obj, Model) or hasattr(obj, "unwrapped") or hasattr(obj, "P"):
        kind = "model"
        entries = model_entries(as_model(obj))
    else:
        raise ValueError(f"save stores a model or a solution, not {type(obj).__name__}")

    size = sum(np.asarray(entry).nbytes + _ENTRY_OVERHEAD for entry in entries.values())
    if size > MAX_BYTES:
        raise ValueError(f"the {kind} is too large: a file's limit is {MAX_BYTES >> 30} GiB")
    version = _oldest_version(kind, entries)
    with atomic_write(path) as file:
        np.savez(file, format="rsmdp", format_version=version, kind=kind, **entries)


def _oldest_version(kind: str, entries: Collection[str]) -> int:
    """Return the oldest version of the format that can hold these entries."""
    if any(name in entries for name in _THIRD_ENTRIES):
        return 3
    is_first_kind = kind.removesuffix(_EVALUATION) in _FIRST_KINDS
    has_later_entry = any(name in entries for name in _SECOND_ENTRIES)
    return 1 if is_first_kind and not has_later_entry else 2


def load(path: FilePath) -> AnyModel | AnySolution:
    """Return the model or solution that `save` stored, after checking it. No code is run.

    Returns:
        The model or the solution, of the class that was stored.

    Raises:
        ModelError: The file is damaged, too large, not from rsmdp, or from a newer version.
        OSError: The file cannot be read.

    Examples:
        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
        >>> rsmdp.save(rsmdp.solve_horizon(coin, horizon=4), "solution.npz")
        >>> round(rsmdp.load("solution.npz").start_value, 6)
        2.0
    """
    name = printable(os.fsdecode(path))
    with open(path, "rb") as file:
        start = file.read(4)
        if not start.startswith(b"PK"):
            found = "not an rsmdp .npz file; read a table with read_csv" if start else "empty"
            raise ModelError(f"{name}: the file is {found}")
        with naming(path), open_archive(file) as archive:
            return read_stored(archive)


def is_stored(archive: Archive) -> bool:
    """Whether an archive has the entries with which `save` marks its files."""
    return "format" in archive and "format_version" in archive


def read_stored(archive: Archive) -> AnyModel | AnySolution:
    """Return what `save` put into an open archive."""
    _check_format(archive)
    kind = archive.scalar("kind", "U")
    if kind == "model":
        return stored_model(archive)
    if kind not in _SOLUTIONS:
        raise Refusal(f"the file holds an unknown kind of result, {kind[:40]!r}. Try a newer rsmdp")
    solution = read_fields(archive, _SOLUTIONS[kind])
    assert isinstance(solution, AnySolution)
    record = internals(solution)
    record.check()
    record.proof.witnesses = read_witnesses(archive)
    record.proof.is_final = True
    return solution


def _check_format(archive: Archive) -> None:
    if not is_stored(archive) or archive.scalar("format", "U") != "rsmdp":
        raise Refusal(
            "the file was not written by rsmdp.save. For arrays of your own, use rsmdp.read, or "
            "numpy.load and MDP.from_arrays; for a workbook, save a sheet as CSV"
        )
    version = archive.scalar("format_version", "iu")
    if version < 1:
        raise ValueError(f"format_version is {version}")
    if version > FORMAT_VERSION:
        raise Refusal(
            f"the file has format version {version}, from a newer rsmdp; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade rsmdp"
        )
