"""Limits on risk where episodes have no bounded length: plan until hardly any episode goes on.

The episodes that still do are settled twice, by a *remainder* for each state.

* The inner model has real policies, which follow one rule from then on. Its remainders are at
  least as bad as what that rule earns, so its policies meet their limits.
* The outer model gives the bound from above. Its remainders are at least as good as what any
  policy can earn. Its resting end components are collapsed, or a policy would wait there for them.

Both tend to the truth as fast as the episodes end. As under the total reward, only proper policies
count.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rsmdp._core import Bools, Floats, Graph, InfeasibleError, Ints, internals
from rsmdp.measures import Entropic, Expectation, ExpectedShortfall, RiskMeasure, ValueAtRisk
from rsmdp.model import MDP, following, paying, table_of, with_sink
from rsmdp.solutions import ALL_POLICIES, PROPER_POLICIES, TotalSolution
from rsmdp.solvers.criteria._visits import step_matrix
from rsmdp.solvers.criteria.constrained._limits import CostLimits
from rsmdp.solvers.criteria.constrained._occupancy import RowPayoffs
from rsmdp.solvers.criteria.constrained._proper import ProperPolicies
from rsmdp.solvers.criteria.constrained._quotient import Quotient
from rsmdp.solvers.criteria.constrained._scoring import keeping_rows, paying_by_outcome
from rsmdp.solvers.criteria.constrained.risk._augmented import Remainder
from rsmdp.solvers.criteria.static import StaticProblem
from rsmdp.solvers.criteria.total import solve_total
from rsmdp.solvers.operators import aversion_of, bellman_operator

# Under value-at-risk, the outer remainder may be exceeded with this share of the tail's chance.
# That is far less than the rounding which every limit is allowed.
_IGNORED_CHANCE = 1e-14
# Chernoff's bound is tried at this many rates, each a quarter of the one before.
_MOST_RATES = 20
# A remainder may count for much of the whole, so it is solved finer than any default.
_REMAINDER_TOL = 1e-11
# Values that differ by less than this share of their size are tied.
_TIED = 1e-13
_INSTEAD = "Pass a horizon or a discount"


class EndlessReturn:
    """The two models of one problem, for any number of planned steps.

    Attributes:
        bounds_cover: The policies that the outer model's bound holds for.
        leaves_policies_out: Whether any policy is not proper.
        typical_return: About the size of the returns that matter.
    """

    def __init__(self, problem: StaticProblem, measure: RiskMeasure, limits: CostLimits) -> None:
        self._problem = problem
        self._measure = measure
        self._limits = limits
        self._aversion = aversion_of(measure) or 0.0

        proper = self._proper_policies(problem.mdp)
        may_do_better = proper.may_leave_better_out or (
            proper.leaves_some_out and (isinstance(measure, ValueAtRisk) or self._aversion < 0)
        )
        self.bounds_cover = PROPER_POLICIES if may_do_better else ALL_POLICIES
        self.leaves_policies_out = proper.leaves_some_out
        self._mdp = keeping_rows(problem.mdp, proper.usable)
        if self._aversion > 0:
            self._mdp = self._with_finite_risk(self._mdp)
        self._proper = self._proper_policies(self._mdp)

        self._best_mean = self._best(self._mdp, None, "the mean of the whole return")
        self._best_return = self._best_mean
        if self._aversion:
            self._best_return = self._best(self._mdp, measure, f"{measure!r} of the whole return")
        self._best_rows = self._proper_version(self._quickest(self._best_return))

        # The rule that follows the planned steps does best. Where only a guess stands in for its
        # return, it rests if it can.
        can_rest = self._proper.resting[self._proper.rows]
        self._rows = self._best_rows
        if not self._aversion:
            self._rows = np.where(can_rest, self._proper.rows, self._best_rows)
        self._chain = following(self._mdp, self._proper.table.row_action[self._rows])
        graph = Graph(table_of(self._chain))
        self._is_resting = ~graph.reaches(~self._proper.resting[self._rows])
        sizes = self._totals(np.abs(table_of(self._chain).rewards()))
        self.typical_return = float(self._mdp.initial @ sizes) + table_of(self._mdp).largest_reward
        self._largest_size = float(sizes.max())

    def _proper_policies(self, mdp: MDP) -> ProperPolicies:
        return ProperPolicies(mdp, RowPayoffs(mdp, self._limits.signed_costs(mdp)))

    def _with_finite_risk(self, mdp: MDP) -> MDP:
        """Drop the rows after which the entropic risk is infinite."""
        is_lost = _solve(mdp, self._measure).lower == -np.inf
        if mdp.initial[is_lost].any():
            raise InfeasibleError(
                f"under {self._measure!r} every policy has an infinite risk: episodes end too "
                "slowly for that aversion. Lower it, or pass a horizon",
                {"risk": math.inf},
            )
        table = table_of(mdp)
        risks_loss = is_lost[table.successor] & ~table.terminations()
        return keeping_rows(mdp, ~np.logical_or.reduceat(risks_loss, table.row_ptr[:-1]))

    def _best(self, mdp: MDP, measure: RiskMeasure | None, what: str) -> TotalSolution:
        """Solve a total that must be bounded from above."""
        solution = _solve(mdp, measure)
        if measure is not None and (solution.lower[self._proper.relevant] == np.inf).any():
            raise ValueError(
                f"{what} is +inf for some policy, since episodes end too slowly for so much "
                f"seeking of risk. {_INSTEAD}"
            )
        if not (solution.upper[self._proper.relevant] < np.inf).all():
            raise ValueError(
                f"{what} has no bound that can be proven: some cycle pays each time round, or its "
                f"rewards cancel. {_INSTEAD}"
            )
        return solution

    def _quickest(self, best: TotalSolution) -> Ints:
        """Return the actions that end soonest, among those that tie with the ``best``.

        Where time is free, as on a frozen lake, some best policies take thousands of steps longer.
        """
        proper = self._proper
        table = proper.table
        values = np.where(proper.relevant, best.value, 0.0)
        closed = with_sink(table)
        measure = self._measure if self._aversion else Expectation()
        residuals = bellman_operator(measure, closed).row_values(closed.padded(values)).values
        tie = _TIED * float(np.abs(values).max())
        is_tied = residuals[: table.n_rows] >= -tie
        is_tied[table.find_rows(np.arange(table.n_states), best.policy)] = True
        if is_tied.sum() == table.n_states:
            return best.policy

        may_rest = proper.resting & (np.abs(values) <= tie)[table.row_state]
        steps = keeping_rows(paying(self._mdp, np.where(may_rest, 0.0, -1.0)), is_tied)
        quickest = solve_total(steps, strict=False, progress=False)
        return np.where(np.isfinite(quickest.value), quickest.policy, best.policy)

    def _proper_version(self, actions: Ints) -> Ints:
        """Return the rows of these actions, but not where they circle for ever and pay costs."""
        proper = self._proper
        table = proper.table
        rows = table.find_rows(np.arange(table.n_states), actions)
        rows = np.where(proper.relevant, rows, proper.rows)

        graph = Graph(with_sink(table.follow(rows)))
        is_recurrent = graph.end_components()[0] >= 0
        is_paying = graph.table.padded(~proper.resting[rows])
        is_improper = graph.reaches(is_recurrent & is_paying)[: table.n_states]
        return np.where(is_improper, proper.rows, rows)

    def _totals(self, amounts: Floats) -> Floats:
        """Return the last rule's mean total of an amount by outcome; 0 where it cannot be."""
        totals = _solve(paying_by_outcome(self._chain, amounts), None).value
        return np.where(self._proper.relevant, totals, 0.0)

    def steps_until(self, chance: float, most: int) -> int:
        """Return about how many steps leave only this ``chance``, times the tail, to go on.

        That is under the best rule, with some room for the others.
        """
        if isinstance(self._measure, ExpectedShortfall | ValueAtRisk):
            chance *= self._measure.tail
        chain = with_sink(self._proper.table.follow(self._best_rows))
        matrix = step_matrix(chain)
        mass = chain.padded(self._mdp.initial)
        is_going = Graph(chain).end_components()[0] < 0
        n_steps = 0
        while mass[is_going].sum() > chance and n_steps <= most:
            mass = matrix @ mass
            n_steps += 1

        # A rule that ends at once says little about the others.
        n_steps = max(n_steps, round(-math.log2(chance)))
        return n_steps + n_steps // 4

    def inner(self, n_steps: int) -> tuple[StaticProblem, Remainder]:
        """Return the planned steps of the real policies, and what follows them."""
        table = table_of(self._mdp)
        if self._aversion:
            worst = np.where(self._proper.relevant, _solve(self._chain, self._measure).lower, 0.0)
        else:
            # Below every return of the planned steps, by more than the mean loss that follows.
            least, most = table.reward_range
            worst = np.full(table.n_states, -n_steps * (max(most, 0) - min(least, 0)))
            worst -= 2 * self._largest_size
        costs = self._costs_of_last_rule
        signed = [each.sign * costs[each.name] for each in self._limits]
        remainder = Remainder(
            returns=np.where(self._is_resting, 0.0, worst),
            amounts=np.array([self._mean_of_last_rule, *signed]),
            is_over=self._is_resting,
            costs=costs,
            actions=table.row_action[self._rows],
            favoured=table.row_action[self._best_rows],
            is_final=self._is_final,
        )
        return replace(self._problem, mdp=self._mdp, horizon=n_steps), remainder

    def outer(self, n_steps: int) -> tuple[StaticProblem, Remainder]:
        """Return the planned steps of the relaxation, and what follows them."""
        return replace(self._problem, mdp=self._quotient.model, horizon=n_steps), self._outer

    @cached_property
    def _is_final(self) -> Bools:
        graph = Graph(self._proper.table)
        return ~graph.reaches(graph.has_row(~self._proper.resting))

    @cached_property
    def _mean_of_last_rule(self) -> Floats:
        return self._totals(table_of(self._chain).rewards())

    @cached_property
    def _costs_of_last_rule(self) -> dict[str, Floats]:
        return {name: self._totals(cost) for name, cost in internals(self._chain).costs.items()}

    @cached_property
    def _quotient(self) -> Quotient:
        return Quotient(self._proper, self._proper.resting)

    @cached_property
    def _outer(self) -> Remainder:
        """By Jensen's inequality the best mean will do for the return, but under value-at-risk."""
        amounts = [self._best_mean.upper]
        for each, cost in zip(self._limits, self._limits.signed_costs(self._mdp), strict=True):
            negated = paying_by_outcome(self._mdp, -cost)
            amounts.append(-self._best(negated, None, f"the cost {each.name!r}").upper)
        returns = self._best_return.upper
        if isinstance(self._measure, ValueAtRisk):
            returns = self._hardly_exceeded(_IGNORED_CHANCE * self._measure.tail)
        states = self._quotient.leaders
        return Remainder(
            returns=returns[states],
            amounts=np.array(amounts)[:, states],
            is_over=np.zeros(len(states), bool),
            favoured=_solve(self._quotient.model, self._measure if self._aversion else None).policy,
        )

    def _hardly_exceeded(self, chance: float) -> Floats:
        """Return, for each state, a return that no policy beats with more than this chance."""
        table = table_of(self._mdp)
        if table.reward_range[1] <= 0:
            return np.zeros(table.n_states)
        rate = 4 / table.largest_reward
        for _ in range(_MOST_RATES):
            upper = _solve(self._mdp, Entropic(aversion=-rate)).upper
            if (upper[self._proper.relevant] < np.inf).all():
                return upper - math.log(chance) / rate
            rate /= 4
        raise ValueError(
            "episodes can go on for any time, and large returns are too likely here for a bound. "
            f"{_INSTEAD}"
        )


def _solve(mdp: MDP, measure: RiskMeasure | None) -> TotalSolution:
    return solve_total(mdp, measure, tol=_REMAINDER_TOL, strict=False, progress=False)
