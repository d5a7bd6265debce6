"""The linear systems of Newton's method: ``(rate·I + I − P) x + c = b``.

``P`` is stochastic and block diagonal, and ``rate`` may be almost zero, so ``x`` is wanted only up
to a constant in each block. That constant is split off as ``c``, and ``x`` is zero at the last
state of each block. Dense, banded, sparse or iterative methods are chosen by the matrix's shape.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import EPS, Arrays, Bools, Floats, Ints, Table, kernel, owners
from rsmdp.solvers.linalg._fill import Fill, predict_fill
from rsmdp.solvers.linalg._krylov import bicgstab
from rsmdp.solvers.operators import Blocks

# No factorisation is started whose predicted arithmetic exceeds this: a minute or so.
_RUINOUS = 1e11
# Dense factorisation serves any system up to the first size [lake], and up to the second if this
# share of its entries is filled [dense, inventory]. The families are as in `algorithms._tuning`.
_DENSE_STATES = 100
_MOST_DENSE_STATES = 3000
_DENSE_SHARE = 0.05
# A band is factorised as one up to this width [queue, band], or this many times the row length.
_NARROW_BAND = 48
_BAND_PER_ENTRY = 8
# Factorising beats iterating up to this much arithmetic, in all or for each entry [tandem].
_CHEAP = 2e7
_CHEAP_PER_ENTRY = 3000
# The time of a solve for each entry, in units of one entry of a sparse product.
_BANDED_COST = 30
_DENSE_COST = 10
_SPARSE_COST = 150
_KRYLOV_COST = 50
# What a step of BiCGSTAB costs beside its two products: for each state, and for its calls.
_KRYLOV_VECTORS = 20
_KRYLOV_CALLS = 40_000
# A rough solve leaves this share of its right side.
_ROUGH = 1e-2
# How much arithmetic fits in that unit, in LAPACK and in SuperLU.
_DENSE_SPEED = 30
_SPARSE_SPEED = 8
# A solution beyond this has come from a singular matrix.
_LARGEST_SOLUTION = 1e250
# A weight below this share of its row's outflow is left out of the matrix.
_NEGLIGIBLE_WEIGHT = 1e-20
# The diagonal exceeds the rest of its row by this share of it, and at least by the second number.
# That keeps the last pivot of each closed class positive despite rounding.
_DOMINANCE = 32 * EPS
_LEAST_DOMINANCE = 1e-200

#: Solves a factorised system for a right side.
Solve = Callable[[Floats], Floats]


class SplitSolution(NamedTuple):
    """``x``, which is zero at the last state of each block, and each block's constant ``c``."""

    x: Floats
    constant: Floats


class System(NamedTuple):
    """The matrix in compressed rows, each diagonal entry first, and its bandwidths."""

    data: Floats
    columns: Ints
    ptr: Ints
    below: int
    above: int

    @property
    def size(self) -> int:
        return len(self.ptr) - 1

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.data, self.columns, self.ptr), shape=(self.size, self.size))

    def has_pattern_of(self, other: "System") -> bool:
        return np.array_equal(self.columns, other.columns) and np.array_equal(self.ptr, other.ptr)


def assemble(policy: Table, weights: Floats, rate: float, restart: int = -1) -> System:
    """Return ``rate·I + I − P`` for a table with one row a state. A restart takes no time."""
    room = policy.n_outcomes + policy.n_states
    data = np.empty(room)
    columns = np.empty(room, np.int32)
    ptr = np.zeros(policy.n_states + 1, np.int32)
    below, above = _fill_system(
        policy.arrays, np.array(weights), (data, columns, ptr), rate, restart
    )
    return System(data[: ptr[-1]], columns[: ptr[-1]], ptr, below, above)


class LinearSolver:
    """Solves a series of similar systems, and remembers which method suits them.

    Attributes:
        work: The work so far, in entries of a sparse product.
        limit: No solve is started beyond this much work, and an iterative one stops there.
        is_predictable: Whether the systems are banded or dense, so that their cost is known.
    """

    def __init__(self) -> None:
        self.work = 0.0
        self.limit = np.inf
        self.is_predictable = False
        self._cost = 0.0
        self._prefers_krylov = False
        self._krylov_failed = False
        self._predicted: tuple[System, Fill] | None = None

    @property
    def predicted_cost(self) -> float:
        """What `can_afford` last took one solve to cost."""
        return self._cost

    @property
    def is_spent(self) -> bool:
        return self.work >= self.limit

    def can_afford(self, table: Table, rows: Ints, budget: float) -> bool:
        """Predict if solving for a policy is quicker than a product of ``budget`` entries."""
        policy_entries = table.n_outcomes * table.n_states / table.n_rows
        if budget < policy_entries:  # With shared lotteries, that may be more than a whole sweep.
            return False
        if budget > self._cost:  # Predicting is not free, so the last figure stands until then.
            policy = table.follow(rows)
            self._cost = self._predict_cost(assemble(policy, policy.probability, 1.0), budget)
        return budget > self._cost

    def _predict_cost(self, system: System, budget: float) -> float:
        entries = len(system.data)
        self.is_predictable = _is_banded(system) or _is_dense(system)
        if _is_banded(system):
            return _BANDED_COST * entries
        if _is_dense(system):
            return _DENSE_COST * entries + system.size**3 / _DENSE_SPEED
        least = _SPARSE_COST * entries
        if least > budget:  # Then the fill does not matter.
            return least
        operations = self._fill(system).operations
        if _is_cheap(operations, entries):
            return least + operations / _SPARSE_SPEED
        return least + _KRYLOV_COST * entries

    def _fill(self, system: System) -> Fill:
        """Predict the fill, unless the last prediction was for the same pattern."""
        if self._predicted is not None:
            last_system, last_fill = self._predicted
            if system.has_pattern_of(last_system):
                return last_fill
        fill = predict_fill(system.matrix())
        self._predicted = system, fill
        return fill

    def solve(
        self, system: System, blocks: Blocks, b: Floats, accuracy: float
    ) -> SplitSolution | None:
        """Return ``x`` and ``c``, or None if no affordable method comes near ``accuracy``."""
        if self.is_spent:
            return None
        solve = self.factorise(system)
        if solve is None:
            result = self._krylov(system, blocks, b, accuracy)
            if result is not None:
                return result
            solve = self.factorise(system, insist=True)
        if solve is None:
            return None
        return _split_off_constant(solve, blocks, b)

    def solve_roughly(self, system: System, right_sides: list[Floats]) -> list[Floats] | None:
        """Solve ``A x = b`` as it stands, for a step of an iteration that corrects its errors."""
        solve = self.factorise(system)
        if solve is not None:
            found = list(solve(np.array(right_sides).T).T)
            return found if np.abs(found).max() < _LARGEST_SOLUTION else None

        found = []
        for b in right_sides:
            x = self._iterate(system.matrix(), b, _ROUGH * np.abs(b).max())
            if x is None:
                return None
            found.append(x)
        return found

    def _krylov(
        self, system: System, blocks: Blocks, b: Floats, accuracy: float
    ) -> SplitSolution | None:
        middle = blocks.middle(b)
        centred = b - blocks.spread(middle) * blocks.durations()
        x = self._iterate(bordered(system, blocks), centred, accuracy / 4)
        if x is None:
            return None
        constant = x[blocks.last] + middle
        x[blocks.last] = 0
        return SplitSolution(x, constant)

    def _iterate(self, matrix: sparse.csr_array, b: Floats, accuracy: float) -> Floats | None:
        """Run BiCGSTAB for as many steps as the limit allows."""
        step_cost = 2 * matrix.nnz + _KRYLOV_VECTORS * len(b) + _KRYLOV_CALLS
        self.work += _KRYLOV_COST * matrix.nnz

        def count_step(_: Floats) -> None:
            self.work += step_cost

        return bicgstab(matrix, b, accuracy, (self.limit - self.work) / step_cost, count_step)

    def factorise(
        self, system: System, *, insist: bool = False, left: bool = False
    ) -> Solve | None:
        """Return a solver for ``A x = b``, or ``x A = b`` if ``left``; None if iterating is better.

        ``insist`` says that iterating has failed, so anything short of ruinous will do.
        """
        if _is_banded(system) or _is_dense(system):
            self.work += self._predict_cost(system, np.inf)
            return _banded(system, left) if _is_banded(system) else _dense(system, left)
        if self._prefers_krylov and not insist:
            return None

        self._krylov_failed |= insist
        matrix = system.matrix()
        operations, hubs = self._fill(system)
        cost = _SPARSE_COST * matrix.nnz + operations / _SPARSE_SPEED
        affordable = self._krylov_failed and operations <= _RUINOUS
        affordable &= self.work + cost <= self.limit
        is_cheap = _is_cheap(operations, matrix.nnz)
        self._prefers_krylov = not (affordable or is_cheap)
        if self._prefers_krylov:
            return None
        # The prediction is a ceiling, and a factorisation that passed for cheap stays far below it.
        self.work += min(cost, 2 * _SPARSE_COST * matrix.nnz) if is_cheap else cost
        return _sparse(matrix, hubs, left)


def bordered(system: System, blocks: Blocks) -> sparse.csr_array:
    """Let the last unknown of each block stand for ``c``, which removes the singularity."""
    size = system.size
    is_kept = np.ones(size)
    is_kept[blocks.last] = 0
    inner = system._replace(data=system.data * is_kept[system.columns])
    border = (blocks.durations(), blocks.each(blocks.last), np.arange(size + 1))
    return inner.matrix() + sparse.csr_array(border, shape=(size, size))


def _split_off_constant(solve: Solve, blocks: Blocks, b: Floats) -> SplitSolution | None:
    """Find ``x`` and ``c`` from a factorisation. None means that the matrix was singular."""
    durations = blocks.durations()
    last = blocks.last
    x, unit = solve(np.array([b, durations]).T).T  # ``unit`` is what a constant of 1 adds to x.
    with np.errstate(all="ignore"):
        # Most of the first solution is a huge constant; solve again without it.
        constant = x[last] / unit[last]
        x = solve(b - blocks.spread(constant) * durations)
        rest = x[last] / unit[last]
        x -= blocks.spread(rest) * unit
    if np.abs(x).max() < _LARGEST_SOLUTION:
        return SplitSolution(x, constant + rest)
    return None


def _is_banded(system: System) -> bool:
    width = system.below + system.above + 1
    widest = max(_NARROW_BAND, _BAND_PER_ENTRY * len(system.data) / system.size)
    return 3 * width < system.size and width <= widest  # LAPACK stores three times the width.


def _is_dense(system: System) -> bool:
    size = system.size
    filled = len(system.data) >= _DENSE_SHARE * size**2
    return size <= (_MOST_DENSE_STATES if filled else _DENSE_STATES)


def _is_cheap(operations: float, entries: int) -> bool:
    return operations <= min(max(_CHEAP, _CHEAP_PER_ENTRY * entries), _RUINOUS)


# Each method factorises the transpose, whose columns are diagonally dominant: no pivoting occurs.


def _banded(system: System, left: bool) -> Solve:
    from scipy.linalg import lapack

    size = system.size
    lower, upper = system.above, system.below  # Those of the transpose.
    height = 2 * lower + upper + 1
    places = owners(system.ptr) * np.int64(height - 1) + (system.columns + (lower + upper))
    band = np.bincount(places, system.data, size * height).reshape(size, height).T
    if lower == upper == 1:
        *factors, _ = lapack.dgttrf(band[3, :-1], band[2], band[1, 1:])
        return lambda b: lapack.dgttrs(*factors, b, trans="N" if left else "T")[0]
    lu, pivots, _ = lapack.dgbtrf(band, lower, upper, overwrite_ab=True)
    return lambda b: lapack.dgbtrs(lu, lower, upper, b, pivots, trans=not left)[0]


def _dense(system: System, left: bool) -> Solve:
    from scipy.linalg import lapack

    size = system.size
    flat = np.bincount(owners(system.ptr) * size + system.columns, system.data, size * size)
    lu, pivots, _ = lapack.dgetrf(flat.reshape(size, size).T, overwrite_a=True)
    return lambda b: lapack.dgetrs(lu, pivots, b, trans=not left)[0]


def _sparse(matrix: sparse.csr_array, hubs: Bools, left: bool) -> Solve | None:
    from scipy.linalg import lapack
    from scipy.sparse.linalg import splu

    rest = np.flatnonzero(~hubs)
    side = "N" if left else "T"
    core = matrix[rest][:, rest] if hubs.any() else matrix.copy()
    try:
        lu = splu(
            core.T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=2,
            panel_size=2,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # A pivot was rounded to zero.
        return None
    if not hubs.any():
        return partial(lu.solve, trans=side)

    # SuperLU takes quadratic time on a hub, so hubs are eliminated last, as a dense block.
    whole = matrix.T.tocsr() if left else matrix
    hub = np.flatnonzero(hubs)
    from_hubs = whole[hub][:, rest]
    into_hubs = lu.solve(whole[:, hub][rest].toarray(), side)
    schur_complement = whole[hub][:, hub].toarray() - from_hubs @ into_hubs
    hub_lu, pivots, _ = lapack.dgetrf(schur_complement)

    def solve(b: Floats) -> Floats:
        without_hubs = lu.solve(b[rest], side)
        x = np.empty_like(b)
        x[hub] = lapack.dgetrs(hub_lu, pivots, b[hub] - from_hubs @ without_hubs)[0]
        x[rest] = without_hubs - into_hubs @ x[hub]
        return x

    return solve


@kernel
def _fill_system(
    policy: Arrays, weights: Floats, out: tuple[Floats, Ints, Ints], rate: float, restart: int
) -> tuple[int, int]:
    """Write the matrix, and return its bandwidths below and above the diagonal.

    The diagonal is the sum of the rest of its row, so that rare moves are not rounded away.
    """
    _, row_ptr, successor, _, _, _ = policy
    data, columns, ptr = out
    count = below = above = 0
    for state in range(len(row_ptr) - 1):
        outflow = 0.0
        for k in range(row_ptr[state], row_ptr[state + 1]):
            outflow += weights[k] * (successor[k] != state)

        diagonal = count
        count += 1
        kept = 0.0
        for k in range(row_ptr[state], row_ptr[state + 1]):
            if successor[k] != state and weights[k] > _NEGLIGIBLE_WEIGHT * outflow:
                data[count] = -weights[k]
                columns[count] = successor[k]
                below = max(below, state - successor[k])
                above = max(above, successor[k] - state)
                kept += weights[k]
                count += 1

        own_rate = 0.0 if state == restart else rate
        data[diagonal] = kept + max(own_rate, _DOMINANCE * kept, _LEAST_DOMINANCE)
        columns[diagonal] = state
        ptr[state + 1] = count
    return below, above
