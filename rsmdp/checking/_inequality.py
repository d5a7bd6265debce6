"""The one inequality that every proof consists of. For an upper bound, and each row that counts:

    measure[reward + discount · later(s′) − own(s) − level(s) · time]  ≤  0

For a lower bound it is ``≥``. With rates ``q`` and ``u(x) = (1 − exp(−aversion · x)) / aversion``:

    Σ q · u(reward + later(s′) − own(s)) + reward rate − level(s) + ln(discount) · own(s)  ≤  0

Floats decide nearly all rows. Those that rounding leaves in doubt are decided in fractions.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from rsmdp._core import Floats, Ints, SharedTable
from rsmdp.checking._exact import ADVERSE, FATAL, FAVOURABLE, FINITE, Outcome, Worth, worth_of_row
from rsmdp.checking._floats import InFloats
from rsmdp.checking._numbers import GRADES_PER_LEVEL, Numbers, Rounding
from rsmdp.checking._process import Process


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
        return self._in_floats.excess(rows)

    def sign(self, row: int) -> int:
        """Return −1 if the row holds strictly, 0 if it holds, and 1 if that is not shown."""
        tier, bound, _ = self.worth(row)
        excess = self.side * (tier or bound)
        return (excess > 0) - (excess < 0)

    @cached_property
    def _in_floats(self) -> InFloats:
        return InFloats(self.process, self.side, self.own, self.later, self.level, self.grades)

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
