"""The noise of `MDP.from_dynamics`: random variables, each with a finite list of values.

A distribution with too many values is *cut*: its list ends at some value, which also gets the
probability of the whole tail beyond it. A continuous one is replaced by a few points
(`_quadrature.py`), and the outermost of those stand for its tails in the same way.
"""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    SUM_TOLERANCE,
    Bools,
    Floats,
    ModelError,
    bad_probability,
    check_count,
    check_number,
    real_array,
)
from rsmdp.model.build._quadrature import SciPyDistribution, discretise, quantiles

# It takes the same arguments as the model's function.
_ProbabilityFunction = Callable[..., object]

#: Where a distribution is cut by default. Moving this much mass changes a mean by less than the
#: solvers' default tol.
CUT_TAIL = 1e-10
#: One state and action is evaluated for all combinations of the noise at once.
MAX_COMBINATIONS = 10**7
# A bounded distribution with up to this many values is kept whole.
_KEPT_WHOLE = 1000
# The most points for one continuous distribution. A grid of states resolves far fewer.
_MOST_POINTS = 10_000
# A cut that misses a value by less than this, as 4.3 − 0.3 misses 4, is at that value.
_CUT_ROUNDING = 1e-9
# A measure must put this weight on a cut before a solver warns. With less, moving the cut changes
# about the fourth digit of a value.
_LEAST_WEIGHT = 1e-4
# The outermost point of a quadrature lies inside its tail and is weighted for it, so it bears more.
_LEAST_WEIGHT_ON_A_POINT = 0.02


class Cuts(NamedTuple):
    """Where a model's noise was cut off.

    Attributes:
        text: The cuts in words.
        shares: For each outcome of the table's ``lotteries``, the share of its probability that
            lies at a cut.
        least_weight: The weight of the worst case on the cuts that calls for a warning.
    """

    text: str
    shares: np.ndarray
    least_weight: float = _LEAST_WEIGHT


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
    is_continuous: bool = False


def is_cut(noise: list[Noise]) -> bool:
    """Whether some value stands for a whole tail."""
    return any(each.at_cut.any() for each in noise)


def cuts_of(noise: list[Noise], shares: np.ndarray) -> Cuts | None:
    """Return the cuts, with text such as ``demand at 31``; None if nothing was cut."""
    cut = [each for each in noise if each.at_cut.any()]
    if not cut:
        return None
    places = [f"{each.name} at {value:g}" for each in cut for value in each.values[each.at_cut]]
    all_continuous = all(each.is_continuous for each in cut)
    least_weight = _LEAST_WEIGHT_ON_A_POINT if all_continuous else _LEAST_WEIGHT
    return Cuts(", ".join(places), shares, least_weight)


def read_noise(noise: object, cuts: object, points: object) -> list[Noise]:
    """Check the arguments ``noise``, ``cuts`` and ``points``."""
    if noise is None:
        noise = {}
    if not (isinstance(noise, Mapping) and all(isinstance(name, str) for name in noise)):
        raise ModelError(f"noise must map names to distributions, not {noise!r:.60}")
    if isinstance(points, int | float | np.number):
        points = {name: points for name, given in noise.items() if _is_continuous(given)}
    cut_of = _by_variable("cuts", cuts, noise)
    points_of = _by_variable("points", points, noise)

    variables = [
        _read_variable(name, given, cut_of.get(name), points_of.get(name))
        for name, given in noise.items()
    ]
    count = math.prod(len(each.values) for each in variables)
    if count > MAX_COMBINATIONS:
        raise ModelError(
            f"the noise has {count:,} combinations of values; the limit is {MAX_COMBINATIONS:,}. "
            "Shorten the distributions with cuts=, or use fewer points="
        )
    return variables


def _by_variable(argument: str, given: object, noise: Mapping[str, object]) -> Mapping[str, object]:
    """Check an argument that has an entry for some of the SciPy distributions."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{argument} must map names of noise to values, not {given!r:.60}")
    for name in given:
        if not hasattr(noise.get(name), "cdf"):
            raise ModelError(f"{argument} has {name!r}, which is not a SciPy distribution in noise")
    return given


def _read_variable(name: str, given: object, cut: object, points: object) -> Noise:
    """Read a SciPy distribution, a mapping to probabilities, or ``(values, probabilities)``."""
    if hasattr(given, "cdf"):
        try:
            return _from_scipy(name, given, cut, points)
        except TypeError:
            raise ModelError(
                f"noise[{name!r}] has no parameters, or arrays of them; pass, say, poisson(5)"
            ) from None
    if isinstance(given, Mapping):
        given = (list(given), list(given.values()))
    if not (isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1):
        raise ModelError(
            f"noise[{name!r}] is {given!r:.60}; expected a SciPy distribution, or "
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


def _from_scipy(name: str, distribution: SciPyDistribution, cut: object, points: object) -> Noise:
    if not hasattr(distribution, "support"):
        raise ModelError(
            f"noise[{name!r}] is {type(distribution).__name__}; expected the distribution of one "
            "number. Give each number a variable of its own, and combine them in the function"
        )
    least, greatest = map(float, distribution.support())
    if not least <= greatest:
        raise ModelError(f"noise[{name!r}] has invalid parameters")
    if _is_continuous(distribution):
        return _from_continuous(name, distribution, cut, points)
    if points is not None:
        raise ModelError(f"points has {name!r}, which is discrete; to shorten it, use cuts=")
    with np.errstate(divide="ignore", invalid="ignore"):  # SciPy divides by 0 for a sure value.
        return _from_discrete(name, distribution, cut)


def _is_continuous(given: SciPyDistribution) -> bool:
    """In SciPy's older interface only a discrete one has ``pmf``. In the newer, both may."""
    if not hasattr(given, "cdf"):
        return False
    if not hasattr(given, "pmf"):
        return True
    return hasattr(given, "pdf") and not np.all(given.pmf(quantiles(given, 0.5)) > 0)


def _from_continuous(
    name: str, distribution: SciPyDistribution, cut: object, points: object
) -> Noise:
    """Replace a distribution by some points. Those beyond a cut move to it."""
    if points is None:
        raise ModelError(
            f"noise[{name!r}] is continuous; say how many points stand in for it, as in "
            f"points={{{name!r}: 9}}"
        )
    try:
        count = check_count(f"points[{name!r}]", points, 1, _MOST_POINTS)
    except ValueError as error:
        raise ModelError(str(error)) from None
    values, probabilities = discretise(distribution, count)
    if not np.isfinite(values).all():
        raise ModelError(
            f"noise[{name!r}] has quantiles that are not finite; pass the (values, probabilities) "
            "of a discretisation"
        )

    low, high = _given_cuts(name, cut)
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    if low > high:
        raise ModelError(f"cuts[{name!r}] is {cut!r}; expected (least, greatest), in that order")
    is_possible = probabilities > 0
    values, places = np.unique(values[is_possible].clip(low, high), return_inverse=True)
    least, greatest = map(float, distribution.support())
    at_cut = np.zeros(len(values), bool)
    at_cut[0] |= least == -math.inf or low > least
    at_cut[-1] |= greatest == math.inf or high < greatest
    merged = np.bincount(places, probabilities[is_possible]).astype(float)
    return Noise(name, values, merged, at_cut, is_continuous=True)


def _from_discrete(name: str, shifted: SciPyDistribution, cut: object) -> Noise:
    """List a distribution's values. The mass beyond a cut goes to the value at the cut."""
    distribution, shift = _without_shift(shifted)
    family: SciPyDistribution = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # It was made by rv_discrete(values=(xk, pk)).
        if cut is not None:
            raise ModelError(f"cuts has {name!r}, which lists its own values; shorten that list")
        return _from_list(name, family.xk + shift, family.pk)

    least, greatest = map(float, distribution.support())
    low, high = _ends(name, distribution, cut, shift)
    values = _whole_if_possible(low) + np.arange(round(high - low) + 1)
    probabilities = np.array(distribution.pmf(values), float)
    probabilities[0] += distribution.cdf(low - 1)
    probabilities[-1] += _mass_above(distribution, high)
    total = probabilities.sum()
    if not abs(total - 1) <= SUM_TOLERANCE:
        raise ModelError(
            f"noise[{name!r}]: its values from {low + shift:g} to {high + shift:g}, in steps of 1, "
            f"have with its tails the probability {total:.9g}, not 1. Pass its (values, "
            "probabilities)"
        )

    at_cut = np.zeros(len(values), bool)
    if probabilities.max() < 1 or cut is not None:  # A sure value has no tail.
        at_cut[0] |= low > least
        at_cut[-1] |= high < greatest
    return Noise(name, values + shift, probabilities / total, at_cut)


def _without_shift(distribution: SciPyDistribution) -> tuple[SciPyDistribution, float]:
    """Return a discrete distribution without its ``loc``, and that ``loc``.

    SciPy gives ``k + loc`` no probability unless taking ``loc`` off it gives exactly ``k``.
    """
    if not hasattr(distribution, "kwds"):
        return distribution, 0
    family = distribution.dist
    named = dict(distribution.kwds)
    shapes = distribution.args[: family.numargs]
    by_position = distribution.args[family.numargs :]
    shift = by_position[0] if by_position else named.pop("loc", 0)
    return family(*shapes, **named), _whole_if_possible(float(shift))


def _whole_if_possible(number: float) -> float:
    """Values that are integers stay integers, so that they can serve as indices."""
    return int(number) if number % 1 == 0 else number


def _ends(
    name: str, distribution: SciPyDistribution, cut: object, shift: float
) -> tuple[float, float]:
    """Return the first and the last value to list. The ``cut`` is of the values plus ``shift``."""
    least, greatest = map(float, distribution.support())
    median = min(max(float(quantiles(distribution, 0.5)), least), greatest)
    low, high = (None if end is None else end - shift for end in _given_cuts(name, cut))
    if low is None:
        low = least
        if median - least > _KEPT_WHOLE:
            low = median - _distance_to_tail(lambda k: distribution.cdf(median - k - 1))
    if high is None:
        high = greatest
        if greatest - least > _KEPT_WHOLE:
            high = median + _distance_to_tail(lambda k: _mass_above(distribution, median + k))

    # The values lie whole steps from the median, so round both ends inward to those.
    low = max(least, median + math.ceil(low - median - _CUT_ROUNDING))
    high = min(greatest, median + math.floor(high - median + _CUT_ROUNDING))
    if not 0 <= high - low < MAX_COMBINATIONS:
        raise ModelError(
            f"noise[{name!r}] would run from {low + shift:g} to {high + shift:g}; expected 1 to "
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


def _mass_above(distribution: SciPyDistribution, value: float) -> float:
    survival = distribution.sf if hasattr(distribution, "sf") else distribution.ccdf
    return survival(value)
