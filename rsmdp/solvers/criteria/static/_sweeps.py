"""Sweeps that pay no reward, and so carry a chance, or a utility of the end, one step back."""

import numpy as np

from rsmdp._core import Bools, Floats, Ints, Table, expect_work, kernel
from rsmdp.solvers.criteria.static._problem import normalised_chances

#: What a sweep costs in Python, in outcomes.
STEP_WORK = 5000
# A smaller value is taken for 0, which keeps clear of slow, denormal numbers.
_LEAST_VALUE = 1e-280


class Sweeps:
    """Sweeps over the active states of a table. The others get a value that is given."""

    def __init__(self, table: Table, is_active: Bools) -> None:
        self._table = table
        self._outcomes = table.row_ptr, table.successor, normalised_chances(table)
        self._is_active = is_active

    def first_rows(self) -> Ints:
        return self._table.state_ptr[:-1].copy()

    def expect(self, count: int) -> None:
        """Say that so many sweeps are coming."""
        expect_work(_sweep, count * self._table.n_outcomes)

    def best(self, later: Floats, rows: Ints, if_over: float = 0.0, tie: float = 0.0) -> Floats:
        """Return each state's best mean of ``later``.

        ``rows`` receives the choices. A row stays unless it is beaten by the share ``tie``.
        """
        state_ptr = self._table.state_ptr
        now = np.empty(len(rows))
        choices = state_ptr[:-1], state_ptr[1:], self._is_active
        _sweep(self._outcomes, choices, later, if_over, tie, now, rows)
        return now

    def follow(self, later: Floats, rows: Ints) -> Floats:
        """Return each state's mean of ``later`` under its row, and 0 if it is not active."""
        now = np.empty(len(rows))
        _sweep(self._outcomes, (rows, rows + 1, self._is_active), later, 0.0, 0.0, now, rows)
        return now


@kernel
def _sweep(
    outcomes: tuple[Ints, Ints, Floats],
    choices: tuple[Ints, Ints, Bools],
    later: Floats,
    if_over: float,
    tie: float,
    now: Floats,
    rows: Ints,
) -> None:
    """Give each active state the best mean of ``later`` among its rows from first to stop."""
    row_ptr, successor, probability = outcomes
    first_row, stop_row, is_active = choices
    for state in range(len(now)):
        if not is_active[state]:
            now[state] = if_over
            continue
        best = held = -np.inf
        best_row = rows[state]
        # Unsigned indices spare the test for a negative one.
        for row in range(np.uint32(first_row[state]), np.uint32(stop_row[state])):
            value = 0.0
            for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
                value += probability[k] * later[np.uint32(successor[k])]
            if row == rows[state]:
                held = value
            if value > best:
                best = value
                best_row = row
        if best - held > tie * abs(best):
            rows[state] = best_row
            held = best
        now[state] = held if abs(held) > _LEAST_VALUE else 0.0
