"""What every kind of model has: states, actions, their labels and a start."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, Self, TypeVar

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError, frozen
from rsmdp._labels import Label, is_index
from rsmdp.model._ambiguity import AmbiguitySet
from rsmdp.model._checks import Start, read_start
from rsmdp.model._costs import CostLike
from rsmdp.model._internals import ModelInternals, changed, following, new_model
from rsmdp.model.tabular import outcome_frame, outcome_html
from rsmdp.policies import PolicyLike, read_policy

if TYPE_CHECKING:
    import pandas

Class = TypeVar("Class", bound=type)


def _without_constructor(model_class: Class) -> Class:
    """Make a call of the class an error that names its ``from_`` methods.

    An ``__init__`` in the class's body would show in the reference as a way to build a model.
    """

    def refuse(self: object, *args: object, **kwargs: object) -> NoReturn:
        own = type(self)
        builders = [f"{own.__name__}.{name}" for name in vars(own) if name.startswith("from_")]
        raise TypeError(f"build a model with one of {', '.join(builders)}")

    type.__setattr__(model_class, "__init__", refuse)
    return model_class


@_without_constructor
class Model:
    """An immutable model: the public face of one `ModelInternals`."""

    _record: ModelInternals

    def __internals__(self) -> ModelInternals:
        return self._record

    @property
    def n_states(self) -> int:
        """The number of states, S."""
        return self._record.n_states

    @property
    def n_actions(self) -> int:
        """The number of actions, A. A state may offer only some of them."""
        return self._record.n_actions

    @property
    def n_outcomes(self) -> int:
        """The length of `to_outcomes`, which has a stand-in for each of the `terminal_states`."""
        return self._record.n_outcomes

    @property
    def initial(self) -> Floats:
        """The start distribution, of shape (S,)."""
        return self._record.initial.view()

    @property
    def state_labels(self) -> Sequence[Hashable]:
        """The label of each state; by default, its index."""
        return self._record.names.states

    @property
    def action_labels(self) -> Sequence[Hashable]:
        """The label of each action; by default, its index."""
        return self._record.names.actions

    @property
    def state_variables(self) -> tuple[str, ...] | None:
        """The name of each part of a state's label, or None if they have no names."""
        return self._record.names.state_variables

    @property
    def action_variables(self) -> tuple[str, ...] | None:
        """The name of each part of an action's label, or None if they have no names."""
        return self._record.names.action_variables

    @property
    def minimize(self) -> bool:
        """Whether it was given as costs, and so is shown as costs. Its arrays hold rewards."""
        return self._record.names.minimize

    @property
    def terminal_states(self) -> Ints:
        """The states that were given no outcomes, because only terminating outcomes reach them.

        They have no decision. Where an array needs one it holds a stand-in: action 0, whose
        only outcome terminates and pays nothing.
        """
        return self._record.terminal.view()

    @cached_property
    def available(self) -> Bools:
        """Whether each state offers each action, of shape (S, A)."""
        table = self._record.table
        mask = np.zeros((self.n_states, self.n_actions), bool)
        mask[table.row_state, table.row_action] = True
        return frozen(mask, bool)

    def state_index(self, label: Label) -> int:
        """Return the index of the state with this label, or with these values of its variables."""
        return self._record.names.state_index(label)

    def action_index(self, label: Label) -> int:
        """Return the index of the action with this label, or with these values of its variables."""
        return self._record.names.action_index(label)

    def with_initial(self, distribution: Start) -> Self:
        """Return the same model with another start.

        The start is an (S,) vector of probabilities, the label of one state, or a mapping from
        labels to probabilities.

        Returns:
            A new model.

        Raises:
            ModelError: A label is unknown, or the probabilities are not a distribution over the
                states.

        Examples:
            >>> import rsmdp
            >>> mdp = rsmdp.MDP.from_outcomes(["a", "b"], 0, ["b", "a"], probability=1, reward=0)
            >>> mdp.with_initial("b").initial.tolist()
            [0.0, 1.0]
        """
        if distribution is None:
            raise ModelError("initial is None; expected probabilities or a state's label")
        return changed(self, initial=read_start(distribution, self._record.names))

    def with_policy(self, policy: PolicyLike) -> Self:
        """Return the one-action model of following a stationary policy; see also `evaluate`.

        ``policy`` holds (S,) action indices or (S, A) probabilities, or is any other form of them.
        A random choice of action counts as risk, like any other chance.

        Returns:
            A new model, which is a Markov chain with rewards.

        Raises:
            ModelError: The policy does not fit the model, or is not stationary.

        Examples:
            >>> import rsmdp
            >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, probability=1, reward=[1, 3])
            >>> mdp.with_policy([[0.5, 0.5]])
            MDP(1 state, 1 action, 2 outcomes)
        """
        rule = read_policy(policy, self).stationary_rule("evaluate it with a horizon")
        return following(self, rule)

    def with_costs(self, /, **costs: CostLike | None) -> "Model":
        """Only an `MDP` has further costs."""
        raise ModelError(f"a {type(self).__name__} takes no further costs; only an MDP does")

    def with_ambiguity(self, sets: AmbiguitySet | None, *, optimistic: bool = False) -> "Model":
        """Only an `MDP` has ambiguity."""
        raise ModelError(f"a {type(self).__name__} takes no ambiguity; only an MDP does")

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas data frame with one outcome in each row, which ``from_frame`` reads.

        Termination, the start, the order of the labels and each variable get further columns,
        only where they are needed.
        """
        return outcome_frame(self)

    def _row(self, state: Label, action: Label) -> int:
        """Return the row of a state and an action. Each is an index if whole, and else a label."""
        state = int(state) if is_index(state) else self.state_index(state)
        action = int(action) if is_index(action) else self.action_index(action)
        if not (0 <= state < self.n_states and 0 <= action < self.n_actions):
            raise ModelError(
                f"state {state}, action {action} is out of range: the model has "
                f"{self.n_states} states and {self.n_actions} actions. An integer is an index; "
                "state_index and action_index give those of labels"
            )

        row = int(self._record.table.find_rows(np.array([state]), np.array([action]))[0])
        if row < 0:
            pair = self._record.names.pair(state, action)
            raise ModelError(f"{pair}: the action is not available")
        return row

    def __repr__(self) -> str:
        sizes = [
            f"1 {noun}" if count == 1 else f"{count} {noun}s"
            for noun, count in self._record.sizes().items()
        ]
        return f"{type(self).__name__}({', '.join(sizes + self._record.traits())})"

    def _repr_html_(self) -> str | None:
        return outcome_html(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"cannot set {name}: an MDP is immutable; see MDP.with_initial")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"cannot delete {name}: an MDP is immutable")

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[type[Self], ModelInternals]]:
        return new_model, (type(self), self._record)
