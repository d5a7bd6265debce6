"""The equation that every infinite-horizon criterion comes down to.

    F(w) = Tw − w − rate · w  is constant on each block.

With ``rate = 0`` the constant is the long-run gain. With ``rate = 1/discount − 1`` it gives the
discounted value. In both cases the least and the greatest entry of ``F(w)``, for any ``w``,
enclose the constant of the solution, which is the stopping rule and the proof at once (Odoni,
*On finding the maximal gain for Markov decision processes*; Puterman, §6.6.3 and §8.5.3).
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Floats, Ints, SharedTable, Table
from rsmdp.solvers.algorithms._checkpoint import open_checkpoint
from rsmdp.solvers.algorithms._monitor import Monitor
from rsmdp.solvers.operators import Blocks, Operator, Singles

#: What one sweep found: its ``low`` and ``high``, ``Tw`` at state 0, and the error of that.
Record = Sequence[float]


@dataclass(eq=False)
class Iterate:
    """A guess ``w``, and what one sweep found there.

    Attributes:
        residual: ``F(w)``.
        error: The bound on its rounding error. One number for all states is only a rough bound.
        rows: The greedy policy.
        low: For each block, the least that ``F(w)`` can be.
        high: The greatest.
    """

    w: Floats
    residual: Floats
    error: Floats | float
    rows: Ints
    low: Floats
    high: Floats

    @property
    def width(self) -> Floats:
        """For each block, how far apart the bounds are that this sweep proved."""
        return self.high - self.low


#: Gives the width wanted of each block's bounds, from the best iterate so far.
Target = Callable[[Iterate], Floats]


@dataclass(eq=False)
class Equation:
    """An operator and its blocks, the rate, and how well the solution is wanted.

    Attributes:
        records: Receives a `Record` for each sweep.
        is_relative: Whether a sweep first makes ``w`` 0 at the last state of each block.
    """

    operator: Operator
    blocks: Blocks
    rate: float
    target: Target
    monitor: Monitor
    records: list[Record] = field(default_factory=list)
    is_relative: bool = True

    def sweep(self, w: Floats, allowance: float = 0.0) -> Iterate:
        """Apply ``T`` once."""
        blocks = self.blocks
        if self.is_relative:
            w = w - blocks.spread(w[blocks.last])
        self.settle_restart(w)
        checkpoint = open_checkpoint()
        if checkpoint is not None:
            checkpoint.offer(**{self._name: w})

        residual, rows, error = self.operator.sweep(w, allowance)
        if blocks.restart >= 0:
            error = error + self._error_of_restart(residual, error)
        first_value = w[0] + residual[0]
        if self.rate:
            decay = self.rate * w
            residual -= decay
            error = error + 4 * EPS * np.abs(decay)
        self.hide_restart(residual)

        if isinstance(error, float):
            low = blocks.least(residual) - error
            high = blocks.greatest(residual) + error
            first_error = error
        else:
            low = blocks.least(residual - error)
            high = blocks.greatest(residual + error)
            first_error = error[0]
        self.record([(low[0], high[0], first_value, first_error)])
        return Iterate(w, residual, error, rows, low, high)

    def _error_of_restart(self, residual: Floats, error: Floats | float) -> Floats:
        """Every step in the restart state's block may be followed by it, and so share its error."""
        restart = self.blocks.restart
        own = abs(residual[restart]) + np.broadcast_to(error, len(residual))[restart]
        return self.blocks.spread(2 * own * (self.blocks.last == restart))

    def resumed(self, w: Floats) -> Floats:
        """Return the values at which an earlier run stopped, the first time; or else ``w``."""
        checkpoint = open_checkpoint()
        if checkpoint is None or not checkpoint.saved:
            return w
        name = self._name
        table = self.operator.table
        if name not in checkpoint.saved and isinstance(table, SharedTable):
            # Earlier releases named it by its outcomes spelled out. Equations are saved in the
            # order in which they are posed, so it is the first of this size.
            alike = (each for each in checkpoint.saved if each.startswith(f"w_{table.n_states}_"))
            name = next(alike, name)
        return checkpoint.saved.pop(name, w)

    @cached_property
    def _name(self) -> str:
        """Its name in a checkpoint. Bounds hold for any values, so a clash loses only time."""
        table = self.operator.table
        digest = zlib.crc32(np.float64(self.rate).tobytes())
        for column in table.lotteries.arrays:
            digest = zlib.crc32(np.ascontiguousarray(column).data, digest)
        return f"w_{table.n_states}_{digest:x}"

    @cached_property
    def sweep_work(self) -> float:
        """What one sweep costs, in outcomes touched."""
        return self.operator.sweep_cost * self.operator.table.n_outcomes

    @cached_property
    def longest_stay(self) -> float:
        return longest_stay(self.operator.table)

    def record(self, records: list[Record]) -> None:
        """Count sweeps, and keep what they found on the first block."""
        self.records += records
        self.monitor.work += len(records) * self.sweep_work
        low, high, _, _ = records[-1]
        self.monitor.add(len(records), (high - low) / (self.rate or 1))

    def settle_restart(self, w: Floats) -> None:
        """Give the restart state the value of the states that it leads to."""
        restart = self.blocks.restart
        if restart >= 0:
            w[restart] += self.operator.state_residual(w, restart)

    def hide_restart(self, residual: Floats | Singles) -> None:
        """Keep the restart state, which earns no gain, out of the span of its block."""
        restart = self.blocks.restart
        if restart >= 0:
            residual[restart] = residual[restart - 1]

    def noise(self, w: Floats, error: Floats | float) -> Floats:
        """Return, for each block, the span of ``F`` that rounding alone can explain."""
        return self.blocks.greatest(6 * error + 6 * EPS * (1 + self.rate) * np.abs(w))


def longest_stay(table: Table) -> float:
    """Return the most steps that a row keeps to its state on average, unless it never leaves."""
    if table.lotteries is not table:  # It is not worth spelling out shared outcomes.
        return 1.0
    moves = np.where(table.successor != table.sources(), table.probability, 0.0)
    leaves = np.add.reduceat(moves, table.row_ptr[:-1])
    return 1 / max(float(leaves[leaves > 0].min(initial=1.0)), EPS)
