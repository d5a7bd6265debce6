"""Which Bellman operator serves a measure, and which measures have one."""

from contextlib import suppress
from functools import singledispatch

import numpy as np

from rsmdp._core import Floats, Table, internals
from rsmdp.measures import (
    Entropic,
    Expectation,
    ExpectedShortfall,
    MeasureLike,
    RiskMeasure,
    ValueAtRisk,
    as_measure,
)
from rsmdp.model import restarting
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._entropic import EntropicOperator
from rsmdp.solvers.operators._operator import Operator
from rsmdp.solvers.operators._quantile import QuantileOperator
from rsmdp.solvers.operators._robust import RobustOperator
from rsmdp.solvers.operators._shortfall import ShortfallOperator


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
                f"{checked!r} is not {name}, so the Bellman recursion and its bounds do not hold "
                "for it. Use a monotone, cash-additive measure such as Entropic or MeanES"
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


def bellman_operator(measure: RiskMeasure, table: Table) -> Operator:
    """Return the operator of ``measure`` on ``table``."""
    if table.ambiguity is not None:
        return RobustOperator(table, measure, aversion_of(measure))
    return operator_of(measure, table)


@singledispatch
def operator_of(measure: RiskMeasure, table: Table) -> Operator:
    """For certain probabilities. To add an operator, ``register`` its measure."""
    return MeasureOperator(table, measure)


operator_of.register(Expectation, lambda _, table: EntropicOperator(table, 0.0))
operator_of.register(Entropic, lambda m, table: EntropicOperator(table, m.aversion))
operator_of.register(ExpectedShortfall, lambda m, table: ShortfallOperator(table, m))
operator_of.register(ValueAtRisk, lambda m, table: QuantileOperator(table, m))


def with_restart(table: Table, initial: Floats, measure: RiskMeasure) -> tuple[Table, int]:
    """Close a table for the long run. Also return its restart state, or -1.

    The entropic measure of a mixture can be taken in two stages, so its restarts can share a state.
    """
    return restarting(table, initial, shared=aversion_of(measure) is not None)
