"""Solve a problem that ends, and prove its bounds with as little slack as ``tol`` needs."""

from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Graph
from rsmdp.solvers.algorithms import Enclosure, Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.total._record import Totals
from rsmdp.solvers.criteria.transient import raise_to_ceiling, solve_transient, strict_solution
from rsmdp.solvers.operators import EntropicOperator

# Of the gap allowed: the first slack a step, which suits a thousand steps, and the first residuals.
_FIRST_SLACK = 1e-3
_FIRST_RESIDUALS = 1e-4
# The slack shrinks by at most this factor at a time.
_LARGEST_REDUCTION = 1e3
# The sweeps that may raise a ceiling: before Newton's method is tried, and as the last resort.
_FEW_SWEEPS = 300
_MANY_SWEEPS = 30_000
# However large the model, raising a ceiling examines no more outcomes than this.
_MOST_WORK = 1e9
# Tolls that select the solution that ends, as shares of the values.
_TOLLS = 1e-2, 1e-5, 1e-8


def enclose(operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance) -> Totals:
    """Return the value of the best policy that ends, and bounds on the optimum."""
    tol, unit = tolerance.tol, tolerance.unit
    found = solve_transient(operator, monitor, _FIRST_RESIDUALS * tol * unit)
    if unit == 0:
        return Totals(found.w, found.w, found.w, found.rows)

    proof = _Proof(operator, monitor, tolerance, found)
    noise = max(6 * float((found.error + EPS * np.abs(found.w)).max()), 1e-30 * unit)
    least_slack = 1.5 * noise
    slack = max(_FIRST_SLACK * tol * unit, 4 * noise)
    excess = proof.tighten(slack, is_last=slack <= least_slack)
    while excess > 1 and slack > least_slack:
        slack = max(least_slack, slack / min(4 * excess, _LARGEST_REDUCTION))
        excess = proof.tighten(slack, is_last=slack <= least_slack)

    totals = proof.totals
    totals.value = totals.value.clip(totals.lower, totals.upper)
    totals.provable = not proof.has_cancelling_cycles
    return totals


class _Proof:
    """The bounds so far.

    Attributes:
        has_cancelling_cycles: Whether cycles whose rewards cancel leave the upper bound unprovable.
    """

    def __init__(
        self, operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance, guess: Enclosure
    ) -> None:
        table = operator.table
        self._operator = operator
        self._monitor = monitor
        self._tolerance = tolerance
        self.totals = replace(Totals.unknown(table), value=guess.w, rows=guess.rows)
        self.has_cancelling_cycles = False
        self._graph = Graph(table)
        self._cyclic = self._graph.end_components()[1]
        # Nodes that can only end at no reward need no slack.
        idle = (table.rewards() == 0) & (table.successor == table.n_states - 1)
        self._over = np.logical_and.reduceat(idle, table.outcome_ptr[:-1])

    def tighten(self, slack: float, *, is_last: bool) -> float:
        """Prove both bounds with this slack a step. Return their gap over the one allowed."""
        self._bound_below(slack)
        if not self.has_cancelling_cycles:
            self._bound_above(slack, is_last)
        return self._excess()

    def _excess(self) -> float:
        totals = self.totals
        totals.lower[self._over] = totals.upper[self._over] = totals.value[self._over] = 0
        return float(((totals.upper - totals.lower) / self._tolerance.allowed(totals.value)).max())

    def _bound_below(self, toll: float) -> None:
        """Adopt the best policy under a toll on every step, which favours ending soon."""
        totals, monitor = self.totals, self._monitor
        below = strict_solution(self._operator, monitor, -toll, totals.value)
        if below is None:
            return
        policy = self._operator.follow(below.rows)
        totals.lower = below.w.copy()
        totals.rows = below.rows
        totals.value = solve_transient(policy, monitor, EPS * self._tolerance.unit, below.w).w

    def _bound_above(self, slack: float, is_last: bool) -> None:
        """Sweeps that only raise are quick on plateaus, and Newton's method on long, tied ways."""
        if self._raise_ceiling(slack, _FEW_SWEEPS):
            return
        totals = self.totals
        above = strict_solution(self._operator, self._monitor, slack, totals.value)
        if above is not None:
            totals.upper = np.minimum(totals.upper, above.w)
        elif self._cyclic[:-1].any() and np.isinf(totals.upper).any():
            # Tv = v has many solutions. A toll, lowered by stages, finds the one that ends.
            self.has_cancelling_cycles = True
            size = np.abs(totals.value).max() + self._tolerance.unit
            for share in _TOLLS:
                self._bound_below(share * size)
            self._bound_below(slack)
            return
        if self._excess() > 1 and (is_last or above is None):
            self._raise_ceiling(slack, _MANY_SWEEPS)

    def _raise_ceiling(self, slack: float, sweeps: int) -> bool:
        totals = self.totals
        work = min(sweeps * (self._operator.table.n_outcomes + 100), _MOST_WORK)
        start = np.where(np.isinf(totals.lower), totals.value, 3 * totals.value - 2 * totals.lower)
        w = raise_to_ceiling(self._operator, self._graph, self._cyclic, start, slack, work)
        if w is not None:
            totals.upper = np.minimum(totals.upper, w)
        return w is not None
