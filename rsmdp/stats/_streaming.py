"""Value-at-risk and expected shortfall of a stream, by the Robbins–Monro recursion.

With k returns seen, the next one, x, moves the quantile by  q ← q + step·(tail − 1{x < q}),  where
the step falls as k^(−2/3). The estimate of the quantile is the mean q̄ of the iterates, weighted by
k, and that of the shortfall is the mean of  q̄ − (q̄ − x)⁺ / tail,  which is right with atoms too.
The step is scaled by the observed depth of the tail, so nothing needs tuning and units do not
matter.
"""

import math
from array import array
from typing import NamedTuple, Self

import numpy as np

from rsmdp._core import Floats, kernel
from rsmdp.measures import ExpectedShortfall, ValueAtRisk, check_tail
from rsmdp.stats._effective_size import warn_below_handful
from rsmdp.stats._input import Returns, is_single, sample

_STORED_IN_TAIL = 50
_MOST_STORED = 1e18  # Keeps the count within a 64-bit integer, however small the tail.
_TWO_SIDED_SHARE = 0.25  # See `_depth`.


class _State(NamedTuple):
    """All that the recursion remembers. Its kernel holds these in an array, in this order."""

    iterate: float
    quantile: float
    shortfall: float
    depth: float
    least: float
    most: float


class StreamingRisk:
    """Running estimates of value-at-risk and expected shortfall, as capital.

    The first 50 / tail returns are stored and give the empirical estimates, which then start the
    recursion. From there on the memory is constant. Returns must be independent and identically
    distributed; how they are split into updates does not matter.

    Reading an estimate with fewer than ten returns expected in the tail gives a
    `FewSamplesWarning`.

    Raises:
        ValueError: ``tail`` is not between 0 and 1, or an estimate is read before any return.

    Examples:
        >>> import rsmdp
        >>> stream = rsmdp.stats.StreamingRisk(tail=0.2)
        >>> stream.update(range(-50, 0)).update(range(50))
        <StreamingRisk at tail 0.2 after 100 returns>
        >>> stream.value_at_risk, round(stream.expected_shortfall, 6)
        (30.0, 40.5)
    """

    def __init__(self, *, tail: float) -> None:
        self._tail = check_tail(tail, "()")
        self._rarer_mass = min(self._tail, 1 - self._tail)
        self._n_to_store = math.ceil(min(_STORED_IN_TAIL / self._rarer_mass, _MOST_STORED))
        self._count = 0
        self._stored = array("d")
        self._state = np.empty(0)

    @property
    def tail(self) -> float:
        """The mass of the bad tail."""
        return self._tail

    @property
    def count(self) -> int:
        """The number of returns seen."""
        return self._count

    @property
    def value_at_risk(self) -> float:
        """The current estimate of the value-at-risk."""
        quantile, _ = self._values()
        return 0.0 - quantile

    @property
    def expected_shortfall(self) -> float:
        """The current estimate of the expected shortfall, never below the value-at-risk."""
        _, shortfall = self._values()
        return 0.0 - shortfall

    def update(self, returns: Returns) -> Self:
        """Take in one return or a series of them. Invalid input changes nothing."""
        x = sample("returns", [returns] if is_single(returns) else returns, least=0)
        if self._count < self._n_to_store:
            room = self._n_to_store - self._count
            first, x = x[:room], x[room:]
            self._stored.frombytes(first.tobytes())
            self._count += len(first)
            if self._count == self._n_to_store:
                self._begin()
        if len(x):
            _advance(self._state, x, self._tail, self._count, self._n_to_store)
            self._count += len(x)
        return self

    def __repr__(self) -> str:
        return f"<StreamingRisk at tail {self._tail:g} after {self._count:,} returns>"

    def _empirical(self) -> tuple[float, float]:
        """Return the quantile and the shortfall of the stored returns, as values."""
        quantile = ValueAtRisk(tail=self._tail).value(self._stored)
        shortfall = ExpectedShortfall(tail=self._tail).value(self._stored)
        return quantile, shortfall

    def _begin(self) -> None:
        """Start the recursion from the stored returns, and forget them."""
        x = np.array(self._stored)
        quantile, shortfall = self._empirical()
        depth = np.mean([_depth(gap, self._tail) for gap in quantile - x])
        self._state = np.array(
            _State(quantile, quantile, shortfall, float(depth), x.min(), x.max())
        )
        self._stored = array("d")

    def _values(self) -> tuple[float, float]:
        if self._count == 0:
            raise ValueError("there are no returns yet; call update() first")
        subject = f"the risk at tail {self._tail:g}"
        warn_below_handful(subject, self._count * self._rarer_mass, self._count, stacklevel=4)
        if self._count < self._n_to_store:
            return self._empirical()
        state = _State(*self._state.tolist())
        return state.quantile, min(max(state.shortfall, state.least), state.quantile)


@kernel
def _depth(gap: float, tail: float) -> float:
    """One term of the mean distance beyond the quantile, on its rarer side.

    That distance over the rarer side's mass is near the ideal gain, 1 / density. A share of
    the distance on either side keeps the quantile moving when it sits on the last atom.
    """
    beyond = max(gap, 0.0) / tail if tail <= 0.5 else max(-gap, 0.0) / (1 - tail)
    return beyond + _TWO_SIDED_SHARE * abs(gap)


@kernel
def _advance(state: Floats, x: Floats, tail: float, count: int, start: int) -> None:
    """Take in the returns ``x``, after ``count`` others of which ``start`` were stored."""
    iterate, quantile, shortfall, depth, least, most = state
    for i in range(len(x)):
        count += 1
        least = min(least, x[i])
        most = max(most, x[i])
        shortfall += (quantile - max(quantile - x[i], 0.0) / tail - shortfall) / count

        step = depth / min(tail, 1 - tail) / start * (start / count) ** (2 / 3)
        moved = iterate + step * (tail - (x[i] < iterate))
        iterate = min(max(moved, least), most)
        depth += (_depth(quantile - x[i], tail) - depth) / count
        quantile += 2 * (iterate - quantile) / (count + 1)
    state[:] = iterate, quantile, shortfall, depth, least, most
