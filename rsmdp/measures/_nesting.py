"""Which measures can be nested step by step."""

from contextlib import suppress

import numpy as np

from rsmdp._core import internals
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._entropic import Entropic
from rsmdp.measures._moments import Expectation
from rsmdp.measures._parse import MeasureLike, as_measure

# What it means to lack each property that a Bellman equation needs.
_WITHOUT = {
    "monotone": "it can prefer a reward that is never more than another",
    "cash-additive": "a sure extra reward need not add just that much to its value",
}


def aversion_of(measure: RiskMeasure) -> float | None:
    """Return the aversion of the expectation or an entropic measure, and None for any other."""
    if isinstance(measure, Entropic):
        return measure.aversion
    return 0.0 if isinstance(measure, Expectation) else None


def solvable_measure(measure: MeasureLike) -> RiskMeasure:
    """Return the measure, provided that dynamic programming is valid for it."""
    checked = as_measure(measure)
    declared = {"monotone": checked.monotone, "cash-additive": checked.cash_additive}
    refuted = _refuted_axiom(checked) if internals(checked).custom else None
    for name, holds in declared.items():
        if not holds or name == refuted:
            raise ValueError(
                f"{checked!r} is not {name}: {_WITHOUT[name]}. So the Bellman recursion and its "
                "bounds do not hold for it. Use a measure such as Entropic or MeanES"
            )
    return checked


def _refuted_axiom(measure: RiskMeasure) -> str | None:
    """Try a user's measure on a few small rewards, since it inherits both axioms by default."""
    p = np.array([0.2, 0.3, 0.5])
    for x in (np.array([0.0, 0.3, 1.0]), np.array([1.0, 9.0, 2.0])):
        changes = np.vstack([np.zeros(3), np.ones(3), np.eye(3)])
        with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):
            values = measure.value(x + changes, p)
            if not np.isfinite(values).all():
                continue
            base, shifted, *raised = values
            if abs(shifted - base - 1) > 1e-3:
                return "cash-additive"
            if min(raised) < base - 1e-3:
                return "monotone"
    return None
