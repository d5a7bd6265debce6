"""Refuse a model that would not fit, before anything of its size is allocated."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsmdp._core import MAX_OUTCOMES, SURELY_FITS, Ints, ModelError, local_memory

# A state has its chance as a start, a pointer, and at least one row of one outcome.
BYTES_OF_A_STATE = 40
#: A row has an action, a reward, and a pointer or a lottery.
BYTES_OF_A_ROW = 16
#: An outcome has a successor and a probability, and a reward unless its row has only one.
BYTES_OF_AN_OUTCOME = 12
BYTES_OF_A_REWARD = 8
# A size is estimated from this many states or lotteries, which costs next to nothing.
_SAMPLE = 24


class Size(NamedTuple):
    """A number of entries, such as outcomes, and the bytes that they take."""

    entries: float
    n_bytes: float

    def fits(self) -> bool:
        if self.n_bytes < SURELY_FITS:
            return True
        return self.entries <= MAX_OUTCOMES and self.n_bytes <= local_memory()

    def require_room(self, noun: str, advice: str) -> None:
        """Raise `ModelError` unless it fits."""
        if self.fits():
            return
        memory = local_memory()
        if self.n_bytes > memory:
            limit = f"this machine has {memory / 1e9:,.1f} GB"
        else:
            limit = f"one process holds {MAX_OUTCOMES:,}"
        raise ModelError(
            f"the model would have about {self.entries:.2g} {noun} and take "
            f"{self.n_bytes / 1e9:,.1f} GB, but {limit}. {advice}"
        )


def sample_of(count: int) -> Ints:
    """Return a few of the numbers below ``count``, in order; always the same ones."""
    return np.sort(np.random.default_rng(0).integers(count, size=_SAMPLE))


def extrapolated(parts: Iterable[Size], count: int) -> Size:
    """Return the size of ``count`` items, given the parts that make up `sample_of` them."""
    listed = list(parts)
    scale = count / _SAMPLE
    entries = sum(part.entries for part in listed)
    return Size(scale * entries, scale * sum(part.n_bytes for part in listed))
