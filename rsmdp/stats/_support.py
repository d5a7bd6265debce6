"""How many observations an estimate rests on, and the warning when they are few.

If an estimate moves by qᵢ when observation i moves by 1, it rests on 1 / Σqᵢ² of them: all n for
the mean, about n·tail for expected shortfall, and one for the worst case.
"""

import warnings

import numpy as np

from rsmdp._core import Floats
from rsmdp.measures import Entropic, ExpectedShortfall, RiskMeasure, ValueAtRisk

HANDFUL = 10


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
    """Without a cheap gradient, find q by raising blocks of outcomes: O(log n) values."""
    if isinstance(measure, ValueAtRisk):  # A quantile is placed by the observations beyond it.
        x = x if measure.tail <= 0.5 else -x
        measure = ExpectedShortfall(tail=min(measure.tail, 1 - measure.tail))
    weights = weights / weights.sum()
    x, weights = x[weights > 0], weights[weights > 0]
    atoms, atom = np.unique(x, return_inverse=True)
    p, squares = (np.bincount(atom, w).astype(np.float64) for w in (weights, weights**2))
    count = len(atoms)
    if count == 1 or not measure.monotone:
        return float(1 / squares.sum())
    if isinstance(measure, ExpectedShortfall | Entropic):
        return _from_blocks(measure._gradient(atoms, p, np.array([0, count])), p, squares)
    # Blocks are single outcomes at both ends, and double in length towards the middle.
    ends = np.concatenate((np.arange(16), 2 ** np.arange(4, count.bit_length())))
    starts = np.unique(np.concatenate((ends, count - ends)))
    starts = starts[(starts >= 0) & (starts < count)]
    step = max(1e-6 * (atoms[-1] - atoms[0]), 1e-10 * np.abs(atoms).max())
    raised = [measure.value(atoms + step * (np.arange(count) >= s), p) for s in (*starts, count)]
    q = np.maximum(-np.diff(raised), 0.0)
    if not q.sum() > 0:
        return float(1 / squares.sum())
    return _from_blocks(q, np.add.reduceat(p, starts), np.add.reduceat(squares, starts))


def _from_blocks(q: Floats, mass: Floats, squares: Floats) -> float:
    """Share each block's q among its observations, given their weights' sum and sum of squares."""
    share = squares / mass / mass
    return float(1 / ((q / q.sum()) ** 2 @ np.where(share > 0, share, 1.0)))
