"""What a long-run solve of a timed model finds, whether it has rates or durations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import Bounded, Floats, Ints
from rsmdp.solutions import Certificate


def no_history() -> Floats:
    """Return the history of a solve whose sweeps were not all over one discrete model."""
    return np.empty((0, 2))


@dataclass(frozen=True, kw_only=True)
class TimedGains:
    """The gains per unit of time, and the other fields of a `TimedAverageSolution`.

    Attributes:
        bias: Gives the bias, which may take a solve of its own.
        at_rounding: Whether only rounding keeps the bounds from being closer.
        advice: What to do if they are too far apart.
    """

    found: Bounded[Floats]
    policy: Ints
    bias: Callable[[], Floats]
    iterations: int
    method: str
    at_rounding: bool
    advice: str
    history: Floats = field(default_factory=no_history)
    certificate: Certificate | None = None
    uniform_rate: float | None = None
