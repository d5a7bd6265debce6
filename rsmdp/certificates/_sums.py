"""Witnesses for totals and discounted values."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Bools, Graph, Ints, scattered
from rsmdp.certificates._arithmetic import Arithmetic, Array, Decimals
from rsmdp.certificates._attempts import (
    ROUNDS,
    SAME_VALUE,
    Attempt,
    capped,
    first_vector,
    level_within,
    marked_rows,
    miss_of,
    rooms_of,
)
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._losses import infinities_of, losses, ranks_of_lost
from rsmdp.certificates._ranks import ranks_of_attractor, resting_regions
from rsmdp.checking import EndingGoal, Goal, Inequality, Numbers, TotalGoal, grades_of_totals
from rsmdp.solutions import Witness

# A value that shrinks to this share of itself in one round is only what the pull leaves of a 0.
_VANISHING = 1e-6


def with_ranks_of_totals(goal: Goal, witness: Witness) -> Witness:
    """Rank the lost states, and the finite ones by the rows that do not hold strictly."""
    process = goal.process
    infinity = infinities_of(goal)
    rank = ranks_of_lost(goal)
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


def search_sums(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Solve with a margin on each outcome, except within the regions where the process can rest."""
    process, side = goal.process, goal.side
    infinity = infinities_of(goal)
    is_finite = infinity == 0
    level = side * infinity if infinity.any() else None
    w = first_vector(goal, arithmetic)
    if isinstance(goal, EndingGoal):
        w = _from_below(goal, arithmetic)
    closeness = arithmetic.cast(SAME_VALUE)

    for turn, (of_lost, rank) in zip(range(ROUNDS), losses(goal, arithmetic), strict=False):
        equation = _equation_of(goal, arithmetic, grades_of_totals(infinity, rank))
        if turn == 0 and isinstance(arithmetic, Decimals):
            w = _from_the_policy(goal, equation, w)
        before = np.abs(arithmetic.rounded(w))
        w = _with_margins(goal, equation, w, closeness)
        if turn:
            is_zero = np.abs(arithmetic.rounded(w)) < arithmetic.cast(_VANISHING) * before
            w = np.where(is_zero, 0 * w, w)
        closeness = closeness if turn == 0 and goal.guess is None else arithmetic.slack

        values = arithmetic.rounded(w)
        scale = np.abs(values).max() + arithmetic.cast(process.table.largest_reward)
        miss = miss_of(rooms_of(goal, values, arithmetic), scale) if turn else 0.0
        bound = np.where(is_finite, capped(w, side * goal.claim, arithmetic), of_lost)
        witness = Witness(side * bound, level, rank * ~is_finite)
        yield witness, miss
        is_capped = (bound != w)[..., is_finite].any()
        if is_capped and isinstance(goal, TotalGoal) and not process.is_game and not miss:
            yield with_ranks_of_totals(goal, witness), miss


def _equation_of(goal: Goal, arithmetic: Arithmetic, grade: Ints | None) -> Equation:
    """Return the equation of the finite states. With a share of room, the claims shape it."""
    free = infinities_of(goal) == 0
    equation = Equation(goal.process, goal.side, goal.rows, arithmetic, free, grade)
    if not arithmetic.share_of_room or goal.guess is None:
        return equation
    room = np.where(np.isfinite(goal.claim), goal.side * (goal.claim - goal.guess), 0.0)
    margin = arithmetic.share_of_room * room.clip(min=0)
    return replace(equation, free=free & ~_are_surely_zero(goal), margin=margin)


def _are_surely_zero(goal: Goal) -> Bools:
    """Mark the states whose bound shows that no rounding has touched their 0, and the sink."""
    table = goal.process.table
    is_zero = (goal.guess == 0) & (np.abs(goal.claim) <= EPS**2 * table.largest_reward)
    is_zero[-1] |= table.n_states == len(goal.process.initial) + 1
    return is_zero


def _from_the_policy(goal: Goal, equation: Equation, w: Array) -> Array:
    """Return the values of the solution's policy. Rounded ones may favour an endless loss."""
    if goal.guess_rows is None or len(goal.guess_rows) == len(goal.rows):
        return w
    return replace(equation, rows=goal.guess_rows).solve(w, equation.arithmetic.damping)


def _with_margins(goal: Goal, equation: Equation, w: Array, closeness: Array) -> Array:
    process, table, arithmetic = goal.process, equation.table, equation.arithmetic
    if not isinstance(goal, TotalGoal):
        no_outcome = np.zeros(table.n_outcomes, bool)
        return replace(equation, flat=no_outcome).solve(w, arithmetic.damping * arithmetic.slack)

    source = table.sources()
    is_finite = infinities_of(goal) == 0
    is_flat = (table.rewards() == 0) & is_finite[source] & is_finite[table.successor]
    if process.reward_rates is not None:
        is_flat &= np.repeat(process.reward_rates[goal.rows] == 0, np.diff(table.row_ptr))
    if process.is_game:
        step = arithmetic.subtract(w[..., table.successor], w[..., source])
        is_flat &= goal.side * goal.claim[source] >= 0  # Elsewhere nature must not let it rest.
        is_flat &= np.abs(step) <= closeness * np.abs(arithmetic.rounded(w)[source])
    region, flat = resting_regions(process, table, is_flat)

    may_rest = scattered(table.n_states, source[flat], flat[flat], False)
    if isinstance(goal, EndingGoal):
        may_rest = goal.resting
    is_negative = may_rest & (arithmetic.rounded(w) < 0)
    w = level_within(np.where(is_negative, 0 * w, w), region)
    w = replace(equation, flat=flat).solve(w, arithmetic.damping)
    is_negative = may_rest & (arithmetic.rounded(w) < 0)
    return level_within(np.where(is_negative, 0 * w, w), region)


def _from_below(goal: EndingGoal, arithmetic: Arithmetic) -> Array:
    """Return the values of a policy that ends. Higher ones could be held up by an idle cycle."""
    graph = Graph(goal.process.table)
    resting = np.flatnonzero(goal.resting)
    _, rows = graph.backward_search(resting, np.zeros(len(resting)), marked_rows(goal))
    equation = Equation(goal.process, goal.side, rows[rows >= 0], arithmetic, rows >= 0)
    w = first_vector(goal, arithmetic)
    return equation.solve(w, arithmetic.damping) if (rows >= 0).any() else w
