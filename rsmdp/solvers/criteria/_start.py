"""The value from a model's start. A random start is one more step of chance, which pays nothing."""

import math
from collections.abc import Hashable, Sequence
from typing import TypedDict

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, internals
from rsmdp.measures import RiskMeasure
from rsmdp.model import Measures, Model, steps_of
from rsmdp.solutions import ALL_POLICIES, DETERMINISTIC
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Under an entropic measure a value this large has the same effect as an infinite one.
_HUGE = 1e300
# An endless gain that has no weight stands at this many times the finite values.
_FAR = 1e3


def start_bounds(mdp: Model, measure: RiskMeasure, found: Bounded[Floats]) -> Bounded[float] | None:
    """Apply the measure to the (S,) values of the starts, and to their bounds."""
    draw, starts = internals(mdp).start_draw
    if len(starts) == 1:
        return Bounded(*(float(each[starts[0]]) for each in found))
    if internals(measure).n_outcomes not in (None, len(starts)):
        return None

    x = np.array(found)
    if len(starts) < mdp.n_states:
        x = x[:, starts]
    is_upper_open = False
    if measure.coherent and aversion_of(measure) is None and (x == np.inf).any():
        x, is_upper_open = _without_barred_gains(x, mdp.initial[starts], measure)
    all_finite = np.isfinite(x).all()
    paid = x if all_finite else np.nan_to_num(x, nan=0, posinf=_HUGE, neginf=-_HUGE)
    values, errors, _ = bellman_operator(measure, draw).row_values(np.append(0.0, paid))
    if not all_finite:
        values = _with_infinities(values, x, measure)

    value, lower, upper = values.tolist()
    _, below, above = errors.tolist()
    upper = math.inf if is_upper_open else upper
    # A bound that is NaN says nothing, and max and min drop it.
    return Bounded(value, max(-math.inf, lower - below), min(math.inf, upper + above))


def _without_barred_gains(x: Floats, p: Floats, measure: RiskMeasure) -> tuple[Floats, bool]:
    """Put a high number for +inf in the rows of ``x`` where the measure can give it no weight.

    That cannot raise a value. Also return whether it may have lowered that of the last row.
    """
    record = internals(measure)
    ptr = np.array([0, len(p)])
    x = x.copy()
    may_be_lower = False
    for row in x:
        is_endless = row == np.inf
        may_be_lower = False
        if is_endless.any() and record.values(is_endless * 1.0, p, ptr)[0] <= 0:
            row[is_endless] = _FAR * np.abs(row[np.isfinite(row)]).max(initial=0)
            if np.isfinite(row).all() and row.any():
                may_be_lower = bool(record.gradient(row, p, ptr)[is_endless].any())
    return x, may_be_lower


def _with_infinities(values: Floats, x: Floats, measure: RiskMeasure) -> Floats:
    """Correct the ``values`` of the rows of ``x``, in which huge numbers stood for infinities."""
    if aversion_of(measure):
        ruling = np.where(np.abs(values) > _HUGE / 2, np.copysign(np.inf, values), 0)
        infinite = np.where(np.isnan(x).any(axis=1), np.nan, ruling)
    else:
        with np.errstate(invalid="ignore"):  # Under the expectation, +inf and −inf have no mean.
            infinite = np.where(np.isfinite(x), 0, x).sum(axis=1)
    return np.where(infinite == 0, values, infinite)


class SharedFields(TypedDict):
    """The fields of a `Solution` that every solver fills in alike."""

    measure: str
    state_labels: Sequence[Hashable]
    action_labels: Sequence[Hashable]
    state_variables: tuple[str, ...] | None
    action_variables: tuple[str, ...] | None
    minimize: bool
    bounds_cover: str
    terminal_states: Ints | None
    start_value: float | None
    start_lower: float | None
    start_upper: float | None


def shared_fields(mdp: Model, measures: Measures, start: Bounded[float] | None) -> SharedFields:
    """Return what a solution says of its model, its measure and its start."""
    listed = measures if isinstance(measures, tuple) else (measures,)
    texts = [repr(measure) for measure in listed]
    has_choice = any(internals(model).has_choice for model in steps_of(mdp))
    can_help = has_choice and any(measure.randomising_can_help for measure in listed)
    if start is not None and math.isnan(start.value):
        start = None

    return SharedFields(
        measure=texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]",
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
        state_variables=mdp.state_variables,
        action_variables=mdp.action_variables,
        minimize=mdp.minimize,
        bounds_cover=DETERMINISTIC if can_help else ALL_POLICIES,
        terminal_states=mdp.terminal_states if len(mdp.terminal_states) else None,
        start_value=None if start is None else start.value,
        start_lower=None if start is None else start.lower,
        start_upper=None if start is None else start.upper,
    )
