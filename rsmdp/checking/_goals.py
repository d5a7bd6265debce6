"""What a witness must satisfy to prove one bound, under each criterion.

The text speaks of an upper bound, over all rows. A lower bound is its mirror image, over the rows
of the policy. ``T`` is the Bellman operator, which is monotone and commutes with adding a constant.
The rankings follow Chatterjee et al., *Fixed point certificates for reachability and expected
rewards in MDPs*, 2025.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Bools, Floats, Ints
from rsmdp.checking._inequality import Inequality
from rsmdp.checking._numbers import GRADES_PER_LEVEL, Numbers
from rsmdp.checking._process import Process, outcomes_of
from rsmdp.checking._verdict import Objection
from rsmdp.solutions import Witness

#: The rank of the states with a finite total, which lies above those of the infinite ones.
FINITE_RANK = GRADES_PER_LEVEL - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal(ABC):
    """One bound that a solution claims.

    Attributes:
        name: What the bound is called, such as ``"upper"``.
        side: 1 for an upper bound, and −1 for a lower one.
        rows: The rows that the bound speaks of, in order.
        claim: The bound on each state of the process; infinite where nothing is claimed.
        start: The bound on the value from the start, or None.
        own: The witness that the solution's own fields make, if they make one.
        guess: The solution's values or its bias, from which a better witness may be sought.
        guess_rows: The rows of the solution's policy, from which that search may start.
        subject: What ``start`` bounds, in words, if the solution has no field for that.
        is_own_final: Whether ``own`` was given as a certificate, so that it must hold as it is.
    """

    name: str
    side: int
    process: Process
    rows: Ints
    claim: Floats
    start: float | None = None
    own: Witness | None = None
    guess: Floats | None = None
    guess_rows: Ints | None = None
    subject: str | None = None
    is_own_final: bool = False

    @abstractmethod
    def check(self, witness: Witness, exact: bool) -> None:
        """Raise `Objection` unless the witness proves the bound."""

    def _read(self, vector: np.ndarray | None) -> Numbers:
        size = self.process.table.n_states
        if vector is None:
            return Numbers.of(np.zeros(size))
        shapes = [(size,)] if vector.dtype == object else [(size,), (2, size)]
        with np.errstate(all="ignore"):
            numbers = Numbers.of(vector) if vector.shape in shapes else None
        if numbers is None or not numbers.are_finite():
            raise Objection("the certificate", "does not have a finite number for each state")
        return numbers

    def _read_ranks(self, witness: Witness) -> Ints:
        size = self.process.table.n_states
        rank = witness.rank
        if rank is None:
            return np.zeros(size, np.int64)
        if rank.shape != (size,) or not 0 <= rank.min() <= rank.max() < FINITE_RANK:
            raise Objection("the certificate", "does not have a rank for each state")
        return rank.astype(np.int64, copy=False)

    def _relation(self, strict: bool = False) -> str:
        return {1: "≤<", -1: "≥>"}[self.side][strict]

    def _require_within_claim(self, beyond: Bools) -> None:
        if beyond.any():
            state = int(beyond.argmax())
            text = f"the certificate's bound {self._relation()} {self.name}(s)"
            raise Objection(text, f"does not hold for {float(self.claim[state])!r}", state)

    def _require_start(self, bound: Numbers, exact: bool, grades: Ints | None = None) -> None:
        """Check the claim for the start. ``grades`` mark infinite bounds, by their difference."""
        if self.start is None or self.side * self.start == np.inf:
            return
        is_infinite = self.side * self.start == -np.inf
        claim = Numbers.of(np.array([0.0 if is_infinite else self.start]))
        pair = None if grades is None else (np.array([FINITE_RANK]), grades)
        draw = Inequality(self.process.draw_of_start(), self.side, claim, bound, None, pair, exact)
        if is_infinite:
            starts = draw.process.table.successor
            are_all_lost = grades is not None and bool((grades[starts] < FINITE_RANK).all())
            holds = are_all_lost or self.side * draw.worth(0).tier < 0
        else:
            holds = draw.excess(np.zeros(1, int))[0] <= 0 or draw.sign(0) <= 0
        if not holds:
            raise self._objection_to_start()

    def _objection_to_start(self) -> Objection:
        """The start is checked last, so all else has held."""
        if self.subject is not None:
            return Objection(f"{self.subject} {self._relation()} its bound", weight=1)
        text = f"measure[{self.name}(start)] {self._relation()} start_{self.name}"
        return Objection(text, f"does not hold for {self.start!r}", weight=1)


def doubtful(rows: Ints, excess: Floats, settled: Bools) -> list[int]:
    """Return the rows that are not ``settled``, with the likeliest to fail first."""
    unsettled = np.flatnonzero(~settled)
    return rows[unsettled[np.argsort(-excess[unsettled], kind="stable")]].tolist()


def objection_to(inequality: Inequality, row: int, text: str, time: int | None = None) -> Objection:
    table = inequality.process.table
    tier, bound, _ = inequality.worth(row)
    finding = "does not hold"
    if not tier and 1e-300 < abs(bound) < 1e300:
        finding = f"fails by about {abs(float(bound)):.2g}"
    return Objection(text, finding, int(table.row_state[row]), int(table.row_action[row]), time)


def _require(inequality: Inequality, rows: Ints, text: str, time: int | None = None) -> None:
    excess = inequality.excess(rows)
    for row in doubtful(rows, excess, excess <= 0):
        if inequality.sign(row) > 0:
            raise objection_to(inequality, row, text, time)


class DiscountedGoal(Goal):
    """``T`` is a contraction, so ``Tu ≤ u`` puts its fixed point below ``u``."""

    def check(self, witness: Witness, exact: bool) -> None:
        u = self._read(witness.potential)
        self._require_within_claim(u.exceed(self.claim, self.side))
        text = f"measure[reward + discount · {self.name}(s′)] {self._relation()} {self.name}(s)"
        _require(Inequality(self.process, self.side, u, u, exact=exact), self.rows, text)
        self._require_start(u, exact)


@dataclass(frozen=True, eq=False, kw_only=True)
class HorizonGoal(Goal):
    """``T u(t + 1) ≤ u(t)`` at every time, from the terminal rewards ``last``.

    Its ``claim`` has a line for each time. ``process`` and ``rows`` are those of time 0, and
    ``step_at`` gives those of any time. A sink is worth 0, and has no column.
    """

    step_at: Callable[[int], tuple[Process, Ints]]
    last: Floats

    def check(self, witness: Witness, exact: bool) -> None:
        u = witness.potential
        if u.shape != self.claim.shape or u.dtype != float or not np.isfinite(u).all():
            raise Objection(self.name, "does not have a finite number for each time and state")
        if u is not self.claim and (self.side * u > self.side * self.claim).any():
            raise Objection(f"the certificate's bound {self._relation()} {self.name}")
        falls_short = self.side * u[-1] < self.side * self.last
        if falls_short.any():
            text = f"terminal reward {self._relation()} {self.name}(s)"
            raise Objection(text, state=int(falls_short.argmax()), time=len(u) - 1)

        name = self.name
        text = f"measure[reward + discount · {name}(t + 1, s′)] {self._relation()} {name}(t, s)"
        for time in reversed(range(len(u) - 1)):
            process, rows = self.step_at(time)
            own, later = (Numbers.of(process.table.padded(each)) for each in u[time : time + 2])
            _require(Inequality(process, self.side, own, later, exact=exact), rows, text, time)
        self._require_start(Numbers.of(u[0]), exact)


@dataclass(frozen=True, eq=False, kw_only=True)
class AverageGoal(Goal):
    """A *level* bounds each gain, and a potential ``w`` shows that no class earns more.

    Each row must lower the level on average, or satisfy the inequality with outcomes graded by
    level and then by rank. Wherever the process stays for ever, level and rank are then constant,
    and ``Tw ≤ w + level``. Under an entropic measure one favourable outcome decides, or else one
    adverse one, so an average proves nothing.

    Attributes:
        ticks: With rates, the clock of the solution's certificate and its levels per tick. Like
            ``guess``, they only help a search.
    """

    ticks: tuple[float, Floats] | None = None

    def check(self, witness: Witness, exact: bool) -> None:
        process = self.process
        w = self._read(witness.potential)
        level = self._read(witness.level)
        self._require_within_claim(level.exceed(self.claim, self.side))

        grade = self.side * level.order() * GRADES_PER_LEVEL + self._read_ranks(witness)
        grades = (grade, grade) if np.ptp(grade) else None
        inequality = Inequality(process, self.side, w, w, level, grades, exact)
        drift = None
        if grades is not None and process.measure.coherent:
            drift = Inequality(process.unpaid(), self.side, level, level, exact=exact)
        self._require_rows(inequality, drift)

        if not process.aversion:
            if grades is not None and not process.measure.coherent and np.ptp(level.order()):
                raise Objection("the level", "must be the same in all states under this measure")
            self._require_start(level, exact)
        elif self.start is not None:  # The worst start decides; for a seeking measure, the best.
            beyond = level.exceed(np.full(len(self.claim), self.start), self.side)
            of_starts = beyond[process.starts]
            if of_starts.all() if self.side * process.aversion > 0 else of_starts.any():
                raise self._objection_to_start()

    def _require_rows(self, inequality: Inequality, drift: Inequality | None) -> None:
        excess = inequality.excess(self.rows)
        settled = excess <= 0
        if drift is not None and not settled.all():
            settled[~settled] = drift.excess(self.rows[~settled]) < 0
        for row in doubtful(self.rows, excess, settled):
            if inequality.sign(row) > 0 and (drift is None or drift.sign(row) >= 0):
                text = f"measure[reward + w(s′)] − w(s) {self._relation()} {self.name}(s)"
                if inequality.worth(row).tier:
                    text = f"measure[{self.name}(s′)] {self._relation()} {self.name}(s)"
                raise objection_to(inequality, row, text)


class TotalGoal(Goal):
    """``Tu ≤ u`` bounds a total once the process cannot stay for ever where ``u < 0`` for free.

    So a row must hold strictly, or may lead to a lower rank, or has ``u ≥ 0`` and leads to no
    higher rank. In a game nature could bar the way down, so there ranks do not count.

    A state whose bound is −∞ is *lost*. Its rows must hold strictly, with a lost state of lower
    rank as favourable and any other rank as adverse: the process then loses a little each step.
    """

    def check(self, witness: Witness, exact: bool) -> None:
        u = self._read(witness.potential)
        rank = self._read_ranks(witness)
        beyond = u.exceed(self.claim, self.side)
        infinity = np.zeros(len(rank), np.int8)
        if witness.level is not None:
            level = self._read(witness.level).head
            infinity += self.side * ((level > 0).astype(np.int8) - (level < 0))
            is_claimed = self.side * self.claim < np.inf
            beyond = np.where(infinity == 0, beyond, is_claimed & (infinity > 0))
        self._require_within_claim(beyond)

        grade = grades_of_totals(infinity, rank)
        grades = None if grade is None else (grade, grade)
        inequality = Inequality(self.process, self.side, u, u, None, grades, exact)
        rows = self.rows
        if grade is not None:
            rows = rows[infinity[self.process.table.row_state[rows]] <= 0]
        excess = inequality.excess(rows)
        not_strict = np.flatnonzero(~(excess < 0))
        rows, excess = rows[not_strict], excess[not_strict]
        may_tie = self._may_tie(rows, u, infinity == 0, rank)

        ties = set(rows[may_tie & (excess != 0)].tolist())
        for row in doubtful(rows, excess, may_tie & (excess == 0)):
            sign = inequality.sign(row)
            if sign > 0 or (sign == 0 and row not in ties):
                relation = self._relation(strict=sign == 0)
                text = f"measure[reward + {self.name}(s′)] {relation} {self.name}(s)"
                raise objection_to(inequality, row, text)
        self._require_start(u, exact, grade)

    def _may_tie(self, rows: Ints, u: Numbers, is_finite: Bools, rank: Ints) -> Bools:
        """Mark the rows that need not hold strictly."""
        table = self.process.table
        state = table.row_state[rows]
        may_rest = self.side * u.head[state] >= 0
        if self.process.is_game or not len(rows) or (may_rest.all() and not rank.any()):
            return is_finite[state] & may_rest

        ptr, outcomes, source = outcomes_of(table, rows)
        after = table.successor[outcomes]
        change = (rank[after] - rank[source]) * is_finite[after]
        descends = np.minimum.reduceat(change, ptr[:-1]) < 0
        never_rises = np.maximum.reduceat(change, ptr[:-1]) <= 0
        return is_finite[state] & (descends | (may_rest & never_rises))


@dataclass(frozen=True, eq=False, kw_only=True)
class EndingGoal(TotalGoal):
    """For policies that surely end or rest, ``Tu ≤ u`` will do, with ``u ≥ 0`` at rest."""

    resting: Bools

    def check(self, witness: Witness, exact: bool) -> None:
        u = self._read(witness.potential)
        is_negative = u.exceed(np.zeros(len(self.claim)), -self.side) & self.resting
        if is_negative.any():
            raise Objection(f"0 {self._relation()} {self.name}(s)", state=int(is_negative.argmax()))
        text = f"measure[reward + {self.name}(s′)] {self._relation()} {self.name}(s)"
        _require(Inequality(self.process, self.side, u, u, exact=exact), self.rows, text)
        self._require_start(u, exact)


def grades_of_totals(infinity: np.ndarray, rank: Ints) -> Ints | None:
    """Grade the states, given −1 where one is lost and 1 where it has no bound. None if neither."""
    if not infinity.any():
        return None
    return np.select([infinity < 0, infinity > 0], [rank, GRADES_PER_LEVEL], FINITE_RANK)
