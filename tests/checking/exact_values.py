"""Rows and one-state models whose values are known to any precision, without rsmdp."""

from fractions import Fraction

import mpmath
import numpy as np

DIGITS = 80


def precise(x):
    x = Fraction(x)
    return mpmath.mpf(x.numerator) / x.denominator


def shortfall(x, p, tail):
    total, room = 0, precise(tail)
    for amount, mass in sorted(zip(x, p, strict=True)):
        total += amount * min(mass, room)
        room -= min(mass, room)
    return total / precise(tail)


def worst_in_ball(x, p, radius):
    q, left = list(p), precise(radius)
    worst, *others = sorted(range(len(x)), key=x.__getitem__)
    for k in reversed(others):
        moved = min(q[k], left)
        q[k], q[worst], left = q[k] - moved, q[worst] + moved, left - moved
    return q


def worst_in_box(x, lower, upper):
    q = [precise(each) for each in lower]
    for k in sorted(range(len(x)), key=x.__getitem__):
        q[k] += min(precise(upper[k]) - q[k], 1 - sum(q))
    return q


def entropic(x, p, aversion):
    if not aversion:
        return mpmath.fdot(x, p)
    return -mpmath.log(mpmath.fdot(p, [mpmath.exp(-aversion * each) for each in x])) / aversion


def least_mean_within(x, p, radius):
    """By the dual, at the tilt whose relative entropy is the radius."""

    def overshoot(beta):
        value = entropic(x, p, beta)
        tilted = [
            mass * mpmath.exp(-beta * (each - value)) for each, mass in zip(x, p, strict=True)
        ]
        return beta * (value - mpmath.fdot(tilted, x)) - radius

    scale = 1 / (max(x) - min(x))
    beta = mpmath.findroot(
        overshoot, (scale / 1000, 50 * scale), "anderson", tol=1e-40, verify=False
    )
    return entropic(x, p, beta) - radius / beta


def neighbours(truth):
    """Return the floats just below and just above a number that is not a float."""
    nearest = float(truth)
    assert precise(nearest) != truth
    other = np.nextafter(nearest, np.inf if precise(nearest) < truth else -np.inf)
    return sorted([nearest, float(other)])
