"""A goal's inequality as an equation, and its solution by policy iteration and Newton's method.

Values are *oriented*, multiplied by the side, so that every goal is an upper bound. Each value is
pulled a little towards an anchor, which acts as a discount near 1: the equation then has one
solution whatever the graph, and the players may improve in turn (Hoffman and Karp, 1966).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import (
    EPS,
    Bools,
    Floats,
    Ints,
    Table,
    first_least,
    gather_ranges,
    internals,
    owners,
    pointers,
)
from rsmdp.certificates._arithmetic import Arithmetic, Array, Scalar
from rsmdp.certificates._nature import weights_of_game
from rsmdp.checking import FATAL, FAVOURABLE, GRADES_PER_LEVEL, Process, has_exact_form
from rsmdp.measures import RiskMeasure

# Policy iteration and Newton's method take a handful of steps on all but contrived models.
_MOST_STEPS = 250
_MOST_STEPS_OF_A_POLICY = 8
_MOST_NEWTON_STEPS = 40
# Exponents are left unshifted if the highest lies in this range, so that small ones keep digits.
_UNSHIFTED = -1, 30
# A margin is this many roundings more than a row has outcomes. Rounding itself is this part of it.
_MORE_ROUNDINGS = 10
_NOISE_SHARE = 3
# The errors of a longer row partly cancel.
_MOST_ROUNDINGS = 100


class Tangent(NamedTuple):
    """Each row's residual, its rounding, and its derivatives.

    Attributes:
        counts: Marks the rows that no infinite outcome has decided.
        weights: The derivative in each outcome.
        time: Minus the derivative in the level.
    """

    residual: Array
    noise: Array
    counts: Bools
    weights: Array
    time: Array


@dataclass(frozen=True, eq=False)
class Equation:
    """``max over rows of (residual + margin) = pull · (w − anchor)``, in the ``free`` states.

    Attributes:
        grade: As the checker grades the states, or None.
        flat: Marks the outcomes of ``table`` that get no margin; None if none gets one.
        level: What is charged for each unit of time, or None.
        margin: What each state adds to the margins of its outcomes, or None.
        per_time: Whether the pull is charged for each unit of time, as a level is.
    """

    process: Process
    side: int
    rows: Ints
    arithmetic: Arithmetic
    free: Bools
    grade: Ints | None = None
    flat: Bools | None = None
    level: Array | None = None
    margin: Array | None = None
    per_time: bool = False

    @cached_property
    def table(self) -> Table:
        whole = self.process.table
        part = whole if len(self.rows) == whole.n_rows else whole.select_rows(self.rows)
        return part.spelled_out()

    def takes_time(self) -> Bools:
        """Mark the outcomes of ``table`` that take time."""
        terms = self._terms
        return (terms.durations != 0) | (terms.wait != 0)[terms.row]

    def solve(
        self, anchor: Array, pull: Scalar, start: Array | None = None, *, until_strict: bool = False
    ) -> Array:
        """Solve from ``start`` or the ``anchor``, perhaps only until every residual is below 0."""
        w = anchor if start is None else start
        policy = None
        steps_of_policy = 0
        is_linear = self.process.aversion == 0 and not self.process.is_game
        patience = _MOST_STEPS_OF_A_POLICY if is_linear else _MOST_NEWTON_STEPS
        for _ in range(_MOST_STEPS):
            pulled = pull * self.arithmetic.subtract(w, anchor)
            tangent = self.tangent(w, pulled)
            if until_strict and not self._failing(tangent, pulled).any():
                break
            better = self._improved(policy, tangent)
            rows = better if policy is None else policy
            is_off = np.abs(tangent.residual[rows]) > tangent.noise[rows]
            is_settled = steps_of_policy >= patience or not (is_off & tangent.counts[rows]).any()
            if is_settled and np.array_equal(better, rows):
                break
            if (is_settled or is_linear) and not np.array_equal(better, rows):
                rows, steps_of_policy = better, 0
            policy = rows
            steps_of_policy += 1
            w = self._stepped(w, tangent, rows, pull)
        return w

    def swept(self, w: Array, most_sweeps: int) -> Array:
        """Sweep without a pull until every residual is below 0. Half steps damp any period."""
        no_pull = self.arithmetic.cast(np.zeros(self.table.n_states))
        for _ in range(most_sweeps):
            tangent = self.tangent(w, no_pull)
            if not self._failing(tangent, no_pull).any():
                break
            rows = self._improved(None, tangent)
            change = no_pull.copy()
            change[self.table.row_state[rows]] = tangent.residual[rows] / 2
            w = self.arithmetic.add(w, change)
        return w

    def failing(self, w: Array) -> Bools:
        """Mark the rows whose residual at ``w`` is not below 0, without the pull."""
        no_pull = self.arithmetic.cast(np.zeros(self.table.n_states))
        return self._failing(self.tangent(w, no_pull), no_pull)

    def _failing(self, tangent: Tangent, pulled: Array) -> Bools:
        unpulled = tangent.residual + pulled[self.table.row_state]
        ties = (unpulled == 0) & (self.level is None)  # A level may be met exactly.
        return tangent.counts & ((unpulled > -tangent.noise) | ties)

    def _improved(self, policy: Ints | None, tangent: Tangent) -> Ints:
        """Return a row for each state that has any, keeping the old one unless it is beaten."""
        ptr = np.unique(self.table.state_ptr)
        lowest = tangent.residual.min() - 1 - abs(tangent.residual.min())
        residual = np.where(tangent.counts, tangent.residual, lowest)
        best = first_least(-residual, ptr)
        if policy is None:
            return best
        lead = residual[best] - residual[policy]
        noise = tangent.noise
        # A row with small terms may use up its margin while its lead is lost in the other's noise.
        may_fail = (lead > 0) & (residual[best] > (_NOISE_SHARE - 1) * noise[best])
        return np.where(may_fail | (lead > noise[best] + noise[policy]), best, policy)

    def _stepped(self, w: Array, tangent: Tangent, policy: Ints, pull: Scalar) -> Array:
        """Take a Newton step for the policy. The other states stay as they are."""
        table, arithmetic = self.table, self.arithmetic
        rows = policy[tangent.counts[policy]]
        if not len(rows):
            return w
        states = table.row_state[rows]
        place = np.full(table.n_states, -1)
        place[states] = np.arange(len(states))
        ptr, outcomes = gather_ranges(table.row_ptr, rows)
        after = place[table.successor[outcomes]]
        weights = tangent.weights[outcomes]
        lost = self._terms.lost[outcomes]

        leak = np.add.reduceat(weights * np.where(after < 0, 1, lost), ptr[:-1])
        leak += tangent.time[rows] * self._terms.discount_rate
        leak += pull * (tangent.time[rows] if self.per_time else 1)
        if self.per_time:  # A row that takes no time may have nothing but its own state in view.
            leak += pull * pull * pull
        moves = (after >= 0) & (after != owners(ptr)) & (weights != 0)
        links = pointers(moves)[ptr], after[moves], (weights * (1 - lost))[moves]
        # Where only the pull holds a value, noise would send it back to its anchor.
        residual = tangent.residual[rows]
        residual = np.where(np.abs(residual) > tangent.noise[rows], residual, 0 * residual)
        for part in arithmetic.solve(*links, leak, residual):
            change = arithmetic.cast(np.zeros(table.n_states))
            change[states] = part
            w = arithmetic.add(w, change)
        return w

    @cached_property
    def _terms(self) -> "_Terms":
        return _terms_of(self)

    def tangent(self, w: Array, pulled: Array) -> Tangent:
        """Linearise every row at ``w``. ``pulled`` is what the pull takes from each state."""
        table, terms, arithmetic = self.table, self._terms, self.arithmetic
        arithmetic.spend(15 * table.n_outcomes)
        starts, row, source = table.row_ptr[:-1], terms.row, terms.source
        values = arithmetic.rounded(w)
        level = pulled if self.per_time else 0 * pulled
        if self.level is not None:
            level = level + self.level
        step = arithmetic.subtract(w[..., table.successor], w[..., source])
        charge = terms.lost * values[table.successor] + terms.durations * level[source]
        x = terms.reward + step - charge
        size = np.abs(terms.reward) + np.abs(step) + np.abs(charge)
        per_time = (level + terms.discount_rate * values)[table.row_state]
        flow = (terms.reward_rate - per_time) * terms.wait
        of_flow = (np.abs(terms.reward_rate) + np.abs(per_time)) * terms.wait
        # Under risk a large flow enters the residual by its logarithm.
        of_flow /= 1 + np.abs(arithmetic.cast(self.process.aversion or 0.0) * flow)
        size += of_flow[row]

        margin = arithmetic.floor * np.abs(values)[source]
        if self.margin is not None and self.flat is not None:
            margin += np.where(self.flat, 0 * margin, self.margin[source])
        # Between different gains a step is huge, but it does not count where nature bars it.
        if self.process.is_game and not self.per_time:
            size = self._largest_in_row(size)
        if self.process.is_game:
            margin += terms.margin_of_measure * self._largest_in_row(np.abs(x))
        margin += terms.relative_margin * size
        if self.flat is not None:
            x = x + np.where(self.flat, 0 * margin, margin)

        residual, counts, weights, time = self._measured(x, flow)
        if not self.per_time:
            residual = residual - pulled[table.row_state]
        noise = np.add.reduceat(weights * margin, starts) / _NOISE_SHARE
        noise += arithmetic.slack * np.abs(pulled[table.row_state])
        time = time * terms.wait + np.add.reduceat(weights * terms.durations, starts)
        counts &= self.free[table.row_state] & (residual == residual)
        return Tangent(np.where(counts, residual, 0 * noise), noise, counts, weights, time)

    def _largest_in_row(self, sizes: Array) -> Array:
        """Give each outcome the greatest size among the finite outcomes of its row."""
        finite = np.where(self._terms.tier == 0, sizes, 0 * sizes)
        return np.maximum.reduceat(finite, self.table.row_ptr[:-1])[self._terms.row]

    def _measured(self, x: Array, flow: Array) -> tuple[Array, Bools, Array, Array]:
        """Return the residuals, which rows count, the weights, and the derivatives in ``flow``."""
        table, terms = self.table, self._terms
        starts = table.row_ptr[:-1]
        q, values = terms.probability, None
        if self.process.is_game:
            self.arithmetic.spend(300 * table.n_outcomes)
            signed = self.side * x, self.side * terms.tier
            q, values = weights_of_game(table, self.process.measure, *signed, self.side)

        aversion = self.side * (self.process.aversion or 0.0)
        is_infinite = (terms.tier != 0) & (q != 0)
        if aversion:
            counts = ~np.logical_or.reduceat(is_infinite & (terms.tier * aversion < 0), starts)
            residual, is_finite, weights, time = self._entropic(aversion, x, q, flow)
            return residual, counts & is_finite, weights, time
        residual = np.add.reduceat(q * x, starts) + flow if values is None else self.side * values
        return residual, ~np.logical_or.reduceat(is_infinite, starts), q, 0 * flow + 1

    def _entropic(
        self, aversion: float, x: Array, q: Array, flow: Array
    ) -> tuple[Array, Bools, Array, Array]:
        """A flow enters as a free stay, or as a leak, so that the logarithm always exists."""
        arithmetic, row = self.arithmetic, self._terms.row
        starts = self.table.row_ptr[:-1]
        a = arithmetic.cast(aversion)
        zero = 0 * flow
        stay = np.maximum(-a * flow, zero)
        whole = 1 + np.maximum(a * flow, zero)
        is_kept = (self._terms.tier == 0) & (q != 0)
        exponent = -a * x
        highest = np.maximum.reduceat(np.where(is_kept, exponent, exponent.min()), starts)
        highest = np.where(stay > 0, np.maximum(highest, zero), highest)
        is_finite = np.logical_or.reduceat(is_kept, starts) | (stay > 0)
        is_near = (highest > _UNSHIFTED[0]) & (highest < _UNSHIFTED[1])
        shift = np.where(is_near | ~is_finite, zero, highest)

        exponent = np.where(is_kept, exponent - shift[row], 0 * x)
        tilted = np.where(is_kept, q * np.exp(exponent), 0 * x)
        of_stay = np.where(stay > 0, -shift, zero)
        total = np.where(is_finite, np.add.reduceat(tilted, starts) + stay * np.exp(of_stay), whole)
        change = np.add.reduceat(np.where(is_kept, q * arithmetic.expm1(exponent), -q), starts)
        change += stay * arithmetic.expm1(of_stay) - a * flow
        residual = -(shift + arithmetic.log(total / whole, change / whole)) / a
        time = np.where(stay > 0, np.exp(of_stay) / total, 1 / whole)
        return residual, is_finite, tilted / total[row], time


class _Terms(NamedTuple):
    """An equation's constants, oriented and in its arithmetic. The first nine are by outcome.

    Attributes:
        relative_margin: For the arithmetic, relative to the terms of an outcome.
        margin_of_measure: For a measure that exists only in floats, relative to the outcomes.
        lost: The share of the successor's value that the discount takes.
        durations: The time for which the level is charged, apart from any wait.
        wait: For each row, the mean time until it jumps.
    """

    row: Ints
    source: Ints
    tier: Ints
    relative_margin: Array
    margin_of_measure: Array
    probability: Array
    reward: Array
    lost: Array
    durations: Array
    reward_rate: Array
    wait: Array
    discount_rate: Scalar


def _terms_of(equation: Equation) -> _Terms:
    process, table, arithmetic = equation.process, equation.table, equation.arithmetic
    cast = arithmetic.cast
    row, source = owners(table.row_ptr), table.sources()
    weights = cast(table.probability)
    mass = np.add.reduceat(weights, table.row_ptr[:-1])
    reward = cast(table.row_reward)[row]
    if table.outcome_reward.size:
        reward = reward + cast(table.outcome_reward)

    discount = cast(np.array([process.discount]))
    log_discount = arithmetic.log(discount, discount - 1)[0] if process.is_timed else cast(0.0)
    reward_rate = wait = cast(np.zeros(table.n_rows))
    discount_rate = cast(0.0)
    if process.reward_rates is not None and process.waits is not None:
        durations = lost = cast(np.zeros(table.n_outcomes))
        reward_rate = cast(process.reward_rates[equation.rows])
        wait = cast(process.waits[equation.rows] * 1.0) / mass
        discount_rate = -log_discount
    elif process.durations is not None:
        _, outcomes = gather_ranges(process.table.row_ptr, equation.rows)
        durations = cast(process.durations[outcomes])
        lost = -arithmetic.expm1(log_discount * durations)
    else:
        durations = cast((source != process.restart) * 1.0)
        lost = np.repeat(1 - discount, table.n_outcomes)

    roundings = np.diff(table.row_ptr).clip(max=_MOST_ROUNDINGS) + float(_MORE_ROUNDINGS)
    return _Terms(
        row=row,
        source=source,
        tier=_tiers(equation.grade, source, table.successor),
        relative_margin=(cast(roundings) * arithmetic.slack)[row],
        margin_of_measure=cast(_margins_of(process.measure, roundings))[row],
        probability=weights / mass[row],
        reward=equation.side * reward,
        lost=lost,
        durations=durations,
        reward_rate=equation.side * reward_rate,
        wait=wait,
        discount_rate=discount_rate,
    )


def _margins_of(measure: RiskMeasure, roundings: Floats) -> Floats:
    """More digits do not help a measure that exists only in floats."""
    if has_exact_form(measure):
        return np.zeros(len(roundings))
    error = roundings * EPS + internals(measure).accuracy
    return error * _NOISE_SHARE / (_NOISE_SHARE - 1)


def _tiers(grade: Ints | None, source: Ints, after: Ints) -> Ints:
    if grade is None:
        return np.zeros(len(after), int)
    is_fatal = grade[after] // GRADES_PER_LEVEL > grade[source] // GRADES_PER_LEVEL
    return np.where(is_fatal, FATAL, np.sign(grade[after] - grade[source]).clip(min=FAVOURABLE))
