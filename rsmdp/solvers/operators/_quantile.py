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
        source = table.sources()
        x = w[table.successor] - w[source]
        if table.outcome_reward.size:
            x += table.outcome_reward
        quantile = self._formulas.values(x, table.probability, table.row_ptr.astype(np.int64))
        return MeasureOperator(table.conditioned_on(x >= quantile[source]), WorstCase())
