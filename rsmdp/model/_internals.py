"""The data behind a model, and what the other packages of rsmdp may do with it.

A model is a public shell round one immutable record, which ``internals(model)`` returns:

* `table_of` and `names_of` are short for its two most used fields.
* `changed`, `following`, `model_at` and `steps_of` take a model and give models of its class.
* An `MDP` has `with_table` and `paying` too. A `TimedMDP` has `rates_of`, `durations_of`,
  `with_rates` and `with_durations`. The record of a `ShardedMDP` has its ``shards``.

All are imported from `rsmdp.model`.

Inside rsmdp.model, import from this module, and annotate a model as `HasModelInternals`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from rsmdp._core import (
    Floats,
    HasInternals,
    Ints,
    ModelError,
    SharedTable,
    Table,
    frozen,
    gather_ranges,
    internals,
)
from rsmdp._labels import Names
from rsmdp.model.build import Cuts
from rsmdp.policies import rows_under_rule, table_under_rule

#: Called with a model and a solution of it. Returns a warning about that solution, or None.
Caution: TypeAlias = Callable[..., str | None]


class ModelKind(StrEnum):
    """Every solver is written for plain models. The other kinds have variants of the criteria."""

    PLAIN = "plain"
    AMBIGUOUS = "ambiguous"
    TIMED = "timed"
    SHARDED = "sharded"

    def __repr__(self) -> str:
        """Return that of the plain text, since stored checkpoints hold a hash of it."""
        return repr(self.value)


class StartDraw(NamedTuple):
    """The draw of the start, as a table on which a Bellman operator can take one step.

    Attributes:
        table: One state with three rows, each a draw among the starts. Its successors run from 1
            on, so that one step serves a value and both of its bounds.
        starts: The states in which the model may start.
    """

    table: Table
    starts: Ints


class OutcomeIndices(NamedTuple):
    """The state, the action and the successor of each outcome."""

    state: Ints
    action: Ints
    next_state: Ints


class Extras(NamedTuple):
    """What some outcomes add to a step of an environment: reward, and entries of ``info``."""

    reward: Floats | float
    info: dict[str, Floats]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelInternals:
    """All that a model consists of. Each class of model has its own subclass of this record.

    Attributes:
        local_table: The outcomes, or None if they are on a cluster. Read it as `table`.
        names: The labels, the names of their variables, and whether it was given as costs.
        initial: The start distribution.
        terminal: The states that only end the process. The table gives each a stand-in row that
            terminates and pays nothing.
        costs: Each further cost of each outcome.
        cuts: Where unbounded noise was cut off, if it was.
        cautions: Checks that may warn about a solution of this model.
        steps: If it changes with time, the model of each step, all with these same names.
    """

    local_table: Table | None
    names: Names
    initial: Floats
    terminal: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    costs: Mapping[str, Floats] = field(default_factory=dict)
    cuts: Cuts | None = None
    cautions: tuple[Caution, ...] = ()
    steps: "tuple[HasModelInternals, ...]" = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", frozen(self.initial, float))
        object.__setattr__(self, "terminal", frozen(self.terminal, np.int64))

    def __reduce__(self) -> tuple[Callable[[], Self], tuple[()]]:
        """Pickle the fields alone, and make the arrays read-only again on loading."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return partial(type(self), **values), ()

    @property
    def table(self) -> Table:
        """The outcomes. Raises `ModelError` if they are on a cluster."""
        if self.local_table is None:
            raise self.not_plain()
        return self.local_table

    @property
    def kind(self) -> ModelKind:
        return ModelKind.PLAIN

    def not_plain(self) -> ModelError:
        """Return the error for passing this model where only a plain `MDP` will do."""
        return ModelError(f"expected a plain MDP, but this one is {self.kind}")

    @property
    def n_states(self) -> int:
        return self.table.n_states

    @property
    def n_actions(self) -> int:
        return len(self.names.actions)

    @property
    def n_rows(self) -> int:
        """The number of available pairs of a state and an action."""
        return self.table.n_rows

    @property
    def n_outcomes(self) -> int:
        return self.table.n_outcomes

    @property
    def has_choice(self) -> bool:
        """Whether some state offers more than one action."""
        return self.n_rows > self.n_states

    @cached_property
    def start_draw(self) -> StartDraw:
        starts = np.flatnonzero(self.initial)
        n_rows = 3  # A value, its lower bound and its upper bound.
        table = Table(
            state_ptr=np.array([0, n_rows]),
            row_action=np.arange(n_rows),
            row_ptr=np.arange(n_rows + 1) * len(starts),
            successor=np.arange(1, n_rows * len(starts) + 1),
            probability=np.tile(self.initial[starts], n_rows),
            row_reward=np.zeros(n_rows),
        )
        return StartDraw(table, starts)

    def outcome_indices(self) -> OutcomeIndices:
        """Return new arrays, in the order of the table."""
        table = self.table
        counts = np.diff(table.row_ptr)
        return OutcomeIndices(
            state=np.repeat(table.row_state.astype(np.int64), counts),
            action=np.repeat(table.row_action.astype(np.int64), counts),
            next_state=table.successor.astype(np.int64),
        )

    def rows_of(self, outcomes: Ints) -> Ints:
        """Return the row of each of these outcomes."""
        return self.table.locate(outcomes)[0]

    def numbers(self, outcomes: Ints) -> dict[str, Floats]:
        """Return the numeric columns of these outcomes, as a table of the model shows them."""
        table = self.table
        rows, places = table.locate(outcomes)
        return {
            "probability": table.lotteries.probability[places],
            self.names.paid: self.as_given(table.rewards_at(rows, places)),
        }

    def as_given(self, rewards: Floats) -> Floats:
        """Turn rewards into costs, or back, if the model was given as costs. No zero is -0."""
        return 0.0 - rewards if self.names.minimize else rewards

    def further_numbers(self) -> list[Floats]:
        """Return the arrays that decide its solutions, beside the table and the start."""
        return []

    def checksum(self) -> str:
        """Return text that tells it from other models. Stored checkpoints depend on its form."""
        checksum = f"{self.table.checksum():x}"
        if self.table.ambiguity:
            checksum += "".join(self.traits())
        return checksum

    @property
    def has_extras(self) -> bool:
        """Whether `draw_extras` has anything to add."""
        return False

    def draw_extras(self, outcomes: Ints | int, random: np.random.Generator) -> Extras:
        """Return what these outcomes pay beyond the table's reward, and their ``info``."""
        return Extras(0.0, {})

    def sizes(self) -> dict[str, int]:
        """Count the states, actions and outcomes that the user gave."""
        n_given = self.n_outcomes - len(self.terminal)
        return {"state": self.n_states, "action": self.n_actions, "outcome": n_given}

    def traits(self) -> list[str]:
        """Say, in a few words each, what sets it apart from a plain model."""
        traits = []
        n_terminating = self.table.n_terminating() - len(self.terminal)
        if n_terminating:
            traits.append(f"{n_terminating} terminating")
        if self.names.minimize:
            traits.append("given as costs")
        return traits

    def spelled_out(self) -> Self:
        """Return the record in whose table no rows share their outcomes."""
        table = self.local_table
        if not isinstance(table, SharedTable):
            return self
        cuts = self.cuts
        if cuts is not None:
            cuts = cuts._replace(shares=table.spell_out(cuts.shares))
        return replace(self, local_table=table.spelled_out(), cuts=cuts)

    def keeping_outcomes(self, outcomes: Ints) -> Self:
        """Select these outcomes in the costs and the cuts. The caller then replaces the table."""
        costs = {name: frozen(cost[outcomes], float) for name, cost in self.costs.items()}
        plain = self.spelled_out() if self.cuts is not None else self
        cuts = plain.cuts
        if cuts is not None:
            cuts = cuts._replace(shares=cuts.shares[outcomes])
        return replace(plain, costs=costs, cuts=cuts)

    def outcomes_under(self, rule: np.ndarray) -> Ints:
        """Return the place in this table of each outcome of the table of `following`."""
        rows = rows_under_rule(self.table, self.names, rule)
        return gather_ranges(self.table.row_ptr, rows)[1]

    def following(self, rule: np.ndarray, time: int | None = None) -> "ModelInternals":
        """Return the one-action model of a decision rule. ``time`` is for error messages."""
        table = table_under_rule(self.table, self.names, rule, time)
        names = replace(self.names, actions=("policy",), action_variables=None)
        kept = self
        if isinstance(table, SharedTable) and not self.costs:
            table, lotteries = table.pruned()
            kept = self._keeping_lotteries(lotteries)
        elif self.costs or self.cuts is not None:
            table = table.spelled_out()
            kept = self.keeping_outcomes(self.outcomes_under(rule))
        return replace(kept, local_table=table, names=names, cautions=(), steps=())

    def _keeping_lotteries(self, lotteries: Ints) -> Self:
        """Select these lotteries in the cuts. The caller then replaces the table."""
        if self.cuts is None:
            return self
        _, places = gather_ranges(self.table.lotteries.row_ptr, lotteries)
        return replace(self, cuts=self.cuts._replace(shares=self.cuts.shares[places]))


#: Any model, for the modules that `Model` itself imports.
HasModelInternals: TypeAlias = HasInternals[ModelInternals]
SomeModel = TypeVar("SomeModel", bound=HasModelInternals)


def new_model(model_class: type[SomeModel], record: ModelInternals) -> SomeModel:
    """Put a public shell round a record. The classes themselves refuse to be called."""
    model = object.__new__(model_class)
    object.__setattr__(model, "_record", record)
    return model


def table_of(model: HasModelInternals) -> Table:
    """Return the outcomes of a model. Raises `ModelError` if they are on a cluster."""
    return model.__internals__().table


def names_of(model: HasModelInternals) -> Names:
    """Return the terms in which a model was given."""
    return model.__internals__().names


def changed(
    model: SomeModel,
    *,
    table: Table | None = None,
    names: Names | None = None,
    initial: Floats | None = None,
    terminal: Ints | None = None,
    costs: Mapping[str, Floats] | None = None,
    cuts: Cuts | None = None,
    cautions: tuple[Caution, ...] | None = None,
    steps: tuple[HasModelInternals, ...] | None = None,
) -> SomeModel:
    """Return a copy with some fields of `ModelInternals` replaced. None keeps a field."""
    old = internals(model)
    is_plain = table is not None and not isinstance(table, SharedTable)
    if is_plain and old.cuts is not None:  # The cuts must follow the table's outcomes.
        old = old.spelled_out()
    record = replace(
        old,
        local_table=old.local_table if table is None else table,
        names=old.names if names is None else names,
        initial=old.initial if initial is None else initial,
        terminal=old.terminal if terminal is None else terminal,
        costs=old.costs if costs is None else costs,
        cuts=old.cuts if cuts is None else cuts,
        cautions=old.cautions if cautions is None else cautions,
        steps=old.steps if steps is None else steps,
    )
    return new_model(type(model), record)


def following(model: SomeModel, rule: np.ndarray, time: int | None = None) -> SomeModel:
    """Return the one-action model of a checked decision rule. ``time`` is for error messages."""
    return new_model(type(model), internals(model).following(rule, time))


def spelled_out(model: SomeModel) -> SomeModel:
    """Return the same model, with the outcomes of each row stored apart."""
    record = internals(model)
    plain = record.spelled_out()
    return model if plain is record else new_model(type(model), plain)


def keeping_outcomes(model: SomeModel, outcomes: Ints) -> SomeModel:
    """Select these outcomes in the costs and the cuts. The caller then replaces the table."""
    return new_model(type(model), internals(model).keeping_outcomes(outcomes))


def model_at(model: SomeModel, time: int) -> SomeModel:
    """Return the model of one step, which is ``model`` itself unless that changes with time."""
    steps = internals(model).steps
    return _like(model, steps[time]) if steps else model


def steps_of(model: SomeModel) -> list[SomeModel]:
    """Return the model of each step; or ``model`` alone, if it does not change with time."""
    return [_like(model, step) for step in internals(model).steps] or [model]


def _like(model: SomeModel, step: HasModelInternals) -> SomeModel:
    """Return a step as an instance of its model's class, which may be a user's subclass."""
    if isinstance(step, type(model)):
        return step
    return new_model(type(model), internals(step))
