"""Value-at-risk and expected shortfall of a stream, by the Robbins–Monro recursion.

With k returns seen, the next one, x, moves the quantile by  q ← q + step·(tail − 1{x < q}),  where
the step falls as k^(−2/3). The estimate of the quantile is the mean q̄ of the iterates, weighted by
k, and that of the shortfall is the mean of  q̄ − (q̄ − x)⁺ / tail,  which is right with atoms too.
The step is scaled by the observed depth of the tail, so nothing needs tuning and units do not
matter.
"""

import math
from array import array
from typing import Any, Self

import numpy as np

from rsmdp._core import Floats, kernel
from rsmdp.measures import ExpectedShortfall, ValueAtRisk, check_tail
from rsmdp.stats._input import sample
from rsmdp.stats._support import warn_below_handful

_STORED_IN_TAIL = 50


class StreamingRisk:
    """Running estimates of value-at-risk and expected shortfall, as capital.

    The first 50 / tail returns are stored and give the empirical estimates, which then start the
    recursion. From there on the memory is constant. Returns must be independent and identically
    distributed; how they are split into updates does not matter.

    Reading an estimate with fewer than ten returns expected in the tail gives a
    `FewSamplesWarning`.
    """

    def __init__(self, *, tail: float) -> None:
        self._tail = check_tail(tail, "()")
        self._rare = min(self._tail, 1 - self._tail)
        self._start = math.ceil(min(_STORED_IN_TAIL / self._rare, 1e18))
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
        return 0.0 - self._values()[0]

    @property
    def expected_shortfall(self) -> float:
        """The current estimate of the expected shortfall, never below the value-at-risk."""
        return 0.0 - self._values()[1]

    def update(self, returns: Any) -> Self:
        """Take in one return or a series of them. Invalid input changes nothing."""
        single = np.isscalar(returns) or getattr(returns, "ndim", None) == 0
        x = sample("returns", [returns] if single else returns, least=0)
        if self._count < self._start:
            first, x = np.split(x, [min(self._start - self._count, len(x))])
            self._stored.frombytes(first.tobytes())
            self._count += len(first)
            if self._count == self._start:
                self._begin()
        if len(x):
            _advance(self._state, x, self._tail, self._count, self._start)
            self._count += len(x)
        return self

    def __repr__(self) -> str:
        return f"<StreamingRisk at tail {self._tail:g} after {self._count:,} returns>"

    def _empirical(self) -> tuple[float, float]:
        kinds = ValueAtRisk, ExpectedShortfall
        quantile, shortfall = (kind(tail=self._tail).value(self._stored) for kind in kinds)
        return quantile, shortfall

    def _begin(self) -> None:
        x = np.array(self._stored)
        quantile, shortfall = self._empirical()
        depth = np.mean([_depth(gap, self._tail) for gap in quantile - x])
        self._state = np.array([quantile, quantile, shortfall, depth, x.min(), x.max()])
        self._stored = array("d")

    def _values(self) -> tuple[float, float]:
        if self._count == 0:
            raise ValueError("there are no returns yet; call update() first")
        subject = f"the risk at tail {self._tail:g}"
        warn_below_handful(subject, self._count * self._rare, self._count, stacklevel=4)
        if self._count < self._start:
            return self._empirical()
        _, quantile, shortfall, _, least, _ = self._state.tolist()
        return quantile, min(max(shortfall, least), quantile)


@kernel
def _depth(gap: float, tail: float) -> float:
    """One term of the mean distance beyond the quantile, on its rarer side.

    That distance over the rarer side's mass is near the ideal gain, 1 / density. A share of
    the distance on either side keeps the quantile moving when it sits on the last atom.
    """
    beyond = max(gap, 0.0) / tail if tail <= 0.5 else max(-gap, 0.0) / (1 - tail)
    return beyond + 0.25 * abs(gap)


@kernel
def _advance(state: Floats, x: Floats, tail: float, count: int, start: int) -> None:
    iterate, quantile, shortfall, depth = state[0], state[1], state[2], state[3]
    least, most = state[4], state[5]
    for i in range(len(x)):
        count += 1
        least, most = min(least, x[i]), max(most, x[i])
        shortfall += (quantile - max(quantile - x[i], 0.0) / tail - shortfall) / count
        step = depth / min(tail, 1 - tail) / start * (start / count) ** (2 / 3)
        iterate = min(max(iterate + step * (tail - (x[i] < iterate)), least), most)
        depth += (_depth(quantile - x[i], tail) - depth) / count
        quantile += 2 * (iterate - quantile) / (count + 1)
    state[0], state[1], state[2], state[3] = iterate, quantile, shortfall, depth
    state[4], state[5] = least, most
