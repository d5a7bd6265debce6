"""Limits on expected costs: for each criterion, the pricing problem and the occupancy measure.

A policy's *occupancy measure* says how often it takes each row, that is, each action in each state.
Values and costs are linear in it. So a mixture of policies has the mixed measure, and the Markov
policy that takes each action in proportion to that has it too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Floats, Graph, Ints, scattered
from rsmdp.measures import Expectation
from rsmdp.model import MDP, paying, table_of, with_sink, with_table
from rsmdp.policies import Policy
from rsmdp.solutions import (
    ALL_POLICIES,
    AverageSolution,
    DiscountedSolution,
    HorizonSolution,
    TotalSolution,
)
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._visits import expected_visits, step_matrix, visits_until
from rsmdp.solvers.criteria.average import stationary_distribution
from rsmdp.solvers.criteria.constrained._arguments import horizon_and_discount
from rsmdp.solvers.criteria.constrained._columns import Column, Mixture
from rsmdp.solvers.operators import with_restart

# A pricing problem is solved no finer than rounding allows, and no rougher than tells policies
# apart.
FINEST_TOL = 1e-14
_ROUGHEST_TOL = 1e-4

#: A Markov policy. Integers give the row taken in each state, with a leading axis for time under a
#: horizon. Floats give the probability of each row.
Rule = np.ndarray

_PricedSolution = AverageSolution | DiscountedSolution | HorizonSolution | TotalSolution


class RowPayoffs:
    """What each row pays on average. The first line is the reward; the given costs follow.

    Attributes:
        means: The mean amounts, with a column for each row.
        sizes: Likewise the means of the absolute amounts.
        largest: The greatest of each line of ``sizes``.
    """

    def __init__(self, mdp: MDP, costs: list[Floats]) -> None:
        table = table_of(mdp)
        amounts = [table.rewards(), *costs]

        means, sizes = [], []
        for amount in amounts:
            mean = np.add.reduceat(table.probability * amount, table.row_ptr[:-1])
            means.append(mean)
            if amount.min() * amount.max() >= 0:
                sizes.append(np.abs(mean))
            else:
                sizes.append(
                    np.add.reduceat(table.probability * np.abs(amount), table.row_ptr[:-1])
                )

        self.means: Floats = np.array(means)
        self.sizes: Floats = np.array(sizes)
        self.largest: Floats = self.sizes.max(axis=1)
        self._rounding = EPS * (table.longest_row + len(amounts) + 2)

    def append(self, amounts: Floats) -> None:
        """Add columns that pay these amounts for sure."""
        self.means = np.hstack([self.means, amounts])
        self.sizes = np.hstack([self.sizes, np.abs(amounts)])

    def weighted(self, weights: Floats) -> Floats:
        """Return each row's weighted sum of the reward and the costs, rounded up."""
        return weights @ self.means + (self._rounding * np.abs(weights)) @ self.sizes


class Occupancy:
    """The pricing problem and the occupancy measure under a discount. Subclasses serve the rest.

    Attributes:
        sweeps: The sweeps of all pricing problems so far.
        advice: What is known to keep the bounds apart, if they are.
    """

    def __init__(self, mdp: MDP, criterion: Criterion, costs: list[Floats]) -> None:
        self.mdp = mdp
        self.table = table_of(mdp)
        self.criterion = criterion
        self.horizon, self.discount = horizon_and_discount(criterion)
        self.payoffs = RowPayoffs(mdp, costs)
        self.sweeps = 0
        self.advice = ""
        self._last_solution: _PricedSolution | None = None
        self._last_totals = np.zeros(len(self.payoffs.means))
        self._last_visits: Floats | None = None

    @property
    def bounds_cover(self) -> str:
        """The policies that a bound from the pricing problem holds for."""
        return ALL_POLICIES

    @property
    def leaves_policies_out(self) -> bool:
        """Whether the pricing problem ignores some policies, since their totals are not finite."""
        return False

    def any_column(self) -> Column[Rule]:
        """Return some policy, for a master programme that has none."""
        column, _ = self.pricing(np.zeros(len(self.payoffs.means)), np.inf)
        return column

    def pricing(self, weights: Floats, accuracy: float) -> tuple[Column[Rule], float]:
        """Return the policy with the best weighted sum of reward and costs, and a bound on that."""
        rewards = self.payoffs.weighted(weights)
        least_size = min(1.0, float(np.abs(rewards).max()))
        tol = self._tol_for(accuracy, weights, least_size)
        rows, bound = self._solve(paying(self.mdp, rewards), tol)
        return self._column(rows), bound

    def _column(self, rule: Rule) -> Column[Rule]:
        self._last_totals = self.payoffs.means @ self.row_visits(rule)
        return Column(self._last_totals, rule)

    def _tol_for(self, accuracy: float, weights: Floats, least_size: float) -> float:
        """Turn an absolute accuracy into a tol, supposing that the last policy is nearly best.

        ``least_size`` is what the solver's tol is relative to where the value is smaller.
        """
        size = max(abs(float(weights @ self._last_totals)), least_size) or 1.0
        return float(np.clip(accuracy / size, FINEST_TOL, _ROUGHEST_TOL))

    def _solve(self, priced: MDP, tol: float) -> tuple[Ints, float]:
        """Return the best rows of a model, and a bound from above on its value from the start."""
        solution = self.criterion.solve(
            priced, None, tol=tol, strict=False, progress=False, **self._warm_start(priced)
        )
        self._last_solution = solution
        self.sweeps += solution.iterations

        states = np.broadcast_to(np.arange(priced.n_states), solution.policy.shape)
        rows = table_of(priced).find_rows(states, solution.policy).astype(np.int32)
        return rows, np.inf if solution.start_upper is None else solution.start_upper

    def _warm_start(self, priced: MDP) -> dict[str, _PricedSolution | Floats]:
        """Return the option that starts a solve from the last one, if the criterion has it."""
        last = self._last_solution
        if last is None or not self.criterion.takes("warm_start"):
            return {}
        certificate = getattr(last, "certificate", None)
        potential = getattr(certificate, "lower_potential", None)
        return {"warm_start": last if potential is None else potential[: priced.n_states]}

    def row_visits(self, rule: Rule) -> Floats:
        """Return the rule's occupancy measure: its visits to each row."""
        chain = with_sink(self.table.follow(rule))
        start = chain.padded(self.mdp.initial)
        self._last_visits = expected_visits(chain, start, self.discount, self._last_visits)
        return scattered(self.table.n_rows, rule, self._last_visits[: len(rule)], 0.0)

    def policies(self, mixture: Mixture[Rule], room: Floats) -> Iterator[Policy]:
        """Yield policies that should attain a mixture's totals, the simplest first.

        That is the Markov policy with the same occupancy measure. It can fall short, as when the
        parts settle in different closed classes, and so the draw at the start comes next.

        Args:
            mixture: The policies and their weights.
            room: How much of the value may be given up, and how much each cost may grow.
        """
        _, likeliest = mixture[0]
        rule = self._row_probabilities(likeliest.plan)
        if len(mixture) > 1:
            for measure in reversed(self._measures()):
                visits = sum(weight * measure(column.plan) for weight, column in mixture)
                rule = self._in_proportion(np.asarray(visits), rule)
        yield self.policy_of(rule)

        if len(mixture) > 1 and self.criterion.stationary:
            yield self._drawn_at_start([(weight, column.plan) for weight, column in mixture])

    def _measures(self) -> list[Callable[[Rule], Floats]]:
        """Return the ways to count visits. A state goes by the first of them that visits it."""
        return [self.row_visits]

    def _by_state(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self.table.state_ptr[:-1], axis=-1)

    def _in_proportion(self, visits: Floats, otherwise: Floats) -> Floats:
        """Return the rule that takes each row in proportion to the visits, where there are any."""
        totals = self._by_state(visits)[..., self.table.row_state]
        return np.divide(visits, totals, out=otherwise.copy(), where=totals > 0)

    def _drawn_at_start(self, rules: list[tuple[float, Rule]]) -> Policy:
        parts = tuple((weight, self.policy_of(rule)) for weight, rule in rules)
        _, first = parts[0]
        return replace(first, mixture=parts)

    def _row_probabilities(self, rule: Rule) -> Floats:
        if rule.dtype.kind == "f":
            return rule.astype(float)
        probabilities = np.zeros((*rule.shape[:-1], self.table.n_rows))
        np.put_along_axis(probabilities, rule, 1.0, axis=-1)
        return probabilities

    def policy_of(self, rule: Rule) -> Policy:
        """Return a rule as probabilities by time, state and action."""
        by_row = np.atleast_2d(self._row_probabilities(rule))
        by_action = np.zeros((len(by_row), self.mdp.n_states, self.mdp.n_actions))
        by_action[:, self.table.row_state, self.table.row_action] = by_row
        return Policy(by_action, self.horizon, self.discount)


class HorizonOccupancy(Occupancy):
    """Over a finite horizon, where a rule has rows for each time."""

    def row_visits(self, rule: Rule) -> Floats:
        return self.discount ** np.arange(len(rule)) @ self._visits_by_time(rule)

    def _measures(self) -> list[Callable[[Rule], Floats]]:
        return [self._visits_by_time]

    def _visits_by_time(self, rule: Rule) -> Floats:
        visits = np.zeros((len(rule), self.table.n_rows))
        distribution = self.mdp.initial
        for time, rows in enumerate(rule):
            visits[time, rows] = distribution
            chain = with_sink(self.table.follow(rows))
            distribution = (step_matrix(chain) @ chain.padded(distribution))[: len(rows)]
        return visits


class AverageOccupancy(Occupancy):
    """In the long run, where the measure is the share of time. Transient states go by visits."""

    def row_visits(self, rule: Rule) -> Floats:
        chain = with_table(self.mdp, self.table.follow(rule))
        return scattered(self.table.n_rows, rule, stationary_distribution(chain), 0.0)

    def _measures(self) -> list[Callable[[Rule], Floats]]:
        return [self.row_visits, self._transient_visits]

    def _transient_visits(self, rule: Rule) -> Floats:
        chain, _ = with_restart(self.table.follow(rule), self.mdp.initial, Expectation())
        label, _ = Graph(chain).end_components()
        visits = visits_until(chain, chain.padded(self.mdp.initial), ends=label >= 0)
        return scattered(self.table.n_rows, rule, visits[: len(rule)], 0.0)
