"""Build a model from arrays over every state, action and value of the noise."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import rsmdp

Family = Callable[[int], rsmdp.MDP]
COMPASS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


class Step(NamedTuple):
    """For every state, action and value of the noise: what follows, and how likely it is."""

    after: Sequence[ArrayLike] | np.ndarray
    chance: ArrayLike
    reward: ArrayLike
    ends: ArrayLike = False
    available: ArrayLike = True


def everything(shape: Sequence[int], n_actions: int, n_noises: int) -> np.ndarray:
    """Return the state's variables, the action and the noise, in all combinations."""
    return np.indices((*shape, n_actions, n_noises), np.int32).reshape(len(shape) + 2, -1)


def model_of(shape: Sequence[int], given: np.ndarray, step: Step, start: int = 0) -> rsmdp.MDP:
    """Build the model. A variable that leaves its range stops at the edge."""
    *variables, action, _ = given
    state = np.ravel_multi_index(variables, shape)
    after = np.ravel_multi_index(np.broadcast_arrays(*step.after), shape, mode="clip")
    kept = np.broadcast_to(step.available, state.shape)
    columns = np.broadcast_arrays(state, action, after, step.chance, step.reward, step.ends)
    state, action, after, chance, reward, ends = (column[kept] for column in columns)
    return rsmdp.MDP.from_outcomes(state, action, after, chance, reward, ends, initial=start)


def side_for(size: int, dimensions: int) -> int:
    """Return the side of a cube with about ``size`` cells."""
    return max(round(size ** (1 / dimensions)), 3)
