"""The distribution of a policy's return, by following every path forward.

Paths that reach a state with the same accumulated reward are merged, so the result is exact
while there are at most ``max_atoms`` such pairs. Beyond that, nearby ones merge at their mean.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, internals
from rsmdp.model import MDP, table_of
from rsmdp.solutions import ReturnDistribution
from rsmdp.solvers.criteria.static._atoms import (
    AT,
    DOUBT,
    ENDED,
    HIGH,
    LOW,
    MASS,
    OutcomeArrays,
    advance,
    power_of_two,
)
from rsmdp.solvers.criteria.static._episodes import Episodes

MAX_ATOMS, USUAL_ATOMS = 10**7, 100_000
#: For a second try at a value whose bounds were too far apart.
MANY_ATOMS = 10**6
# Without a horizon or a discount, paths are followed until less than this mass goes on.
_LEFT_OVER = 1e-15
# An atom with this share of the mass that may be left over is not followed further.
_TOO_RARE = 1e-7
# So many atoms are enough for a chance that is only shown.
_FEW_ATOMS = 500
# Ended atoms are set aside whenever the time has grown by this factor, and so in few batches.
_BETWEEN_BATCHES = 1.3
# Sums of whole steps that are within this share of a step differ only by rounding.
_SAME_MULTIPLE = 1e-4


def follow_paths(
    run: Episodes,
    max_atoms: int = USUAL_ATOMS,
    most_error: float = math.inf,
    *,
    until_doubt: bool = False,
) -> tuple[ReturnDistribution, int]:
    """Return the distribution and the steps taken. Stop if merging has cost ``most_error``.

    With ``until_doubt``, stop too once it may have changed an action.
    """
    paths = _followed(run, max_atoms, most_error, until_doubt=until_doubt)
    return paths.distribution(), paths.time


def follow_mixture(
    runs: Sequence[tuple[float, Episodes]], max_atoms: int = USUAL_ATOMS
) -> tuple[ReturnDistribution, int]:
    """Likewise for several runs, each with its chance."""
    parts, steps = zip(*(follow_paths(run, max_atoms) for _, run in runs), strict=True)
    if len(parts) == 1:
        return parts[0], steps[0]

    weighted = [(chance, part) for (chance, _), part in zip(runs, parts, strict=True)]
    outcomes = np.concatenate([part.outcomes for part in parts])
    masses = np.concatenate([chance * part.probabilities for chance, part in weighted])
    order = np.argsort(outcomes, kind="stable")
    gaps = np.diff(outcomes[order], prepend=-np.inf)
    starts = np.flatnonzero(gaps > 8 * EPS * np.abs(outcomes).max())
    mixed = ReturnDistribution(
        outcomes=outcomes[order][starts],
        probabilities=np.add.reduceat(masses[order], starts),
        error=max(part.error for part in parts),
        error_probability=sum(chance * part.error_probability for chance, part in weighted),
    )
    return mixed, max(steps)


def expected_sums(run: Episodes, max_atoms: int) -> tuple[dict[str | None, float], float]:
    """Return the mean of each further cost, and under None of the reward, for a plan with memory.

    Also returns the mean discounted number of steps from when merging may have changed an action.
    """
    paths = _followed(run, max_atoms, math.inf, with_sums=True)
    going_on = paths.atoms[paths.states != ENDED, MASS].sum()
    return paths.sums, paths.steps_in_doubt + float(going_on) * paths.length_to_come()


def states_at_the_horizon(run: Episodes, negligible: float) -> Floats:
    """Return about the chance of each state, or stop early once all together are ``negligible``."""
    paths = Paths(run, _FEW_ATOMS)
    steps = run.steps()
    is_going = True
    while is_going and paths.time < steps:
        is_going = paths.step() and paths.chances_of_states().sum() > negligible
    return paths.chances_of_states()


class Sums(NamedTuple):
    """The means of what is paid in ``time`` steps, and the mass that is ``left`` in each state.

    ``in_doubt`` is the probability of the paths on which merging may have changed an action.
    """

    sums: dict[str | None, float]
    time: int
    left: Floats
    in_doubt: float


def sums_until_termination(run: Episodes, max_atoms: int) -> Sums:
    """Return the sums of `expected_sums` for episodes of any length, once hardly any goes on."""
    paths = _followed(run, max_atoms, math.inf, with_sums=True)
    in_doubt = float(paths.atoms[:, DOUBT].sum())
    return Sums(paths.sums, paths.time, paths.chances_of_states(), in_doubt)


class Unfinished(NamedTuple):
    """Groups of paths after ``time`` steps, with their mean, least and greatest reward so far.

    Attributes:
        states: Where each group is; negative if it has ended.
        is_endless: Whether it never will.
    """

    time: int
    states: Ints
    at: Floats
    low: Floats
    high: Floats
    mass: Floats
    is_endless: Bools


def follow_towards_the_end(run: Episodes, left_over: float, max_atoms: int) -> Unfinished:
    """Follow the paths until about this mass is left of those that may still end.

    Paths are left where they are once merging has put their action in doubt.
    """
    ending = run.ending
    assert ending is not None
    paths = Paths(run, max_atoms)
    paths.left_over = left_over
    endless: list[tuple[Ints, Floats]] = []
    rare: list[tuple[Ints, Floats]] = []
    is_going = True
    while is_going and paths.time < run.steps():
        if run.has_last_rule(paths.time):
            never_ends = ending.never_end(paths.states, paths.atoms[:, AT])
            endless += paths.take_out(never_ends & (paths.states != ENDED))
            is_rare = paths.atoms[:, MASS] < _TOO_RARE * left_over
            rare += paths.take_out(is_rare & ending.keeps_its_rows(paths.atoms[:, HIGH]))
        rare += paths.take_out(paths.across_a_switch())
        rare += paths.set_aside_the_ended()
        is_going = paths.step()

    groups = [*endless, *rare, (paths.states, paths.atoms)]
    states, atoms = map(np.concatenate, zip(*groups, strict=True))
    is_endless = np.arange(len(states)) < sum(len(each) for each, _ in endless)
    at, low, high, mass = atoms[:, [AT, LOW, HIGH, MASS]].T
    return Unfinished(paths.time, states, at, low, high, mass, is_endless)


def _followed(
    run: Episodes,
    max_atoms: int,
    most_error: float,
    with_sums: bool = False,
    until_doubt: bool = False,
) -> "Paths":
    paths, steps = Paths(run, max_atoms), run.steps()
    if with_sums:
        paths.sums = dict.fromkeys([None, *internals(run.mdp).costs], 0.0)
    while paths.time < steps and paths.step():
        if paths.grid and (paths.atoms[:, HIGH] - paths.atoms[:, LOW]).max() > most_error:
            break
        if until_doubt and paths.atoms[:, DOUBT].any():
            break
    return paths


def _arrays(mdp: MDP) -> OutcomeArrays:
    table = table_of(mdp)
    terminates = np.array(table.terminations())
    return table.row_ptr, table.successor, table.probability, table.rewards(), terminates


class Paths:
    """The atoms at one time.

    Attributes:
        room: The most atoms that are kept.
        grid: Atoms merge if they round to the same multiple of this; 0 while all have room.
        size: The largest accumulated reward so far, which sets the rounding level.
        slip: How far a plan that rounds its rewards has moved any return.
        left_over: With no horizon and no discount, the mass that is not followed further.
        sums: The expected sums that are asked for, by name; the reward's name is None.
        steps_in_doubt: With sums, the mean discounted steps that may follow a changed action.
    """

    def __init__(self, run: Episodes, max_atoms: int) -> None:
        if run.memory is not None and run.memory.discount != run.discount:
            raise ValueError(
                f"discount is {run.discount}, but the policy acts on the reward accumulated with "
                f"discount {run.memory.discount}. Leave the discount out, or use simulate"
            )
        self.run = run
        self.table = table_of(run.mdp)
        self.plan = run.memory
        self.arrays_of = lru_cache(1)(_arrays)
        self.time = 0
        self.states: Ints = np.flatnonzero(run.mdp.initial)
        self.atoms = np.zeros((len(self.states), 5))
        self.atoms[:, MASS] = run.mdp.initial[self.states]
        self.room = max_atoms + 3 * (self.table.n_states + 1)
        self.grid = 0.0
        self.size = 0.0
        self.slip = 0.0
        self.left_over = _LEFT_OVER
        self.sums: dict[str | None, float] = {}
        self._last_set_aside = 0
        self.steps_in_doubt = 0.0

    def step(self) -> bool:
        """Advance by one step, unless nothing is left that matters."""
        live = self._end_those_at_rest()
        if not len(live) or self._rest_is_negligible(live):
            return False

        rows = np.full(len(self.atoms), ENDED)
        model, rows[live] = self.run.rows(self.time, self.states[live], self.atoms[live, AT])
        across = self.across_a_switch()
        if self.sums:
            new_doubt = (self.atoms[across, MASS] - self.atoms[across, DOUBT]).sum()
            self.steps_in_doubt += float(new_doubt) * self.length_to_come()
        self.atoms[across, DOUBT] = self.atoms[across, MASS]
        self._add_to_sums(model, rows[live], self.atoms[live, MASS])
        self._advance(model, rows)
        self.size = max(self.size, float(np.abs(self.atoms[:, AT]).max()))
        self.time += 1
        return True

    def chances_of_states(self) -> Floats:
        """Return the mass in each state that has not ended."""
        is_live = self.states != ENDED
        masses = np.bincount(self.states[is_live], self.atoms[is_live, MASS], self.table.n_states)
        return np.asarray(masses, float)

    def take_out(self, marked: Bools) -> list[tuple[Ints, Floats]]:
        """Stop following these atoms. Return their states and themselves, if there are any."""
        if not marked.any():
            return []
        taken = self.states[marked], self.atoms[marked]
        self.states = self.states[~marked]
        self.atoms = self.atoms[~marked]
        return [taken]

    def set_aside_the_ended(self) -> list[tuple[Ints, Floats]]:
        """Now and then take out the ended atoms, which merging with later ones would widen."""
        if not self.grid or self.time < _BETWEEN_BATCHES * self._last_set_aside:
            return []
        self._last_set_aside = self.time
        return self.take_out(self.states == ENDED)

    def _end_those_at_rest(self) -> Ints:
        """Return the atoms that go on."""
        live = np.flatnonzero(self.states != ENDED)
        going = self.run.going_on(self.time, self.states[live], self.atoms[live, AT])
        if going is None:
            return live
        self.states[live[~going]] = ENDED
        return live[going]

    def across_a_switch(self) -> Bools:
        """Mark the merged atoms whose paths the plan may not all treat alike."""
        across = np.zeros(len(self.states), bool)
        if self.plan is not None and self.grid:
            passed = internals(self.plan).switches_passed
            live = np.flatnonzero(self.states != ENDED)
            at_low = passed(self.time, self.states[live], self.atoms[live, LOW])
            across[live] = at_low != passed(self.time, self.states[live], self.atoms[live, HIGH])
        return across

    def _add_to_sums(self, model: MDP, rows: Ints, masses: Floats) -> None:
        table = table_of(model)
        for name in self.sums:
            paid = table.rewards() if name is None else internals(model).costs[name]
            means = np.add.reduceat(table.probability * paid, table.row_ptr[:-1])
            self.sums[name] += self.run.discount**self.time * float(masses @ means[rows])

    def _advance(self, model: MDP, rows: Ints) -> None:
        """Move the atoms along their rows, on a grid that is widened until they have room."""
        row_ptr, successor, probability, rewards, terminates = self.arrays_of(model)
        weight = self.run.discount**self.time
        if self.plan is not None and self.plan.step is not None:
            counted = internals(self.plan).counted(self.time, rewards)
            self.slip += float(np.abs(counted - weight * rewards).max())
            rewards = counted
            weight = 1.0
        arrays = row_ptr, successor, probability, rewards, terminates

        width = self.grid
        if self.plan is None:  # A plan might treat sums differently that differ only by rounding.
            width = max(width, power_of_two(4 * EPS * self.size))
        elif self.plan.step is not None:  # Its switches lie between the multiples of its step.
            width = max(width, power_of_two(self.plan.step * _SAME_MULTIPLE))
        states, atoms = advance(arrays, rows, self.atoms, weight, width, self.room)
        while not len(states):
            spread = np.ptp(self.atoms[:, AT]) or weight * self.table.largest_reward
            width = max(2 * width, power_of_two(spread / (4 * self.room)), 1e-300)
            self.grid = width
            states, atoms = advance(arrays, rows, self.atoms, weight, width, self.room)
        self.states = states
        self.atoms = atoms

    def distribution(self) -> ReturnDistribution:
        """Merge the states, and account for what has not been followed."""
        run, atoms, live = self.run, self.atoms, self.states != ENDED
        if run.terminal_reward is not None:
            paid = run.discount**self.time * run.terminal_reward[self.states[live]]
            atoms[live, AT : HIGH + 1] += paid[:, None]
        if run.horizon is None and run.discount == 1:
            atoms[live, DOUBT] = atoms[live, MASS]
        elif run.horizon is None or self.time < run.horizon:
            atoms[live, LOW] -= self._still_to_come()
            atoms[live, HIGH] += self._still_to_come()
        atoms = atoms[np.argsort(atoms[:, AT], kind="stable")]
        at, close = atoms[:, AT], 8 * EPS * max(self.size, np.abs(atoms[:, AT]).max())
        first = np.append(True, np.diff(at) > close)
        starts, group = np.flatnonzero(first), np.cumsum(first) - 1
        outcomes, mass = at[starts], np.add.reduceat(atoms[:, MASS], starts)
        error = float(np.abs(atoms[:, LOW : HIGH + 1] - outcomes[group, None]).max()) + self.slip
        return ReturnDistribution(
            outcomes=outcomes,
            probabilities=mass / mass.sum(),
            error=error if error > close * (self.time + 1) else 0.0,
            error_probability=min(1.0, float(atoms[:, DOUBT].sum())),
        )

    def length_to_come(self) -> float:
        """Bound the sum of the discounts of the steps that are left."""
        discount, horizon = self.run.discount, self.run.horizon
        if self.time == horizon:
            return 0.0
        return (horizon or 0) - self.time if discount == 1 else discount**self.time / (1 - discount)

    def _still_to_come(self) -> float:
        return self.table.largest_reward * self.length_to_come()

    def _rest_is_negligible(self, live: Ints) -> bool:
        run = self.run
        if run.discount == 1:
            is_settled = run.horizon is None and run.has_last_rule(self.time)
            return is_settled and self.atoms[live, MASS].sum() < self.left_over
        if self.sums and self.plan is None:  # Merging costs those no accuracy.
            return False
        return run.terminal_reward is None and self._still_to_come() < self.grid / 100
