"""Ambiguity sets as further columns of a table of outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np

from rsmdp._core import (
    INTERVALS,
    TOTAL_VARIATION,
    Ambiguity,
    Floats,
    Ints,
    ModelError,
    internals,
    segment_of,
)
from rsmdp.model._ambiguity import AmbiguitySet, Intervals, KullbackLeibler, TotalVariation, lay_out
from rsmdp.model._internals import ModelInternals, changed, names_of, table_of
from rsmdp.model.build import Column

#: The probability of an outcome that only nature can bring about; with 0 it would be dropped.
BARELY_POSSIBLE = 1e-300


class _TakesSets(Protocol):
    """What this module needs of an `MDP`, whose own module imports this one."""

    def __internals__(self) -> ModelInternals: ...

    def with_costs(self, /, **costs: None) -> Self: ...

    def with_ambiguity(self, sets: AmbiguitySet | None, *, optimistic: bool = False) -> Self: ...


SomeMDP = TypeVar("SomeMDP", bound=_TakesSets)


def set_columns(sets: Ambiguity, outcomes: Ints | slice) -> dict[str, np.ndarray]:
    """Return the columns that describe the sets of these outcomes."""
    reach = sets.reach[outcomes]
    columns: dict[str, np.ndarray]
    if sets.kind == INTERVALS:
        columns = {"probability_lower": sets.floor[outcomes], "probability_upper": reach}
    elif sets.kind == TOTAL_VARIATION:
        columns = {"tv_radius": reach}
    else:
        columns = {"kl_radius": reach}
    if sets.optimistic:
        columns["optimistic"] = np.ones(len(reach), int)
    return columns


def from_set_columns(
    build: Callable[..., SomeMDP], sets: Mapping[str, Column], **arguments: Column
) -> SomeMDP:
    """Call `MDP.from_outcomes` with further columns that describe the sets.

    ``probability`` may be None beside intervals.
    """
    costs = arguments.pop("costs", None) or {}
    has_probabilities = arguments["probability"] is not None
    if "upper" in sets:
        arguments["probability"] = weights_of_intervals(
            arguments["probability"], sets["lower"], sets["upper"]
        )
        if not has_probabilities:
            arguments["normalize"] = True

    # The columns travel as costs, which puts them in the model's order.
    cost_names = {name: f"{name} of the set" for name in sets}
    as_costs = {cost_names[name]: column for name, column in sets.items()}
    model = build(**arguments, costs=costs | as_costs)
    columns = {name: internals(model).costs[cost_names[name]] for name in sets}
    model = model.with_costs(**dict.fromkeys(as_costs, None))
    return with_set_columns(model, columns, has_probabilities)


def weights_of_intervals(probability: Column | None, lower: Column, upper: Column) -> Floats:
    """Return weights by which the builder keeps every outcome whose interval is not [0, 0]."""
    upper = np.asarray(upper, float)
    if probability is None:
        weights = np.nan_to_num(upper).clip(0, 1)
    else:
        weights = np.asarray(probability, float)
    # An outcome with a faulty interval is kept too, to be refused by name later.
    is_kept = (upper != 0) | (np.asarray(lower) != 0)
    least_weights = np.where(is_kept, BARELY_POSSIBLE, 0.0)
    return np.where(weights == 0, least_weights, weights)


def with_set_columns(
    model: SomeMDP, columns: Mapping[str, Floats], has_probabilities: bool
) -> SomeMDP:
    """Give a model the sets of these columns, which are in the order of its outcomes.

    If it has no probabilities of its own, it gets some from inside the intervals.
    """
    optimistic = _is_optimistic(model, columns)
    for name, ball in (("tv_radius", TotalVariation), ("kl_radius", KullbackLeibler)):
        if name in columns:
            radius = _radius_of_each_pair(model, name, columns[name])
            return model.with_ambiguity(ball(radius=radius), optimistic=optimistic)

    intervals = Intervals(lower=columns["lower"], upper=columns["upper"])
    if not has_probabilities:
        bounds = lay_out(model, intervals, optimistic)
        if bounds is not None:
            model = _with_probabilities_inside(model, bounds)
    return model.with_ambiguity(intervals, optimistic=optimistic)


def _is_optimistic(model: _TakesSets, columns: Mapping[str, Floats]) -> bool:
    if "optimistic" not in columns:
        return False
    stand_ins = table_of(model).outcome_ptr[internals(model).terminal]
    flags = np.delete(columns["optimistic"], stand_ins)
    if not (np.isin(flags, (0, 1)).all() and flags.min() == flags.max()):
        raise ModelError("the optimistic column must be 1 on every row, or 0 on every row")
    return bool(flags[0])


def _radius_of_each_pair(model: _TakesSets, name: str, column: Floats) -> Floats:
    """Return the (S, A) radii, from a column that repeats each for all its outcomes."""
    table = table_of(model)
    by_row = column[table.row_ptr[:-1]]
    differs = column != np.repeat(by_row, np.diff(table.row_ptr))
    if differs.any():
        place = names_of(model).row(table, segment_of(table.row_ptr, int(differs.argmax())))
        raise ModelError(f"{place}: expected one number as the {name} of all its outcomes")
    radius = np.zeros((table.n_states, internals(model).n_actions))
    radius[table.row_state, table.row_action] = by_row
    return radius


def _with_probabilities_inside(model: SomeMDP, bounds: Ambiguity) -> SomeMDP:
    """Go the same share of the way up each interval of a row, so that the row sums to 1."""
    table = table_of(model)
    lower, upper = bounds.floor, bounds.reach
    least = np.add.reduceat(lower, table.row_ptr[:-1])
    most = np.add.reduceat(upper, table.row_ptr[:-1])
    share = np.divide(1 - least, most - least, out=np.zeros_like(least), where=most > least)
    share_by_outcome = np.repeat(share.clip(0, 1), np.diff(table.row_ptr))
    inside = lower + share_by_outcome * (upper - lower)
    return changed(model, table=replace(table, probability=inside.clip(min=BARELY_POSSIBLE)))
