"""Propose witnesses for a goal, from the cheapest to the dearest.

First the solution's own bounds get ranks. Then the goal's equation is solved, in pairs of floats
and in ever longer decimals, a few times each: every solution is the anchor of the next.
"""

import decimal
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from rsmdp._core import EPS, SharedTable
from rsmdp.certificates._arithmetic import (
    MOST_WORK,
    Arithmetic,
    Decimals,
    OutOfWorkError,
    TwoFloats,
)
from rsmdp.certificates._attempts import Attempt
from rsmdp.certificates._draws import with_drawn_states
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._gains import completed_certificate, search_gains
from rsmdp.certificates._sums import search_sums, with_ranks_of_totals
from rsmdp.checking import (
    AverageGoal,
    Goal,
    HorizonGoal,
    Inequality,
    Numbers,
    TotalGoal,
    decimal_context,
)
from rsmdp.solutions import Witness

# The lengths of decimals to try in turn.
_DIGITS = 72, 200, 600, 1500, 4000
# Checking an outcome in fractions takes as long as this many multiplications of decimals.
_WORK_OF_A_CHECK = 100
# A row that pays nothing has almost no margin from its terms. This one outweighs the pull on it.
_WIDE_FLOOR = 1e-22
# Margins of this share of the room within the claims fit, unless the process lasts very long.
_SHARE_OF_ROOM = 1e-5
# A bound that misses its claim by this many times its possible error will never meet it.
_HOPELESS = 10
# A witness that misses the claims by this much, relatively, is not worth a check.
_CLEAR_MISS = 1e-8
# With more outcomes than this, rows that lose by this share of the largest reward are left out.
_MANY_OUTCOMES = 200_000
_CLEAR_LOSS = 1e-4

Search: TypeAlias = Callable[[Goal, Arithmetic], Iterator[Attempt]]


def propose(goal: Goal, work: float = MOST_WORK) -> Iterator[Witness]:
    """Yield witnesses until one is accepted, more digits cannot help, or the ``work`` is spent."""
    if isinstance(goal, HorizonGoal):
        yield from (_by_backward_induction(goal, TwoFloats(slack)) for slack in (EPS, EPS / 6))
        return

    goal = with_drawn_states(goal)
    if goal.own is not None and isinstance(goal, AverageGoal):
        yield from completed_certificate(goal, goal.own)
    if goal.own is not None and isinstance(goal, TotalGoal) and not goal.process.is_game:
        yield with_ranks_of_totals(goal, goal.own)
    if not goal.is_own_final:
        search = search_gains if isinstance(goal, AverageGoal) else search_sums
        with suppress(ArithmeticError):
            yield from _by_solving(_without_clear_losers(goal), search, work)


def _without_clear_losers(goal: Goal) -> Goal:
    """On a large model, keep only the rows that nearly tie at the solution's own witness."""
    process, own = goal.process, goal.own
    table = process.table
    is_large = isinstance(table, SharedTable) or table.n_outcomes > _MANY_OUTCOMES
    if own is None or process.is_timed or isinstance(goal, TotalGoal) or not is_large:
        return goal
    w = Numbers.of(own.potential)
    level = None if own.level is None else Numbers.of(own.level)
    if level is not None and np.ptp(level.head):
        return goal

    excess = np.nan_to_num(Inequality(process, goal.side, w, w, level).excess(goal.rows))
    state = table.row_state[goal.rows]
    best = np.full(table.n_states, -np.inf)
    np.maximum.at(best, state, excess)
    gap = 0.0 if level is not None else np.abs(w.head - goal.guess).max()
    rows = goal.rows[excess >= best[state] - 4 * gap - _CLEAR_LOSS * table.largest_reward]
    return replace(
        goal, process=process.with_rows(rows), rows=np.arange(len(rows)), guess_rows=None
    )


def _by_solving(goal: Goal, search: Search, work: float) -> Iterator[Witness]:
    longest_stay = _digits_of_longest_stay(goal)
    for arithmetic in _arithmetics(goal):
        if isinstance(arithmetic, Decimals):
            arithmetic.work = work
        log_error = longest_stay + float(decimal.Decimal(arithmetic.damping.item()).adjusted())
        with suppress(OutOfWorkError):
            for witness, miss in _in_context(search(goal, arithmetic), arithmetic.digits):
                is_sharp = not arithmetic.share_of_room  # Otherwise its own margins may miss.
                is_hopeless = is_sharp and miss > 0 and np.log10(miss / _HOPELESS) > log_error
                if is_hopeless or miss < _CLEAR_MISS:
                    arithmetic.spend(_WORK_OF_A_CHECK * goal.process.table.n_outcomes)
                    yield witness
                if is_hopeless:
                    return
        if isinstance(arithmetic, Decimals):
            work = arithmetic.work
            if work < 0 or arithmetic.digits > 2 * longest_stay + _DIGITS[1] - 1:
                return


def _arithmetics(goal: Goal) -> Iterator[Arithmetic]:
    if not isinstance(goal, AverageGoal):
        yield TwoFloats(floor=_WIDE_FLOOR, share_of_room=_SHARE_OF_ROOM)
    yield TwoFloats()
    yield from map(Decimals, _lengths_to_try(goal))


def _lengths_to_try(goal: Goal) -> list[int]:
    """A total of many rewards takes as many steps, and the pull must be slight over all of them."""
    largest_reward = goal.process.table.largest_reward
    is_in_steps = isinstance(goal, TotalGoal) and not goal.process.is_timed
    if goal.guess is None or not (is_in_steps and largest_reward and goal.guess.any()):
        return list(_DIGITS)
    log_steps = np.log10(np.abs(goal.guess).max()) - np.log10(largest_reward)
    return [each for each in _DIGITS if log_steps + Decimals(each).damping.item().adjusted() < 0]


def _in_context(attempts: Iterator[Attempt], digits: int) -> Iterator[Attempt]:
    """Run each step of a generator in our own contexts, and leave them between the steps."""
    context = decimal_context(digits)
    context.Emin = -(1000 + 4 * digits)
    while True:
        with decimal.localcontext(context), np.errstate(all="ignore"):
            attempt = next(attempts, None)
        if attempt is None:
            return
        yield attempt


def _digits_of_longest_stay(goal: Goal) -> float:
    """Bound the logarithm of the time to get anywhere, by the chance of the least likely path."""
    process = goal.process
    table = process.table
    mass = np.add.reduceat(table.probability, table.row_ptr[:-1])
    rarest = np.minimum.reduceat(table.probability, table.row_ptr[:-1]) / mass
    by_state = -np.log10(np.minimum.reduceat(rarest, table.state_ptr[:-1]).clip(min=1e-320))
    digits = float(by_state.sum()) + np.log10(table.n_states)
    if process.is_timed:
        times = 1 / mass if process.durations is None else process.durations[process.durations > 0]
        digits += np.log10(times.max(initial=1) / times.min(initial=1))
    if process.discount < 1:
        return digits - np.log10(1 - process.discount)
    # Risk and nature can bring a process to the edge of never ending, which float64 resolves.
    return digits + (0 if process.aversion == 0 and not process.is_game else 8)


def _by_backward_induction(goal: HorizonGoal, arithmetic: TwoFloats) -> Witness:
    """Step back from the terminal rewards, with a margin each time."""
    bound = np.empty(goal.claim.shape)
    bound[-1] = goal.side * goal.last
    equation = None
    for time in reversed(range(len(bound) - 1)):
        process, rows = goal.step_at(time)
        size = process.table.n_states
        if equation is None or equation.process is not process or equation.rows is not rows:
            equation = Equation(process, goal.side, rows, arithmetic, np.ones(size, bool))
            equation = replace(equation, flat=np.zeros(equation.table.n_outcomes, bool))
        later = process.table.padded(bound[time + 1])
        with np.errstate(all="ignore"):
            residual = equation.tangent(arithmetic.vector(later), np.zeros(size)).residual
        best = later + np.maximum.reduceat(residual, equation.table.state_ptr[:-1])
        best += EPS * np.abs(best)
        bound[time] = np.minimum(best[: len(goal.last)], goal.side * goal.claim[time])
    return Witness(goal.side * bound)
