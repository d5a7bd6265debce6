"""The one meaning of ``converged``, and what a solver does when it is false."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import overload

import numpy as np

from rsmdp._core import (
    Bools,
    Bounded,
    ConvergenceError,
    Floats,
    Graph,
    Table,
    check_tol,
    difference,
    internals,
)
from rsmdp._labels import counted
from rsmdp.solutions import Solution

# Bounds that are relatively wider than this are no answer, even if rounding is to blame.
WIDEST_ROUNDING = 1e-3
#: The advice when the sweeps have run out.
MORE_SWEEPS = "Raise max_iterations or tol."


def between(lower: Floats, upper: Floats) -> Bounded[Floats]:
    """Return these bounds, with their midpoint as the value."""
    return Bounded((lower + upper) / 2, lower, upper)


def select(found: Bounded[Floats], index: int | slice | Bools) -> Bounded[Floats]:
    """Index the values and both of their bounds alike."""
    return Bounded(found.value[index], found.lower[index], found.upper[index])


@dataclass(frozen=True)
class Tolerance:
    """The gap that ``tol`` allows: relative to the value, or to ``unit`` where that is larger."""

    tol: float
    unit: float

    @classmethod
    def of(cls, tol: float, table: Table) -> "Tolerance":
        return cls(check_tol(tol), min(1.0, table.largest_reward))

    @overload
    def allowed(self, value: float) -> float: ...
    @overload
    def allowed(self, value: Floats) -> Floats: ...
    def allowed(self, value: Floats | float) -> Floats | float:
        """Return the gap that the bounds of each value may have."""
        return self.tol * np.maximum(np.abs(value), self.unit)

    def is_met(self, found: Bounded) -> Bools:
        """Mark the values whose bounds are close enough. An infinite one needs equal bounds."""
        gap = difference(found.upper, found.lower)
        return (gap <= self.allowed(found.value)) & (gap < np.inf)

    def excess(self, found: Bounded[Floats]) -> float:
        """Return how many times too wide the worst bounds are."""
        with np.errstate(over="ignore"):
            allowed = self.allowed(found.value) + np.finfo(float).tiny
            return float(((found.upper - found.lower) / allowed).max())

    def has_converged(
        self, found: Bounded, at_rounding: bool, scale: Callable[[], Floats | float]
    ) -> bool:
        """Whether the bounds met ``tol``, or the rounding level of the rewards that matter.

        Args:
            found: The values and their bounds.
            at_rounding: Whether the solver stopped because rounding let it get no further.
            scale: Gives, for each value, the largest reward that matters to it.
        """
        met = self.is_met(found)
        if met.all():
            return True
        if not at_rounding:
            return False

        gap = difference(found.upper, found.lower)
        rounding = WIDEST_ROUNDING * np.maximum(np.abs(found.value), scale())
        within_rounding = (gap <= rounding) & (gap < np.inf)
        return bool((met | within_rounding).all())


def largest_reachable_reward(table: Table, alive: Bools | None = None) -> Floats:
    """Return, for each state, the largest absolute reward that a path of ``alive`` rows meets."""
    by_row = table.largest_in_rows()
    if alive is not None:
        by_row = by_row * alive
    by_state = np.maximum.reduceat(by_row, table.state_ptr[:-1])
    return -Graph(table).least_reachable(-by_state, alive)


def not_converged(solution: Solution, advice: str) -> ConvergenceError:
    """Return the error for a solution whose bounds are too far apart."""
    return ConvergenceError(
        f"the bounds are still {internals(solution).widest_gap():.3g} apart after "
        f"{counted(solution.iterations, 'iteration')}. {advice} Pass strict=False to get the "
        "best solution so far.",
        solution,
    )
