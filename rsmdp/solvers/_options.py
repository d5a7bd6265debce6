"""The options that the solvers share, and the record of a solve's progress."""

import sys
import time
from numbers import Integral, Real
from types import TracebackType
from typing import Any, TypeVar

import numpy as np

from rsmdp._errors import ConvergenceError
from rsmdp._types import Floats
from rsmdp.model._solutions import Solution

# Bounds that are relatively wider than this are no answer, even if rounding is to blame.
WIDEST_ROUNDING = 1e-3
_QUIET_SECONDS = 1.0

S = TypeVar("S", bound=Solution)


class OutOfIterationsError(Exception):
    """The solve has used all its sweeps. Solvers catch this and report their best bounds."""


def check_tol(tol: Any) -> float:
    """Return ``tol`` as a positive float."""
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < np.inf:
        raise ValueError(f"tol must be a positive number such as 1e-8, not {tol!r}")
    return float(tol)


def check_count(count: Any, name: str, least: int) -> int:
    """Return ``count`` as an int of at least ``least``."""
    whole = isinstance(count, Integral) or (isinstance(count, float) and count.is_integer())
    if isinstance(count, bool) or not whole or int(count) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}")
    return int(count)


def check_discount(discount: Any, *, allow_one: bool) -> float:
    """Return ``discount`` as a float from 0 to 1."""
    if (
        isinstance(discount, bool)
        or not isinstance(discount, Real)
        or not 0 <= float(discount) <= 1
    ):
        top = "1" if allow_one else "below 1"
        raise ValueError(f"discount must be a number from 0 to {top}, not {discount!r}")
    if discount == 1 and not allow_one:
        raise ValueError(
            "discount is 1 and there is no horizon, so the sum may not converge. Use solve_total "
            "for the reward until termination, solve_average, or a discount below 1"
        )
    return float(discount)


def check_state_values(values: Any, name: str, n_states: int) -> Floats:
    """Return a copy of one finite number for each state."""
    try:
        array = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number for each state, not {type(values).__name__}"
        ) from None
    if array.shape != (n_states,):
        raise ValueError(f"{name} has shape {array.shape}; expected ({n_states},), one per state")
    if not (valid := np.abs(array) <= 1e200).all():
        state = int(np.argmin(valid))
        raise ValueError(f"{name}, state {state}: {array[state]} is not finite, or is too large")
    return array


def allowed_gap(value: Any, tol: float, largest_reward: float) -> Any:
    """Return how far apart ``tol`` lets the bounds on ``value`` be."""
    return tol * np.maximum(np.abs(value), min(1.0, largest_reward))


def deliver(solution: S, strict: bool, advice: str) -> S:
    """Return the solution, unless it did not converge and ``strict`` asks for an error."""
    if strict and not solution.converged:
        apart = solution.lower != solution.upper
        gap = np.max(solution.upper[apart] - solution.lower[apart], initial=0)
        raise ConvergenceError(
            f"the bounds are still {gap:.3g} apart after {solution.iterations:,} iterations. "
            f"{advice} Pass strict=False to get the best solution so far.",
            solution,
        )
    return solution


class Monitor:
    """Counts sweeps against a limit, keeps their bounds, and shows progress on long solves.

    ``progress=None`` shows it on a terminal only.
    """

    def __init__(self, limit: Any = None, progress: bool | None = False, total: int = 0) -> None:
        self.limit = np.inf if limit is None else check_count(limit, "max_iterations", 1)
        self.count = 0
        self._history: list[Any] = []
        self._progress, self._total = progress, total
        self._shown_from = time.monotonic() + (0 if progress else _QUIET_SECONDS)
        self._bar: Any = None

    def record(self, low: float, high: float) -> None:
        """Count one sweep that found these bounds."""
        self.record_many([(low, high)])

    def record_many(self, bounds: list[Any], final: bool = True) -> None:
        """Count one sweep for each pair of bounds, which go into the history if ``final``."""
        self._history += bounds if final else [(-np.inf, np.inf)] * len(bounds)
        self.count += len(bounds)
        if self._progress is not False and time.monotonic() >= self._shown_from:
            self._show(*bounds[-1])

    def check(self) -> None:
        """Raise `OutOfIterationsError` if no sweep is left."""
        if self.count >= self.limit:
            raise OutOfIterationsError

    def history(self) -> Floats:
        """Return the bounds of every sweep, with shape (count, 2)."""
        return np.array(self._history, np.float64).reshape(-1, 2)

    def _show(self, low: float, high: float) -> None:
        if self._bar is None:
            if self._progress is None and not (sys.stderr and sys.stderr.isatty()):
                self._progress = False
                return
            from tqdm import tqdm

            self._bar = tqdm(desc="solving", total=self._total or None, unit=" sweeps", leave=False)
        self._bar.set_postfix_str(f"bounds {high - low:.1e} apart", refresh=False)
        self._bar.update(self.count - self._bar.n)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
