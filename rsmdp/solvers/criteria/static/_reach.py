"""The least and the most reward so far, by time and state, for a pass that goes backward in time.

They are found going forward. Only some times are kept, and those in between are found again when
they are needed. So about twice the square root of the steps are held at once.
"""

import math
from collections.abc import Iterator

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static._problem import StaticProblem

# So many pairs of a time and a state are simply all kept.
_FEW_CELLS = 250_000


class Reach:
    """The ranges at the times from 0 to ``steps``. That of a state out of reach is empty.

    Args:
        rewards: Of each outcome; by default, the table's own.
        at_first: The range at time 0.
    """

    def __init__(
        self,
        problem: StaticProblem,
        steps: int,
        rewards: Floats | None = None,
        at_first: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        table = problem.table
        self._problem = problem
        self._steps = steps
        # The outcomes, in the order of the states that they lead to.
        order = np.argsort(table.successor, kind="stable")
        self._sources = table.sources()[order]
        self._rewards = (table.rewards() if rewards is None else rewards)[order]
        self._targets, self._starts = np.unique(table.successor[order], return_index=True)
        self._stride = max(math.isqrt(steps) + 1, _FEW_CELLS // table.n_states)
        self._kept: dict[int, Floats] = {}

        ranges = self._empty(1)
        ranges[0][:, problem.start.successor] = np.array(at_first)[:, None]
        for first in range(0, steps + 1, self._stride):
            self._kept[first] = ranges[-1].copy()
            ranges = self._stretch(first)
        self._last_stretch = ranges

    def backward(self) -> Iterator[tuple[int, Floats, Floats]]:
        """Yield each time, from the last to 0, with the least and the most for each state."""
        for first, ranges in self._stretches_backward():
            for time in reversed(range(first, min(first + self._stride, self._steps + 1))):
                yield time, ranges[time - first, 0], ranges[time - first, 1]

    def plan(self, actions: Ints, cells: Ints, levels: Floats, after: Ints) -> StaticPolicy:
        """Return the plan with those of these switches that the reward so far can reach.

        Args:
            actions: By time and state, below the first switch. This array is changed.
            cells: For each switch, as in `StaticPolicy`.
            levels: Likewise.
            after: The action from each switch up.
        """
        problem = self._problem
        times, states = np.divmod(cells, problem.mdp.n_states)
        least, most = self._at(times, states)
        passed = levels <= least
        is_last = passed & ~np.append(passed[1:] & (cells[1:] == cells[:-1]), False)
        actions[times[is_last], states[is_last]] = after[is_last]
        kept = ~passed & (levels <= most)
        if not kept.any():
            return problem.policy(actions)
        return StaticPolicy(
            actions=actions,
            horizon=problem.horizon,
            discount=problem.discount,
            switch_cell=cells[kept],
            switch_level=levels[kept],
            switch_action=after[kept],
        )

    def _at(self, times: Ints, states: Ints) -> Floats:
        """Return the least and the most at each of these ``times``, which are in order."""
        found = np.empty((len(times), 2))
        for first, ranges in self._stretches_backward():
            inside = slice(*np.searchsorted(times, [first, first + self._stride]))
            found[inside] = ranges[times[inside] - first, :, states[inside]]
        return found.T

    def _stretches_backward(self) -> Iterator[tuple[int, Floats]]:
        *earlier, last = self._kept
        yield last, self._last_stretch
        for first in reversed(earlier):
            yield first, self._stretch(first)

    def _stretch(self, first: int) -> Floats:
        """Return the ranges from one time that is kept to the next, both included."""
        times = range(first, min(first + self._stride, self._steps))
        ranges = self._empty(len(times) + 1)
        ranges[0] = self._kept[first]
        for time, now, later in zip(times, ranges, ranges[1:], strict=False):
            least, most = now.take(self._sources, 1) + self._problem.discount**time * self._rewards
            later[0, self._targets] = np.minimum.reduceat(least, self._starts)
            later[1, self._targets] = np.maximum.reduceat(most, self._starts)
        return ranges

    def _empty(self, n_times: int) -> Floats:
        ranges = np.full((n_times, 2, self._problem.table.n_states), np.inf)
        ranges[:, 1] = -np.inf
        return ranges
