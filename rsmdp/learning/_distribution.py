"""The distribution of a policy's return, by following every path forward.

Paths that reach a state with the same accumulated reward are merged, so the result is exact
while there are at most ``max_atoms`` such pairs. Beyond that, nearby ones merge at their mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._types import EPS, Floats, Ints
from rsmdp.learning._atoms import AT, DOUBT, ENDED, HIGH, LOW, MASS, advance, power_of_two
from rsmdp.learning._episodes import MAX_STEPS, Episodes
from rsmdp.model import MDP, StaticPolicy
from rsmdp.solvers._options import check_count

MAX_ATOMS, _USUAL_ATOMS = 10**7, 100_000
# Without a horizon or a discount, paths are followed until less than this mass goes on.
_LEFT_OVER = 1e-15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReturnDistribution:
    """A distribution of returns. It unpacks for any measure: ``measure.value(*distribution)``.

    Apart from rounding, each true return has moved by at most ``error``, except for paths of
    total probability ``error_probability``. If that is 0, every monotone, cash-additive measure
    of this distribution is within ``error`` of the true one.

    Attributes:
        outcomes: The possible returns, in increasing order.
        probabilities: The probability of each.
        error: How far merging, or cutting an endless episode, has moved any return.
        error_probability: The probability of paths that were cut before they terminated, or on
            which merging may have changed an action that depends on the accumulated reward.
    """

    outcomes: Floats
    probabilities: Floats
    error: float
    error_probability: float

    @property
    def exact(self) -> bool:
        """Whether there is no error beyond rounding."""
        return self.error == 0 and self.error_probability == 0

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.outcomes, self.probabilities))

    def __repr__(self) -> str:
        accuracy = "exact" if self.exact else f"each within {self.error:.2g}"
        if self.error_probability:
            accuracy += f" except with probability {self.error_probability:.2g}"
        return (
            f"ReturnDistribution({len(self.outcomes):,} outcomes from {self.outcomes[0]:.6g} to "
            f"{self.outcomes[-1]:.6g}, mean {self.outcomes @ self.probabilities:.6g}, {accuracy})"
        )


def return_distribution(
    model: Any,
    policy: Any,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    terminal_reward: ArrayLike | None = None,
    max_atoms: int = _USUAL_ATOMS,
) -> ReturnDistribution:
    """Compute the distribution of a policy's return from the model's start distribution.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        policy: Any policy or solution, as in `simulate`.
        horizon: The most steps. By default the policy's own, or else no limit.
        discount: From 0 to 1. By default that of the solution or `StaticPolicy`, or else 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, as in `solve_horizon`.
        max_atoms: How many pairs of a state and an accumulated reward to keep, beyond three for
            each state. With more than that the result is not exact, and its ``error`` shrinks
            as this grows.
    """
    run = Episodes.of(model, policy, horizon, discount, terminal_reward)
    if (max_atoms := check_count(max_atoms, "max_atoms", 1)) > MAX_ATOMS:
        raise ValueError(f"max_atoms is {max_atoms:,}, but the limit is {MAX_ATOMS:,}")
    if run.plan is not None and run.plan.uses_reward and run.plan.discount != run.discount:
        raise ValueError(
            f"discount is {run.discount}, but the policy acts on the reward accumulated with "
            f"discount {run.plan.discount}. Leave the discount out, or use simulate"
        )
    paths = _Paths(run, max_atoms)
    for _ in range(run.steps()):
        if not paths.step():
            break
    return paths.distribution()


def exact_distribution(mdp: MDP, plan: StaticPolicy) -> ReturnDistribution | None:
    """Return the distribution of a plan's return, or give up as soon as it cannot be exact."""
    if plan.horizon is None or plan.horizon > MAX_STEPS:
        return None
    paths = _Paths(Episodes.of(mdp, plan, None, None, None), _USUAL_ATOMS)
    while paths.time < plan.horizon and paths.step():
        # A grid that merges only sums which differ by rounding loses nothing.
        spread = (paths.atoms[:, HIGH] - paths.atoms[:, LOW]).max()
        if spread > 16 * EPS * paths.size * (paths.time + 1):
            return None
    return law if (law := paths.distribution()).exact else None


class _Paths:
    """The atoms at one time."""

    def __init__(self, run: Episodes, max_atoms: int) -> None:
        self.run, self.table, self.time = run, (table := run.mdp._table), 0
        self.room, self.grid = max_atoms + 3 * (table.n_states + 1), 0.0
        self.arrays = (table.row_ptr, table.successor, table.probability, table.rewards())
        self.terminated = np.array(table.terminations())
        self.plan = run.plan if run.plan is not None and run.plan.uses_reward else None
        self.states: Ints = np.flatnonzero(run.mdp.initial)
        self.atoms = np.zeros((len(self.states), 5))
        self.atoms[:, MASS] = run.mdp.initial[self.states]
        self.size = 0.0  # The largest accumulated reward so far, which sets the rounding level.

    def step(self) -> bool:
        """Advance by one step, unless nothing is left that matters."""
        run, atoms, live = self.run, self.atoms, np.flatnonzero(self.states != ENDED)
        if (going := run.going_on(self.time, self.states[live])) is not None:
            self.states[live[~going]] = ENDED
            live = live[going]
        if not len(live) or self._rest_is_negligible(live):
            return False
        rows, states = np.full(len(atoms), ENDED), self.states[live]
        rows[live] = run.rows(self.time, states, atoms[live, AT])
        if self.plan is not None and self.grid:
            low, high = (self.plan._passed(self.time, states, atoms[live, k]) for k in (LOW, HIGH))
            atoms[live[low != high], DOUBT] = atoms[live[low != high], MASS]
        # Sums that differ by rounding stay apart if the policy might treat them differently.
        width = max(self.grid, 0.0 if self.plan else power_of_two(4 * EPS * self.size))
        weight = run.discount**self.time
        while True:
            found = advance(*self.arrays, self.terminated, rows, atoms, weight, width, self.room)
            if len(found[0]):
                break
            reach = np.ptp(atoms[:, AT]) or weight * self.table.largest_reward
            self.grid = width = max(2 * width, power_of_two(reach / (4 * self.room)), 1e-300)
        self.states, self.atoms = found
        self.size = max(self.size, float(np.abs(self.atoms[:, AT]).max()))
        self.time += 1
        return True

    def distribution(self) -> ReturnDistribution:
        """Merge the states, and account for what has not been followed."""
        run, atoms, live = self.run, self.atoms, self.states != ENDED
        if run.terminal_reward is not None:
            paid = run.discount**self.time * run.terminal_reward[self.states[live]]
            atoms[live, AT : HIGH + 1] += paid[:, None]
        if run.horizon is None and run.discount == 1:
            atoms[live, DOUBT] = atoms[live, MASS]
        elif run.discount < 1 and (run.horizon is None or self.time < run.horizon):
            atoms[live, LOW] -= self._still_to_come()
            atoms[live, HIGH] += self._still_to_come()
        atoms = atoms[np.argsort(atoms[:, AT], kind="stable")]
        at, close = atoms[:, AT], 8 * EPS * max(self.size, np.abs(atoms[:, AT]).max())
        first = np.append(True, np.diff(at) > close)
        starts, group = np.flatnonzero(first), np.cumsum(first) - 1
        outcomes, mass = at[starts], np.add.reduceat(atoms[:, MASS], starts)
        error = float(np.abs(atoms[:, LOW : HIGH + 1] - outcomes[group, None]).max())
        return ReturnDistribution(
            outcomes=outcomes,
            probabilities=mass / mass.sum(),
            error=error if error > close * (self.time + 1) else 0.0,
            error_probability=min(1.0, float(atoms[:, DOUBT].sum())),
        )

    def _still_to_come(self) -> float:
        discount = self.run.discount
        return self.table.largest_reward * discount**self.time / (1 - discount)

    def _rest_is_negligible(self, live: Ints) -> bool:
        run = self.run
        if run.discount == 1:
            return run.horizon is None and self.atoms[live, MASS].sum() < _LEFT_OVER
        return run.terminal_reward is None and self._still_to_come() < self.grid / 100
