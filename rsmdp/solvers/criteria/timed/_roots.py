"""A gain per unit of time as a root.

Charge ``g`` for each unit of time. The discrete gain ``h(g)`` then falls as ``g`` rises, and is 0
at the gain per unit of time. Its slope is a mean time of a step, which lies between known limits,
so each solve bounds the root on both sides. Under an entropic measure that holds for every state,
since one class decides each gain.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints, Table
from rsmdp.measures import RiskMeasure
from rsmdp.model import MAX_REWARD, TimedMDP, assemble_model
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.average import Accuracy, long_run

#: The share of tol that a root's bounds may take, and that the error of one solve may.
ROOT_SHARE, SOLVE_SHARE = 1 / 2, 1 / 8
# A root is given up after this many solves in a row that have not narrowed it.
_MOST_IDLE = 4


class Roots(NamedTuple):
    """Bounds on each state's gain, and a policy that earns the lower ones."""

    lower: Floats
    upper: Floats
    policy: Ints

    def with_room(self, tolerance: Tolerance) -> Bounded:
        """Leave room for `verify`, which solves again."""
        gain = (self.lower + self.upper) / 2
        room = np.maximum(self.upper - self.lower, SOLVE_SHARE * tolerance.allowed(gain)) / 4
        return Bounded(gain, self.lower - room, self.upper + room)


@dataclass
class Charged(ABC):
    """Solves a model at given charges for time, and counts the sweeps."""

    model: TimedMDP
    measure: RiskMeasure
    options: dict[str, Any]
    sweeps: int = 0
    advice: str = ""
    method: str = "rvi"

    @abstractmethod
    def step_times(self) -> tuple[float, float]:
        """Return the least and the most time that a step takes, on average round any cycle."""

    @abstractmethod
    def probe(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded, Ints]:
        """Return ``h`` at each state's charge, and a policy that earns its lower bound."""

    @property
    def left(self) -> float:
        return (self.options["max_iterations"] or np.inf) - self.sweeps

    def solve(self, table: Table, tolerance: Tolerance) -> AverageSolution:
        mdp = assemble_model(table, self.model._names, self.model._initial)
        accuracy = Accuracy(tolerance, table.largest_reward, float(np.ptp(table.reward_range)))
        limit: dict[str, Any] = {
            "max_iterations": None if self.left == np.inf else max(int(self.left), 1)
        }
        found, advice = long_run(mdp, self.measure, accuracy, **self.options | limit)
        self.sweeps, self.method = self.sweeps + found.iterations, found.method
        self.advice = self.advice if found.converged else advice
        if np.abs(potential := found.certificate.lower_potential).max() < MAX_REWARD:
            self.options["warm_start"] = potential[: mdp.n_states]
        return found


def find_roots(
    problem: Charged, group: Ints, tolerance: Tolerance, known: Roots | None = None
) -> Roots:
    """Enclose each state's root. The states of a group share a charge; those of −1 have no root.

    Each state takes the action of the solve that gave its lower bound. That policy only leads on to
    states whose bounds are no lower, so it earns all of them.
    """
    (shortest, longest), size = problem.step_times(), len(group)
    lower, upper, policy = known or (
        np.full(size, -np.inf),
        np.full(size, np.inf),
        np.zeros(size, np.int64),
    )

    def wanted() -> Floats:
        return ROOT_SHARE * tolerance.allowed(np.maximum(lower, -upper).clip(min=0))

    guess, slope = (lower + upper) / 2 if known else np.zeros(size), np.full(size, longest)
    idle, last, turn = np.zeros(size, int), None, 0
    while problem.left > 0:
        if not (pending := (idle < _MOST_IDLE) & (upper - lower > wanted()) & (group >= 0)).any():
            break
        charge = guess[_first_of_group(pending, group)]
        unit = (np.maximum(np.abs(charge), tolerance.unit) * slope / 2.0**idle)[pending].min()
        (gain, low, high), chosen = problem.probe(
            charge, Tolerance(SOLVE_SHARE * tolerance.tol, unit)
        )
        floor = low / np.where(low > 0, longest, shortest) * (1 - 4 * EPS * np.sign(low))
        ceiling = high / np.where(high > 0, shortest, longest) * (1 + 4 * EPS * np.sign(high))
        floor, ceiling = charge + floor - EPS * abs(charge), charge + ceiling + EPS * abs(charge)
        before, policy = upper - lower, np.where(floor > lower, chosen, policy)
        lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)
        is_focus = (lower <= charge) & (charge <= upper)
        idle = np.where(upper - lower < 0.9 * before, 0, idle + is_focus)
        if last is not None and (moved := charge != last[0]).any():
            secant = (last[1] - gain)[moved] / (charge - last[0])[moved]
            slope[moved] = secant.clip(shortest, longest)
        last, turn = (charge, gain), turn + 1
        # A secant step, a little past the root so as to close the far side; every fourth, bisect.
        guess, middle = charge + gain / slope, (lower + upper) / 2
        guess += np.sign(middle - guess) * wanted() / 4
        guess = np.where((lower < guess) & (guess < upper) & (turn % 4 > 0), guess, middle)
    return Roots(lower, upper, policy)


def least_of_group(values: np.ndarray, group: Ints) -> Floats:
    least = np.full(group.max() + 2, np.inf)
    np.minimum.at(least, group, values)
    return least[group]


def _first_of_group(marked: Bools, group: Ints) -> Ints:
    """Return, for each state, the first marked state of its group, or else the group's first."""
    size = len(group)
    return least_of_group(np.arange(size) + size * ~marked * 1.0, group).astype(int) % size
