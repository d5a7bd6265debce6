"""The explicit text files of PRISM and of Storm: transitions, labels, states and rewards.

PRISM's are in its manual's appendix "Explicit Model Files". Storm's have the kind of model in
place of PRISM's line of counts, and name their labels in full.
"""

import re
from array import array
from collections.abc import Hashable
from functools import partial
from itertools import islice

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, warn
from rsmdp._files import FilePath
from rsmdp.io._labels import label_of
from rsmdp.io.checkers._explicit import Explicit, Rewards
from rsmdp.io.checkers._parts import BRANCH, STATE, Part, Text, find_parts
from rsmdp.io.checkers._text import (
    HEAD_BYTES,
    numbered_lines,
    read_each,
    read_reward,
    refuse_kind,
    with_plain_spaces,
)
from rsmdp.io.checkers._transitions import DELAY, Entries, Lines

_REMARKS = rb"(?:\s*+#[^\r\n]*+)*+\s*+"
_PRISM_START = re.compile(
    _REMARKS + rb"\d+(?::\d+)?(?:[ \t]+\d+){1,3}[ \t]*"
    rb"(?:[\r\n]" + _REMARKS + rb"(?:\d+(?::\d+)?(?:[ \t]+[\d.\[]|[ \t]*[\r\n])|-|\Z)|\Z)"
)
_STORM_START = re.compile(_REMARKS + rb"(?i:(dtmc|ctmc|mdp|ma))[ \t]*+[\r\n]" + _REMARKS + rb"\d")
_OCTAVE_MATRIX = re.compile(rb"# name: \w+\s+# type: ")  # Remarks, and then rows of numbers.
_KIND = re.compile(rb"(?<![^\r\n])[ \t]*# *Transitions *\((\w+)\)")
_TITLE_BYTES = 4096  # The remark that names the kind of model comes within these.
_DISCRETE = ("DTMC", "MDP", "IDTMC", "IMDP")
_CONTINUOUS = ("CTMC", "CTMDP")
_COUNTS_OF_A_POMDP = 4
_CONSTANTS = {"true": True, "false": False}
# A chain's numbers are rates, and not badly rounded probabilities, if a sum is this far from 1.
_RATE_GAP = 0.5
_NAME_THE_KIND = "begin the file with the line '# Transitions (CTMC)'"


def is_tra(data: bytes) -> bool:
    """Whether a text starts as either tool's file of transitions does."""
    if _OCTAVE_MATRIX.search(data, 0, _TITLE_BYTES):
        return False
    return any(start.match(data, 0, HEAD_BYTES) for start in (_PRISM_START, _STORM_START))


def read_tra(data: bytes, path: FilePath | None, encoding: str | None) -> Explicit:
    """Read the transitions, and any later sections or else the files beside ``path``."""
    data = with_plain_spaces(data)
    text, parts = find_parts(data, path, encoding)
    is_storms = _STORM_START.match(data, 0, HEAD_BYTES) is not None
    dialect = _Storm(text) if is_storms else _Prism(text)
    explicit = dialect.explicit

    labels = {}
    if parts.labels is not None:
        with parts.labels.opened() as text:
            labels = _labels(text)
    if dialect.transitions.initial:
        labels["init"] = _as_states(dialect.transitions.initial)
    explicit.labels = labels
    if parts.states is not None:
        with parts.states.opened() as text:
            explicit.variables, explicit.valuations = _valuations(text, explicit.n_states)
    explicit.rewards = {
        name: partial(_rewards, structure, dialect) for name, structure in parts.rewards.items()
    }
    explicit.reward_aliases = parts.reward_aliases
    return explicit


def _lines(text: Text) -> Lines:
    return numbered_lines(text.data, "#", text.first_line)


def _as_states(numbers: list[int]) -> Ints:
    """Return numbers of any size as an array, in which those that are too large stay wrong."""
    largest = np.iinfo(np.int64).max
    return np.array([max(-largest, min(number, largest)) for number in numbers], np.int64)


def _rewards(structure: dict[str, Part], dialect: "_Prism | _Storm") -> Rewards:
    readers = {STATE: dialect.state_rewards, BRANCH: dialect.branch_rewards}
    paid = {}
    for kind, part in structure.items():
        with part.opened() as text:
            paid[kind] = readers[kind](_lines(text))
    return Rewards(state=paid.get(STATE), branch=paid.get(BRANCH))


class _Prism:
    """Each list starts with counts: of the states, of any choices, and of its own entries."""

    def __init__(self, text: Text) -> None:
        remark = _KIND.search(text.data, 0, _TITLE_BYTES)
        kind = remark[1].decode().upper() if remark else None
        if kind not in (None, *_DISCRETE, *_CONTINUOUS):
            refuse_kind(str(kind))
        self._counts, self.transitions = _counted_entries(_lines(text))
        self.explicit = self.transitions.explicit(self._counts[0])

        is_chain = len(self._counts) == 1
        n_choices = self.explicit.n_choices
        if not is_chain and self._counts[1] != n_choices:
            raise ModelError(f"it declares {self._counts[1]:,} choices, but has {n_choices:,}")
        if kind in _CONTINUOUS:
            self.explicit.take_numbers_as_rates()
        elif kind is None and is_chain and self.explicit.lower is None:
            self._tell_rates_by_sums()

    def _tell_rates_by_sums(self) -> None:
        """Older files do not say whether a chain's numbers are probabilities or rates."""
        totals = np.bincount(self.transitions.state, self.transitions.upper)
        totals = totals[np.unique(self.transitions.state)]
        if (np.abs(totals - 1) > _RATE_GAP).any():
            warn(
                "the numbers of some state are far from summing to 1, so they are read as the "
                f"rates of a continuous-time Markov chain (CTMC). To confirm that, {_NAME_THE_KIND}"
            )
            self.explicit.take_numbers_as_rates()
        else:
            self.explicit.advice_on_sums = (
                "If they are rounded, pass normalize=True to rescale them. If they are the rates "
                f"of a continuous-time Markov chain, {_NAME_THE_KIND}"
            )

    def state_rewards(self, lines: Lines) -> Floats:
        counts = _read_counts(lines)
        n_states = self.explicit.n_states
        if counts[0] != n_states:
            raise ModelError(f"it is for {counts[0]:,} states, but the model has {n_states:,}")
        rewards, count = _state_rewards(lines, n_states)
        if [count] != counts[1:]:
            raise ModelError("it does not have as many rewards as it declares; it may be truncated")
        return rewards

    def branch_rewards(self, lines: Lines) -> Floats:
        counts, rewards = _counted_entries(lines)
        if counts != self._counts:
            raise ModelError(
                "its numbers of states and choices are not those of the transitions; export both "
                "files from the same model"
            )
        return self.transitions.paid_by(rewards)


def _read_counts(lines: Lines) -> list[int]:
    """Read the next line as two or three whole numbers."""
    counts: list[int] = []

    def read(line: str) -> None:
        words = line.split()
        if ":" in line:
            refuse_kind("SMG")
        if len(words) == _COUNTS_OF_A_POMDP:
            refuse_kind("POMDP")
        if len(words) not in (2, 3):
            raise ValueError
        counts.extend(map(int, words))

    read_each(islice(lines, 1), read)
    if not counts:
        raise ModelError("it has no line of counts; it may be truncated")
    return counts


def _counted_entries(lines: Lines) -> tuple[list[int], Entries]:
    """Return the numbers of states and of any choices, and the entries below them."""
    *counts, declared = _read_counts(lines)
    entries = Entries(lines, has_choices=len(counts) > 1)
    if declared != len(entries):
        raise ModelError(
            f"it declares {declared:,} entries, but has {len(entries):,}; it may be truncated"
        )
    return counts, entries


class _Storm:
    """Nothing is counted, so the last state that is mentioned is the last state."""

    def __init__(self, text: Text) -> None:
        lines = _lines(text)
        _, kind = next(lines)
        kind = kind.upper()
        self._has_choices = kind in ("MDP", "MA")
        self.transitions = Entries(lines, self._has_choices, is_automaton=kind == "MA")
        mentioned = np.append(self.transitions.state, self.transitions.successor)
        self.explicit = self.transitions.explicit(int(mentioned.max(initial=0)) + 1)
        if kind == "CTMC":
            self.explicit.take_numbers_as_rates()
        elif kind == "MA":
            self._mark_delays()

    def _mark_delays(self) -> None:
        explicit = self.explicit
        first = self.transitions.first_of_choices()
        is_delay = np.array([name == DELAY for name in explicit.action_names])[explicit.action]
        is_late = is_delay & (self.transitions.place[first] > 0)
        if is_late.any():
            state = self.transitions.state[first][is_late][0]
            raise ModelError(f"state {state} has the action {DELAY}, but not as its first choice")
        explicit.markovian = np.zeros(explicit.n_states, bool)
        explicit.markovian[self.transitions.state[first][is_delay]] = True
        explicit.action_names = ["" if name == DELAY else name for name in explicit.action_names]
        explicit.take_numbers_as_rates(is_delay)

    def state_rewards(self, lines: Lines) -> Floats:
        return _state_rewards(lines, self.explicit.n_states)[0]

    def branch_rewards(self, lines: Lines) -> Floats:
        return self.transitions.paid_by(Entries(lines, self._has_choices))


def _state_rewards(lines: Lines, n_states: int) -> tuple[Floats, int]:
    """Read a state and its reward from each line, and count the lines."""
    rewards = np.zeros(n_states)
    count = 0

    def read(line: str) -> None:
        nonlocal count
        state, value = line.split(maxsplit=1)
        if int(state) not in range(n_states):
            raise ModelError(f"there is no state {state[:20]}")
        rewards[int(state)] = read_reward(value)
        count += 1

    read_each(lines, read)
    return rewards, count


def _labels(text: Text) -> dict[str, Ints]:
    """Read the states that carry each label, in either tool's form."""
    is_storms = b"#DECLARATION" in text.data[:_TITLE_BYTES]
    members = _storm_labels(text) if is_storms else _prism_labels(text)
    return {name: np.array(states) for name, states in members.items()}


def _prism_labels(text: Text) -> "dict[str, array[int]]":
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

    read_each(_lines(text), read)
    return members


def _storm_labels(text: Text) -> "dict[str, array[int]]":
    """Read the names between ``#DECLARATION`` and ``#END``, then a state and its names a line."""
    members: dict[str, array[int]] = {}
    is_declaring = False

    def read(line: str) -> None:
        nonlocal is_declaring
        if line.startswith(("#DECLARATION", "#END")):
            is_declaring = line.startswith("#DECLARATION")
        elif line.startswith("#"):
            return
        elif is_declaring:
            members.update({name: array("q") for name in line.split()})
        else:
            state, *names = line.split()
            for name in names:
                if name not in members:
                    raise ModelError(f"the label {name[:40]!r} is not declared")
                members[name].append(int(state))

    read_each(numbered_lines(text.data, (), text.first_line), read)
    if is_declaring:
        raise ModelError("there is no line #END; it may be truncated")
    return members


def _valuations(text: Text, n_states: int) -> tuple[list[str], list[Hashable]]:
    """Read a line with the variables' names, then a state and their values a line.

    There are none unless they tell all states apart.
    """
    variables: list[str] = []
    labels: list[Hashable] = []

    def read(line: str) -> None:
        if not variables:
            variables.extend(name.strip() for name in line.strip("()").split(","))
            return
        state, listed = line.split(":", 1)
        words = (word.strip() for word in listed.strip(" \t()").split(","))
        values = tuple(_CONSTANTS[word] if word in _CONSTANTS else label_of(word) for word in words)
        if int(state) != len(labels) or len(values) != len(variables):
            raise ModelError(f"expected state {len(labels)}, with a value for each variable")
        labels.append(values if len(values) > 1 else values[0])

    read_each(_lines(text), read)
    if len(labels) != n_states:
        raise ModelError(f"it lists {len(labels):,} states, but the model has {n_states:,}")
    return (variables, labels) if len(set(labels)) == n_states else ([], [])
