"""A model as the files of model checkers hold it, with all of its rewards and labels."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError, pointers, segment_of

#: A reward structure without a name answers to this, as well as to its number.
UNNAMED = "default"
# States that no transition mentions stay put. Far more of them than this mean a wrong count.
_MOST_UNMENTIONED = 1000


class Rewards(NamedTuple):
    """A *reward structure*: what each state, each choice and each branch pays.

    A state pays for each step that is taken from it; in continuous time, for each unit of time.
    """

    state: Floats | None = None
    choice: Floats | None = None
    branch: Floats | None = None


@dataclass(kw_only=True)
class Explicit:
    """States have *choices*, which become rows, and choices have *branches*, which become outcomes.

    Attributes:
        state_ptr: The choices of state ``s`` are ``state_ptr[s]:state_ptr[s + 1]``.
        choice_ptr: Likewise, the branches of each choice.
        probability: That of each branch; if branches have intervals, their upper ends.
        lower: If branches have intervals, their lower ends.
        rate: In continuous time, the rate of each branch. A choice that takes no time has none,
            whatever this holds for it.
        markovian: In a Markov automaton, the states whose first choice is a delay. No other
            choice takes time.
        action: For each choice, its place in ``action_names``. An empty name is none.
        labels: The states that carry each label.
        rewards: Reads each reward structure, by its name.
        reward_aliases: Other names, such as its number, for some of those.
        variables: The names of the state variables, whose distinct ``valuations`` label the states.
        advice_on_sums: What to say if the probabilities of a choice do not sum to 1.
    """

    state_ptr: Ints
    choice_ptr: Ints
    successor: Ints
    probability: Floats
    lower: Floats | None = None
    rate: Floats | None = None
    markovian: Bools | None = None
    action: Ints | None = None
    action_names: Sequence[str] = ()
    labels: Mapping[str, Ints] = field(default_factory=dict)
    rewards: Mapping[str, Callable[[], Rewards]] = field(default_factory=dict)
    reward_aliases: Mapping[str, str] = field(default_factory=dict)
    variables: Sequence[str] = ()
    valuations: Sequence[Hashable] = ()
    advice_on_sums: str = ""

    @property
    def n_states(self) -> int:
        return len(self.state_ptr) - 1

    @property
    def n_choices(self) -> int:
        return len(self.choice_ptr) - 1

    @property
    def branch_ptr(self) -> Ints:
        """The boundaries of each state's branches."""
        return self.choice_ptr[self.state_ptr]

    def check(self) -> None:
        """Refuse a state that is out of range, and a choice without a branch."""
        check_state_count(self.n_states, self.n_choices, len(self.successor))
        for name, states in (("a successor", self.successor), *self.labels.items()):
            check_states(name, states, self.n_states)
        is_empty = self.choice_ptr[1:] == self.choice_ptr[:-1]
        if is_empty.any():
            state = segment_of(self.state_ptr, int(is_empty.argmax()))
            raise ModelError(f"a choice of state {state} has no transition")
        if self.rate is not None and self.lower is not None:
            raise ModelError(
                "the file holds a continuous-time model with intervals; only a model in discrete "
                "steps may have them"
            )

    def set_exit_rates(self, exit_rates: Floats) -> None:
        """Make it a model in continuous time, in which each state is left at this rate."""
        self.rate = np.repeat(exit_rates, np.diff(self.branch_ptr))
        with np.errstate(all="ignore"):  # What is not finite is refused with the model.
            self.rate *= self.probability

    def take_numbers_as_rates(self, choices: Bools | None = None) -> None:
        """Make it a model in continuous time, in which ``probability`` held rates until now.

        That is so for these ``choices``, or by default for all.
        """
        rate = self.probability
        choice_of_branch = np.repeat(np.arange(self.n_choices), np.diff(self.choice_ptr))
        totals = np.bincount(choice_of_branch, np.abs(rate), self.n_choices)
        is_scaled = (totals > 0) & (totals < np.inf)
        if choices is not None:
            is_scaled &= choices
        self.rate = rate
        self.probability = rate / np.where(is_scaled, totals, 1.0)[choice_of_branch]


def check_state_count(n_states: int, n_choices: int, n_branches: int) -> None:
    """Refuse a number of states that the transitions do not bear out, before it costs memory."""
    if not 0 < n_states <= n_choices + n_branches + _MOST_UNMENTIONED:
        raise ModelError(f"it declares {n_states:,} states, but has {n_branches:,} transitions")


def check_states(name: str, states: Ints, n_states: int) -> None:
    if len(states) and not 0 <= states.min() <= states.max() < n_states:
        wrong = states[(states < 0) | (states >= n_states)]
        raise ModelError(
            f"{name[:40]} has the state {wrong[0]}, but states run from 0 to {n_states - 1}"
        )


def pointers_of(owner: Ints, n_owners: int) -> Ints:
    """Return the boundaries of each owner's items, which are listed in the order of the owners."""
    return pointers(np.bincount(owner, minlength=n_owners))


def numbered_rewards(names: Sequence[str]) -> dict[str, str]:
    """Return the aliases by which PRISM knows its reward structures: their places, from 1."""
    return {str(number): name for number, name in enumerate(names, 1)}
