"""The noise of `MDP.from_dynamics`: random variables, each with a finite list of values.

A distribution with too many values is *cut*: its list ends at some value, which also gets the
probability of the whole tail beyond it.
"""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    SUM_TOLERANCE,
    Bools,
    Floats,
    ModelError,
    bad_probability,
    check_number,
    real_array,
)
from rsmdp.model.build._variables import Values

# A distribution of scipy.stats, of its older or its newer interface. Neither has types.
_SciPyDistribution: TypeAlias = Any
_ProbabilityFunction = Callable[[Values, Values, Values], object]

#: Where a distribution is cut by default. Moving this much mass changes a mean by less than the
#: solvers' default tol.
CUT_TAIL = 1e-10
#: One state and action is evaluated for all combinations of the noise at once.
MAX_COMBINATIONS = 10**7
# A bounded distribution with up to this many values is kept whole.
_KEPT_WHOLE = 1000


class Cuts(NamedTuple):
    """Where a model's noise was cut off.

    Attributes:
        text: The cuts in words.
        shares: For each outcome of the table's ``lotteries``, the share of its probability that
            lies at a cut.
    """

    text: str
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Noise:
    """One random variable.

    Attributes:
        probabilities: That of each value, or a function of ``(s, a, w)`` that gives them.
        at_cut: Marks the values that stand for a whole tail.
    """

    name: str
    values: np.ndarray
    probabilities: Floats | _ProbabilityFunction
    at_cut: Bools


def describe_cuts(noise: list[Noise]) -> str:
    """Return text such as ``demand at 31``, which is empty if nothing was cut."""
    cuts = [f"{each.name} at {value:g}" for each in noise for value in each.values[each.at_cut]]
    return ", ".join(cuts)


def read_noise(noise: object, cuts: object) -> list[Noise]:
    """Check the arguments ``noise`` and ``cuts``."""
    if noise is None:
        noise = {}
    if cuts is None:
        cuts = {}
    if not (isinstance(noise, Mapping) and all(isinstance(name, str) for name in noise)):
        raise ModelError(f"noise must map names to distributions, not {noise!r:.60}")
    if not isinstance(cuts, Mapping):
        raise ModelError(f"cuts must map names of noise to values, not {cuts!r:.60}")
    for name in cuts:
        if not hasattr(noise.get(name), "pmf"):
            raise ModelError(f"cuts has {name!r}, which is not a SciPy distribution in noise")

    variables = [_read_variable(name, given, cuts.get(name)) for name, given in noise.items()]
    count = math.prod(len(each.values) for each in variables)
    if count > MAX_COMBINATIONS:
        raise ModelError(
            f"the noise has {count:,} combinations of values; the limit is {MAX_COMBINATIONS:,}. "
            "Shorten the distributions with cuts="
        )
    return variables


def _read_variable(name: str, given: object, cut: object) -> Noise:
    """Read a SciPy distribution, a mapping to probabilities, or ``(values, probabilities)``."""
    if hasattr(given, "cdf"):
        try:
            return _from_scipy(name, given, cut)
        except TypeError:
            raise ModelError(
                f"noise[{name!r}] has no parameters, or arrays of them; pass, say, poisson(5)"
            ) from None
    if isinstance(given, Mapping):
        given = (list(given), list(given.values()))
    if not (isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1):
        raise ModelError(
            f"noise[{name!r}] is {given!r:.60}; expected a discrete SciPy distribution, or "
            "(values, probabilities)"
        )
    return _from_list(name, np.array(given[0]), given[1])


def _from_list(name: str, values: np.ndarray, given: ArrayLike | _ProbabilityFunction) -> Noise:
    """Check a list of values with their probabilities. A function is checked when it is called."""
    place = f"noise[{name!r}]"
    no_cuts = np.zeros(len(values), bool)
    if callable(given):
        if not len(values):
            raise ModelError(f"{place} has no values")
        return Noise(name, values, given, no_cuts)

    probabilities = np.array(real_array(f"the probabilities of {place}", given), float)
    if probabilities.shape != values.shape:
        raise ModelError(
            f"{place} has {len(values)} values, but {probabilities.size} probabilities"
        )
    is_valid = (probabilities >= 0) & (probabilities < np.inf)
    if not is_valid.all():
        raise ModelError(f"{place}: {bad_probability(probabilities[~is_valid][0])}")
    total = probabilities.sum()
    if abs(total - 1) > SUM_TOLERANCE:
        raise ModelError(
            f"{place}: the probabilities sum to {total:.9g}, not 1. Add the rest to the last "
            "value, or pass the SciPy distribution itself"
        )
    return Noise(name, values, probabilities, no_cuts)


def _from_scipy(name: str, distribution: _SciPyDistribution, cut: object) -> Noise:
    """List a distribution's values. The mass beyond a cut goes to the value at the cut."""
    least, greatest = map(float, distribution.support())
    if not least <= greatest:
        raise ModelError(f"noise[{name!r}] has invalid parameters")
    if not (hasattr(distribution, "pmf") and distribution.pmf(_median(distribution)) > 0):
        raise ModelError(
            f"noise[{name!r}] is continuous; expected a discrete distribution, or the "
            "(values, probabilities) of a discretisation"
        )

    family = getattr(distribution, "dist", distribution)
    if getattr(family, "xk", None) is not None:  # It was made by rv_discrete(values=(xk, pk)).
        if cut is not None:
            raise ModelError(f"cuts has {name!r}, which lists its own values; shorten that list")
        shift = least - family.xk[0]
        shifted = family.xk + shift if shift else np.array(family.xk)  # Integers stay integers.
        return _from_list(name, shifted, family.pk)

    low, high = _ends(name, distribution, cut, least, greatest)
    first_value = int(low) if low % 1 == 0 else low
    values = first_value + np.arange(round(high - low) + 1)
    probabilities = np.array(distribution.pmf(values), float)
    probabilities[0] += distribution.cdf(low - 1)
    probabilities[-1] += _mass_above(distribution, high)
    at_cut = np.zeros(len(values), bool)
    at_cut[0] |= low > least
    at_cut[-1] |= high < greatest
    return Noise(name, values, probabilities / probabilities.sum(), at_cut)


def _ends(
    name: str, distribution: _SciPyDistribution, cut: object, least: float, greatest: float
) -> tuple[float, float]:
    """Return the first and the last value to list, of a support from ``least`` to ``greatest``."""
    median = _median(distribution)
    low, high = _given_cuts(name, cut)
    if low is None:
        low = least
        if median - least > _KEPT_WHOLE:
            low = median - _distance_to_tail(lambda k: distribution.cdf(median - k - 1))
    if high is None:
        high = greatest
        if greatest - least > _KEPT_WHOLE:
            high = median + _distance_to_tail(lambda k: _mass_above(distribution, median + k))

    # The values lie whole steps from the median, so round both ends inward to those.
    low = max(least, median + math.ceil(low - median))
    high = min(greatest, median + math.floor(high - median))
    if not 0 <= high - low < MAX_COMBINATIONS:
        raise ModelError(
            f"noise[{name!r}] would run from {low:g} to {high:g}; expected 1 to "
            f"{MAX_COMBINATIONS:,} values. Set its ends with cuts={{{name!r}: (least, greatest)}}"
        )
    return low, high


def _given_cuts(name: str, cut: object) -> tuple[float | None, float | None]:
    """Read ``(least, greatest)``, or the greatest alone. None leaves an end to the default."""
    if isinstance(cut, tuple | list) and len(cut) == 2:
        low, high = cut
    else:
        low, high = None, cut
    place = f"cuts[{name!r}]"
    return (
        None if low is None else check_number(place, low),
        None if high is None else check_number(place, high),
    )


def _distance_to_tail(mass_beyond: Callable[[int], float]) -> int:
    """Return the least distance beyond which lies at most `CUT_TAIL`, or one past the limit."""
    stop = 1
    while stop <= MAX_COMBINATIONS and mass_beyond(stop) > CUT_TAIL:
        stop *= 2
    return bisect.bisect_left(range(stop), True, key=lambda k: mass_beyond(k) <= CUT_TAIL)


def _median(distribution: _SciPyDistribution) -> float:
    quantile = distribution.ppf if hasattr(distribution, "sf") else distribution.icdf
    return float(quantile(0.5))


def _mass_above(distribution: _SciPyDistribution, value: float) -> float:
    survival = distribution.sf if hasattr(distribution, "sf") else distribution.ccdf
    return survival(value)
