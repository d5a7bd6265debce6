"""The check that an argument is a risk measure, with advice where it is not."""

import numbers
from typing import Any

from rsmdp._core import Floats
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._moments import Expectation


class NotAMeasureError(ValueError, TypeError):
    """Something else was given where a risk measure is expected."""


class _Opaque(RiskMeasure):
    """Hides the class of a measure that overrides a built-in's ``value`` from fast paths."""

    def __init__(self, measure: RiskMeasure) -> None:
        self.measure = measure
        for name in ("monotone", "cash_additive", "convex", "coherent", "_accuracy"):
            vars(self)[name] = getattr(measure, name)

    @property
    def randomising_can_help(self) -> bool:
        return self.measure.randomising_can_help

    def value(self, outcomes: Floats, probabilities: Floats) -> float:
        return self.measure.value._single(self.measure, outcomes, probabilities)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return repr(self.measure)

    def __eq__(self, other: object) -> bool:
        return self.measure == (other.measure if isinstance(other, _Opaque) else other)

    def __hash__(self) -> int:
        return hash(self.measure)


def check_measure(obj: Any) -> RiskMeasure:
    """Return ``obj`` as a measure, the expectation for None, or say what to write instead.

    The result is an instance of a built-in class only if it computes what that class does.
    """
    if obj is None:
        return Expectation()
    if isinstance(obj, RiskMeasure):
        if obj._custom and type(obj)._evaluate is not RiskMeasure._evaluate:
            return _Opaque(obj)
        return obj
    if isinstance(obj, type) and issubclass(obj, RiskMeasure):
        fields = getattr(obj, "__dataclass_fields__", {}).values()
        arguments = ", ".join(f"{field.name}=..." for field in fields if field.init)
        found, advice = f"the class {obj.__name__}", f"write {obj.__name__}({arguments})"
    elif isinstance(obj, numbers.Real):
        found = f"the number {obj}"
        tail = f" or ExpectedShortfall(tail={obj})" if 0 < float(obj) <= 1 else ""
        advice = f"write Entropic(aversion={obj}){tail}"
    elif isinstance(obj, str):
        found = f"the string {obj!r}"
        advice = f"write parse_measure({obj!r}), or a measure such as Entropic(aversion=0.5)"
    else:
        found = f"an object of type {type(obj).__name__}"
        advice = "write, say, Entropic(aversion=0.5), or subclass RiskMeasure and define value()"
    raise NotAMeasureError(f"expected a risk measure, found {found}; {advice}")
