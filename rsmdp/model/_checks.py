"""Checks shared by every way of building a model. Each error names the place and the cause."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    EPS,
    SUM_TOLERANCE,
    Bools,
    Floats,
    Ints,
    ModelError,
    Table,
    bad_probability,
    in_balanced_blocks,
    kernel,
    real_array,
    segment_of,
)
from rsmdp._labels import (
    GridLabels,
    Label,
    Labels,
    Names,
    by_label,
    counted,
    look_alike,
    parts_of,
    variables_of,
)

#: An (S,) vector of probabilities, one state's label, or a mapping from labels to probabilities.
Start: TypeAlias = ArrayLike | Mapping[Label, float] | Hashable

# Larger rewards would overflow when they are summed over a long horizon or squared.
MAX_REWARD = 1e150
# A start that sums to 1 this closely keeps its exact numbers, so that storing it changes nothing.
_START_ROUNDING = 64 * EPS


def check_labels(labels: Iterable[Label] | None, count: int, name: str) -> Labels:
    """Return ``count`` distinct labels as an immutable sequence; by default, the indices."""
    if labels is None:
        return range(count)
    if isinstance(labels, str) or not np.iterable(labels):
        raise ModelError(f"{name} must be a sequence of {count} labels, not {labels!r}")

    if isinstance(labels, range | GridLabels):  # These are distinct, and too long to list.
        _check_label_count(labels, count, name)
        return labels

    if isinstance(labels, np.ndarray):
        labels = labels.tolist()
    listed = tuple(each.item() if isinstance(each, np.generic) else each for each in labels)
    _check_label_count(listed, count, name)
    try:
        n_distinct = len(set(listed))
    except TypeError:
        raise ModelError(f"{name} must be hashable, such as text, numbers or tuples") from None
    if n_distinct != count:
        commonest, _ = Counter(listed).most_common(1)[0]
        raise ModelError(f"{name} has {commonest!r} more than once")
    return listed


def _check_label_count(labels: Labels, count: int, name: str) -> None:
    if len(labels) != count:
        raise ModelError(f"{name} has {len(labels)} entries, but the model needs {count}")


def in_own_terms(
    names: Names,
    state_variables: Iterable[str] | None = None,
    action_variables: Iterable[str] | None = None,
    minimize: bool = False,
) -> Names:
    """Add the names of the variables, by default those of named tuples, and the direction."""
    if not isinstance(minimize, bool | np.bool_):
        raise ModelError(f"minimize must be True or False, not {minimize!r:.60}")
    return replace(
        names,
        state_variables=_check_variables(state_variables, names.states, "state_variables"),
        action_variables=_check_variables(action_variables, names.actions, "action_variables"),
        minimize=bool(minimize),
    )


def _check_variables(
    variables: Iterable[str] | None, labels: Labels, name: str
) -> tuple[str, ...] | None:
    """Return one distinct name for each part of the labels, or None if they have no names."""
    # All the labels of a range or a grid have the same form as its first.
    samples = labels[:1] if isinstance(labels, range | GridLabels) else labels
    if variables is None:
        return variables_of(samples)

    is_single = isinstance(variables, str) or not np.iterable(variables)
    given = (variables,) if is_single else tuple(variables)
    names = tuple(each for each in given if isinstance(each, str))
    if not given or len(set(names)) != len(given):
        raise ModelError(f"{name} must be distinct names, not {variables!r:.80}")

    for label in samples:
        if len(parts_of(label)) != len(names):
            raise ModelError(
                f"{name} has {counted(len(names), 'name')}, but the label {label!r:.60} has "
                f"{counted(len(parts_of(label)), 'part')}"
            )
    return names


def start_or_uniform(
    initial: Start | None, names: Names, default: Bools, normalize: bool
) -> Floats:
    """Return `read_start`; or, without a start, the uniform distribution on ``default``."""
    if initial is None:
        return default / np.count_nonzero(default)
    return read_start(initial, names, normalize)


def read_start(start: Start, names: Names, normalize: bool = False) -> Floats:
    """Return the distribution of a vector, a label, or a mapping from labels to probabilities."""
    start = by_label(start, names)
    if _is_one_state(start, names):
        certain = np.zeros(len(names.states))
        certain[names.state_index(start, "initial: ")] = 1
        return certain
    if not isinstance(start, Mapping):
        return check_distribution(start, names, normalize)

    vector = [0.0] * len(names.states)
    for label, probability in start.items():
        vector[names.state_index(label, "initial: ")] = probability
    return check_distribution(vector, names, normalize)


def _is_one_state(start: Start, names: Names) -> bool:
    """Whether it is meant as a label, or as the values of the state variables."""
    if isinstance(start, Mapping):
        return bool(start) and start.keys() == set(names.state_variables or ())
    if isinstance(start, tuple):  # It could be a vector too.
        must_be_label = isinstance(names.states[0], tuple) and len(start) != len(names.states)
        return must_be_label or names.find_state(start) is not None
    return isinstance(start, Hashable) and not isinstance(start, range)


def check_distribution(values: object, names: Names, normalize: bool = False) -> Floats:
    """Return a copy of a start distribution that sums to 1."""
    array = np.array(real_array("initial", values), np.float64)
    if array.shape != (len(names.states),):
        raise ModelError(
            f"initial has shape {array.shape}, but the model needs one probability for each "
            f"state: shape ({len(names.states)},)"
        )

    valid = np.isfinite(array) & (array >= 0)
    if not valid.all():
        state = int(np.argmin(valid))
        raise ModelError(f"initial, {names.state(state)}: {bad_probability(array[state])}")

    total = float(array.sum())
    is_near_enough = normalize or abs(total - 1) <= SUM_TOLERANCE
    if not (0 < total < np.inf and is_near_enough):
        raise ModelError(f"initial sums to {total:.9g}, but probabilities must sum to 1")
    return array if abs(total - 1) <= _START_ROUNDING else array / total


def bad_reward(value: float) -> str:
    """Say what is wrong with a reward."""
    if np.isfinite(value):
        return f"the reward is {value}, beyond the limit of ±{MAX_REWARD:g}; rescale the rewards"
    message = f"the reward is {value}, but it must be finite"
    if value == -np.inf:
        message += (
            "; to forbid an action, make it unavailable, as from_arrays does for -inf given axes="
        )
    return message


def first_bad_reward(rewards: np.ndarray) -> int | None:
    """Return the flat position of the first reward that is not finite or is too large."""
    if not rewards.size:
        return None
    if -MAX_REWARD <= float(rewards.min()) <= float(rewards.max()) <= MAX_REWARD:
        return None
    return int(np.argmin(np.abs(rewards.astype(np.float64, copy=False)) <= MAX_REWARD))


def finish(
    table: Table, probability: Floats, names: Names, normalize: bool, hint: str = ""
) -> Table:
    """Check the numbers of a new table, make its rows sum to 1, and store rewards compactly.

    ``probability`` is the writable array behind ``table.probability``. ``hint`` is added to the
    error about a sum.
    """
    row_is_valid = np.empty(table.n_rows, bool)
    rewards_vary = np.zeros(1, bool)
    tolerance = np.inf if normalize else SUM_TOLERANCE
    normalize_block = partial(
        _normalize_rows,
        table.row_ptr,
        probability,
        table.outcome_reward,
        tolerance,
        row_is_valid,
        rewards_vary,
    )
    in_balanced_blocks(normalize_block, table.row_ptr)
    if not row_is_valid.all():
        _refuse_row(table, int(np.argmin(row_is_valid)), names, hint)
    _check_rewards(table, names)

    if table.outcome_reward.size and not rewards_vary[0]:
        rewards = table.outcome_reward[table.row_ptr[:-1]]
        table = replace(table, row_reward=rewards, outcome_reward=np.empty(0))
    if table.terminated.size and not table.terminated.any():
        table = replace(table, terminated=np.empty(0, bool))
    return table


def _check_rewards(table: Table, names: Names) -> None:
    row = first_bad_reward(table.row_reward)
    if row is not None:
        raise ModelError(f"{names.row(table, row)}: {bad_reward(table.row_reward[row])}")

    outcome = first_bad_reward(table.outcome_reward)
    if outcome is not None:
        place = names.row(table, segment_of(table.row_ptr, outcome))
        raise ModelError(f"{place}: {bad_reward(table.outcome_reward[outcome])}")


def twin_advice(names: Names, state: int, action: int) -> str:
    """Point to a label that may have taken some of this state's and action's outcomes."""
    for labels, index in ((names.states, state), (names.actions, action)):
        twin = look_alike(labels[index], labels)
        if twin is not None:
            return (
                f"The labels {labels[index]!r:.60} and {twin!r:.60} differ only in case or "
                "punctuation; spell them alike if they are one."
            )
    return ""


def _refuse_row(table: Table, row: int, names: Names, hint: str) -> None:
    """Raise the error about a row whose probabilities are not a distribution."""
    span = slice(table.row_ptr[row], table.row_ptr[row + 1])
    probability = table.probability[span]
    place = names.row(table, row)
    valid = np.isfinite(probability) & (probability >= 0)
    if not valid.all():
        first = int(np.argmin(valid))
        successor = names.state(int(table.successor[span][first]))
        raise ModelError(f"{place}, next {successor}: {bad_probability(probability[first])}")

    total = sum(probability.tolist())
    if total == 0:
        advice = "Leave the action out, or mark it unavailable."
    else:
        advice = twin_advice(names, int(table.row_state[row]), int(table.row_action[row]))
        advice = advice or "Pass normalize=True to rescale every row."
    raise ModelError(f"{place}: the probabilities sum to {total:.9g}, not 1. {hint or advice}")


@kernel
def _normalize_rows(
    row_ptr: Ints,
    probability: Floats,
    reward: Floats,
    tolerance: float,
    row_is_valid: Bools,
    rewards_vary: Bools,
    start: int,
    stop: int,
) -> None:
    """Mark and rescale the valid rows. Set ``rewards_vary[0]`` if rewards differ within a row.

    A row that sums to 1 within rounding keeps its exact numbers, so that a model which is
    written out and read again does not change.
    """
    found_difference = False
    for row in range(start, stop):
        first = np.uint32(row_ptr[row])
        end = np.uint32(row_ptr[row + 1])
        total = 0.0
        has_negative = False
        for k in range(first, end):
            total += probability[k]
            has_negative |= probability[k] < 0

        miss = abs(total - 1)
        valid = not has_negative and 0 < total < np.inf and miss <= tolerance
        row_is_valid[row] = valid
        if valid and (miss > (end - first) * EPS or end - first == 1):
            for k in range(first, end):
                probability[k] /= total

        if reward.size and not found_difference:
            for k in range(first, end):
                found_difference |= reward[k] != reward[first]
    if found_difference:
        rewards_vary[0] = True
