"""Keep a terminal state terminal in a table where it needs a row, for its place or as a start."""

from collections.abc import Callable

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, internals
from rsmdp.model._internals import SomeModel, changed, names_of, table_of
from rsmdp.model.build import BuilderArguments

#: The role and the title of the column that marks the stand-in rows of terminal states.
NO_DECISION = "no_decision"


def build_with_terminal_states(
    build: Callable[..., SomeModel], arguments: BuilderArguments
) -> SomeModel:
    """Build a model from a table's columns, and make terminal the states that it marks so."""
    marks: Floats | None = arguments.get(NO_DECISION)
    model = build(**{name: value for name, value in arguments.items() if name != NO_DECISION})
    if marks is None:
        return model

    marked = np.unique(arguments["state"][np.nan_to_num(marks) != 0])
    _check_stand_ins(model, marked)
    return changed(model, terminal=np.union1d(internals(model).terminal, marked))


def _check_stand_ins(model: SomeModel, states: Ints) -> None:
    table = table_of(model)
    outcome = table.outcome_ptr[states]
    is_stand_in = table.outcome_ptr[states + 1] == outcome + 1
    is_stand_in &= table.row_action[table.state_ptr[states]] == 0
    is_stand_in &= table.terminations()[outcome] & (table.rewards()[outcome] == 0)
    if not is_stand_in.all():
        place = names_of(model).state(int(states[is_stand_in.argmin()]))
        raise ModelError(
            f"{place} is marked {NO_DECISION}, so it needs exactly one row, which has the first "
            "action, terminates and pays nothing. Remove the mark if the state has decisions"
        )
