"""What a type checker sees of ``value`` and ``risk``. Nothing here has an effect at run time.

A checker does not know how many axes an array has. It takes one for a single distribution, unless
``axis`` is given.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast, overload

from rsmdp._core import Floats


class ByShape(Protocol):
    """An array for a batch, and a float for one distribution."""

    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, outcomes: Sequence[Sequence[float] | Floats], probabilities: object = None
    ) -> Floats: ...
    @overload
    def __call__(self, outcomes: object, probabilities: object = None) -> float: ...
    @overload
    def __call__(self, outcomes: object, probabilities: object = None, *, axis: int) -> Floats: ...


class _InheritsValue(Protocol):
    @property
    def value(self) -> ByShape: ...


class Overridable(Protocol):
    """`ByShape`, except in a subclass that writes its own ``value`` for one distribution."""

    @overload
    def __get__(self, measure: _InheritsValue, kind: Any) -> ByShape: ...
    @overload
    def __get__(self, measure: object, kind: Any) -> Callable[..., float]: ...


def by_shape(method: Callable[..., Any]) -> ByShape:
    return method


def overridable(method: Callable[..., Any]) -> Overridable:
    return cast(Overridable, method)
