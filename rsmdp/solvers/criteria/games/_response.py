"""The best of all nature's choices and all rows together: a model with very many actions.

Only a few choices are listed at first. The model of those is solved, and any choice that is better
at its upper bound joins them. When there is none, that bound holds for them all.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, gather_ranges, pointers
from rsmdp.solvers.criteria.games._choices import Choices, Position, Rules, beats

# Each round is a step of policy iteration, which takes a handful on all but contrived models.
_MOST_ROUNDS = 200


class _Listed:
    """The choices so far. Each layer has weights for all rows, and marks those that count."""

    def __init__(self, choices: Choices, first: Floats) -> None:
        self._choices, self._weights = choices, [first]
        self._rows = [np.ones(choices.table.n_rows, bool)]

    def add(self, weights: Floats, rows: Bools | bool = True) -> bool:
        """Add those of these rows' weights that are new; return whether there were any."""
        new = np.ones(self._choices.table.n_rows, bool) & rows
        for known, counts in zip(self._weights, self._rows, strict=True):
            new &= ~counts | (self._choices.sums(np.abs(weights - known)) > 0)
        if new.any():
            self._weights.append(weights)
            self._rows.append(new)
        return bool(new.any())

    def model(self) -> tuple[Table, Ints]:
        """Return their table, which may have zero probabilities, and its rows' originals."""
        table, (origin, layer) = self._choices.table, np.nonzero(np.transpose(self._rows))
        row_ptr, outcomes = gather_ranges(table.row_ptr, origin)
        weights = np.array(self._weights)[np.repeat(layer, np.diff(row_ptr)), outcomes]
        state_ptr = pointers(np.bincount(table.row_state[origin], minlength=table.n_states))
        listed = replace(table, ambiguity=None).with_rows(state_ptr, origin)
        return replace(listed, probability=weights), origin


def best_response(choices: Choices, rules: Rules, first: Floats) -> tuple[Position, Floats]:
    """Maximise, from the weights ``first``. Also return weights with each state's best."""
    table, listed = choices.table, _Listed(choices, first)
    for _ in range(_MOST_ROUNDS):
        model, origin = listed.model()
        weights = model.probability
        position = rules.solve(model.with_probabilities(weights), choices.measure)
        rows, best = origin[position.rows], first.copy()
        best[gather_ranges(table.row_ptr, rows)[1]] = weights[
            gather_ranges(model.row_ptr, position.rows)[1]
        ]
        position = position._replace(rows=rows)
        if rules.monitor.left < 1:
            break
        chosen = choices.at(choices.ranking(position, rules.by_order))
        own = choices.keys(best, position)[:, rows[table.row_state]]
        grew = listed.add(chosen, beats(choices.keys(chosen, position), own))
        if not (grew or sum(map(listed.add, rules.further_choices(choices, position)))):
            return rules.proven(choices, position), best
    unproven = position.found._replace(upper=np.full(table.n_states, np.inf))
    return position._replace(found=unproven), best
