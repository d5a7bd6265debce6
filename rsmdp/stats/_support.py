"""How many observations an estimate rests on, and the warning when they are few.

If an estimate moves by qᵢ when observation i moves by 1, it rests on 1 / Σqᵢ² of them: all n for
the mean, about n·tail for expected shortfall, and one for the worst case.
"""

import warnings

import numpy as np

from rsmdp._types import Floats
from rsmdp.measures import ExpectedShortfall, RiskMeasure, ValueAtRisk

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
    """Find q by raising blocks of outcomes, which takes O(log n) values of any measure."""
    if isinstance(measure, ValueAtRisk):  # A quantile is placed by the observations beyond it.
        x = x if measure.tail <= 0.5 else -x
        measure = ExpectedShortfall(tail=min(measure.tail, 1 - measure.tail))
    atoms, atom = np.unique(x, return_inverse=True)
    weights = weights / weights.sum()
    p, squares = np.bincount(atom, weights), np.bincount(atom, weights**2)
    count = len(atoms)
    if count == 1 or not measure.monotone:
        return float(1 / squares.sum())
    # Blocks are single outcomes at both ends, and double in length towards the middle.
    ends = np.concatenate((np.arange(16), 2 ** np.arange(4, count.bit_length())))
    starts = np.unique(np.concatenate((ends, count - ends)))
    starts = starts[(starts >= 0) & (starts < count)]
    step = max(1e-6 * (atoms[-1] - atoms[0]), 1e-10 * np.abs(atoms).max())
    raised = [measure.value(atoms + step * (np.arange(count) >= s), p) for s in (*starts, count)]
    q = np.maximum(-np.diff(raised), 0.0)
    if not q.sum() > 0:
        return float(1 / squares.sum())
    mass = np.add.reduceat(p, starts)
    share = np.add.reduceat(squares, starts) / mass / mass
    return float(1 / ((q / q.sum()) ** 2 @ np.where(share > 0, share, 1.0)))
