"""An environment's observations and actions, as a table needs them."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces

from rsmdp._core import Ints, ModelError, internals
from rsmdp.gym import Entries
from rsmdp.model import TimedMDP

#: Whatever a user's environment shows.
Observation: TypeAlias = Any
#: A single environment, with any spaces.
Env: TypeAlias = gymnasium.Env[Observation, Any]

MAX_PAIRS = 10**8


def check_pairs(n_states: int, n_actions: int, use: str = "for a table") -> None:
    if n_states * n_actions > MAX_PAIRS:
        raise ModelError(
            f"{n_states:,} states and {n_actions:,} actions are too many {use}; the limit is "
            f"{MAX_PAIRS:,} pairs"
        )


def observation_range(env: Env) -> range | None:
    """Return the elements of a `Discrete` space of observations, or None for another finite one."""
    _check_environment(env)
    space = env.observation_space
    if isinstance(space, spaces.Discrete):
        return _elements(space)
    if not _is_finite(space):
        raise ValueError(
            f"the observation space is {space}; a table needs a Discrete one, or tuples, arrays or "
            "dictionaries of whole numbers. Round the observations with a wrapper"
        )
    return None


def action_range(env: Env) -> range:
    """Return the elements of the action space, which must be `Discrete`."""
    _check_environment(env)
    space = env.action_space
    if not isinstance(space, spaces.Discrete):
        raise ValueError(f"the action space is {space}; a tabular agent needs a Discrete one")
    return _elements(space)


def _check_environment(env: object) -> None:
    if not isinstance(env, gymnasium.Env):
        raise ValueError(
            f"expected an MDP or a single environment from gymnasium.make, not {type(env).__name__}"
        )
    model = getattr(env.unwrapped, "mdp", None)
    if isinstance(model, TimedMDP):
        raise internals(model).not_plain()


def _elements(space: spaces.Discrete) -> range:
    return range(int(space.start), int(space.start + space.n))


def _is_finite(space: object) -> bool:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return all(map(_is_finite, space.values() if isinstance(space, spaces.Dict) else space))
    if isinstance(space, spaces.Box):
        return space.dtype is not None and space.dtype.kind in "biu"
    return isinstance(
        space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | spaces.Text
    )


def observation_label(observation: Observation) -> Hashable:
    """Return an observation as numbers and tuples. A dictionary's keys are sorted and dropped."""
    if isinstance(observation, np.ndarray | np.generic):
        observation = observation.tolist()
    if isinstance(observation, Mapping):
        observation = [observation[key] for key in sorted(observation)]
    if isinstance(observation, list | tuple):
        return tuple(map(observation_label, observation))
    return observation


def observation_variables(space: object) -> tuple[str, ...] | None:
    """Return the names of the parts of `observation_label`, if the space gives them names."""
    if isinstance(space, spaces.Dict) and all(isinstance(key, str) for key in space.spaces):
        return tuple(sorted(space.keys()))
    return None


def allowed_actions(info: Entries, count: int) -> Ints:
    """Return the indices of the actions that ``info["action_mask"]``, if any, allows."""
    mask = np.asarray(info.get("action_mask", np.ones(count, bool)))
    if mask.shape != (count,):
        raise ValueError(f"info['action_mask'] has shape {mask.shape}; expected ({count},)")
    return np.flatnonzero(mask)
