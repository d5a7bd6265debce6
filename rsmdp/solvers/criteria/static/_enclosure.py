"""Bounds on a measure of a policy's return, where its paths are too many to keep apart.

Each group of paths has a range for its returns, and one for their mean. A monotone measure lies
between its values at the two ends of the returns. A convex one also dislikes any spread. So it is
at most its value at the means, and at least that of the widest spread with the same mean; and the
gap between those falls with the square of the ranges.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, internals
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria.static._atoms import AT, ENDED, HIGH, LOW, MASS
from rsmdp.solvers.criteria.static._episodes import Episodes
from rsmdp.solvers.criteria.static._paths import Paths

# Merging may move a mean by this share of the returns, through rounding.
_MEAN_ROUNDING = 1e-9


class Effort(NamedTuple):
    """How far the paths are followed.

    Attributes:
        negligible: They stop once the later rewards can add no more than this.
        least_mass: An atom with less than this stops.
        may_merge: Whether they go on once there are more than ``max_atoms``.
    """

    max_atoms: int
    negligible: float
    least_mass: float
    may_merge: bool


class Enclosure:
    """The groups of a policy's paths. One that is not followed further allows for any rewards.

    That goes too for a group whose action merging has put in doubt.

    Attributes:
        steps: The number of steps that were followed.
    """

    def __init__(self, run: Episodes, effort: Effort) -> None:
        paths = Paths(run, effort.max_atoms)
        groups = _follow(paths, effort)
        atoms = np.concatenate([each for _, each in groups])
        # The sum of the discounts of the steps that each group may still take.
        lengths = np.concatenate([np.full(len(each), length) for length, each in groups])

        def to_come(rewards: Floats) -> tuple[Floats, Floats]:
            least = lengths * rewards.min(initial=0) - paths.slip
            return least, lengths * rewards.max(initial=0) + paths.slip

        self.steps = paths.time
        self._size = paths.size
        self._is_merged = paths.grid > 0
        self._chances = atoms[:, MASS] / atoms[:, MASS].sum()
        least, most = to_come(np.array(paths.table.reward_range))
        self._low = atoms[:, LOW] + least
        self._high = atoms[:, HIGH] + most
        least, most = to_come(paths.table.mean_rewards())
        slop = _MEAN_ROUNDING * (self._size + lengths * paths.table.largest_reward)
        self._least_mean = np.maximum(atoms[:, AT] + least - slop, self._low)
        self._most_mean = np.minimum(atoms[:, AT] + most + slop, self._high)

    def bounds(self, measure: RiskMeasure) -> tuple[Bounded[float], float]:
        """Return the bounds on a monotone measure, and what they allow for rounding."""
        if measure.convex and self._is_merged:
            lower = float(measure.value(*self._widest_spread()))
            upper = float(measure.value(self._most_mean, self._chances))
        else:
            lower = float(measure.value(self._low, self._chances))
            upper = float(measure.value(self._high, self._chances))
        size = max(self._size, abs(lower), abs(upper))
        rounding = (16 * EPS * (self.steps + 1) + internals(measure).accuracy) * size
        return Bounded((lower + upper) / 2, lower - rounding, upper + rounding), rounding

    def _widest_spread(self) -> tuple[Floats, Floats]:
        """Split each group between its two ends, so that it has its least mean."""
        width = self._high - self._low
        at_the_top = np.zeros(len(width))
        np.divide(self._least_mean - self._low, width, out=at_the_top, where=width > 0)
        at_the_top = at_the_top.clip(0, 1 - 4 * EPS)
        chances = np.append((1 - at_the_top) * self._chances, at_the_top * self._chances)
        return np.append(self._low, self._high), chances


def _follow(paths: Paths, effort: Effort) -> list[tuple[float, Floats]]:
    """Return arrays of atoms, each with the `Paths.length_to_come` at which it was left."""
    steps = paths.run.steps()
    groups = []
    is_going = True
    while is_going:
        groups += [(0.0, atoms) for _, atoms in paths.set_aside_the_ended()]
        length = paths.length_to_come()
        groups += [(length, atoms) for _, atoms in paths.take_out(paths.across_a_switch())]
        is_rare = paths.atoms[:, MASS] < effort.least_mass
        groups += [(length, _lumped(atoms)) for _, atoms in paths.take_out(is_rare)]

        matters = length * paths.table.largest_reward > effort.negligible
        has_room = effort.may_merge or not paths.grid
        is_going = paths.time < steps and matters and has_room and paths.step()
        if not is_going:
            groups += [(length, atoms) for _, atoms in paths.take_out(paths.states != ENDED)]
    return [*groups, (0.0, paths.atoms)]


def _lumped(atoms: Floats) -> Floats:
    """Return one atom that holds the paths of all these."""
    lump = atoms[:1].copy()
    lump[0, AT] = np.average(atoms[:, AT], weights=atoms[:, MASS])
    lump[0, LOW] = atoms[:, LOW].min()
    lump[0, HIGH] = atoms[:, HIGH].max()
    lump[0, MASS] = atoms[:, MASS].sum()
    return lump
