"""The result of a long-run solve, as its routes hand it on."""

from collections.abc import Callable
from typing import NamedTuple

from rsmdp._core import Floats
from rsmdp.solvers.algorithms import Enclosure, Equation, Monitor, Record
from rsmdp.solvers.criteria.average._accuracy import Bound, Gains


class LongRun(NamedTuple):
    """The best result of a solve, even if its sweeps ran out.

    Attributes:
        bias: Gives the bias, which may take a solve of its own.
        records: What each sweep over the whole model found.
        proven_after: The number of sweeps after which ``gains`` were known.
        advice: What to do if their bounds are too far apart.
        shaping: The values that were moved into the rewards, if any.
    """

    gains: Gains
    bias: Callable[[], Floats]
    method: str
    records: list[Record]
    proven_after: int
    advice: str
    shaping: Floats | None = None

    def with_parts(self, gains: Gains, monitor: Monitor) -> "LongRun":
        """Replace the one gain of the whole model by these, which have just been proven."""
        return self._replace(
            gains=gains,
            bias=lambda: gains.lower.potential,
            method="policy_iteration",
            proven_after=monitor.count,
        )


def one_gain(equation: Equation, whole: Enclosure, advice: str) -> LongRun:
    """Give every state the bounds of the whole model's equation."""
    size = len(whole.w)
    lower = Bound(whole.low.repeat(size), whole.w)
    upper = Bound(whole.high.repeat(size), whole.w)
    gains = Gains(whole.rows, lower, upper, bool(whole.done[0]))
    sweeps = equation.monitor.count
    return LongRun(gains, lambda: whole.w, whole.method, equation.records, sweeps, advice)
