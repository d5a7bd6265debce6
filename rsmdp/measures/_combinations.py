"""Measures made of other measures: their weighted mean, and their minimum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import Floats, Ints, check_number, internals, vector
from rsmdp.measures._base import FILLED_IN, RiskMeasure
from rsmdp.measures._checks import NotAMeasureError, check_measure
from rsmdp.measures._distributions import Law
from rsmdp.measures._input import normalized
from rsmdp.measures._moments import Expectation
from rsmdp.measures._quantiles import ExpectedShortfall
from rsmdp.measures._sums import spread


class _Combination(RiskMeasure):
    """A measure that is made of others."""

    def _inherit(self, parts: Sequence[RiskMeasure]) -> None:
        """Take on the properties that all of ``parts`` have."""
        if not self._custom:
            for name in ("monotone", "cash_additive", "convex", "coherent"):
                vars(self)[name] = all(getattr(part, name) for part in parts)
        records = [internals(part) for part in parts]
        counts = [record.n_outcomes for record in records if record.n_outcomes]
        vars(self)["_accuracy"] = max(record.accuracy for record in records)
        vars(self)["_n_outcomes"] = counts[0] if counts else None


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(_Combination):
    """The weighted mean of several measures' values. It has the properties that they all have.

    Args:
        measures: The measures.
        weights: Non-negative, with sum 1. Equal by default.

    Examples:
        >>> import rsmdp
        >>> parts = [rsmdp.Expectation(), rsmdp.ExpectedShortfall(tail=0.5)]
        >>> rsmdp.Mixture(parts, [0.75, 0.25]).value([0, 8])
        3.0
    """

    measures: Sequence[RiskMeasure]
    weights: Sequence[float] = FILLED_IN

    def __post_init__(self) -> None:
        measures = _check_measures(self.measures)
        count = len(measures)
        given = np.full(count, 1 / count) if self.weights is None else self.weights
        weights = normalized("weights", vector("weights", given, count, "measure"))
        vars(self).update(measures=measures, weights=tuple(weights.tolist()))
        self._inherit([measure for measure, _ in mixture_parts(self)])

    @property
    def randomising_can_help(self) -> bool:
        measures = [measure for measure, _ in mixture_parts(self)]
        if len(measures) == 1:
            return measures[0].randomising_can_help
        return not self._convex_in_distribution

    @property
    def _convex_in_distribution(self) -> bool:
        return all(internals(measure).convex_in_distribution for measure, _ in mixture_parts(self))

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        parts = mixture_parts(self)
        values = [internals(measure).values(x, p, ptr) for measure, _ in parts]
        mixed = sum(weight * value for (_, weight), value in zip(parts, values, strict=True))
        agree = np.all([value == values[0] for value in values], axis=0)
        return np.where(agree, values[0], mixed)  # A constant keeps its value exactly.

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        gradient = np.zeros(len(x))
        for measure, weight in mixture_parts(self):
            gradient += weight * internals(measure).gradient(x, p, ptr)
        return gradient

    def _of_distribution(self, law: Law) -> float:
        parts = mixture_parts(self)
        return sum(weight * float(measure.value(law.distribution)) for measure, weight in parts)

    def _require_dual(self) -> None:
        for measure, _ in mixture_parts(self):
            internals(measure).require_dual()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanES(Mixture):
    """(1 − weight)·mean + weight·expected shortfall, as a `Mixture` of the two in that order.

    Examples:
        >>> import rsmdp
        >>> rsmdp.MeanES(tail=0.5, weight=0.25).value([0, 8])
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
class WorstOf(_Combination):
    """The least of several measures' values, each plus an optional penalty.

    Over mixtures of expected shortfalls this is Kusuoka's form of a law-invariant measure.

    Examples:
        >>> import rsmdp
        >>> parts = [rsmdp.Expectation(), rsmdp.ExpectedShortfall(tail=0.5)]
        >>> rsmdp.WorstOf(parts, penalties=[0, 3]).value([0, 8])
        3.0
    """

    measures: Sequence[RiskMeasure]
    penalties: Sequence[float] = field(default=FILLED_IN, kw_only=True)

    def __post_init__(self) -> None:
        measures = _check_measures(self.measures)
        given = np.zeros(len(measures)) if self.penalties is None else self.penalties
        penalties = vector("penalties", given, len(measures), "measure")
        vars(self).update(measures=measures, penalties=tuple(penalties.tolist()))
        self._inherit(measures)
        vars(self)["coherent"] = self.coherent and not penalties.any()

    @property
    def randomising_can_help(self) -> bool:
        return len(self.measures) > 1 or self.measures[0].randomising_can_help

    def _candidates(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        """Return value plus penalty, with a row for each measure and a column for each segment."""
        values = np.array([internals(measure).values(x, p, ptr) for measure in self.measures])
        return values + np.array(self.penalties)[:, None]

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._candidates(x, p, ptr).min(axis=0)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        worst = spread(self._candidates(x, p, ptr).argmin(axis=0), ptr)
        q = np.empty(len(x))
        for index in np.unique(worst):
            gradient = internals(self.measures[index]).gradient(x, p, ptr)
            np.copyto(q, gradient, where=worst == index)
        return q

    def _of_distribution(self, law: Law) -> float:
        pairs = zip(self.measures, self.penalties, strict=True)
        return min(float(measure.value(law.distribution)) + penalty for measure, penalty in pairs)

    def _require_dual(self) -> None:
        for measure in self.measures:
            internals(measure).require_dual()


def mixture_parts(mixture: Mixture) -> list[tuple[RiskMeasure, float]]:
    """Return the measures of a mixture that have positive weight, each with its weight."""
    pairs = zip(mixture.measures, mixture.weights, strict=True)
    return [(measure, weight) for measure, weight in pairs if weight]


def _check_measures(measures: object) -> tuple[RiskMeasure, ...]:
    if isinstance(measures, str) or not isinstance(measures, Iterable):
        raise NotAMeasureError(f"measures must be a list of risk measures, found {measures!r}")
    checked = tuple(map(check_measure, measures))
    if not checked:
        raise ValueError("measures is empty, expected at least one risk measure")
    return checked
