"""Which Bellman operator serves a measure."""

from functools import singledispatch

from rsmdp._core import Floats, Table
from rsmdp.measures import (
    Entropic,
    Expectation,
    ExpectedShortfall,
    RiskMeasure,
    ValueAtRisk,
    aversion_of,
)
from rsmdp.model import restarting
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._entropic import EntropicOperator
from rsmdp.solvers.operators._operator import Operator
from rsmdp.solvers.operators._quantile import QuantileOperator
from rsmdp.solvers.operators._robust import RobustOperator
from rsmdp.solvers.operators._shortfall import ShortfallOperator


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
