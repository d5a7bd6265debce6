"""The backward recursion on a binomial lattice, whose entry k at any time follows k up moves.

Nested risk costs O(n²) for n steps. Conditional risk weighs up to n + 1 outcomes at each node. All
cash is paid at the end, and here ``after`` includes it even at the last time.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsmdp._core import Floats, Ints, internals
from rsmdp.measures import Distorted, ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.trees._recursion import LEAST_PROBABILITY, Branches, Recursion, Stages

_BLOCK = 2**18  # Outcomes evaluated at a time.
_LEAST_WEIGHT = 1e-290  # Smaller weights change nothing, and their products are slow subnormals.


class LatticeRecursion(Recursion):
    """The computations of a `BinomialLattice`."""

    def __init__(self, payoffs: Floats, up_probability: float) -> None:
        super().__init__(len(payoffs) - 1)
        self.payoffs = payoffs
        self.up_probability = up_probability

    def last(self) -> Floats:
        return self.payoffs

    def step(self, measure: RiskMeasure, time: int, later: Floats) -> Floats:
        return internals(measure).values(*self._moves(later))

    def conditional_sweep(self, stages: Stages, stop: int, after: Floats) -> Iterator[Floats]:
        direction = _direction(after)
        chances = np.ones(1)
        for time in reversed(range(stop)):
            chances = one_step_more(chances, self.up_probability)
            p = np.maximum(chances / chances.sum(), LEAST_PROBABILITY)
            measure = stages[time]
            weighs_by_rank = isinstance(measure, ValueAtRisk | ExpectedShortfall | Distorted)
            if weighs_by_rank and direction != 0:
                yield _monotone_window_values(measure, after, p, direction)
            else:
                yield _window_values(measure, after, p)

    def suited_to(self, stages: Stages) -> Recursion:
        return self

    def total(self, time: int, after: Floats) -> Floats:
        return after

    def remaining(self, time: int, after: Floats) -> Floats:
        return after if time < self.depth else np.zeros(len(after))

    def worst_paths(self, stages: Stages, after: list[Floats]) -> Floats:
        q = np.ones(1)
        for measure, later in zip(stages, after[1:], strict=True):
            moves = internals(measure).gradient(*self._moves(later))
            down, up = moves[0::2], moves[1::2]
            q = np.append(q * down, 0.0) + np.append(0.0, q * up)
        return q

    def largest_child(self, time: int, later: Floats, own: Floats, every_branch: bool) -> Floats:
        return np.maximum(later[:-1], later[1:])

    def stakes(self, every_branch: bool) -> list[Floats]:
        stakes = [np.abs(self.payoffs)]
        for _ in range(self.depth):
            later = stakes[-1]
            stakes.append(np.maximum(later[:-1], later[1:]))
        return stakes[::-1]

    def numbers(self, time: int) -> Ints:
        return time * (time + 1) // 2 + np.arange(time + 1)

    def label(self, time: int, position: int) -> str | None:
        return f"{position} up" if time else None

    def branches(self, time: int) -> Branches:
        sources, ups = np.divmod(np.arange(2 * time + 2), 2)
        chances = np.where(ups, self.up_probability, 1 - self.up_probability)
        return Branches(sources, sources + ups, chances, np.zeros(len(ups)))

    def has_inner_cash(self) -> bool:
        return False

    def _moves(self, later: Floats) -> tuple[Floats, Floats, Ints]:
        """Return the down and the up move of each node before ``later``, as segments."""
        count = 2 * (len(later) - 1)
        x = np.empty(count)
        x[0::2] = later[:-1]
        x[1::2] = later[1:]
        p = np.empty(count)
        p[0::2] = 1 - self.up_probability
        p[1::2] = self.up_probability
        return x, p, np.arange(0, count + 1, 2)


def one_step_more(p: Floats, up_probability: float) -> Floats:
    """Return the distribution of the number of up moves after one more step."""
    return np.convolve(p, [1 - up_probability, up_probability])


def _direction(values: Floats) -> int:
    """Return 1 if ``values`` never fall, else −1 if they never rise, else 0."""
    rises = np.diff(values)
    if (rises >= 0).all():
        return 1
    if (rises <= 0).all():
        return -1
    return 0


def _window_values(measure: RiskMeasure, outcomes: Floats, p: Floats) -> Floats:
    """Return the value of every run of consecutive ``outcomes`` that is as long as ``p``."""
    width = len(p)
    windows = sliding_window_view(outcomes, width)
    rows = max(_BLOCK // width, 1)
    values = []
    for first in range(0, len(windows), rows):
        block = windows[first : first + rows]
        ptr = np.arange(0, block.size + 1, width)
        values.append(internals(measure).values(block.flatten(), np.tile(p, len(block)), ptr))
    return np.concatenate(values)


def _monotone_window_values(
    measure: RiskMeasure, outcomes: Floats, p: Floats, direction: int
) -> Floats:
    """Like `_window_values`, when all runs rank their outcomes alike and so weigh them alike."""
    width = len(p)
    ranks = direction * np.arange(width, dtype=np.float64)
    weights = internals(measure).gradient(ranks, p, np.array([0, width]))
    first, last = np.flatnonzero(weights > _LEAST_WEIGHT)[[0, -1]]
    n_windows = len(outcomes) - width + 1
    used = outcomes[first : last + n_windows]
    return np.correlate(used, weights[first : last + 1] / weights.sum())
