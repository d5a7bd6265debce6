"""Turn a model and a measure into a Bellman operator on a table without termination."""

from contextlib import suppress

import numpy as np

from rsmdp._types import Floats
from rsmdp.measures import Entropic, Expectation, RiskMeasure
from rsmdp.measures._base import check_measure
from rsmdp.model._closing import restarting
from rsmdp.model._table import Table
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._nested import NestedBellman


def aversion_of(measure: RiskMeasure) -> float | None:
    """Return the aversion of the expectation or an entropic measure, and None for any other."""
    if type(measure) is Entropic:
        return measure.aversion
    return 0.0 if type(measure) is Expectation else None


def solvable_measure(measure: object) -> RiskMeasure:
    """Return the measure, provided that dynamic programming is valid for it."""
    checked = check_measure(measure)
    declared = {"monotone": checked.monotone, "cash-additive": checked.cash_additive}
    refuted = _refuted_axiom(checked) if checked._custom else None
    for name, holds in declared.items():
        if not holds or name == refuted:
            raise ValueError(
                f"{checked!r} is not {name}, so the Bellman recursion and its bounds do not hold "
                "for it. Use a monotone, cash-additive measure such as Entropic or MeanES"
            )
    return checked


def _refuted_axiom(measure: RiskMeasure) -> str | None:
    """Try a user's measure on a few tame rewards, since it inherits both axioms by default."""
    p = np.array([0.2, 0.3, 0.5])
    for x in (np.array([0.0, 0.3, 1.0]), np.array([1.0, 9.0, 2.0])):
        changes = np.vstack([np.zeros(3), np.ones(3), np.eye(3)])
        with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):
            base, shifted, *raised = values = measure.value(x + changes, p)
            if np.isfinite(values).all() and abs(shifted - base - 1) > 1e-3:
                return "cash-additive"
            if np.isfinite(values).all() and min(raised) < base - 1e-3:
                return "monotone"
    return None


def operator(table: Table, measure: RiskMeasure) -> Bellman:
    """Return the Bellman operator of ``measure`` on ``table``."""
    aversion = aversion_of(measure)
    if aversion is None:
        return NestedBellman(table, measure)
    return ExponentialBellman(table, aversion)


def with_restart(table: Table, initial: Floats, measure: RiskMeasure) -> tuple[Table, int]:
    """Close a table for the long run. Also return its restart state, or -1.

    The entropic measure of a mixture can be taken in two stages, so its restarts can share a state.
    """
    return restarting(table, initial, shared=aversion_of(measure) is not None)
