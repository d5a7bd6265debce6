"""Witnesses for the long run."""

import decimal
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, Table
from rsmdp.certificates._arithmetic import Arithmetic, Array, Decimals, TwoFloats, two_product
from rsmdp.certificates._attempts import (
    ROUNDS,
    Attempt,
    capped,
    first_vector,
    greatest_of_group,
    groups,
    groups_of_claims,
    level_within,
    marked_rows,
    miss_of,
    rooms_of,
)
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._ranks import ranks_within, resting_regions
from rsmdp.checking import GRADES_PER_LEVEL, AverageGoal, Goal, Numbers, level_with_restart
from rsmdp.solutions import Witness

# A potential is first offered with only this many digits below those of the gain.
_DIGITS_KEPT = 25
# With more outcomes, decimals that are too short for the claimed levels are not tried on others.
_FEW_OUTCOMES = 1000
# A level that must fall does so by this share of its room a step.
_FALL = 1e-7
# Levels that are moved out to their claims stop this far along the way, for rounding.
_SHARE_OF_THE_WAY = 0.99


def completed_certificate(goal: AverageGoal, witness: Witness) -> Iterator[Witness]:
    """A `Certificate` has no ranks, and its potential at a restart is only nearly right."""
    process = goal.process
    with np.errstate(all="ignore"):
        numbers = [
            Numbers.of(each) for each in (witness.potential, witness.level) if each is not None
        ]
    if not all(each.are_finite() for each in numbers):
        return
    yield from _with_ranks(goal, witness)
    level = _claimed_levels(goal) if process.is_timed else None
    if level is not None:
        yield from _with_ranks(goal, replace(witness, level=level))


def _levels_in_time(goal: Goal, clock: float, per_tick: Floats) -> Floats:
    """Return levels within the claims that are related to each other as those per tick are.

    Under risk only their order counts. Under the mean their differences do, so they are scaled
    without rounding, and all moved out alike.
    """
    if goal.process.aversion:
        order = goal.side * Numbers.of(per_tick).order()
        order -= order.min()
        least = np.full(order.max() + 1, np.inf)
        np.minimum.at(least, order, goal.side * level_with_restart(goal))
        return goal.side * np.minimum.accumulate(least[::-1])[::-1][order]

    arithmetic = TwoFloats()
    head, tail = per_tick
    level = goal.side * arithmetic.add(two_product(clock, head), clock * tail)
    room = (goal.side * goal.claim - level[0] - level[1]).min()
    return goal.side * arithmetic.add(level, np.full(len(head), room * _SHARE_OF_THE_WAY))


def _with_ranks(goal: AverageGoal, witness: Witness) -> Iterator[Witness]:
    process = goal.process
    assert witness.level is not None
    order = goal.side * Numbers.of(witness.level).order()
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
    alive = marked_rows(goal)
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
    no_outcome = np.zeros(len(goal.process.starts), bool)
    equation = Equation(goal.process, goal.side, rows, arithmetic, restart, grade, no_outcome)
    with np.errstate(all="ignore"):
        w = w if w.ndim == 2 else arithmetic.vector(w)
        residual = equation.tangent(w, np.zeros(table.n_states)).residual[0]
        return replace(witness, potential=goal.side * arithmetic.add(w, restart * max(residual, 0)))


def search_gains(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Find a potential for the levels that are claimed; failing that, find the levels too."""
    level = _claimed_levels(goal)
    if level is not None:
        is_found = False
        for attempt in _at_levels(goal, level, arithmetic):
            is_found = True
            yield attempt
        is_slow = goal.process.table.n_outcomes > _FEW_OUTCOMES and not is_found
        may_be_averages = goal.process.measure.coherent and np.ptp(np.atleast_2d(level)[0])
        if is_slow and isinstance(arithmetic, Decimals) and not may_be_averages:
            return
    if goal.start == 0 and not np.isfinite(goal.claim).any():  # It may be exact, with no room.
        yield from _at_levels(goal, np.zeros(len(goal.claim)), arithmetic)
    yield from _with_new_levels(goal, arithmetic)


def _claimed_levels(goal: Goal) -> Floats | None:
    if goal.own is not None and not goal.process.is_timed:
        return goal.own.level
    if isinstance(goal, AverageGoal) and goal.ticks is not None:
        return _levels_in_time(goal, *goal.ticks)
    is_claimed = np.isfinite(goal.claim)
    if not is_claimed[: len(goal.process.initial)].all() or not is_claimed[:-1].all():
        return None
    claim = goal.side * (goal.claim if is_claimed.all() else level_with_restart(goal))
    return -goal.side * greatest_of_group(-claim, groups_of_claims(claim))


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
    w = equation.solve(first_vector(goal, arithmetic), arithmetic.damping, until_strict=True)
    failing = equation.failing(w)
    if failing.any():  # The level is no margin for a state that the process only passes through.
        with_margins = replace(equation, flat=np.zeros(equation.table.n_outcomes, bool))
        again = with_margins.solve(w, arithmetic.damping)
        still_failing = equation.failing(again)
        if not still_failing.any():
            w, failing = again, still_failing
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
    flat = equation.takes_time() & ~_passing_outcomes(goal, equation.table)
    equation = replace(equation, flat=flat)  # The level is the margin of those.
    w = first_vector(goal, arithmetic)
    gain = arithmetic.cast(_first_gains(goal))
    for turn in range(ROUNDS):
        anchor = w
        w = equation.solve(anchor, arithmetic.damping, arithmetic.add(w, gain / arithmetic.damping))
        gain = arithmetic.damping * arithmetic.subtract(w, anchor)
        rooms = rooms_of(goal, gain, arithmetic)
        scale = np.abs(gain).max() + arithmetic.cast(process.table.largest_reward)
        noise = arithmetic.slack * scale
        room = rooms[rooms > noise].min(initial=scale)
        group = groups(gain, min(room / 4, arithmetic.resolution * scale))
        gain = greatest_of_group(gain, group)
        level = _raised(gain, room / 2, arithmetic)
        claim = -greatest_of_group(-side * goal.claim, group)
        level = capped(level, claim, arithmetic)
        miss = miss_of(rooms, scale)
        yield Witness(side * w, side * level), miss
        if turn and process.measure.coherent and group.any() and not miss:
            level = _falling(goal, level, room, arithmetic)
            yield Witness(side * w, side * level), miss


def _falling(goal: Goal, level: Array, room: Array, arithmetic: Arithmetic) -> Array:
    """Raise the levels until each step lowers them on average, unless it can go on for ever.

    Along a chain of rare exits, the gains differ by less than any arithmetic can tell.
    """
    unpaid = goal.process.unpaid()
    size = unpaid.table.n_states
    margin = np.full(size, room * arithmetic.cast(_FALL))
    equation = Equation(
        unpaid, goal.side, goal.rows, arithmetic, np.ones(size, bool), margin=margin
    )
    table = equation.table
    step = arithmetic.subtract(level[..., table.successor], level[..., table.sources()])
    region, flat = resting_regions(unpaid, table, step == 0)
    level = replace(equation, flat=flat).solve(level, arithmetic.damping)
    return level_within(level, region)


def _passing_outcomes(goal: Goal, table: Table) -> Bools:
    """Mark the outcomes that keep the gain, on no cycle that does. Their margins cost nothing."""
    group = np.unique(_first_gains(goal), return_inverse=True)[1]
    component = Graph(goal.process.table).strong_components(marked_rows(goal), group)
    source, after = table.sources(), table.successor
    return (group[source] == group[after]) & (component[source] != component[after])


def _first_gains(goal: Goal) -> Floats:
    """Return the oriented claims, made equal where they nearly are."""
    claim = goal.side * goal.claim
    is_claimed = np.isfinite(claim)
    if not is_claimed.any():
        return np.zeros(len(claim))
    claim = np.where(is_claimed, claim, np.median(claim[is_claimed]))
    return greatest_of_group(claim, groups_of_claims(claim))


def _raised(level: Array, room: Array, arithmetic: Arithmetic) -> Array:
    """Raise by a strictly concave amount, so that a level which held on average now falls."""
    span = level.max() - level.min()
    if not span:
        return arithmetic.add(arithmetic.vector(level), 0 * level + room)
    share = (level - level.min()) / span
    bulge = min(room, span / 2) * share * (1 - share)
    return arithmetic.add(arithmetic.vector(level), room + 2 * bulge)
