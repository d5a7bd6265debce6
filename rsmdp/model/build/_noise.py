"""The noise of `MDP.from_dynamics`: independent variables, each with a finite list of values."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import (
    SUM_TOLERANCE,
    Bools,
    Floats,
    ModelError,
    bad_probability,
    check_number,
    real_array,
)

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
        shares: For each outcome, the share of its probability that lies at a cut.
    """

    text: str
    shares: np.ndarray


@dataclass(frozen=True, eq=False)
class Noise:
    """One variable.

    Attributes:
        probabilities: That of each value, or a function of ``(s, a, w)`` that gives them.
        at_cut: Marks the values that stand for a whole tail.
    """

    name: str
    values: np.ndarray
    probabilities: Floats | Callable[..., Any]
    at_cut: Bools

    def describe_cuts(self) -> list[str]:
        return [f"{self.name} at {value:g}" for value in self.values[self.at_cut]]


def read_noise(noise: Any, cuts: Any) -> list[Noise]:
    """Check the arguments ``noise`` and ``cuts``."""
    noise, cuts = ({} if each is None else each for each in (noise, cuts))
    if not (isinstance(noise, Mapping) and all(isinstance(name, str) for name in noise)):
        raise ModelError(f"noise must map names to distributions, not {noise!r:.60}")
    if not isinstance(cuts, Mapping):
        raise ModelError(f"cuts must map names of noise to values, not {cuts!r:.60}")
    for name in cuts:
        if not hasattr(noise.get(name), "pmf"):
            raise ModelError(f"cuts has {name!r}, which is not a SciPy distribution in noise")
    variables = [_variable(name, law, cuts.get(name)) for name, law in noise.items()]
    if (count := math.prod(len(each.values) for each in variables)) > MAX_COMBINATIONS:
        raise ModelError(
            f"the noise has {count:,} combinations of values; the limit is {MAX_COMBINATIONS:,}. "
            "Shorten the distributions with cuts="
        )
    return variables


def _variable(name: str, law: Any, cut: Any) -> Noise:
    place = f"noise[{name!r}]"
    if hasattr(law, "cdf"):
        try:
            return _from_scipy(name, law, cut)
        except TypeError:
            raise ModelError(
                f"{place} has no parameters, or arrays of them; pass, say, poisson(5)"
            ) from None
    if isinstance(law, Mapping):
        law = list(law), list(law.values())
    if not (isinstance(law, tuple | list) and len(law) == 2 and np.ndim(law[0]) == 1):
        raise ModelError(
            f"{place} is {law!r:.60}; expected a discrete SciPy distribution, or "
            "(values, probabilities)"
        )
    values, probabilities = np.array(law[0]), law[1]
    if not callable(probabilities):
        probabilities = np.array(real_array(f"the probabilities of {place}", probabilities), float)
        if probabilities.shape != values.shape:
            raise ModelError(
                f"{place} has {len(values)} values, but {probabilities.size} probabilities"
            )
        if not (valid := (probabilities >= 0) & (probabilities < np.inf)).all():
            raise ModelError(f"{place}: {bad_probability(probabilities[~valid][0])}")
        if abs((total := probabilities.sum()) - 1) > SUM_TOLERANCE:
            raise ModelError(
                f"{place}: the probabilities sum to {total:.9g}, not 1. Add the rest to the last "
                "value, or pass the SciPy distribution itself"
            )
    elif not len(values):
        raise ModelError(f"{place} has no values")
    return Noise(name, values, probabilities, np.zeros(len(values), bool))


def _from_scipy(name: str, law: Any, cut: Any) -> Noise:
    """List a distribution's values. The mass beyond a cut goes to the value at the cut."""
    least, most = map(float, law.support())
    if not least <= most:
        raise ModelError(f"noise[{name!r}] has invalid parameters")
    above, quantile = (law.sf, law.ppf) if hasattr(law, "sf") else (law.ccdf, law.icdf)
    if not hasattr(law, "pmf") or not law.pmf(middle := float(quantile(0.5))) > 0:
        raise ModelError(
            f"noise[{name!r}] is continuous; expected a discrete distribution, or the "
            "(values, probabilities) of a discretisation"
        )
    if (atoms := getattr(getattr(law, "dist", law), "xk", None)) is not None:
        if cut is not None:
            raise ModelError(f"cuts has {name!r}, which lists its own values; shorten that list")
        chances = getattr(law, "dist", law).pk
        return _variable(
            name, (atoms + (shift if (shift := least - atoms[0]) else 0), chances), None
        )
    low, high = _given_cuts(name, cut)
    is_long = most - least > _KEPT_WHOLE
    if low is None:
        far = middle - least > _KEPT_WHOLE
        low = middle - _reach(lambda k: law.cdf(middle - k - 1)) if far else least
    if high is None:
        high = middle + _reach(lambda k: above(middle + k)) if is_long else most
    low = max(least, middle + math.ceil(low - middle))
    high = min(most, middle + math.floor(high - middle))
    if not 0 <= high - low < MAX_COMBINATIONS:
        raise ModelError(
            f"noise[{name!r}] would run from {low:g} to {high:g}; expected 1 to "
            f"{MAX_COMBINATIONS:,} values. Set its ends with cuts={{{name!r}: (least, greatest)}}"
        )
    values = (int(low) if low % 1 == 0 else low) + np.arange(round(high - low) + 1)
    probabilities, at_cut = np.array(law.pmf(values), float), np.zeros(len(values), bool)
    for end, beyond, is_cut in ((0, law.cdf(low - 1), low > least), (-1, above(high), high < most)):
        probabilities[end] += beyond
        at_cut[end] |= is_cut
    return Noise(name, values, probabilities / probabilities.sum(), at_cut)


def _given_cuts(name: str, cut: Any) -> tuple[Any, Any]:
    ends = cut if isinstance(cut, tuple | list) and len(cut) == 2 else (None, cut)
    low, high = (None if end is None else check_number(f"cuts[{name!r}]", end) for end in ends)
    return low, high


def _reach(mass_beyond: Callable[[int], float]) -> int:
    """Return the least distance beyond which lies at most `CUT_TAIL`, or one past the limit."""
    stop = 1
    while stop <= MAX_COMBINATIONS and mass_beyond(stop) > CUT_TAIL:
        stop *= 2
    return bisect.bisect_left(range(stop), True, key=lambda k: mass_beyond(k) <= CUT_TAIL)
