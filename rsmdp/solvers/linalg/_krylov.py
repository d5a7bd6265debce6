"""SciPy's BiCGSTAB, for systems on graphs too well connected to factorise."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from rsmdp._core import EPS, Floats

# A run takes at most this many steps. After a breakdown, as on a sparse right side, it restarts.
_MOST_STEPS = 500
_MOST_RUNS = 4
# A state that is hardly ever left is scaled as if its diagonal entry were this.
_LEAST_DIAGONAL = 1e-3
# A result is of use if its residuals are at most this share of the right side.
_USEFUL_REDUCTION = 0.1


def bicgstab(
    matrix: sparse.csr_array,
    b: Floats,
    accuracy: float,
    most_steps: float = _MOST_STEPS,
    on_step: Callable[[Floats], None] | None = None,
) -> Floats | None:
    """Solve until no residual exceeds ``accuracy``; None unless they fall at least tenfold."""
    from scipy.sparse import linalg

    x = np.zeros(len(b))
    scale = float(np.abs(b).max())
    if scale <= accuracy:
        return x

    diagonal = np.maximum(matrix.diagonal(), _LEAST_DIAGONAL)
    scaled = sparse.csr_array(
        (matrix.data / diagonal[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )
    goal = max(accuracy / scale, 16 * EPS * math.sqrt(len(b)))

    steps = int(np.clip(most_steps, 1, _MOST_STEPS))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_RUNS):
            x, status = linalg.bicgstab(
                scaled, b / scale, x, rtol=0, atol=goal, maxiter=steps, callback=on_step
            )
            if status >= 0:  # No breakdown.
                break
        x = x / diagonal * scale
        residual = np.abs(matrix @ x - b).max()
    return x if residual <= max(_USEFUL_REDUCTION * scale, 2 * accuracy) else None
