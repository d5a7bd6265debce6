"""What sharing rounded off the rewards of a model that was given outcome by outcome.

A shared row pays its sure reward plus its lottery's, and that sum may miss the given reward in its
last digits. Solvers allow for this in their bounds. But whatever lists the outcomes must show the
given rewards, since checkpoints and sweeps recognise a model by them. So each outcome keeps one
byte, its *step*: how many floating-point numbers further from 0 the given reward is than the sum.
"""

import struct
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rsmdp._core._segments import pointers
from rsmdp._core._types import Floats, Ints

#: The step of a reward that is too far from the sum for a byte, as after a cancellation.
FAR = -128


def steps_between(sums: Floats, given: Floats) -> np.ndarray:
    """Return the step from each sum to its given reward, or `FAR`."""
    steps = given.view(np.int64) - sums.view(np.int64)  # Neighbouring floats differ by 1 in bits.
    short = steps.astype(np.int8)
    short[short != steps] = FAR
    return short


@dataclass(frozen=True, eq=False)
class LastDigits:
    """Turns the sums back into the given rewards. It is empty if they are all the same.

    Attributes:
        row_start: Where the steps of each row start.
        steps: The step of each outcome.
        far_places: The places of the steps that are `FAR`, in order.
        far_rewards: The given reward for each of those.
    """

    row_start: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    steps: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))
    far_places: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    far_rewards: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, row_lengths: Ints, steps: np.ndarray, far_rewards: Floats) -> Self:
        """Take the steps of all the outcomes, row after row; or none."""
        if not steps.size:
            return cls()
        return cls(pointers(row_lengths)[:-1], steps, np.flatnonzero(steps == FAR), far_rewards)

    def of_rows(self, rows: Ints) -> Self:
        """Return those of a table of copies of ``rows``. The steps themselves are not copied."""
        if not self.steps.size:
            return self
        return replace(self, row_start=self.row_start.take(rows))

    def places(self, row_lengths: Ints) -> Ints:
        """Return the place in `steps` of every outcome, row after row."""
        row_ptr = pointers(row_lengths)
        places = np.repeat(self.row_start - row_ptr[:-1], row_lengths)
        places += np.arange(row_ptr[-1])
        return places

    def restored(self, sums: Floats, places: Ints) -> Floats:
        """Return the given rewards of the outcomes whose steps are at ``places``."""
        steps = self.steps.take(places)
        rewards = (sums.view(np.int64) + steps).view(float)
        is_far = steps == FAR
        rewards[is_far] = self._far_rewards_at(places[is_far])
        return rewards

    def one_restored(self, total: float, row: int, place_in_row: int) -> float:
        """Like `restored` for one outcome, and quick enough for each step of an environment."""
        place = self.row_start.item(row) + place_in_row
        step = self.steps.item(place)
        if step == FAR:
            return self.far_rewards.item(self.far_places.searchsorted(place))
        (bits,) = struct.unpack("q", struct.pack("d", total))
        (reward,) = struct.unpack("d", struct.pack("q", bits + step))
        return float(reward)

    def in_order(self, row_lengths: Ints) -> "LastDigits":
        """Return the same with only the steps of these rows, one row after another."""
        row_ptr = pointers(row_lengths)
        is_whole = len(self.steps) == row_ptr[-1] and np.array_equal(self.row_start, row_ptr[:-1])
        if is_whole or not self.steps.size:
            return self
        places = self.places(row_lengths)
        steps = self.steps.take(places)
        return LastDigits.of(row_lengths, steps, self._far_rewards_at(places[steps == FAR]))

    def _far_rewards_at(self, places: Ints) -> Floats:
        return self.far_rewards[np.searchsorted(self.far_places, places)]
