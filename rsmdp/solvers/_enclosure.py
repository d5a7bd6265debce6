"""The best enclosure found so far for each block of an `Equation`, and when it is good enough."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._types import Bools, Floats, Ints
from rsmdp.solvers._blocks import restrict
from rsmdp.solvers._equation import Equation, Point
from rsmdp.solvers._exponential import ExponentialBellman

#: Gives the width wanted of each block, from the enclosure so far.
Target = Callable[[Any], Floats]


class Enclosure:
    """Keeps, for each block, the values under which its bounds were closest.

    Attributes:
        w: The values.
        rows: The greedy rows at ``w``.
        residual: ``F(w)``.
        error: The bound on its rounding error.
        low: The lower bound of each block.
        high: The upper bound.
        wanted: The width that each block should have.
        at_rounding: The blocks that float64 cannot narrow any further.
        done: The blocks that need no more work.
    """

    def __init__(self, equation: Equation, target: Target, start: Floats | None) -> None:
        self.equation, self._target = equation, target
        size, count = equation.bellman.table.n_states, len(equation.blocks)
        self.w = np.zeros(size) if start is None else start
        self.residual, self.rows = np.zeros(size), np.zeros(size, np.int32)
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        self.wanted, self._noise, self._narrowest = (
            np.zeros(count),
            np.zeros(count),
            self.high.copy(),
        )
        self.at_rounding, self.done, self._released = np.zeros((3, count), bool)
        self._error: Floats | float = 0.0
        # The part still being worked on, its latest point, and where its pieces belong.
        self._open, self._ids = equation, np.arange(count)
        self._point: Point
        self._places: tuple[Ints, Ints] | None = None

    @property
    def error(self) -> Floats:
        return np.broadcast_to(self._error, len(self.w))

    @property
    def narrow(self) -> Bools:
        """The blocks that have the width wanted."""
        return self.high - self.low <= self.wanted

    def release(self, blocks: Bools) -> None:
        """Stop working on these blocks."""
        self._released |= blocks
        self._update_done()

    def _update_done(self) -> None:
        self.done = self.narrow | self.at_rounding | self._released

    def _pending(self) -> Bools:
        return ~self.done[self._ids]

    def _widths(self) -> Floats:
        return (self.high - self.low)[self._ids]

    def _allowance(self) -> float:
        """The rounding error that a sweep may have without holding up any block."""
        needed = np.maximum(self.wanted, (self.high - self.low) / 100)[~self.done]
        return float(needed.min(initial=np.inf)) / 16

    def _accept(self, point: Point) -> None:
        """Move to ``point``, and keep it for the blocks where it is hardly worse than before."""
        self._point, ids = point, self._ids
        width, narrowest = point.high - point.low, self._narrowest[ids]
        keep = width <= narrowest * (1.05 - 0.05 * self.done[ids])
        if self._places is None and keep.all():
            self.w, self.residual, self._error, self.rows, self.low, self.high = point  # type: ignore[assignment]
        elif keep.any():
            chosen = np.flatnonzero(self._open.blocks.each(keep))
            states: Ints = chosen
            rows, error = point.rows[chosen], np.broadcast_to(point.error, len(point.w))
            if self._places is not None:
                states, rows = self._places[0][chosen], self._places[1][rows]
            self.w = _changed(self.w, states, point.w[chosen])
            self.residual = _changed(self.residual, states, point.residual[chosen])
            self._error = _changed(self.error, states, error[chosen])
            self.rows = _changed(self.rows, states, rows)
            self.low = _changed(self.low, ids[keep], point.low[keep])
            self.high = _changed(self.high, ids[keep], point.high[keep])
        self._narrowest[ids] = np.minimum(width, narrowest)
        self.wanted = self._target(self)
        self._update_done()

    def _review(self, before: Floats) -> None:
        """Give up on blocks that have stopped narrowing at a width that rounding explains."""
        if self.done.all():
            return
        ids, point, width = self._ids, self._point, self._widths()
        # Values that grow without narrowing the bounds must not raise the rounding level.
        fresh = (width < 0.9 * before) | (self._noise[ids] == 0)
        self._noise[ids[fresh]] = self._open.noise(point.w, point.error)[fresh]
        if np.ndim(point.error):  # A factored sweep's error bound is only a rough one.
            self.at_rounding[ids] |= (width > before / 2) & (width <= self._noise[ids])
            self._update_done()

    def _drop_finished_blocks(self) -> None:
        """Stop sweeping over finished blocks once they make up most of the work."""
        bellman, blocks, pending = self._open.bellman, self._open.blocks, self._pending()
        table = bellman.table
        left = np.diff(table.outcome_ptr[blocks.ptr])[pending].sum()
        if bellman.small or not 0 < 2 * left < table.n_outcomes:
            return
        assert isinstance(bellman, ExponentialBellman)
        label = blocks.each(np.where(pending, np.cumsum(pending) - 1, -1))
        part = restrict(bellman, blocks.restart, label, np.ones(table.n_rows, bool))
        states, rows = part.states, part.rows
        if self._places is not None:
            states, rows = self._places[0][states], self._places[1][rows]
        self._places, self._ids = (states, rows), self._ids[pending]
        self._open = Equation(part.bellman, part.blocks, self._open.rate, self._open.monitor)
        self._accept(self._open.evaluate(self._point.w[part.states], self._allowance()))


def _changed(array: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = array.copy()
    result[places] = values
    return result
