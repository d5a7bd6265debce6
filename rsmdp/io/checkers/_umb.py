"""The Unified Markov Binary format: a tar archive of ``index.json`` and little-endian arrays."""

import io
import json
import tarfile
from collections.abc import Callable, Hashable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rsmdp._core import MAX_OUTCOMES, Bools, Floats, Ints, ModelError, owners
from rsmdp._labels import printable
from rsmdp.io.checkers._explicit import Explicit, Rewards
from rsmdp.io.checkers._text import refuse_kind

#: An object in ``index.json``. A missing key or a wrong type in it is reported as damage.
_Json = dict[str, Any]

_MOST_MEMBERS = 100_000
_MOST_INDEX_BYTES = 1 << 24
_MOST_VARIABLE_BITS = 62  # With its offset, a variable's value must fit into an int64.
# What reading a damaged archive may raise.
_DAMAGE = (
    ValueError,
    tarfile.TarError,
    KeyError,
    TypeError,
    AttributeError,
    IndexError,
    OverflowError,
    RecursionError,
    EOFError,
)
_NUMBERS = {
    ("double", 64): "<f8",
    ("int", 64): "<i8",
    ("uint", 64): "<u8",
    ("int", 32): "<i4",
    ("uint", 32): "<u4",
}


def read_umb(data: bytes) -> Explicit:
    try:
        return _Archive(data).explicit()
    except ModelError:
        raise
    except _DAMAGE as error:
        cause = f"index.json has no {error}" if isinstance(error, KeyError) else error
        raise ModelError(
            f"the UMB file is truncated or damaged: {printable(cause)[:200]}"
        ) from None


def _members(data: bytes) -> dict[str, memoryview]:
    """Return the files of a tar archive, as views of its bytes; nothing is extracted."""
    members = {}
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for count, member in enumerate(archive):
            if count == _MOST_MEMBERS or member.size < 0:
                raise ModelError(
                    f"the archive has more than {_MOST_MEMBERS:,} members, or a damaged one"
                )
            if member.isreg() and not member.issparse():
                view = memoryview(data)[member.offset_data :][: member.size]
                members[member.name.removeprefix("./")] = view
    return members


class _Archive:
    """The members of a UMB file, read as its index describes them."""

    def __init__(self, data: bytes) -> None:
        self._members = _members(data)
        if not 0 < len(self._members.get("index.json", b"")) <= _MOST_INDEX_BYTES:
            raise ModelError(
                "this tar archive is not a UMB model: it has no index.json of up to 16 MiB"
            )
        self._index = json.loads(bytes(self._members["index.json"]))
        version = self._index["format-version"]
        if version != 1:
            raise ModelError(
                f"the UMB format version is {version!r:.20}; only version 1 can be read"
            )
        self._system = self._index["transition-system"]
        self._refuse_other_kinds()
        self._sizes = {name: self._system[f"#{name}"] for name in ("states", "choices", "branches")}
        for name, size in self._sizes.items():
            if type(size) is not int or not 0 <= size <= min(len(data), MAX_OUTCOMES // 2):
                raise ModelError(f"it declares {size!r:.30} {name}, which the file cannot hold")

    def _refuse_other_kinds(self) -> None:
        system = self._system
        if system.get("#observations"):
            refuse_kind("POMDP")
        if system["#players"] > 1:
            refuse_kind("SMG")
        if system["time"] == "stochastic":
            refuse_kind("CTMDP" if system["#players"] else "CTMC")
        if system["time"] != "discrete":
            refuse_kind("MA")
        if not system.get("branch-probability-type"):
            refuse_kind("LTS")

    def _array(self, name: str, dtype: DTypeLike, count: int) -> np.ndarray:
        if name not in self._members:
            raise ModelError(f"the UMB file has no {name[:100]}; it may be truncated")
        size = len(self._members[name])
        if size != count * np.dtype(dtype).itemsize:
            raise ModelError(f"{name[:100]} has {size:,} bytes, which are not {count:,} entries")
        return np.frombuffer(self._members[name], dtype)

    def _bits(self, name: str, count: int) -> Bools:
        size = max(len(self._members.get(name, b"")), (count + 7) // 8)
        return np.unpackbits(self._array(name, np.uint8, size), count=count, bitorder="little") != 0

    def _numbers(self, name: str, kind: _Json, count: int) -> Floats:
        if "interval" in kind["type"]:
            refuse_kind("IMDP")
        usual_size = 128 if kind["type"] == "rational" else 64
        key = kind["type"], kind.get("size", usual_size)
        if key == ("rational", 128):
            pairs = self._array(name, [("top", "<i8"), ("bottom", "<u8")], count)
            with np.errstate(all="ignore"):
                return pairs["top"] / pairs["bottom"]
        if key not in _NUMBERS:
            raise ModelError(
                f"{name[:100]} holds numbers of type {key!r:.60}; export them as double"
            )
        return self._array(name, _NUMBERS[key], count).astype(float)

    def _offsets(self, name: str, count: int, total: int) -> Ints:
        """Without the file, each owner has one item."""
        ptr = self._array(name, "<i8", count + 1) if name in self._members else np.arange(count + 1)
        if ptr[0] != 0 or ptr[-1] != total or (ptr[1:] < ptr[:-1]).any():
            raise ModelError(f"{name} must rise from 0 to {total:,}")
        return ptr

    def explicit(self) -> Explicit:
        states, choices, branches = self._sizes.values()
        successor = self._array("branch-to-target.bin", "<i8", branches)
        annotations = self._index.get("annotations") or {}
        labels = self._labels(annotations.get("aps") or {})
        rewards = {
            str(entry.get("alias") or key): self._rewards(key, entry)
            for key, entry in (annotations.get("rewards") or {}).items()
        }
        state = owners(self._offsets("state-to-choices.bin", states, choices))
        action, action_names = self._actions()
        choice = owners(self._offsets("choice-to-branches.bin", choices, branches))
        number_type = self._system["branch-probability-type"]
        probability = self._numbers("branch-to-probability.bin", number_type, branches)
        variables, valuations = self._valuations()
        return Explicit(
            n_states=states,
            state=state,
            action=action,
            action_names=action_names,
            choice=choice,
            successor=successor,
            probability=probability,
            labels=labels,
            rewards=rewards,
            variables=variables,
            valuations=valuations,
        )

    def _labels(self, propositions: _Json) -> dict[str, Ints]:
        """Return the states in which each atomic proposition holds, and the initial ones."""
        count = self._sizes["states"]
        labels: dict[str, Ints] = {}
        for key, entry in propositions.items():
            if "states" in entry["applies-to"]:
                holds = self._bits(f"annotations/aps/{key}/states/values.bin", count)
                labels[str(entry.get("alias") or key)] = np.flatnonzero(holds)
        if "state-is-initial.bin" in self._members or self._system.get("#initial-states"):
            labels["init"] = np.flatnonzero(self._bits("state-is-initial.bin", count))
        return labels

    def _rewards(self, key: str, entry: _Json) -> Callable[[], Rewards]:
        """Read a reward structure now, so that damage in it is reported as such."""
        if entry.get("probability-type"):
            raise ModelError(f"the reward {key[:40]!r} is a distribution, which cannot be read")
        paid = {}
        for owner, count in self._sizes.items():
            if owner in entry["applies-to"]:
                name = f"annotations/rewards/{key}/{owner}/values.bin"
                paid[owner] = self._numbers(name, entry["type"], count)
        return partial(Rewards, paid.get("states"), paid.get("choices"), paid.get("branches"))

    def _actions(self) -> tuple[Ints, list[str]]:
        """Return the number of each choice's action, and the names of the actions."""
        folder = "actions/choices/"
        choices = self._sizes["choices"]
        if not {folder + "values.bin", folder + "strings.bin"} <= self._members.keys():
            return np.zeros(choices, np.int64), [""]
        text = bytes(self._members[folder + "strings.bin"])
        count = self._system["#choice-actions"]
        ptr = self._array(folder + "string-mapping.bin", "<i8", count + 1).tolist()
        action = self._array(folder + "values.bin", "<u4", choices).astype(np.int64)
        if action.max(initial=0) >= count:
            raise ModelError(f"a choice has the action {action.max()}, but there are only {count}")
        return action, [text[start:stop].decode(errors="replace") for start, stop in pairwise(ptr)]

    def _valuations(self) -> tuple[list[str], list[Hashable]]:
        """Return the state variables and their values, if all are booleans or integers."""
        of_states = (self._index.get("valuations") or {}).get("states") or {}
        classes = of_states.get("classes") or []
        fields = classes[0]["variables"] if len(classes) == 1 else []
        variables = [each for each in fields if "padding" not in each]
        if not variables or not all(map(_is_readable, variables)):
            return [], []

        # Each state has one record of bits, in which the fields follow each other.
        starts = np.cumsum([0, *map(_width, fields)]).tolist()
        count = self._sizes["states"]
        size = count * (starts[-1] // 8)
        packed = self._array("valuations/states/valuations.bin", np.uint8, size)
        bits = np.unpackbits(packed.reshape(count, -1), axis=1, bitorder="little")
        columns = [
            _values(field, bits[:, start:stop])
            for field, (start, stop) in zip(fields, pairwise(starts), strict=True)
            if "padding" not in field
        ]
        names = [str(each["name"]) for each in variables]
        if len(columns) == 1:
            return names, columns[0]
        return names, list(zip(*columns, strict=True))


def _is_readable(variable: _Json) -> bool:
    return (
        not variable.get("is-optional")
        and variable["type"]["type"] in ("bool", "int", "uint")
        and 0 < variable["type"].get("size", 0) <= _MOST_VARIABLE_BITS
    )


def _width(field: _Json) -> int:
    return int(field["padding"] if "padding" in field else field["type"]["size"])


def _values(variable: _Json, bits: np.ndarray) -> list[Hashable]:
    """Return a variable's value in each state, from its bits, the least significant first."""
    kind = variable["type"]["type"]
    weights = 1 << np.arange(_width(variable))
    if kind == "int":
        weights[-1] *= -1  # Two's complement.
    values = bits @ weights + int(variable.get("offset") or 0)
    return (values != 0 if kind == "bool" else values).tolist()
