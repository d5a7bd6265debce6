"""What the searches under a limit on risk ask of a model with the reward so far in its state.

On such an *augmented model*, the mean of any function of the whole return is an ordinary
expectation. There are two of them:

    `ReturnGraph`   lists the reachable states one by one; exact, for small problems
    `ReturnGrid`    has a dense range of rewards so far for each time and state
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints
from rsmdp.policies import StaticPolicy
from rsmdp.solvers.criteria.static import Flow, StaticProblem, Unrolled


class ReturnFunction(NamedTuple):
    """A function of the return, which is a straight line below some returns and level above them.

    Attributes:
        first: The place of the least of those among all returns.
        values: Its values from there on.
        slope: Its slope below.
    """

    first: int
    values: Floats
    slope: float = 0.0

    @property
    def last(self) -> int:
        return self.first + len(self.values) - 1

    def at(self, returns: Floats) -> Floats:
        """Return its value at each of all the ``returns``."""
        below = self.values[0] + self.slope * (returns[: self.first] - returns[self.first])
        above = np.full(len(returns) - self.last - 1, self.values[-1])
        return np.concatenate([below, self.values, above])

    def times(self, factor: float) -> "ReturnFunction":
        return ReturnFunction(self.first, factor * self.values, factor * self.slope)


class Remainder(NamedTuple):
    """What stands in for the rest of an episode that outlasts the planned steps, in each state.

    It counts as one more row of each state, which comes after all the model's rows.

    Attributes:
        returns: What is added to the return.
        amounts: What is added to the mean reward, and then to each signed cost.
        actions: The rule that is followed. Without one, the remainder is only a bound on the best.
        costs: Until termination, what that rule adds to each further cost.
        is_final: Until termination and with a rule, marks the states where every policy only rests.
        is_over: Until termination, marks the states in which nothing more is paid.
        favoured: Until termination, the actions that win a tie during the planned steps.
        spread: Under a discount, the width of a range that holds all that can follow.
        mean_error: Under a discount, how far the best mean of that may be from ``returns``.
    """

    returns: Floats
    amounts: Floats
    actions: Ints | None = None
    costs: dict[str, Floats] | None = None
    is_final: Bools | None = None
    is_over: Bools | None = None
    favoured: Ints | None = None
    spread: float = 0.0
    mean_error: float = 0.0


class AugmentedModel(ABC):
    """A model in which the reward so far is counted. A *plan* has a row for each of its states.

    Attributes:
        step: Rewards are counted in whole multiples of this.
        is_exact: Whether nothing but floating point is lost.
        error: How far a plan's true risk may lie from the counted one, beyond floating point.
        flow_error: A bound on the relative error of a `Flow`.
        largest_return: The size that the rounding of a return is relative to.
        remainder: What follows the planned steps, if there is no horizon.
    """

    problem: StaticProblem
    step: float
    is_exact: bool
    error: float = 0.0
    flow_error: float
    largest_return: float
    remainder: Remainder | None = None

    #: Whether the returns are evenly spaced, and `best` takes any ``shifts``.
    can_shift = False

    @property
    def mean_error(self) -> float:
        """How far the remainder may put a mean off."""
        return 0.0 if self.remainder is None else self.remainder.mean_error

    @property
    def usual_error(self) -> float:
        """About how far a plan's risk is overstated, by ``error`` or by the way of counting."""
        return self.error

    def unfinished(self, visits: Floats) -> float:
        """Return the chance that an episode goes on after the planned steps, until termination."""
        if self.remainder is None or self.remainder.is_over is None:
            return 0.0
        is_over = self.remainder.is_over
        return float(visits[-len(is_over) :] @ ~is_over)

    @property
    @abstractmethod
    def returns(self) -> Floats:
        """The counted returns, in increasing order."""

    @abstractmethod
    def best(
        self, row_rewards: Floats, utility: ReturnFunction, shifts: range = range(1)
    ) -> tuple[Ints, Floats]:
        """Maximise the mean of the discounted ``row_rewards`` plus the ``utility`` of the return.

        Returns the best plan. Also returns a bound from above on that maximum for each of the
        ``shifts``, which include 0: by so many returns, the utility is moved to the right.
        """

    @abstractmethod
    def follow(self, plan: Ints) -> Flow:
        """Return what a plan leads to."""

    @abstractmethod
    def policy(self, plan: Ints) -> StaticPolicy:
        """Return a plan in the form that users run."""


class ReturnGraph(AugmentedModel):
    """The model unrolled over every reachable time, state and reward so far."""

    def __init__(self, graph: Unrolled) -> None:
        self._graph = graph
        self.problem = graph.problem
        self.largest_return = float(np.abs(graph.returns).max())
        self.step = graph.step
        self.is_exact = graph.is_exact
        self.error = 0.0 if graph.is_exact else graph.error
        self.flow_error = 8 * EPS * len(graph.time_ptr) * (graph.table.longest_row + 2)

    @property
    def returns(self) -> Floats:
        return self._graph.returns

    def best(
        self, row_rewards: Floats, utility: ReturnFunction, shifts: range = range(1)
    ) -> tuple[Ints, Floats]:
        values = utility.at(self.returns)
        sizes = np.abs(values)
        if utility.slope:  # The straight line is a sum, which may cancel.
            sizes += np.abs(utility.values[0])
        rows, bound = self._graph.best(row_rewards, values + 4 * EPS * sizes)
        return rows, np.array([bound])

    def follow(self, plan: Ints) -> Flow:
        return self._graph.follow(plan)

    def policy(self, plan: Ints) -> StaticPolicy:
        return self._graph.policy(plan)
