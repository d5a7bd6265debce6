"""Arrays in another library's layout: its order of axes, and QuantEcon's `DiscreteDP`."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from rsmdp._core import SUM_TOLERANCE, ModelError, real_array, warn

#: The orders of our own arrays, of QuantEcon's, and of those of MATLAB's MDP toolbox.
OUR_AXES, QUANTECON_AXES, MATLAB_AXES = (
    "action, state, next",
    "state, action, next",
    "state, next, action",
)
_WORDS = {
    "action": "a",
    "a": "a",
    "state": "s",
    "s": "s",
    "next": "n",
    "next_state": "n",
    "s'": "n",
}


def in_our_order(P: Any, R: Any, available: Any, axes: Any, sign: int) -> tuple[Any, Any, Any]:
    """Return views of the arguments of `MDP.from_arrays` in the order (A, S, S).

    An action whose entry of ``R`` is infinitely bad, given its ``sign``, becomes unavailable.
    """
    order = axis_order(axes)
    if order != (0, 1, 2):
        P = _transposed("P", P, order, axes)
        if _dimensions(R) == 3:
            R = _transposed("R", R, order, axes)
    if _dimensions(R) in (2, 3) and isinstance(R := _dense(R), np.ndarray):
        forbidden: Any = np.equal(R, -sign * np.inf)
        forbidden = forbidden.all(axis=2).T if R.ndim == 3 else forbidden
        fits = available is None or np.shape(available) == forbidden.shape
        if forbidden.any() and fits:
            allowed = 1 if available is None else real_array("available", available)
            available = allowed * ~forbidden
    return P, R, available


def warn_if_ambiguous(P: Any, available: Any) -> None:
    """Warn of a cube that would be another valid model in QuantEcon's order."""
    if not (isinstance(P, np.ndarray) and P.ndim == 3 and len(set(P.shape)) == 1):
        return
    used = np.ones(P.shape[:2], bool) if available is None else np.asarray(available, bool)
    with np.errstate(invalid="ignore"):
        valid = np.abs(P.sum(axis=2)[used] - 1) <= SUM_TOLERANCE
    if valid.all() and any((P[k] != P[:, k])[used[k]].any() for k in range(len(P))):
        warn(
            f"P has shape {P.shape}, so its axis order is ambiguous. It was read as "
            "P[action, state, next]; QuantEcon's is P[state, action, next]. Say which, with "
            f"axes={OUR_AXES!r} or axes={QUANTECON_AXES!r}"
        )


def is_discrete_dp(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("Q", "R", "beta"))


def pair_outcomes(ddp: Any) -> tuple[Any, ...]:
    """Return the columns of `MDP.from_outcomes` for a `DiscreteDP` of state–action pairs."""
    reward = real_array("R", ddp.R)
    pairs = np.flatnonzero(reward != -np.inf)
    Q = sparse.csr_array(ddp.Q)[pairs]
    # A pair without successors keeps one outcome, so that the error about its sum names it.
    empty = pairs[np.diff(Q.indptr) == 0]
    pair = np.append(np.repeat(pairs, np.diff(Q.indptr)), empty)
    successor, probability = (np.pad(each, (0, len(empty))) for each in (Q.indices, Q.data))
    state, action = np.asarray(ddp.s_indices)[pair], np.asarray(ddp.a_indices)[pair]
    return state, action, successor, probability, reward[pair]


def axis_order(axes: Any) -> tuple[int, ...]:
    """Return the places of the action, the state and the next state among ``axes``."""
    words = re.findall(r"[\w']+", axes) if isinstance(axes, str) else axes
    letters = [_WORDS.get(str(word).lower()) for word in words] if np.iterable(words) else []
    if len(letters) != 3 or set(letters) != set("asn"):
        raise ModelError(
            f"axes is {axes!r:.60}; expected action, state and next in the order of P's axes, "
            f"such as {QUANTECON_AXES!r}"
        )
    return tuple(letters.index(letter) for letter in "asn")


def _dimensions(array: Any) -> int:
    if isinstance(array, list | tuple) and array:
        return 1 + _dimensions(array[0])
    return getattr(array, "ndim", 0)


def _dense(array: Any) -> Any:
    """Return nested lists as an array, and anything with a sparse matrix as it is."""
    listed = isinstance(array, list | tuple) and not any(map(sparse.issparse, array))
    return real_array("R", array) if listed else array


def _transposed(name: str, array: Any, order: tuple[int, ...], axes: Any) -> Any:
    if sparse.issparse(array) and array.ndim == 3:
        return array.transpose(order)
    if sparse.issparse(array) or (
        isinstance(array, list | tuple) and any(map(sparse.issparse, array))
    ):
        raise ModelError(
            f"with axes={axes!r}, {name} must be one array of three dimensions. For sparse "
            "state–action pairs, pass a DiscreteDP to MDP.from_quantecon, or use MDP.from_outcomes"
        )
    array = real_array(name, array)
    if array.ndim != 3 or array.shape[order[1]] != array.shape[order[2]]:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not fit axes={axes!r}: it needs three "
            "dimensions, and as many next states as states"
        )
    return array.transpose(order)
