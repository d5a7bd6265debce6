"""The logs of other libraries, known by their attributes: Minari's datasets and replay buffers."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._core import Bools, Floats, Ints, ModelError
from rsmdp._labels import Labels, natural_order
from rsmdp.learning._log import Log, checked_transitions, only_reached_by_termination
from rsmdp.learning._spaces import check_pairs, observation_label, observation_variables

#: An object of another library.
Foreign: TypeAlias = Any
#: Observations along a first axis: an array or a list, or a dictionary or a tuple of those.
Batch: TypeAlias = Any

# Observations of floats are continuous if more than this share of many of them never repeat.
_MOST_NEW = 0.9
_MANY = 200


class _Steps(NamedTuple):
    """Steps in time order, as the library holds them.

    Attributes:
        begins: Whether each is known to be the first of an episode.
        masks: (steps, A). The actions that were available, if they were recorded.
    """

    observations: Batch
    actions: np.ndarray
    next_observations: Batch
    rewards: np.ndarray
    terminated: Bools
    begins: Bools
    masks: np.ndarray | None = None


def is_dataset(source: object) -> bool:
    """Whether it is a Minari dataset, or a replay buffer of Stable-Baselines3."""
    if hasattr(source, "episode_starts") and hasattr(source, "advantages"):
        raise ModelError(
            f"a {type(source).__name__} keeps neither next observations nor true rewards; pass the "
            "replay buffer of an off-policy agent, or the environment with steps="
        )
    return hasattr(source, "iterate_episodes") or _is_replay_buffer(source)


def _is_replay_buffer(source: object) -> bool:
    return all(hasattr(source, name) for name in ("observations", "dones", "pos", "full"))


def log_of_dataset(source: Foreign) -> Log:
    """Return the log in a dataset or a buffer. Observations other than indices become labels."""
    is_buffer = _is_replay_buffer(source)
    steps = _steps_of_buffer(source) if is_buffer else _steps_of_episodes(source)
    observation_space = getattr(source, "observation_space", None)
    both = _joined([steps.observations, steps.next_observations])
    indices, state_labels = _states(both, observation_space)
    states, successors = np.split(indices, 2)
    actions, action_labels = _actions(steps.actions, getattr(source, "action_space", None))
    rewards = _as_written(steps.rewards)
    transitions = checked_transitions(states, actions, successors, rewards, steps.terminated)

    # Training that is taken up again resets the environment, and leaves no mark in a buffer.
    begins = steps.begins.copy()
    if is_buffer:
        jumps = np.append(False, states[1:] != successors[:-1])
        begins |= jumps & ~_first_of_each_copy(source, len(states))
    opens = begins | np.append(True, states[1:] != successors[:-1])
    starts = states[begins if begins.any() else opens]
    shape = (len(state_labels), len(action_labels))
    check_pairs(*shape, "to count")
    return Log(
        transitions=transitions,
        opens=opens,
        starts=starts,
        available=_available(steps.masks, states, actions, shape),
        terminal=only_reached_by_termination(transitions, starts),
        state_labels=state_labels,
        action_labels=action_labels,
        state_variables=observation_variables(observation_space),
    )


def _steps_of_episodes(dataset: Foreign) -> _Steps:
    """Each episode has one observation more than it has steps, and so has each of its infos."""
    episodes = [each for each in dataset.iterate_episodes() if len(each.rewards)]
    if not episodes:
        raise ModelError("the dataset has no steps")
    infos = [getattr(each, "infos", None) or {} for each in episodes]
    actions = [each.actions for each in episodes]
    if all("action_taken" in each for each in infos):
        actions = [each["action_taken"][1:] for each in infos]
    masks = None
    if all("action_mask" in each for each in infos):
        masks = np.concatenate([each["action_mask"][:-1] for each in infos])

    return _Steps(
        observations=_joined([_part(each.observations, np.s_[:-1]) for each in episodes]),
        actions=_joined(actions),
        next_observations=_joined([_part(each.observations, np.s_[1:]) for each in episodes]),
        rewards=np.concatenate([each.rewards for each in episodes]),
        terminated=np.concatenate([each.terminations for each in episodes]),
        begins=np.concatenate([np.arange(len(each.rewards)) == 0 for each in episodes]),
        masks=masks,
    )


def _rows_in_order(buffer: Foreign) -> Ints:
    """A buffer is a ring. One that saves memory has written a next observation over its oldest."""
    size = len(buffer.dones)
    if not buffer.full:
        return np.arange(buffer.pos)
    first = buffer.pos + 1 if getattr(buffer, "optimize_memory_usage", False) else buffer.pos
    return np.arange(first, buffer.pos + size) % size


def _first_of_each_copy(buffer: Foreign, count: int) -> Bools:
    return np.arange(count) % len(_rows_in_order(buffer)) == 0


def _steps_of_buffer(buffer: Foreign) -> _Steps:
    """Its arrays have a row for each time and a column for each copy, which are put end to end."""
    order = _rows_in_order(buffer)
    if not len(order):
        raise ModelError("the replay buffer is empty")
    n_copies = buffer.dones.shape[1]
    rows = np.tile(order, n_copies)
    copies = np.repeat(np.arange(n_copies), len(order))
    if getattr(buffer, "optimize_memory_usage", False):
        next_observations = _part(buffer.observations, ((rows + 1) % len(buffer.dones), copies))
    else:
        next_observations = _part(buffer.next_observations, (rows, copies))

    is_over = buffer.dones[rows, copies] != 0
    timeouts = getattr(buffer, "timeouts", np.zeros_like(buffer.dones))
    is_first = _first_of_each_copy(buffer, len(rows))
    return _Steps(
        observations=_part(buffer.observations, (rows, copies)),
        actions=buffer.actions[rows, copies],
        next_observations=next_observations,
        rewards=buffer.rewards[rows, copies],
        terminated=is_over & (timeouts[rows, copies] == 0),
        begins=np.where(is_first, not buffer.full, np.roll(is_over, 1)),
    )


def _part(batch: Batch, chosen: slice | tuple[Ints, Ints]) -> Batch:
    if isinstance(batch, Mapping):
        return {key: _part(each, chosen) for key, each in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_part(each, chosen) for each in batch)
    return np.asarray(batch)[chosen]


def _joined(batches: list[Batch]) -> Batch:
    if isinstance(batches[0], Mapping):
        return {key: _joined([each[key] for each in batches]) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(_joined(list(parts)) for parts in zip(*batches, strict=True))
    return np.concatenate(batches)


def _states(observations: Batch, space: Foreign) -> tuple[Ints, Labels]:
    """Return the index of each observation, and the states' labels."""
    if hasattr(space, "n") and hasattr(space, "start"):
        labels = range(int(space.start), int(space.start + space.n))
        return observations.reshape(-1).astype(np.int64) - labels.start, labels
    codes, found = _numbered(observations, space)
    order = sorted(range(len(found)), key=lambda code: natural_order(found[code]))
    return np.argsort(order)[codes], [found[code] for code in order]


def _numbered(batch: Batch, space: Foreign) -> tuple[Ints, list[Hashable]]:
    """Return a code for each observation, and the label of each code, as `observation_label`."""
    if isinstance(batch, Mapping | tuple):
        keys = sorted(batch) if isinstance(batch, Mapping) else range(len(batch))
        parts = [_numbered(batch[key], None if space is None else space[key]) for key in keys]
        codes, examples = _distinct_rows(np.column_stack([own for own, _ in parts]))
        return codes, [tuple(labels[own[row]] for own, labels in parts) for row in examples]

    if getattr(space, "shape", None) == ():  # A buffer gives a lone number an axis of its own.
        batch = batch.reshape(-1)
    if batch.dtype.kind == "O":
        batch = batch.astype(str)
    if batch.dtype.kind != "f":
        codes, examples = _distinct_rows(batch)
        return codes, [observation_label(batch[row]) for row in examples]

    if not np.isfinite(batch).all():
        raise ModelError("the log has an observation that is not finite")
    codes, examples = _distinct_rows(batch + 0.0)
    n_steps = len(batch) // 2
    if n_steps >= _MANY and len(examples) > _MOST_NEW * n_steps:
        raise ModelError(
            f"the observations look continuous: {n_steps:,} steps show {len(examples):,} "
            "different ones. Round them, and pass the columns of the log"
        )
    return codes, list(map(observation_label, _as_written(batch[examples] + 0.0)))


def _distinct_rows(array: np.ndarray) -> tuple[Ints, Ints]:
    """Return a code for each row, and a row of each code. Rows are compared by their bytes."""
    flat = np.ascontiguousarray(array).reshape(len(array), -1)
    as_bytes = flat.view(np.dtype((np.void, flat.itemsize * flat.shape[1]))).ravel()
    _, examples, codes = np.unique(as_bytes, return_index=True, return_inverse=True)
    return codes, examples


def _as_written(numbers: np.ndarray) -> Floats:
    """Take a float32 for the shortest decimal that rounds to it, so 0.2 stays on its lattice."""
    if numbers.dtype != np.float32:
        return numbers
    distinct, place = np.unique(numbers, return_inverse=True)
    return distinct.astype(str).astype(float)[place].reshape(numbers.shape)


def _actions(actions: np.ndarray, space: Foreign) -> tuple[Ints, Labels]:
    is_discrete = space is None or (hasattr(space, "n") and hasattr(space, "start"))
    if not is_discrete:
        raise ModelError(f"the action space is {space}; a finite model needs a Discrete one")
    actions = np.reshape(actions, -1).astype(np.int64)
    if space is None:
        return actions, range(int(actions.max()) + 1)
    return actions - int(space.start), range(int(space.start), int(space.start + space.n))


def _available(
    masks: np.ndarray | None, states: Ints, actions: Ints, shape: tuple[int, int]
) -> Bools:
    """Return what the masks allow, if the log keeps to them. Taxi's, for one, only give advice."""
    available = np.ones(shape, bool)
    if masks is None or masks.shape != (len(states), shape[1]):
        return available
    available[states] = masks
    return available if available[states, actions].all() else np.ones(shape, bool)
