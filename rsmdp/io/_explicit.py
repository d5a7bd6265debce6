"""A model checker's explicit model, and the MDP that one question about it makes."""

import io
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, ModelError
from rsmdp._labels import Labels, did_you_mean, finder, natural_order, some, unless_default
from rsmdp.model import MDP, from_set_columns, with_sink

#: The text formats are read line by line, some 30 MB a second, so they have a lower limit.
MAX_TEXT_BYTES = 1 << 30

# States that no transition mentions stay put. Far more of them than this mean a wrong count.
_MOST_UNMENTIONED = 1000

_KINDS = {
    "POMDP": "partially observable MDP",
    "CTMC": "continuous-time Markov chain",
    "CTMDP": "continuous-time MDP",
    "MA": "Markov automaton",
    "SMG": "stochastic game",
    "STPG": "stochastic game",
    "CSG": "concurrent stochastic game",
    "LTS": "transition system without probabilities",
    "IMDP": "model with intervals",
    "IDTMC": "model with intervals",
}


def refuse_kind(kind: str) -> NoReturn:
    name = kind.upper().replace("MARKOV AUTOMATON", "MA")
    shown = f"a {_KINDS[name]} ({name})" if name in _KINDS else f"a model of type {kind[:40]!r}"
    if name in ("IMDP", "IDTMC"):
        raise ModelError(f"the file holds {shown}; intervals are read from DRN and CSV files only")
    raise ModelError(
        f"the file holds {shown}; only a discrete-time MDP or Markov chain can be read"
    )


class Rewards(NamedTuple):
    """What is paid on leaving each state, for each choice, and for each branch."""

    state: Floats | None = None
    choice: Floats | None = None
    branch: Floats | None = None


class Question(NamedTuple):
    """The arguments of `read` that a model checker's file needs."""

    reward: Any
    target: Any
    minimize: bool
    normalize: bool
    costs: Any = None


@dataclass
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
    valuations: list[Any] = field(default_factory=list)
    lower: Floats | None = None

    def model(self, question: Question) -> MDP:
        """Return the model that ends at the target, and pays the reward or else 1 on arrival."""
        self._check()
        in_target, structure = self._target(question.target), self._structure(question)
        action, action_labels = self._actions()
        source = self.state[self.choice]
        kept, arrives = ~in_target[source], in_target[self.successor]
        paid, last = (
            (arrives * 1.0, in_target * 1.0)
            if structure is None
            else self._paid(structure, in_target)
        )
        branches = source, action[self.choice], self.successor, self.probability, paid, arrives
        # A target gets one outcome that ends, and a state without a choice one that stays.
        stuck = np.flatnonzero(in_target | (np.bincount(self.state, minlength=self.n_states) == 0))
        added = stuck, 0 * stuck, stuck, np.ones(len(stuck)), last[stuck], in_target[stuck]
        starts = (
            np.unique(self.labels["init"]) if len(self.labels.get("init", ())) else np.zeros(1, int)
        )
        named = bool(self.variables) and len(set(self.valuations)) == self.n_states
        state, taken, successor, probability, reward, ends = (
            np.append(old[kept], new) for old, new in zip(branches, added, strict=True)
        )
        names = [question.costs] if isinstance(question.costs, str) else question.costs or ()
        further = {
            name: self._paid(_chosen("reward", name, self.rewards)(), in_target) for name in names
        }
        build: Callable[..., MDP] = MDP.from_outcomes
        if self.lower is not None:
            sets = {"lower": np.append(self.lower[kept], np.ones(len(stuck))), "upper": probability}
            build = partial(from_set_columns, build, sets)
        mdp = build(
            state=state,
            action=taken,
            next_state=successor,
            probability=probability if self.lower is None else None,
            reward=reward,
            terminated=ends,
            initial=np.bincount(starts, minlength=self.n_states) / len(starts),
            state_labels=unless_default(self.valuations) if named else None,
            action_labels=action_labels,
            state_variables=self.variables if named else None,
            normalize=question.normalize,
            minimize=question.minimize,
            costs={
                name: np.append(each[0][kept], each[1][stuck]) for name, each in further.items()
            },
        )
        return mdp if structure is None else mdp._changed(_terminal=np.flatnonzero(in_target))

    def _paid(self, structure: Rewards, in_target: Bools) -> tuple[Floats, Floats]:
        """Return what each branch pays in all, and what each state pays if it has none."""
        sizes = self.n_states, len(self.state), len(self.choice)
        by_state, by_choice, by_branch = (
            np.zeros(size) if each is None else each
            for each, size in zip(structure, sizes, strict=True)
        )
        with np.errstate(all="ignore"):  # What is not finite is refused with the model.
            paid = (by_state[self.state] + by_choice)[self.choice] + by_branch
        return paid, np.where(in_target, 0.0, by_state)

    def _check(self) -> None:
        if not 0 < self.n_states <= len(self.successor) + len(self.state) + _MOST_UNMENTIONED:
            raise ModelError(
                f"it declares {self.n_states:,} states, but has {len(self.successor):,} transitions"
            )
        for name, states in {
            "a transition": self.state,
            "a successor": self.successor,
            **self.labels,
        }.items():
            if (wrong := (states < 0) | (states >= self.n_states)).any():
                raise ModelError(
                    f"{name[:40]} has the state {states[wrong][0]}, but states run from 0 to "
                    f"{self.n_states - 1}"
                )
        if not (counts := np.bincount(self.choice, minlength=len(self.state))).all():
            raise ModelError(f"a choice of state {self.state[counts.argmin()]} has no transition")

    def _target(self, target: Any) -> Bools:
        marked = np.zeros(self.n_states, bool)
        names = (
            []
            if target is None
            else [target]
            if isinstance(target, str) or not np.iterable(target)
            else list(target)
        )
        for name in names:
            for part in [name] if name in list(self.labels) else str(name).split("|"):
                marked[_chosen("label", part.strip(' "'), self.labels)] = True
        return marked

    def _structure(self, question: Question) -> Rewards | None:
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
        """A choice without a name is called by its place, and a repeated name gets a number."""
        place = np.arange(len(self.state)) - np.searchsorted(self.state, self.state)
        unnamed = np.array([not name for name in self.action_names])[self.action]
        code = np.where(unnamed, len(self.action_names) + place, self.action)
        order = np.lexsort((code, self.state))
        runs = np.cumsum(
            (np.diff(self.state[order], prepend=-1) | np.diff(code[order], prepend=-1)) != 0
        )
        repeat = np.empty(len(code), np.int64)
        repeat[order] = np.arange(len(code)) - np.searchsorted(runs, runs)
        kinds, kind = np.unique(code * (len(code) + 1) + repeat, return_inverse=True)
        found: list[Hashable] = []
        for k, count in zip(
            *(each.tolist() for each in np.divmod(kinds, len(code) + 1)), strict=True
        ):
            name = (
                self.action_names[k] if k < len(self.action_names) else k - len(self.action_names)
            )
            found.append(f"{name} ({count + 1})" if count else name)
        labels = sorted(found, key=natural_order) or [0]
        return np.array(list(map(finder(labels), found)), np.int64)[kind], unless_default(labels)


def _chosen(noun: str, name: str, known: Mapping[str, Any]) -> Any:
    if name not in known:
        names = list(known)
        raise ModelError(
            f"there is no {noun} {name!r}{did_you_mean(name, names)}; the file has "
            f"{some(names, 12) or 'none'}"
        )
    return known[name]


def read_real(text: str) -> float:
    """Read a number as model checkers write it, such as ``0.5`` or ``1/3``."""
    try:
        return float(text)
    except ValueError:
        top, _, bottom = text.partition("/")
    try:
        return int(top) / int(bottom)
    except (ValueError, ZeroDivisionError, OverflowError):
        if text.lstrip().startswith("["):
            refuse_kind("IMDP")
        raise ModelError(f"expected a number, not {text.strip()[:40]!r}") from None


def numbered_lines(data: bytes, remark: str) -> Iterator[tuple[int, str]]:
    """Yield the lines of UTF-8 text that are neither blank nor a remark, stripped and numbered."""
    if len(data) > MAX_TEXT_BYTES:
        raise ModelError(
            f"the file is too large: the limit for this format is {MAX_TEXT_BYTES >> 30} GiB. "
            "Export it as UMB"
        )
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace"), 1):
        if (line := line.strip().rstrip("\x1a")) and not line.startswith(remark):
            yield number, line


def can_idle(mdp: MDP) -> bool:
    """Whether some policy can go on for ever unpaid. There model checkers differ from us."""
    table = with_sink(mdp._table)
    return bool(
        (Graph(table).end_components(table.largest_in_rows() == 0)[0][: mdp.n_states] >= 0).any()
    )
