"""Strategy iteration (Hoffman and Karp, 1966), with a bound from each side.

A policy earns at least its value against nature's best response. No policy earns more than the
optimum against one fixed choice of nature. Improving one step at a time can stall at ties, such as
a choice between waiting and going on. A discount near 1 breaks them the right way (Blackwell,
1962), so the search starts again from such solutions until the bounds meet.

The search takes nature's weights as they are rounded. At its end each side is solved once more,
with every weight moved outward by its error.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, Table, difference, first_least, gather_ranges
from rsmdp.measures import Entropic, Expectation, RiskMeasure
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria.discounted import find_values
from rsmdp.solvers.criteria.games._choices import Choices, Position, Rules, Scores
from rsmdp.solvers.criteria.games._response import Response, best_response
from rsmdp.solvers.operators import aversion_of

# One minus each discount to start again from. Beyond these, a step is lost in the values' rounding.
_IMPATIENCE = 1e-3, 1e-6, 1e-9
# Those solves only suggest strategies, so they get no more sweeps than this.
_SWEEPS_FOR_A_START = 2000
# Each player improves as policy iteration does, in a handful of steps on all but contrived models.
_MOST_IMPROVEMENTS = 200
_MOST_REPLIES = 30
#: The ordinary models are solved to one of these.
_TOLS = 1e-10, 1e-12, 1e-14


class Result(NamedTuple):
    """Bounds and a policy, with the values by which it was chosen."""

    found: Bounded[Floats]
    rows: Ints
    w: Floats


def game_tol(tol: float) -> float:
    """Return the ``tol`` of the ordinary models in a game that is solved to ``tol``."""
    return next((each for each in _TOLS if each <= tol / 16), _TOLS[-1])


def solve_game(table: Table, measure: RiskMeasure, rules: Rules, w: Floats) -> Result:
    """Solve a table without termination, from the guess ``w``."""
    if table.ambiguity is not None and table.ambiguity.optimistic:  # Both are on one side.
        return _solve_together(Choices(table, None, measure), rules, w)

    if aversion_of(measure) is None:
        choices = Choices(table, measure, Expectation())
    else:
        choices = Choices(table, None, measure)
    search = _StrategyIteration(choices, rules)
    is_over = search.run(choices.at(choices.outcomes(w)), None)
    for impatience in _IMPATIENCE:
        if is_over or rules.monitor.left < 1:
            break
        w = patient_values(table, measure, impatience, w, rules.monitor)
        outcomes = choices.outcomes(w)
        weights = choices.at(outcomes)
        greedy = first_least(-choices.worth(weights, outcomes), table.state_ptr)
        is_over = search.run(weights, greedy)
    return search.result()


def _solve_together(choices: Choices, rules: Rules, w: Floats) -> Result:
    """Maximise over the policy and nature's choices alike."""
    response = best_response(choices, rules, choices.at(choices.outcomes(w)))
    position = response.position
    weights = choices.rounded(response.weights, position, rules.by_order, -1)
    followed = choices.table.with_probabilities(weights).follow(position.rows)
    lower = np.minimum(position.found.lower, rules.solve(followed, choices.measure).found.lower)
    found = Bounded(position.found.value, lower, response.proven(rules))
    return Result(found, position.rows, position.whole_w)


def patient_values(
    table: Table, measure: RiskMeasure, impatience: float, w: Floats, monitor: Monitor
) -> Floats:
    """Return the values under a discount of ``1 − impatience``, roughly if need be."""
    own = Monitor(_SWEEPS_FOR_A_START)
    discount = 1 - impatience
    values = find_values(table, measure, discount, _TOLS[1], own, w)
    monitor.add(int(min(own.count, monitor.left)), np.inf)
    return values.potentials[0] if values.potentials else discount * values.found.value


class _StrategyIteration:
    """The best policy so far, the least upper bound so far, and the policies that were tried."""

    def __init__(self, choices: Choices, rules: Rules) -> None:
        self._choices = choices
        self._rules = rules
        self._best: Position | None = None
        self._best_response: Response | None = None
        self._upper = np.full(choices.table.n_states, np.inf)
        #: The choices of nature that give ``_upper`` in some state, each with its solution.
        self._replies: list[tuple[Position, Floats]] = []
        self._tried: set[int] = set()

    def run(self, weights: Floats, rows: Ints | None) -> bool:
        """Let the players improve in turn. Return False if they stall before the search is over."""
        choices, rules = self._choices, self._rules
        for _ in range(_MOST_IMPROVEMENTS):
            reply, solved, weights = _improved_nature(choices, rules, weights)
            self._keep(reply, solved)
            if self._best is not None and (self._is_closed() or rules.monitor.left < 1):
                return True

            if rows is None or _fingerprint(rows) in self._tried:
                rows = reply.rows
            if _fingerprint(rows) in self._tried:
                return False
            self._tried.add(_fingerprint(rows))

            position, weights, response = _guaranteed(choices, rules, rows, weights)
            if self._best is None or self._open_gaps(position) <= self._open_gaps(self._best):
                self._best = position
                self._best_response = response
            if self._is_closed():
                return True
            rows = _improved_policy(choices, position, weights)
        return False

    def result(self) -> Result:
        """Return the best policy, with bounds that include the rounding of nature's weights."""
        assert self._best is not None
        assert self._best_response is not None
        value = self._bounds(self._best).value
        lower = 0.0 - self._best_response.proven(self._rules)
        upper = np.full(len(lower), np.inf)
        for reply, weights in reversed(self._replies):
            upper = np.minimum(upper, _proven_upper(self._choices, self._rules, reply, weights))
            if self._rules.is_closed(Bounded(value, lower, upper)).all():
                break
        found = Bounded(value.clip(lower, upper), lower, upper)
        return Result(found, self._best.rows, self._best.whole_w)

    def _keep(self, reply: Position, weights: Floats) -> None:
        self._upper = np.minimum(self._upper, reply.found.upper)
        replies = [*self._replies, (reply, weights)]
        self._replies = [each for each in replies if self._gives_upper(each[0])]

    def _gives_upper(self, reply: Position) -> bool:
        upper = reply.found.upper
        return bool(((upper == self._upper) & (upper < np.inf)).any())

    def _is_closed(self) -> bool:
        assert self._best is not None
        return bool(self._rules.is_closed(self._bounds(self._best)).all())

    def _bounds(self, position: Position) -> Bounded[Floats]:
        value, lower, _ = position.found
        return Bounded(value.clip(lower, self._upper), lower, self._upper)

    def _open_gaps(self, position: Position) -> tuple[int, float]:
        """Count the bounds that are still apart; and the less they add up to, the better."""
        found = self._bounds(position)
        gaps = difference(found.upper, found.lower)[~self._rules.is_closed(found)]
        return len(gaps), float(np.arctan(gaps).sum())


def _fingerprint(rows: Ints) -> int:
    return hash(rows.astype(np.int64).tobytes())


def _proven_upper(choices: Choices, rules: Rules, reply: Position, weights: Floats) -> Floats:
    """Bound the optimum against the exact choice of nature that ``weights`` stand for."""
    rounded = choices.rounded(weights, reply, rules.by_order, 1)
    if np.array_equal(rounded, weights):
        return reply.found.upper
    again = rules.solve(choices.table.with_probabilities(rounded), choices.measure)
    return np.maximum(reply.found.upper, again.found.upper)


def _improved_nature(
    choices: Choices, rules: Rules, weights: Floats
) -> tuple[Position, Floats, Floats]:
    """Improve nature's choice against the best policy for it, while single steps show how.

    Returns the last solution, the weights that it is of, and those to go on from.
    """
    for _ in range(_MOST_REPLIES):
        solved = weights
        position = rules.solve(choices.table.with_probabilities(weights), choices.measure)
        chosen = choices.against(position, rules.by_order)
        before = _scores_within_bounds(choices, weights, position)
        can_fall = position.found.upper[choices.table.row_state] > -np.inf
        is_worse = before.beats(choices.scores(chosen, position)) & can_fall
        weights = np.where(choices.for_outcomes(is_worse), chosen, weights)
        if rules.monitor.left < 1 or not is_worse[position.rows].any():
            break
    return position, solved, weights


def _scores_within_bounds(choices: Choices, weights: Floats, position: Position) -> Scores:
    """Return `Choices.scores`, with the width of the bounds as a further error."""
    scores = choices.scores(weights, position)
    gap = difference(position.found.upper, position.found.lower)
    gap = np.where((position.level == 0) & (gap < np.inf), gap, 0)
    mean_gap = choices.sums(weights * gap[choices.table.successor])
    return scores._replace(worth_error=scores.worth_error + mean_gap)


def _guaranteed(
    choices: Choices, rules: Rules, rows: Ints, weights: Floats
) -> tuple[Position, Floats, Response]:
    """Return a policy's value against nature's best, nature's choice in all rows, and its side."""
    _, own_outcomes = gather_ranges(choices.table.row_ptr, rows)
    aversion = aversion_of(choices.measure)
    measure = Entropic(aversion=-aversion) if aversion else choices.measure
    nature = replace(choices, table=choices.table.follow(rows)).from_natures_side(measure)
    response = best_response(nature, rules, weights[own_outcomes])
    position = response.position.negated()._replace(rows=rows)
    weights = choices.against(position, rules.by_order).copy()
    weights[own_outcomes] = response.weights
    return position, weights, response


def _improved_policy(choices: Choices, position: Position, weights: Floats) -> Ints:
    """Switch only to rows that are better beyond doubt, since a tie may lead in a circle."""
    table = choices.table
    scores = _scores_within_bounds(choices, weights, position)
    own = scores.of_rows(position.rows[table.row_state])
    is_better = scores.beats(own)
    can_rise = np.logical_or.reduceat(scores.rises_above(own), table.state_ptr[:-1])
    merit = np.where(can_rise[table.row_state], scores.rise, scores.worth)
    best = first_least(np.where(is_better, -merit, np.inf), table.state_ptr)
    return np.where(is_better[best], best, position.rows)
