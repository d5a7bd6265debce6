"""Distortion measures: the mean after the distribution function F is replaced by g(F).

An outcome x gets the weight g(P(X ≤ x)) − g(P(X < x)), shared among its ties. The distortion g
rises from g(0) = 0 to g(1) = 1, and the measure is coherent exactly when g is concave.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rsmdp._core import Floats, Ints, check_number
from rsmdp.measures._base import RiskMeasure
from rsmdp.measures._functions import Function, apply, check_function, check_increasing, is_concave
from rsmdp.measures._ranks import AT, cumulative
from rsmdp.measures._sums import means, read_only

_BLOCK = 2**15  # Outcomes distorted at a time, so that the temporary arrays stay in cache.
_END_TOLERANCE = 1e-12  # How far rounding may put g(0) from 0, and g(1) from 1.
_NEGLIGIBLE_RATE = 1e-17  # Below this the exponential distortion is the identity in float64.


class Distorted(RiskMeasure):
    """What all distortion measures share; a subclass supplies ``_distort``."""

    @property
    def randomising_can_help(self) -> bool:
        return not self._convex_in_distribution

    @property
    def _convex_in_distribution(self) -> bool:
        return self.convex  # The value is an integral of −g(F), so both mean that g is concave.

    def _distort(self, u: Floats) -> Floats:
        """Return g(u)."""
        raise NotImplementedError

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        weights = self._differentiate(x, p, ptr)
        return means(x, read_only(weights), ptr)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        q = np.empty(len(x))
        first_segments = np.searchsorted(ptr, np.arange(0, len(x), _BLOCK)).tolist()
        block_edges = sorted({*first_segments, len(ptr) - 1})
        for first, last in pairwise(block_edges):
            part = slice(ptr[first], ptr[last])
            block_ptr = read_only(ptr[first : last + 1] - ptr[first])
            masses = cumulative(x[part], p[part], block_ptr)
            with np.errstate(divide="ignore", under="ignore"):
                below, through = self._distort(masses[:AT])
            share_of_atom = p[part] / masses[AT]
            q[part] = np.maximum(through - below, 0.0) * share_of_atom
        return q


@dataclass(frozen=True, eq=False, repr=False)
class Distortion(Distorted):
    """The measure of your own distortion, a non-decreasing function with g(0) = 0 and g(1) = 1.

    Its argument is the probability of the bad tail. The measure declares itself coherent if the
    function is concave on a fine grid.

    Examples:
        >>> import rsmdp
        >>> rsmdp.Distortion(lambda u: min(2 * u, 1)).value([1, 2, 3, 4])
        1.5
    """

    function: Function

    def __post_init__(self) -> None:
        check_function("the distortion", self.function)
        # An even grid, refined towards both ends.
        near = 2.0 ** np.arange(-40, -12)
        u: Floats = np.unique(np.concatenate((near, np.linspace(0, 1, 4097), 1 - near)))
        g = self._distort(u)
        if abs(g[0]) > _END_TOLERANCE or abs(g[-1] - 1) > _END_TOLERANCE:
            raise ValueError(
                f"the distortion must be 0 at 0 and 1 at 1, found {g[0]:g} and {g[-1]:g}"
            )
        check_increasing("the distortion", u, g)
        concave = is_concave(u, g)
        vars(self).update(convex=concave, coherent=concave)

    def _distort(self, u: Floats) -> Floats:
        g = apply(self.function, u)
        if not np.isfinite(g).all():
            raise ValueError(f"the distortion is not a finite number at {u[~np.isfinite(g)][0]:g}")
        return g


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ProportionalHazard(Distorted):
    """The distortion u^power. Power 1 gives the mean; lower powers are averse and coherent.

    Examples:
        >>> import rsmdp
        >>> rsmdp.ProportionalHazard(power=0.5).value([0, 1], [0.25, 0.75])
        0.5
    """

    power: float

    def __post_init__(self) -> None:
        vars(self)["power"] = check_number("power", self.power, 0)

    @property
    def coherent(self) -> bool:
        return self.power <= 1

    convex = coherent

    def _distort(self, u: Floats) -> Floats:
        return u**self.power


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExponentialDistortion(Distorted):
    """The distortion (1 − exp(−rate·u)) / (1 − exp(−rate)). Rate 0 gives the mean.

    Examples:
        At rate 2, the worse half of the outcomes gets 73% of the weight.

        >>> import rsmdp
        >>> round(rsmdp.ExponentialDistortion(rate=2).value([0, 1]), 2)
        0.27
    """

    rate: float
    coherent = True

    def __post_init__(self) -> None:
        vars(self)["rate"] = check_number("rate", self.rate, 0, ends="[)")

    def _distort(self, u: Floats) -> Floats:
        if self.rate <= _NEGLIGIBLE_RATE:
            return u
        return np.expm1(-self.rate * u) / np.expm1(-self.rate)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Stressed(Distorted):
    """The families of Cherny and Madan, "New measures for performance evaluation"."""

    stress: float
    coherent = True

    def __post_init__(self) -> None:
        vars(self)["stress"] = check_number("stress", self.stress, 0, ends="[)")

    def _minimum(self, u: Floats) -> Floats:
        return -np.expm1((1 + self.stress) * np.log1p(-u))

    def _maximum(self, u: Floats) -> Floats:
        return u ** (1 / (1 + self.stress))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MinVar(_Stressed):
    """MINVAR, the distortion 1 − (1 − u)ⁿ with n = 1 + stress: the mean of the worst of n draws.

    Examples:
        >>> import rsmdp
        >>> rsmdp.MinVar(stress=1).value([0, 1])
        0.25
    """

    def _distort(self, u: Floats) -> Floats:
        return self._minimum(u)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MaxVar(_Stressed):
    """MAXVAR, the distortion u^(1/n) with n = 1 + stress. Stress 0 gives the mean.

    Examples:
        At stress 1, a loss of probability 1/4 gets the weight √(1/4).

        >>> import rsmdp
        >>> rsmdp.MaxVar(stress=1).value([0, 1], [0.25, 0.75])
        0.5
    """

    def _distort(self, u: Floats) -> Floats:
        return self._maximum(u)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MaxMinVar(_Stressed):
    """MAXMINVAR, the distortion (1 − (1 − u)ⁿ)^(1/n) with n = 1 + stress.

    Examples:
        >>> import rsmdp
        >>> round(rsmdp.MaxMinVar(stress=1).value([0, 1], [0.2, 0.8]), 6)
        0.4
    """

    def _distort(self, u: Floats) -> Floats:
        return self._maximum(self._minimum(u))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MinMaxVar(_Stressed):
    """MINMAXVAR, the distortion 1 − (1 − u^(1/n))ⁿ with n = 1 + stress.

    Examples:
        >>> import rsmdp
        >>> round(rsmdp.MinMaxVar(stress=1).value([0, 1], [0.25, 0.75]), 6)
        0.25
    """

    def _distort(self, u: Floats) -> Floats:
        return self._minimum(self._maximum(u))
