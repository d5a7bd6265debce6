"""The finite Markov decision process."""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, ModelError, Names, Table, frozen
from rsmdp.model._checks import check_distribution
from rsmdp.model._closing import restarting
from rsmdp.model._env_check import checked_start
from rsmdp.model._from_arrays import table_from_arrays
from rsmdp.model._from_env import split_at_table, toy_text_arguments
from rsmdp.model._from_outcomes import table_from_outcomes
from rsmdp.model._structure import Structure, structure_of
from rsmdp.policies import PolicyLike, followed_table, read_policy


class Outcome(NamedTuple):
    """One result of an action, in the order of Gymnasium's ``P[state][action]``."""

    probability: float
    next_state: int
    reward: float
    terminated: bool


class Outcomes(NamedTuple):
    """All the outcomes of a model, as the columns that `MDP.from_outcomes` takes."""

    state: Ints
    action: Ints
    next_state: Ints
    probability: Floats
    reward: Floats
    terminated: Bools


class MDP:
    """A finite Markov decision process: an immutable, sparse list of outcomes.

    Build one with `from_arrays`, `from_outcomes` or `from_env`. States and actions are numbered
    from 0; labels are for display. Rewards are maximised.
    """

    _table: Table
    _names: Names
    _initial: Floats
    #: The states that only end the process. The table gives each a row that does so, for free.
    _terminal: Ints
    #: Each looks at a solution of this model, and returns a warning about it or None.
    _cautions: tuple[Callable[["MDP", Any], str | None], ...]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("build a model with MDP.from_arrays, MDP.from_outcomes or MDP.from_env")

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        available: ArrayLike | None = None,
        initial: Any = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
    ) -> "MDP":
        """Build a model from transition matrices.

        Args:
            P: ``P[action][state, next_state]``: an (A, S, S) array, or a sequence of A dense or
                sparse (S, S) matrices.
            R: Rewards of shape (S,), (S, A), or shaped like ``P``.
            available: (S, A) booleans. ``P`` and ``R`` are ignored where it is false.
            initial: The start, as in `with_initial`. Uniform by default.
            state_labels: A distinct label for each state.
            action_labels: A distinct label for each action.
            normalize: Rescale rows that miss 1 by more than float32 rounding.
        """
        table, names = table_from_arrays(P, R, available, state_labels, action_labels, normalize)
        everywhere = np.ones(table.n_states, bool)
        return _assemble(table, names, _start(initial, names, everywhere, normalize))

    @classmethod
    def from_outcomes(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        terminated: ArrayLike | None = None,
        initial: Any = None,
        *,
        state_labels: Iterable[Hashable] | None = None,
        action_labels: Iterable[Hashable] | None = None,
        normalize: bool = False,
    ) -> "MDP":
        """Build a model from columns with one entry for each outcome, in any order.

        A state's actions are those listed for it. Outcomes with the same successor stay
        separate, and those of probability zero are dropped. A state that only terminating
        outcomes reach needs no outcomes of its own, and is left out of the default start.
        The other arguments are those of `from_arrays`.
        """
        columns = (state, action, next_state, probability, reward, terminated)
        table, names, listed = table_from_outcomes(columns, state_labels, action_labels, normalize)
        start = _start(initial, names, listed, normalize)
        return _assemble(table, names, start, np.flatnonzero(~listed))

    @classmethod
    def from_env(cls, env: Any, *, normalize: bool = False, check: bool = True) -> "MDP":
        """Return the model of an `MDPEnv`, or of any environment with a toy-text ``P`` table.

        Time limits are not part of the model. A wrapper that changes rewards, actions or
        observations is refused. If it has a ``step`` or ``reset`` that is not known to follow the
        table, a copy of it is played and compared, unless ``check`` is false.
        """
        wrappers, layers = split_at_table(env)
        mdp = getattr(layers[0], "mdp", None) if len(layers) == 1 else None
        if not isinstance(mdp, MDP):
            mdp = cls.from_outcomes(**toy_text_arguments(layers), normalize=normalize)
        start = checked_start(mdp, wrappers, layers) if check else None
        return mdp if start is None else _assemble(mdp._table, mdp._names, start)

    @property
    def n_states(self) -> int:
        """The number of states, S."""
        return self._table.n_states

    @property
    def n_actions(self) -> int:
        """The number of actions, A. A state may offer only some of them."""
        return len(self._names.actions)

    @property
    def n_outcomes(self) -> int:
        """The length of `to_outcomes`, which has a stand-in for each of the `terminal_states`."""
        return self._table.n_outcomes

    @property
    def initial(self) -> Floats:
        """The start distribution, of shape (S,)."""
        return self._initial.view()

    @property
    def state_labels(self) -> Sequence[Hashable]:
        """The label of each state; by default, its index."""
        return self._names.states

    @property
    def action_labels(self) -> Sequence[Hashable]:
        """The label of each action; by default, its index."""
        return self._names.actions

    @property
    def terminal_states(self) -> Ints:
        """The states that were given no outcomes, because only terminating outcomes reach them.

        They have no decision. Where an array needs one it holds a stand-in: action 0, whose
        only outcome terminates and pays nothing.
        """
        return self._terminal.view()

    @cached_property
    def available(self) -> Bools:
        """Whether each state offers each action, of shape (S, A)."""
        mask = np.zeros((self.n_states, self.n_actions), bool)
        mask[self._table.row_state, self._table.row_action] = True
        return frozen(mask, bool)

    @cached_property
    def _start_draw(self) -> tuple[Table, Ints]:
        """A table of one state with three rows, each a draw among the starts; and the starts.

        Its successors run from 1 on, so that a step can be taken on three sets of values at once.
        """
        starts, rows = np.flatnonzero(self._initial), np.arange(4)
        after, chances = np.arange(1, 3 * len(starts) + 1), np.tile(self._initial[starts], 3)
        return Table(rows[::3], rows[:3], rows * len(starts), after, chances, np.zeros(3)), starts

    def outcomes(self, state: int, action: int) -> list[Outcome]:
        """Return the outcomes of one action in one state, both given by index."""
        table, state, action = self._table, operator.index(state), operator.index(action)
        if not (0 <= state < self.n_states and 0 <= action < self.n_actions):
            raise ModelError(
                f"state {state}, action {action} is out of range: the model has "
                f"{self.n_states} states and {self.n_actions} actions"
            )
        row = int(table.find_rows(np.array([state]), np.array([action]))[0])
        if row < 0:
            raise ModelError(f"{self._names.pair(state, action)}: the action is not available")
        return [
            Outcome(
                float(table.probability[k]),
                int(table.successor[k]),
                float(
                    table.outcome_reward[k] if table.outcome_reward.size else table.row_reward[row]
                ),
                bool(table.terminated.size and table.terminated[k]),
            )
            for k in range(table.row_ptr[row], table.row_ptr[row + 1])
        ]

    def to_outcomes(self) -> Outcomes:
        """Return a copy of all the outcomes, ordered by state and action."""
        table, counts = self._table, np.diff(self._table.row_ptr)
        return Outcomes(
            np.repeat(table.row_state.astype(np.int64), counts),
            np.repeat(table.row_action.astype(np.int64), counts),
            table.successor.astype(np.int64),
            table.probability.copy(),
            table.rewards(),
            table.terminations().copy(),
        )

    def with_initial(self, distribution: Any) -> "MDP":
        """Return the same model with another start.

        The start is an (S,) vector of probabilities, the label of one state, or a mapping from
        labels to probabilities.
        """
        if distribution is None:
            raise ModelError("initial is None; expected probabilities or a state's label")
        start = _distribution(distribution, self._names, False)
        return _assemble(self._table, self._names, start, self._terminal, self._cautions)

    def with_policy(self, policy: PolicyLike) -> "MDP":
        """Return the one-action model of following a stationary policy; see also `evaluate`.

        ``policy`` holds (S,) action indices or (S, A) probabilities, or is any other form of them.
        A random choice of action counts as risk, like any other chance.
        """
        rule = read_policy(policy, self).stationary_rule("evaluate it with a horizon")
        return self._following(rule)

    def _following(self, rule: np.ndarray, time: int | None = None) -> "MDP":
        names = Names(self.state_labels, ("policy",))
        return _assemble(followed_table(self, rule, time), names, self._initial, self._terminal)

    def _with_table(self, table: Table, *cautions: Any) -> "MDP":
        return _assemble(table, self._names, self._initial, self._terminal, cautions)

    def structure(self) -> Structure:
        """Return the classes, end components and periods. Print the result to read it."""
        return structure_of(*restarting(self._table, self._initial, shared=True), self.state_labels)

    def _sizes(self) -> dict[str, int]:
        """Count what the user gave."""
        outcomes = self.n_outcomes - len(self._terminal)
        return {"state": self.n_states, "action": self.n_actions, "outcome": outcomes}

    def __repr__(self) -> str:
        ending = int(self._table.terminated.sum()) - len(self._terminal)
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in self._sizes().items()]
        return f"MDP({', '.join(parts)}{f', {ending} terminating' * bool(ending)})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: an MDP is immutable; see MDP.with_initial")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"cannot delete {name}: an MDP is immutable")

    def __deepcopy__(self, memo: dict[int, Any]) -> "MDP":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (self._table, self._names, self._initial, self._terminal, self._cautions)


class Environment(Protocol):
    """A Gymnasium environment, or anything else that `MDP.from_env` may find a table behind."""

    @property
    def unwrapped(self) -> Any: ...


#: What every solver takes as its model.
ModelLike = MDP | Environment


def as_mdp(model: ModelLike) -> MDP:
    """Return ``model`` itself, or the model of an environment."""
    return model if isinstance(model, MDP) else MDP.from_env(model)


def _assemble(
    table: Table, names: Names, initial: Floats, terminal: Any = (), cautions: Any = ()
) -> MDP:
    mdp = object.__new__(MDP)
    vars(mdp).update(_table=table, _names=names, _initial=frozen(initial, float))
    vars(mdp).update(_terminal=frozen(terminal, np.int64), _cautions=cautions)
    return mdp


def _start(initial: Any, names: Names, default: Bools, normalize: bool) -> Floats:
    if initial is None:
        return default / np.count_nonzero(default)
    return _distribution(initial, names, normalize)


def _distribution(start: Any, names: Names, normalize: bool) -> Floats:
    if np.isscalar(start) or (isinstance(start, tuple) and start in names.states):
        start = {start: 1.0}
    if isinstance(start, Mapping):
        index = {label: state for state, label in enumerate(names.states)}
        vector: list[Any] = [0.0] * len(index)
        for label, probability in start.items():
            if label not in index:
                shown = ", ".join(map(repr, names.states[:5])) + ", ..." * (len(index) > 5)
                raise ModelError(f"initial: no state has the label {label!r}; they are {shown}")
            vector[index[label]] = probability
        start = vector
    return check_distribution(start, names, normalize)
