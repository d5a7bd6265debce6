"""The exceptions that rsmdp raises."""

from typing import Any


class ModelError(ValueError):
    """A model, or a file or environment that should describe one, is not valid."""


class ConvergenceError(RuntimeError):
    """A solver could not close its bounds to within ``tol``.

    Attributes:
        solution: The best solution found. Its bounds still hold.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
