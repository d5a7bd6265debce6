"""Measures of scipy distributions."""

from collections.abc import Callable
from typing import Any

from rsmdp._types import Floats


def is_distribution(outcomes: Any, probabilities: Any) -> bool:
    """Tell whether ``outcomes`` is a scipy distribution, which takes no probabilities."""
    found = hasattr(outcomes, "cdf") and hasattr(outcomes, "support")
    if found and probabilities is not None:
        raise ValueError("a scipy distribution has its own probabilities; pass none")
    return found


def value_by_quadrature(evaluate: Callable[..., Floats], distribution: Any) -> float:
    raise NotImplementedError("scipy distributions are not supported yet")
