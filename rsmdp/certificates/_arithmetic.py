"""The two arithmetics in which witnesses are sought: pairs of floats, and decimals."""

import decimal
import heapq
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from decimal import Decimal

import numpy as np
from scipy import sparse

from rsmdp._core import EPS, Ints
from rsmdp.checking import two_sum

#: An array of floats, or of objects of the class `Decimal`.
Array = np.ndarray
#: A float or a `Decimal`, as a 0-dimensional array.
Scalar = np.ndarray

#: The multiplications that one search may spend on decimals: some twenty seconds.
MOST_WORK = 6e7
# The margins lie this many digits above the last one. Values reach a gain over the damping.
_DIGITS_OF_SLACK = 28
_DIGITS_OF_FLOOR = 4
# With more unknowns than this, a factorisation may fill in, so iteration is tried first.
_FEW_UNKNOWNS = 1500
_KRYLOV_STEPS = 40
_KRYLOV_TOL = 1e-4


class OutOfWorkError(Exception):
    """The search has spent its budget."""


def two_product(factor: float, values: Array) -> Array:
    """Return the rounded product and what it lacks, as two rows (Dekker, 1971)."""
    (a, b), (c, d) = _halves(np.array(factor)), _halves(values)
    product = factor * values
    return np.array([product, ((a * c - product) + a * d + b * c) + b * d])


def _halves(x: Array) -> tuple[Array, Array]:
    """Split into two parts of 26 bits, whose products are exact."""
    shifted = (2.0**27 + 1) * x
    high = shifted - (shifted - x)
    return high, x - high


class Arithmetic(ABC):
    """A *vector* holds values to the full precision. An `Array` holds their differences.

    Attributes:
        digits: How many a difference has.
        slack: The margin that a row is given, relative to the size of its terms.
        floor: A further margin, relative to its state's value.
        share_of_room: A further margin, relative to how far its state's claim is from its value.
        damping: The least pull towards an anchor that still shows in a linear system.
        resolution: Gains that differ by less, relatively, are taken to be equal.
    """

    digits: int
    slack: Scalar
    floor: Scalar
    share_of_room: float = 0.0
    damping: Scalar
    resolution: Scalar

    @abstractmethod
    def cast(self, floats: Array | float) -> Array: ...

    @abstractmethod
    def vector(self, array: Array) -> Array: ...

    @abstractmethod
    def rounded(self, vector: Array) -> Array: ...

    @abstractmethod
    def add(self, vector: Array, change: Array) -> Array: ...

    @abstractmethod
    def subtract(self, first: Array, second: Array) -> Array: ...

    @abstractmethod
    def expm1(self, x: Array) -> Array: ...

    @abstractmethod
    def log(self, x: Array, less_one: Array) -> Array:
        """Return ``ln(x)``, given ``x − 1`` too."""

    @abstractmethod
    def solve(self, ptr: Ints, after: Ints, weights: Array, leak: Array, b: Array) -> list[Array]:
        """Solve ``leak · x + Σ weight · (x − x[after]) = b``. The results add up to ``x``."""

    def spend(self, products: float) -> None:
        """Charge work to the budget."""
        return


class TwoFloats(Arithmetic):
    """A vector is two rows of floats, whose sum has 32 digits."""

    digits = 16
    damping = np.array(1e-13)
    resolution = np.array(1e-12)

    def __init__(
        self, slack: float = EPS, floor: float = 64 * EPS**2, share_of_room: float = 0.0
    ) -> None:
        self.share_of_room = share_of_room
        self.slack = np.array(slack)
        self.floor = np.array(floor)
        self._iterates = True

    def cast(self, floats: Array | float) -> Array:
        return np.asarray(floats, float)

    def vector(self, array: Array) -> Array:
        return np.array([array, np.zeros(len(array))])

    def rounded(self, vector: Array) -> Array:
        return vector[0]

    def add(self, vector: Array, change: Array) -> Array:
        head, tail = two_sum(vector[0], change)
        return two_sum(head, tail + vector[1])

    def subtract(self, first: Array, second: Array) -> Array:
        return (first[0] - second[0]) + (first[1] - second[1])

    def expm1(self, x: Array) -> Array:
        return np.expm1(x)

    def log(self, x: Array, less_one: Array) -> Array:
        return np.where(less_one > -1 / 2, np.log1p(less_one), np.log(x))

    def solve(self, ptr: Ints, after: Ints, weights: Array, leak: Array, b: Array) -> list[Array]:
        from scipy.sparse.linalg import LinearOperator, gmres, splu

        size = len(b)
        moves = sparse.csr_array((weights, after, ptr), shape=(size, size))
        diagonal = leak + moves @ np.ones(size)
        matrix = sparse.csr_array((diagonal, np.arange(size), np.arange(size + 1))) - moves
        if size > _FEW_UNKNOWNS and self._iterates:
            # A constant is the slowest mode, so the mean of the unknowns also stands for one.
            scaled = leak / leak.mean()
            deflated = LinearOperator((size, size), lambda y: matrix @ y + y.mean() * scaled)
            y, _ = gmres(deflated, b, atol=0, restart=_KRYLOV_STEPS, maxiter=2)
            error = np.linalg.norm(deflated @ y - b)
            self._iterates = error <= _KRYLOV_TOL * np.linalg.norm(b)
            if self._iterates:
                return [y, np.full(size, y.mean() / leak.mean())]
        try:
            factors = splu(sparse.csc_matrix(matrix), diag_pivot_thresh=0.0)
        except RuntimeError:  # It is singular in floats.
            raise OutOfWorkError from None
        return [factors.solve(b)]


class Decimals(Arithmetic):
    """A vector is an array of decimals. Use it within a context of ``digits`` digits."""

    def __init__(self, digits: int, work: float = MOST_WORK) -> None:
        self.digits = digits
        self.work = work
        self.slack = self.damping = np.array(Decimal(f"1e{_DIGITS_OF_SLACK - digits}"))
        self.floor = np.array(Decimal(f"1e{_DIGITS_OF_FLOOR - digits}"))
        self.resolution = np.array(Decimal(f"1e{3 * (_DIGITS_OF_SLACK - digits) // 4}"))

    def cast(self, floats: Array | float) -> Array:
        distinct, place = np.unique(np.asarray(floats, float), return_inverse=True)
        decimals = np.array([*map(Decimal.from_float, distinct.tolist())], object)
        return decimals[place.ravel()].reshape(np.shape(floats))

    def vector(self, array: Array) -> Array:
        return array

    def rounded(self, vector: Array) -> Array:
        return vector

    def add(self, vector: Array, change: Array) -> Array:
        return vector + change

    def subtract(self, first: Array, second: Array) -> Array:
        return first - second

    def expm1(self, x: Array) -> Array:
        self.spend(self.digits * len(x))
        return np.array([*map(_expm1, x)], object)

    def log(self, x: Array, less_one: Array) -> Array:
        self.spend(self.digits * len(x))
        return np.array([*map(_log, x, less_one)], object)

    def spend(self, products: float) -> None:
        self.work -= products * max(1, self.digits / 300)
        if self.work < 0:
            raise OutOfWorkError

    def solve(self, ptr: Ints, after: Ints, weights: Array, leak: Array, b: Array) -> list[Array]:
        """Eliminate the states with the fewest links first, without ever subtracting."""
        leaks, x = leak.tolist(), b.tolist()
        links: list[dict[int, Decimal]] = [{} for _ in x]
        sources: list[set[int]] = [set() for _ in x]
        for i, j, weight in zip(
            np.repeat(range(len(x)), np.diff(ptr)).tolist(), after.tolist(), weights, strict=True
        ):
            links[i][j] = links[i].get(j, 0) + weight
            sources[j].add(i)

        order = []
        waiting = [(0, k) for k in range(len(x))]
        while waiting:
            cost_when_queued, k = heapq.heappop(waiting)
            cost = len(sources[k]) * len(links[k])
            if cost > cost_when_queued:
                heapq.heappush(waiting, (cost, k))
                continue
            self.spend(cost + 10)
            _eliminate(k, links, sources, leaks, x)
            order.append(k)

        for k in reversed(order):
            x[k] += sum(weight * x[j] for j, weight in links[k].items())
        return [np.array(x, object)]


def _expm1(x: Decimal) -> Decimal:
    with _beside_one(x):
        return x.exp() - 1


def _log(x: Decimal, less_one: Decimal) -> Decimal:
    if abs(less_one) > 1 / 2:
        return x.ln()
    with _beside_one(less_one):
        return (1 + less_one).ln()


def _beside_one(small: Decimal) -> AbstractContextManager[decimal.Context]:
    """Return a context in which adding 1 leaves a small number its digits, or as many as matter."""
    digits = decimal.getcontext().prec
    return decimal.localcontext(prec=digits + min(max(-small.adjusted(), 0), digits))


def _eliminate(
    k: int,
    links: list[dict[int, Decimal]],
    sources: list[set[int]],
    leak: list[Decimal],
    b: list[Decimal],
) -> None:
    pivot = sum(links[k].values(), leak[k])
    links[k] = {j: weight / pivot for j, weight in links[k].items()}
    b[k] /= pivot
    leak[k] /= pivot
    for i in sources[k]:
        share = links[i].pop(k)
        b[i] += share * b[k]
        leak[i] += share * leak[k]
        for j, weight in links[k].items():
            if j != i:
                links[i][j] = links[i].get(j, 0) + share * weight
    for j in links[k]:
        sources[j] |= sources[k]
        sources[j] -= {j, k}
