"""A gain per unit of time as a root.

Charge ``g`` for each unit of time. The discrete gain ``h(g)``, per step, then falls as ``g`` rises,
and is 0 at the gain per unit of time. Its slope is a mean time of a step, which lies between known
limits, so each solve bounds the root on both sides. Under an entropic measure that holds for every
state, since one class decides each gain. If the least slope is 0, a solve bounds one side only.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import MAX_REWARD, TimedMDP, assemble_model, names_of
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.criteria._charges import ChargeSearch
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.average import Accuracy, long_run

# The share of tol that the bounds on a root may take.
_ROOT_SHARE = 1 / 2
#: The share of tol that the error of one discrete solve may take.
SOLVE_SHARE = 1 / 8
# A solve has stalled if it leaves this share of a bracket's width, or more.
_STALLED = 0.9
# A root is given up after this many stalled solves in a row.
_MOST_STALLS = 4
# One solve in this many bisects, so that the bracket closes even if the secant steps creep.
_BISECT_EVERY = 4
# Where a step may take no time at all, the search still expects this share of the longest.
_LEAST_LIKELY_SLOPE = 1e-4


class GainBounds(NamedTuple):
    """Bounds on each state's gain per unit of time, and a policy that earns the lower ones."""

    lower: Floats
    upper: Floats
    policy: Ints

    def with_room(self, tolerance: Tolerance) -> Bounded[Floats]:
        """Widen the bounds, which leaves room for a certificate within them."""
        gain = (self.lower + self.upper) / 2
        room = np.maximum(self.upper - self.lower, SOLVE_SHARE * tolerance.allowed(gain)) / 4
        return Bounded(gain, self.lower - room, self.upper + room)


@dataclass
class ChargedModel(ABC):
    """A timed model that is solved as a discrete one, at one charge for time after another.

    Attributes:
        options: Those of each discrete solve, except that ``max_iterations`` is for all together.
        most_steps: On average, at most this many steps pass until one has taken time.
        sweeps: The sweeps of all solves so far.
        advice: That of the last solve that did not converge; empty if all did.
        method: The algorithm that finished the last solve.
        first_charge: Where the search begins, if it knows no bounds.
    """

    model: TimedMDP
    measure: RiskMeasure
    options: Options
    most_steps: float = 1.0
    sweeps: int = 0
    advice: str = ""
    method: str = "rvi"
    first_charge: float = 0.0

    @abstractmethod
    def step_times(self) -> tuple[float, float]:
        """Return the least and the most time that a step takes, on average round any cycle."""

    @abstractmethod
    def gain_per_step(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded[Floats], Ints]:
        """Return ``h`` at each state's charge, and a policy that earns its lower bound."""

    @property
    def sweeps_left(self) -> float:
        return (self.options.users_limit or np.inf) - self.sweeps

    def solve(self, table: Table, tolerance: Tolerance) -> AverageSolution:
        """Solve a discrete model on the same states, starting where the last solve ended."""
        mdp = assemble_model(table, names_of(self.model), self.model.initial)
        # At the root the charge cancels the rewards, so their size says nothing of what is needed.
        reward_span = float(np.ptp(table.reward_range))
        accuracy = Accuracy(tolerance, table.largest_reward, reward_span, unit_is_fixed=True)
        limit = None if self.sweeps_left == np.inf else max(int(self.sweeps_left), 1)
        options = replace(self.options, max_iterations=limit)
        solution, advice = long_run(mdp, self.measure, accuracy, options)

        self.sweeps += solution.iterations
        self.method = solution.method
        if not solution.converged:
            self.advice = advice
        assert solution.certificate is not None
        potential = solution.certificate.lower_potential
        if np.abs(potential).max() < MAX_REWARD:
            self.options = replace(self.options, warm_start=potential[: mdp.n_states])
        return solution


def find_roots(
    problem: ChargedModel, group: Ints, tolerance: Tolerance, known: GainBounds | None = None
) -> GainBounds:
    """Enclose each state's root. The states of a group share a charge; those of −1 have no root.

    Each state takes the action of the solve that gave its lower bound. That policy only leads on to
    states whose bounds are no lower, so it earns all of them.
    """
    size = len(group)
    shortest, longest = problem.step_times()
    if known is None:
        known = GainBounds(np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, np.int64))
        guess = np.full(size, problem.first_charge)
    else:
        guess = (known.lower + known.upper) / 2
    slopes = shortest or _LEAST_LIKELY_SLOPE * longest, longest
    search = ChargeSearch(known.lower, known.upper, np.full(size, longest), slopes)
    policy = known.policy
    stalls = np.zeros(size, int)
    solves = 0

    while problem.sweeps_left > 0:
        too_wide = search.width > _wanted_width(search, tolerance)
        pending = too_wide & (stalls < _MOST_STALLS) & (group >= 0)
        if not pending.any():
            break

        # An error in h is one in the root times the slope. After each stall, ask for half as much.
        charge = guess[_first_of_group(pending, group)]
        units = np.maximum(np.abs(charge), tolerance.unit) * search.slope / 2.0**stalls
        per_solve = Tolerance(SOLVE_SHARE * tolerance.tol, units[pending].min())
        h, actions = problem.gain_per_step(charge, per_solve)
        solves += 1

        lower, upper = _bounds_on_root(charge, h, shortest, longest)
        policy = np.where(lower > search.lower, actions, policy)
        width_before = search.width
        search.record(charge, h.value, lower, upper)

        # A charge outside a state's bracket was meant for another state, and counts as no stall.
        in_bracket = (search.lower <= charge) & (charge <= search.upper)
        stalls = np.where(search.width < _STALLED * width_before, 0, stalls + in_bracket)
        if solves % _BISECT_EVERY == 0:
            guess = search.middle
        else:
            guess = search.next_charge(overshoot=_wanted_width(search, tolerance) / 4)
    return GainBounds(search.lower, search.upper, policy)


def _wanted_width(search: ChargeSearch, tolerance: Tolerance) -> Floats:
    least_size = np.maximum(search.lower, -search.upper).clip(min=0)
    return _ROOT_SHARE * tolerance.allowed(least_size)


def _bounds_on_root(
    charge: Floats, h: Bounded[Floats], shortest: float, longest: float
) -> tuple[Floats, Floats]:
    """Enclose ``charge + h / slope`` for slopes from ``shortest`` to ``longest``, with rounding."""
    with np.errstate(divide="ignore"):
        least = h.lower / np.where(h.lower >= 0, longest, shortest)
        most = h.upper / np.where(h.upper > 0, shortest, longest)
    least *= 1 - 4 * EPS * np.sign(least)
    most *= 1 + 4 * EPS * np.sign(most)
    rounding = EPS * np.abs(charge)
    return charge + least - rounding, charge + most + rounding


def least_of_group(values: Floats, group: Ints) -> Floats:
    """Return, for each state, the least value in its group. The states of −1 are a group too."""
    least = np.full(group.max() + 2, np.inf)
    np.minimum.at(least, group, values)
    return least[group]


def _first_of_group(marked: Bools, group: Ints) -> Ints:
    """Return, for each state, the first marked state of its group, or else the group's first."""
    size = len(group)
    states = np.arange(size, dtype=float)
    marked_first = np.where(marked, states, states + size)
    return least_of_group(marked_first, group).astype(int) % size
