"""The least mean within a Kullback–Leibler ball, between rational bounds.

For any ``β > 0`` it is at least ``−ln(E[exp(−βx)] / tail) / β``, and it is at most the mean under
any distribution in the ball. The search for a good ``β`` is no part of either proof.
"""

import decimal
from decimal import Decimal
from fractions import Fraction

from rsmdp.checking._numbers import Rounding, decimal_context

# The search aims this many digits inside the ball, so that rounding cannot take it outside.
_DIGITS_INSIDE = 10
# Enough bisections to cross every range of exponents that the amounts can have.
_MOST_STEPS = 300
# A weight below exp(−this × digits) is as good as none.
_EXPONENT_PER_DIGIT = 50


def least_mean_in_ball(
    x: list[Fraction], p: list[Fraction], tail: Fraction, rounding: Rounding
) -> tuple[Fraction, list[Fraction]]:
    """Bound the least mean within the relative entropy ``−ln(tail)``, and return its weights."""
    least = min(amount for amount, mass in zip(x, p, strict=True) if mass)
    at_least = [mass * (amount == least) for amount, mass in zip(x, p, strict=True)]
    if sum(at_least) >= tail:
        return least, [mass / sum(at_least) for mass in at_least]

    excess = [amount - least if mass else Fraction(0) for amount, mass in zip(x, p, strict=True)]
    beta = _best_tilt(excess, p, tail, rounding.digits)
    above = Rounding(1, rounding.digits)
    cutoff = Fraction(_EXPONENT_PER_DIGIT * rounding.digits)
    factors = [above.exp(-min(beta * each, cutoff)) for each in excess]
    total = sum((mass * factor for mass, factor in zip(p, factors, strict=True)), Fraction(0))
    q = [mass * factor / total for mass, factor in zip(p, factors, strict=True)]
    if rounding.side < 0:
        return least - above.ln(total / tail) / beta, q

    logarithms = (above.ln(factor * tail / total) for factor in factors)
    is_inside = sum(weight * each for weight, each in zip(q, logarithms, strict=True)) <= 0
    weights = q if is_inside else p
    return least + sum(weight * each for weight, each in zip(weights, excess, strict=True)), weights


def _best_tilt(excess: list[Fraction], p: list[Fraction], tail: Fraction, digits: int) -> Fraction:
    """Find the tilt that all but reaches the ball's edge, by Newton's method within a bracket."""
    with decimal.localcontext(decimal_context(digits)):
        x, chances = ([Decimal(f.numerator) / f.denominator for f in each] for each in (excess, p))
        margin = Decimal(10) ** (_DIGITS_INSIDE - digits)
        radius = max(-(Decimal(tail.numerator) / tail.denominator).ln() - margin, margin)
        cutoff = Decimal(_EXPONENT_PER_DIGIT * digits)
        low = radius.sqrt() / max(x)  # By Hoeffding's lemma.
        high = cutoff / min(each for each in x if each)
        beta = 3 * low
        for _ in range(_MOST_STEPS):
            z = [min(beta * each, cutoff) for each in x]
            tilted = [mass * (-each).exp() for mass, each in zip(chances, z, strict=True)]
            total = sum(tilted, Decimal(0))
            mean = sum(weight * each for weight, each in zip(tilted, z, strict=True)) / total
            variance = (
                sum(w * (each - mean) ** 2 for w, each in zip(tilted, z, strict=True)) / total
            )
            miss = -mean - total.ln() - radius
            if abs(miss) < margin / 2:
                break
            low, high = (beta, high) if miss < 0 else (low, beta)
            step = beta * (1 - miss / variance) if variance else high
            beta = step if low < step < high else (low * high).sqrt()
        return Fraction(beta)
