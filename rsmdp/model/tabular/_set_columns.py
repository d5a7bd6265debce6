"""Ambiguity as further columns of a table of outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._core import INTERVALS, TOTAL_VARIATION, Ambiguity, Floats, ModelError, segment_of
from rsmdp.model._ambiguity import Intervals, KullbackLeibler, TotalVariation, lay_out

#: The probability of an outcome that only nature can bring about; with 0 it would be dropped.
BARELY = 1e-300


def set_columns(sets: Ambiguity, outcomes: Any) -> dict[str, Any]:
    """Return the columns that describe the sets in a table."""
    if sets.kind == INTERVALS:
        columns = {
            "probability_lower": sets.floor[outcomes],
            "probability_upper": sets.reach[outcomes],
        }
    else:
        columns = {
            "tv_radius" if sets.kind == TOTAL_VARIATION else "kl_radius": sets.reach[outcomes]
        }
    return columns | (
        {"optimistic": np.ones(len(sets.reach[outcomes]), int)} if sets.optimistic else {}
    )


def with_set_columns(model: Any, columns: Mapping[str, Floats], has_probabilities: bool) -> Any:
    """Give a model the sets of these columns, which are in the order of its outcomes.

    If it has no probabilities of its own, it gets some from inside the intervals.
    """
    table, flags = (
        model._table,
        np.delete(
            columns.get("optimistic", np.zeros(model.n_outcomes)),
            model._table.outcome_ptr[model._terminal],
        ),
    )
    if not (np.isin(flags, (0, 1)).all() and flags.min() == flags.max()):
        raise ModelError("the optimistic column must be 1 on every row, or 0 on every row")
    counts, first, optimistic = np.diff(table.row_ptr), table.row_ptr[:-1], bool(flags[0])
    for name, ball in (("tv_radius", TotalVariation), ("kl_radius", KullbackLeibler)):
        if name in columns:
            if (bad := columns[name] != np.repeat(columns[name][first], counts)).any():
                place = model._names.row(table, segment_of(table.row_ptr, int(bad.argmax())))
                raise ModelError(f"{place}: expected one number as the {name} of all its outcomes")
            radius = np.zeros((model.n_states, model.n_actions))
            radius[table.row_state, table.row_action] = columns[name][first]
            return model.with_ambiguity(ball(radius=radius), optimistic=optimistic)
    sets = Intervals(lower=columns["lower"], upper=columns["upper"])
    if not has_probabilities and (box := lay_out(model, sets, optimistic)):
        least, most = (np.add.reduceat(each, first) for each in (box.floor, box.reach))
        share = np.divide(1 - least, most - least, out=0 * least, where=most > least).clip(0, 1)
        inside = box.floor + np.repeat(share, counts) * (box.reach - box.floor)
        model = model._changed(_table=replace(table, probability=inside.clip(min=BARELY)))
    return model.with_ambiguity(sets, optimistic=optimistic)


def from_set_columns(build: Callable[..., Any], sets: Mapping[str, Any], **arguments: Any) -> Any:
    """Call `MDP.from_outcomes` with further columns that describe the sets.

    ``probability`` may be None beside intervals.
    """
    costs, given = arguments.pop("costs", None) or {}, arguments["probability"]
    if "upper" in sets:
        upper = np.asarray(sets["upper"], float)
        # An outcome is kept unless its interval is [0, 0]; a faulty one is refused by name later.
        listed = np.where((upper != 0) | (np.asarray(sets["lower"]) != 0), BARELY, 0.0)
        own = np.nan_to_num(upper).clip(0, 1) if given is None else np.asarray(given, float)
        arguments["probability"] = np.where(own == 0, listed, own)
        arguments["normalize"] = given is None or arguments.get("normalize", False)
    # The columns travel as costs, which puts them in the model's order.
    marked = {f"{name} of the set": each for name, each in sets.items()}
    model = build(**arguments, costs=costs | marked)
    columns = dict(zip(sets, (model._costs[name] for name in marked), strict=True))
    return with_set_columns(model.with_costs(**dict.fromkeys(marked)), columns, given is not None)
