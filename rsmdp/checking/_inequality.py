"""The one inequality that every proof consists of. For an upper bound, and each row that counts:

    measure[reward + discount · later(s′) − own(s) − level(s) · time]  ≤  0

For a lower bound it is ``≥``. With rates ``q`` and ``u(x) = (1 − exp(−aversion · x)) / aversion``:

    Σ q · u(reward + later(s′) − own(s)) + reward rate − level(s) + ln(discount) · own(s)  ≤  0

Floats decide nearly all rows. Those that rounding leaves in doubt are decided in fractions.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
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
from rsmdp.checking._exact import (
    ADVERSE,
    FATAL,
    FAVOURABLE,
    FINITE,
    Outcome,
    Worth,
    has_exact_form,
    worth_of_row,
)
from rsmdp.checking._floats import (
    GRADES_PER_LEVEL,
    Terms,
    bound_lotteries,
    bound_measures,
    bound_utilities,
)
from rsmdp.checking._numbers import NO_FLOATS, Numbers, Rounding, outward
from rsmdp.checking._process import Process, outcomes_of

_NO_GRADES = frozen(np.empty(0), np.int64)
# Outcomes handed to a measure at once, which bounds the memory.
_BATCH = 1 << 16
# With fewer outcomes to a row, a quick first bound saves nothing.
_LONG_ROW = 4


@dataclass(frozen=True, eq=False)
class Inequality:
    """The inequality of each row of a process.

    Attributes:
        grades: Those of the states that rows leave, and of their successors. An outcome to a lower
            grade is infinitely favourable to the bound. One to a higher rank is adverse, and one to
            a higher level fatal.
        exact: Whether to leave every row to fractions.
    """

    process: Process
    side: int
    own: Numbers
    later: Numbers
    level: Numbers | None = None
    grades: tuple[Ints, Ints] | None = None
    exact: bool = False

    def excess(self, rows: Ints) -> Floats:
        """Return a number for each row: below 0 if it holds strictly, and 0 if it holds."""
        vectors = (self.own, self.later, self.level)
        if self.exact or any(each is not None and each.is_decimal for each in vectors):
            return np.full(len(rows), np.nan)

        excess = None
        with np.errstate(all="ignore"):  # What overflows is left in doubt.
            for stage in self._stages():
                if excess is None:
                    excess = stage(rows)
                else:
                    doubtful = np.flatnonzero(~(excess < 0))
                    if doubtful.size:
                        excess[doubtful] = stage(rows[doubtful])
        assert excess is not None
        return excess

    def sign(self, row: int) -> int:
        """Return −1 if the row holds strictly, 0 if it holds, and 1 if that is not shown."""
        tier, bound, _ = self.worth(row)
        excess = self.side * (tier or bound)
        return (excess > 0) - (excess < 0)

    # In floats.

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
    def _in_floats(self) -> tuple[Table, Terms]:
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
        table, terms = self._in_floats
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
        table, terms = self._in_floats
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
        table, terms = self._in_floats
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
        table, terms = self._in_floats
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
        table, terms = self._in_floats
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

    # In fractions.

    @cached_property
    def _rounding(self) -> Rounding:
        return Rounding(self.side, self.later.digits())

    def worth(self, row: int) -> Worth:
        """Bound a number with the sign of the row's left-hand side."""
        process = self.process
        table = process.table
        if isinstance(table, SharedTable):
            return replace(self, process=process.with_rows(np.array([row]))).worth(0)
        state = int(table.row_state[row])
        span = slice(*table.row_ptr[row : row + 2].tolist())
        x = [self._outcome(row, state, k) for k in range(span.start, span.stop)]
        p = [Fraction(each) for each in table.probability[span].tolist()]
        sets = table.ambiguity
        if sets is not None:
            sets = sets.mapped(lambda *arrays: [each[span] for each in arrays])
        worth = worth_of_row(process.measure, x, p, sets, self._rounding)
        if process.waits is None or process.reward_rates is None or not process.waits[row]:
            return worth

        own = self.own.exact(state)
        flow = Fraction(process.reward_rates[row]) - self._level(state)
        flow += self._rounding.times(own).ln(Fraction(process.discount)) * own
        return worth._replace(bound=worth.bound + flow / sum(p))

    def _level(self, state: int) -> Fraction:
        return Fraction(0) if self.level is None else self.level.exact(state)

    def _outcome(self, row: int, state: int, k: int) -> Outcome:
        process = self.process
        table = process.table
        after = int(table.successor[k])
        later = self.later.exact(after)
        x = Fraction(table.row_reward[row]) - self.own.exact(state)
        if table.outcome_reward.size:
            x += Fraction(table.outcome_reward[k])

        if process.durations is not None:
            time = Fraction(process.durations[k])
            x += later * self._discount_over(time, later) - self._level(state) * time
        elif process.waits is not None or state == process.restart:
            x += later
        else:
            x += Fraction(process.discount) * later - self._level(state)
        return self.side * self._tier(state, after), x

    def _discount_over(self, time: Fraction, later: Fraction) -> Fraction:
        rounding = self._rounding.times(later)
        exponent = time * rounding.ln(Fraction(self.process.discount))
        negligible = Fraction(-1000 - 3 * rounding.digits)
        if exponent < negligible and rounding.side < 0:
            return Fraction(0)
        return rounding.exp(max(exponent, negligible))

    def _tier(self, state: int, after: int) -> int:
        if self.grades is None:
            return FINITE
        own, grade = int(self.grades[0][state]), int(self.grades[1][after])
        if grade // GRADES_PER_LEVEL > own // GRADES_PER_LEVEL:
            return FATAL
        return FINITE if grade == own else ADVERSE if grade > own else FAVOURABLE


def _of_rows(array: np.ndarray, rows: Ints) -> np.ndarray:
    """Rows are in order, so as many as there are entries are all of them."""
    return array if len(rows) == len(array) else array[rows]
