"""Checks of the samples, counts and seeds that the statistics take."""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from rsmdp._core import Floats, check_count, finite_array, refuse_entries
from rsmdp.measures import Numbers, Unchecked, normalized, unwrapped


class HasReturns(Protocol):
    """A result of `simulate`."""

    @property
    def returns(self) -> Floats: ...


#: Observed returns.
Returns = Numbers | HasReturns

#: A whole number or a source of random numbers; None for fresh randomness.
Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | None

# Returns are sums, and two sums that agree to this share of the largest one count as equal.
ROUNDING = 1e-12
_FLOAT32_ROUNDING = 1e-6

# Any fixed key gives a stream of random numbers other than the seed's own.
_SPAWN_KEY = (0x57A75,)


def is_single(value: object) -> bool:
    """Tell one number from a series of them."""
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def number_or_array(result: Floats) -> float | Floats:
    """Return an array without axes as a float."""
    return result if result.ndim else float(result)


def rounding(x: Floats, *given: object) -> float:
    """Return how far rounding may have moved the returns ``x``, given the arrays that came in."""
    dtypes = [str(getattr(array, "dtype", "")).lower() for array in given]
    share = _FLOAT32_ROUNDING if "float32" in dtypes else ROUNDING
    return share * float(np.abs(x).max())


def sample(name: str, values: object, least: int = 1) -> Floats:
    """Return ``values`` as a new 1-D array of at least ``least`` finite numbers."""
    array = finite_array(name, unwrapped(values))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}, expected one series of numbers")
    if len(array) < least:
        found = f"has length {len(array)}" if len(array) else "is empty"
        raise ValueError(f"{name} {found}, expected a length of at least {least}")
    return array


def paired(name: str, values: object, other_name: str, other: object, count: int) -> Floats:
    """Return ``values`` as a series that goes, entry by entry, with the ``count`` of ``other``."""
    array = sample(name, values)
    if len(array) != count:
        raise ValueError(f"{name} has length {len(array)}, expected {count} to match {other_name}")
    if _is_reordered(getattr(values, "index", None), getattr(other, "index", None)):
        raise ValueError(
            f"{name} and {other_name} have the same index labels in a different order; entries "
            "are paired by position, so reindex one of them"
        )
    return array


def _is_reordered(index: Unchecked, other: Unchecked) -> bool:
    """Tell whether these are two pandas indices with the same labels in a different order."""
    if not (hasattr(index, "isin") and hasattr(other, "isin")):
        return False
    return not index.equals(other) and set(index) == set(other)


def scenario_probabilities(
    probabilities: Numbers | None, other_name: str, other: object, count: int
) -> Floats:
    """Return the probabilities of the ``count`` scenarios of ``other``, equal by default."""
    if probabilities is None:
        return np.full(count, 1 / count)
    array = paired("probabilities", probabilities, other_name, other, count)
    return normalized("probabilities", array)


def observation_weights(weights: Numbers | None, returns: Returns, count: int) -> Floats:
    """Return the weights of the returns, scaled so that the largest is 1."""
    if weights is None:
        return np.ones(count)
    w = paired("weights", weights, "returns", returns, count)
    refuse_entries("weights", w, w < 0, "a non-negative number")
    if w.max() == 0:
        raise ValueError("weights are all zero, expected at least one that is positive")
    return w / w.max()


def lottery(name: str, outcomes: Returns, probabilities: Numbers | None) -> tuple[Floats, Floats]:
    """Return the distinct possible outcomes, in ascending order, and their probabilities."""
    x = sample(name, outcomes)
    if probabilities is None:
        atoms, counts = np.unique(x, return_counts=True)
        return atoms, counts / len(x)
    p = scenario_probabilities(probabilities, name, outcomes, len(x))
    atoms, atom = np.unique(x[p > 0], return_inverse=True)
    return atoms, np.bincount(atom, p[p > 0]).astype(np.float64)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, found {value!r}")
    return value


def generator(seed: Seed) -> np.random.Generator:
    """Return random numbers that are independent of those of ``default_rng(seed)``.

    The returns were quite possibly drawn with the same seed, and reusing their stream would tie
    the randomisation to them.
    """
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    entropy = check_count("seed", seed)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=_SPAWN_KEY))


def unit_of(*arrays: Floats) -> float:
    """Return a power of two near the largest magnitude. Dividing by it keeps squares in range."""
    largest = max(float(np.max(np.abs(array))) for array in arrays)
    return float(np.ldexp(1.0, np.frexp(largest)[1] - 1))
