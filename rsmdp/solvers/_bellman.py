"""The Bellman operator ``(Tw)(s) = max over actions of measure[r + w(s′)]``.

Every criterion is solved through this one interface. It reports residuals ``Tw − w`` together
with bounds on their rounding errors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmdp._threads import in_balanced_blocks
from rsmdp._types import Floats, Ints
from rsmdp.model._table import Table
from rsmdp.solvers._kernels import choose
from rsmdp.solvers._tangent import Tangent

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


class Bellman(ABC):
    """The operator of one measure on one table, which must have no terminating outcomes.

    An instance may cache work between sweeps, so each solve makes its own.
    """

    #: Whether a fixed policy's operator is affine, so that one Newton step solves its equation.
    linear = False
    #: Whether `minorant` is concave or convex, so that Newton's method converges from any start.
    newton_is_safe = True
    #: How fast the operator leaves its tangent, for each unit by which ``w`` changes.
    curvature = 0.0
    #: Whether the table is so small that sweeps should run in one compiled loop.
    small = False
    #: Roughly how many sparse products a sweep costs.
    sweep_cost = 1.0

    def __init__(self, table: Table) -> None:
        self.table = table

    @abstractmethod
    def follow(self, rows: Ints) -> "Bellman":
        """Return the operator of the policy that takes row ``rows[s]`` in state ``s``."""

    @abstractmethod
    def row_values(self, w: Floats, *, weights: bool = False) -> RowValues:
        """Evaluate every row."""

    @abstractmethod
    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        """Evaluate ``Tw − w``. A faster route may be taken if its error is within ``allowance``."""

    @abstractmethod
    def tangent(self, rows: Ints, w: Floats) -> Tangent:
        """Return the derivative of one policy's operator at ``w``, where the last sweep was."""

    def minorant(self, rows: Ints, w: Floats) -> "Bellman":
        """Return what Newton's method solves: the policy's operator at ``w``, and never more."""
        return self.follow(rows)

    def policy_sweep(self, rows: Ints) -> Callable[[Floats], Floats]:
        """Return a quick way to one policy's residuals, with no promise about rounding."""
        policy = self.follow(rows)
        return lambda w: policy.sweep(w, np.inf).residual

    def greedy(self, values: Floats, errors: Floats) -> Sweep:
        """Pick the best row of each state."""
        table, size = self.table, self.table.n_states
        result = Sweep(np.empty(size), np.empty(size, np.int32), np.empty(size))
        in_balanced_blocks(
            lambda *block: choose(table.state_ptr, values, errors, *result, *block), table.state_ptr
        )
        return result
