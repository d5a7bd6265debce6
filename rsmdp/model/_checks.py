"""Checks shared by every way of building a model. Each error names the place and the cause."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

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


def check_labels(labels: Any, count: int, name: str) -> Labels:
    """Return ``count`` distinct labels as an immutable sequence; by default, the indices."""
    if labels is None:
        return range(count)
    if isinstance(labels, str) or not np.iterable(labels):
        raise ModelError(f"{name} must be a sequence of {count} labels, not {labels!r}")
    if isinstance(labels, np.ndarray):
        labels = labels.tolist()
    if not isinstance(labels, range | GridLabels):
        labels = tuple(each.item() if isinstance(each, np.generic) else each for each in labels)
    if len(labels) != count:
        raise ModelError(f"{name} has {len(labels)} entries, but the model needs {count}")
    try:
        distinct = isinstance(labels, range | GridLabels) or len(set(labels)) == count
    except TypeError:
        raise ModelError(f"{name} must be hashable, such as text, numbers or tuples") from None
    if not distinct:
        raise ModelError(f"{name} has {Counter(labels).most_common(1)[0][0]!r} more than once")
    return labels


def in_own_terms(
    names: Names, state_variables: Any = None, action_variables: Any = None, minimize: Any = False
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


def _check_variables(variables: Any, labels: Labels, name: str) -> tuple[str, ...] | None:
    samples = labels[:1] if isinstance(labels, range | GridLabels) else labels
    if variables is None:
        return variables_of(samples)
    names = tuple(variables) if np.iterable(variables) else (variables,)
    names = (variables,) if isinstance(variables, str) else names
    if not (
        names and all(isinstance(each, str) for each in names) and len(set(names)) == len(names)
    ):
        raise ModelError(f"{name} must be distinct names, not {variables!r:.80}")
    for label in samples:
        if len(parts_of(label)) != len(names):
            raise ModelError(
                f"{name} has {counted(len(names), 'name')}, but the label {label!r:.60} has "
                f"{counted(len(parts_of(label)), 'part')}"
            )
    return names


def read_start(start: Any, names: Names, normalize: bool = False) -> Floats:
    """Return the distribution of a vector, a label, or a mapping from labels to probabilities."""
    if _names_one_state(start := by_label(start, names), names):
        start = {names.states[names.state_index(start, "initial: ")]: 1.0}
    if isinstance(start, Mapping):
        vector: list[Any] = [0.0] * len(names.states)
        for label, probability in start.items():
            vector[names.state_index(label, "initial: ")] = probability
        start = vector
    return check_distribution(start, names, normalize)


def _names_one_state(start: Any, names: Names) -> bool:
    if isinstance(start, Mapping):
        return bool(start) and start.keys() == set(names.state_variables or ())
    if isinstance(start, tuple):  # It could be a vector too.
        could_be_label = isinstance(names.states[0], tuple) and len(start) != len(names.states)
        return could_be_label or names.find_state(start) is not None
    return isinstance(start, Hashable) and not isinstance(start, range)


def check_distribution(values: Any, names: Names, normalize: bool = False) -> Floats:
    """Return a copy of a start distribution that sums to 1."""
    array = np.array(real_array("initial", values), np.float64)
    if array.shape != (len(names.states),):
        raise ModelError(
            f"initial has shape {array.shape}, but the model needs one probability for each "
            f"state: shape ({len(names.states)},)"
        )
    if not (valid := np.isfinite(array) & (array >= 0)).all():
        state = int(np.argmin(valid))
        raise ModelError(f"initial, {names.state(state)}: {bad_probability(array[state])}")
    total = float(array.sum())
    if not (0 < total < np.inf and (normalize or abs(total - 1) <= SUM_TOLERANCE)):
        raise ModelError(f"initial sums to {total:.9g}, but probabilities must sum to 1")
    return array if abs(total - 1) <= 64 * EPS else array / total


def bad_reward(value: float) -> str:
    """Say what is wrong with a reward."""
    if np.isfinite(value):
        return f"the reward is {value}, beyond the limit of ±{MAX_REWARD:g}; rescale the rewards"
    advice = (
        "; to forbid an action, make it unavailable, as from_arrays does for -inf given axes="
        if value == -np.inf
        else ""
    )
    return f"the reward is {value}, but it must be finite{advice}"


def first_bad_reward(rewards: np.ndarray) -> int | None:
    """Return the flat position of the first reward that is not finite or is too large."""
    if (
        not rewards.size
        or -MAX_REWARD <= float(rewards.min()) <= float(rewards.max()) <= MAX_REWARD
    ):
        return None
    return int(np.argmin(np.abs(rewards.astype(np.float64, copy=False)) <= MAX_REWARD))


def finish(
    table: Table, probability: Floats, names: Names, normalize: bool, hint: str = ""
) -> Table:
    """Check the numbers of a new table, make its rows sum to 1, and store rewards compactly.

    ``probability`` is the writable array behind ``table.probability``. ``hint`` is added to the
    error about a sum.
    """
    totals, varies = np.empty(table.n_rows), np.zeros(1, bool)
    tolerance = np.inf if normalize else SUM_TOLERANCE
    in_balanced_blocks(
        lambda start, stop: _normalize_rows(
            table.row_ptr, probability, table.outcome_reward, tolerance, totals, varies, start, stop
        ),
        table.row_ptr,
    )
    if not (totals == 1).all():
        _refuse_row(table, int(np.argmin(totals == 1)), names, hint)
    if (row := first_bad_reward(table.row_reward)) is not None:
        raise ModelError(f"{names.row(table, row)}: {bad_reward(table.row_reward[row])}")
    if (outcome := first_bad_reward(table.outcome_reward)) is not None:
        place = names.row(table, segment_of(table.row_ptr, outcome))
        raise ModelError(f"{place}: {bad_reward(table.outcome_reward[outcome])}")
    if table.outcome_reward.size and not varies[0]:
        rewards = table.outcome_reward[table.row_ptr[:-1]]
        table = replace(table, row_reward=rewards, outcome_reward=np.empty(0))
    if table.terminated.size and not table.terminated.any():
        table = replace(table, terminated=np.empty(0, bool))
    return table


def twin_advice(names: Names, state: int, action: int) -> str:
    """Point to a label that may have taken some of this state's and action's outcomes."""
    for labels, index in ((names.states, state), (names.actions, action)):
        if (twin := look_alike(labels[index], labels)) is not None:
            return (
                f"The labels {labels[index]!r:.60} and {twin!r:.60} differ only in case or "
                "punctuation; spell them alike if they are one."
            )
    return ""


def _refuse_row(table: Table, row: int, names: Names, hint: str) -> None:
    span = slice(table.row_ptr[row], table.row_ptr[row + 1])
    probability, place = table.probability[span], names.row(table, row)
    if not (valid := np.isfinite(probability) & (probability >= 0)).all():
        first = int(np.argmin(valid))
        successor = names.state(int(table.successor[span][first]))
        raise ModelError(f"{place}, next {successor}: {bad_probability(probability[first])}")
    total = sum(probability.tolist())
    if total == 0:
        advice = "Leave the action out, or mark it unavailable."
    else:
        pair = int(table.row_state[row]), int(table.row_action[row])
        advice = twin_advice(names, *pair) or "Pass normalize=True to rescale every row."
    raise ModelError(f"{place}: the probabilities sum to {total:.9g}, not 1. {hint or advice}")


@kernel
def _normalize_rows(
    row_ptr: Ints,
    probability: Floats,
    reward: Floats,
    tolerance: float,
    totals: Floats,
    varies: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Rescale the valid rows and give them a total of 1; the others get 0.

    A row that sums to 1 within rounding keeps its exact numbers, so that a model which is
    written out and read again does not change.
    """
    differs = False
    for row in range(start, stop):
        first, last = np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])
        total, negative = 0.0, False
        for k in range(first, last):
            total += probability[k]
            negative |= probability[k] < 0
        miss = abs(total - 1)
        valid = not negative and 0 < total < np.inf and miss <= tolerance
        totals[row] = valid
        if valid and (miss > (last - first) * EPS or last - first == 1):
            for k in range(first, last):
                probability[k] /= total
        if reward.size and not differs:
            for k in range(first, last):
                differs |= reward[k] != reward[first]
    if differs:
        varies[0] = True


def start_or_uniform(initial: Any, names: Names, default: Bools, normalize: bool) -> Floats:
    if initial is None:
        return default / np.count_nonzero(default)
    return read_start(initial, names, normalize)
