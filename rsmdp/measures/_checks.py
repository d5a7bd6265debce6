"""The check that an argument is a risk measure, with advice where it is not."""

import numbers

from rsmdp._core import Floats, internals
from rsmdp.measures._base import RiskMeasure, user_value
from rsmdp.measures._moments import Expectation


class NotAMeasureError(ValueError, TypeError):
    """Something else was given where a risk measure is expected."""


class _Opaque(RiskMeasure):
    """Hides the class of a measure that overrides a built-in's ``value`` from fast paths."""

    def __init__(self, measure: RiskMeasure) -> None:
        self.measure = measure
        for name in ("monotone", "cash_additive", "convex", "coherent"):
            vars(self)[name] = getattr(measure, name)
        vars(self)["_accuracy"] = internals(measure).accuracy

    @property
    def randomising_can_help(self) -> bool:
        return self.measure.randomising_can_help

    def value(self, outcomes: Floats, probabilities: Floats) -> float:
        return user_value(self.measure)(self.measure, outcomes, probabilities)

    def __repr__(self) -> str:
        return repr(self.measure)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _Opaque):
            return self.measure == other.measure
        return self.measure == other

    def __hash__(self) -> int:
        return hash(self.measure)


def check_measure(obj: object) -> RiskMeasure:
    """Return ``obj`` as a measure, the expectation for None, or say what to write instead.

    The result is an instance of a built-in class only if it computes what that class does.
    """
    if obj is None:
        return Expectation()
    if not isinstance(obj, RiskMeasure):
        raise NotAMeasureError(f"expected a risk measure, found {_found_and_advice(obj)}")
    if internals(obj).overrides_built_in:
        return _Opaque(obj)
    return obj


def _found_and_advice(obj: object) -> str:
    """Say what was given in place of a measure, and what was probably meant."""
    if isinstance(obj, type) and issubclass(obj, RiskMeasure):
        fields = getattr(obj, "__dataclass_fields__", {}).values()
        arguments = ", ".join(f"{field.name}=..." for field in fields if field.init)
        return f"the class {obj.__name__}; write {obj.__name__}({arguments})"
    if isinstance(obj, numbers.Real):
        advice = f"write Entropic(aversion={obj})"
        if 0 < float(obj) <= 1:
            advice += f" or ExpectedShortfall(tail={obj})"
        return f"the number {obj}; {advice}"
    if isinstance(obj, str):
        advice = f"write parse_measure({obj!r}), or a measure such as Entropic(aversion=0.5)"
        return f"the string {obj!r}; {advice}"
    advice = "write, say, Entropic(aversion=0.5), or subclass RiskMeasure and define value()"
    return f"an object of type {type(obj).__name__}; {advice}"
