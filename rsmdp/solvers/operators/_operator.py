"""The Bellman operator ``(Tw)(s) = max over actions of measure[r + w(s′)]``.

Every algorithm works through this one interface. It deals in *residuals* ``Tw − w``, each with a
bound on its rounding error. A *row* is a state with one of its actions.

A new operator needs `Operator.row_values` and `Operator.follow`. All else has a default, and is
there to be made faster.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, Table, in_balanced_blocks, kernel
from rsmdp.solvers.operators._products import Index
from rsmdp.solvers.operators._tangent import Linearisation, Tangent

NO_FLOATS = np.empty(0)


class Sweep(NamedTuple):
    """``residual ± error`` encloses ``Tw − w``, and the residual of the greedy ``rows`` too."""

    residual: Floats
    rows: Ints
    error: Floats | float


class RowValues(NamedTuple):
    """Each row's residual, its error bound and, on request, its derivative in each outcome."""

    values: Floats
    errors: Floats
    weights: Floats


class Operator(ABC):
    """A monotone, cash-additive step on one table, which must have no terminating outcomes.

    An instance may cache work between sweeps, so each solve makes its own.
    """

    #: Whether a fixed policy's operator is affine, so that one Newton step solves its equation.
    linear = False
    #: Whether `minorant` is concave or convex, so that Newton's method converges from any start.
    newton_is_safe = False
    #: Roughly how many sparse products a sweep costs.
    sweep_cost = 4.0
    #: Under risk, how many times longer than usual a policy's sweeps may keep to one `tangent`.
    stride = 1.0
    #: Whether the table is so small that sweeps should go through `sweep_repeatedly`.
    small = False
    #: The ``aversion`` and the ``tail`` with which `row_residual` is this operator, if any.
    compiled_form: tuple[float, float] | None = None
    #: The ``a`` for which a policy's operator is linear in ``exp(−a·w)``, or 0 if there is none.
    exponential_aversion = 0.0
    #: Whether `tangent` is a matrix in compressed rows, which `chain` then returns.
    has_chain = True

    def __init__(self, table: Table) -> None:
        self.table = table

    @abstractmethod
    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        """Return ``measure[r + w(s′)] − w(s)`` for every row."""

    @abstractmethod
    def follow(self, rows: Ints) -> "Operator":
        """Return the operator of the policy that takes row ``rows[s]`` in state ``s``."""

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        """Evaluate ``Tw − w``. A faster route may be taken if its error is within ``allowance``."""
        return self.greedy(*self.row_values(w)[:2])

    def greedy(self, values: Floats, errors: Floats) -> Sweep:
        """Pick the best row of each state."""
        state_ptr = self.table.state_ptr
        size = self.table.n_states
        residual = np.empty(size)
        rows = np.empty(size, np.int32)
        error = np.empty(size)
        in_balanced_blocks(
            partial(choose, state_ptr, values, errors, residual, rows, error), state_ptr
        )
        return Sweep(residual, rows, error)

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        """Return the derivative of one policy's operator at ``w``, where the last sweep was.

        ``rows`` may be those of the first states only.
        """
        every = np.append(rows, self.table.state_ptr[len(rows) : -1])
        weights = self.follow(every).row_values(w, weights=True).weights
        return Tangent.of_weights(self.table.row_ptr, rows, self.table.successor, weights)

    def chain(self, rows: Ints, w: Floats) -> Tangent:
        """Return the `tangent` of an operator that `has_chain`."""
        tangent = self.tangent(rows, w)
        assert isinstance(tangent, Tangent)
        return tangent

    @property
    def is_game(self) -> bool:
        """Whether no linear system gives a policy's values, since nature chooses weights too."""
        return not (self.linear or self.exponential_aversion)

    @property
    def policy_share(self) -> float:
        """The share of the rows that one policy has."""
        return self.table.n_states / self.table.n_rows

    def minorant(self, rows: Ints, w: Floats) -> "Operator":
        """Return what Newton's method solves: the policy's operator at ``w``, and never more."""
        return self.follow(rows)

    def state_residual(self, w: Floats, state: int) -> float:
        """Return the residual of a state that has a single row."""
        return float(self.row_values(w).values[self.table.state_ptr[state]])

    def gauss_seidel(self, w: Floats, rate: Floats, source: Floats) -> Floats:
        """Return a better guess at ``Tw − w − rate · w + source = 0``, if that is cheap."""
        return w

    def sweep_repeatedly(
        self, w: Floats, restart: int, rate: float, step: float, goal: float, sweeps: int
    ) -> Floats:
        """Run relative value iteration on ``w`` in one call; return each sweep's `Record`."""
        raise NotImplementedError("only an operator that calls itself small needs this")


@kernel
def choose(
    state_ptr: Ints,
    values: Floats,
    errors: Floats,
    residual: Floats,
    rows: Ints,
    error: Floats,
    start: int,
    stop: int,
) -> None:
    """Pick each state's best row: the first, unless a later one is better beyond rounding.

    ``residual ± error`` encloses the true residual of both the chosen and the best row.
    """
    for state in range(np.uint32(start), np.uint32(stop)):
        best: Index = np.uint32(state_ptr[state])
        top = -np.inf
        for row in range(best, np.uint32(state_ptr[state + 1])):
            top = max(top, values[row] + errors[row])
            if values[row] - errors[row] > values[best]:
                best = row
        residual[state] = values[best]
        rows[state] = best
        error[state] = max(errors[best], top - values[best])
