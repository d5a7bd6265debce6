"""A *route* is one way to solve a problem. Each criterion lists its own, in the order to try."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, ParamSpec, TypeVar

Problem = ParamSpec("Problem")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Route(Generic[Problem, Result]):
    """A way to solve, and when it is tried. Both take the same arguments."""

    run: Callable[Problem, Result]
    applies: Callable[Problem, bool]
