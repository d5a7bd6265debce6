"""The return of an agent that looks at the time and the reward so far, by following every path.

The agent is asked only where it can get to. While there are few enough pairs of a state and a
reward so far, as on a lattice of rewards, each is kept apart, and the result is exact.

Beyond that, nearby ones merge. The agent is then asked at the mean and at both ends of the rewards
that an atom stands for. It is a black box, so the bounds have to assume that in between, the
probability of each action stays within those three answers.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, ModelError, gather_ranges, owners
from rsmdp.learning._paths import ENDED, ROUNDING, Atoms
from rsmdp.model import MDP, table_of
from rsmdp.policies import Respondent

#: By default, atoms are kept apart up to this number.
USUAL_ATOMS = 200_000
# Once atoms must merge, they get few enough to keep the whole walk within some seconds.
_USUAL_QUESTIONS = 10**6
_USUAL_BRANCHES = 3 * 10**7
_FEWEST_ATOMS = 2000
# Branches are merged as soon as there are this many. Each takes some 150 bytes meanwhile.
_MOST_BRANCHES = 2 * 10**6
# An endless walk stops when the discount, or else the chance of going on, has fallen to this.
_NEGLIGIBLE = 1e-13
# On the way there, atoms this unlikely are left behind. They would soon be nearly all.
_NEGLIGIBLE_ATOM = 1e-19
# It keeps its atoms apart for this many questions in all.
_MOST_EXACT_QUESTIONS = 3 * 10**6
# Without a horizon or a discount, the episodes must be over within this many steps.
_MOST_STEPS = 10_000
# The number of steps that the budget is shared among, at least, if there is no telling.
_USUAL_STEPS = 100


@dataclass(frozen=True)
class Episode:
    """How the return is formed, and what the agent knows of it.

    Attributes:
        horizon: The number of steps, or None for no limit.
        known_steps: The number of steps for which the agent can be asked, or None for any.
        sees_rounding: Whether the agent gets the reward so far in full precision.
    """

    horizon: int | None
    discount: float
    known_steps: int | None
    sees_rounding: bool

    @property
    def is_open_ended(self) -> bool:
        """Whether only termination ends it."""
        return self.horizon is None and self.discount == 1


class Walk:
    """Follows an agent forward through a model.

    Attributes:
        time: The number of steps so far.
        unavailable: Whether the agent has chosen an unavailable action in each state.
    """

    def __init__(
        self, mdp: MDP, respondent: Respondent, episode: Episode, max_atoms: int | None
    ) -> None:
        self._mdp = mdp
        self._table = table_of(mdp)
        self._rewards = self._table.rewards()
        self._successors = np.where(self._table.terminations(), ENDED, self._table.successor)
        self._respondent = respondent
        self._episode = episode
        self._max_atoms = max_atoms
        self._room = max_atoms or USUAL_ATOMS
        #: The width of the cells within which atoms merge, once they must.
        self._width = 0.0
        self._keeps_rounding = episode.sees_rounding
        self._branches_each = 1.0
        self._most_branches_each = max(int(np.diff(self._table.outcome_ptr).max()), mdp.n_actions)
        self._questions = 0
        self._live = Atoms.at_start(mdp.initial)
        #: The atoms that ended at each step. Kept apart, they stay narrower than later ones.
        self._ended: list[Atoms] = []
        self._n_ended = 0
        self.time = 0
        self.unavailable = np.zeros(mdp.n_states, bool)

    def returns(self) -> Atoms:
        """Walk to the end, and return the atoms of the returns, in increasing order."""
        while not self._is_finished():
            self._check_time()
            self._step()

        returns = Atoms.joined([*self._ended, self._cut_short(self._live)])
        return returns.take(np.argsort(returns.accumulated))

    def _cut_short(self, atoms: Atoms) -> Atoms:
        """End these atoms here. If nothing limits the rest of their returns, they are in doubt."""
        rest = self._still_to_come()
        least = np.zeros(atoms.size) if self._episode.is_open_ended else atoms.least
        ended = np.full(atoms.size, ENDED)
        return atoms._replace(
            state=ended, low=atoms.low - rest, high=atoms.high + rest, least=least
        )

    def _is_finished(self) -> bool:
        horizon = self._episode.horizon
        discount = self._episode.discount
        if self.time == horizon or not self._live.size:
            return True
        if discount < 1:
            return discount**self.time < _NEGLIGIBLE or self._still_to_come() < self._width
        return horizon is None and self._live.most.sum() < _NEGLIGIBLE

    def _still_to_come(self) -> float:
        """Bound the rest of the return. With no other limit, take it to last as long again."""
        horizon = self._episode.horizon
        discount = self._episode.discount
        if discount < 1 and self.time != horizon:
            return self._table.largest_reward * discount**self.time / (1 - discount)
        steps = self.time if horizon is None else horizon - self.time
        return self._table.largest_reward * steps

    def _check_time(self) -> None:
        episode = self._episode
        if self.time == episode.known_steps:
            raise ModelError(
                f"ReturnObservation ends each episode after {self.time:,} steps, and the agent "
                f"knows no later time. Pass horizon={self.time}"
            )
        if self.time == _MOST_STEPS and episode.is_open_ended:
            raise ModelError(
                f"some of the agent's episodes go on after {_MOST_STEPS:,} steps, and may never "
                "end. Pass a horizon or a discount"
            )

    def _step(self) -> None:
        live = self._live
        self._questions += live.size
        if self._episode.horizon is None and self._questions > _MOST_EXACT_QUESTIONS:
            self._shrink_room()

        parts: list[Atoms] = []
        size = max(_MOST_BRANCHES // self._most_branches_each, 1)
        for start in range(0, live.size, size):
            if sum(part.size for part in parts[1:]) > _MOST_BRANCHES:
                parts = [self._merged(Atoms.joined(parts))]
            parts.append(self._branches(live.take(slice(start, start + size))))
        atoms = self._merged(Atoms.joined(parts))
        self.time += 1
        self._set_aside_ended(atoms)

    def _set_aside_ended(self, atoms: Atoms) -> None:
        goes_on = atoms.state != ENDED
        self._ended.append(atoms.take(~goes_on))
        if self._episode.is_open_ended:
            is_negligible = goes_on & (atoms.most < _NEGLIGIBLE_ATOM)
            self._ended.append(self._cut_short(atoms.take(is_negligible)))
            goes_on &= ~is_negligible
        self._live = atoms.take(goes_on)
        self._n_ended += atoms.size - self._live.size
        if self._n_ended > _MOST_BRANCHES:
            self._ended = [self._merged(Atoms.joined(self._ended))]
            self._n_ended = 0

    def _branches(self, atoms: Atoms) -> Atoms:
        """Return an atom for each action that may be taken in these, and each of its outcomes."""
        table = self._table
        chances = self._ask(atoms)
        parents, actions = np.nonzero(chances.upper)
        ptr, outcomes = gather_ranges(table.row_ptr, table.find_rows(atoms.state[parents], actions))
        pairs = owners(ptr)
        self._branches_each = len(outcomes) / atoms.size

        probability = table.probability[outcomes]
        shares = Bounded(*(each[parents, actions][pairs] * probability for each in chances))
        rewards = self._episode.discount**self.time * self._rewards[outcomes]
        states = self._successors[outcomes]
        if self.time + 1 == self._episode.horizon:
            states = np.full(len(outcomes), ENDED)
        return atoms.branched(parents[pairs], states, rewards, shares)

    def _ask(self, atoms: Atoms) -> Bounded[Floats]:
        """Return the probability of each action in each atom, and its range over the atom."""
        chances = self._played(atoms.state, atoms.accumulated)
        least = chances.copy()
        most = chances.copy()
        unseen = 0.0 if self._episode.sees_rounding else ROUNDING * atoms.magnitude
        wide = np.flatnonzero(atoms.high - atoms.low > unseen)
        for end in (atoms.low, atoms.high) if len(wide) else ():
            at_end = self._played(atoms.state[wide], end[wide])
            least[wide] = np.minimum(least[wide], at_end)
            most[wide] = np.maximum(most[wide], at_end)
        return Bounded(chances, least, most)

    def _played(self, states: Ints, accumulated: Floats) -> Floats:
        """Ask the agent, and give an unavailable action's chance to the first available one."""
        chances = self._respondent.chances(states, self.time, accumulated)
        available = self._mdp.available[states]
        refused = np.where(available, 0, chances).sum(axis=1)
        self.unavailable[states[refused > 0]] = True
        chances[~available] = 0
        chances[np.arange(len(states)), available.argmax(axis=1)] += refused
        return chances

    def _merged(self, atoms: Atoms) -> Atoms:
        """Merge equal sums; if need be, those that differ by rounding; if need be, nearby ones."""
        if self._keeps_rounding:
            atoms = atoms.merged(0)
            self._keeps_rounding = atoms.size <= self._room
        if self._keeps_rounding:
            return atoms

        atoms = atoms.merged(max(self._width, _power_of_two(ROUNDING * atoms.magnitude / 4)))
        if atoms.size <= self._room:
            return atoms
        self._shrink_room()
        span = float(np.ptp(atoms.accumulated))
        while atoms.size > self._room and self._width <= span:
            finest = _power_of_two(span / self._room / 4)
            self._width = max(2 * self._width, finest, np.finfo(float).tiny)
            atoms = atoms.merged(self._width)
        return atoms

    def _shrink_room(self) -> None:
        """Share the budget among the steps that are left, unless the user has set the room."""
        if self._max_atoms is not None:
            return
        horizon = self._episode.horizon
        discount = self._episode.discount
        steps = max(_USUAL_STEPS, 4 * self.time) if horizon is None else horizon - self.time
        if 0 < discount < 1:  # The walk stops once the rest is below the width of a cell.
            steps = min(steps, math.ceil(math.log(_FEWEST_ATOMS) / -math.log(discount)))
        atoms = min(_USUAL_QUESTIONS, _USUAL_BRANCHES / self._branches_each) / max(steps, 1)
        self._room = min(self._room, max(int(atoms), _FEWEST_ATOMS))


def _power_of_two(least: float) -> float:
    """Return a power of two from ``least`` to twice that. Grids of such widths share points."""
    return math.ldexp(1.0, math.frexp(least)[1]) if least else 0.0
