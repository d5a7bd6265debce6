"""The search for the charge at which a model breaks even.

A *charge* is taken from the rewards for each step, or for each unit of time. What the model is then
worth falls as the charge rises, and is 0 where the charge equals the gain. Finding the worth at one
charge takes a solve, so the search is a secant method, kept inside a bracket by bisection.
"""

import numpy as np

from rsmdp._core import Floats


class ChargeSearch:
    """Proposes the charges to try, for one root or for many at once.

    Attributes:
        lower: No root lies below this.
        upper: No root lies above this.
        slope: An estimate of how fast the worth falls as the charge rises.
        latest: The charges that were last recorded and their worth, or None before the first.
    """

    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        slope: Floats,
        slope_range: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.slope = slope
        self.latest: tuple[Floats, Floats] | None = None
        self._slope_range = slope_range

    @property
    def width(self) -> Floats:
        return self.upper - self.lower

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    def record(self, charge: Floats, worth: Floats, lower: Floats, upper: Floats) -> None:
        """Take in the ``worth`` at a ``charge``, and the bounds on the root that it implies."""
        self.lower = np.maximum(self.lower, lower)
        self.upper = np.minimum(self.upper, upper)
        if self.latest is not None:
            charge_before, worth_before = self.latest
            moved = charge != charge_before
            secant = (worth_before - worth)[moved] / (charge - charge_before)[moved]
            self.slope[moved] = secant.clip(*self._slope_range)
        self.latest = charge, worth

    def next_charge(self, overshoot: Floats | float = 0.0) -> Floats:
        """Take a secant step, or bisect where that would leave the bracket.

        The step goes on by ``overshoot`` toward the middle, so that the bracket's far end moves in.
        """
        assert self.latest is not None
        charge, worth = self.latest
        guess = charge + worth / self.slope
        guess += np.sign(self.middle - guess) * overshoot
        inside = (self.lower <= guess) & (guess <= self.upper)
        return np.where(inside, guess, self.middle)
