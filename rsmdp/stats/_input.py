"""Checks of the samples, counts and seeds that the statistics take."""

from collections.abc import Collection
from typing import Any

import numpy as np

from rsmdp._core import Floats, check_count, finite_array, refuse_entries
from rsmdp.measures import normalized, unwrapped

# Returns are sums, and two sums that agree to this share of the largest one count as equal.
ROUNDING = 1e-12


def rounding(x: Floats, *given: Any) -> float:
    """Return how far rounding may have moved the returns ``x``, given the arrays that came in."""
    single = any(str(getattr(array, "dtype", "")).lower() == "float32" for array in given)
    return (1e-6 if single else ROUNDING) * float(np.abs(x).max())


def sample(name: str, values: Any, least: int = 1) -> Floats:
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


def paired(name: str, values: Any, other_name: str, other: Any, count: int) -> Floats:
    """Return ``values`` as a series that goes, entry by entry, with the ``count`` of ``other``."""
    array = sample(name, values)
    if len(array) != count:
        raise ValueError(f"{name} has length {len(array)}, expected {count} to match {other_name}")
    mine, theirs = getattr(values, "index", None), getattr(other, "index", None)
    labelled = all(hasattr(index, "isin") for index in (mine, theirs))
    if labelled and not mine.equals(theirs) and set(mine) == set(theirs):  # type: ignore[union-attr,arg-type]
        raise ValueError(
            f"{name} and {other_name} have the same index labels in a different order; entries "
            "are paired by position, so reindex one of them"
        )
    return array


def scenario_probabilities(probabilities: Any, other_name: str, other: Any, count: int) -> Floats:
    """Return the probabilities of the ``count`` scenarios of ``other``, equal by default."""
    if probabilities is None:
        return np.full(count, 1 / count)
    array = paired("probabilities", probabilities, other_name, other, count)
    return normalized("probabilities", array)


def observation_weights(weights: Any, returns: Any, count: int) -> Floats:
    """Return the weights of the returns, scaled so that the largest is 1."""
    if weights is None:
        return np.ones(count)
    w = paired("weights", weights, "returns", returns, count)
    refuse_entries("weights", w, w < 0, "a non-negative number")
    if w.max() == 0:
        raise ValueError("weights are all zero, expected at least one that is positive")
    return w / w.max()


def lottery(name: str, outcomes: Any, probabilities: Any) -> tuple[Floats, Floats]:
    """Return the distinct possible outcomes, in ascending order, and their probabilities."""
    x = sample(name, outcomes)
    if probabilities is None:
        atoms, counts = np.unique(x, return_counts=True)
        return atoms, counts / len(x)
    p = scenario_probabilities(probabilities, name, outcomes, len(x))
    atoms, atom = np.unique(x[p > 0], return_inverse=True)
    return atoms, np.bincount(atom, p[p > 0]).astype(np.float64)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, found {value!r}")
    return value


def generator(seed: Any) -> np.random.Generator:
    """Return random numbers that are independent of those of ``default_rng(seed)``.

    The returns were quite possibly drawn with the same seed, and reusing their stream would tie
    the randomisation to them.
    """
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    entropy = check_count("seed", seed)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0x57A75,)))


def unit_of(*arrays: Any) -> float:
    """Return a power of two near the largest magnitude. Dividing by it keeps squares in range."""
    largest = max(float(np.max(np.abs(array))) for array in arrays)
    return float(np.ldexp(1.0, np.frexp(largest)[1] - 1))
