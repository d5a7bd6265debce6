"""Storm's DRN format: a header of ``@`` sections, then each state with its actions and branches."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from rsmdp._core import Floats, ModelError
from rsmdp._labels import unused_name
from rsmdp.io.checkers._explicit import UNNAMED, Explicit, Rewards, numbered_rewards, pointers_of
from rsmdp.io.checkers._text import (
    HEAD_BYTES,
    numbered_lines,
    read_each,
    read_interval,
    read_reward,
    refuse_kind,
    with_plain_spaces,
)

_START = re.compile(rb"(?:\s*+//[^\r\n]*+)*+\s*+@(type|value_type|parameters|reward_models|nr_)")
_BY_PRISM = re.compile(rb"(?i)//\s*exported by prism")
_REWARD_NAMES = re.compile(rb"@reward_models[ \t]*(?:\r\n?|\n)([^\r\n@]*)")
_EXIT_RATE = re.compile(r"\s*+\d++\s++!\s*+(\[[^\]]*+\]|[^\s\[]++)")
_DISCRETE = ("DTMC", "MDP", "IDTMC", "IMDP")
_CONTINUOUS = ("CTMC", "CTMDP")
_AUTOMATA = ("MA", "MARKOV AUTOMATON", "MARKOVAUTOMATON")
_BRACKETS = re.compile(r"\[((?:[^\[\]]|\[[^\[\]]*\])*+)\]")
_ENTRY = re.compile(r"\s*+\[[^\]]*\]|[^,]+")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def is_drn(data: bytes) -> bool:
    return _START.match(data, 0, HEAD_BYTES) is not None


def read_drn(data: bytes) -> Explicit:
    data = with_plain_spaces(data)
    lines = numbered_lines(data, "//")
    header = _header(lines)
    kind = " ".join(header.get("type", []))
    if kind.upper() not in (*_DISCRETE, *_CONTINUOUS, *_AUTOMATA):
        refuse_kind(kind)
    values = " ".join(header.get("value_type", []))
    if header.get("parameters") or "parametric" in values:
        raise ModelError("the file holds a parametric model; give its parameters values first")

    names = header.get("reward_models", [])
    body = _Body(len(names), is_automaton=kind.upper() in _AUTOMATA)
    read_each(lines, body.read)
    for section, count in (("nr_states", body.n_states), ("nr_choices", len(body.state))):
        if header.get(section, [str(count)]) != [str(count)]:
            declared = " ".join(header[section])[:40]
            raise ModelError(
                f"@{section} is {declared}, but the file has {count}; it may be truncated"
            )

    explicit = body.explicit()
    if kind.upper() in _CONTINUOUS:
        explicit.take_numbers_as_rates()
    _name_rewards(explicit, body, _with_unnamed(names, data, body.n_structures), data)
    return explicit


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


def _with_unnamed(names: list[str], data: bytes, count: int) -> list[str]:
    """Return a name for each of ``count`` reward structures, which is empty if it has none.

    An empty name shows only as a space too many. Storm ends each name with one, and PRISM puts
    one between them. An editor may have trimmed those at the end of the line.
    """
    if count <= len(names):
        return names
    line = _REWARD_NAMES.search(data, 0, HEAD_BYTES)
    spaced = line[1].decode(errors="replace").split(" ") if line else []
    spaced = spaced[:count] + [""] * (count - len(spaced))
    if [name for name in spaced if name] != names:
        raise ModelError(f"there are {count} rewards, but {len(names)} reward models")
    return spaced


def _name_rewards(explicit: Explicit, body: "_Body", names: list[str], data: bytes) -> None:
    """Give the model its reward structures. One without a name goes by its number."""
    columns = list(range(len(names)))
    is_by_prism = _BY_PRISM.search(data, 0, data.find(b"@")) is not None
    if is_by_prism:  # It lists the last structure of a model first.
        columns.reverse()

    rewards: dict[str, Callable[[], Rewards]] = {}
    aliases = {}
    for number, column in enumerate(columns, 1):
        name = unused_name(names[column] or str(number), rewards, "other ")
        rewards[name] = partial(body.structure, column)
        if not names[column] and names.count("") == 1:
            aliases[UNNAMED] = name
    if is_by_prism:
        aliases |= numbered_rewards(list(rewards))
    explicit.rewards = rewards
    explicit.reward_aliases = aliases


def _listed_rewards(entries: "array[float]", structure: int, size: int) -> Floats:
    """Return what one reward structure pays at each of ``size`` states or choices."""
    places, structures, rewards = np.array(entries).reshape(-1, 3).T
    own = np.where(structures == structure, rewards, 0)
    return np.bincount(places.astype(int), own, size).astype(float)


class _Body:
    """Collects the lines after ``@model``, into compact arrays that grow."""

    def __init__(self, n_named_rewards: int, is_automaton: bool) -> None:
        self.n_states = 0
        self.n_structures = 0
        self._n_named_rewards = n_named_rewards
        self._is_automaton = is_automaton
        self._exit_rates = array("d")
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

    def read(self, line: str) -> None:
        if line[0].isdigit():
            successor, probability = line.split(":")
            if len(self.state) == self._first_choice:  # A chain may leave its one action out.
                self._read_action("")
            self._choice.append(len(self.state) - 1)
            self._successor.append(int(successor))
            lower, upper = read_interval(probability)
            self._lower.append(lower)
            self._upper.append(upper)
        elif line.startswith("action"):
            self._read_action(line.removeprefix("action"))
        elif line.startswith("state"):
            self._read_state(line.removeprefix("state"))
        else:
            raise ModelError(f"expected a state, an action or a transition, not {line[:60]!r}")

    def _read_state(self, text: str) -> None:
        rest = self._take_rewards(self._take_exit_rate(text), self._state_rewards, self.n_states)
        (_, number), *labels = _LABEL.findall(rest)
        if int(number) != self.n_states:
            raise ModelError(f"expected state {self.n_states}, not {number[:20]}")
        for quoted, plain in labels:
            self._labels[quoted or plain].append(self.n_states)
        self.n_states += 1
        self._first_choice = len(self.state)

    def _take_exit_rate(self, text: str) -> str:
        """Note the rate after ``!``, if there is one, and return the rest of the line."""
        match = _EXIT_RATE.match(text)
        if not match:
            if self._is_automaton:
                raise ModelError("a state of a Markov automaton needs an exit rate, such as !0")
            return text
        lower, upper = read_interval(match[1])
        if lower < upper:
            raise ModelError("a rate is an interval; only probabilities may be")
        self._exit_rates.append(upper)
        return f"{text.partition('!')[0]} {text[match.end() :]}"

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
        rewards = [read_reward(each) for each in _ENTRY.findall(match[1]) if each.strip()]
        expected = max(self.n_structures, self._n_named_rewards)
        is_first_list = not self.n_structures  # It shows how many structures have no name.
        is_wrong = len(rewards) < expected if is_first_list else len(rewards) != expected
        if self._n_named_rewards and is_wrong:
            raise ModelError(f"there are {len(rewards)} rewards, but {expected} reward models")
        self.n_structures = max(self.n_structures, len(rewards))
        for structure, reward in enumerate(rewards):
            if reward:
                entries.extend((place, structure, reward))
        return f"{text[: match.start()]} {text[match.end() :]}"

    def structure(self, number: int) -> Rewards:
        return Rewards(
            state=_listed_rewards(self._state_rewards, number, self.n_states),
            choice=_listed_rewards(self._choice_rewards, number, len(self.state)),
        )

    def explicit(self) -> Explicit:
        """Return the model without its rewards."""
        has_intervals = self._lower.tobytes() != self._upper.tobytes()
        explicit = Explicit(
            state_ptr=pointers_of(np.array(self.state), self.n_states),
            choice_ptr=pointers_of(np.array(self._choice), len(self.state)),
            successor=np.array(self._successor),
            probability=np.array(self._upper),
            lower=np.array(self._lower) if has_intervals else None,
            action=np.array(self._action),
            action_names=list(self._action_names),
            labels={name: np.array(states) for name, states in self._labels.items()},
        )
        if self._is_automaton:
            exit_rates = np.array(self._exit_rates)
            explicit.markovian = exit_rates != 0
            explicit.set_exit_rates(exit_rates)
        return explicit
