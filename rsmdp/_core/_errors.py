"""The exceptions that rsmdp raises."""

import inspect
import warnings
from typing import Any


class ModelError(ValueError):
    """A model, or a file or environment that should describe one, is not valid."""


class InfeasibleError(ValueError):
    """No policy meets the limits.

    Attributes:
        closest: The nearest limits that can be met, by name. That on the risk is ``"risk"``, and a
            required mean is ``"mean"``.
    """

    def __init__(self, message: str, closest: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.closest = closest or {}


class ConvergenceError(RuntimeError):
    """A solver could not close its bounds to within ``tol``.

    Attributes:
        solution: The best solution found. Its bounds still hold.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution  # Of the class that the solver returns.


def warn(message: str) -> None:
    """Give a `UserWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rsmdp."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
