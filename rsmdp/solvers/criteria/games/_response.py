"""The best of all nature's choices and all rows together: a model with very many actions.

Only a few choices are listed at first. The model of those is solved, and any choice that is better
at its upper bound joins them. When there is none, that bound holds for them all, once
`Response.proven` has allowed for the rounding of the weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, gather_ranges, pointers
from rsmdp.solvers.criteria.games._choices import Choices, Position, Rules

# Each round is a step of policy iteration, which takes a handful on all but contrived models.
_MOST_ROUNDS = 200


class _Listed:
    """The choices so far. Each layer has weights for all rows, and marks the rows that count."""

    def __init__(self, choices: Choices, weights: list[Floats], rows: list[Bools]) -> None:
        self._choices = choices
        self._weights = weights
        self._rows = rows

    def add(self, weights: Floats, rows: Bools | bool = True) -> bool:
        """Add those of these rows' weights that are new; return whether there were any."""
        new = np.ones(self._choices.table.n_rows, bool) & rows
        for known, counts in zip(self._weights, self._rows, strict=True):
            differs = self._choices.sums(np.abs(weights - known)) > 0
            new &= ~counts | differs
        if new.any():
            self._weights.append(weights)
            self._rows.append(new)
        return bool(new.any())

    def rounded_up(self, position: Position, by_order: bool) -> "_Listed":
        """Return the choices, each moved by its rounding error so that the position gains."""
        choices = self._choices
        weights = [choices.rounded(each, position, by_order, 1) for each in self._weights]
        return _Listed(choices, weights, list(self._rows))

    def model(self) -> tuple[Table, Ints]:
        """Return their table, which may have zero probabilities, and its rows' originals."""
        table = self._choices.table
        origin, layer = np.nonzero(np.transpose(self._rows))
        row_ptr, outcomes = gather_ranges(table.row_ptr, origin)
        weights = np.array(self._weights)[np.repeat(layer, np.diff(row_ptr)), outcomes]
        state_ptr = pointers(np.bincount(table.row_state[origin], minlength=table.n_states))
        listed = replace(table, ambiguity=None).with_rows(state_ptr, origin)
        return replace(listed, probability=weights), origin


@dataclass(frozen=True)
class Response:
    """The best of the listed choices.

    Attributes:
        position: Its bounds take the weights as they were rounded.
        weights: The first weights, with the best of each state put in.
    """

    position: Position
    weights: Floats
    choices: Choices
    listed: _Listed

    def proven(self, rules: Rules) -> Floats:
        """Return an upper bound that holds for the exact weights too."""
        upper = self.position.found.upper
        if (upper == np.inf).all():
            return upper
        # A choice that is better by less than rounding may be so at very many steps.
        self.listed.add(self.choices.against(self.position, rules.by_order))
        model, _ = self.listed.rounded_up(self.position, rules.by_order).model()
        again = rules.solve(model.with_probabilities(model.probability), self.choices.measure)
        return np.maximum(upper, again.found.upper)


def best_response(choices: Choices, rules: Rules, first: Floats) -> Response:
    """Maximise, from the weights ``first``."""
    table = choices.table
    listed = _Listed(choices, [first], [np.ones(table.n_rows, bool)])
    for _ in range(_MOST_ROUNDS):
        position, best = _solve_listed(choices, rules, listed, first)
        if rules.monitor.left < 1:
            break

        chosen = choices.against(position, rules.by_order)
        own = choices.scores(best, position).of_rows(position.rows[table.row_state])
        if listed.add(chosen, choices.scores(chosen, position).beats(own)):
            continue
        added = [listed.add(each) for each in rules.further_choices(choices, position)]
        if not any(added):
            return Response(rules.proven(choices, position), best, choices, listed)
    return Response(position.without_upper(), best, choices, listed)


def _solve_listed(
    choices: Choices, rules: Rules, listed: _Listed, first: Floats
) -> tuple[Position, Floats]:
    """Solve the model of the listed choices. Return also ``first`` with the best of them put in."""
    model, origin = listed.model()
    position = rules.solve(model.with_probabilities(model.probability), choices.measure)
    rows = origin[position.rows]
    _, outcomes = gather_ranges(choices.table.row_ptr, rows)
    _, listed_outcomes = gather_ranges(model.row_ptr, position.rows)
    best = first.copy()
    best[outcomes] = model.probability[listed_outcomes]
    return position._replace(rows=rows), best
