"""The Unified Markov Binary format: a tar archive of ``index.json`` and little-endian arrays.

The specification is at https://github.com/pmc-tools/umb. An array that is left out holds zeros, or
gives each owner one item.
"""

import json
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from rsmdp._core import MAX_OUTCOMES, Bools, Floats, Ints, ModelError
from rsmdp._labels import printable
from rsmdp.io._tar import Tar
from rsmdp.io.checkers._explicit import Explicit, Rewards, numbered_rewards
from rsmdp.io.checkers._text import exact_rewards, refuse_kind
from rsmdp.io.checkers._umb_types import Json, NumberType, record_bytes, valuations_of

_INDEX = "index.json"
_MOST_INDEX_BYTES = 1 << 24
_TIMES = ("discrete", "stochastic", "urgent-stochastic")
# What an index with a missing key or a wrong type may raise.
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    IndexError,
    OverflowError,
    RecursionError,
)


def is_umb(archive: Tar) -> bool:
    return _INDEX in archive.members


def read_umb(archive: Tar) -> Explicit:
    with _reporting_damage():
        return _Reader(archive).explicit()


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except _DAMAGE as error:
        cause = f"{_INDEX} has no {error}" if isinstance(error, KeyError) else error
        raise ModelError(
            f"the UMB file is truncated or damaged: {printable(cause)[:200]}"
        ) from None


class _Reader:
    """The members of a UMB file, read as its index describes them."""

    def __init__(self, archive: Tar) -> None:
        self._members, self._is_whole = archive
        if len(self._members[_INDEX]) > _MOST_INDEX_BYTES:
            raise ModelError(f"{_INDEX} is beyond the limit of {_MOST_INDEX_BYTES >> 20} MiB")
        self._index: Json = json.loads(bytes(self._members[_INDEX]))
        version = self._index["format-version"]
        if version != 1:
            raise ModelError(
                f"the UMB format version is {version!r:.20}; only version 1 can be read"
            )
        self._system: Json = self._index["transition-system"]
        self._refuse_other_kinds()

        most = min(sum(map(len, self._members.values())), MAX_OUTCOMES // 2)
        self._sizes = {name: self._system[f"#{name}"] for name in ("states", "choices", "branches")}
        for name, size in self._sizes.items():
            if type(size) is not int or not 0 <= size <= most:
                raise ModelError(f"it declares {size!r:.30} {name}, which the file cannot hold")

    def _refuse_other_kinds(self) -> None:
        system = self._system
        if system.get("#observations"):
            refuse_kind("POMDP")
        if system["#players"] > 1:
            refuse_kind("SMG")
        if system["time"] not in _TIMES:
            raise ModelError(f"its time is {system['time']!r:.40}; expected one of {_TIMES}")
        if not system.get("branch-probability-type"):
            refuse_kind("LTS")

    def explicit(self) -> Explicit:
        states, choices, branches = self._sizes.values()
        number_type = self._system["branch-probability-type"]
        lower, upper = self._numbers("branch-to-probability.bin", number_type, branches)
        explicit = Explicit(
            state_ptr=self._offsets("state-to-choices.bin", states, choices),
            choice_ptr=self._offsets("choice-to-branches.bin", choices, branches),
            successor=self._array("branch-to-target.bin", "<i8", branches),
            probability=upper,
            lower=None if lower is upper or np.array_equal(lower, upper) else lower,
        )
        annotations = self._index.get("annotations") or {}
        explicit.labels = self._labels(annotations.get("aps") or {})
        explicit.rewards = {
            str(entry.get("alias") or key): partial(self._rewards, key, entry)
            for key, entry in (annotations.get("rewards") or {}).items()
        }
        if (self._index.get("file-data") or {}).get("tool") == "PRISM":
            explicit.reward_aliases = numbered_rewards(list(explicit.rewards))
        explicit.action, explicit.action_names = self._actions()
        explicit.variables, explicit.valuations = self._valuations()
        if self._system["time"] != "discrete":
            self._add_time(explicit)
        return explicit

    def _add_time(self, explicit: Explicit) -> None:
        count = explicit.n_states
        number_type = self._system["exit-rate-type"]
        lower, exit_rates = self._numbers("state-to-exit-rate.bin", number_type, count)
        if self._system["time"] == "urgent-stochastic":
            explicit.markovian = self._bits("state-is-markovian.bin", count)
            # The other states may have any rate.
            lower = np.where(explicit.markovian, lower, 0.0)
            exit_rates = np.where(explicit.markovian, exit_rates, 0.0)
        if (lower < exit_rates).any():
            raise ModelError("a rate is an interval; only probabilities may be")
        explicit.set_exit_rates(exit_rates)

    def _has(self, name: str) -> bool:
        """Whether it has a member. One may be missing by design only if nothing was cut off."""
        if name not in self._members and not self._is_whole:
            raise ModelError(f"the UMB file has no {name[:100]} and no end; it may be truncated")
        return name in self._members

    def _array(self, name: str, dtype: DTypeLike, count: int) -> np.ndarray:
        if not self._has(name):
            return np.zeros(count, dtype)
        size = len(self._members[name])
        if size != count * np.dtype(dtype).itemsize:
            raise ModelError(f"{name[:100]} has {size:,} bytes, which are not {count:,} entries")
        return np.frombuffer(self._members[name], dtype)

    def _bits(self, name: str, count: int) -> Bools:
        size = max(len(self._members.get(name, b"")), (count + 7) // 8)
        bits = np.unpackbits(self._array(name, np.uint8, size), count=count, bitorder="little")
        return bits.view(bool)

    def _numbers(self, name: str, described: Json, count: int) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends, which are one array for plain numbers."""
        number_type = NumberType.of(described, name)
        if not self._has(name):
            zeros = np.zeros(count)
            return zeros, zeros
        return number_type.read(self._array(name, f"V{number_type.n_bytes}", count))

    def _offsets(self, name: str, count: int, total: int) -> Ints:
        ptr = self._array(name, "<i8", count + 1) if name in self._members else np.arange(count + 1)
        if ptr[0] != 0 or ptr[-1] != total or (ptr[1:] < ptr[:-1]).any():
            raise ModelError(f"{name} must rise from 0 to {total:,}")
        return ptr

    def _labels(self, propositions: Json) -> dict[str, Ints]:
        """Return the states in which each atomic proposition holds, and the initial ones."""
        count = self._sizes["states"]
        labels: dict[str, Ints] = {}
        for key, entry in propositions.items():
            if "states" in entry["applies-to"]:
                holds = self._bits(f"annotations/aps/{key}/states/values.bin", count)
                labels[str(entry.get("alias") or key)] = np.flatnonzero(holds)
        if "state-is-initial.bin" in self._members:
            labels["init"] = np.flatnonzero(self._bits("state-is-initial.bin", count))
        elif self._system.get("#initial-states"):
            raise ModelError("the UMB file has no state-is-initial.bin; it may be truncated")
        return labels

    def _rewards(self, key: str, entry: Json) -> Rewards:
        paid = {}
        with _reporting_damage():
            if entry.get("probability-type"):
                raise ModelError(f"the reward {key[:40]!r} is a distribution, which cannot be read")
            for owner, count in self._sizes.items():
                if owner in entry["applies-to"]:
                    name = f"annotations/rewards/{key}/{owner}/values.bin"
                    paid[owner] = exact_rewards(*self._numbers(name, entry["type"], count))
        return Rewards(paid.get("states"), paid.get("choices"), paid.get("branches"))

    def _actions(self) -> tuple[Ints | None, list[str]]:
        """Return the number of each choice's action, and the names of the actions."""
        folder = "actions/choices/"
        if not {folder + "string-mapping.bin", folder + "strings.bin"} <= self._members.keys():
            return None, []
        text = bytes(self._members[folder + "strings.bin"])
        count = self._system["#choice-actions"]
        ptr = self._offsets(folder + "string-mapping.bin", count, len(text)).tolist()
        action = self._array(folder + "values.bin", "<u4", self._sizes["choices"])
        if action.max(initial=0) >= count:
            raise ModelError(f"a choice has an action beyond the {count} that it declares")
        names = [text[start:stop].decode(errors="replace") for start, stop in pairwise(ptr)]
        return action.astype(np.int64), names

    def _valuations(self) -> tuple[list[str], list[Hashable]]:
        """Return the state variables and their values, if all are booleans or integers."""
        of_states = (self._index.get("valuations") or {}).get("states") or {}
        classes = of_states.get("classes") or []
        name = "valuations/states/valuations.bin"
        if len(classes) != 1 or name not in self._members:
            return [], []
        fields = classes[0]["variables"]
        size = record_bytes(fields)
        if not size:
            return [], []
        count = self._sizes["states"]
        return valuations_of(fields, self._array(name, np.uint8, count * size).reshape(count, size))
