"""How many observations an estimate rests on, and the warning when they are few.

If an estimate moves by qᵢ when observation i moves by 1, it rests on 1 / Σqᵢ² of them: all n for
the mean, about n·tail for expected shortfall, and one for the worst case.
"""

import warnings

import numpy as np

from rsmdp._core import Floats, Ints, internals
from rsmdp.measures import Entropic, ExpectedShortfall, RiskMeasure, ValueAtRisk

HANDFUL = 10
_SINGLE_AT_ENDS = 16  # So many of the worst and of the best outcomes are raised one by one.
# Outcomes are raised by this share of their span, and by at least this share of their size.
_STEP_OF_SPAN = 1e-6
_STEP_OF_SIZE = 1e-10


class FewSamplesWarning(UserWarning):
    """An estimate rests on fewer than ten observations, so it and its interval are unreliable."""


def warn_if_few(measure: RiskMeasure, x: Floats, weights: Floats) -> None:
    """Warn the caller's caller if ``measure`` of the weighted sample rests on a handful of it."""
    warn_below_handful(repr(measure), _effective_size(measure, x, weights), len(x), stacklevel=4)


def warn_below_handful(subject: str, size: float, count: int, stacklevel: int = 3) -> None:
    """Warn if ``size``, the number of observations that ``subject`` rests on, is small."""
    if size < HANDFUL - 0.01:
        warnings.warn(
            f"the estimate of {subject} rests on about {min(size, 9.9):.2g} of the {count:,} "
            "returns and is unreliable; use more returns, or a less extreme measure",
            FewSamplesWarning,
            stacklevel=stacklevel,
        )


def _effective_size(measure: RiskMeasure, x: Floats, weights: Floats) -> float:
    """Return the number of observations that the estimate rests on."""
    if isinstance(measure, ValueAtRisk):  # A quantile is placed by the observations beyond it.
        x = x if measure.tail <= 0.5 else -x
        measure = ExpectedShortfall(tail=min(measure.tail, 1 - measure.tail))

    weights = weights / weights.sum()
    x, weights = x[weights > 0], weights[weights > 0]
    atoms, atom = np.unique(x, return_inverse=True)
    p = np.bincount(atom, weights).astype(np.float64)
    squares = np.bincount(atom, weights**2).astype(np.float64)
    size_of_mean = float(1 / squares.sum())
    count = len(atoms)
    if count == 1 or not measure.monotone:
        return size_of_mean
    if isinstance(measure, ExpectedShortfall | Entropic):
        q = internals(measure).gradient(atoms, p, np.array([0, count]))
        return _from_blocks(q, p, squares)

    # Without a cheap gradient, find q by raising blocks of outcomes, which takes O(log n) values.
    starts = _block_starts(count)
    step = max(_STEP_OF_SPAN * (atoms[-1] - atoms[0]), _STEP_OF_SIZE * np.abs(atoms).max())
    values = []
    for start in (*starts, count):
        raised = atoms.copy()
        raised[start:] += step
        values.append(measure.value(raised, p))
    q = np.maximum(-np.diff(values), 0.0)
    if not q.sum() > 0:
        return size_of_mean
    return _from_blocks(q, np.add.reduceat(p, starts), np.add.reduceat(squares, starts))


def _block_starts(count: int) -> Ints:
    """Return blocks that are single outcomes at both ends, and double towards the middle."""
    powers = 2 ** np.arange(count.bit_length())
    from_end = np.concatenate((np.arange(_SINGLE_AT_ENDS), powers))
    starts = np.unique(np.concatenate((from_end, count - from_end)))
    return starts[(starts >= 0) & (starts < count)]


def _from_blocks(q: Floats, mass: Floats, squares: Floats) -> float:
    """Share each block's q among its observations, given their weights' sum and sum of squares."""
    share = squares / mass / mass
    return float(1 / ((q / q.sum()) ** 2 @ np.where(share > 0, share, 1.0)))
