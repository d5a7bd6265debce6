"""The one meaning of ``converged``, and what a solver does when it is false."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
)
from rsmdp._labels import counted
from rsmdp.solutions import Solution

# Bounds that are relatively wider than this are no answer, even if rounding is to blame.
WIDEST_ROUNDING = 1e-3
#: The advice when the sweeps have run out.
MORE_SWEEPS = "Raise max_iterations or tol."


@dataclass(frozen=True)
class Tolerance:
    """The gap that ``tol`` allows: relative to the value, or to ``unit`` where that is larger."""

    tol: float
    unit: float

    @classmethod
    def of(cls, tol: Any, table: Table) -> "Tolerance":
        return cls(check_tol(tol), min(1.0, table.largest_reward))

    def allowed(self, value: Any) -> Any:
        return self.tol * np.maximum(np.abs(value), self.unit)

    def is_met(self, found: Bounded) -> Bools:
        """Mark the values whose bounds are close enough. An infinite one needs equal bounds."""
        gap = difference(found.upper, found.lower)
        return (gap <= self.allowed(found.value)) & (gap < np.inf)

    def excess(self, found: Bounded) -> float:
        """Return how many times too wide the worst bounds are."""
        with np.errstate(over="ignore"):
            allowed = self.allowed(found.value) + np.finfo(float).tiny
            return float(((found.upper - found.lower) / allowed).max())

    def has_converged(self, found: Bounded, at_rounding: bool, scale: Callable[[], Any]) -> bool:
        """Whether the bounds met ``tol``, or the rounding level of the rewards that matter.

        Args:
            found: The values and their bounds.
            at_rounding: Whether the solver stopped because rounding let it get no further.
            scale: Gives, for each value, the largest reward that matters to it.
        """
        if (met := self.is_met(found)).all() or not at_rounding:
            return bool(met.all())
        rounding = WIDEST_ROUNDING * np.maximum(np.abs(found.value), scale())
        gap = difference(found.upper, found.lower)
        return bool((met | ((gap <= rounding) & (gap < np.inf))).all())


def largest_in_reach(table: Table, alive: Bools | None = None) -> Floats:
    """Return, for each state, the largest absolute reward that a path of ``alive`` rows meets."""
    own = table.largest_in_rows() * (1 if alive is None else alive)
    return -Graph(table).least_reachable(-np.maximum.reduceat(own, table.state_ptr[:-1]), alive)


def not_converged(solution: Solution, advice: str) -> ConvergenceError:
    return ConvergenceError(
        f"the bounds are still {solution._widest_gap():.3g} apart after "
        f"{counted(solution.iterations, 'iteration')}. {advice} Pass strict=False to get the "
        "best solution so far.",
        solution,
    )
