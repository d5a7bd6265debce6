"""Which Bellman operator serves a measure."""

from functools import partial, singledispatch

from rsmdp._core import Floats, SharedTable, Table, internals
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
from rsmdp.solvers.operators._dense_lotteries import dense_lotteries
from rsmdp.solvers.operators._entropic import EntropicOperator
from rsmdp.solvers.operators._operator import Operator
from rsmdp.solvers.operators._quantile import QuantileOperator
from rsmdp.solvers.operators._robust import RobustOperator
from rsmdp.solvers.operators._shared import SharedOperator
from rsmdp.solvers.operators._shared_products import SharedEntropicOperator, SharedShortfallOperator
from rsmdp.solvers.operators._shortfall import ShortfallOperator

# With fewer outcomes, a sweep over them all costs less than the calls around a shared one.
_FEWEST_SHARED_OUTCOMES = 30_000
# Likewise unless there are this many times as many as the lotteries have.
_LEAST_SHARING = 2


def bellman_operator(measure: RiskMeasure, table: Table) -> Operator:
    """Return the operator of ``measure`` on ``table``."""
    if not isinstance(table, SharedTable):
        return _plain_operator(measure, table)
    if _is_better_spelled_out(measure, table):
        return _plain_operator(measure, table.spelled_out())
    return _shared_operator(measure, table)


def _is_better_spelled_out(measure: RiskMeasure, table: SharedTable) -> bool:
    if internals(measure).custom:  # Each call of a user's measure is slow.
        return table.n_rows < table.lotteries.n_rows
    if table.n_outcomes < _FEWEST_SHARED_OUTCOMES:
        return True
    shares_little = table.n_outcomes < _LEAST_SHARING * table.lotteries.n_outcomes
    return shares_little and dense_lotteries(table.lotteries) is None


def _shared_operator(measure: RiskMeasure, table: SharedTable) -> Operator:
    on_plain_table = partial(_plain_operator, measure)
    lotteries = table.lotteries
    aversion = aversion_of(measure)
    if lotteries.ambiguity is not None:
        return SharedOperator(table, on_plain_table)
    if aversion is not None:
        return SharedEntropicOperator(table, on_plain_table, aversion)
    if isinstance(measure, ExpectedShortfall) and not lotteries.outcome_reward.size:
        dense = dense_lotteries(lotteries)
        if dense is not None:
            return SharedShortfallOperator(table, on_plain_table, measure.tail, dense)
    return SharedOperator(table, on_plain_table)


def _plain_operator(measure: RiskMeasure, table: Table) -> Operator:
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
