"""Numbers with more digits than one float, and rounding that errs on a chosen side.

A *side* is 1 for an upper bound and −1 for a lower one.
"""

import decimal
import math
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

import numpy as np

from rsmdp._core import EPS, Bools, Floats, Ints, frozen

#: More than underflow can take from the few operations on one outcome.
UNDERFLOW = 1e-320
#: A grade is a level's place in their order times this, plus a rank.
GRADES_PER_LEVEL = 2**32
NO_FLOATS = frozen(np.empty(0), float)
# What `outward` allows for: eight operations, each off by half of EPS.
_FEW_ROUNDINGS = 4 * EPS
# Exponentials and logarithms get this many digits more than a certificate's numbers have.
_GUARD_DIGITS = 45


def outward(value: Floats, size: Floats, side: int) -> Floats:
    """Bound a result of a few operations on terms whose absolute sum is ``size``."""
    return value + side * (_FEW_ROUNDINGS * size + UNDERFLOW * (size > 0))


def two_sum(first: Floats, second: Floats) -> Floats:
    """Return the rounded sum and what it lacks, as two rows (Knuth's error-free addition)."""
    total = first + second
    absorbed = total - first
    return np.array([total, (first - (total - absorbed)) + (second - absorbed)])


@dataclass(frozen=True, eq=False)
class Numbers:
    """One number for each state: ``head + tail``, or just ``head`` if ``tail`` is empty.

    ``head`` holds floats, or else objects of the class `Decimal`.
    """

    head: np.ndarray
    tail: Floats = field(default_factory=lambda: NO_FLOATS)
    _fractions: dict[int, Fraction] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, vector: np.ndarray) -> "Numbers":
        """Read a vector of a `Witness`. A head is then the float that is nearest its number."""
        if vector.dtype == object:
            return cls(vector)
        if vector.ndim == 1:
            return cls(frozen(vector, float))
        if not vector[1].any():
            return cls(frozen(vector[0], float))
        head, tail = two_sum(vector[0], vector[1])
        return cls(frozen(head, float), frozen(tail, float))

    @property
    def is_decimal(self) -> bool:
        return self.head.dtype == object

    def are_finite(self) -> bool:
        if self.is_decimal:
            return all(isinstance(each, Decimal) and each.is_finite() for each in self.head)
        return bool(np.isfinite(self.head).all() and np.isfinite(self.tail).all())

    def digits(self) -> int:
        """Return a precision at which rounding is far below the numbers' last digits."""
        if not self.is_decimal:
            return _GUARD_DIGITS
        return _GUARD_DIGITS + max(len(each.as_tuple().digits) for each in self.head)

    def exact(self, state: int) -> Fraction:
        if state not in self._fractions:
            tail = Fraction(self.tail[state]) if self.tail.size else 0
            self._fractions[state] = Fraction(self.head[state]) + tail
        return self._fractions[state]

    def exceed(self, bound: Floats, side: int) -> Bools:
        """Mark the numbers that lie beyond ``bound``: above it if ``side`` is 1, else below."""
        limit = np.array([*map(Decimal.from_float, bound)]) if self.is_decimal else bound
        beyond = self.head > limit if side > 0 else self.head < limit
        if self.tail.size:
            beyond |= (self.head == bound) & (side * self.tail > 0)
        return beyond

    def order(self) -> Ints:
        """Return whole numbers that compare as these do."""
        if not self.tail.size and (self.head == self.head[0]).all():
            return np.zeros(len(self.head), np.int64)
        keys = self.head + 1j * self.tail if self.tail.size else self.head
        return np.unique(keys, return_inverse=True)[1].astype(np.int64)


@dataclass(frozen=True)
class Rounding:
    """Rational bounds on exponentials and logarithms, from above or below.

    The `decimal` module rounds both functions correctly, so one step outward gives a bound.
    """

    side: int
    digits: int

    def times(self, sign: Fraction | float) -> "Rounding":
        """Return the rounding for a term that enters the result with this sign."""
        return self if sign > 0 else Rounding(-self.side, self.digits)

    def exp(self, x: Fraction) -> Fraction:
        """The digits count from 1, so that ``exp(x) − 1`` keeps them."""
        if not x:
            return Fraction(1)
        context = self._context(x)
        return self._stepped(context, context.exp(_decimal(context, x)))

    def ln(self, x: Fraction) -> Fraction:
        if x == 1:
            return Fraction(0)
        context = self._context(x - 1)
        return self._stepped(context, context.ln(_decimal(context, x)))

    def _context(self, small: Fraction) -> decimal.Context:
        bits = small.denominator.bit_length() - small.numerator.bit_length()
        leading_zeros = max(0, math.ceil(bits * math.log10(2)))
        direction = decimal.ROUND_CEILING if self.side > 0 else decimal.ROUND_FLOOR
        return decimal_context(self.digits + leading_zeros, direction)

    def _stepped(self, context: decimal.Context, x: Decimal) -> Fraction:
        return Fraction(context.next_plus(x) if self.side > 0 else context.next_minus(x))


def decimal_context(digits: int, rounding: str = decimal.ROUND_HALF_EVEN) -> decimal.Context:
    """Return a context of our own, whatever the user has set."""
    traps = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
    return decimal.Context(digits, rounding, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=traps)


def _decimal(context: decimal.Context, x: Fraction) -> Decimal:
    return context.divide(Decimal(x.numerator), Decimal(x.denominator))
