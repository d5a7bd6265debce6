"""Witnesses for totals and discounted values."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, Ints, scattered
from rsmdp.certificates._arithmetic import Arithmetic, Array, Decimals, TwoFloats
from rsmdp.certificates._attempts import (
    ROUNDS,
    SAME_VALUE,
    Attempt,
    capped,
    first_vector,
    groups,
    marked_rows,
    miss_of,
    rooms_of,
)
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._ranks import ranks_of_attractor, ranks_within, resting_regions
from rsmdp.checking import (
    GRADES_PER_LEVEL,
    EndingGoal,
    Goal,
    Inequality,
    Numbers,
    TotalGoal,
    grades_of_totals,
)
from rsmdp.solutions import Witness

# Lost states need only a negative gain, so they are first solved with this pull, which is easier.
_FIRST_PULL = 1e-5
# A value that shrinks to this share of itself in one round is only what the pull leaves of a 0.
_VANISHING = 1e-6


def _infinities(goal: Goal) -> Floats:
    """Return −1 where a state is claimed to be lost, 1 where it has no bound, and otherwise 0."""
    own = None if goal.own is None or not isinstance(goal, TotalGoal) else goal.own.level
    return np.zeros(len(goal.claim)) if own is None else goal.side * own


def _ranks_of_lost(goal: Goal) -> Ints:
    is_lost = _infinities(goal) < 0
    if not is_lost.any():
        return np.zeros(len(is_lost), np.int64)
    alive = marked_rows(goal) & is_lost[goal.process.table.row_state]
    return ranks_within(goal.process, goal.side, alive, is_lost.astype(np.int64))


def with_ranks_of_totals(goal: Goal, witness: Witness) -> Witness:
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


def search_sums(goal: Goal, arithmetic: Arithmetic) -> Iterator[Attempt]:
    """Solve with a margin on each outcome, except within the regions where the process can rest."""
    process, side = goal.process, goal.side
    infinity = _infinities(goal)
    is_finite = infinity == 0
    w = first_vector(goal, arithmetic)
    if isinstance(goal, EndingGoal):
        w = _from_below(goal, arithmetic)
    closeness = arithmetic.cast(SAME_VALUE)
    for turn in range(ROUNDS):
        pull = arithmetic.damping
        if turn == 0 and isinstance(arithmetic, TwoFloats):
            pull = arithmetic.cast(_FIRST_PULL)
        of_lost, rank = _lost(goal, arithmetic, pull)
        grade = grades_of_totals(infinity, rank)
        equation = Equation(process, side, goal.rows, arithmetic, is_finite, grade)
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
        level = side * infinity if infinity.any() else None
        witness = Witness(side * bound, level, rank * ~is_finite)
        yield witness, miss
        is_capped = (bound != w)[..., is_finite].any()
        if is_capped and isinstance(goal, TotalGoal) and not process.is_game and not miss:
            yield with_ranks_of_totals(goal, witness), miss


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
    is_flat = (table.rewards() == 0) & equation.free[source] & equation.free[table.successor]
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
    _, rows = graph.backward_search(resting, np.zeros(len(resting)), marked_rows(goal))
    equation = Equation(goal.process, goal.side, rows[rows >= 0], arithmetic, rows >= 0)
    w = first_vector(goal, arithmetic)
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
    return w, groups(gain, gap).astype(np.int64)
