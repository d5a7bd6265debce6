"""Limits on expected costs: for each criterion, the priced solve and a policy's occupancy measure.

Values and costs are linear in the occupancy measure. So a mixture of policies has the mixed
measure, and the policy that takes each action in proportion to that has it too.
"""

from typing import Any

import numpy as np

from rsmdp._core import EPS, Floats, Graph, Ints, scattered
from rsmdp.measures import Expectation
from rsmdp.model import MDP, with_sink
from rsmdp.policies import Policy
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria.average import stationary_distribution
from rsmdp.solvers.criteria.constrained._columns import Column
from rsmdp.solvers.criteria.constrained._visits import step_matrix, visits_of, visits_until
from rsmdp.solvers.operators import with_restart

# A priced solve is no finer than rounding allows, and no rougher than tells policies apart.
_TOL_RANGE = 1e-14, 1e-4


class RowMeans:
    """What each row pays on average: the reward, and then each of the named costs."""

    def __init__(self, mdp: MDP, names: list[str]) -> None:
        table = mdp._table
        amounts, starts = (
            [table.rewards(), *(mdp._costs[name] for name in names)],
            table.row_ptr[:-1],
        )
        self.means = np.array(
            [np.add.reduceat(table.probability * each, starts) for each in amounts]
        )
        self.sizes = np.array(
            [
                np.abs(mean)
                if each.min() * each.max() >= 0
                else np.add.reduceat(table.probability * np.abs(each), starts)
                for mean, each in zip(self.means, amounts, strict=True)
            ]
        )
        self.largest = self.sizes.max(axis=1)
        self._rounding = EPS * (table.longest_row + len(amounts) + 2)

    def priced(self, weights: Floats) -> Floats:
        """Return the weighted sum for each row, rounded up."""
        return weights @ self.means + (self._rounding * np.abs(weights)) @ self.sizes


class Occupancy:
    """Under a discount. A column's plan is its rule, which holds rows or their probabilities."""

    #: What is known to keep the bounds apart, if they are.
    advice = ""

    def __init__(self, mdp: MDP, criterion: Criterion, names: list[str]) -> None:
        self.mdp, self.table, self.criterion = mdp, mdp._table, criterion
        self.paid, self.sweeps = RowMeans(mdp, names), 0
        self.discount = criterion.flags.get("discount", 1.0)
        self._last: Any = None
        self._guess: Floats | None = None

    def price(self, weights: Floats, accuracy: float) -> tuple[Column, float]:
        plan, bound = self._best_plan(self.paid.priced(weights), accuracy)
        return Column(self.paid.means @ self.of_rows(plan), plan), bound

    def _best_plan(self, rewards: Floats, accuracy: float) -> tuple[np.ndarray, float]:
        return self._solve(self.mdp._paying(rewards), accuracy)

    def _solve(self, mdp: MDP, accuracy: float) -> tuple[Ints, float]:
        """Return the best rows of a priced model, and a bound from above on its value."""
        options: dict[str, Any] = {"strict": False, "progress": False}
        known, largest = self._last and self._last.start_value, mdp._table.largest_reward
        size = max(abs(known) if known and np.isfinite(known) else largest, min(1.0, largest))
        if self.criterion.takes("warm_start") and self._last is not None:
            potential = getattr(self._last.certificate, "lower_potential", None)
            options["warm_start"] = self._last if potential is None else potential[: mdp.n_states]
        tol = float(np.clip(accuracy / (size or 1.0), *_TOL_RANGE))
        self._last = found = self.criterion.solve(mdp, None, tol=tol, **options)
        self.sweeps += found.iterations
        states = np.broadcast_to(np.arange(mdp.n_states), found.policy.shape)
        rows = mdp._table.find_rows(states, found.policy).astype(np.int32)
        return rows, np.inf if found.start_upper is None else found.start_upper

    def of_rows(self, plan: Any) -> Floats:
        """Return the plan's visits to each row."""
        chain = with_sink(self.table.follow(plan))
        self._guess = visits_of(chain, chain.padded(self.mdp.initial), self.discount, self._guess)
        return scattered(self.table.n_rows, plan, self._guess[: len(plan)], 0.0)

    def markov_policy(self, mixture: list[tuple[float, Column]]) -> Policy:
        """Return the policy with the mixture's occupancy, and elsewhere its likeliest part."""
        return self.policy_of(self._shares(mixture, [self.of_rows]))

    def _shares(self, mixture: list[tuple[float, Column]], measures: list[Any]) -> Floats:
        """Return each row's probability, by the first of the ``measures`` that visits its state."""
        table, shares = self.table, self._probabilities(mixture[0][1].plan)
        for measure in reversed(measures) if len(mixture) > 1 else ():
            visits = sum(weight * measure(column.plan) for weight, column in mixture)
            totals = np.add.reduceat(visits, table.state_ptr[:-1], axis=-1)[..., table.row_state]
            shares = np.divide(visits, totals, out=shares, where=totals > 0)
        return shares

    def _probabilities(self, plan: np.ndarray) -> Floats:
        if plan.dtype.kind == "f":
            return plan.copy()
        shares = np.zeros((*plan.shape[:-1], self.table.n_rows))
        np.put_along_axis(shares, plan, 1.0, axis=-1)
        return shares

    def policy_of(self, plan: np.ndarray) -> Policy:
        table, shares = self.table, np.atleast_2d(self._probabilities(plan))
        rules = np.zeros((len(shares), self.mdp.n_states, self.mdp.n_actions))
        rules[:, table.row_state, table.row_action] = shares
        return Policy(rules, self.criterion.flags.get("horizon"), self.discount)


class HorizonOccupancy(Occupancy):
    """A plan has rows for each time."""

    def _by_time(self, plan: Ints) -> Floats:
        visits, mass = np.zeros((len(plan), self.table.n_rows)), self.mdp.initial
        for time, rows in enumerate(plan):
            visits[time, rows], chain = mass, with_sink(self.table.follow(rows))
            mass = (step_matrix(chain) @ chain.padded(mass))[: len(rows)]
        return visits

    def of_rows(self, plan: Any) -> Floats:
        return self.discount ** np.arange(len(plan)) @ self._by_time(plan)

    def markov_policy(self, mixture: list[tuple[float, Column]]) -> Policy:
        return self.policy_of(self._shares(mixture, [self._by_time]))


class AverageOccupancy(Occupancy):
    """The measure is the long-run share of time. Transient states go by their visits."""

    def of_rows(self, plan: Any) -> Floats:
        shares = stationary_distribution(self.mdp._with_table(self.table.follow(plan)))
        return scattered(self.table.n_rows, plan, shares, 0.0)

    def _on_the_way(self, plan: Ints) -> Floats:
        chain = with_restart(self.table.follow(plan), self.mdp.initial, Expectation())[0]
        visits = visits_until(
            chain, chain.padded(self.mdp.initial), Graph(chain).end_components()[0] >= 0
        )
        return scattered(self.table.n_rows, plan, visits[: len(plan)], 0.0)

    def markov_policy(self, mixture: list[tuple[float, Column]]) -> Policy:
        return self.policy_of(self._shares(mixture, [self.of_rows, self._on_the_way]))
