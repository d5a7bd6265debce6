"""The Bellman operator of value-at-risk, which is neither concave nor convex."""

import numpy as np

from rsmdp._core import Floats, Ints, Table
from rsmdp.measures import RiskMeasure, WorstCase
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._operator import Operator


class QuantileOperator(MeasureOperator):
    """Gives Newton's method a concave operator in place of its own."""

    def __init__(self, table: Table, measure: RiskMeasure) -> None:
        super().__init__(table, measure)
        self.newton_is_safe = True

    def minorant(self, rows: Ints, w: Floats) -> Operator:
        """A quantile is at least the worst of the outcomes that now lie at or above it."""
        table = self.table.follow(rows)
        x = w[table.successor] - w[source := table.sources()]
        x += table.outcome_reward if table.outcome_reward.size else 0
        quantile = self.measure._values(x, table.probability, table.row_ptr.astype(np.int64))
        return MeasureOperator(table.conditioned_on(x >= quantile[source]), WorstCase())
