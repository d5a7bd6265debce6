"""Storm's DRN format: a header of ``@`` sections, then each state with its actions and branches."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from rsmdp._core import Floats, ModelError
from rsmdp.io.checkers._explicit import Explicit, Rewards
from rsmdp.io.checkers._text import HEAD_BYTES, numbered_lines, read_each, read_real, refuse_kind

_START = re.compile(rb"(?:\s*+//[^\r\n]*+)*+\s*+@(type|value_type|parameters|reward_models|nr_)")
_BRACKETS = re.compile(r"\[((?:[^\[\]]|\[[^\[\]]*\])*+)\]")
_ENTRY = re.compile(r"\s*+\[[^\]]*\]|[^,]+")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def is_drn(data: bytes) -> bool:
    return _START.match(data, 0, HEAD_BYTES) is not None


def read_drn(data: bytes) -> Explicit:
    lines = numbered_lines(data, "//")
    header = _header(lines)
    kind = " ".join(header.get("type", []))
    if kind.upper() not in ("MDP", "DTMC"):
        refuse_kind(kind)
    values = " ".join(header.get("value_type", []))
    if header.get("parameters") or "parametric" in values:
        raise ModelError("the file holds a parametric model; give its parameters values first")

    body = _Body(_reward_names(data, header.get("reward_models", [])))
    read_each(lines, body.read)
    for section, count in (("nr_states", body.n_states), ("nr_choices", len(body.state))):
        if header.get(section, [str(count)]) != [str(count)]:
            declared = " ".join(header[section])[:40]
            raise ModelError(
                f"@{section} is {declared}, but the file has {count}; it may be truncated"
            )
    return body.explicit()


def _header(lines: Iterator[tuple[int, str]]) -> dict[str, list[str]]:
    """Return the words of each section before ``@model``."""
    header: dict[str, list[str]] = {}
    words: list[str] = []
    for _, line in lines:
        if line == "@model":
            return header
        if line.startswith("@"):
            name, _, line = line[1:].replace(":", " ", 1).replace("\t", " ").partition(" ")
            words = []
            header[name] = words
        words += _words(line)
    raise ModelError("there is no @model section; the file may be truncated")


def _words(text: str) -> list[str]:
    """Split at spaces, but not inside double quotes."""
    return [quoted or plain for quoted, plain in _LABEL.findall(text)]


def _reward_names(data: bytes, words: list[str]) -> list[str]:
    """Storm ends each name with a space, so two in a row enclose the one without a name."""
    line = re.search(rb"@reward_models[ \t]*\r?\n([^\r\n@]*)", data[:HEAD_BYTES])
    if not line or not words:
        return words
    names = line[1].decode(errors="replace").removesuffix(" ").split(" ")
    if names.count("") != 1 or len(names) != len(words) + 1:
        return words
    return [name or "default" for name in names]


def _interval(text: str) -> tuple[float, float]:
    """Read ``[lower, upper]``, or a number as both."""
    if "[" not in text:
        number = read_real(text)
        return number, number
    text = text.strip()
    if not text.endswith("]"):
        raise ModelError("a bracket opens and never closes")
    lower, upper = map(read_real, text[1:-1].split(","))
    return lower, upper


def _listed_rewards(entries: "array[float]", structure: int, size: int) -> Floats:
    """Return what one reward structure pays at each of ``size`` states or choices."""
    places, structures, rewards = np.array(entries).reshape(-1, 3).T
    own = np.where(structures == structure, rewards, 0)
    return np.bincount(places.astype(int), own, size).astype(float)


class _Body:
    """Collects the lines after ``@model``, into compact arrays that grow."""

    def __init__(self, reward_names: list[str]) -> None:
        self.n_states = 0
        self._labels: dict[str, list[int]] = defaultdict(list)
        self._action_names = {"": 0}
        self._first_choice = 0  # Of the state being read.
        # For each choice.
        self.state = array("q")
        self._action = array("q")
        # For each branch.
        self._choice = array("q")
        self._successor = array("q")
        self._lower = array("d")
        self._upper = array("d")
        # Triples of the state or the choice, the number of the structure, and the reward.
        self._state_rewards = array("d")
        self._choice_rewards = array("d")
        self._reward_names = reward_names
        self._n_structures = 0

    def read(self, line: str) -> None:
        if line[0].isdigit():
            successor, probability = line.split(":")
            if len(self.state) == self._first_choice:  # A chain may leave its one action out.
                self._read_action("")
            self._choice.append(len(self.state) - 1)
            self._successor.append(int(successor))
            lower, upper = _interval(probability)
            self._lower.append(lower)
            self._upper.append(upper)
        elif line.startswith("action"):
            self._read_action(line.removeprefix("action"))
        elif line.startswith("state"):
            self._read_state(line.removeprefix("state"))
        else:
            raise ModelError(f"expected a state, an action or a transition, not {line[:60]!r}")

    def _read_state(self, text: str) -> None:
        rest = self._take_rewards(text, self._state_rewards, self.n_states)
        (_, number), *labels = _LABEL.findall(rest)
        if int(number) != self.n_states:
            raise ModelError(f"expected state {self.n_states}, not {number[:20]}")
        for quoted, plain in labels:
            self._labels[quoted or plain].append(self.n_states)
        self.n_states += 1
        self._first_choice = len(self.state)

    def _read_action(self, text: str) -> None:
        if not self.n_states:
            raise ModelError("expected a state first")
        name = self._take_rewards(text, self._choice_rewards, len(self.state)).strip()
        if name in ("__NOLABEL__", str(len(self.state) - self._first_choice)):
            name = ""
        self._action.append(self._action_names.setdefault(name, len(self._action_names)))
        self.state.append(self.n_states - 1)

    def _take_rewards(self, text: str, entries: "array[float]", place: int) -> str:
        """Add the rewards in brackets to ``entries``, and return the rest of the line."""
        if "[" not in text:
            return text
        match = _BRACKETS.match(text, text.index("["))
        if not match:
            raise ModelError("a bracket opens and never closes")
        ends = [_interval(each) for each in _ENTRY.findall(match[1]) if each.strip()]
        if any(lower < upper for lower, upper in ends):
            raise ModelError("a reward is an interval; only probabilities may be")
        rewards = [lower for lower, _ in ends]
        if len(rewards) == len(self._reward_names) - 1 > 0 and "default" in self._reward_names:
            self._reward_names.remove("default")  # That was only a stray space.
        if self._reward_names and len(rewards) != len(self._reward_names):
            raise ModelError(
                f"there are {len(rewards)} rewards, but {len(self._reward_names)} reward models"
            )
        self._n_structures = max(self._n_structures, len(rewards))
        for structure, reward in enumerate(rewards):
            if reward:
                entries.extend((place, structure, reward))
        return f"{text[: match.start()]} {text[match.end() :]}"

    def _structure(self, number: int) -> Rewards:
        return Rewards(
            state=_listed_rewards(self._state_rewards, number, self.n_states),
            choice=_listed_rewards(self._choice_rewards, number, len(self.state)),
        )

    def explicit(self) -> Explicit:
        names = self._reward_names or [str(k + 1) for k in range(self._n_structures)]
        has_intervals = self._lower.tobytes() != self._upper.tobytes()
        return Explicit(
            n_states=self.n_states,
            state=np.array(self.state),
            action=np.array(self._action),
            action_names=list(self._action_names),
            choice=np.array(self._choice),
            successor=np.array(self._successor),
            probability=np.array(self._upper),
            labels={name: np.array(states) for name, states in self._labels.items()},
            rewards={name: partial(self._structure, k) for k, name in enumerate(names)},
            lower=np.array(self._lower) if has_intervals else None,
        )
