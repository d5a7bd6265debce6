"""The exceptions that rsmdp raises."""

import inspect
import warnings
from typing import Any


class ModelError(ValueError):
    """A model, or a file or environment that should describe one, is not valid.

    Examples:
        >>> import rsmdp
        >>> try:
        ...     rsmdp.MDP.from_outcomes(0, 0, 0, probability=[0.5, 0.4], reward=1)
        ... except rsmdp.ModelError as error:
        ...     print(error)
        state 0, action 0: the probabilities sum to 0.9, not 1...
    """


class InfeasibleError(ValueError):
    """No policy meets the limits.

    Attributes:
        closest: The nearest limits that can be met, by name. That on the risk is ``"risk"``, and a
            required mean is ``"mean"``.

    Examples:
        Every action burns at least 2 units of fuel.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes(0, [0, 1], 0, 1, [1, 3], costs={"fuel": [2, 5]})
        >>> try:
        ...     rsmdp.solve_constrained(mdp, limits={"fuel": 1})
        ... except rsmdp.InfeasibleError as error:
        ...     print(round(error.closest["fuel"], 6))
        2.0
    """

    def __init__(self, message: str, closest: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.closest = closest or {}


class ConvergenceError(RuntimeError):
    """A solver could not close its bounds to within ``tol``.

    Attributes:
        solution: The best solution found. Its bounds still hold.

    Examples:
        Two sweeps are too few, but the bounds that they prove can still be read.

        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_arrays([[[0.9, 0.1], [0.1, 0.9]]], [1, 0])
        >>> try:
        ...     rsmdp.solve_average(mdp, method="rvi", max_iterations=2)
        ... except rsmdp.ConvergenceError as error:
        ...     print(error.solution.lower[0] < 0.5 < error.solution.upper[0])
        True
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
