"""Witnesses for the *lost* states, whose total is −∞ when oriented."""

from collections import deque
from collections.abc import Iterator
from itertools import repeat

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints
from rsmdp.certificates._arithmetic import Arithmetic, Array, TwoFloats
from rsmdp.certificates._attempts import groups, marked_rows
from rsmdp.certificates._equation import Equation
from rsmdp.certificates._ranks import ranks_within
from rsmdp.checking import (
    FINITE_RANK,
    GRADES_PER_LEVEL,
    Goal,
    Inequality,
    Numbers,
    TotalGoal,
    grades_of_totals,
)

# Lost states need only a negative gain, so they are first solved with this pull, which is easier.
_FIRST_PULL = 1e-5
# Where linear solves are slow the states mix well, and so this many sweeps are often enough.
_SWEEPS = 200


def infinities_of(goal: Goal) -> Floats:
    """Return −1 where a state is claimed to be lost, 1 where it has no bound, and otherwise 0."""
    own = None if goal.own is None or not isinstance(goal, TotalGoal) else goal.own.level
    return np.zeros(len(goal.claim)) if own is None else goal.side * own


def ranks_of_lost(goal: Goal) -> Ints:
    """Rank the lost states by the graph, which will do where nature has no choice."""
    is_lost = infinities_of(goal) < 0
    if not is_lost.any():
        return np.zeros(len(is_lost), np.int64)
    alive = marked_rows(goal) & is_lost[goal.process.table.row_state]
    return ranks_within(goal.process, goal.side, alive, is_lost.astype(np.int64))


def losses(goal: Goal, arithmetic: Arithmetic) -> Iterator[tuple[Array, Ints]]:
    """Yield a potential and ranks for the lost states: perhaps a quick try, and then the best."""
    if isinstance(arithmetic, TwoFloats):
        yield _with_pull(goal, arithmetic, arithmetic.cast(_FIRST_PULL))
    w, rank = _with_pull(goal, arithmetic, arithmetic.damping)
    if goal.process.is_game and (infinities_of(goal) < 0).any():
        rank = _mended(goal, w, rank)
    yield from repeat((w, rank))


def _with_pull(goal: Goal, arithmetic: Arithmetic, pull: Array) -> tuple[Array, Ints]:
    """In a game, the gains rank the lost states."""
    process = goal.process
    infinity = infinities_of(goal)
    is_lost = infinity < 0
    zero = arithmetic.vector(arithmetic.cast(np.zeros(len(is_lost))))
    if not is_lost.any():
        return zero, np.zeros(len(is_lost), np.int64)

    rows = goal.rows[is_lost[process.table.row_state[goal.rows]]]
    if not process.is_game:
        rank = ranks_of_lost(goal)
        equation = Equation(
            process, goal.side, rows, arithmetic, is_lost, grades_of_totals(infinity, rank)
        )
        start = equation.swept(zero, _SWEEPS) if isinstance(arithmetic, TwoFloats) else zero
        return equation.solve(start, pull, until_strict=True), rank

    grade = (infinity > 0) * GRADES_PER_LEVEL
    w = Equation(process, goal.side, rows, arithmetic, is_lost, grade).solve(zero, pull)
    gain = pull * arithmetic.rounded(w)
    gap = np.sqrt(pull) * np.abs(gain).max()
    return w, groups(gain, gap).astype(np.int64)


def _mended(goal: Goal, w: Array, rank: Ints) -> Ints:
    """Rank anew the lost states whose rows fail, if that makes them hold.

    A state that reaches its loss only by a rare outcome has a gain too small to rank it by.
    """
    is_lost = infinities_of(goal) < 0
    ranking = _Ranking(goal, w, rank)
    left = ranking.withdraw(is_lost)
    while left.any():
        before = left
        left = ranking.together(ranking.one_by_one(left))
        if np.array_equal(left, before):
            return rank
    return np.where(is_lost, ranking.grade, rank)


class _Ranking:
    """The grades so far. A lost state without a rank has the grade of the finite ones."""

    def __init__(self, goal: Goal, w: Array, rank: Ints) -> None:
        grade = grades_of_totals(infinities_of(goal), rank)
        assert grade is not None
        self.grade = grade
        self._table = goal.process.table
        self._counts = marked_rows(goal)
        self._into = Graph(self._table).reverse
        self._highest = int(rank.max())
        u = Numbers.of(goal.side * w)
        self._inequality = Inequality(goal.process, goal.side, u, u, None, (grade, grade))

    def withdraw(self, ranked: Bools) -> Bools:
        """Take the rank from those that fail, and from those that then do. Mark them all."""
        withdrawn = np.zeros(len(ranked), bool)
        waiting = deque(np.flatnonzero(ranked).tolist())
        while waiting:
            state = waiting.popleft()
            if ranked[state] and not withdrawn[state] and not self._holds(state):
                withdrawn[state] = True
                self.grade[state] = FINITE_RANK
                waiting.extend(self._predecessors(state))
        return withdrawn

    def one_by_one(self, unranked: Bools) -> Bools:
        """Give the next rank to any state that holds with it. Mark those that are left."""
        left = unranked.copy()
        waiting = deque(np.flatnonzero(left).tolist())
        while waiting:
            state = waiting.popleft()
            if not left[state]:
                continue
            self.grade[state] = self._highest + 1
            if self._holds(state):
                self._highest += 1
                left[state] = False
                waiting.extend(self._predecessors(state))
            else:
                self.grade[state] = FINITE_RANK
        return left

    def together(self, unranked: Bools) -> Bools:
        """Give the next rank to all those that hold with it at once. Mark the others."""
        self._highest += 1
        self.grade[unranked] = self._highest
        return self.withdraw(unranked)

    def _holds(self, state: int) -> bool:
        rows = range(*self._table.state_ptr[state : state + 2].tolist())
        return all(self._inequality.sign(row) < 0 for row in rows if self._counts[row])

    def _predecessors(self, state: int) -> list[int]:
        ptr, rows = self._into
        return np.unique(self._table.row_state[rows[ptr[state] : ptr[state + 1]]]).tolist()
