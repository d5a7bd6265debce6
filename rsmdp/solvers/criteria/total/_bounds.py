"""Solve a problem that ends, and prove its bounds with as little slack as ``tol`` needs."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Graph, Ints, Table, difference
from rsmdp.solvers.algorithms import Enclosure, Monitor
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._transient import solve_transient, strict_solution
from rsmdp.solvers.criteria.total._ceiling import raise_to_ceiling
from rsmdp.solvers.operators import EntropicOperator


@dataclass
class Totals:
    """Values, bounds and rows. A value that does not exist, or is not known, is NaN.

    Attributes:
        provable: If not, an infinite bound is all that the theory allows.
        finished: Whether the sweeps sufficed.
    """

    value: Floats
    lower: Floats
    upper: Floats
    rows: Ints
    provable: bool = True
    finished: bool = True

    @classmethod
    def unknown(cls, table: Table) -> "Totals":
        value, lower, upper = (np.full(table.n_states, x) for x in (np.nan, -np.inf, np.inf))
        return cls(value, lower, upper, table.state_ptr[:-1].astype(np.int64))

    @property
    def found(self) -> Bounded:
        return Bounded(self.value, self.lower, self.upper)

    def first(self, size: int) -> "Totals":
        """Leave out the sink."""
        value, lower, upper = (each[:size] for each in self.found)
        return Totals(value, lower, upper, self.rows[:size], self.provable, self.finished)

    def padded(self, table: Table) -> "Totals":
        """Add the sink, if ``table`` has one."""
        value, lower, upper = map(table.padded, self.found)
        return Totals(value, lower, upper, np.append(self.rows, table.n_rows - 1)[: table.n_states])

    def with_sign_of(self, table: Table) -> "Totals":
        """If all rewards have one sign, so has every sum. Otherwise accuracy is only absolute."""
        least, most = table.reward_range
        if least < 0 < most:
            slop = EPS**3 * min(-least, most, 1.0)
            return replace(self, lower=self.lower - slop, upper=self.upper + slop)
        limits = 0.0 if least >= 0 else -np.inf, 0.0 if most <= 0 else np.inf
        value, lower, upper = (each.clip(*limits) for each in self.found)
        return replace(self, value=value, lower=lower, upper=upper)

    def improved_by(self, other: "Totals", where: Bools | bool = True) -> "Totals":
        """Intersect the bounds. Taking the row with the higher lower bound earns both of them."""
        closer = difference(other.upper, other.lower) <= difference(self.upper, self.lower)
        rows = np.where(where & (other.lower >= self.lower), other.rows, self.rows)
        lower = np.where(where, np.maximum(self.lower, other.lower), self.lower)
        upper = np.where(where, np.minimum(self.upper, other.upper), self.upper)
        value = np.where(where & closer, other.value, self.value).clip(lower, upper)
        return replace(self, value=value, lower=lower, upper=upper, rows=rows)


def enclose(operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance) -> Totals:
    """Return the value of the best policy that ends, and bounds on the optimum."""
    tol, unit = tolerance.tol, tolerance.unit
    found = solve_transient(operator, monitor, 1e-4 * tol * unit)
    if unit == 0:
        return Totals(found.w, found.w, found.w, found.rows)
    proof = _Proof(operator, monitor, tolerance, found)
    noise = max(6 * float((found.error + EPS * np.abs(found.w)).max()), 1e-30 * unit)
    slack, least = max(1e-3 * tol * unit, 4 * noise), 1.5 * noise
    while (excess := proof.tighten(slack, last=slack <= least)) > 1 and slack > least:
        slack = max(least, slack / min(4 * excess, 1e3))
    totals = proof.totals
    totals.value = totals.value.clip(totals.lower, totals.upper)
    totals.provable = not proof.circling
    return totals


class _Proof:
    """The bounds so far.

    Attributes:
        circling: Whether cycles on which the rewards cancel leave the upper bound unprovable.
    """

    def __init__(
        self, operator: EntropicOperator, monitor: Monitor, tolerance: Tolerance, guess: Enclosure
    ) -> None:
        table = operator.table
        self._operator, self._monitor, self._tolerance = operator, monitor, tolerance
        self.totals, self.circling = (
            replace(Totals.unknown(table), value=guess.w, rows=guess.rows),
            False,
        )
        self._graph = Graph(table)
        self._cyclic = self._graph.end_components()[1]
        # Nodes that can only end at no reward need no slack.
        idle = (table.rewards() == 0) & (table.successor == table.n_states - 1)
        self._over = np.logical_and.reduceat(idle, table.outcome_ptr[:-1])

    def tighten(self, slack: float, *, last: bool) -> float:
        """Prove both bounds with this slack a step. Return their gap over the one allowed.

        Sweeps that only raise are quick on plateaus, and Newton's method on long, tied ways out.
        """
        self._bound_below(slack)
        if not self.circling and not self._raise_ceiling(slack, 300):
            if (
                above := strict_solution(self._operator, self._monitor, slack, self.totals.value)
            ) is not None:
                self.totals.upper = np.minimum(self.totals.upper, above.w)
            elif self._cyclic[:-1].any() and np.isinf(self.totals.upper).any():
                # Tv = v has many solutions. A toll, lowered by stages, finds the one that ends.
                self.circling, size = True, np.abs(self.totals.value).max() + self._tolerance.unit
                for toll in (1e-2 * size, 1e-5 * size, 1e-8 * size, slack):
                    self._bound_below(toll)
            if not self.circling and self._excess() > 1 and (last or above is None):
                self._raise_ceiling(slack, 30_000)
        return self._excess()

    def _excess(self) -> float:
        totals = self.totals
        totals.lower[self._over] = totals.upper[self._over] = totals.value[self._over] = 0
        return float(((totals.upper - totals.lower) / self._tolerance.allowed(totals.value)).max())

    def _bound_below(self, toll: float) -> None:
        """Adopt the best policy under a toll on every step, which favours ending soon."""
        totals, monitor = self.totals, self._monitor
        if (below := strict_solution(self._operator, monitor, -toll, totals.value)) is not None:
            policy = self._operator.follow(below.rows)
            totals.lower, totals.rows = below.w.copy(), below.rows
            totals.value = solve_transient(policy, monitor, EPS * self._tolerance.unit, below.w).w

    def _raise_ceiling(self, slack: float, sweeps: int) -> bool:
        totals, work = self.totals, min(sweeps * (self._operator.table.n_outcomes + 100), 1e9)
        start = np.where(np.isinf(totals.lower), totals.value, 3 * totals.value - 2 * totals.lower)
        w = raise_to_ceiling(self._operator, self._graph, self._cyclic, start, slack, work)
        if w is not None:
            totals.upper = np.minimum(totals.upper, w)
        return w is not None
