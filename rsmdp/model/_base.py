"""What every kind of model has: states, actions, their labels and a start."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError, Table, frozen, real_array
from rsmdp._labels import Names, is_index
from rsmdp.model._checks import in_own_terms, read_start, start_or_uniform
from rsmdp.model.build import Cuts, table_from_outcomes
from rsmdp.model.tabular import outcome_frame, outcome_html
from rsmdp.policies import PolicyLike, followed_outcomes, followed_table, read_policy

#: The `Model._kind` that every solver is written for. Others have variants of the criteria.
PLAIN = "plain"


class Model:
    """An immutable model. Its fields are the attributes annotated here and in its subclass."""

    _table: Table
    _names: Names
    _initial: Floats
    #: The states that only end the process. The table gives each a row that does so, for free.
    _terminal: Ints

    #: Each looks at a solution of this model, and returns a warning about it or None.
    _cautions: tuple[Callable[[Any, Any], str | None], ...] = ()
    _cuts: Cuts | None = None
    #: If it changes with time, the model of each step, all in these same terms.
    _steps: tuple[Any, ...] = ()

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kind = type(self).__name__
        builders = [f"{kind}.{name}" for name in vars(type(self)) if name.startswith("from_")]
        raise TypeError(f"build a model with one of {', '.join(builders)}")

    @property
    def _kind(self) -> str:
        return PLAIN

    def _not_plain(self) -> ModelError:
        """Return the error for passing it where only an `MDP` will do."""
        return ModelError(f"expected an MDP, not a {type(self).__name__}")

    def _checksum(self) -> str:
        """Tell it from other models, for a checkpoint."""
        return f"{self._table.checksum():x}" + "".join(self._traits()) * bool(self._table.ambiguity)

    @property
    def _has_choice(self) -> bool:
        return self._table.n_rows > self.n_states

    def _at(self, time: int) -> Self:
        """Return the model of one step."""
        return self._steps[time] if self._steps else self

    @cached_property
    def _start_draw(self) -> tuple[Table, Ints]:
        """A table of one state with three rows, each a draw among the starts; and the starts.

        Its successors run from 1 on, so that a step can be taken on three sets of values at once.
        """
        starts, rows = np.flatnonzero(self._initial), np.arange(4)
        after, chances = np.arange(1, 3 * len(starts) + 1), np.tile(self._initial[starts], 3)
        return Table(rows[::3], rows[:3], rows * len(starts), after, chances, np.zeros(3)), starts

    @classmethod
    def _of_outcomes(
        cls,
        columns: tuple[Any, ...],
        further: dict[str, Any],
        initial: Any = None,
        *,
        state_labels: Any = None,
        action_labels: Any = None,
        normalize: bool = False,
        minimize: bool = False,
        state_variables: Any = None,
        action_variables: Any = None,
    ) -> Self:
        """Build what all kinds share, and put the ``further`` columns in its order."""
        if minimize:
            columns = (*columns[:4], 0.0 - real_array("reward", columns[4]), columns[5])
        table, names, listed = table_from_outcomes(
            columns, state_labels, action_labels, normalize, further
        )
        names = in_own_terms(names, state_variables, action_variables, minimize)
        start = start_or_uniform(initial, names, listed, normalize)
        return cls._of(
            {
                "_table": table,
                "_names": names,
                "_initial": start,
                "_terminal": np.flatnonzero(~listed),
            }
        )

    def _outcome_columns(self) -> tuple[Any, ...]:
        """Return copies of each outcome's state, action and successor."""
        table, counts = self._table, np.diff(self._table.row_ptr)
        by_row = (
            np.repeat(each.astype(np.int64), counts) for each in (table.row_state, table.row_action)
        )
        return *by_row, table.successor.astype(np.int64)

    @property
    def _has_extras(self) -> bool:
        """Whether `_draw` has anything to add."""
        return False

    def _further_numbers(self) -> list[Floats]:
        """Return what decides its solutions, beside the table and the start."""
        return []

    def _draw(self, outcomes: Any, random: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        """Return what these outcomes pay beyond the table's reward, and their ``info``."""
        return 0.0, {}

    def with_policy(self, policy: PolicyLike) -> Self:
        """Return the one-action model of following a stationary policy; see also `evaluate`.

        ``policy`` holds (S,) action indices or (S, A) probabilities, or is any other form of them.
        A random choice of action counts as risk, like any other chance.
        """
        rule = read_policy(policy, self).stationary_rule("evaluate it with a horizon")
        return self._following(rule)

    def _following(self, rule: np.ndarray, time: int | None = None) -> Self:
        names = replace(self._names, actions=("policy",), action_variables=None)
        table = followed_table(self, rule, time)
        chain = self._with_outcomes(lambda: followed_outcomes(self, rule))
        return chain._changed(_table=table, _names=names, _cautions=(), _steps=())

    def _with_outcomes(self, outcomes: Callable[[], Ints]) -> Self:
        """Keep what is known of these outcomes beside the table, which the caller replaces."""
        if self._cuts is None:
            return self
        return self._changed(_cuts=self._cuts._replace(shares=self._cuts.shares[outcomes()]))

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> Self:
        model = object.__new__(cls)
        vars(model).update(fields)
        vars(model).update(
            _initial=frozen(model._initial, float), _terminal=frozen(model._terminal, np.int64)
        )
        return model

    def _fields(self) -> dict[str, Any]:
        names = (name for kind in type(self).__mro__[:-1] for name in kind.__annotations__)
        return {name: getattr(self, name) for name in names}

    def _changed(self, **fields: Any) -> Self:
        """Return a copy with these fields replaced."""
        return self._of(self._fields() | fields)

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
    def state_variables(self) -> tuple[str, ...] | None:
        """The name of each part of a state's label, or None if they have no names."""
        return self._names.state_variables

    @property
    def action_variables(self) -> tuple[str, ...] | None:
        """The name of each part of an action's label, or None if they have no names."""
        return self._names.action_variables

    @property
    def minimize(self) -> bool:
        """Whether it was given as costs, and so is shown as costs. Its arrays hold rewards."""
        return self._names.minimize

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

    def with_costs(self, /, **costs: Any) -> Any:
        """Only an `MDP` has further costs."""
        raise ModelError(f"a {type(self).__name__} takes no further costs; only an MDP does")

    def with_ambiguity(self, sets: Any, *, optimistic: bool = False) -> Any:
        """Only an `MDP` has ambiguity."""
        raise ModelError(f"a {type(self).__name__} takes no ambiguity; only an MDP does")

    def state_index(self, label: Any) -> int:
        """Return the index of the state with this label, or with these values of its variables."""
        return self._names.state_index(label)

    def action_index(self, label: Any) -> int:
        """Return the index of the action with this label, or with these values of its variables."""
        return self._names.action_index(label)

    def with_initial(self, distribution: Any) -> Self:
        """Return the same model with another start.

        The start is an (S,) vector of probabilities, the label of one state, or a mapping from
        labels to probabilities.
        """
        if distribution is None:
            raise ModelError("initial is None; expected probabilities or a state's label")
        return self._changed(_initial=read_start(distribution, self._names))

    def to_frame(self) -> Any:
        """Return a pandas data frame with one outcome in each row, which ``from_frame`` reads.

        Termination, the start, the order of the labels and each variable get further columns,
        only where they are needed.
        """
        return outcome_frame(self)

    def _repr_html_(self) -> str:
        return outcome_html(self)

    def _numbers(self, outcomes: Any) -> dict[str, Floats]:
        """Return the numeric columns of these outcomes, as a table of the model shows them."""
        table = self._table
        if table.outcome_reward.size:
            reward = table.outcome_reward[outcomes]
        else:
            reward = table.row_reward[np.searchsorted(table.row_ptr, outcomes, "right") - 1]
        paid = {"cost": 0.0 - reward} if self.minimize else {"reward": reward}
        return {"probability": table.probability[outcomes], **paid}

    def _row(self, state: Any, action: Any) -> int:
        """Return the row of a state and an action. Each is an index if whole, and else a label."""
        state = int(state) if is_index(state) else self.state_index(state)
        action = int(action) if is_index(action) else self.action_index(action)
        if not (0 <= state < self.n_states and 0 <= action < self.n_actions):
            raise ModelError(
                f"state {state}, action {action} is out of range: the model has "
                f"{self.n_states} states and {self.n_actions} actions. An integer is an index; "
                "state_index and action_index give those of labels"
            )
        row = int(self._table.find_rows(np.array([state]), np.array([action]))[0])
        if row < 0:
            raise ModelError(f"{self._names.pair(state, action)}: the action is not available")
        return row

    def _sizes(self) -> dict[str, int]:
        """Count what the user gave."""
        outcomes = self.n_outcomes - len(self._terminal)
        return {"state": self.n_states, "action": self.n_actions, "outcome": outcomes}

    def _traits(self) -> list[str]:
        """Say, in a few words each, what sets it apart from a plain model."""
        ending = int(self._table.terminated.sum()) - len(self._terminal)
        return [f"{ending} terminating"] * bool(ending) + ["given as costs"] * self.minimize

    def __repr__(self) -> str:
        parts = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in self._sizes().items()]
        return f"{type(self).__name__}({', '.join(parts + self._traits())})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"cannot set {name}: an MDP is immutable; see MDP.with_initial")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"cannot delete {name}: an MDP is immutable")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._fields(),)
