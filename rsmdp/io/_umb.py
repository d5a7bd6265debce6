"""The Unified Markov Binary format: a tar archive of ``index.json`` and little-endian arrays."""

import io
import json
import tarfile
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rsmdp._core import MAX_OUTCOMES, Bools, Floats, Ints, ModelError, owners
from rsmdp._labels import printable
from rsmdp.io._explicit import Explicit, Rewards, refuse_kind

_MOST_MEMBERS, _MOST_INDEX_BYTES = 100_000, 1 << 24
_DAMAGE = (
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
    except (*_DAMAGE, ValueError) as error:
        cause = f"index.json has no {error}" if isinstance(error, KeyError) else error
        raise ModelError(
            f"the UMB file is truncated or damaged: {printable(cause)[:200]}"
        ) from None


class _Archive:
    """Members are views of the archive's bytes; nothing is extracted."""

    def __init__(self, data: bytes) -> None:
        self._members: dict[str, memoryview] = {}
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for count, member in enumerate(archive):
                if count == _MOST_MEMBERS or member.size < 0:
                    raise ModelError(
                        f"the archive has more than {_MOST_MEMBERS:,} members, or a damaged one"
                    )
                if member.isreg() and not member.issparse():
                    view = memoryview(data)[member.offset_data :][: member.size]
                    self._members[member.name.removeprefix("./")] = view
        if not 0 < len(self._members.get("index.json", b"")) <= _MOST_INDEX_BYTES:
            raise ModelError(
                "this tar archive is not a UMB model: it has no index.json of up to 16 MiB"
            )
        self._index = json.loads(bytes(self._members["index.json"]))
        if (version := self._index["format-version"]) != 1:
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
        if (players := system["#players"]) > 1:
            refuse_kind("SMG")
        if (time := system["time"]) != "discrete":
            refuse_kind("MA" if time != "stochastic" else "CTMDP" if players else "CTMC")
        if not system.get("branch-probability-type"):
            refuse_kind("LTS")

    def _array(self, name: str, dtype: Any, count: int) -> np.ndarray:
        if name not in self._members:
            raise ModelError(f"the UMB file has no {name[:100]}; it may be truncated")
        if (size := len(self._members[name])) != count * np.dtype(dtype).itemsize:
            raise ModelError(f"{name[:100]} has {size:,} bytes, which are not {count:,} entries")
        return np.frombuffer(self._members[name], dtype)

    def _bits(self, name: str, count: int) -> Bools:
        size = max(len(self._members.get(name, b"")), -(-count // 8))
        return np.unpackbits(self._array(name, np.uint8, size), count=count, bitorder="little") != 0

    def _numbers(self, name: str, kind: dict[str, Any], count: int) -> Floats:
        if "interval" in kind["type"]:
            refuse_kind("IMDP")
        key = kind["type"], kind.get("size", 128 if kind["type"] == "rational" else 64)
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
        labels = {
            str(entry.get("alias") or key): np.flatnonzero(
                self._bits(f"annotations/aps/{key}/states/values.bin", states)
            )
            for key, entry in (annotations.get("aps") or {}).items()
            if "states" in entry["applies-to"]
        }
        if "state-is-initial.bin" in self._members or self._system.get("#initial-states"):
            labels["init"] = np.flatnonzero(self._bits("state-is-initial.bin", states))
        rewards = {
            str(entry.get("alias") or key): self._rewards(key, entry)
            for key, entry in (annotations.get("rewards") or {}).items()
        }
        return Explicit(
            states,
            owners(self._offsets("state-to-choices.bin", states, choices)),
            *self._actions(),
            owners(self._offsets("choice-to-branches.bin", choices, branches)),
            successor,
            self._numbers(
                "branch-to-probability.bin", self._system["branch-probability-type"], branches
            ),
            labels,
            {name: partial(Rewards._make, parts) for name, parts in rewards.items()},
            *self._valuations(),
        )

    def _rewards(self, key: str, entry: dict[str, Any]) -> list[Floats | None]:
        if entry.get("probability-type"):
            raise ModelError(f"the reward {key[:40]!r} is a distribution, which cannot be read")
        return [
            self._numbers(f"annotations/rewards/{key}/{owner}/values.bin", entry["type"], count)
            if owner in entry["applies-to"]
            else None
            for owner, count in self._sizes.items()
        ]

    def _actions(self) -> tuple[Ints, list[str]]:
        folder, choices = "actions/choices/", self._sizes["choices"]
        if not {folder + "values.bin", folder + "strings.bin"} <= self._members.keys():
            return np.zeros(choices, np.int64), [""]
        text, count = bytes(self._members[folder + "strings.bin"]), self._system["#choice-actions"]
        ptr = self._array(folder + "string-mapping.bin", "<i8", count + 1).tolist()
        action = self._array(folder + "values.bin", "<u4", choices).astype(np.int64)
        if action.max(initial=0) >= count:
            raise ModelError(f"a choice has the action {action.max()}, but there are only {count}")
        return action, [text[start:stop].decode(errors="replace") for start, stop in pairwise(ptr)]

    def _valuations(self) -> tuple[list[str], list[Any]]:
        """Return the state variables and their values, if all are booleans or integers."""
        classes = ((self._index.get("valuations") or {}).get("states") or {}).get("classes") or []
        fields = classes[0]["variables"] if len(classes) == 1 else []
        named = [each for each in fields if "padding" not in each]
        if not named or any(
            each.get("is-optional")
            or each["type"]["type"] not in ("bool", "int", "uint")
            or not 0 < each["type"].get("size", 0) < 63
            for each in named
        ):
            return [], []
        widths = [
            int(each["padding"] if "padding" in each else each["type"]["size"]) for each in fields
        ]
        count, starts = self._sizes["states"], np.cumsum([0, *widths]).tolist()
        packed = self._array(
            "valuations/states/valuations.bin", np.uint8, count * (starts[-1] // 8)
        )
        bits, columns = np.unpackbits(packed.reshape(count, -1), axis=1, bitorder="little"), []
        for each, start, width in zip(fields, starts, widths, strict=False):
            if "padding" not in each:
                weights = 1 << np.arange(width)
                weights[-1] *= -1 if each["type"]["type"] == "int" else 1
                values = bits[:, start : start + width] @ weights + int(each.get("offset") or 0)
                columns.append((values != 0 if each["type"]["type"] == "bool" else values).tolist())
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        return [str(each["name"]) for each in named], labels
