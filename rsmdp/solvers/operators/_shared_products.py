"""Value all shared lotteries by one matrix product, under the commonest measures.

The mean is a product as it is. The entropic measure becomes one by *folding*, as in `_factored.py`:
with the value ``c`` and the tilted probabilities ``W`` at a reference ``w₀``, and ``d = w − w₀``,

    U = c − ln(1 + W·φ) / a,    where φ = expm1(−a·d), and d is shifted to make that non-negative.

Expected shortfall is nearly one where the lotteries have a dense form (`_dense_lotteries.py`).

The error of a product goes with the span of ``w``, which may be too much near the end of a solve.
By then ``w`` hardly moves. So dense lotteries are measured exactly once more, at an *anchor*, and
the product need only give the change since.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import EPS, Floats, Ints, SharedTable
from rsmdp.solvers.operators._dense_lotteries import COST_OF_A_TERM, DenseLotteries, dense_lotteries
from rsmdp.solvers.operators._factored import DRIFT_LIMIT
from rsmdp.solvers.operators._operator import NO_FLOATS
from rsmdp.solvers.operators._shared import (
    Measured,
    OperatorOf,
    RoughValues,
    SharedOperator,
    SharedTangent,
)
from rsmdp.solvers.operators._tangent import Linearisation, Singles, Tangent

# Below this aversion the products underflow.
_LEAST_AVERSION = 1e-100
# A term of a tail's mean costs this many terms of a plain one.
_COST_OF_A_TAIL = 3
# A dense sweep of one policy costs so little beside a full one that going too far hardly matters.
_DENSE_STRIDE = 100.0


def _relative_error(table: SharedTable) -> float:
    """Of a product over the longest lottery, relative to the span of what is averaged.

    With n outcomes, the probabilities sum to 1 within n EPS, and folding them and the product cost
    n EPS / 2 each. No term is negative under risk, and ``log1p`` keeps a relative error.
    """
    return (2 * table.longest_row + 32) * EPS


class _Fold(NamedTuple):
    """The lotteries at a reference ``w₀``.

    Attributes:
        values: Their values there, less ``centre``.
        weights: The tilted probability of each of their outcomes.
        dense: Those in dense form, if they have one.
        size: The span of the outcomes there, with which the fold's error grows.
    """

    reference: Floats | float
    values: Floats | float
    centre: float
    weights: sparse.csr_array
    dense: DenseLotteries | None
    size: float

    def means(self, x: Floats) -> Floats:
        if self.dense is None:
            return self.weights @ x
        return self.dense.means(x).take(self.dense.cell)


class _Change(NamedTuple):
    """How much the value of each cell of the dense form has risen, and a bound on the error."""

    rise: Floats
    error: float


class _DenseOperator(SharedOperator):
    """Where the lotteries have a dense form, it finds their exact values from an anchor."""

    def __init__(
        self, table: SharedTable, operator_of: OperatorOf, dense: DenseLotteries | None
    ) -> None:
        self._dense = dense
        self._anchor: tuple[Floats, Measured] | None = None
        super().__init__(table, operator_of)

    @abstractmethod
    def _change(self, dense: DenseLotteries, anchor: Floats, w: Floats) -> _Change:
        """Return the change from ``anchor`` to ``w``. It need be accurate only if they are near."""

    def exact_values(self, w: Floats, allowance: float) -> Measured:
        dense = self._dense
        if dense is None:
            return super().exact_values(w, allowance)
        if self._anchor is not None:
            anchor, (base, value, error) = self._anchor
            change = self._change(dense, anchor, w)
            if change.error <= allowance:
                value = value + change.rise.take(dense.cell)
                return Measured(base, value, error + change.error + EPS * np.abs(value))
        measured, _ = self.measure(w)
        self._anchor = w.copy(), measured
        return measured


class SharedEntropicOperator(_DenseOperator):
    """For the entropic measure, and the expectation as aversion 0."""

    def __init__(self, table: SharedTable, operator_of: OperatorOf, aversion: float) -> None:
        self.aversion = aversion
        lotteries = table.lotteries
        self._keeps_probabilities = not (aversion and lotteries.outcome_reward.size)
        dense = dense_lotteries(lotteries) if self._keeps_probabilities else None
        super().__init__(table, operator_of, dense)
        if self._dense is not None:
            self.stride = _DENSE_STRIDE
        self._fold: _Fold | None = None
        self._previous: Floats | None = None

    def _cost_of_lotteries(self) -> float:
        if self._dense is None:
            return super()._cost_of_lotteries()
        return COST_OF_A_TERM * self._dense.n_terms

    def rough_values(self, w: Floats, allowance: float) -> RoughValues | None:
        aversion = self.aversion
        relative_error = _relative_error(self.table)
        if 0 < abs(aversion) < _LEAST_AVERSION or relative_error * np.ptp(w) > allowance:
            return None
        if not self._serves(w):
            self._fold = self._new_fold(w)
        fold = self._fold
        if fold is None:
            return None

        drift = w - fold.reference
        low, high = float(drift.min()), float(drift.max())
        if aversion:
            shift = high if aversion > 0 else low
            values = np.log1p(fold.means(np.expm1(-aversion * (drift - shift)))) / -aversion
        else:
            shift = (low + high) / 2
            values = fold.means(drift - shift)
        error = relative_error * (high - low + fold.size) + 4 * EPS * (
            abs(shift) + abs(fold.centre)
        )
        return RoughValues(values + fold.values, fold.centre + shift, error)

    def _change(self, dense: DenseLotteries, anchor: Floats, w: Floats) -> _Change:
        """The tilted mean of the drift is the change, within Hoeffding's ``|a| · span² / 8``."""
        drift = w - anchor
        exponent = -self.aversion * anchor
        exponent -= exponent.max()
        steepness = -float(exponent.min())
        if steepness > DRIFT_LIMIT:
            return _Change(NO_FLOATS, np.inf)
        tilt = np.exp(exponent)
        tilt_error = 4 * EPS * abs(self.aversion) * float(np.abs(anchor).max())
        size = float(np.abs(drift).max())
        error = 2 * (_relative_error(self.table) + tilt_error) * size
        error += abs(self.aversion) * float(np.ptp(drift)) ** 2 / 8
        return _Change(dense.means(tilt * drift) / dense.means(tilt), error)

    def _serves(self, w: Floats) -> bool:
        """Whether the present fold is near enough to ``w``."""
        if self._fold is None:
            return False
        return bool(abs(self.aversion) * np.ptp(w - self._fold.reference) <= DRIFT_LIMIT)

    def _new_fold(self, w: Floats) -> _Fold | None:
        """Return a fold that serves ``w``, unless it would be out of date before it had paid."""
        lotteries = self.table.lotteries
        rate = abs(self.aversion)
        reward_size = 2 * lotteries.largest_reward
        if self._keeps_probabilities and rate * np.ptp(w) <= DRIFT_LIMIT:
            means = lotteries.mean_rewards() if lotteries.outcome_reward.size else 0.0
            weights = self._matrix(lotteries.probability)
            return _Fold(0.0, means, 0.0, weights, self._dense, reward_size)

        previous = self._previous
        self._previous = w.copy()
        if rate * np.ptp(w if previous is None else w - previous) > DRIFT_LIMIT / 8:
            return None
        (base, value, _), tilted = self.measure(w, weights=True)
        centre = float(w.min() + w.max()) / 2
        size = 2 * float(np.ptp(w)) + reward_size
        values = (base - centre) + value
        return _Fold(self._previous, values, centre, self._matrix(tilted), None, size)

    def _matrix(self, weights: Floats) -> sparse.csr_array:
        lotteries = self.table.lotteries
        shape = (lotteries.n_rows, self.table.n_states)
        return sparse.csr_array((weights, lotteries.successor, lotteries.row_ptr), shape=shape)

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        fold = self._fold
        if fold is None or not self._serves(w):
            return super().tangent(rows, w)
        tilt = NO_FLOATS
        if self.aversion:
            exponent = -self.aversion * (w - fold.reference)
            tilt = np.exp(exponent - exponent.min())

        if fold.dense is not None:
            cell = fold.dense.cell.take(self.table.row_lottery.take(rows))
            return _DenseTangent.of(fold.dense.means, cell, tilt)
        lotteries = self.table.lotteries
        drawn, place = self.table.lotteries_of(rows)
        inner = Tangent.of_rows(
            lotteries.row_ptr, drawn, lotteries.successor, fold.weights.data, tilt
        )
        return SharedTangent(inner, np.empty(len(drawn), np.float32), place)


class SharedShortfallOperator(_DenseOperator):
    """For lotteries in dense form that pay nothing, so that one sort serves a whole group."""

    _dense: DenseLotteries

    def __init__(
        self, table: SharedTable, operator_of: OperatorOf, tail: float, dense: DenseLotteries
    ) -> None:
        self._tail = tail
        super().__init__(table, operator_of, dense)

    def _cost_of_lotteries(self) -> float:
        return _COST_OF_A_TAIL * COST_OF_A_TERM * self._dense.n_terms

    def rough_values(self, w: Floats, allowance: float) -> RoughValues | None:
        centre = float(w.min() + w.max()) / 2
        error = _relative_error(self.table) * float(np.ptp(w)) + 4 * EPS * abs(centre)
        if error > allowance:
            return None
        values = self._dense.tail_means(w - centre, self._dense.worst_first(w), self._tail)
        return RoughValues(values.take(self._dense.cell), centre, error)

    def _change(self, dense: DenseLotteries, anchor: Floats, w: Floats) -> _Change:
        """The measure is linear while the outcomes keep their order, and ``w`` nearly does."""
        order = dense.worst_first(anchor)
        in_order = np.take_along_axis(w.take(dense.members), order, axis=1)
        disorder = float((np.maximum.accumulate(in_order, axis=1) - in_order).max())
        drift = w - anchor
        error = 2 * _relative_error(self.table) * float(np.abs(drift).max()) + 2 * disorder
        return _Change(dense.tail_means(drift, order, self._tail), error)

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        dense = self._dense
        means = partial(dense.tail_means, order=dense.worst_first(w), tail=self._tail)
        return _DenseTangent.of(
            means, dense.cell.take(self.table.row_lottery.take(rows)), NO_FLOATS
        )


@dataclass(frozen=True, eq=False)
class _DenseTangent:
    """``P r`` at a state is ``means(tilt · r)`` at its ``cell``, times its ``scale``."""

    means: Callable[[Floats], Floats]
    cell: Ints
    tilt: Floats | float
    scale: Floats | float

    @classmethod
    def of(cls, means: Callable[[Floats], Floats], cell: Ints, tilt: Floats) -> "_DenseTangent":
        """``tilt`` may be empty."""
        if not tilt.size:
            return cls(means, cell, 1.0, 1.0)
        return cls(means, cell, tilt, 1 / means(tilt).take(cell))

    def _product(self, r: Singles) -> Floats:
        return self.means(self.tilt * r.astype(float)).take(self.cell) * self.scale

    def advance(self, r: Singles, keep: float, push: float, out: Singles) -> None:
        np.multiply(self._product(r), push, out=out, casting="same_kind")
        out += np.float32(keep) * r

    def mean(self, r: Singles, state: int) -> float:
        return float(self._product(r)[state])
