"""Build a table from one transition matrix for each action, without any S × S temporary."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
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
from rsmdp._labels import Label, Names
from rsmdp.model._checks import bad_reward, check_labels, finish, first_bad_reward

#: An array, nested lists, one of SciPy's sparse matrices (which have no types), or a list of them.
DenseOrSparse: TypeAlias = Any

_P_SHAPE = "P must have shape (A, S, S), or be a sequence of A matrices of shape (S, S)"
# Summing the columns only serves a hint, so it is not done for more states than this.
_MOST_STATES_FOR_HINT = 10_000
# A row whose sum misses 1 by more than this is not just off by rounding.
_CLEAR_MISS = 1e-5
# Where an unavailable action's outcomes begin.
_NO_ROW = -1


class _Compressed(NamedTuple):
    """A matrix in compressed rows. A dense one has no ``columns``."""

    ptr: Ints
    columns: Ints
    data: Floats


def table_from_arrays(
    P: DenseOrSparse,
    R: DenseOrSparse,
    available: ArrayLike | None,
    state_labels: Iterable[Label] | None,
    action_labels: Iterable[Label] | None,
    normalize: bool,
) -> tuple[Table, Names]:
    """Validate the arguments of `MDP.from_arrays` and copy them into a table."""
    matrices = _transition_matrices(P)
    n_actions = len(matrices)
    n_states = matrices[0].shape[0]
    names = Names(
        check_labels(state_labels, n_states, "state_labels"),
        check_labels(action_labels, n_actions, "action_labels"),
    )
    mask = _availability(available, names)
    pair_rewards, reward_matrices = _rewards(R, n_states, n_actions)

    counts = _count_outcomes(matrices)
    if available is None:
        state_ptr = pointers(np.full(n_states, n_actions))
        row_ptr = pointers(counts.ravel())
    else:
        state_ptr = pointers(mask.sum(axis=1))
        row_ptr = pointers(counts[mask])
    if row_ptr[-1] > MAX_OUTCOMES:
        raise ModelError(f"P has {row_ptr[-1]:,} outcomes, beyond the limit of {MAX_OUTCOMES:,}")

    successor, probability, reward = _copy_outcomes(matrices, reward_matrices, mask, row_ptr, names)
    table = Table(
        state_ptr=state_ptr,
        row_action=np.broadcast_to(np.arange(n_actions, dtype=np.int32), mask.shape)[mask],
        row_ptr=row_ptr,
        successor=successor,
        probability=probability,
        row_reward=np.zeros(len(row_ptr) - 1) if reward_matrices else pair_rewards[mask],
        outcome_reward=reward,
    )
    _check_successors(table, names)
    return finish(table, probability, names, normalize, _swapped_axes_hint(matrices)), names


def _transition_matrices(P: DenseOrSparse) -> list[DenseOrSparse]:
    """Return one (S, S) matrix for each action."""
    if sparse.issparse(P):
        if P.ndim != 3:
            raise ModelError(f"{_P_SHAPE}, but it is one matrix of shape {P.shape}")
        P = [P[action] for action in range(P.shape[0])]
    if not isinstance(P, Sequence | np.ndarray) or isinstance(P, str):
        raise ModelError(f"{_P_SHAPE}, but it is {type(P).__name__}")
    if isinstance(P, np.ndarray) and P.ndim == 0:
        raise ModelError(f"{_P_SHAPE}, but it is a single number")

    matrices = [_real_matrix(each, f"P[{action}]") for action, each in enumerate(P)]
    if not matrices:
        raise ModelError(f"{_P_SHAPE}, but it is empty")
    first = matrices[0].shape
    for action, matrix in enumerate(matrices):
        if matrix.shape != first:
            raise ModelError(f"P[{action}] has shape {matrix.shape}, but P[0] has shape {first}")
    shape = (len(matrices), *first)
    if len(shape) != 3 or shape[1] != shape[2] or not shape[1]:
        raise ModelError(f"{_P_SHAPE}, but it has shape {shape}{_shape_hint(shape)}")
    return matrices


def _shape_hint(shape: tuple[int, ...]) -> str:
    """Guess what was meant by a P of the wrong shape."""
    if len(shape) == 2 and shape[0] == shape[1]:
        return ". For a single action, pass [P]"
    if len(shape) == 3 and shape[0] == shape[2]:
        return (
            ". The axis order looks like (S, A, S): pass P.transpose(1, 0, 2), or "
            "axes='state, action, next'"
        )
    if len(shape) == 3 and shape[0] == shape[1]:
        return (
            ". The axis order looks like (S, S, A): pass P.transpose(2, 0, 1), or "
            "axes='state, next, action'"
        )
    return ""


def _swapped_axes_hint(matrices: list[DenseOrSparse]) -> str:
    """Spot a small P whose rows miss 1 only because its last two axes are swapped."""
    if matrices[0].shape[0] > _MOST_STATES_FOR_HINT:
        return ""
    first_row_misses = abs(matrices[0][:1].sum() - 1) > _CLEAR_MISS
    if first_row_misses and all(np.allclose(each.sum(axis=0), 1) for each in matrices):
        return "The columns sum to 1: check the axis order, P[action, state, next_state]."
    return ""


def _real_matrix(matrix: DenseOrSparse, name: str) -> DenseOrSparse:
    """Return an array of real numbers, or a sparse matrix of them in compressed rows."""
    if not sparse.issparse(matrix):
        return real_array(name, matrix)
    if matrix.shape[0] > MAX_OUTCOMES:
        raise ModelError(f"{name} has {matrix.shape[0]:,} rows; the limit is {MAX_OUTCOMES:,}")
    matrix = matrix.tocsr()
    real_array(name, matrix.data)
    return matrix


def _availability(available: ArrayLike | None, names: Names) -> Bools:
    """Return the (S, A) mask of the actions that each state offers."""
    shape = (len(names.states), len(names.actions))
    if available is None:
        return np.ones(shape, bool)
    array = real_array("available", available)
    if array.shape != shape:
        message = f"available has shape {array.shape}, expected (S, A) = {shape}"
        if array.shape == shape[::-1]:
            message += ". The axis order looks like (A, S): transpose it"
        raise ModelError(message)

    mask = array.astype(bool)
    if (mask != array).any():
        raise ModelError("available must hold booleans, or zeros and ones")
    has_action = mask.any(axis=1)
    if not has_action.all():
        place = names.state(int(np.argmin(has_action)))
        raise ModelError(f"{place} has no available action; every state needs one")
    return mask


def _rewards(R: DenseOrSparse, n_states: int, n_actions: int) -> tuple[Floats, list[DenseOrSparse]]:
    """Return (S, A) rewards, and one reward matrix for each action. One of the two is empty."""
    state_shape = (n_states,)
    pair_shape = (n_states, n_actions)
    full_shape = (n_actions, n_states, n_states)
    if sparse.issparse(R) and R.ndim == 3:
        R = [R[action] for action in range(R.shape[0])]
    elif sparse.issparse(R) and R.shape in [state_shape, pair_shape]:
        R = R.toarray()

    if _is_list_of_matrices(R, n_actions):
        R = _reward_matrices(R)
        shape = (len(R), *R[0].shape)
    else:
        R = R if sparse.issparse(R) else real_array("R", R)
        shape = R.shape

    if shape == full_shape:
        return np.empty(0), list(R)
    if shape in [state_shape, pair_shape]:
        return np.broadcast_to(R.reshape(n_states, -1), pair_shape), []
    message = (
        f"R has shape {shape}, expected (S,) = {state_shape}, (S, A) = {pair_shape} "
        f"or (A, S, S) = {full_shape}"
    )
    if sorted(shape) in [sorted(pair_shape), sorted(full_shape)]:
        message += ". A transposed R would fit: check the axis order"
    raise ModelError(message)


def _is_list_of_matrices(R: DenseOrSparse, n_actions: int) -> bool:
    is_list = isinstance(R, list | tuple) or (isinstance(R, np.ndarray) and R.dtype == object)
    return is_list and any(sparse.issparse(each) or np.ndim(each) == 2 for each in R[:n_actions])


def _reward_matrices(R: DenseOrSparse) -> list[DenseOrSparse]:
    matrices = [_real_matrix(each, f"R[{action}]") for action, each in enumerate(R)]
    first = matrices[0].shape
    for action, matrix in enumerate(matrices):
        if matrix.shape != first:
            raise ModelError(f"R[{action}] has shape {matrix.shape}, but R[0] {first}")
    return matrices


def _compress(matrix: DenseOrSparse) -> _Compressed:
    if sparse.issparse(matrix):
        ptr, columns, data = matrix.indptr, matrix.indices, matrix.data
    else:
        ptr = np.arange(len(matrix) + 1) * len(matrix)
        columns = np.empty(0)
        data = matrix.ravel()
    return _Compressed(frozen(ptr, np.int64), frozen(columns, np.int32), frozen(data, np.float64))


def _count_outcomes(matrices: list[DenseOrSparse]) -> Ints:
    """Return the (S, A) numbers of probabilities that are not zero."""
    counts = np.empty((len(matrices), matrices[0].shape[0]), np.int32)
    for action, matrix in enumerate(matrices):
        ptr, _, data = _compress(matrix)
        if data.all():
            counts[action] = np.diff(ptr)
        else:
            _count_nonzero(ptr, data, counts[action])
    return counts.T


def _copy_outcomes(
    matrices: list[DenseOrSparse],
    reward_matrices: list[DenseOrSparse],
    mask: Bools,
    row_ptr: Ints,
    names: Names,
) -> tuple[Ints, Floats, Floats]:
    """Return each outcome's successor and probability, and its reward if matrices give that."""
    row_starts = np.full(mask.shape, _NO_ROW, np.int32)
    row_starts[mask] = row_ptr[:-1]
    n_outcomes = int(row_ptr[-1])
    successor = np.empty(n_outcomes, np.int32)
    probability = np.empty(n_outcomes)
    reward = np.empty(n_outcomes if reward_matrices else 0)
    out = (successor, probability, reward)

    for action, matrix in enumerate(matrices):
        entries = _compress(matrix)
        rewards: Floats = np.empty(0)
        if reward_matrices:
            rewards = _entry_rewards(entries, reward_matrices[action], action, mask, names)
        copy = partial(
            _scatter,
            (entries.ptr, entries.columns, entries.data),
            frozen(rewards, float),
            row_starts,
            action,
            out,
        )
        in_blocks(copy, len(mask), len(entries.data))
    return out


def _entry_rewards(
    entries: _Compressed, matrix: DenseOrSparse, action: int, mask: Bools, names: Names
) -> Floats:
    """Return the reward in ``matrix`` of each stored entry of an action's transition matrix."""
    rewards = _compress(matrix)
    if first_bad_reward(rewards.data) is not None:
        # It does no harm where the action is unavailable.
        used = np.where(mask[owners(rewards.ptr), action], rewards.data, 0)
        faulty = first_bad_reward(used)
        if faulty is not None:
            place = names.pair(segment_of(rewards.ptr, faulty), action)
            raise ModelError(f"{place}: {bad_reward(used[faulty])}")

    same_rows = np.array_equal(rewards.ptr, entries.ptr)
    if same_rows and np.array_equal(rewards.columns, entries.columns):
        return rewards.data
    if not entries.data.size:
        return np.empty(0)
    if not entries.columns.size:  # The transitions are dense, and the rewards sparse.
        return matrix.toarray().ravel()
    if sparse.issparse(matrix):
        matrix = matrix.copy()  # Indexing may sort a sparse matrix in place.
    columns = entries.columns.clip(0, matrix.shape[1] - 1)  # One out of range is refused later.
    return np.asarray(matrix[owners(entries.ptr), columns]).ravel()


def _check_successors(table: Table, names: Names) -> None:
    # Read without its sign a negative index is huge, so one comparison tests both ends.
    unsigned = table.successor.view(np.uint32)
    if unsigned.max(initial=0) >= table.n_states:
        outcome = int(np.argmax(unsigned >= table.n_states))
        raise ModelError(
            f"{names.row(table, segment_of(table.row_ptr, outcome))}: the next state "
            f"{table.successor[outcome]} is out of range; states run from 0 to {table.n_states - 1}"
        )


@kernel
def _count_nonzero(ptr: Ints, data: Floats, out: Ints) -> None:
    for state in range(len(out)):
        count = 0
        for k in range(ptr[state], ptr[state + 1]):
            count += data[k] != 0
        out[state] = count


@kernel
def _scatter(
    entries: tuple[Ints, Ints, Floats],
    rewards: Floats,
    row_starts: Ints,
    action: int,
    out: tuple[Ints, Floats, Floats],
    start: int,
    stop: int,
) -> None:
    """Copy the nonzero entries of one action's matrix to their places among all the rows."""
    ptr, columns, data = entries
    successor, probability, reward = out
    for state in range(start, stop):
        next_free = row_starts[state, action]
        if next_free < 0:
            continue
        # Unsigned indices spare the compiled code its test for negative ones.
        for k in range(np.uint64(ptr[state]), np.uint64(ptr[state + 1])):
            if data[k] != 0:
                outcome = np.uint32(next_free)
                successor[outcome] = columns[k] if columns.size else np.int64(k) - ptr[state]
                probability[outcome] = data[k]
                if reward.size:
                    reward[outcome] = rewards[k]
                next_free += 1
