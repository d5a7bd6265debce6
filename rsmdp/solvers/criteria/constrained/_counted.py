"""Follow a plan that counts each reward in whole steps, as those under a limit on risk do.

The rewards so far of one state then fill a range of whole numbers, and an outcome moves a slice of
it. That is far quicker than to follow the paths one by one.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from rsmdp._core import Floats, Ints
from rsmdp.model import MDP, table_of
from rsmdp.policies import Policy, StaticPolicy, available_rows
from rsmdp.solvers.criteria.static import common_step

# Wider ranges than this, over all the states, are left to the paths.
_MOST_POINTS = 10**8
# So are narrower ones than this on a lattice, and switches within this share of a step of it.
_FEW_POINTS = 2000
_OFF_THE_LATTICE = 0.01
# The weights of all the steps together may span exp of this, either way.
_LARGEST_EXPONENT = 300.0
# Masses below this are near underflow. If they have this share of E[exp(−a R)], more may be lost.
_LEAST_MASS = 1e-280
_NEGLIGIBLE_SHARE = 1e-13
#: The state of an episode that has terminated.
ENDED = -1


class Masses(NamedTuple):
    """The mass on each reward so far, from ``low`` steps up."""

    low: int
    mass: Floats

    @property
    def stop(self) -> int:
        return self.low + len(self.mass)

    def earned(self, step: float) -> Floats:
        return step * np.arange(self.low, self.stop, dtype=np.float64)


class Counted(NamedTuple):
    """Where a plan has led.

    Attributes:
        masses: For each state that is reached, and for `ENDED`.
        visits: The discounted visits to each row.
        error: How far any reward so far may lie from the counted one.
    """

    masses: dict[int, Masses]
    visits: Floats
    error: float


def counting_step(mdp: MDP, policy: Policy, n_steps: int, discount: float) -> float | None:
    """Return the step in which all the parts of a policy can be followed, if there is one.

    Those with memory must share it, and have no use for it once their rules no longer change.
    """
    plans = [part.memory for _, part in policy.parts if part.memory is not None]
    steps = {plan.step for plan in plans}
    if len(steps) != 1 or any(part.is_random for _, part in policy.parts):
        return None
    for plan in plans:
        has_last_switch = plan.switch_cell[-1] >= (len(plan.actions) - 1) * mdp.n_states
        if plan.discount != discount or (plan.horizon is None and has_last_switch):
            return None

    (step,) = steps
    if step is None and discount == 1:
        step = _lattice_step(mdp, plans, n_steps)
    length = n_steps if discount == 1 else min(n_steps, 1 / (1 - discount))
    span = length * float(np.ptp(table_of(mdp).reward_range))
    return step if step and mdp.n_states * span <= _MOST_POINTS * step else None


def _lattice_step(mdp: MDP, plans: list[StaticPolicy], n_steps: int) -> float | None:
    """Return that of the rewards, if it is fine and rounding can put no sum across a switch."""
    table = table_of(mdp)
    step = common_step(table.rewards())
    if step is None or n_steps * table.largest_reward < _FEW_POINTS * step:
        return None
    levels = np.concatenate([plan.switch_level for plan in plans]) / step
    return step if (np.abs(levels - np.rint(levels)) > _OFF_THE_LATTICE).all() else None


def can_weigh(aversion: float, step: float, n_steps: int) -> bool:
    """Whether to weigh outcomes by what their count leaves out stays within floating point."""
    return abs(aversion) * step * n_steps / 2 <= _LARGEST_EXPONENT


def follow_counted(
    mdp: MDP, policy: Policy, step: float, n_steps: int, discount: float, aversion: float = 0.0
) -> Counted:
    """Take so many steps of a policy that is no mixture.

    With an ``aversion``, each outcome is weighed by exp(−a · what the count leaves out). The masses
    then give the true mean of exp(−a · reward so far).
    """
    table = table_of(mdp)
    rewards = table.rewards()
    successors = np.where(table.terminations(), ENDED, table.successor).tolist()
    starts = np.flatnonzero(mdp.initial).tolist()
    masses = {state: Masses(0, mdp.initial[[state]]) for state in starts}
    ended: list[tuple[float, Masses]] = []
    visits = np.zeros(table.n_rows)
    error = 0.0
    for time in range(n_steps):
        paid = discount**time * rewards
        multiples = np.rint(paid / step)
        left_out = paid - multiples * step
        weights = table.probability * np.exp(-aversion * left_out)

        arrivals = defaultdict(list, {ENDED: ended})
        is_taken = np.zeros(table.n_outcomes, bool)
        for row, run in _runs(mdp, policy, time, masses, step):
            visits[row] += discount**time * run.mass.sum()
            first, stop = table.row_ptr[row : row + 2]
            is_taken[first:stop] = True
            for k in range(first, stop):
                moved = Masses(run.low + int(multiples[k]), run.mass)
                arrivals[successors[k]].append((weights[k], moved))
        error += float(np.abs(left_out[is_taken]).max(initial=0.0))
        masses = {state: sum_of_masses(parts) for state, parts in arrivals.items() if parts}
        ended = [(1.0, masses.pop(ENDED))] if ENDED in masses else []

    masses.update((ENDED, each) for _, each in ended)
    return Counted(masses, visits, error)


def _runs(
    mdp: MDP, policy: Policy, time: int, masses: dict[int, Masses], step: float
) -> Iterator[tuple[int, Masses]]:
    """Yield each run of rewards so far that take one row, with that row."""
    states, runs = [], []
    for state, (low, mass) in masses.items():
        cuts = (_switch_points(policy, time, state, step) - low).clip(0, len(mass))
        for begin, end in pairwise([0, *cuts.tolist(), len(mass)]):
            if mass[begin:end].any():
                states.append(state)
                runs.append(Masses(low + begin, mass[begin:end]))

    places = np.array(states, np.int64)
    actions = policy.actions(time, places, step * np.array([run.low for run in runs], float))
    return zip(available_rows(mdp, places, actions, time).tolist(), runs, strict=True)


def _switch_points(policy: Policy, time: int, state: int, step: float) -> Ints:
    """Return the least reward so far, in steps, to which each switch of a state applies."""
    plan = policy.memory
    if plan is None:
        return np.empty(0, np.int64)
    cell = min(time, len(plan.actions) - 1) * plan.actions.shape[1] + state
    first, stop = np.searchsorted(plan.switch_cell, [cell, cell + 1])
    return np.ceil(plan.switch_level[first:stop] / step).astype(np.int64)


def sum_of_masses(parts: list[tuple[float, Masses]]) -> Masses:
    low = min(each.low for _, each in parts)
    total = np.zeros(max(each.stop for _, each in parts) - low)
    for weight, each in parts:
        total[each.low - low : each.stop - low] += weight * each.mass
    return Masses(low, total)


def entropic_value(returns: Floats, masses: Floats, aversion: float) -> float | None:
    """Return that of weighed masses, or None if it turns on some that are lost to underflow."""
    returns, masses = returns[masses > 0], masses[masses > 0]
    likeliest = returns[masses.argmax()]
    terms = np.log(masses) - aversion * (returns - likeliest)
    total = logsumexp(terms)
    if np.exp(terms[masses < _LEAST_MASS] - total).sum() > _NEGLIGIBLE_SHARE:
        return None
    return float(likeliest - total / aversion)
