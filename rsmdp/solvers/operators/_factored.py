"""Entropic sweeps at the price of one sparse product.

Fold a reference ``w₀`` and the rewards into each row once: its residual ``c`` at ``w₀``, and its
tilted probabilities ``W``. Then for ``d = w − w₀`` the row is worth ``c + Ent_W[d(s′)] − d(s)``,
and with ``φ(x) = expm1(−a·x)``

    φ(c + Ent_W[d]) = φ(c) + m + φ(c)·m,   where m = Σ W·φ(d).

So a sweep needs one exponential and one logarithm a state, and none an outcome. Both ``c`` and
``d`` are shifted to make ``φ`` non-negative, so nothing cancels however small ``a`` is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rsmdp._core import EPS, Floats, Ints, Table, frozen, in_balanced_blocks, in_blocks
from rsmdp.solvers.operators import _products

# The widest |a|·span(d). Weights that underflowed stay negligible, and products stay finite.
DRIFT_LIMIT = 250.0
# Rows further than this below their state's best cannot win within the drift limit.
_ROW_LIMIT = 300.0
# From this many outcomes a row, vector instructions and skipping rows pay.
_LONG_ROW = 32
# Outcomes handled at once where a temporary should stay in the cache.
_BATCH = 1 << 16
# Beyond this many outcomes, weights that depend on the rewards are recomputed and not stored.
_MOST_STORED = 1 << 25


@dataclass(frozen=True)
class Factored:
    """An operator folded at ``reference``, which is None for zero."""

    state_ptr: Ints
    row_ptr: Ints
    successor: Ints
    weight: Floats
    offset: Floats
    state_offset: Floats | float
    aversion: float
    reference: Floats | None
    is_stored = True

    @classmethod
    def fold(
        cls, table: Table, aversion: float, values: Floats, weight: Floats, reference: Floats | None
    ) -> "Factored":
        """Build it from the rows' residuals and tilted probabilities at ``reference``."""
        state_offset: Floats | float = 0.0
        if aversion:
            state_offset = _state_offsets(table, aversion, values)
            by_row = state_offset
            if isinstance(state_offset, np.ndarray):
                by_row = np.repeat(state_offset, np.diff(table.state_ptr))
            values = _signed_phi(values - by_row, aversion)
        successor = table.successor[:0] if table.is_dense else table.successor
        arrays = (table.state_ptr, table.row_ptr, successor, frozen(weight, float))
        return cls(*arrays, frozen(values, float), state_offset, aversion, reference)

    @classmethod
    def at_zero(cls, table: Table, aversion: float) -> "Factored | None":
        """Fold the rewards alone; None if they differ too much for one common shift."""
        if not table.outcome_reward.size:
            return cls.fold(table, aversion, table.row_reward, table.probability, None)
        low, high = table.reward_range
        if abs(aversion) * (high - low) > _ROW_LIMIT:
            return None
        stored = aversion != 0 and table.n_outcomes <= _MOST_STORED
        values = np.empty(table.n_rows)
        weight = np.empty(table.n_outcomes) if stored else table.probability

        def fold_rewards(start: int, stop: int) -> None:
            for rows, outcomes in _batches(table, start, stop):
                tilted = _tilt(table, aversion, rows, weight[outcomes] if stored else None)
                values[rows] = tilted[0]

        in_balanced_blocks(fold_rewards, table.outcome_ptr)
        result = cls.fold(table, aversion, values, weight, None)
        return result if stored or not aversion else _Streamed(**vars(result), table=table)

    def tilt(self, w: Floats) -> Floats:
        """Return the factor by which ``w`` tilts the weight of each successor."""
        exponent = -self.aversion * (w if self.reference is None else w - self.reference)
        exponent -= exponent.min()
        return np.exp(exponent, out=exponent)

    def apply(self, w: Floats) -> tuple[Floats, Ints] | None:
        """Return the residuals and the greedy rows, or None if ``w`` has drifted too far."""
        aversion = self.aversion
        drift = w if self.reference is None else w - self.reference
        u = drift
        if aversion:
            low, high = drift.min(), drift.max()
            if abs(aversion) * (high - low) > DRIFT_LIMIT:
                return None
            shift = high if aversion > 0 else low
            u = _signed_phi(drift - shift, aversion)
        out = np.empty(len(w))
        rows = np.empty(len(w), np.int32)
        if u[0] or u.any():
            self._multiply(u, out, rows)
        else:
            _products.best_offsets(self.state_ptr, self.offset, out, rows)
        if aversion:
            np.log1p(np.abs(out, out=out), out=out)
            out *= -1 / aversion
            out += self.state_offset + shift
        out -= drift
        return out, rows

    def _multiply(self, u: Floats, out: Floats, rows: Ints) -> None:
        product = partial(self._kernel(u), self._folded(self.weight, 0), u, out, rows)
        in_blocks(product, len(u), len(self.weight))

    def _folded(self, weight: Floats, skipped: int) -> _products.Folded:
        cross = -float(np.sign(self.aversion))
        return _products.Folded(
            self.state_ptr, self.row_ptr, self.successor, weight, self.offset, cross, skipped
        )

    def _kernel(self, u: Floats) -> _products.Product:
        """Choose the loop. Long rows are worth skipping: ``m`` rises no more than ``u`` has."""
        if self.successor.size and len(self.successor) < _LONG_ROW * len(self.offset):
            return _products.best_of_short_rows
        before = self._memory.get("u", np.zeros(len(u)))
        ceiling = self._memory.setdefault("ceiling", np.zeros(len(self.offset)))
        rounding = 4 * EPS * np.diff(self.row_ptr) * (np.abs(u).max() + np.abs(before).max())
        ceiling += (u - before).max() + rounding
        self._memory["u"] = u.copy()
        return partial(_products.best_of_long_rows, ceiling)

    @cached_property
    def _memory(self) -> dict[str, Floats]:
        return {}


@dataclass(frozen=True)
class _Streamed(Factored):
    """Tilts a few rows at a time by their rewards, in place of storing every weight."""

    table: Table
    is_stored = False

    def _multiply(self, u: Floats, out: Floats, rows: Ints) -> None:
        product = self._kernel(u)
        table = self.table

        def multiply(start: int, stop: int) -> None:
            for part, outcomes in _batches(table, start, stop):
                weight = frozen(_tilt(table, self.aversion, part, None)[1], float)
                states = self.state_ptr.searchsorted(np.array([part.start, part.stop], np.int32))
                product(self._folded(weight, outcomes.start), u, out, rows, *states.tolist())

        in_balanced_blocks(multiply, table.outcome_ptr)


def _state_offsets(table: Table, aversion: float, values: Floats) -> Floats | float:
    """Return the shift that makes ``φ`` of each row non-negative: one for all, if that will do."""
    low, high = float(values.min()), float(values.max())
    if abs(aversion) * (high - low) <= _ROW_LIMIT:
        return high if aversion > 0 else low

    starts = table.state_ptr[:-1]
    highest = np.maximum.reduceat(values, starts)
    if aversion > 0:
        return highest
    return np.maximum(np.minimum.reduceat(values, starts), highest + _ROW_LIMIT / aversion)


def _signed_phi(x: Floats, aversion: float) -> Floats:
    """Turn ``x`` into ``φ(x)`` in place, with the sign that makes larger values better."""
    x *= -aversion
    np.expm1(x.clip(0, _ROW_LIMIT, out=x), out=x)
    return np.negative(x, out=x) if aversion > 0 else x


def _batches(table: Table, start: int, stop: int) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and the outcomes of states ``start:stop``, a few states at a time."""
    step = max(1, _BATCH * table.n_states // table.n_outcomes)
    for first in range(start, stop, step):
        low, high = table.state_ptr[[first, min(first + step, stop)]].tolist()
        yield slice(low, high), slice(int(table.row_ptr[low]), int(table.row_ptr[high]))


def _tilt(table: Table, aversion: float, rows: slice, out: Floats | None) -> tuple[Floats, Floats]:
    """Return the entropic value of the rewards of some rows, and the probabilities they tilt."""
    ptr = table.row_ptr[rows.start : rows.stop + 1]
    reward = table.outcome_reward[ptr[0] : ptr[-1]]
    p = table.probability[ptr[0] : ptr[-1]]
    values = np.empty(len(ptr) - 1)
    if not aversion:
        _products.row_means(ptr, p, reward, values)
        return values + table.row_reward[rows], p
    least, greatest = table.outcome_reward_range
    shift = greatest if aversion > 0 else least
    phi = np.subtract(reward, shift, out=out)
    phi *= -aversion
    _products.tilt_rows(ptr, p, np.expm1(phi, out=phi), values)
    return shift - np.log1p(values) / aversion + table.row_reward[rows], phi
