"""How much a measure's estimate depends on the far tail (Föllmer and Weber, §9.3)."""

import math
from collections.abc import Callable

from rsmdp import measures
from rsmdp.measures import MeasureLike, RiskMeasure, as_measure, mixture_parts

# The measures whose index does not depend on their parameters.
_FIXED_INDICES: dict[type[RiskMeasure], float] = {
    measures.ValueAtRisk: math.inf,
    measures.Expectation: 1,
    measures.ExpectedShortfall: 1,
    measures.Expectile: 1,
    measures.MinVar: 1,
    measures.ExponentialDistortion: 1,
    measures.WorstCase: 0,
}


def robustness_index(measure: MeasureLike) -> float:
    """Return the index of qualitative robustness, 1 / (the least p such that it is finite on Lᵖ).

    A convex measure has an index from 0 to 1, and the higher it is, the less a few wild samples
    move its estimate. Value-at-risk has ∞. A measure made from a function of yours is refused,
    since no number of its values tells how it behaves in the limit.

    Returns:
        A number from 0 to 1, or infinity.

    Raises:
        ValueError: The index is not known, as for a measure of your own or one that seeks risk.

    Examples:
        >>> import rsmdp
        >>> rsmdp.stats.robustness_index("es:0.05"), rsmdp.stats.robustness_index("entropic:1")
        (1.0, 0.0)
    """
    measure = as_measure(measure)
    index = _known_index(measure)
    if index is None:
        raise ValueError(
            f"the index of {measure!r} is not known: it needs a built-in, law-invariant measure "
            "that is convex or a quantile, with numbers for its parameters"
        )
    return float(index)


def _known_index(measure: RiskMeasure) -> float | None:
    """Go by the exact class, since a subclass may compute something else."""
    kind = type(measure)
    if kind in _FIXED_INDICES:
        return _FIXED_INDICES[kind]
    if kind in _INDEX_FORMULAS:
        return _INDEX_FORMULAS[kind](measure)
    return None


def _of_mixture(measure: measures.Mixture) -> float:
    return min(robustness_index(part) for part, _ in mixture_parts(measure))


def _of_worst(measure: measures.WorstOf) -> float:
    return min(robustness_index(part) for part in measure.measures)


def _of_stressed(measure: measures.MaxVar | measures.MaxMinVar | measures.MinMaxVar) -> float:
    return 1 / (1 + measure.stress)


def _of_entropic(measure: measures.Entropic) -> float | None:
    if measure.aversion < 0:
        return None
    return 1 if measure.aversion == 0 else 0


# Each formula takes a measure of its own class, and gives None where the index is not known.
_INDEX_FORMULAS: dict[type[RiskMeasure], Callable[..., float | None]] = {
    measures.Mixture: _of_mixture,
    measures.MeanES: _of_mixture,
    measures.WorstOf: _of_worst,
    measures.MaxVar: _of_stressed,
    measures.MaxMinVar: _of_stressed,
    measures.MinMaxVar: _of_stressed,
    measures.Entropic: _of_entropic,
    measures.EVaR: lambda measure: 1 if measure.tail == 1 else 0,
    measures.ProportionalHazard: lambda measure: measure.power if measure.power <= 1 else None,
    measures.Spectral: lambda measure: None if callable(measure.spectrum) else 1,
    measures.MeanVariance: lambda measure: 1 / 2 if measure.weight else 1,
    measures.MeanSemideviation: lambda measure: 1 / measure.order if measure.weight else 1,
}
