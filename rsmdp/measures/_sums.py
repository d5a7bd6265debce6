"""Sums, means and extremes over segments (see `_input`), on which all measures build.

The kernels carry each sum as ``total + error``, which has about twice the precision of float64.
See Ogita, Rump and Oishi, "Accurate sum and dot product".
"""

from typing import TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

from rsmdp._core import Compiler, Floats, Ints, compiled_as, kernel

Array = TypeVar("Array", Floats, Ints)


@intrinsic
def _compiled_fma(typing_context: Compiler, a: Compiler, b: Compiler, c: Compiler) -> Compiler:
    def generate(
        context: Compiler, builder: Compiler, signature: Compiler, arguments: Compiler
    ) -> Compiler:
        return builder.fma(*arguments)

    double = numba.float64
    return double(double, double, double), generate


@compiled_as(_compiled_fma)
def _fma(a: float, b: float, c: float) -> float:
    """Return a·b + c with one rounding."""
    try:
        a_top, a_bottom = a.as_integer_ratio()
        b_top, b_bottom = b.as_integer_ratio()
        c_top, c_bottom = c.as_integer_ratio()
        bottom = a_bottom * b_bottom
        return (a_top * b_top * c_bottom + c_top * bottom) / (bottom * c_bottom)
    except (OverflowError, ValueError):  # An argument or the result is not finite.
        return a * b + c


@kernel
def add(total: float, error: float, term: float) -> tuple[float, float]:
    """Add ``term`` to the number ``total + error``."""
    result = total + term
    part = result - total
    return result, error + ((total - (result - part)) + (term - part))


@kernel
def running_totals(terms: Floats) -> Floats:
    """Return the cumulative sums, each rounded once."""
    totals = np.empty(len(terms))
    total = error = 0.0
    for k in range(len(terms)):
        total, error = add(total, error, terms[k])
        totals[k] = total + error
    return totals


@kernel
def mean(x: Floats, start: int, stop: int, weights: Floats, offset: int) -> float:
    """Return the mean of ``x[start:stop]``, with the weights from ``weights[offset]`` on."""
    total = error = mass = mass_error = 0.0
    for k in range(stop - start):
        outcome = x[np.uint64(start + k)]  # An unsigned index needs no test for being negative.
        weight = weights[np.uint64(offset + k)]
        product = weight * outcome
        product_error = _fma(weight, outcome, -product)
        total, error = add(total, error + product_error, product)
        mass, mass_error = add(mass, mass_error, weight)

    inverse = 1.0 / mass
    rough = total * inverse
    if not np.isfinite(rough):
        return rough
    remainder = _fma(-rough, mass, total) + error - rough * mass_error
    return rough + remainder * inverse


@kernel
def means(x: Floats, p: Floats, ptr: Ints) -> Floats:
    """Return the mean of each segment."""
    result = np.empty(len(ptr) - 1)
    for i in range(len(result)):
        result[i] = mean(x, ptr[i], ptr[i + 1], p, ptr[i])
    return result


@kernel
def extremes(x: Floats, start: int, stop: int) -> tuple[float, float]:
    """Return the least and the greatest of ``x[start:stop]``."""
    low = high = x[start]
    for k in range(start + 1, stop):
        outcome = x[np.uint64(k)]
        low = min(low, outcome)
        high = max(high, outcome)
    return low, high


def read_only(array: Array) -> Array:
    """Return a read-only view, so that each kernel is compiled for one signature only."""
    view = array.view()
    view.setflags(write=False)
    return view


def read_only_segments(x: Floats, p: Floats, ptr: Ints) -> tuple[Floats, Floats, Ints]:
    """Return `read_only` views of all three arrays."""
    return read_only(x), read_only(p), read_only(ptr)


def spread(values: Array, ptr: Ints) -> Array:
    """Repeat one value per segment for each of the segment's outcomes."""
    return np.repeat(values, np.diff(ptr))


def ranges(x: Floats, ptr: Ints) -> tuple[Floats, Floats]:
    """Return the least and the greatest outcome of each segment."""
    return np.minimum.reduceat(x, ptr[:-1]), np.maximum.reduceat(x, ptr[:-1])


def rescaled(weights: Floats, p: Floats, ptr: Ints) -> Floats:
    """Make each segment's weights sum to 1; where all are zero, return ``p``."""
    total = spread(np.add.reduceat(weights, ptr[:-1]), ptr)
    return np.divide(weights, total, out=p.copy(), where=total > 0)
