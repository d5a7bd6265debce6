"""The Bellman operator under ambiguity: nature picks the probabilities, then the measure applies.

A minimum or maximum of monotone, cash-additive steps is one too, so every algorithm runs on it.
"""

import numpy as np

from rsmdp._core import (
    EPS,
    KULLBACK_LEIBLER,
    Floats,
    Ints,
    ModelError,
    Table,
    internals,
    kernel,
    pointers,
)
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.operators._any_measure import MeasureOperator
from rsmdp.solvers.operators._nature import choose_in_place, natures_choice
from rsmdp.solvers.operators._operator import Operator


class RobustOperator(MeasureOperator):
    """``aversion`` is that of an expectation or an entropic measure, and otherwise None."""

    def __init__(self, table: Table, measure: RiskMeasure, aversion: float | None) -> None:
        super().__init__(table, measure)
        assert table.ambiguity is not None
        if table.ambiguity.kind == KULLBACK_LEIBLER and aversion is None:
            raise ModelError(
                f"a Kullback-Leibler ball goes with Expectation or Entropic, not {measure!r}; "
                "TotalVariation and Intervals go with any measure"
            )
        if internals(measure).n_outcomes is not None:
            raise ModelError(
                f"{measure!r} is not law-invariant: it has probabilities of its own, and ignores "
                "the model's. Use another measure, or remove the ambiguity"
            )
        self.aversion, self._optimistic = aversion, table.ambiguity.optimistic
        self.newton_is_safe = measure.convex or (self._optimistic and aversion is not None)
        # Each of nature's probabilities is a running sum over the row.
        self._accuracy += (4 * table.longest_row + 16) * EPS

    def follow(self, rows: Ints) -> "RobustOperator":
        return RobustOperator(self.table.follow(rows), self.measure, self.aversion)

    def minorant(self, rows: Ints, w: Floats) -> Operator:
        """An optimist's choice is fixed along with the policy."""
        if not self._optimistic:
            return self.follow(rows)
        table = self.table.follow(rows)
        chosen = natures_choice(table, table.rewards() + w[table.successor], self.aversion)
        return MeasureOperator(table.with_probabilities(chosen), self.measure)

    def _measure(
        self, rows: Ints, x: Floats, p: Floats, ptr: Ints, values: Floats, gradient: Floats
    ) -> None:
        choose_in_place(self.table, rows, x, p, self.aversion or 0.0)
        if self.aversion == 0:
            _means(x, p, ptr, values)
            gradient[:] = p[: len(gradient)]
            return
        kept = p > 0
        x, p, ptr = x[kept], p[kept], pointers(kept)[ptr].astype(np.int64)
        values[:] = internals(self.measure).values(x, p, ptr)
        if gradient.size:
            gradient[:] = 0
            gradient[kept] = internals(self.measure).gradient(x, p, ptr)


@kernel
def _means(x: Floats, p: Floats, ptr: Ints, values: Floats) -> None:
    for i in range(len(values)):
        total = 0.0
        for k in range(np.uint64(ptr[i]), np.uint64(ptr[i + 1])):
            total += p[k] * x[k]
        values[i] = total
