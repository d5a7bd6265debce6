"""The benchmark models, as the plain arrays from which every solver is given its own form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from scipy import sparse

import rsmdp

#: A dense array, or a list of sparse matrices with one for each action.
Matrices: TypeAlias = np.ndarray | list[sparse.csr_array]
#: What a model's dynamics are given: arrays, as attributes that the model itself names.
Variables: TypeAlias = Any
#: What they return: the next state's variables, and the reward.
Step: TypeAlias = tuple[dict[str, np.ndarray], np.ndarray]


@dataclass
class Arrays:
    """One transition matrix for each action, and rewards of shape (S, A) or shaped like ``P``.

    ``factorisable`` says that a peer's policy iteration will finish in reasonable time.
    """

    P: Matrices
    R: Matrices
    factorisable: bool

    def build(self) -> rsmdp.MDP:
        return rsmdp.MDP.from_arrays(self.P, self.R)

    @cached_property
    def stacked(self) -> np.ndarray | sparse.csr_array:
        """The matrices one above another, of shape (A·S, S)."""
        if isinstance(self.P, np.ndarray):
            return self.P.reshape(-1, self.P.shape[-1])
        return sparse.vstack(self.P, format="csr")

    @cached_property
    def mean_reward(self) -> np.ndarray:
        """The expected rewards, of shape (A, S)."""
        if isinstance(self.R, np.ndarray):
            return np.ascontiguousarray(self.R.T)
        pairs = zip(self.P, self.R, strict=True)
        return np.array([np.add.reduceat(p.data * r.data, p.indptr[:-1]) for p, r in pairs])


def garnet(
    size: int, seed: int, actions: int = 5, successors: int = 10, per_outcome: bool = False
) -> Arrays:
    """Each action leads to distinct random states, and rewards are uniform on [0, 1]."""
    rng, shape = np.random.default_rng(seed), (size, successors)
    ptr = np.arange(size + 1, dtype=np.int32) * successors
    P, R = [], []
    for _ in range(actions):
        columns = np.sort(rng.integers(0, size - successors + 1, shape, np.int32), axis=1)
        columns = (columns + np.arange(successors, dtype=np.int32)).ravel()
        chances = rng.dirichlet(np.ones(successors), size).ravel()
        P.append(sparse.csr_array((chances, columns, ptr), (size, size)))
        if per_outcome:
            R.append(sparse.csr_array((rng.random(len(columns)), columns, ptr), (size, size)))
    return Arrays(P, R or rng.random((size, actions)), size <= 1000)


def with_traps(arrays: Arrays, rewards: list[float]) -> Arrays:
    """Make the first states absorbing, with the given rewards."""
    trap = np.arange(len(arrays.R)) < len(rewards)
    keep, stay = sparse.diags_array(1.0 * ~trap), sparse.diags_array(1.0 * trap)
    R = np.array(arrays.R)
    R[trap] = np.array(rewards)[:, None]
    return Arrays([(keep @ matrix + stay).tocsr() for matrix in arrays.P], R, False)


def dense(size: int, seed: int) -> Arrays:
    """Every action can lead anywhere."""
    rng = np.random.default_rng(seed)
    return Arrays(rng.dirichlet(np.ones(size), (5, size)), rng.random((size, 5)), True)


def make(name: str, arguments: Mapping[str, object]) -> gymnasium.Env:
    """Make an environment, with arguments for its own constructor."""
    create: Callable[..., gymnasium.Env] = gymnasium.make
    return create(name, **arguments)


def from_catalogue(name: str, **arguments: float) -> Arrays:
    """A catalogue model in which every action is available everywhere."""
    mdp = rsmdp.MDP.from_env(make(f"rsmdp_envs:rsmdp/{name}-v0", arguments))
    state, action, after, p, reward, _ = mdp.to_outcomes()
    size, R = mdp.n_states, np.zeros((mdp.n_states, mdp.n_actions))
    np.add.at(R, (state, action), p * reward)
    parts = [action == each for each in range(mdp.n_actions)]
    P = [sparse.csr_array((p[k], (state[k], after[k])), (size, size)) for k in parts]
    return Arrays(P, R, True)
