"""Entropic sweeps at the price of one sparse product.

Fold a reference ``w₀`` and the rewards into each row once: its residual ``c`` at ``w₀``, and its
tilted probabilities ``W``. Then for ``d = w − w₀`` the row is worth ``c + Ent_W[d(s′)] − d(s)``,
and with ``φ(x) = expm1(−a·x)``

    φ(c + Ent_W[d]) = φ(c) + m + φ(c)·m,   where m = Σ W·φ(d).

So a sweep needs one exponential and one logarithm a state, and none an outcome. Both ``c`` and
``d`` are shifted to make ``φ`` non-negative, so nothing cancels however small ``a`` is.
"""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._threads import in_blocks
from rsmdp._types import Floats, Ints
from rsmdp.model._table import Table, frozen, gather
from rsmdp.solvers._kernels import best_products

# The widest |a|·span(d). Weights that underflowed stay negligible, and products stay finite.
DRIFT_LIMIT = 250.0
# Rows further than this below their state's best cannot win within the drift limit.
_ROW_LIMIT = 300.0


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

    @classmethod
    def fold(
        cls, table: Table, aversion: float, values: Floats, weight: Floats, reference: Floats | None
    ) -> "Factored":
        """Build it from the rows' residuals and tilted probabilities at ``reference``."""
        state_offset: Floats | float = 0.0
        if aversion:
            starts, counts = table.state_ptr[:-1], np.diff(table.state_ptr)
            state_offset = np.maximum.reduceat(values, starts)
            if aversion < 0:
                lowest = np.minimum.reduceat(values, starts)
                state_offset = np.maximum(lowest, state_offset + _ROW_LIMIT / aversion)
            exponent = np.repeat(state_offset, counts)
            exponent -= values
            exponent *= aversion
            values = np.expm1(exponent.clip(0, _ROW_LIMIT, out=exponent), out=exponent)
            values *= -np.sign(aversion)
        arrays = (table.state_ptr, table.row_ptr, table.successor, frozen(weight, float))
        return cls(*arrays, frozen(values, float), state_offset, aversion, reference)

    def follow(self, rows: Ints) -> "Factored":
        """Keep one row of each state, copied together so that sweeps read little memory."""
        if len(self.offset) == len(rows):
            return self
        row_ptr, (successor, weight) = gather(self.row_ptr, rows, self.successor, self.weight)
        return replace(
            self,
            state_ptr=frozen(np.arange(len(rows) + 1, dtype=np.int32), np.int32),
            row_ptr=frozen(row_ptr, np.int32),
            successor=frozen(successor, np.int32),
            weight=frozen(weight, float),
            offset=frozen(self.offset.take(rows), float),
        )

    def apply(self, w: Floats) -> tuple[Floats, Ints] | None:
        """Return the residuals and the greedy rows, or None if ``w`` has drifted too far."""
        aversion, sign = self.aversion, float(np.sign(self.aversion))
        u = drift = w if self.reference is None else w - self.reference
        if aversion:
            low, high = drift.min(), drift.max()
            if abs(aversion) * (high - low) > DRIFT_LIMIT:
                return None
            drift = drift - (high if aversion > 0 else low)
            u = drift * -aversion
            np.expm1(u, out=u)
            u *= -sign
        out, rows = np.empty(len(w)), np.empty(len(w), np.int32)
        arrays = (self.state_ptr, self.row_ptr, self.successor, self.weight, self.offset)
        in_blocks(
            lambda *block: best_products(*arrays, -sign, u, out, rows, *block),
            len(w),
            len(self.successor),
        )
        if aversion:
            np.log1p(np.abs(out, out=out), out=out)
            out *= -1 / aversion
            out += self.state_offset
        out -= drift
        return out, rows
