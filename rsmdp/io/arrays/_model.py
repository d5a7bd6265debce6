"""A model from a file of named arrays, ``.npz`` or ``.mat``, that has P and R among them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import SUM_TOLERANCE, ModelError
from rsmdp._labels import some
from rsmdp.io.stored import Archive, Refusal
from rsmdp.model import MATLAB_AXES, MDP, OUR_AXES, QUANTECON_AXES, axis_order, warn_if_ambiguous

#: An array, one of SciPy's untyped sparse matrices, a list or a dictionary of those, or else None.
Contents = Any

# The names that each array may have, in either case, the likeliest first.
_NAMES = {
    "P": ("p", "transitions", "transition", "q", "t"),
    "R": ("r", "rewards", "reward", "c", "cost", "costs"),
    "initial": ("initial",),
    "available": ("available",),
}
_REQUIRED = ("P", "R")
# A sparse matrix can declare any shape at no cost. One with more entries than this stays sparse.
_MOST_DENSE_ENTRIES = 1 << 28


class NamedArray(NamedTuple):
    """An array, with its name in the file."""

    name: str
    contents: Contents


#: The arrays of a file by role: ``"P"``, ``"R"``, and perhaps ``"initial"`` and ``"available"``.
ModelArrays = dict[str, NamedArray]


def take_arrays(names: Iterable[str], fetch: Callable[[str], Contents]) -> ModelArrays:
    """Fetch, from the arrays with these names, those that make a model."""
    listed = [name for name in names if name]
    found = {}
    for role, candidates in _NAMES.items():
        matches = [name for each in candidates for name in sorted(listed) if name.lower() == each]
        if matches:
            found[role] = NamedArray(matches[0], fetch(matches[0]))
        elif role in _REQUIRED:
            raise Refusal(
                f"there is no array {role}, only {some(listed, 8) or 'none'}; expected the "
                "transitions as P and the rewards as R. For a workbook, save a sheet as CSV"
            )
    return found


def arrays_of_matlab(variables: dict[str, Contents]) -> ModelArrays:
    """Take the arrays that make a model from a file's variables, or from the struct that has P."""
    holders = dict(_holders_of_transitions(variables, ""))
    if "" not in holders and len(holders) > 1:
        raise ModelError(
            f"the structs {some(list(holders))} each hold a model. Save the fields of one, as in "
            f"save(file, '-struct', '{next(iter(holders)).partition('.')[0]}')"
        )
    chosen = variables | next(iter(holders.values()), {})
    names = [name for name, contents in chosen.items() if not isinstance(contents, dict)]
    if not holders:  # Let the error list what there is.
        names = [f"{name} (a struct)" if name not in names else name for name in chosen]
    return take_arrays(names, chosen.get)


def _holders_of_transitions(
    fields: dict[str, Contents], path: str
) -> Iterator[tuple[str, dict[str, Contents]]]:
    """Yield each struct that has an array named as P may be, with its path such as ``a.b``."""
    structs = {name: each for name, each in fields.items() if isinstance(each, dict)}
    arrays = [name for name in fields if name not in structs and not _is_scalar(fields[name])]
    if any(name.lower() in _NAMES["P"] for name in arrays):
        yield path, fields
    for name, struct in structs.items():
        yield from _holders_of_transitions(struct, f"{path}.{name}".lstrip("."))


def _is_scalar(contents: Contents) -> bool:
    """Whether it is one number, such as a horizon called T."""
    return isinstance(contents, np.ndarray) and contents.size == 1


def arrays_of_npz(archive: Archive) -> ModelArrays:
    """Fetch the arrays that make a model from an ``.npz`` file."""
    return take_arrays(archive, partial(_numeric_array, archive))


def _numeric_array(archive: Archive, name: str) -> np.ndarray:
    try:
        return archive.array(name, "biuf")
    except ValueError as error:
        if "its type is object" not in str(error):
            raise
        raise Refusal(
            f"{name} holds Python objects as a pickle, which is never read. Save it as one array "
            "of numbers"
        ) from None


def model_of_arrays(
    arrays: ModelArrays, *, is_matlab: bool, axes: str | None, minimize: bool, normalize: bool
) -> MDP:
    """Build the model. Without ``axes``, take the order in which P's shape and its sums fit."""
    _check_real(arrays)
    p_name, P = arrays["P"]
    r_name, R = arrays["R"]
    if sparse.issparse(P) or _has_dimensions(P, 2):
        P = [P]  # One action. MATLAB drops a last axis of length 1.

    if isinstance(R, list) and _has_dimensions(P, 3):
        fitting = axes or _fitting_axes(P, R, MATLAB_AXES) or MATLAB_AXES
        P = list(P.transpose(axis_order(fitting)))

    if isinstance(P, list):
        R = _columns_as_matrix(R, P)
        _check_matrices(P, R, p_name, r_name)
        R = _rewards_by_action(P, R, is_matlab)
        axes = OUR_AXES
    elif axes is None:
        axes = _fitting_axes(P, R, _usual_axes(p_name, is_matlab))
        if axes is None and isinstance(R, np.ndarray) and np.isinf(R).any():
            warn_if_ambiguous(P, None)
            axes = OUR_AXES
    if is_matlab:
        R = _as_vector_if_one(R, P)

    available = _dense(arrays["available"].contents) if "available" in arrays else None
    initial = _dense(arrays["initial"].contents) if "initial" in arrays else None
    if isinstance(initial, np.ndarray):
        initial = initial.ravel()
    holds_costs = minimize or r_name.lower().startswith("c")
    return MDP.from_arrays(
        P, R, available, initial, axes=axes, normalize=normalize, minimize=holds_costs
    )


def _has_dimensions(contents: Contents, count: int) -> bool:
    return isinstance(contents, np.ndarray) and contents.ndim == count


def _dense(contents: Contents) -> Contents:
    """Spell out a sparse matrix that has an entry for each state, or each state and action."""
    if not sparse.issparse(contents):
        return contents
    if contents.shape[0] * contents.shape[1] > _MOST_DENSE_ENTRIES:
        raise ModelError(f"a sparse matrix has shape {contents.shape}; expected (S, A) or (S, 1)")
    return contents.toarray()


def _as_vector_if_one(R: Contents, P: Contents) -> Contents:
    """MATLAB has no vectors: a reward for each state is a column, or a row."""
    if isinstance(R, list) or R.ndim != 2:
        return R
    R = _dense(R)
    # A model with one state has the (S, A) rewards in a row too.
    has_one_state = (
        all(each.shape == (1, 1) for each in P) if isinstance(P, list) else P.size == R.size
    )
    is_vector = R.shape[1] == 1 or (R.shape[0] == 1 and not has_one_state)
    return R.ravel() if is_vector else R


def _columns_as_matrix(R: Contents, P: list[Contents]) -> Contents:
    """Join rewards that are a cell array of vectors, one for each action, into an (S, A) array."""
    if not (isinstance(R, list) and R and P):
        return R
    n_states = P[0].shape[0]
    if n_states > 1 and all(each.shape in ((n_states, 1), (1, n_states)) for each in R):
        return np.column_stack([_dense(each).ravel() for each in R])
    return R


def _check_real(arrays: ModelArrays) -> None:
    for name, contents in arrays.values():
        parts = contents if isinstance(contents, list) else [contents]
        if not all(isinstance(part, np.ndarray) or sparse.issparse(part) for part in parts):
            raise ModelError(f"{name} must be a real array, or a cell array of real matrices")


def _check_matrices(P: list[Contents], R: Contents, p_name: str, r_name: str) -> None:
    """Check the shapes, where there is one matrix for each action."""
    for matrix in P:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ModelError(f"{p_name} has a matrix of shape {matrix.shape}; expected (S, S)")
    if P and isinstance(R, list) and any(matrix.shape != P[0].shape for matrix in R):
        raise ModelError(f"the matrices of {r_name} do not have the shape of those of {p_name}")


def _rewards_by_action(P: list[Contents], R: Contents, is_matlab: bool) -> Contents:
    """Put the action first in rewards for each transition, as it is in the list ``P``."""
    if is_matlab and _has_dimensions(R, 3):
        return R.transpose(2, 0, 1)
    if len(P) == 1 and not isinstance(R, list) and R.shape == P[0].shape != (1, 1):
        return [R]
    return R


def _usual_axes(p_name: str, is_matlab: bool) -> str | None:
    """Return the order of axes that the kind of file, or the name of P, suggests."""
    if is_matlab:
        return MATLAB_AXES
    return QUANTECON_AXES if p_name.lower() == "q" else None


def _fitting_axes(P: np.ndarray, R: Contents, usual: str | None) -> str | None:
    """Return the order that fits P, by preference the ``usual`` one.

    None leaves the choice to `MDP.from_arrays`, which warns.
    """
    if P.ndim != 3 or not P.size:
        return None
    square, summing_to_one = [], []
    for axes in dict.fromkeys([usual or OUR_AXES, OUR_AXES, QUANTECON_AXES, MATLAB_AXES]):
        turned = P.transpose(axis_order(axes))
        if turned.shape[1] == turned.shape[2]:
            square.append(axes)
            if _rows_sum_to_one(turned, R):
                summing_to_one.append(axes)
    if usual not in summing_to_one and {OUR_AXES, QUANTECON_AXES} <= set(summing_to_one):
        return None
    fitting = summing_to_one or square
    return fitting[0] if fitting else None


def _rows_sum_to_one(P: np.ndarray, R: Contents) -> bool:
    """Whether they do, but for unavailable actions: rows of zeros, or with an infinite reward."""
    with np.errstate(all="ignore"):
        totals = P.sum(axis=2, dtype=float)
    fine = (np.abs(totals - 1) <= SUM_TOLERANCE) | (totals == 0)
    if isinstance(R, np.ndarray) and R.shape == totals.shape[::-1]:
        fine |= np.isinf(R.T)
    return bool(fine.all())
