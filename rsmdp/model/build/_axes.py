"""Arrays in another library's layout: its order of axes, and QuantEcon's `DiscreteDP`."""

import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rsmdp._core import SUM_TOLERANCE, Floats, Ints, ModelError, real_array, warn
from rsmdp.model.build._from_arrays import DenseOrSparse

# QuantEcon's class, which has no types and need not be installed.
_DiscreteDP: TypeAlias = Any

#: The orders of our own arrays, of QuantEcon's, and of those of MATLAB's MDP toolbox.
OUR_AXES = "action, state, next"
QUANTECON_AXES = "state, action, next"
MATLAB_AXES = "state, next, action"

_OUR_ORDER = ("action", "state", "next")
_AXIS_OF_WORD = {
    "action": "action",
    "a": "action",
    "state": "state",
    "s": "state",
    "next": "next",
    "next_state": "next",
    "s'": "next",
}


def axis_order(axes: object) -> tuple[int, ...]:
    """Return the positions of the action, the state and the next state among ``axes``."""
    words = re.findall(r"[\w']+", axes) if isinstance(axes, str) else axes
    found = [_AXIS_OF_WORD.get(str(word).lower()) for word in words] if np.iterable(words) else []
    if len(found) != len(_OUR_ORDER) or set(found) != set(_OUR_ORDER):
        raise ModelError(
            f"axes is {axes!r:.60}; expected action, state and next in the order of P's axes, "
            f"such as {QUANTECON_AXES!r}"
        )
    return tuple(found.index(axis) for axis in _OUR_ORDER)


def in_our_order(
    P: DenseOrSparse, R: DenseOrSparse, available: ArrayLike | None, axes: object, sign: int
) -> tuple[DenseOrSparse, DenseOrSparse, ArrayLike | None]:
    """Return views of the arguments of `MDP.from_arrays` in the order (A, S, S).

    ``sign`` is 1 if ``R`` holds rewards, and −1 if costs. An action for which it is infinitely
    bad becomes unavailable.
    """
    order = axis_order(axes)
    if order != (0, 1, 2):
        P = _transposed("P", P, order, axes)
        if _dimensions(R) == 3:
            R = _transposed("R", R, order, axes)

    if _dimensions(R) in (2, 3):
        if isinstance(R, list | tuple) and not _holds_sparse(R):
            R = real_array("R", R)
        if isinstance(R, np.ndarray):
            available = _without_forbidden(available, R, worst=-sign * np.inf)
    return P, R, available


def _without_forbidden(
    available: ArrayLike | None, R: np.ndarray, worst: float
) -> ArrayLike | None:
    """Make unavailable each action that gets the ``worst`` whatever its next state."""
    forbidden: np.ndarray = np.equal(R, worst)
    if R.ndim == 3:
        forbidden = np.transpose(forbidden.all(axis=2))
    # A mask of another shape is left for the builder to refuse.
    fits = available is None or np.shape(available) == forbidden.shape
    if not (fits and forbidden.any()):
        return available
    if available is None:
        return ~forbidden
    return real_array("available", available) * ~forbidden


def _dimensions(array: DenseOrSparse) -> int:
    if isinstance(array, list | tuple) and array:
        return 1 + _dimensions(array[0])
    return getattr(array, "ndim", 0)


def _holds_sparse(array: DenseOrSparse) -> bool:
    """Whether it is a sparse matrix, or a list with one in it."""
    if isinstance(array, list | tuple):
        return any(map(sparse.issparse, array))
    return sparse.issparse(array)


def _transposed(
    name: str, array: DenseOrSparse, order: tuple[int, ...], axes: object
) -> DenseOrSparse:
    if sparse.issparse(array) and array.ndim == 3:
        return array.transpose(order)
    if _holds_sparse(array):
        raise ModelError(
            f"with axes={axes!r}, {name} must be one array of three dimensions. For sparse "
            "state–action pairs, pass a DiscreteDP to MDP.from_quantecon, or use MDP.from_outcomes"
        )
    array = real_array(name, array)
    _, state_axis, next_axis = order
    if array.ndim != 3 or array.shape[state_axis] != array.shape[next_axis]:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not fit axes={axes!r}: it needs three "
            "dimensions, and as many next states as states"
        )
    return array.transpose(order)


def warn_if_ambiguous(P: DenseOrSparse, available: ArrayLike | None) -> None:
    """Warn of a cube that would be another valid model in QuantEcon's order."""
    is_cube = isinstance(P, np.ndarray) and P.ndim == 3 and len(set(P.shape)) == 1
    if not is_cube:
        return
    used = np.ones(P.shape[:2], bool) if available is None else np.asarray(available, bool)
    with np.errstate(invalid="ignore"):
        sums_to_one = np.abs(P.sum(axis=2)[used] - 1) <= SUM_TOLERANCE
    if not sums_to_one.all():
        return
    order_matters = any((P[k] != P[:, k])[used[k]].any() for k in range(len(P)))
    if order_matters:
        warn(
            f"P has shape {P.shape}, so its axis order is ambiguous. It was read as "
            "P[action, state, next]; QuantEcon's is P[state, action, next]. Say which, with "
            f"axes={OUR_AXES!r} or axes={QUANTECON_AXES!r}"
        )


def is_discrete_dp(model: object) -> bool:
    """Whether it has the attributes of QuantEcon's `DiscreteDP`."""
    return all(hasattr(model, name) for name in ("Q", "R", "beta"))


class PairOutcomes(NamedTuple):
    """The columns of `MDP.from_outcomes`."""

    state: Ints
    action: Ints
    successor: Ints
    probability: Floats
    reward: Floats


def pair_outcomes(ddp: _DiscreteDP) -> PairOutcomes:
    """List the outcomes of a `DiscreteDP` that is given by its state–action pairs."""
    reward = real_array("R", ddp.R)
    feasible = np.flatnonzero(reward != -np.inf)
    Q = sparse.csr_array(ddp.Q)[feasible]
    counts = np.diff(Q.indptr)
    # A pair without successors keeps one outcome, so that the error about its sum names it.
    empty = feasible[counts == 0]
    pair = np.append(np.repeat(feasible, counts), empty)
    return PairOutcomes(
        state=np.asarray(ddp.s_indices)[pair],
        action=np.asarray(ddp.a_indices)[pair],
        successor=np.pad(Q.indices, (0, len(empty))),
        probability=np.pad(Q.data, (0, len(empty))),
        reward=reward[pair],
    )
