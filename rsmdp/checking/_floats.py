"""The inequality of many rows at once, in floats that are rounded outward.

This only saves time: ``exact=True`` uses none of it. Every number is *oriented*: multiplied by the
side, so that a row holds if its number is at most 0. A number above 0, or NaN, proves nothing.
One operation is off by ``EPS / 2``, relatively, and an exponential by ``2 EPS`` at most.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rsmdp._core import (
    INTERVALS,
    KULLBACK_LEIBLER,
    Floats,
    Ints,
    SharedTable,
    Table,
    frozen,
    in_blocks,
)
from rsmdp.checking._exact import has_exact_form
from rsmdp.checking._float_measures import bound_measures
from rsmdp.checking._float_utilities import Terms, bound_lotteries, bound_utilities
from rsmdp.checking._numbers import NO_FLOATS, Numbers, outward
from rsmdp.checking._process import Process, outcomes_of

_NO_GRADES = frozen(np.empty(0), np.int64)
# Outcomes handed to a measure at once, which bounds the memory.
_BATCH = 1 << 16
# With fewer outcomes to a row, a quick first bound saves nothing.
_LONG_ROW = 4


@dataclass(frozen=True, eq=False)
class InFloats:
    """The terms of an `Inequality`, none of which has decimals."""

    process: Process
    side: int
    own: Numbers
    later: Numbers
    level: Numbers | None
    grades: tuple[Ints, Ints] | None

    def excess(self, rows: Ints) -> Floats:
        """Return a number for each row: below 0 if it holds strictly, and 0 if it holds."""
        first, *others = self._stages()
        with np.errstate(all="ignore"):  # What overflows is left in doubt.
            excess = first(rows)
            for stage in others:
                doubtful = np.flatnonzero(~(excess < 0))
                if doubtful.size:
                    excess[doubtful] = stage(rows[doubtful])
        return excess

    def _stages(self) -> Iterator[Callable[[Ints], Floats]]:
        """Yield ways to bound rows, the quickest first. Each takes the rows still in doubt."""
        process = self.process
        table = process.table
        is_shared = isinstance(table, SharedTable)
        is_linear = not process.is_game or self._is_at_most_the_mean()
        if self.grades is None and not process.is_timed:
            has_long_rows = table.n_outcomes >= _LONG_ROW * table.n_rows
            if is_linear and has_long_rows and not table.lotteries.outcome_reward.size:
                yield self._by_products
                is_linear = not process.is_game
            elif is_shared and not process.is_game:
                yield self._by_lotteries
            if is_shared and process.is_game and self._has_values_in_floats():
                yield self._by_lotteries
        if is_shared:
            yield partial(self._in_batches, self._spelled_out)
            return
        if is_linear:
            yield self._by_utilities
        if process.is_game:
            yield partial(self._in_batches, self._by_measure)

    def _in_batches(self, stage: Callable[[Ints], Floats], rows: Ints) -> Floats:
        step = max(1, _BATCH // self.process.table.longest_row)
        batches = [stage(rows[first : first + step]) for first in range(0, len(rows), step)]
        return np.concatenate([NO_FLOATS, *batches])

    def _is_at_most_the_mean(self) -> bool:
        """Whether this is an upper bound, and neither the measure nor nature can beat the mean."""
        measure = self.process.measure
        sets = self.process.table.ambiguity
        is_averse = measure.coherent or (self.process.aversion or 0.0) > 0
        may_keep_the_model = sets is None or not (sets.optimistic or sets.kind == INTERVALS)
        return self.side > 0 and is_averse and has_exact_form(measure) and may_keep_the_model

    @cached_property
    def _terms(self) -> tuple[Table, Terms]:
        """The table and the terms, with what time costs worked in and rounded outward."""
        process, side = self.process, self.side
        table = process.table
        own, later = self.own, self.later
        level = 0.0 if self.level is None else self.level.head
        charge = flow = NO_FLOATS
        if process.reward_rates is not None and process.waits is not None:
            per_time = (level - np.log(process.discount) * own.head)[table.row_state]
            size = np.abs(process.reward_rates) + np.abs(per_time)
            flow = outward(process.reward_rates - per_time, size, side) * process.waits
        elif process.durations is not None:
            cost = self._cost_of_durations(process.durations)
            paid = table.rewards()
            rewards = outward(paid - cost, np.abs(paid) + 2 * np.abs(cost), side)
            table = replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=rewards)
        elif self.level is not None or process.discount < 1:
            charge = level + (1 - process.discount) * own.head
            is_charged = (level != 0) | ((own.head != 0) & (process.discount < 1))
            charge = outward(charge, np.abs(charge) + np.finfo(float).tiny * is_charged, -side)
            if process.restart >= 0:
                charge[process.restart] = 0

        has_tails = own.tail.size or later.tail.size
        own_tail, later_tail = (
            frozen(np.zeros(len(each.head)), float)
            if has_tails and not each.tail.size
            else each.tail
            for each in (own, later)
        )
        own_grade, later_grade = self.grades or (_NO_GRADES, _NO_GRADES)
        return table, Terms(
            own_head=own.head,
            own_tail=own_tail,
            later_head=later.head,
            later_tail=later_tail,
            charge=frozen(charge, float),
            flow=frozen(flow, float),
            own_grade=frozen(own_grade, np.int64),
            later_grade=frozen(later_grade, np.int64),
            discount=1.0 if process.is_timed else float(process.discount),
            side=float(side),
        )

    def _cost_of_durations(self, durations: Floats) -> Floats:
        """Return what each outcome loses, to the level or to the discount."""
        table = self.process.table
        if self.level is not None:
            return self.level.head[table.sources()] * durations
        lost = -np.expm1(np.log(self.process.discount) * durations)
        return lost * self.later.head[table.successor]

    @property
    def _linear_aversion(self) -> float:
        """In a game, the mean stands in for the measure."""
        return 0.0 if self.process.is_game else self.process.aversion or 0.0

    def _by_utilities(self, rows: Ints) -> Floats:
        table, terms = self._terms
        aversion = self._linear_aversion
        rows = frozen(rows, np.int32)
        excess = np.empty(len(rows))

        def bound(start: int, stop: int) -> None:
            part = slice(start, stop)
            bound_utilities(
                table.arrays, table.row_state, terms, aversion, rows[part], excess[part]
            )

        in_blocks(bound, len(rows), len(rows) * table.n_outcomes // table.n_rows)
        return excess

    def _by_measure(self, rows: Ints) -> Floats:
        """For any measure and any ambiguity. Rows with an infinite outcome are left in doubt."""
        table, terms = self._terms
        ptr, outcomes, source = outcomes_of(table, rows)
        after = table.successor[outcomes]
        parts = [
            np.repeat(table.row_reward[rows], np.diff(ptr)),
            terms.discount * (terms.later_head[after] - terms.own_head[source]),
        ]
        if table.outcome_reward.size:
            parts.append(table.outcome_reward[outcomes])
        if terms.later_tail.size:
            parts.append(terms.discount * (terms.later_tail[after] - terms.own_tail[source]))
        if terms.charge.size:
            parts.append(-terms.charge[source])
        x = outward(np.sum(parts, axis=0), np.abs(parts).sum(axis=0), self.side)

        is_infinite = ~np.isfinite(x)
        if terms.own_grade.size:
            is_infinite |= terms.later_grade[after] != terms.own_grade[source]
        x[is_infinite] = 0
        sets = table.ambiguity
        if sets is not None:
            sets = sets.mapped(lambda *arrays: [a[outcomes] if a.size else a for a in arrays])
        p = table.probability[outcomes]
        excess = bound_measures(self.process.measure, x, p, ptr, sets, self.side)
        return np.where(np.logical_or.reduceat(is_infinite, ptr[:-1]), np.nan, excess)

    def _by_products(self, rows: Ints) -> Floats:
        table, terms = self._terms
        lotteries = table.lotteries
        later = self.side * terms.discount * terms.later_head
        aversion = self.side * self._linear_aversion
        if not isinstance(table, SharedTable):
            return self._with_sure_part(
                rows, bound_lotteries(table, frozen(rows, np.int32), later, aversion)
            )
        worth = bound_lotteries(
            lotteries, frozen(np.arange(lotteries.n_rows), np.int32), later, aversion
        )
        return self._with_sure_part(rows, worth[_of_rows(table.row_lottery, rows)])

    def _by_lotteries(self, rows: Ints) -> Floats:
        """Measure each shared lottery once."""
        table, terms = self._terms
        lotteries = table.lotteries
        x = (terms.discount * terms.later_head)[lotteries.successor]
        if lotteries.outcome_reward.size:
            x += lotteries.outcome_reward
        ptr = lotteries.row_ptr.astype(np.int64)
        sets = lotteries.ambiguity
        worth = bound_measures(self.process.measure, x, lotteries.probability, ptr, sets, self.side)
        return self._with_sure_part(rows, _of_rows(table.by_row(worth), rows))

    def _with_sure_part(self, rows: Ints, worth: Floats) -> Floats:
        """Finish rows whose lotteries are bounded. One error covers all rows, and the tails.

        It covers the sure reward too: one that is larger than all other terms decides the sign.
        """
        table, terms = self._terms
        own = terms.discount * terms.own_head + (terms.charge if terms.charge.size else 0)
        sure = table.sure_reward if isinstance(table, SharedTable) else table.row_reward
        parts = terms.later_head, terms.own_head, own, table.lotteries.outcome_reward
        size = 2 * sum(np.abs(part).max(initial=0) for part in parts)
        worth -= outward(self.side * own, np.array(size), -1)[_of_rows(table.row_state, rows)]
        worth += self.side * _of_rows(sure, rows)
        return worth

    def _spelled_out(self, rows: Ints) -> Floats:
        return replace(self, process=self.process.with_rows(rows)).excess(np.arange(len(rows)))

    def _has_values_in_floats(self) -> bool:
        """Within a Kullback–Leibler ball, only the sign of an entropic measure is bounded."""
        sets = self.process.table.ambiguity
        return not (self.process.aversion and sets is not None and sets.kind == KULLBACK_LEIBLER)


def _of_rows(array: np.ndarray, rows: Ints) -> np.ndarray:
    """Rows are in order, so as many as there are entries are all of them."""
    return array if len(rows) == len(array) else array[rows]
