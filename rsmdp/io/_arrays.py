"""A model from a file of named arrays, ``.npz`` or ``.mat``, that has P and R among them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from rsmdp._core import SUM_TOLERANCE, ModelError
from rsmdp._labels import some
from rsmdp.io._archive import Refusal
from rsmdp.model import MATLAB_AXES, MDP, OUR_AXES, QUANTECON_AXES, axis_order, warn_if_ambiguous

_NAMES = {
    "P": ("p", "transitions", "transition", "q", "t"),
    "R": ("r", "rewards", "reward", "c", "cost", "costs"),
}


def take_arrays(names: Iterable[str], fetch: Callable[[str], Any]) -> dict[str, tuple[str, Any]]:
    """Return the name in the file and the contents of P and of R, and of any start and mask."""
    listed, found = [name for name in names if name], {}
    for role, candidates in (
        _NAMES | {"initial": ("initial",), "available": ("available",)}
    ).items():
        matches = [n for each in candidates for n in sorted(listed) if n.lower() == each]
        if matches:
            found[role] = matches[0], fetch(matches[0])
        elif role in _NAMES:
            raise Refusal(
                f"there is no array {role}, only {some(listed, 8) or 'none'}; expected the "
                "transitions as P and the rewards as R. For a workbook, save a sheet as CSV"
            )
    return found


def model_of_arrays(
    arrays: dict[str, tuple[str, Any]], is_matlab: bool, axes: Any, minimize: bool, normalize: bool
) -> MDP:
    """Without ``axes``, take the order in which P has the right shape and its rows sum to 1."""
    for name, value in arrays.values():
        if value is None or (isinstance(value, list) and any(each is None for each in value)):
            raise ModelError(f"{name} must be a real array, or a cell array of real matrices")
    (p_name, P), (r_name, R) = arrays["P"], arrays["R"]
    if sparse.issparse(P) or (isinstance(P, np.ndarray) and P.ndim == 2):
        P = [P]  # One action. MATLAB drops a last axis of length 1.
    for matrix in P if isinstance(P, list) else ():
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ModelError(f"{p_name} has a matrix of shape {matrix.shape}; expected (S, S)")
    if isinstance(R, list) and isinstance(P, list) and P and any(r.shape != P[0].shape for r in R):
        raise ModelError(f"the matrices of {r_name} do not have the shape of those of {p_name}")
    if isinstance(P, list):
        axes = OUR_AXES
        if is_matlab and isinstance(R, np.ndarray) and R.ndim == 3:
            R = R.transpose(2, 0, 1)
        elif len(P) == 1 and not isinstance(R, list) and R.shape == P[0].shape != (1, 1):
            R = [R]
    elif axes is None:
        usual = MATLAB_AXES if is_matlab else QUANTECON_AXES if p_name.lower() == "q" else None
        axes = _fitting_axes(P, R, usual)
        if axes is None and isinstance(R, np.ndarray) and np.isinf(R).any():
            warn_if_ambiguous(P, None)
            axes = OUR_AXES
    if is_matlab and isinstance(R, np.ndarray) and R.ndim == 2 and R.shape[1] == 1:
        R = R[:, 0]
    initial, available = (arrays.get(role, ("", None))[1] for role in ("initial", "available"))
    return MDP.from_arrays(
        P,
        R,
        available,
        initial.ravel() if isinstance(initial, np.ndarray) else initial,
        axes=axes,
        normalize=normalize,
        minimize=minimize or r_name.lower().startswith("c"),
    )


def _fitting_axes(P: np.ndarray, R: Any, usual: str | None) -> str | None:
    """Prefer the file type's ``usual`` order. None leaves it to `MDP.from_arrays`, which warns."""
    if P.ndim != 3 or not P.size:
        return None
    shaped, summing = [], []
    for axes in dict.fromkeys([usual or OUR_AXES, OUR_AXES, QUANTECON_AXES, MATLAB_AXES]):
        turned = P.transpose(axis_order(axes))
        if turned.shape[1] == turned.shape[2]:
            shaped.append(axes)
            with np.errstate(all="ignore"):
                totals = turned.sum(axis=2, dtype=float)
            fine = (np.abs(totals - 1) <= SUM_TOLERANCE) | (totals == 0)
            if isinstance(R, np.ndarray) and R.shape == totals.shape[::-1]:
                fine |= np.isinf(R.T)
            summing += [axes] * bool(fine.all())
    if usual not in summing and {OUR_AXES, QUANTECON_AXES} <= set(summing):
        return None
    return next(iter(summing or shaped), None)
