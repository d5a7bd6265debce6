"""EVaR: the greatest ``F(z) = (entropic optimum at aversion 1/z) + z · ln(tail)``.

The search is branch and bound over z, as with a horizon. For any probabilities q,
``Ent[X] ≤ E_q[X] + z · KL(q‖p)``, which is affine in z. With q tilted at an interval's right end,
one risk-neutral solve at its left end therefore bounds the optimum on all of it.
"""

import heapq
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Table
from rsmdp.measures import Entropic
from rsmdp.solvers.criteria.static._problem import StaticOptimum
from rsmdp.solvers.criteria.static.termination._end_components import CANCELLED
from rsmdp.solvers.criteria.static.termination._extremes import extreme_returns
from rsmdp.solvers.criteria.static.termination._outlook import Outlook
from rsmdp.solvers.criteria.static.termination._plans import Choices, plan_of
from rsmdp.solvers.criteria.static.termination._tables import (
    Totals,
    any_in_rows,
    totals_of,
    with_rewards,
)

_MOST_PROBES = 500
# Each solve is this many times more accurate than the answer.
_MARGIN = 100
# An interval that begins at 0 is cut at this share, since the optimum may be a worst case.
_TOWARDS_ZERO = 1 / 8


class _Probe(NamedTuple):
    """The entropic optimum at one z, and the bounds that it gives on ``F(z)``."""

    z: float
    totals: Totals
    lower: float
    upper: float


def solve_evar(outlook: Outlook, tail: float) -> StaticOptimum:
    """Maximise EVaR for a ``tail`` below 1, where the optimum is finite."""
    search = _Search(outlook, tail)
    problem = replace(outlook.reduced.problem, scale=outlook.scale)
    search.cover_large_z()
    for _ in range(_MOST_PROBES):
        if search.upper - search.best.lower <= problem.allowed(search.best.lower):
            break
        search.split()

    best = search.best
    upper = max(search.upper, best.lower)
    value = min((best.lower + best.upper) / 2, upper)
    return StaticOptimum(
        Bounded(value, best.lower, upper),
        plan_of(outlook.reduced, Choices.of_rule(best.totals.rows)),
        problem.tolerance,
        at_rounding=upper - best.lower <= 4 * (best.upper - best.lower),
        advice="EVaR is found by solving for many entropic aversions, and the search over "
        "aversions did not close. Raise tol.",
        aversion=1 / best.z,
    )


class _Search:
    """The best probe so far, and a heap of the intervals of z with their bounds."""

    def __init__(self, outlook: Outlook, tail: float) -> None:
        self._outlook = outlook
        self._reduced = outlook.reduced
        self._table = self._reduced.endless()
        self._entropy = -math.log(tail)
        self._tol = self._reduced.problem.tolerance.tol / _MARGIN
        self._intervals: list[tuple[float, int, float, _Probe]] = []
        self._serial = itertools.count()
        self.best = self._probe(outlook.scale)

    @property
    def upper(self) -> float:
        return -self._intervals[0][0]

    def cover_large_z(self) -> None:
        """Double z until no larger one can be better."""
        right = self.best
        self._add(0.0, right, math.inf)
        for _ in range(_MOST_PROBES):
            if self._bound_beyond(right.z) <= self.best.lower:
                return
            left = right.z
            right = self._try(2 * left)
            self._add(left, right, math.inf)
        heapq.heappush(self._intervals, (-self._bound_beyond(right.z), -1, right.z, right))

    def split(self) -> None:
        """Cut the interval with the highest bound in two."""
        negated, _, left, right = heapq.heappop(self._intervals)
        middle = self._try((left + right.z) / 2 if left else _TOWARDS_ZERO * right.z)
        if not left:
            self._try_its_worst_case(middle)
        self._add(left, middle, -negated)
        self._add(middle.z, right, -negated)

    def _try(self, z: float) -> _Probe:
        probe = self._probe(z)
        if probe.lower > self.best.lower:
            self.best = probe
        return probe

    def _try_its_worst_case(self, probe: _Probe) -> None:
        """A plan earns at least its worst return, which z would have to be tiny to show."""
        if probe.lower == -math.inf:
            return
        table = self._reduced.table.follow(probe.totals.rows)
        worst = extreme_returns(table, self._reduced.end, -1)
        if worst is None or not np.isfinite(worst).all():
            return
        value = float(worst[self._reduced.start])
        rounding = CANCELLED * table.n_states * float(np.abs(worst).max())
        if value - rounding > self.best.lower:
            self.best = probe._replace(lower=value - rounding, upper=value + rounding)

    def _probe(self, z: float) -> _Probe:
        totals = self._solve(self._table, Entropic(aversion=1 / z))
        price = z * self._entropy
        start = self._reduced.start
        lower = float(totals.found.lower[start]) - price * (1 + 4 * EPS)
        upper = float(totals.found.upper[start]) - price * (1 - 4 * EPS)
        return _Probe(z, totals, lower, upper)

    def _solve(self, table: Table, measure: Entropic | None) -> Totals:
        return totals_of(table, measure, self._tol, self._reduced.problem.monitor)

    def _bound_beyond(self, z: float) -> float:
        """By Jensen's inequality, the entropic value is at most the mean of the finite returns."""
        outlook = self._outlook
        start = self._reduced.start
        finite_chance = 1 - outlook.gaining.found.upper[start]
        if finite_chance == 1:
            return float(outlook.mean.upper[start]) - z * self._entropy
        rate, edge = outlook.upper_tail
        finite_mean = np.logaddexp(0, rate * edge[start]) / rate / finite_chance
        return float(finite_mean - z * (self._entropy + math.log(finite_chance)))

    def _add(self, left: float, right: _Probe, known: float) -> None:
        """Bound an interval. The entropic value rises with z, which may be enough to drop it."""
        bound = min(known, right.upper + (right.z - left) * self._entropy)
        if bound > self.best.lower:
            bound = min(bound, self._bound_by_tangent(left, right))
        heapq.heappush(self._intervals, (-bound, next(self._serial), left, right))

    def _bound_by_tangent(self, left: float, right: _Probe) -> float:
        values = right.totals.found.value
        is_hopeless = right.totals.found.upper == -np.inf
        if not np.isfinite(values[: self._reduced.end][~is_hopeless[: self._reduced.end]]).all():
            return math.inf
        tilted, log_ratios = self._tilted(right, is_hopeless)
        bounds = []
        for z in (left, right.z):
            rewards = tilted.outcome_reward + z * log_ratios
            rewards += 8 * EPS * (np.abs(tilted.outcome_reward) + z * np.abs(log_ratios))
            found, _ = self._solve(with_rewards(tilted, rewards), None)
            bounds.append(float(found.upper[self._reduced.start]) - z * self._entropy)
        return max(bounds)

    def _tilted(self, right: _Probe, is_hopeless: Bools) -> tuple[Table, Floats]:
        """Return the table with the probabilities q, and ``ln(q/p)`` for each outcome.

        A row that is worth -inf at this z is so at every smaller one, and is left out.
        """
        table = self._reduced.table
        is_closed = is_hopeless | (np.arange(table.n_states) >= self._reduced.end)
        is_kept = ~any_in_rows(table, is_hopeless[table.successor]) & ~is_closed[table.row_state]
        is_kept[table.state_ptr[:-1][is_closed]] = True
        table = table.select_rows(np.flatnonzero(is_kept))
        stops = is_closed[table.sources()]
        rewards = np.where(stops, 0.0, table.outcome_reward)

        later = np.where(stops, 0.0, right.totals.found.value[table.successor])
        later[~stops & (table.successor == self._reduced.gain)] = np.inf
        exponent = -(rewards + later) / right.z
        exponent -= _by_row(table, np.maximum, exponent)
        weights = table.probability * np.exp(exponent)
        totals = _by_row(table, np.add, weights)
        tilted = replace(table, outcome_reward=rewards, terminated=stops)
        log_ratios = np.where(stops, 0.0, exponent - np.log(totals))
        return tilted.with_probabilities(weights / totals), log_ratios[weights / totals > 0]


def _by_row(table: Table, reduction: np.ufunc, values: Floats) -> Floats:
    """Give each outcome the reduction of its row's values."""
    lengths = np.diff(table.row_ptr)
    return np.repeat(reduction.reduceat(values, table.row_ptr[:-1]), lengths)
