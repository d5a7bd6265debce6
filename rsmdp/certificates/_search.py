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

from rsmdp._core import EPS, Floats, Graph, Ints, SharedTable, scattered
from rsmdp.certificates._arithmetic import Arithmetic, Array, Decimals, OutOfWorkError, TwoFloats
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._ranks import ranks_of_attractor, ranks_within, resting_regions
from rsmdp.checking import (
    GRADES_PER_LEVEL,
    AverageGoal,
    EndingGoal,
    Goal,
    HorizonGoal,
    Inequality,
    Numbers,
    TotalGoal,
    decimal_context,
    grades_of_totals,
    level_with_restart,
)
from rsmdp.solutions import Witness

# The lengths of decimals to try in turn, and how often to solve at each.
_DIGITS = 72, 200, 600, 1500, 4000
_ROUNDS = 3
# Lost states need only a negative gain, so they are first solved with this pull, which is easier.
_FIRST_PULL = 1e-5
# A bound that misses its claim by this many times its possible error will never meet it.
_HOPELESS = 1e3
# Values this close, relatively, may belong to one class or region.
_SAME_VALUE = 1e-7
# A potential is first offered with only this many digits below those of the gain.
_DIGITS_KEPT = 25
# With more outcomes, decimals that are too short for the claimed levels are not tried on others.
_FEW_OUTCOMES = 1000
# With more outcomes than this, rows that lose by this share of the largest reward are left out.
_MANY_OUTCOMES = 200_000
_CLEAR_LOSS = 1e-4

#: A witness, and by how much it misses the claims, relative to the size of the numbers.
Attempt: TypeAlias = tuple[Witness, float]
Search: TypeAlias = Callable[[Goal, Arithmetic], Iterator[Attempt]]


def propose(goal: Goal) -> Iterator[Witness]:
    """Yield witnesses until one is accepted, or more digits cannot help."""
    if isinstance(goal, HorizonGoal):
        yield from (_by_backward_induction(goal, TwoFloats(slack)) for slack in (EPS, EPS / 6))
        return

    if goal.own is not None and isinstance(goal, AverageGoal):
        yield from _completed_certificate(goal, goal.own)
    if goal.own is not None and isinstance(goal, TotalGoal) and not goal.process.is_game:
        yield _with_ranks_of_totals(goal, goal.own)
    if not goal.is_own_final:
        search = _gains if isinstance(goal, AverageGoal) else _sums
        with suppress(ArithmeticError):
            yield from _by_solving(_without_clear_losers(goal), search)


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
    return replace(goal, process=process.with_rows(rows), rows=np.arange(len(rows)))


def _by_solving(goal: Goal, search: Search) -> Iterator[Witness]:
    longest_stay = _digits_of_longest_stay(goal)
    work = Decimals(0).work
    for digits in (None, *_DIGITS):
        arithmetic = TwoFloats() if digits is None else Decimals(digits, work)
        log_error = longest_stay + float(decimal.Decimal(arithmetic.damping.item()).adjusted())
        with suppress(OutOfWorkError):
            for witness, miss in _in_context(search(goal, arithmetic), arithmetic.digits):
                yield witness
                if miss > 0 and np.log10(miss / _HOPELESS) > log_error:
                    return
        if isinstance(arithmetic, Decimals):
            work = arithmetic.work
            if work < 0 or arithmetic.digits > 2 * longest_stay + _DIGITS[1] - 1:
                return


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


def _marked_rows(goal: Goal) -> np.ndarray:
    return scattered(goal.process.table.n_rows, goal.rows, np.ones(len(goal.rows), bool), False)


# The long run.


def _completed_certificate(goal: AverageGoal, witness: Witness) -> Iterator[Witness]:
    """A `Certificate` has no ranks, and its potential at a restart is only nearly right."""
    process = goal.process
    with np.errstate(all="ignore"):
        numbers = [
            Numbers.of(each) for each in (witness.potential, witness.level) if each is not None
        ]
    if not all(each.are_finite() for each in numbers):
        return
    order = goal.side * numbers[1].order()
    has_restart = process.table.n_states > len(process.initial)
    if has_restart and not order.any():
        yield _with_exact_restart(goal, witness, order)
    if process.is_game:
        return

    rank = _ranks_of_levels(goal, order)
    witness = replace(witness, rank=rank)
    yield (
        _with_exact_restart(goal, witness, order * GRADES_PER_LEVEL + rank)
        if has_restart
        else witness
    )


def _ranks_of_levels(goal: Goal, order: Ints) -> Ints:
    process = goal.process
    alive = _marked_rows(goal)
    if process.is_game:
        return np.zeros(len(order), np.int64)
    if goal.side * (process.aversion or 0.0) >= 0:  # A row that may lower the level needs no rank.
        alive &= Graph(process.table).successor_range(order)[0] >= order[process.table.row_state]
    return ranks_within(process, goal.side, alive, order)


def _with_exact_restart(goal: AverageGoal, witness: Witness, grade: Ints) -> Witness:
    """Raise the potential of the restart, which is the last state, until its row holds."""
    table = goal.process.table
    arithmetic = TwoFloats()
    w = goal.side * witness.potential
    restart = np.arange(table.n_states) == table.n_states - 1
    rows = np.array([table.n_rows - 1])
    no_outcome = np.zeros(np.count_nonzero(goal.process.initial), bool)
    equation = Equation(goal.process, goal.side, rows, arithmetic, restart, grade, no_outcome)
    with np.errstate(all="ignore"):
        w = w if w.ndim == 2 else arithmetic.vector(w)
        residual = equation.tangent(w, np.zeros(table.n_states)).residual[0]
        return replace(witness, potential=goal.side * arithmetic.add(w, restart * max(residual, 0)))


def _gains(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Find a potential for the levels that are claimed; failing that, find the levels too."""
    level = _claimed_levels(goal)
    if level is not None:
        is_found = False
        for attempt in _at_levels(goal, level, arithmetic):
            is_found = True
            yield attempt
        is_slow = goal.process.table.n_outcomes > _FEW_OUTCOMES and not is_found
        if is_slow and isinstance(arithmetic, Decimals):
            return
    yield from _with_new_levels(goal, arithmetic)


def _claimed_levels(goal: Goal) -> Floats | None:
    if goal.own is not None and not goal.process.is_timed:
        return goal.own.level
    is_claimed = np.isfinite(goal.claim)
    if not is_claimed[: len(goal.process.initial)].all() or not is_claimed[:-1].all():
        return None
    claim = goal.side * (goal.claim if is_claimed.all() else level_with_restart(goal))
    group = _groups(claim, _SAME_VALUE * np.abs(claim).max())
    return -goal.side * _greatest_of_group(-claim, group)


def _at_levels(goal: Goal, level: Floats, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """The levels lie beyond the gains, so a pull lets the potential sink until all is strict."""
    numbers = Numbers.of(level)
    order = goal.side * numbers.order()
    rank = _ranks_of_levels(goal, order)
    charged = goal.side * arithmetic.cast(np.atleast_2d(level)).sum(axis=0)
    free = np.ones(len(rank), bool)
    grade = order * GRADES_PER_LEVEL + rank
    equation = Equation(goal.process, goal.side, goal.rows, arithmetic, free, grade, level=charged)
    equation = replace(equation, flat=equation.takes_time())
    w = equation.solve(_first_vector(goal, arithmetic), arithmetic.damping, until_strict=True)
    failing = equation.failing(w)
    if not failing.any():
        if isinstance(arithmetic, Decimals):  # Shorter numbers are quicker to check and to store.
            yield Witness(goal.side * _shortened(w, np.abs(charged).max()), level, rank), 0.0
        yield Witness(goal.side * w, level, rank), 0.0
    else:
        # A policy that can fail at every step for ever earns more than the level.
        is_refuted = isinstance(arithmetic, Decimals) and Graph(equation.table).prune(failing).any()
        if is_refuted and not np.ptp(order):
            yield Witness(goal.side * w, level, rank), np.inf


def _shortened(w: Array, scale: decimal.Decimal) -> Array:
    unit = decimal.Decimal(1).scaleb(scale.adjusted() - _DIGITS_KEPT)
    return np.array([(each / unit).to_integral_value() * unit for each in w], object)


def _with_new_levels(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Under a pull for each unit of time, what is pulled is nearly the gain (Blackwell, 1962)."""
    process, side = goal.process, goal.side
    free = np.ones(process.table.n_states, bool)
    equation = Equation(process, side, goal.rows, arithmetic, free, per_time=True)
    equation = replace(equation, flat=equation.takes_time())  # The level is the others' margin.
    w = _first_vector(goal, arithmetic)
    gain = arithmetic.cast(_first_gains(goal))
    for _ in range(_ROUNDS):
        anchor = w
        w = equation.solve(anchor, arithmetic.damping, arithmetic.add(w, gain / arithmetic.damping))
        gain = arithmetic.damping * arithmetic.subtract(w, anchor)
        rooms = _rooms(goal, gain, arithmetic)
        scale = np.abs(gain).max() + arithmetic.cast(process.table.largest_reward)
        noise = arithmetic.slack * scale
        room = rooms[rooms > noise].min(initial=scale)
        group = _groups(gain, min(room / 4, arithmetic.resolution * scale))
        gain = _greatest_of_group(gain, group)
        level = _raised(gain, room / 2, arithmetic)
        claim = -_greatest_of_group(-side * goal.claim, group)
        level = _capped(level, claim, arithmetic)
        yield Witness(side * w, side * level), _miss(rooms, scale)


def _first_gains(goal: Goal) -> Floats:
    """Return the oriented claims, made equal where they nearly are."""
    claim = goal.side * goal.claim
    is_claimed = np.isfinite(claim)
    if not is_claimed.any():
        return np.zeros(len(claim))
    claim = np.where(is_claimed, claim, np.median(claim[is_claimed]))
    return _greatest_of_group(claim, _groups(claim, _SAME_VALUE * np.abs(claim).max()))


def _rooms(goal: Goal, bound: Array, arithmetic: Arithmetic) -> Array:
    """Return how far the claims lie above these oriented bounds. Only a mean has a start's."""
    is_claimed = np.isfinite(goal.claim)
    rooms = arithmetic.cast(goal.side * goal.claim[is_claimed]) - bound[is_claimed]
    process = goal.process
    if goal.start is None or not np.isfinite(goal.start) or is_claimed.any():
        return rooms
    chances = arithmetic.cast(process.initial)
    mean = (chances * bound[: len(chances)]).sum() / chances.sum()
    return np.append(rooms, arithmetic.cast(goal.side * goal.start) - mean)


def _miss(rooms: Array, scale: Array) -> float:
    return float(-rooms.min(initial=0) / scale) if scale else 0.0


def _groups(values: Array, gap: Array) -> Ints:
    """Number the values in rising order, so that those within ``gap`` of each other share one."""
    order = np.argsort(values, kind="stable")
    opens = np.diff(values[order]) > gap
    return scattered(len(values), order, np.append(0, np.cumsum(opens)), 0)


def _greatest_of_group(values: Array, group: Ints) -> Array:
    greatest = np.full(group.max() + 1, values.min(), values.dtype)
    np.maximum.at(greatest, group, values)
    return greatest[group]


def _raised(level: Array, room: Array, arithmetic: Arithmetic) -> Array:
    """Raise by a strictly concave amount, so that a level which held on average now falls."""
    span = level.max() - level.min()
    if not span:
        return arithmetic.add(arithmetic.vector(level), 0 * level + room)
    share = (level - level.min()) / span
    bulge = min(room, span / 2) * share * (1 - share)
    return arithmetic.add(arithmetic.vector(level), room + 2 * bulge)


def _capped(vector: Array, cap: Floats, arithmetic: Arithmetic) -> Array:
    is_finite = np.isfinite(cap)
    capping = arithmetic.vector(arithmetic.cast(np.where(is_finite, cap, 0.0)))
    return np.where(is_finite & (arithmetic.subtract(vector, capping) > 0), capping, vector)


def _first_vector(goal: Goal, arithmetic: Arithmetic) -> Array:
    guess = np.zeros(len(goal.claim)) if goal.guess is None else goal.side * goal.guess
    return arithmetic.vector(arithmetic.cast(guess))


# Totals and discounted values.


def _infinities(goal: Goal) -> Floats:
    """Return −1 where a state is claimed to be lost, 1 where it has no bound, and otherwise 0."""
    own = None if goal.own is None or not isinstance(goal, TotalGoal) else goal.own.level
    return np.zeros(len(goal.claim)) if own is None else goal.side * own


def _ranks_of_lost(goal: Goal) -> Ints:
    is_lost = _infinities(goal) < 0
    if not is_lost.any():
        return np.zeros(len(is_lost), np.int64)
    alive = _marked_rows(goal) & is_lost[goal.process.table.row_state]
    return ranks_within(goal.process, goal.side, alive, is_lost.astype(np.int64))


def _with_ranks_of_totals(goal: Goal, witness: Witness) -> Witness:
    """Rank the lost states, and the finite ones by the rows that do not hold strictly."""
    process = goal.process
    infinity = _infinities(goal)
    rank = _ranks_of_lost(goal)
    grade = grades_of_totals(infinity, rank)
    u = Numbers.of(witness.potential)
    inequality = Inequality(
        process, goal.side, u, u, None, None if grade is None else (grade, grade)
    )
    rows = goal.rows[infinity[process.table.row_state[goal.rows]] == 0]
    excess = inequality.excess(rows)
    if u.is_decimal:
        excess = np.array([inequality.sign(row) for row in rows.tolist()])
    ties = scattered(process.table.n_rows, rows, ~(excess < 0), False)
    of_ties = ranks_of_attractor(
        Graph(process.table), ties, infinity.astype(int), ignores_exits=True
    )
    return replace(witness, rank=np.where(infinity == 0, of_ties, rank))


def _sums(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Solve with a margin on each outcome, except within the regions where the process can rest."""
    process, side = goal.process, goal.side
    infinity = _infinities(goal)
    is_finite = infinity == 0
    w = _first_vector(goal, arithmetic)
    if isinstance(goal, EndingGoal):
        w = _from_below(goal, arithmetic)
    closeness = arithmetic.cast(_SAME_VALUE)
    for turn in range(_ROUNDS):
        pull = arithmetic.damping
        if turn == 0 and isinstance(arithmetic, TwoFloats):
            pull = arithmetic.cast(_FIRST_PULL)
        of_lost, rank = _lost(goal, arithmetic, pull)
        grade = grades_of_totals(infinity, rank)
        equation = Equation(process, side, goal.rows, arithmetic, is_finite, grade)
        w = _with_margins(goal, equation, w, closeness)
        closeness = closeness if turn == 0 and goal.guess is None else arithmetic.slack

        values = arithmetic.rounded(w)
        scale = np.abs(values).max() + arithmetic.cast(process.table.largest_reward)
        miss = _miss(_rooms(goal, values, arithmetic), scale) if turn else 0.0
        bound = np.where(is_finite, _capped(w, side * goal.claim, arithmetic), of_lost)
        witness = Witness(side * bound, side * infinity if infinity.any() else None, rank)
        yield witness, miss
        is_capped = (bound != w)[..., is_finite].any()
        if is_capped and isinstance(goal, TotalGoal) and not process.is_game and not miss:
            yield _with_ranks_of_totals(goal, witness), miss


def _with_margins(goal: Goal, equation: Equation, w: Array, closeness: Array) -> Array:
    process, table, arithmetic = goal.process, equation.table, equation.arithmetic
    if not isinstance(goal, TotalGoal):
        no_outcome = np.zeros(table.n_outcomes, bool)
        return replace(equation, flat=no_outcome).solve(w, arithmetic.damping * arithmetic.slack)

    source = table.sources()
    is_flat = (table.rewards() == 0) & equation.free[source] & equation.free[table.successor]
    if process.reward_rates is not None:
        is_flat &= np.repeat(process.reward_rates[goal.rows] == 0, np.diff(table.row_ptr))
    if process.is_game:
        step = arithmetic.subtract(w[..., table.successor], w[..., source])
        is_flat &= np.abs(step) <= closeness * np.abs(arithmetic.rounded(w)[source])
    region, flat = resting_regions(process, table, is_flat)

    may_rest = scattered(table.n_states, source[flat], flat[flat], False)
    if isinstance(goal, EndingGoal):
        may_rest = goal.resting
    is_negative = may_rest & (arithmetic.rounded(w) < 0)
    w = _level_within(np.where(is_negative, 0 * w, w), region, arithmetic)
    w = replace(equation, flat=flat).solve(w, arithmetic.damping)
    is_negative = may_rest & (arithmetic.rounded(w) < 0)
    return _level_within(np.where(is_negative, 0 * w, w), region, arithmetic)


def _level_within(w: Array, region: Ints, arithmetic: Arithmetic) -> Array:
    """Give all states of a region the greatest of their values."""
    by_value = np.argsort(Numbers.of(w).order(), kind="stable")
    highest = np.zeros(region.max() + 1, int)
    highest[region[by_value]] = by_value
    return w[..., highest[region]]


def _from_below(goal: EndingGoal, arithmetic: Arithmetic) -> Array:
    """Return the values of a policy that ends. Higher ones could be held up by an idle cycle."""
    graph = Graph(goal.process.table)
    resting = np.flatnonzero(goal.resting)
    _, rows = graph.backward_search(resting, np.zeros(len(resting)), _marked_rows(goal))
    equation = Equation(goal.process, goal.side, rows[rows >= 0], arithmetic, rows >= 0)
    w = _first_vector(goal, arithmetic)
    return equation.solve(w, arithmetic.damping) if (rows >= 0).any() else w


def _lost(goal: Goal, arithmetic: Arithmetic, pull: Array) -> tuple[Array, Ints]:
    """Return a potential and ranks for the lost states. In a game, their gains rank them."""
    process = goal.process
    infinity = _infinities(goal)
    is_lost = infinity < 0
    zero = arithmetic.vector(arithmetic.cast(np.zeros(len(is_lost))))
    if not is_lost.any():
        return zero, np.zeros(len(is_lost), np.int64)

    rows = goal.rows[is_lost[process.table.row_state[goal.rows]]]
    if not process.is_game:
        rank = _ranks_of_lost(goal)
        equation = Equation(
            process, goal.side, rows, arithmetic, is_lost, grades_of_totals(infinity, rank)
        )
        return equation.solve(zero, pull, until_strict=True), rank

    grade = (infinity > 0) * GRADES_PER_LEVEL
    w = Equation(process, goal.side, rows, arithmetic, is_lost, grade).solve(zero, pull)
    gain = pull * arithmetic.rounded(w)
    gap = np.sqrt(pull) * np.abs(gain).max()
    return w, _groups(gain, gap).astype(np.int64)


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
        bound[time] = np.minimum(best[: bound.shape[1]], goal.side * goal.claim[time])
    return Witness(goal.side * bound)
