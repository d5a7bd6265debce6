"""PRISM's explicit files: transitions (``.tra``), and beside them labels, states and rewards.

The formats are in the PRISM manual's appendix "Explicit Model Files".
"""

import os
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._files import FilePath
from rsmdp._labels import natural_order, unused_name
from rsmdp.io._labels import label_of
from rsmdp.io._source import as_utf8, contents, naming
from rsmdp.io.checkers._explicit import Explicit, Rewards
from rsmdp.io.checkers._text import (
    HEAD_BYTES,
    MAX_TEXT_BYTES,
    numbered_lines,
    read_each,
    read_real,
    refuse_kind,
)

Parsed = TypeVar("Parsed")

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
_TITLE_BYTES = 4096  # The remarks that name the kind of model, or a reward, come within these.
# A chain's numbers are rates, and not badly rounded probabilities, if a sum is this far from 1.
_RATE_GAP = 0.5


class _Companion(NamedTuple):
    """A file beside the transitions. ``model2.srew`` has the number "2" and the ending "srew"."""

    path: Path
    number: str
    ending: str


def is_prism(data: bytes) -> bool:
    return _START.match(data, 0, HEAD_BYTES) is not None


def transitions_beside(path: FilePath) -> FilePath:
    """Return the ``.tra`` file that a companion file, or the bare stem, belongs to; or ``path``."""
    name = os.fsdecode(path)
    companion = _COMPANION.fullmatch(name)
    if not os.path.exists(name):
        stems = [name]
    elif companion:  # Any of its final digits may belong to the stem.
        stem, digits = companion[1], companion[2]
        stems = [stem + digits[:count] for count in range(len(digits), -1, -1)]
    else:
        return path
    for stem in stems:
        if os.path.isfile(f"{stem}.tra"):
            return f"{stem}.tra"
    return path


def read_prism(data: bytes, path: FilePath | None, encoding: str | None) -> Explicit:
    """Read the transitions, and the files beside ``path`` that share its stem."""
    kind = _KIND.search(data, 0, _TITLE_BYTES)
    if kind and kind[1].upper() not in (b"MDP", b"DTMC"):
        refuse_kind(kind[1].decode())
    transitions = _Entries(data)
    model = transitions.explicit()

    # For each number of a reward structure, its files of "state" and of "branch" rewards.
    structures: dict[str, dict[str, Path]] = defaultdict(dict)
    for file, number, ending in _companions(path):
        if ending in _REWARD_KINDS:
            structures[number][_REWARD_KINDS[ending]] = file
        elif ending == "lab" and not number:
            model.labels = _parsed(file, encoding, _labels)
        elif ending == "sta" and not number:
            parse = partial(_valuations, model.n_states)
            model.variables, model.valuations = _parsed(file, encoding, parse)

    rewards: dict[str, Callable[[], Rewards]] = {}
    for number, files in structures.items():
        name = _reward_name(files, encoding) or number or "1"
        read = partial(_rewards, files, transitions, encoding)
        rewards[unused_name(name, rewards, "other ")] = read
    model.rewards = rewards
    return model


def _parsed(file: Path, encoding: str | None, parse: Callable[[bytes], Parsed]) -> Parsed:
    """Parse the text of a companion file. Any error names that file."""
    with naming(file):
        return parse(as_utf8(contents(file, MAX_TEXT_BYTES), encoding))


def _reward_name(files: dict[str, Path], encoding: str | None) -> str | None:
    """Return the name that a remark in one of its files gives a reward structure."""
    for file in files.values():
        match = _parsed(file, encoding, partial(_REWARD_NAME.search, pos=0, endpos=_TITLE_BYTES))
        if match:
            return match[1].decode(errors="replace")
    return None


def _rewards(files: dict[str, Path], transitions: "_Entries", encoding: str | None) -> Rewards:
    parsers: dict[str, Callable[[bytes], Floats]] = {
        "state": partial(_state_rewards, transitions.counts[0]),
        "branch": transitions.rewards,
    }
    return Rewards(**{part: _parsed(file, encoding, parsers[part]) for part, file in files.items()})


def _companions(path: FilePath | None) -> list[_Companion]:
    """List the files beside ``path`` that share its stem."""
    if path is None:
        return []
    transitions = Path(os.fsdecode(path))
    folder = transitions.parent
    stem = re.sub(rf"(?i)(\.tra|\.txt)?{_PACKED}$", "", transitions.name)
    found = []
    with suppress(OSError):
        for name in sorted(os.listdir(folder), key=natural_order):
            match = _COMPANION.fullmatch(name[len(stem) :]) if name.startswith(stem) else None
            if not match or match[1] or not (folder / name).is_file():
                continue
            number, ending = match[2], match[3].lower()
            # Beside model.tra, model2.srew belongs to model2.tra if there is one.
            rivals = [folder / f"{stem}{number[: k + 1]}.tra" for k in range(len(number))]
            if not any(rival.exists() for rival in rivals):
                found.append(_Companion(folder / name, number, ending))
    return found


def _each_line(data: bytes, read_line: Callable[[str], None]) -> None:
    read_each(numbered_lines(data, "#"), read_line)


class _Entries:
    """A line of counts, and then a state, a choice (not in a chain), a successor and a number."""

    def __init__(self, data: bytes) -> None:
        self.counts: list[int] = []
        self._ids = array("q")  # Four for each entry.
        self._numbers = array("d")
        self._names = {"": 0}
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
            if ":" in line:
                refuse_kind("SMG")
            if len(words) == 4:
                refuse_kind("POMDP")
            if len(words) not in (2, 3):
                raise ValueError
            self.counts = list(map(int, words))
        elif ":" in words[1]:  # The row form: a state, then probability:successor for each branch.
            state = int(words[0])
            name = "" if ":" in words[-1] else words.pop()
            for branch in words[1:]:
                probability, successor = branch.split(":")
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
        action = self._names.setdefault(name, len(self._names))
        self._ids.extend((state, place, int(successor), action))

    def explicit(self) -> Explicit:
        first, choice = _distinct(self.state, self.place)
        if len(self.counts) == 3 and self.counts[1] != len(first):
            raise ModelError(f"it declares {self.counts[1]:,} choices, but has {len(first):,}")
        totals = np.bincount(choice, self.numbers)
        if len(self.counts) == 2 and (abs(totals - 1) > _RATE_GAP).any():
            raise ModelError(
                "the numbers of some state do not sum to 1. If they are rates, the file holds a "
                "continuous-time Markov chain (CTMC), which cannot be read"
            )
        return Explicit(
            n_states=self.counts[0],
            state=self.state[first],
            action=self.action[first],
            action_names=list(self._names),
            choice=choice,
            successor=self.successor,
            probability=self.numbers,
            labels={},
            rewards={},
        )

    def rewards(self, data: bytes) -> Floats:
        """Return the reward that a file of transition rewards gives each of these entries."""
        paid = _Entries(data)
        if paid.counts[:-1] != self.counts[:-1]:
            raise ModelError("its numbers of states and choices are not those of the transitions")
        _, moves = _distinct(
            np.append(self.state, paid.state),
            np.append(self.place, paid.place),
            np.append(self.successor, paid.successor),
        )
        own_moves, paid_moves = np.split(moves, [len(self.numbers)])
        known = np.isin(paid_moves, own_moves)
        if not known.all():
            k = known.argmin()
            raise ModelError(
                f"it pays for a move from {paid.state[k]} to {paid.successor[k]} that is not a "
                "transition"
            )
        return np.bincount(paid_moves, paid.numbers, len(moves))[own_moves].astype(float)


def _distinct(*columns: Ints) -> tuple[Ints, Ints]:
    """Return one row of each kind, in order, and the kind of each row."""
    order = np.lexsort(columns[::-1])
    opens = np.ones(len(order), bool)
    opens[1:] = np.any([each[order[1:]] != each[order[:-1]] for each in columns], axis=0)
    kind = np.empty(len(order), np.int64)
    kind[order] = np.cumsum(opens) - 1
    return order[opens], kind


def _state_rewards(n_states: int, data: bytes) -> Floats:
    """Read a line with the numbers of states and of rewards, then a state and its reward a line."""
    rewards = np.zeros(n_states)
    remaining: int | None = None

    def read(line: str) -> None:
        nonlocal remaining
        state, value = line.split()
        if remaining is None:
            if int(state) != n_states:
                raise ModelError(f"it is for {int(state):,} states, but the model has {n_states:,}")
            remaining = int(value)
        elif int(state) in range(n_states):
            rewards[int(state)] = read_real(value)
            remaining -= 1
        else:
            raise ModelError(f"there is no state {state[:20]}")

    _each_line(data, read)
    if remaining != 0:
        raise ModelError("it does not have as many rewards as it declares; it may be truncated")
    return rewards


def _labels(data: bytes) -> dict[str, Ints]:
    """Read a line such as ``0="init" 1="goal"``, then a state and its labels' numbers a line."""
    names: dict[int, str] = {}
    members: dict[str, array[int]] = {}

    def read(line: str) -> None:
        if not names:
            for number, name in re.findall(r'(?<!\d)(\d+)="([^"]*)"', line):
                names[int(number)] = name
                members[name] = array("q")
            if not names:
                raise ValueError
            return
        state, numbers = line.split(":")
        for number in numbers.split():
            members[names[int(number)]].append(int(state))

    _each_line(data, read)
    return {name: np.array(states) for name, states in members.items()}


def _valuations(n_states: int, data: bytes) -> tuple[list[str], list[Hashable]]:
    """Read a line with the variables' names, then a state and their values a line."""
    variables: list[str] = []
    labels: list[Hashable] = []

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
