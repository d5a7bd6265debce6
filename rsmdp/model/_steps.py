"""A model, or a measure, for each step of a finite horizon."""

import functools
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rsmdp._core import ModelError, gather_ranges
from rsmdp._labels import Names, finder, same_labels
from rsmdp.measures import MeasureLike, RiskMeasure, solvable_measure
from rsmdp.model._internals import changed, keeping_outcomes, names_of, table_of
from rsmdp.model._mdp import MDP
from rsmdp.model._model_like import ModelLike, as_mdp, as_model

#: One measure for all steps, or one for each.
Measures = RiskMeasure | tuple[RiskMeasure, ...]
#: As a user gives them: one for all steps or, with a horizon, a list with one for each.
ModelsLike = ModelLike | Sequence[ModelLike]
MeasuresLike = MeasureLike | Sequence[MeasureLike]

Given = TypeVar("Given")
Converted = TypeVar("Converted")


def listed_steps(horizon: int | None, *given: object) -> int | None:
    """Return ``horizon`` or, if that is None, the length of any list of models or measures."""
    lengths = [len(each) for each in given if isinstance(each, list | tuple)]
    return lengths[0] if horizon is None and lengths else horizon


def measure_at(measures: Measures, time: int) -> RiskMeasure:
    return measures[time] if isinstance(measures, tuple) else measures


def read_measures(given: MeasuresLike, horizon: int) -> Measures:
    if isinstance(given, str) or not isinstance(given, Sequence):
        return solvable_measure(given)
    _check_length(given, "measures", horizon)
    return tuple(map_distinct(solvable_measure, given))


def read_models(given: ModelsLike, horizon: int) -> MDP:
    """Return the model; of a list, the first, with the others as its later steps."""
    if isinstance(given, str | bytes) or not isinstance(given, Sequence):
        return as_model(given)
    _check_length(given, "models", horizon)
    models = map_distinct(as_mdp, given)
    first = models[0]
    for time, model in enumerate(models):
        if not same_labels(model.state_labels, first.state_labels):
            raise ModelError(
                f"the model of step {time} has other states than that of step 0 "
                f"({_difference(first, model)}); every step needs the same ones, in the same order"
            )
        if model.minimize != first.minimize:
            raise ModelError(
                f"of the models of steps 0 and {time}, only one is given as costs; build both with "
                "the same minimize="
            )
    names = names_of(first)
    if not all(same_labels(model.action_labels, names.actions) for model in models):
        actions = tuple(dict.fromkeys(label for model in models for label in model.action_labels))
        names = replace(names, actions=actions)
        models = map_distinct(lambda model: _with_actions(model, names), models)

    distinct = {id(model): model for model in models}.values()
    terminal = functools.reduce(np.intersect1d, [model.terminal_states for model in distinct])
    return changed(models[0], steps=tuple(models), terminal=terminal)


def _check_length(given: Sized, noun: str, horizon: int) -> None:
    if not given or len(given) != horizon:
        raise ValueError(
            f"there are {len(given)} {noun} for a horizon of {horizon}; expected one for each "
            "step, and at least one"
        )


def map_distinct(convert: Callable[[Given], Converted], given: Sequence[Given]) -> list[Converted]:
    """Convert each item; what is listed twice stays one object, and so keeps its operator."""
    distinct = {id(each): each for each in given}
    converted = {key: convert(each) for key, each in distinct.items()}
    return [converted[id(each)] for each in given]


def _difference(first: MDP, other: MDP) -> str:
    if first.n_states != other.n_states:
        return f"{other.n_states:,} and not {first.n_states:,}"
    pairs = zip(other.state_labels, first.state_labels, strict=True)
    return next(f"{its!r} in place of {ours!r}" for its, ours in pairs if its != ours)


def _with_actions(model: MDP, names: Names) -> MDP:
    """Number a model's actions as ``names`` does, which may list more of them."""
    table = table_of(model)
    action = np.array(list(map(finder(names.actions), model.action_labels)))[table.row_action]
    action[table.state_ptr[model.terminal_states]] = 0
    order = np.lexsort((action, table.row_state))
    _, outcomes = gather_ranges(table.row_ptr, order)
    renumbered = replace(table.with_rows(table.state_ptr, order), row_action=action[order])
    return changed(keeping_outcomes(model, outcomes), table=renumbered, names=names)
