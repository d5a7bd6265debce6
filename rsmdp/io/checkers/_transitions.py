"""The lines of a ``.tra`` file, and of a file of transition rewards, in PRISM's and Storm's forms.

    state successor number [action]               a chain
    state choice successor number [action]        an MDP
    state number:successor ... [action]           PRISM's row form: one choice on each line
    state action, then lines * successor number   Storm's Markov automata; the action ! is a delay

A number may be an interval, as in ``[0.1,0.3]``. PRISM puts a line of counts above these.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._labels import counted
from rsmdp.io.checkers._explicit import Explicit, check_state_count, check_states, pointers_of
from rsmdp.io.checkers._text import exact_rewards, read_each, read_interval

#: The name of a Markov automaton's choice that takes time.
DELAY = "!"

Lines = Iterator[tuple[int, str]]

_SPACE_IN_INTERVAL = re.compile(r"(?<=[\[,])\s++|(?<!\s)\s++(?=[,\]])")


class Entries:
    """The branches that some lines list, sorted by state and choice.

    Attributes:
        place: The place of each entry's choice among those of its state.
        action: The place of its action's name in ``action_names``.
        initial: The states that lines such as ``- - 3 -`` mark as starts.
        row_counts: In the row form, how many lines each state has.
    """

    def __init__(self, lines: Lines, has_choices: bool, is_automaton: bool = False) -> None:
        self.initial: list[int] = []
        self.row_counts: dict[int, int] = defaultdict(int)
        self._has_choices = has_choices
        self._ids = array("q")  # Four for each entry.
        self._ends = array("d")  # Two for each entry.
        self._names = {"": 0}
        self._open_choice: tuple[int, int, str] | None = None
        read_each(lines, self._read_automaton if is_automaton else self._read)

        ids = np.array(self._ids).reshape(-1, 4)
        order = np.lexsort((ids[:, 1], ids[:, 0]))
        self.state, self.place, self.successor, self.action = ids[order].T
        self.lower, self.upper = np.array(self._ends).reshape(-1, 2)[order].T
        self.action_names = list(self._names)

    def __len__(self) -> int:
        return len(self.state)

    def _read(self, line: str) -> None:
        if "[" in line:
            line = _SPACE_IN_INTERVAL.sub("", line)
        words = line.split()
        if words[0] == "-":
            self.initial.append(int(words[2] if words[1] == "-" else words[1]))
        elif len(words) > 1 and ":" in words[1]:
            self._read_row(words)
        elif len(words) == 1 or (len(words) == 2 and words[1].isidentifier()):
            self._read_row(words)  # A choice that pays nothing.
        elif self._has_choices:
            state, place, successor, number, *rest = words
            self._add(int(state), int(place), successor, number, " ".join(rest))
        else:
            state, successor, number, *rest = words
            self._add(int(state), 0, successor, number, " ".join(rest))

    def _read_row(self, words: list[str]) -> None:
        state = int(words[0])
        has_name = len(words) > 1 and ":" not in words[-1]
        name = words.pop() if has_name else ""
        place = self.row_counts[state] if self._has_choices else 0
        for branch in words[1:]:
            number, successor = branch.split(":")
            self._add(state, place, successor, number, name)
        self.row_counts[state] += 1

    def _read_automaton(self, line: str) -> None:
        if not line.startswith("*"):
            state, name, *_ = line.split()
            self._open_choice = int(state), self.row_counts[int(state)], name
            self.row_counts[int(state)] += 1
        elif self._open_choice is None:
            raise ModelError("expected a state and an action first")
        else:
            successor, number = line[1:].split()
            source, place, name = self._open_choice
            self._add(source, place, successor, number, name)

    def _add(self, state: int, place: int, successor: str, number: str, name: str) -> None:
        self._ends.extend(read_interval(number))
        action = self._names.setdefault(name, len(self._names))
        self._ids.extend((state, place, int(successor), action))

    def first_of_choices(self) -> Ints:
        """Return the first entry of each choice."""
        opens = np.ones(len(self), bool)
        opens[1:] = (self.state[1:] != self.state[:-1]) | (self.place[1:] != self.place[:-1])
        return np.flatnonzero(opens)

    def explicit(self, n_states: int) -> Explicit:
        """Return the model of these transitions. The branches of a chain lose their actions."""
        first = self.first_of_choices()
        check_state_count(n_states, len(first), len(self))
        check_states("a transition", self.state, n_states)
        has_intervals = not np.array_equal(self.lower, self.upper, equal_nan=True)
        return Explicit(
            state_ptr=pointers_of(self.state[first], n_states),
            choice_ptr=np.append(first, len(self)),
            successor=self.successor,
            probability=self.upper,
            lower=self.lower if has_intervals else None,
            action=self.action[first] if self._has_choices else None,
            action_names=self.action_names,
        )

    def paid_by(self, rewards: "Entries") -> Floats:
        """Return what a list of transition rewards gives each of these transitions."""
        amounts = exact_rewards(rewards.lower, rewards.upper)
        places = self._places_of_rows(rewards) if self._has_choices else rewards.place
        moves = _numbered_alike(
            np.append(self.state, rewards.state),
            np.append(self.place, places),
            np.append(self.successor, rewards.successor),
        )
        own_moves, paid_moves = np.split(moves, [len(self)])
        n_own = np.bincount(own_moves, minlength=len(moves))
        n_paid = np.bincount(paid_moves, minlength=len(moves))
        is_unknown = n_own[paid_moves] == 0
        if is_unknown.any():
            k = is_unknown.argmax()
            raise ModelError(
                f"it pays for a move from {rewards.state[k]} to {rewards.successor[k]} that is not "
                "a transition"
            )

        by_move = np.zeros(len(moves))
        by_move[paid_moves] = amounts
        paid = by_move[own_moves]
        is_parallel = (n_paid > 0) & (n_own + n_paid > 2)
        own_groups = _groups(own_moves, is_parallel)
        for own, listed in zip(own_groups, _groups(paid_moves, is_parallel), strict=True):
            paid[own] = self._paid_in_parallel(own, rewards, listed)
        return paid

    def _paid_in_parallel(self, own: Ints, rewards: "Entries", listed: Ints) -> Floats:
        """Share out the rewards ``listed`` for one move, which is several transitions or lines.

        Each line is for one transition, in the same order, but those that pay 0 have none.
        """
        amounts = rewards.upper[listed]
        if len(listed) == len(own):
            return amounts
        names = [self.action_names[k] for k in self.action[own]]
        paid_names = [rewards.action_names[k] for k in rewards.action[listed]]
        are_unique = len(set(names)) == len(names) and len(set(paid_names)) == len(paid_names)
        if are_unique and all(paid_names) and set(paid_names) <= set(names):
            by_name = dict(zip(paid_names, amounts.tolist(), strict=True))
            return np.array([by_name.get(name, 0.0) for name in names])

        is_one_amount = (amounts == amounts[0]).all()
        if is_one_amount and (self._has_choices or len(listed) > len(own)):
            return np.full(len(own), amounts[0])  # In an MDP, PRISM's rewards are a choice's.
        are_alike = (self.upper[own] == self.upper[own[0]]) & (
            self.lower[own] == self.lower[own[0]]
        )
        if len(listed) < len(own) and are_alike.all():
            return np.pad(amounts, (0, len(own) - len(listed)))
        raise ModelError(
            f"it has {counted(len(listed), 'reward')} for {counted(len(own), 'transition')} from "
            f"{self.state[own[0]]} to {self.successor[own[0]]}, and does not say which pays what. "
            "Export the model as UMB, which does"
        )

    def _places_of_rows(self, rewards: "Entries") -> Ints:
        """Return the choice of each reward.

        The row form does not name it. If a state lacks the lines of choices that pay nothing, each
        of its lines must fit just one choice, by its successors and any action.
        """
        places = rewards.place.copy()
        for state, n_rows in rewards.row_counts.items():
            own = np.arange(*np.searchsorted(self.state, [state, state + 1]))
            choices = np.unique(self.place[own])
            if n_rows >= len(choices):
                continue
            listed = np.arange(*np.searchsorted(rewards.state, [state, state + 1]))
            for row in np.unique(rewards.place[listed]):
                line = listed[rewards.place[listed] == row]
                fitting = [
                    k for k in choices if self._fits(own[self.place[own] == k], rewards, line)
                ]
                if len(fitting) != 1:
                    raise ModelError(
                        f"state {state} has {len(choices)} choices but {counted(n_rows, 'row')} of "
                        "rewards, and it is not clear which is whose. Give each choice a row"
                    )
                places[line] = fitting[0]
        return places

    def _fits(self, choice: Ints, rewards: "Entries", line: Ints) -> bool:
        name = rewards.action_names[rewards.action[line[0]]]
        if name and name != self.action_names[self.action[choice[0]]]:
            return False
        return bool(np.isin(rewards.successor[line], self.successor[choice]).all())


def _numbered_alike(*columns: Ints) -> Ints:
    """Number the rows of these columns, so that equal ones get the same number."""
    order = np.lexsort(columns[::-1])
    opens = np.ones(len(order), bool)
    opens[1:] = np.any([each[order[1:]] != each[order[:-1]] for each in columns], axis=0)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(opens) - 1
    return numbers


def _groups(moves: Ints, is_wanted: np.ndarray) -> list[Ints]:
    """Return the entries of each wanted move, in the order of the moves and then of the file."""
    entries = np.flatnonzero(is_wanted[moves])
    if not len(entries):
        return []
    entries = entries[np.argsort(moves[entries], kind="stable")]
    return np.split(entries, np.flatnonzero(np.diff(moves[entries])) + 1)
