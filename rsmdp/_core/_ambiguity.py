"""The sets of distributions that a table's rows may have, as flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rsmdp._core._types import Bools, Floats

TOTAL_VARIATION = "total variation"
INTERVALS = "intervals"
KULLBACK_LEIBLER = "Kullback-Leibler"


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """Each array has an entry for each outcome, or is empty.

    Attributes:
        optimistic: Whether nature takes the best distribution, and not the worst.
        reach: The radius of the outcome's ball, or the upper end of its interval.
        floor: The lower end of its interval.
        opens: If a row mixes several actions, marks the first outcome of each. Nature chooses
            for each of them apart.
    """

    kind: str
    optimistic: bool
    reach: Floats
    floor: Floats = field(default_factory=lambda: np.empty(0))
    opens: Bools = field(default_factory=lambda: np.empty(0, bool))

    def mapped(self, move: Callable[..., Sequence[np.ndarray]]) -> "Ambiguity":
        """Return it with ``move(*arrays)`` in place of its arrays."""
        reach, floor, opens = move(self.reach, self.floor, self.opens)
        return replace(self, reach=reach, floor=floor, opens=opens)

    def with_certain_row(self, probabilities: Floats) -> "Ambiguity":
        """Append a row that leaves nature no choice."""
        no_radius = np.zeros(len(probabilities))
        reach = probabilities if self.kind == INTERVALS else no_radius
        opens = np.arange(len(probabilities)) == 0
        return replace(
            self,
            reach=_extended(self.reach, reach),
            floor=_extended(self.floor, probabilities),
            opens=_extended(self.opens, opens),
        )

    def with_sure_rows(self, count: int) -> "Ambiguity":
        """Append ``count`` rows, each of one outcome."""
        certain = np.ones(count)
        reach = certain if self.kind == INTERVALS else np.zeros(count)
        return replace(
            self,
            reach=_extended(self.reach, reach),
            floor=_extended(self.floor, certain),
            opens=_extended(self.opens, np.ones(count, bool)),
        )


def _extended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Append to an array that is in use. An empty one stays empty."""
    return np.append(array, more) if array.size else array
