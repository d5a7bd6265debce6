"""What a type checker sees of ``value`` and ``risk``. Nothing here has an effect at run time.

A checker does not know how many axes an array has. It takes one for a single distribution, unless
``axis`` is given.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast, overload

from rsmdp._core import Floats
from rsmdp.measures._input import Numbers

#: Numbers nested to any depth, a data frame, a scipy distribution, or a result with returns.
Outcomes = Any


class ByShape(Protocol):
    """An array for a batch, and a float for one distribution."""

    @overload
    def __call__(
        self, outcomes: Sequence[Sequence[float] | Floats], probabilities: Numbers | None = None
    ) -> Floats: ...
    @overload
    def __call__(self, outcomes: Outcomes, probabilities: Numbers | None = None) -> float: ...
    @overload
    def __call__(
        self, outcomes: Outcomes, probabilities: Numbers | None = None, *, axis: int
    ) -> Floats: ...


class _InheritsValue(Protocol):
    @property
    def value(self) -> ByShape: ...


class Overridable(Protocol):
    """`ByShape`, except in a subclass that writes its own ``value`` for one distribution."""

    @overload
    def __get__(self, measure: _InheritsValue, kind: type | None) -> ByShape: ...
    @overload
    def __get__(self, measure: object, kind: type | None) -> Callable[..., float]: ...


def by_shape(method: object) -> ByShape:
    """Declare that a method has the overloads of `ByShape`."""
    return cast(ByShape, method)


def overridable(method: object) -> Overridable:
    """Declare that a method has those overloads, yet may be overridden without them."""
    return cast(Overridable, method)
