"""BiCGSTAB, for systems on graphs too well connected to factorise.

SciPy's version sums through BLAS, whose threads change the rounding with the number of cores and
stall when solves run side by side. This one gives the same bits everywhere.
"""

import numpy as np
from scipy import sparse

from rsmdp._jit import summing_kernel
from rsmdp._types import Floats, Ints

_MOST_STEPS = 500
# A call returns after about this many matrix entries, so that Ctrl-C is noticed.
_BETWEEN_CHECKS = 5e7


def bicgstab(matrix: sparse.csr_array, b: Floats, accuracy: float) -> Floats | None:
    """Solve until no residual exceeds ``accuracy``; None unless they fall at least tenfold."""
    scale = float(np.abs(b).max())
    if scale <= accuracy:
        return np.zeros(len(b))
    diagonal = np.maximum(matrix.diagonal(), 1e-3)
    columns = matrix.indices.astype(np.uint32)
    arrays = (matrix.indptr.astype(np.uint32), columns, matrix.data / diagonal[columns])
    work, scalars = np.zeros((6, len(b))), np.ones(3)
    # An irregular shadow vector keeps the method from breaking down on a sparse right side.
    work[1], work[2] = b / scale, b / scale + 0.1 * np.cos(np.arange(len(b)) ** 1.5)
    goal, steps = max(accuracy / scale, 1e-14), int(np.clip(_BETWEEN_CHECKS / matrix.nnz, 1, 50))
    for _ in range(_MOST_STEPS // steps):
        if not _steps(*arrays, *work, scalars, goal, steps) > goal:
            break
    with np.errstate(all="ignore"):
        x = work[0] / diagonal * scale
        missed = np.abs(matrix @ x - b).max()
    return x if missed <= max(0.1 * scale, 2 * accuracy) else None


@summing_kernel
def _steps(
    ptr: Ints,
    columns: Ints,
    data: Floats,
    x: Floats,
    r: Floats,
    shadow: Floats,
    p: Floats,
    v: Floats,
    t: Floats,
    scalars: Floats,
    goal: float,
    steps: int,
) -> float:
    """Advance the vectors and ``scalars`` in place, and return the largest residual."""
    rho, alpha, omega = scalars[0], scalars[1], scalars[2]
    size, largest = len(x), np.inf
    for _ in range(steps):
        before, rho = rho, 0.0
        for i in range(size):
            rho += shadow[i] * r[i]
        beta = rho / before * (alpha / omega)
        for i in range(size):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
        alpha = rho / _multiply(ptr, columns, data, p, v, shadow)[0]
        for i in range(size):
            r[i] -= alpha * v[i]
        along, square = _multiply(ptr, columns, data, r, t, r)
        omega, largest = along / square if square > 0 else 0.0, 0.0
        for i in range(size):
            x[i] += alpha * p[i] + omega * r[i]
            r[i] -= omega * t[i]
            largest = max(largest, abs(r[i]))
        if not largest > goal:
            break
    scalars[0], scalars[1], scalars[2] = rho, alpha, omega
    return largest


@summing_kernel
def _multiply(
    ptr: Ints, columns: Ints, data: Floats, x: Floats, out: Floats, other: Floats
) -> tuple[float, float]:
    """Set ``out = A x``, and return ``out · other`` and ``out · out``."""
    along = square = 0.0
    for i in range(len(x)):
        total = 0.0
        for k in range(ptr[i], ptr[i + 1]):
            total += data[k] * x[columns[k]]
        out[i] = total
        along += total * other[i]
        square += total * total
    return along, square
