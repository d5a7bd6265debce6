"""Build a table from one transition matrix for each action, without any S × S temporary."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rsmdp._core import (
    MAX_OUTCOMES,
    Bools,
    Floats,
    Ints,
    ModelError,
    Table,
    frozen,
    in_blocks,
    kernel,
    owners,
    pointers,
    real_array,
    segment_of,
)
from rsmdp._labels import Names
from rsmdp.model._checks import bad_reward, check_labels, finish, first_bad_reward

_P_SHAPE = "P must have shape (A, S, S), or be a sequence of A matrices of shape (S, S)"


class _Rows(NamedTuple):
    """A matrix in compressed rows. A dense one has no ``columns``."""

    ptr: Ints
    columns: Ints
    data: Floats


def table_from_arrays(
    P: Any, R: Any, available: Any, state_labels: Any, action_labels: Any, normalize: bool
) -> tuple[Table, Names]:
    """Validate the arguments of `MDP.from_arrays` and copy them into a table."""
    matrices = _transition_matrices(P)
    n_actions, n_states = len(matrices), matrices[0].shape[0]
    names = Names(
        check_labels(state_labels, n_states, "state_labels"),
        check_labels(action_labels, n_actions, "action_labels"),
    )
    mask = _availability(available, names)
    pair_rewards, reward_matrices = _rewards(R, n_states, n_actions)

    counts = np.empty((n_actions, n_states), np.int32)
    for action, matrix in enumerate(matrices):
        _count_nonzero(_compress(matrix), counts[action])
    row_ptr = pointers(counts.T.ravel() if available is None else counts.T[mask])
    if row_ptr[-1] > MAX_OUTCOMES:
        raise ModelError(f"P has {row_ptr[-1]:,} outcomes, beyond the limit of {MAX_OUTCOMES:,}")
    starts = np.full((n_states, n_actions), -1, np.int32)
    starts[mask] = row_ptr[:-1]

    size = int(row_ptr[-1])
    successor, probability = np.empty(size, np.int32), np.empty(size)
    reward = np.empty(size if reward_matrices else 0)
    out = successor, probability, reward
    for action, matrix in enumerate(matrices):
        rows = _compress(matrix)
        paid = np.empty(0)
        if reward_matrices:
            paid = _rewards_along(rows, reward_matrices[action], action, mask, names)
        copy = partial(_scatter, tuple(rows), frozen(paid, float), starts, action, out)
        in_blocks(copy, n_states, len(rows.data))

    table = Table(
        pointers(np.full(n_states, n_actions) if available is None else mask.sum(axis=1)),
        np.broadcast_to(np.arange(n_actions, dtype=np.int32), mask.shape)[mask],
        row_ptr,
        successor,
        probability,
        np.zeros(len(row_ptr) - 1) if reward_matrices else pair_rewards[mask],
        reward,
    )
    if size and successor.view(np.uint32).max() >= n_states:
        outcome = int(np.argmax(successor.view(np.uint32) >= n_states))
        raise ModelError(
            f"{names.row(table, segment_of(row_ptr, outcome))}: the next state "
            f"{successor[outcome]} is out of range; states run from 0 to {n_states - 1}"
        )
    return finish(table, probability, names, normalize, _axis_hint(matrices)), names


def _transition_matrices(P: Any) -> list[Any]:
    if sparse.issparse(P) and P.ndim == 3:
        P = [P[action] for action in range(P.shape[0])]
    if sparse.issparse(P) or not isinstance(P, Sequence | np.ndarray) or isinstance(P, str):
        found = f"one matrix of shape {P.shape}" if sparse.issparse(P) else type(P).__name__
        raise ModelError(f"{_P_SHAPE}, but it is {found}")
    if isinstance(P, np.ndarray) and P.ndim == 0:
        raise ModelError(f"{_P_SHAPE}, but it is a single number")
    matrices = [_matrix(each, f"P[{action}]") for action, each in enumerate(P)]
    if not matrices:
        raise ModelError(f"{_P_SHAPE}, but it is empty")
    first = matrices[0].shape
    for action, matrix in enumerate(matrices):
        if matrix.shape != first:
            raise ModelError(f"P[{action}] has shape {matrix.shape}, but P[0] has shape {first}")
    shape = (len(matrices), *first)
    if len(shape) != 3 or shape[1] != shape[2] or not shape[1]:
        hint = ""
        if len(shape) == 2 and shape[0] == shape[1]:
            hint = ". For a single action, pass [P]"
        elif len(shape) == 3 and shape[0] == shape[2]:
            hint = ". The axis order looks like (S, A, S): pass P.transpose(1, 0, 2), or "
            hint += "axes='state, action, next'"
        elif len(shape) == 3 and shape[0] == shape[1]:
            hint = ". The axis order looks like (S, S, A): pass P.transpose(2, 0, 1), or "
            hint += "axes='state, next, action'"
        raise ModelError(f"{_P_SHAPE}, but it has shape {shape}{hint}")
    return matrices


def _matrix(matrix: Any, name: str) -> Any:
    if not sparse.issparse(matrix):
        return real_array(name, matrix)
    if matrix.shape[0] > MAX_OUTCOMES:
        raise ModelError(f"{name} has {matrix.shape[0]:,} rows; the limit is {MAX_OUTCOMES:,}")
    matrix = matrix.tocsr()
    real_array(name, matrix.data)
    return matrix


def _axis_hint(matrices: list[Any]) -> str:
    """Spot a small P whose rows miss 1 only because its last two axes are swapped."""
    if matrices[0].shape[0] > 10_000:
        return ""
    probe = matrices[0][:1].sum()
    if abs(probe - 1) > 1e-5 and all(np.allclose(each.sum(axis=0), 1) for each in matrices):
        return "The columns sum to 1: check the axis order, P[action, state, next_state]."
    return ""


def _availability(available: Any, names: Names) -> Bools:
    shape = (len(names.states), len(names.actions))
    if available is None:
        return np.ones(shape, bool)
    array = real_array("available", available)
    if array.shape != shape:
        hint = ". The axis order looks like (A, S): transpose it" * (array.shape == shape[::-1])
        raise ModelError(f"available has shape {array.shape}, expected (S, A) = {shape}{hint}")
    mask = array.astype(bool)
    if (mask != array).any():
        raise ModelError("available must hold booleans, or zeros and ones")
    if not (some := mask.any(axis=1)).all():
        raise ModelError(
            f"{names.state(int(np.argmin(some)))} has no available action; every state needs one"
        )
    return mask


def _rewards(R: Any, n_states: int, n_actions: int) -> tuple[Floats, list[Any]]:
    """Return either (S, A) rewards, or one reward matrix for each action."""
    if sparse.issparse(R) and R.ndim == 3:
        R = [R[action] for action in range(R.shape[0])]
    listed = isinstance(R, list | tuple) or (isinstance(R, np.ndarray) and R.dtype == object)
    if listed and any(sparse.issparse(each) or np.ndim(each) == 2 for each in R[:n_actions]):
        R = [_matrix(each, f"R[{action}]") for action, each in enumerate(R)]
        for action, matrix in enumerate(R):
            if matrix.shape != R[0].shape:
                raise ModelError(f"R[{action}] has shape {matrix.shape}, but R[0] {R[0].shape}")
        shape = (len(R), *R[0].shape)
    else:
        if sparse.issparse(R) and R.shape in [(n_states,), (n_states, n_actions)]:
            R = R.toarray()
        R = R if sparse.issparse(R) else real_array("R", R)
        shape = R.shape
    pairs, full = (n_states, n_actions), (n_actions, n_states, n_states)
    if shape == full:
        return np.empty(0), list(R)
    if shape in [(n_states,), pairs]:
        return np.broadcast_to(R.reshape(n_states, -1), pairs), []
    hint = ""
    if sorted(shape) in [sorted(pairs), sorted(full)]:
        hint = ". A transposed R would fit: check the axis order"
    raise ModelError(
        f"R has shape {shape}, expected (S,) = ({n_states},), (S, A) = {pairs} "
        f"or (A, S, S) = {full}{hint}"
    )


def _compress(matrix: Any) -> _Rows:
    if sparse.issparse(matrix):
        ptr, columns, data = matrix.indptr, matrix.indices, matrix.data
    else:
        ptr, columns, data = np.arange(len(matrix) + 1) * len(matrix), np.empty(0), matrix.ravel()
    return _Rows(frozen(ptr, np.int64), frozen(columns, np.int32), frozen(data, np.float64))


def _rewards_along(rows: _Rows, matrix: Any, action: int, mask: Bools, names: Names) -> Floats:
    """Return the reward of each stored entry of a transition matrix."""
    paid = _compress(matrix)
    if first_bad_reward(paid.data) is not None:
        used = np.where(mask[owners(paid.ptr), action], paid.data, 0)
        if (entry := first_bad_reward(used)) is not None:
            place = names.pair(segment_of(paid.ptr, entry), action)
            raise ModelError(f"{place}: {bad_reward(used[entry])}")
    if np.array_equal(paid.ptr, rows.ptr) and np.array_equal(paid.columns, rows.columns):
        return paid.data
    if not rows.columns.size:
        return matrix.toarray().ravel() if rows.data.size else np.empty(0)
    if sparse.issparse(matrix):
        matrix = matrix.copy()  # Indexing may sort a sparse matrix in place.
    columns = rows.columns.clip(0, matrix.shape[1] - 1)
    return np.asarray(matrix[owners(rows.ptr), columns]).ravel()


def _count_nonzero(rows: _Rows, out: Ints) -> None:
    if rows.data.all():
        out[:] = np.diff(rows.ptr)
    else:
        _count(rows.ptr, rows.data, out)


@kernel
def _count(ptr: Ints, data: Floats, out: Ints) -> None:
    for state in range(len(out)):
        count = 0
        for k in range(ptr[state], ptr[state + 1]):
            count += data[k] != 0
        out[state] = count


@kernel
def _scatter(
    rows: Any, paid: Floats, starts: Ints, action: int, out: Any, start: int, stop: int
) -> None:
    """Copy the nonzero entries of one action's matrix to their places among all the rows."""
    ptr, columns, data = rows
    successor, probability, reward = out
    for state in range(start, stop):
        place = starts[state, action]
        if place < 0:
            continue
        for k in range(np.uint64(ptr[state]), np.uint64(ptr[state + 1])):
            if data[k] != 0:
                at = np.uint32(place)
                successor[at] = columns[k] if columns.size else np.int64(k) - ptr[state]
                probability[at] = data[k]
                if reward.size:
                    reward[at] = paid[k]
                place += 1
