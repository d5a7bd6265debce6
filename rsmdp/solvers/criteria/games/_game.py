"""Strategy iteration (Hoffman and Karp, 1966), with a bound from each side.

A policy earns at least its value against nature's best response. No policy earns more than the
optimum against one fixed choice of nature. Improving one step at a time can stall at ties, such as
a choice between waiting and going on. A discount near 1 breaks them the right way (Blackwell,
1962), so the search starts again from such solutions until the bounds meet.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, Table, difference, first_least, gather_ranges
from rsmdp.measures import Entropic, Expectation, RiskMeasure
from rsmdp.solvers.algorithms import Monitor
from rsmdp.solvers.criteria._checking import contains, rows_of_rule
from rsmdp.solvers.criteria.discounted import find_values
from rsmdp.solvers.criteria.games._choices import Choices, Position, Rules, beats
from rsmdp.solvers.criteria.games._response import best_response
from rsmdp.solvers.operators import aversion_of

# One minus each discount to start again from. Beyond these, a step is lost in the values' rounding.
_IMPATIENCE = 1e-3, 1e-6, 1e-9
# Those solves only suggest strategies, so they get no more sweeps than this.
_SWEEPS_FOR_A_START = 2000
_MOST_IMPROVEMENTS, _MOST_REPLIES = 200, 30
#: The ordinary models are solved to one of these, so that `verify_game` can repeat a solve.
_TOLS = 1e-10, 1e-12, 1e-14


class Result(NamedTuple):
    """Bounds and a policy, with the values by which it was chosen."""

    found: Bounded
    rows: Ints
    w: Floats


def game_tol(tol: float) -> float:
    return next((each for each in _TOLS if each <= tol / 16), _TOLS[-1])


def solve_game(table: Table, measure: RiskMeasure, rules: Rules, w: Floats) -> Result:
    """Solve a closed table, from the guess ``w``."""
    if table.ambiguity is not None and table.ambiguity.optimistic:  # Both are on one side.
        choices = Choices(table, None, measure)
        position = best_response(choices, rules, choices.at(table.rewards() + choices.steps(w)))[0]
        return Result(position.found, position.rows, position.w)
    is_coherent = aversion_of(measure) is None
    choices = Choices(table, *((measure, Expectation()) if is_coherent else (None, measure)))
    best, upper, tried = None, np.full(table.n_states, np.inf), set()
    for start in _starts(table, measure, w, rules.monitor):
        x = table.rewards() + choices.steps(start)
        weights = choices.at(x)
        rows = None if start is w else first_least(-choices.worth(weights, x), table.state_ptr)
        for _ in range(_MOST_IMPROVEMENTS):
            against, weights = _held_down(choices, rules, weights)
            upper = np.minimum(upper, against.found.upper)
            if best is not None and (_open(best, upper, rules)[0] == 0 or rules.monitor.left < 1):
                return _result(best, upper)
            if rows is None or _key(rows) in tried:
                rows = against.rows
            if _key(rows) in tried:
                break
            tried.add(_key(rows))
            position, weights = _guaranteed(choices, rules, rows, weights)
            if best is None or _open(position, upper, rules) <= _open(best, upper, rules):
                best = position
            if _open(best, upper, rules)[0] == 0:
                return _result(best, upper)
            rows = _improved(choices, position, weights)
    assert best is not None
    return _result(best, upper)


def _key(rows: Ints) -> int:
    return hash(rows.astype(np.int64).tobytes())


def _held_down(choices: Choices, rules: Rules, weights: Floats) -> tuple[Position, Floats]:
    """Improve nature's choice against the best policy for it, while single steps show how."""
    table, counts = choices.table, np.diff(choices.table.row_ptr)
    for turn in range(_MOST_REPLIES):
        position = rules.solve(table.with_probabilities(weights), choices.measure)
        chosen = choices.at(choices.ranking(position, rules.by_order))
        old, new = _keys(choices, weights, position), choices.keys(chosen, position)
        worse = beats(old, new)
        if turn == _MOST_REPLIES - 1 or rules.monitor.left < 1 or not worse[position.rows].any():
            break
        weights = np.where(np.repeat(worse, counts), chosen, weights)
    return position, np.where(np.repeat(worse, counts), chosen, weights)


def _keys(choices: Choices, weights: Floats, position: Position) -> Floats:
    """Return `Choices.keys`, with the width of the bounds as further doubt."""
    keys = choices.keys(weights, position)
    gap = np.where(position.level == 0, difference(position.found.upper, position.found.lower), 0)
    keys[3] += choices.sums(weights * np.where(gap < np.inf, gap, 0)[choices.table.successor])
    return keys


def _starts(table: Table, measure: RiskMeasure, w: Floats, monitor: Monitor) -> Iterator[Floats]:
    yield w
    for impatience in _IMPATIENCE:
        if monitor.left >= 1:
            yield (w := patient_values(table, measure, impatience, w, monitor))


def patient_values(
    table: Table, measure: RiskMeasure, impatience: float, w: Floats, monitor: Monitor
) -> Floats:
    """Return discounted values, roughly if need be."""
    own, discount = Monitor(_SWEEPS_FOR_A_START), 1 - impatience
    values = find_values(table, measure, discount, _TOLS[1], own, w)
    monitor.add(int(min(own.count, monitor.left)), np.inf)
    return values.potentials[0] if values.potentials else discount * values.found.value


def _guaranteed(
    choices: Choices, rules: Rules, rows: Ints, weights: Floats
) -> tuple[Position, Floats]:
    """Return a policy's value against nature's best, and nature's choice in all rows."""
    own, aversion = gather_ranges(choices.table.row_ptr, rows)[1], aversion_of(choices.measure)
    measure = Entropic(aversion=-aversion) if aversion else choices.measure
    nature = replace(choices, table=choices.table.follow(rows)).from_natures_side(measure)
    position, response = best_response(nature, rules, weights[own])
    position = position.negated()._replace(rows=rows)
    weights = choices.at(choices.ranking(position, rules.by_order)).copy()
    weights[own] = response
    return position, weights


def _improved(choices: Choices, position: Position, weights: Floats) -> Ints:
    """Switch only to rows that are better beyond doubt, since a tie may lead in a circle."""
    table, keys = choices.table, _keys(choices, weights, position)
    own = keys[:, position.rows[table.row_state]]
    better, climbs = beats(keys, own), keys[0] - own[0] > keys[1] + own[1]
    climbing = np.logical_or.reduceat(climbs, table.state_ptr[:-1])[table.row_state]
    score = np.where(better, np.where(climbing, keys[0], keys[2]), -np.inf)
    best = first_least(-score, table.state_ptr)
    return np.where(better[best], best, position.rows)


def _open(position: Position, upper: Floats, rules: Rules) -> tuple[int, float]:
    """Count the bounds that are still apart; and the less they add up to, the better."""
    found = _result(position, upper).found
    gaps = difference(found.upper, found.lower)[~rules.is_closed(found)]
    return len(gaps), float(np.arctan(gaps).sum())


def _result(position: Position, upper: Floats) -> Result:
    value, lower, _ = position.found
    return Result(Bounded(value.clip(lower, upper), lower, upper), position.rows, position.w)


def verify_game(table: Table, solution: Any, solve: Callable[[Table, float], Result]) -> bool:
    """Prove a solution's bounds by solving again; ``solve`` takes a table and a tol."""
    if (rows := rows_of_rule(table, solution.policy)) is None:
        return False
    for tol in _TOLS:
        again = solve(table, tol)
        lower = (
            again if (again.rows == rows).all() else solve(table.follow(rows), tol)
        ).found.lower
        if contains(solution, again.found._replace(lower=lower)):
            return True
    return False
