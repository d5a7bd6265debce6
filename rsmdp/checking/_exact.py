"""The measure of one distribution, in rational arithmetic.

Sums and comparisons are exact. An exponential or a logarithm is replaced by a rational bound.

An outcome is a *tier* and an amount. Tier 0 is finite. Any other stands for an infinite amount of
its sign, and makes the amount irrelevant. Where outcomes of several tiers have weight, `PRECEDENCE`
says which decides.

A probability that is left over only by the rounding of the model's own numbers counts as none, as
it does for the measures and for nature: a ball of radius 0.3 can bar outcomes of 0.1 and 0.2.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, INTERVALS, KULLBACK_LEIBLER, Ambiguity, internals
from rsmdp.checking._divergence import least_mean_in_ball
from rsmdp.checking._numbers import UNDERFLOW, Rounding
from rsmdp.measures import (
    Distorted,
    Entropic,
    EVaR,
    Expectation,
    ExpectedShortfall,
    Expectile,
    Mixture,
    RiskMeasure,
    Spectral,
    ValueAtRisk,
    WorstCase,
    WorstOf,
    aversion_of,
    edge_slack,
    mixture_parts,
)

#: The tiers, each times the side. `FAVOURABLE` helps the bound, and outweighs `ADVERSE`.
FAVOURABLE, FINITE, ADVERSE, FATAL = -1, 0, 1, 2
PRECEDENCE = FATAL, FAVOURABLE, ADVERSE
# An exponent is cut off at this many times the digits, plus what the smallest float needs.
_EXPONENT_PER_DIGIT = 10
_EXPONENT_OF_FLOATS = 1500
# For a measure known only in floats, this many spans stand for a favourable infinite outcome.
_FAR = 2**20

Outcome = tuple[int, Fraction]
Weights = list[Fraction]


class Worth(NamedTuple):
    """A tier, a bound on the amount, and the weights of the outcomes that attain it."""

    tier: int
    bound: Fraction
    weights: Weights


def has_exact_form(measure: RiskMeasure) -> bool:
    """Whether the measure can be evaluated without floats."""
    if internals(measure).custom:
        return False
    if isinstance(measure, Mixture | WorstOf):
        return all(map(has_exact_form, measure.measures))
    if isinstance(measure, Spectral):
        return not callable(measure.spectrum)
    kinds = Expectation, Entropic, ExpectedShortfall, WorstCase, ValueAtRisk, EVaR, Expectile
    return isinstance(measure, kinds)


def worth_of_row(
    measure: RiskMeasure,
    x: list[Outcome],
    p: Weights,
    sets: Ambiguity | None,
    rounding: Rounding,
) -> Worth:
    """Bound a number with the sign of a row's measure. Under `Entropic` it is the mean utility.

    The weights are then nature's probabilities.
    """
    p = _normalised(p)
    aversion = aversion_of(measure)
    if sets is not None and sets.kind != KULLBACK_LEIBLER:
        p = _natures_choice(x, p, sets)
    if aversion is None:
        return _of_possible(measure, x, p, rounding)

    if aversion:
        x = [_utility(each, Fraction(aversion), rounding) for each in x]
    if sets is None or sets.kind != KULLBACK_LEIBLER:
        return _mean(x, p, rounding.side)
    parts = []
    for group in _groups(sets, len(p)):
        radius = min(float(sets.reach[group.start]), _EXPONENT_OF_FLOATS)
        tail = rounding.times(-1 if sets.optimistic else 1).exp(-Fraction(radius))
        parts.append(_in_ball(x[group], _normalised(p[group]), tail, sets.optimistic, rounding))
    masses = [sum(p[group], Fraction(0)) for group in _groups(sets, len(p))]
    weights = [mass * q for mass, part in zip(masses, parts, strict=True) for q in part.weights]
    return _mean([part[:2] for part in parts], masses, rounding.side)._replace(weights=weights)


def _normalised(weights: Weights) -> Weights:
    total = sum(weights)
    return weights if total == 1 else [weight / total for weight in weights]


def _deciding_tier(tiers: Iterable[int], side: int) -> int:
    present = set(tiers)
    return next((side * tier for tier in PRECEDENCE if side * tier in present), FINITE)


def _mean(x: Sequence[Outcome], weights: Weights, side: int) -> Worth:
    counted = [(each, weight) for each, weight in zip(x, weights, strict=True) if weight]
    tier = _deciding_tier((each[0] for each, _ in counted), side)
    return Worth(tier, sum((each[1] * weight for each, weight in counted), Fraction(0)), weights)


def _utility(outcome: Outcome, aversion: Fraction, rounding: Rounding) -> Outcome:
    """Bound ``(1 − exp(−aversion · x)) / aversion``, which is infinite in one direction only."""
    tier, x = outcome
    side = rounding.side
    if tier * aversion > 0:
        return FINITE, 1 / aversion
    if tier:
        return side * (FAVOURABLE if side * tier < 0 else FATAL), x

    inner = rounding.times(-aversion)
    exponent = -aversion * x
    limit = Fraction(_EXPONENT_PER_DIGIT * rounding.digits + _EXPONENT_OF_FLOATS)
    if inner.side * exponent > limit:
        return (side * FATAL, x) if exponent > 0 else (FINITE, 1 / aversion)
    return FINITE, (1 - inner.exp(max(-limit, min(exponent, limit)))) / aversion


def _groups(sets: Ambiguity, size: int) -> list[slice]:
    """Return the outcomes of each action that a row mixes."""
    starts = np.flatnonzero(sets.opens).tolist() if sets.opens.size else [0]
    return [slice(start, stop) for start, stop in pairwise([*starts, size])]


def _rising(x: Sequence[Outcome]) -> list[int]:
    return sorted(range(len(x)), key=x.__getitem__)


def _hand_out(amount: Fraction, scale: Fraction, room: Weights, order: list[int]) -> Weights:
    """Fill each ``room`` in turn from ``amount``, whose rounding is relative to ``scale``."""
    rounding = (len(room) + 2) * Fraction(EPS) * scale
    given = [Fraction(0)] * len(room)
    for k in order:
        if amount > rounding:
            given[k] = room[k] if room[k] <= amount + rounding else amount
            amount -= given[k]
    return given


def _natures_choice(x: list[Outcome], p: Weights, sets: Ambiguity) -> Weights:
    """Return the distribution that is worst in stochastic order; for an optimist, the best."""
    chosen = []
    for group in _groups(sets, len(p)):
        liked = _rising(x[group])[:: -1 if sets.optimistic else 1]
        reach = [Fraction(min(each, 1.0)) for each in sets.reach[group].tolist()]
        if sets.kind == INTERVALS:
            floor = [Fraction(each) for each in sets.floor[group].tolist()]
            room = [most - least for most, least in zip(reach, floor, strict=True)]
            added = _hand_out(1 - sum(floor, Fraction(0)), Fraction(1), room, liked)
            q = [least + more for least, more in zip(floor, added, strict=True)]
        else:
            own = _normalised(p[group])
            taken = _hand_out(reach[0], reach[0], own, liked[:0:-1])
            q = [mass - less for mass, less in zip(own, taken, strict=True)]
            q[liked[0]] += sum(taken)
        mass = sum(p[group])
        chosen += [mass * each for each in _normalised(q)]
    return chosen


def _in_ball(
    x: list[Outcome], p: Weights, tail: Fraction, optimistic: bool, rounding: Rounding
) -> Worth:
    """Return the extreme mean within the relative entropy ``−ln(tail)``.

    Nature can keep to a set of outcomes exactly if its probability is at least ``tail``.
    """
    sign = -1 if optimistic else 1
    for disliked in sorted({sign * tier for tier, _ in x if sign * tier > 0}, reverse=True):
        kept = [mass * (sign * tier < disliked) for (tier, _), mass in zip(x, p, strict=True)]
        if sum(kept) < tail * (1 - (len(p) + 2) * Fraction(EPS)):
            break
        tail = min(tail / sum(kept), Fraction(1))
        p = _normalised(kept)

    nominal = _mean(x, p, rounding.side)
    if nominal.tier or tail >= 1:
        return nominal
    amounts = [sign * amount for _, amount in x]
    bound, weights = least_mean_in_ball(amounts, p, tail, rounding.times(sign))
    return Worth(FINITE, sign * bound, weights)


def _of_possible(measure: RiskMeasure, x: list[Outcome], p: Weights, rounding: Rounding) -> Worth:
    """Apply a measure to the outcomes that have a positive probability."""
    possible = [k for k, mass in enumerate(p) if mass]
    worth = _measured(measure, [x[k] for k in possible], [p[k] for k in possible], rounding)
    weights = dict(zip(possible, worth.weights, strict=True))
    return worth._replace(weights=[weights.get(k, Fraction(0)) for k in range(len(p))])


def _measured(measure: RiskMeasure, x: list[Outcome], p: Weights, rounding: Rounding) -> Worth:
    if not internals(measure).custom:
        if isinstance(measure, Mixture | WorstOf):
            return _combined(measure, x, p, rounding)
        if isinstance(measure, EVaR):
            return _in_ball(x, p, Fraction(measure.tail), False, rounding)
        if isinstance(measure, Entropic) and measure.aversion:
            return _entropic(Fraction(measure.aversion), x, p, rounding)
        if has_exact_form(measure):
            return _mean(x, _weights(measure, x, p), rounding.side)
    return _in_floats(measure, x, p, rounding.side)


def _combined(
    measure: Mixture | WorstOf, x: list[Outcome], p: Weights, rounding: Rounding
) -> Worth:
    if isinstance(measure, WorstOf):
        parts = [_measured(part, x, p, rounding) for part in measure.measures]
        pairs = zip(parts, measure.penalties, strict=True)
        return min(part._replace(bound=part.bound + Fraction(more)) for part, more in pairs)

    parts = [_measured(part, x, p, rounding) for part, _ in mixture_parts(measure)]
    shares = _normalised([Fraction(share) for _, share in mixture_parts(measure)])
    weights = np.array(shares) @ np.array([part.weights for part in parts])
    return _mean([part[:2] for part in parts], shares, rounding.side)._replace(weights=[*weights])


def _entropic(aversion: Fraction, x: list[Outcome], p: Weights, rounding: Rounding) -> Worth:
    """Return the value itself, as a combination needs it. Only a total has infinite outcomes."""
    if any(tier for tier, _ in x):
        return Worth(rounding.side * FATAL, Fraction(0), p)
    centre = (min if aversion > 0 else max)(amount for _, amount in x)
    utilities = [_utility((FINITE, amount - centre), aversion, rounding)[1] for _, amount in x]
    tilted = [mass * (1 - aversion * u) for mass, u in zip(p, utilities, strict=True)]
    logarithm = rounding.times(-aversion).ln(sum(tilted, Fraction(0)))
    return Worth(FINITE, centre - logarithm / aversion, _normalised(tilted))


def _weights(measure: RiskMeasure, x: list[Outcome], p: Weights) -> Weights:
    """Return the weights under which a piecewise linear measure is a mean."""
    order = _rising(x)
    if isinstance(measure, ExpectedShortfall) and measure.tail < 1:
        return _normalised(_hand_out(Fraction(measure.tail), Fraction(measure.tail), p, order))
    if isinstance(measure, Spectral) and not callable(measure.spectrum):
        return _spectral_weights(measure.spectrum, p, order)
    if isinstance(measure, WorstCase | ValueAtRisk):
        level = 0.0 if isinstance(measure, WorstCase) else measure.tail + edge_slack(measure.tail)
        below = np.cumsum([Fraction(0), *(p[k] for k in order[:-1])])
        quantile = order[int((below <= Fraction(level)).sum()) - 1]
        return [Fraction(k == quantile) for k in range(len(p))]
    if isinstance(measure, Expectile):  # It is the extreme mean over all places of its kink.
        above = Fraction(measure.level)
        splits = [set(order[:count]) for count in range(len(p))]
        candidates = [
            _normalised([mass * (1 - above if k in low else above) for k, mass in enumerate(p)])
            for low in splits
        ]
        return (min if above <= 1 / 2 else max)(candidates, key=lambda q: _mean(x, q, 1).bound)
    return p


def _spectral_weights(spectrum: Sequence[float], p: Weights, order: list[int]) -> Weights:
    """Each drop of the spectrum adds a shortfall, whose tail ends there."""
    heights = [Fraction(each) for each in (*spectrum, 0.0)]
    weights = [Fraction(0)] * len(p)
    for count, (height, next_height) in enumerate(pairwise(heights), 1):
        if height != next_height:
            tail = Fraction(count, len(spectrum))
            inside = p if tail == 1 else _hand_out(tail, tail, p, order)
            weights = [
                old + (height - next_height) * new for old, new in zip(weights, inside, strict=True)
            ]
    return _normalised(weights)


def _in_floats(measure: RiskMeasure, x: list[Outcome], p: Weights, side: int) -> Worth:
    """For a measure that is given by code in floats, trust that code to its stated accuracy."""
    record = internals(measure)
    ptr = np.array([0, len(x)])
    chances = np.array(p, float)
    tiers = np.array([tier for tier, _ in x])
    amounts = np.array([max(-1e300, min(amount, 1e300)) for _, amount in x], float) * (tiers == 0)
    size = float(np.abs(amounts).max())
    spread = amounts + tiers * _FAR * (size or 1.0)
    weights = [Fraction(each) for each in record.gradient(spread, chances, ptr).tolist()]

    if tiers.any():
        is_ranked = isinstance(measure, Distorted) and not record.custom
        tier = _mean(x, weights if is_ranked else p, side).tier
        if side * tier == FAVOURABLE and not is_ranked:  # It must be shown to have weight.
            helps = -side * (side * tiers == FAVOURABLE).astype(float)
            has_weight = measure.coherent and side * record.values(helps, chances, ptr)[0] < -1e-9
            tier = tier if has_weight else side * ADVERSE
        if tier:
            return Worth(tier, Fraction(0), weights)

    error = size * ((len(x) + 4) * EPS + record.accuracy) + UNDERFLOW * any(a for _, a in x)
    value = float(record.values(spread, chances, ptr)[0])
    if size >= 1e300 or not np.isfinite(value):
        return Worth(side * FATAL, Fraction(0), weights)
    return Worth(FINITE, Fraction(value) + side * Fraction(error), weights)
