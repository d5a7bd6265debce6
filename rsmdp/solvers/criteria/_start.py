"""The value from a model's start. A random start is one more step of chance, which pays nothing."""

import math
from typing import Any

import numpy as np

from rsmdp._core import Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP
from rsmdp.solutions import ALL_POLICIES, Bounded
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Under an entropic measure a value this large has the same effect as an infinite one.
_HUGE = 1e300


def start_bounds(mdp: MDP, measure: RiskMeasure, found: Bounded) -> Bounded | None:
    """Apply the measure to the (S,) values of the starts, and to their bounds."""
    starts = np.flatnonzero(mdp.initial)
    if len(starts) == 1:
        return Bounded(*(float(each[starts[0]]) for each in found))
    if measure._n_outcomes not in (None, len(starts)):
        return None
    x = np.array(found) if len(starts) == mdp.n_states else np.array(found)[:, starts]
    # One state, whose three rows pay the values, the lower bounds and the upper bounds.
    paid, chances = x, mdp.initial[starts]
    if unbounded := not np.isfinite(x).all():
        paid = np.nan_to_num(x, nan=0, posinf=_HUGE, neginf=-_HUGE)
    rows, nowhere = np.arange(4, dtype=np.int32), np.zeros(x.size, np.int32)
    draw = Table(
        rows[::3],
        rows[:3],
        rows * len(starts),
        nowhere,
        np.tile(chances, 3),
        np.zeros(3),
        paid.ravel(),
    )
    values, errors, _ = bellman_operator(measure, draw).row_values(np.zeros(1))
    if unbounded:
        with np.errstate(invalid="ignore"):  # Under the expectation, +inf and −inf have no mean.
            infinite = np.where(np.isfinite(x), 0, x).sum(axis=1)
        if aversion_of(measure):
            ruling = np.where(np.abs(values) > _HUGE / 2, np.copysign(np.inf, values), 0)
            infinite = np.where(np.isnan(x).any(axis=1), np.nan, ruling)
        values = np.where(infinite == 0, values, infinite)
    value, lower, upper = (values + errors * [0, -1, 1]).tolist()
    return Bounded(value, max(-math.inf, lower), min(math.inf, upper))  # These drop a NaN.


def shared_fields(mdp: MDP, measure: RiskMeasure, start: Bounded | None) -> dict[str, Any]:
    """Return the fields of a `Solution` that every solver fills in alike."""
    known = start if start and not math.isnan(start.value) else ()
    return {
        "measure": repr(measure),
        "state_labels": mdp.state_labels,
        "action_labels": mdp.action_labels,
        "bounds_cover": ALL_POLICIES,
        **dict(zip(("start_value", "start_lower", "start_upper"), known, strict=False)),
    }
