"""The equation that every infinite-horizon criterion comes down to.

    F(w) = Tw − w − rate · w  is constant on each block.

With ``rate = 0`` the constant is the long-run gain. With ``rate = 1/discount − 1`` it gives the
discounted value. In both cases the least and the greatest entry of ``F(w)``, for any ``w``,
enclose the constant of the solution, which is the stopping rule and the proof at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._types import EPS, Floats, Ints
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._blocks import Blocks
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._options import Monitor


class Point(NamedTuple):
    """``F(w)`` with its error bound and greedy rows, and its enclosure on each block."""

    w: Floats
    residual: Floats
    error: Floats | float
    rows: Ints
    low: Floats
    high: Floats


@dataclass
class Equation:
    """An operator, its blocks and its rate. It is ``final`` if its bounds are the solve's own."""

    bellman: Bellman
    blocks: Blocks
    rate: float
    monitor: Monitor
    final: bool = False

    def evaluate(self, w: Floats, allowance: float = 0.0) -> Point:
        """Run one sweep over all actions. ``w`` is first shifted to end each block with 0."""
        self.monitor.check()
        blocks, restart = self.blocks, self.blocks.restart
        w = w - blocks.spread(w[blocks.last])
        self.settle_restart(w)
        residual, rows, error = self.bellman.sweep(w, allowance)
        if restart >= 0:  # Every step may be followed by one restart, and so share its error.
            slip = abs(residual[restart]) + (error[restart] if np.ndim(error) else error)  # type: ignore[index]
            shared = blocks.spread(2 * slip * (blocks.last == restart))
            error = error + shared
        if self.rate:
            decay = self.rate * w
            residual -= decay
            error = error + 4 * EPS * np.abs(decay)
        self.hide_restart(residual)
        if isinstance(error, float):
            low, high = blocks.least(residual) - error, blocks.greatest(residual) + error
        else:
            low, high = blocks.least(residual - error), blocks.greatest(residual + error)
        widest = (high - low).argmax()
        self.monitor.record_many([(low[widest], high[widest])], self.final)
        return Point(w, residual, error, rows, low, high)

    def settle_restart(self, w: Floats) -> None:
        """Give the restart state the value of the states that it leads to."""
        if (restart := self.blocks.restart) >= 0:
            assert isinstance(self.bellman, ExponentialBellman)
            w[restart] += self.bellman.state_residual(w, restart)

    def hide_restart(self, residual: Floats) -> None:
        """Keep the restart state, which earns no gain, out of the span of its block."""
        if (restart := self.blocks.restart) >= 0:
            residual[restart] = residual[restart - 1]

    def noise(self, w: Floats, error: Floats | float) -> Floats:
        """Return, for each block, the span of ``F`` that rounding alone can explain."""
        return self.blocks.greatest(6 * error + 6 * EPS * (1 + self.rate) * np.abs(w))
