"""The value from a model's start. A random start is one more step of chance, which pays nothing."""

import math
from typing import Any

import numpy as np

from rsmdp._core import Bounded
from rsmdp.measures import RiskMeasure
from rsmdp.model import Model
from rsmdp.solutions import ALL_POLICIES, DETERMINISTIC
from rsmdp.solvers.criteria._steps import Measures
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Under an entropic measure a value this large has the same effect as an infinite one.
_HUGE = 1e300


def start_bounds(mdp: Model, measure: RiskMeasure, found: Bounded) -> Bounded | None:
    """Apply the measure to the (S,) values of the starts, and to their bounds."""
    draw, starts = mdp._start_draw
    if len(starts) == 1:
        return Bounded(*(float(each[starts[0]]) for each in found))
    if measure._n_outcomes not in (None, len(starts)):
        return None
    x = np.array(found) if len(starts) == mdp.n_states else np.array(found)[:, starts]
    bounded = np.isfinite(x).all()
    paid = x if bounded else np.nan_to_num(x, nan=0, posinf=_HUGE, neginf=-_HUGE)
    values, errors, _ = bellman_operator(measure, draw).row_values(np.append(0.0, paid))
    if not bounded:
        with np.errstate(invalid="ignore"):  # Under the expectation, +inf and −inf have no mean.
            infinite = np.where(np.isfinite(x), 0, x).sum(axis=1)
        if aversion_of(measure):
            ruling = np.where(np.abs(values) > _HUGE / 2, np.copysign(np.inf, values), 0)
            infinite = np.where(np.isnan(x).any(axis=1), np.nan, ruling)
        values = np.where(infinite == 0, values, infinite)
    (value, lower, upper), (_, below, above) = values.tolist(), errors.tolist()
    # A bound that is NaN says nothing, and max and min drop it.
    return Bounded(value, max(-math.inf, lower - below), min(math.inf, upper + above))


def shared_fields(mdp: Model, measures: Measures, start: Bounded | None) -> dict[str, Any]:
    """Return the fields of a `Solution` that every solver fills in alike."""
    each = measures if isinstance(measures, tuple) else (measures,)
    has_choice = any(model._has_choice for model in mdp._steps or [mdp])
    can_help = has_choice and any(measure.randomising_can_help for measure in each)
    texts = list(map(repr, each))
    known = start if start and not math.isnan(start.value) else ()
    return {
        "measure": texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]",
        "state_labels": mdp.state_labels,
        "action_labels": mdp.action_labels,
        "state_variables": mdp.state_variables,
        "action_variables": mdp.action_variables,
        "minimize": mdp.minimize,
        "bounds_cover": DETERMINISTIC if can_help else ALL_POLICIES,
        "terminal_states": mdp.terminal_states if len(mdp.terminal_states) else None,
        **dict(zip(("start_value", "start_lower", "start_upper"), known, strict=False)),
    }
