"""A model checker's explicit model, and the MDP that one question about it makes."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, ModelError
from rsmdp._labels import Labels, did_you_mean, finder, natural_order, some, unless_default
from rsmdp.model import MDP, changed, from_set_columns, table_of, with_sink

Item = TypeVar("Item")

# States that no transition mentions stay put. Far more of them than this mean a wrong count.
_MOST_UNMENTIONED = 1000


class Rewards(NamedTuple):
    """What is paid on leaving each state, for each choice, and for each branch."""

    state: Floats | None = None
    choice: Floats | None = None
    branch: Floats | None = None


class Question(NamedTuple):
    """The arguments of `read` that a model checker's file needs."""

    reward: str | None
    target: str | Iterable[str] | None
    minimize: bool
    normalize: bool
    costs: Iterable[str] | None = None


class _Payments(NamedTuple):
    """What each branch pays in all, and what each state pays if it has no branch."""

    branch: Floats
    state: Floats


@dataclass(kw_only=True)
class Explicit:
    """States have *choices*, which are rows, and choices have *branches*, which are outcomes.

    Attributes:
        state: The state of each choice, in increasing order.
        action: For each choice, its place in ``action_names``. An empty name is none.
        choice: The choice of each branch.
        labels: The states that carry each label.
        rewards: Reads each reward structure.
        variables: The names of the state variables, which ``valuations`` gives for each state.
        lower: If branches have intervals, their lower ends; ``probability`` has the upper ones.
    """

    n_states: int
    state: Ints
    action: Ints
    action_names: Sequence[str]
    choice: Ints
    successor: Ints
    probability: Floats
    labels: Mapping[str, Ints]
    rewards: Mapping[str, Callable[[], Rewards]]
    variables: Sequence[str] = ()
    valuations: Sequence[Hashable] = field(default_factory=list)
    lower: Floats | None = None

    def model(self, question: Question) -> MDP:
        """Return the model that ends at the target, and pays the reward or else 1 on arrival."""
        self._check()
        in_target = self._target(question.target)
        structure = self._structure(question)
        action, action_labels = self._actions()
        arrives = in_target[self.successor]
        if structure is None:
            reward = _Payments(arrives.astype(float), in_target.astype(float))
        else:
            reward = self._payments(structure, in_target)
        costs = {
            name: self._payments(_chosen("reward", name, self.rewards)(), in_target)
            for name in _listed(question.costs)
        }

        # A target loses its branches. It and any state without a choice get one outcome that
        # loops back, and that ends the process if the state is a target.
        source = self.state[self.choice]
        kept = ~in_target[source]
        has_no_choice = np.bincount(self.state, minlength=self.n_states) == 0
        looping = np.flatnonzero(in_target | has_no_choice)

        def column(of_branches: np.ndarray, of_loops: np.ndarray) -> np.ndarray:
            return np.append(of_branches[kept], of_loops)

        sure = np.ones(len(looping))
        probability = column(self.probability, sure)
        build: Callable[..., MDP]
        if self.lower is None:
            build = partial(MDP.from_outcomes, probability=probability)
        else:
            intervals = {"lower": column(self.lower, sure), "upper": probability}
            build = partial(from_set_columns, MDP.from_outcomes, intervals, probability=None)
        is_named = bool(self.variables) and len(set(self.valuations)) == self.n_states
        mdp = build(
            state=column(source, looping),
            action=column(action[self.choice], np.zeros_like(looping)),
            next_state=column(self.successor, looping),
            reward=column(reward.branch, reward.state[looping]),
            terminated=column(arrives, in_target[looping]),
            initial=self._start(),
            state_labels=unless_default(self.valuations) if is_named else None,
            action_labels=action_labels,
            state_variables=self.variables if is_named else None,
            normalize=question.normalize,
            minimize=question.minimize,
            costs={name: column(each.branch, each.state[looping]) for name, each in costs.items()},
        )
        return mdp if structure is None else changed(mdp, terminal=np.flatnonzero(in_target))

    def _start(self) -> Floats:
        """Start uniformly in the states labelled ``init``, or else in the first."""
        starts = np.unique(self.labels.get("init", ()))
        if not len(starts):
            starts = np.zeros(1, int)
        return np.bincount(starts, minlength=self.n_states) / len(starts)

    def _payments(self, structure: Rewards, in_target: Bools) -> _Payments:
        by_state = np.zeros(self.n_states) if structure.state is None else structure.state
        by_choice = 0.0 if structure.choice is None else structure.choice
        by_branch = 0.0 if structure.branch is None else structure.branch
        with np.errstate(all="ignore"):  # What is not finite is refused with the model.
            paid = (by_state[self.state] + by_choice)[self.choice] + by_branch
        return _Payments(paid, np.where(in_target, 0.0, by_state))

    def _check(self) -> None:
        if not 0 < self.n_states <= len(self.successor) + len(self.state) + _MOST_UNMENTIONED:
            raise ModelError(
                f"it declares {self.n_states:,} states, but has {len(self.successor):,} transitions"
            )
        mentions = {"a transition": self.state, "a successor": self.successor, **self.labels}
        for name, states in mentions.items():
            wrong = (states < 0) | (states >= self.n_states)
            if wrong.any():
                raise ModelError(
                    f"{name[:40]} has the state {states[wrong][0]}, but states run from 0 to "
                    f"{self.n_states - 1}"
                )
        counts = np.bincount(self.choice, minlength=len(self.state))
        if not counts.all():
            raise ModelError(f"a choice of state {self.state[counts.argmin()]} has no transition")

    def _target(self, target: str | Iterable[str] | None) -> Bools:
        """Mark the states that carry any of the labels, which may be joined as in ``"a" | "b"``."""
        marked = np.zeros(self.n_states, bool)
        known = list(self.labels)
        for name in _listed(target):
            parts = [name] if name in known else str(name).split("|")
            for part in parts:
                marked[_chosen("label", part.strip(' "'), self.labels)] = True
        return marked

    def _structure(self, question: Question) -> Rewards | None:
        """Return the rewards that are asked for, or None for the probability of the target."""
        if question.reward is not None:
            return _chosen("reward", str(question.reward), self.rewards)()
        if question.target is not None:
            return None
        if len(self.rewards) == 1:
            return next(iter(self.rewards.values()))()
        raise ModelError(
            "choose a reward with reward= (the file has "
            f"{some(list(self.rewards), 12) or 'none'}), "
            f"or a label to reach with target= (it has {some(list(self.labels), 12) or 'none'})"
        )

    def _actions(self) -> tuple[Ints, Labels]:
        """Return the action of each choice, and the labels of the actions.

        A choice without a name is called by its place among the choices of its state. A name that
        a state repeats gets a number, as in ``"go (2)"``.
        """
        n_names = len(self.action_names)
        place = np.arange(len(self.state)) - np.searchsorted(self.state, self.state)
        unnamed = np.array([not name for name in self.action_names])[self.action]
        code = np.where(unnamed, n_names + place, self.action)
        base = len(code) + 1
        keys, key_of_choice = np.unique(
            code * base + _earlier_repeats(self.state, code), return_inverse=True
        )

        found: list[Hashable] = []
        for key in keys.tolist():
            own_code, repeats = divmod(key, base)
            name = self.action_names[own_code] if own_code < n_names else own_code - n_names
            found.append(f"{name} ({repeats + 1})" if repeats else name)
        labels = sorted(found, key=natural_order) or [0]
        action_of_key = np.array(list(map(finder(labels), found)), np.int64)
        return action_of_key[key_of_choice], unless_default(labels)


def _earlier_repeats(state: Ints, code: Ints) -> Ints:
    """Count, for each choice, the earlier ones of the same state that have the same code."""
    order = np.lexsort((code, state))
    opens_run = (np.diff(state[order], prepend=-1) != 0) | (np.diff(code[order], prepend=-1) != 0)
    run = np.cumsum(opens_run)
    repeats = np.empty(len(code), np.int64)
    repeats[order] = np.arange(len(code)) - np.searchsorted(run, run)
    return repeats


def _listed(names: str | Iterable[str] | None) -> list[str]:
    """Return none, one or several names as a list."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [names]
    return list(names)


def _chosen(noun: str, name: str, known: Mapping[str, Item]) -> Item:
    if name not in known:
        names = list(known)
        raise ModelError(
            f"there is no {noun} {name!r}{did_you_mean(name, names)}; the file has "
            f"{some(names, 12) or 'none'}"
        )
    return known[name]


def can_idle(mdp: MDP) -> bool:
    """Whether some policy can go on for ever unpaid. There model checkers differ from us."""
    table = with_sink(table_of(mdp))
    unpaid_rows = table.largest_in_rows() == 0
    component = Graph(table).end_components(unpaid_rows)[0]
    return bool((component[: mdp.n_states] >= 0).any())
