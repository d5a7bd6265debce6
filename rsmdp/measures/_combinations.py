"""Measures made of other measures: their weighted mean, and their minimum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsmdp._core import Floats, Ints, check_number, vector
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._checks import NotAMeasureError, check_measure
from rsmdp.measures._distributions import Law
from rsmdp.measures._input import normalized
from rsmdp.measures._moments import Expectation
from rsmdp.measures._quantiles import ExpectedShortfall
from rsmdp.measures._sums import spread


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(RiskMeasure):
    """The weighted mean of several measures' values. It has the properties that they all have.

    Args:
        measures: The measures.
        weights: Non-negative, with sum 1. Equal by default.

    >>> Mixture([Expectation(), ExpectedShortfall(tail=0.5)], [0.75, 0.25]).value([0, 8])
    3.0
    """

    measures: Sequence[RiskMeasure]
    weights: Sequence[float] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        measures = _check_measures(self.measures)
        count = len(measures)
        given = np.full(count, 1 / count) if self.weights is None else self.weights
        weights = normalized("weights", vector("weights", given, count, "measure"))
        vars(self).update(measures=measures, weights=tuple(weights.tolist()))
        _inherit(self, [measure for measure, _ in mixture_parts(self)])

    @property
    def randomising_can_help(self) -> bool:
        (first, _), *others = mixture_parts(self)
        return not self._convex_in_distribution if others else first.randomising_can_help

    @property
    def _convex_in_distribution(self) -> bool:
        return all(measure._convex_in_distribution for measure, _ in mixture_parts(self))

    # FORWARDER
    def _parts(self) -> list[tuple[RiskMeasure, float]]:
        return mixture_parts(self)

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        values = [(weight, m._values(x, p, ptr)) for m, weight in mixture_parts(self)]
        mixed = sum(weight * value for weight, value in values)
        agree = np.all([value == values[0][1] for _, value in values], axis=0)
        return np.where(agree, values[0][1], mixed)  # A constant keeps its value exactly.

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return np.asarray(sum(weight * m._gradient(x, p, ptr) for m, weight in mixture_parts(self)))

    def _of_distribution(self, law: Law) -> float:
        return sum(weight * m.value(law.distribution) for m, weight in mixture_parts(self))

    def _require_dual(self) -> None:
        for measure, _ in mixture_parts(self):
            measure._require_dual()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanES(Mixture):
    """(1 − weight)·mean + weight·expected shortfall, as a `Mixture` of the two in that order.

    >>> MeanES(tail=0.5, weight=0.25).value([0, 8])
    3.0
    """

    tail: float
    weight: float
    measures: Sequence[RiskMeasure] = field(init=False)
    weights: Sequence[float] = field(init=False)

    def __post_init__(self) -> None:
        shortfall = ExpectedShortfall(tail=self.tail)
        weight = check_number("weight", self.weight, 0, 1, "[]")
        vars(self).update(tail=shortfall.tail, weight=weight)
        vars(self).update(measures=(Expectation(), shortfall), weights=(1 - weight, weight))
        super().__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class WorstOf(RiskMeasure):
    """The least of several measures' values, each plus an optional penalty.

    Over mixtures of expected shortfalls this is Kusuoka's form of a law-invariant measure.

    >>> WorstOf([Expectation(), ExpectedShortfall(tail=0.5)], penalties=[0, 3]).value([0, 8])
    3.0
    """

    measures: Sequence[RiskMeasure]
    penalties: Sequence[float] = field(default=None, kw_only=True)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        measures = _check_measures(self.measures)
        given = np.zeros(len(measures)) if self.penalties is None else self.penalties
        penalties = vector("penalties", given, len(measures), "measure")
        vars(self).update(measures=measures, penalties=tuple(penalties.tolist()))
        _inherit(self, measures)
        vars(self)["coherent"] = self.coherent and not penalties.any()

    @property
    def randomising_can_help(self) -> bool:
        return len(self.measures) > 1 or self.measures[0].randomising_can_help

    def _candidates(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        values = np.array([measure._values(x, p, ptr) for measure in self.measures])
        return values + np.array(self.penalties)[:, None]

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._candidates(x, p, ptr).min(axis=0)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        worst = spread(self._candidates(x, p, ptr).argmin(axis=0), ptr)
        q = np.empty(len(x))
        for index in np.unique(worst):
            np.copyto(q, self.measures[index]._gradient(x, p, ptr), where=worst == index)
        return q

    def _of_distribution(self, law: Law) -> float:
        pairs = zip(self.measures, self.penalties, strict=True)
        return min(measure.value(law.distribution) + penalty for measure, penalty in pairs)

    def _require_dual(self) -> None:
        for measure in self.measures:
            measure._require_dual()


def mixture_parts(mixture: Mixture) -> list[tuple[RiskMeasure, float]]:
    """Return the measures of a mixture that have positive weight, each with its weight."""
    pairs = zip(mixture.measures, mixture.weights, strict=True)
    return [(measure, weight) for measure, weight in pairs if weight]


def _check_measures(measures: Any) -> tuple[RiskMeasure, ...]:
    if isinstance(measures, str) or not isinstance(measures, Iterable):
        raise NotAMeasureError(f"measures must be a list of risk measures, found {measures!r}")
    checked = tuple(map(check_measure, measures))
    if not checked:
        raise ValueError("measures is empty, expected at least one risk measure")
    return checked


def _inherit(whole: RiskMeasure, parts: Sequence[RiskMeasure]) -> None:
    """Give ``whole`` the properties that all its parts have."""
    for name in ("monotone", "cash_additive", "convex", "coherent"):
        inherited = all(getattr(part, name) for part in parts)
        if not whole._custom:
            vars(whole)[name] = inherited
    vars(whole)["_accuracy"] = max(part._accuracy for part in parts)
    vars(whole)["_n_outcomes"] = next((m._n_outcomes for m in parts if m._n_outcomes), None)
