"""PRISM's explicit files: transitions (``.tra``), and beside them labels, states and rewards.

The formats are in the PRISM manual's appendix "Explicit Model Files".
"""

import os
import re
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._labels import natural_order, unused_name
from rsmdp.io._explicit import (
    MAX_TEXT_BYTES,
    Explicit,
    Rewards,
    numbered_lines,
    read_real,
    refuse_kind,
)
from rsmdp.io._labels import label_of
from rsmdp.io._source import as_utf8, contents, naming

_START = re.compile(
    rb"(?:\s*+#[^\r\n]*+)*+\s*+\d+(?::\d+)?(?:[ \t]+\d+){1,3}[ \t]*"
    rb"(?:[\r\n]\s*+(?:\d+(?::\d+)?[ \t]+[\d.]|-|\Z)|\Z)"
)
_KIND = re.compile(rb"(?m)^# *Transitions *\((\w+)\)")
_REWARD_NAME = re.compile(rb'(?m)^# *Reward structure:? *"([^"\r\n]+)"')
_PACKED = r"(?:\.(?:gz|bz2|xz))?"
_REWARD_KINDS = {"srew": "state", "rews": "state", "trew": "branch", "rewt": "branch"}
_COMPANION = re.compile(rf"(?i)(.*?)(\d*)\.(lab|sta|{'|'.join(_REWARD_KINDS)}){_PACKED}")
_CONSTANTS = {"true": True, "false": False}


def is_prism(data: bytes) -> bool:
    return _START.match(data, 0, 1 << 20) is not None


def transitions_beside(path: Any) -> Any:
    """Return the ``.tra`` file that a companion file, or the bare stem, belongs to; or ``path``."""
    name = os.fsdecode(path)
    stems = [] if os.path.exists(name) else [name]
    if (match := _COMPANION.fullmatch(name)) and os.path.exists(name):
        stems = [match[1] + match[2][:k] for k in range(len(match[2]), -1, -1)]
    return next((f"{stem}.tra" for stem in stems if os.path.isfile(f"{stem}.tra")), path)


def read_prism(data: bytes, path: Any, encoding: str | None) -> Explicit:
    """Read the transitions, and the files beside ``path`` that share its stem. It may be None."""
    if (kind := _KIND.search(data, 0, 4096)) and kind[1].upper() not in (b"MDP", b"DTMC"):
        refuse_kind(kind[1].decode())
    transitions = _Entries(data)
    model = transitions.explicit()
    structures: dict[str, dict[str, Path]] = defaultdict(dict)

    def parsed(file: Path, parse: Callable[[bytes], Any]) -> Any:
        with naming(file):
            return parse(as_utf8(contents(file, MAX_TEXT_BYTES), encoding))

    def rewards(files: dict[str, Path]) -> Rewards:
        parsers: dict[str, Any] = {
            "state": partial(_state_rewards, model.n_states),
            "branch": transitions.rewards,
        }
        return Rewards(**{part: parsed(file, parsers[part]) for part, file in files.items()})

    for file, number, ending in _companions(path):
        if ending in _REWARD_KINDS:
            structures[number][_REWARD_KINDS[ending]] = file
        elif ending == "lab" and not number:
            model.labels = parsed(file, _labels)
        elif not number:
            model.variables, model.valuations = parsed(file, partial(_valuations, model.n_states))
    named: dict[str, Callable[[], Rewards]] = {}
    for number, files in structures.items():
        names = (
            parsed(file, lambda text: _REWARD_NAME.search(text, 0, 4096)) for file in files.values()
        )
        name = next((match[1].decode(errors="replace") for match in names if match), number or "1")
        named[unused_name(name, named, "other ")] = partial(rewards, files)
    model.rewards = named
    return model


def _companions(path: Any) -> list[tuple[Path, str, str]]:
    """List each file with the number after the stem, and its ending."""
    if path is None:
        return []
    folder, name = (file := Path(os.fsdecode(path))).parent, file.name
    stem, found = re.sub(rf"(?i)(\.tra|\.txt)?{_PACKED}$", "", name), []
    with suppress(OSError):
        for other in sorted(os.listdir(folder), key=natural_order):
            match = other.startswith(stem) and _COMPANION.fullmatch(other[len(stem) :])
            # Beside model.tra, model2.srew belongs to model2.tra if there is one.
            if match and not match[1] and (folder / other).is_file():
                heads = (match[2][: k + 1] for k in range(len(match[2])))
                if not any((folder / f"{stem}{head}.tra").exists() for head in heads):
                    found.append((folder / other, match[2], match[3].lower()))
    return found


def _each_line(data: bytes, read: Callable[[str], None]) -> None:
    for number, line in numbered_lines(data, "#"):
        try:
            read(line)
        except (ValueError, OverflowError, IndexError, KeyError) as error:
            cause = error if isinstance(error, ModelError) else f"cannot read {line[:60]!r}"
            raise ModelError(f"line {number}: {cause}") from None


class _Entries:
    """A line of counts, and then a state, a choice (not in a chain), a successor and a number."""

    def __init__(self, data: bytes) -> None:
        self.counts: list[int] = []
        self._ids, self._numbers, self._names = array("q"), array("d"), {"": 0}
        self._next_choice: dict[int, int] = defaultdict(int)
        _each_line(data, self._read)
        self.state, self.place, self.successor, self.action = np.array(self._ids).reshape(-1, 4).T
        self.numbers = np.array(self._numbers)
        if not self.counts or self.counts[-1] != len(self.numbers):
            declared = f"{self.counts[-1]:,}" if self.counts else "no"
            raise ModelError(
                f"it declares {declared} entries, but has {len(self.numbers):,}; it may be "
                "truncated"
            )

    def _read(self, line: str) -> None:
        words = line.split()
        if not self.counts:
            if len(words) == 4 or ":" in line:
                refuse_kind("SMG" if ":" in line else "POMDP")
            if len(words) not in (2, 3):
                raise ValueError
            self.counts = list(map(int, words))
        elif ":" in words[1]:  # The row form: a state, then probability:successor for each branch.
            state, name = int(words[0]), "" if ":" in words[-1] else words.pop()
            for probability, successor in (word.split(":") for word in words[1:]):
                self._add(state, self._next_choice[state], successor, probability, name)
            self._next_choice[state] += 1
        elif len(self.counts) == 2:
            source, successor, probability, *_ = words
            self._add(int(source), 0, successor, probability, "")
        else:
            source, place, successor, probability, *rest = words
            self._add(int(source), int(place), successor, probability, " ".join(rest))

    def _add(self, state: int, place: int, successor: str, number: str, name: str) -> None:
        self._numbers.append(read_real(number))
        self._ids.extend(
            (state, place, int(successor), self._names.setdefault(name, len(self._names)))
        )

    def explicit(self) -> Explicit:
        first, choice = _distinct(self.state, self.place)
        if len(self.counts) == 3 and self.counts[1] != len(first):
            raise ModelError(f"it declares {self.counts[1]:,} choices, but has {len(first):,}")
        totals = np.bincount(choice, self.numbers)
        if len(self.counts) == 2 and ((totals > 1.5) | (totals < 0.5)).any():
            raise ModelError(
                "the numbers of some state do not sum to 1. If they are rates, the file holds a "
                "continuous-time Markov chain (CTMC), which cannot be read"
            )
        structure = self.state[first], self.action[first], list(self._names), choice
        return Explicit(self.counts[0], *structure, self.successor, self.numbers, {}, {})

    def rewards(self, data: bytes) -> Floats:
        """Return the reward that a file of transition rewards gives each of these entries."""
        paid, count = _Entries(data), len(self.numbers)
        if paid.counts[:-1] != self.counts[:-1]:
            raise ModelError("its numbers of states and choices are not those of the transitions")
        columns = ((each.state, each.place, each.successor) for each in (self, paid))
        kind = _distinct(*map(np.append, *columns))[1]
        if not (known := np.isin(kind[count:], kind[:count])).all():
            k = known.argmin()
            raise ModelError(
                f"it pays for a move from {paid.state[k]} to {paid.successor[k]} that is not a "
                "transition"
            )
        return np.bincount(kind[count:], paid.numbers, len(kind))[kind[:count]].astype(float)


def _distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """Return one row of each kind, in order, and the kind of each row."""
    order = np.lexsort(columns[::-1])
    opens = np.ones(len(order), bool)
    opens[1:] = np.any([each[order[1:]] != each[order[:-1]] for each in columns], axis=0)
    kind = np.empty(len(order), np.int64)
    kind[order] = np.cumsum(opens) - 1
    return order[opens], kind


def _state_rewards(n_states: int, data: bytes) -> Floats:
    rewards, counts = np.zeros(n_states), list[int]()

    def read(line: str) -> None:
        state, value = line.split()
        if not counts:
            if int(state) != n_states:
                raise ModelError(f"it is for {int(state):,} states, but the model has {n_states:,}")
            counts.append(int(value))
        elif int(state) in range(n_states):
            rewards[int(state)], counts[0] = read_real(value), counts[0] - 1
        else:
            raise ModelError(f"there is no state {state[:20]}")

    _each_line(data, read)
    if counts != [0]:
        raise ModelError("it does not have as many rewards as it declares; it may be truncated")
    return rewards


def _labels(data: bytes) -> dict[str, Ints]:
    names: dict[int, str] = {}
    members: dict[str, array[int]] = {}

    def read(line: str) -> None:
        if not names:
            for number, name in re.findall(r'(?<!\d)(\d+)="([^"]*)"', line) or [("", "")]:
                names[int(number)], members[name] = name, array("q")
            return
        state, numbers = line.split(":")
        for number in numbers.split():
            members[names[int(number)]].append(int(state))

    _each_line(data, read)
    return {name: np.array(states) for name, states in members.items()}


def _valuations(n_states: int, data: bytes) -> tuple[list[str], list[Any]]:
    variables: list[str] = []
    labels: list[Any] = []

    def read(line: str) -> None:
        if not variables:
            variables.extend(name.strip() for name in line.strip("()").split(","))
            return
        state, text = line.split(":", 1)
        words = (word.strip() for word in text.strip(" ()").split(","))
        values = tuple(_CONSTANTS[word] if word in _CONSTANTS else label_of(word) for word in words)
        if int(state) != len(labels) or len(values) != len(variables):
            raise ModelError(f"expected state {len(labels)}, with a value for each variable")
        labels.append(values if len(values) > 1 else values[0])

    _each_line(data, read)
    if len(labels) != n_states:
        raise ModelError(f"it lists {len(labels):,} states, but the model has {n_states:,}")
    return variables, labels
