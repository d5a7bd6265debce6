"""The distribution of a policy's return."""

from collections.abc import Iterator
from dataclasses import dataclass

from rsmdp._core import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReturnDistribution:
    """A distribution of returns. It unpacks for any measure: ``measure.value(*distribution)``.

    Apart from rounding, each true return has moved by at most ``error``, except for paths of
    total probability ``error_probability``. If that is 0, every monotone, cash-additive measure
    of this distribution is within ``error`` of the true one.

    Attributes:
        outcomes: The possible returns, in increasing order.
        probabilities: The probability of each.
        error: How far merging, or cutting an endless episode, has moved any return.
        error_probability: The probability of paths that were cut before they terminated, or on
            which merging may have changed an action that depends on the accumulated reward.
        minimize: Whether the model was given as costs, and so this prints and plots as costs.
    """

    outcomes: Floats
    probabilities: Floats
    error: float
    error_probability: float
    minimize: bool = False

    @property
    def exact(self) -> bool:
        """Whether there is no error beyond rounding."""
        return self.error == 0 and self.error_probability == 0

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.outcomes, self.probabilities))

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"each within {self.error:.2g}"
        if self.error_probability:
            accuracy += f" except with probability {self.error_probability:.2g}"
        noun = "costs" if self.minimize else "outcomes"
        shown = 0.0 - self.outcomes if self.minimize else self.outcomes
        return (
            f"ReturnDistribution({len(shown):,} {noun} from {shown.min():.6g} to "
            f"{shown.max():.6g}, mean {shown @ self.probabilities:.6g}, {accuracy})"
        )
