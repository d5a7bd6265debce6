"""What can be said of the return from each node, whatever the reward so far."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Bounded, Floats, Ints, Table
from rsmdp.measures import Entropic
from rsmdp.solvers.criteria._convergence import between
from rsmdp.solvers.criteria.static.termination._reduced import Reduced
from rsmdp.solvers.criteria.static.termination._tables import (
    Totals,
    surely_reaching,
    totals_of,
    with_rewards,
)

# The mean is found this many times more accurately than the answer, in which it may cancel.
_MEAN_MARGIN = 100
# Chances are compared with a tail, and so are found nearly to rounding.
_CHANCE_TOL = 1e-13
# A bound on a tail needs few digits.
_TAIL_TOL = 1e-4
# The first rate that is tried for a tail, over the typical reward; and the most that are tried.
_FIRST_RATE = 3.0
_MOST_RATES = 50
# A rate that has a finite bound may be close to the edge, where the bound is poor.
_RATE_MARGIN = 0.9
# The edge is located by this many bisections, since a higher rate means a narrower window.
_BISECTIONS = 3


class Tail(NamedTuple):
    """Chernoff's bound: beyond ``edge``, the chance of a finite return falls at this ``rate``.

    The edge of a node is its entropic value at that rate, as if endless episodes had no weight.
    """

    rate: float
    edge: Floats


class Outlook:
    """Each fact is computed when it is first needed. Arrays have an entry for each node."""

    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self._table = reduced.table
        self._monitor = reduced.problem.monitor

    @property
    def mean(self) -> Bounded[Floats]:
        """The best mean. It has a meaning where ``loss`` can be avoided; ``gain`` counts as 0."""
        return self._neutral.found

    @cached_property
    def rule(self) -> Ints:
        """Rows that end, with the least chance of ``loss``; the best mean where that is 0."""
        is_safe, _ = self._safe
        if is_safe[: self.reduced.end].all():
            return self._neutral.rows
        return np.where(is_safe, self._neutral.rows, self._settling.rows)

    @cached_property
    def typical_reward(self) -> float:
        """The median size of the rewards that are not 0: the `rule`'s, if it has any."""
        for table in (self._table.follow(self.rule), self._table):
            sizes = np.abs(table.outcome_reward)
            if sizes.any():
                return float(np.quantile(sizes[sizes > 0], 0.5, method="lower"))
        return 1.0

    @cached_property
    def scale(self) -> float:
        """The size of the rewards that matter. A penalty that the `rule` avoids does not."""
        return float(self._table.largest_in_rows(self.rule).max()) or self.typical_reward

    @cached_property
    def loss_chance(self) -> Bounded[Floats]:
        """The least chance of never ending."""
        is_safe, _ = self._safe
        if is_safe[: self.reduced.end].all():
            return between(np.where(is_safe, 0.0, 1.0), np.where(is_safe, 0.0, 1.0))
        _, lower, upper = self._settling.found
        return between(np.where(is_safe, 0.0, 1 - upper), np.where(is_safe, 0.0, 1 - lower))

    @cached_property
    def gaining(self) -> Totals:
        """The greatest chance of ``gain``."""
        if not self.reduced.may_reach(self.reduced.gain):
            chance = np.zeros(self._table.n_states)
            chance[self.reduced.gain] = 1.0
            return Totals(between(chance, chance), self._table.state_ptr[:-1])
        return self._chance_of([self.reduced.gain])

    @cached_property
    def upper_tail(self) -> Tail:
        """A bound on high returns, under every policy."""
        rate, found = self._entropic_values(self.reduced.endless(-1.0, -1.0), -1.0)
        return Tail(rate, found.upper)

    @cached_property
    def lower_tail(self) -> Tail:
        """A bound on low returns, under the `rule`."""
        rate, found = self._entropic_values(self.reduced.endless(1.0, 1.0).follow(self.rule), 1.0)
        return Tail(rate, found.lower)

    @cached_property
    def _safe(self) -> tuple[Bools, Bools]:
        """The nodes that can avoid ``loss`` for sure, and the rows that do."""
        reduced = self.reduced
        is_target = np.isin(np.arange(self._table.n_states), [reduced.end, reduced.gain])
        alive = np.ones(self._table.n_rows, bool)
        if not reduced.may_reach(reduced.loss):
            alive[-1] = False
            return np.arange(self._table.n_states) != reduced.loss, alive
        return surely_reaching(reduced.graph, is_target, alive)

    @cached_property
    def _neutral(self) -> Totals:
        """Solve for the mean with the safe rows. Any other node ends at once."""
        is_safe, safe_rows = self._safe
        is_kept = safe_rows.copy()
        is_kept[self._table.state_ptr[:-1][~is_safe]] = True
        rows = np.flatnonzero(is_kept)
        part = self._table if is_kept.all() else self._table.select_rows(rows)
        is_unsafe = ~is_safe[part.sources()]
        part = replace(
            part,
            outcome_reward=np.where(is_unsafe, 0.0, part.outcome_reward),
            terminated=is_unsafe | (part.successor >= self.reduced.end),
        )
        tol = self.reduced.problem.tolerance.tol / _MEAN_MARGIN
        found, chosen = totals_of(part, None, min(tol, _TAIL_TOL), self._monitor)
        for bound in found:
            bound[self.reduced.end :] = 0.0
        return Totals(found, rows[chosen])

    @cached_property
    def _settling(self) -> Totals:
        return self._chance_of([self.reduced.end, self.reduced.gain])

    def _chance_of(self, targets: list[int]) -> Totals:
        """Maximise the chance of reaching one of these special nodes."""
        table = self._table
        arrives = np.isin(table.successor, targets) & (table.sources() < self.reduced.end)
        totals = totals_of(
            with_rewards(table, arrives.astype(float)), None, _CHANCE_TOL, self._monitor
        )
        value, lower, upper = (each.clip(0, 1) for each in totals.found)
        for bound in (value, lower, upper):
            bound[targets] = 1.0
        # Where the chance is 0 every row earns it, but only some end.
        way_out = self.reduced.graph.rows_towards(np.arange(self.reduced.end, table.n_states))
        rows = np.where((upper == 0) & (way_out >= 0), way_out, totals.rows)
        return Totals(Bounded(value, lower, upper), rows)

    def _entropic_values(self, table: Table, sign: float) -> tuple[float, Bounded[Floats]]:
        """Return a large rate, and the values at the aversion ``sign * rate``, none unbounded."""

        def values_at(rate: float) -> Bounded[Floats]:
            return totals_of(table, Entropic(aversion=sign * rate), _TAIL_TOL, self._monitor).found

        def is_bounded(found: Bounded[Floats]) -> bool:
            exposed = found.lower if sign > 0 else -found.upper
            return bool((exposed > -np.inf).all())

        rate = _FIRST_RATE / self.typical_reward
        for halvings in range(_MOST_RATES):
            if is_bounded(values_at(rate)):
                for bisection in range(1, _BISECTIONS + 1 if halvings else 0):
                    higher = rate * 2 ** (0.5**bisection)
                    rate = higher if is_bounded(values_at(higher)) else rate
                found = values_at(_RATE_MARGIN * rate)
                if is_bounded(found):
                    return _RATE_MARGIN * rate, found
            rate /= 2
        raise ValueError(
            "episodes are too long to bound their return. Pass a horizon or a discount"
        )
