"""Garnet: seeded random models with a fixed number of successors."""

import numpy as np

from rsmdp import MDP
from rsmdp_envs._base import CatalogueEnv, assemble
from rsmdp_envs._parameters import check_size, flag, refuse, whole


class Garnet(CatalogueEnv):
    """A seeded random model of any size, for tests and benchmarks.

    ## Description
    Each state and action has ``branching`` distinct successors, chosen uniformly. Their
    probabilities are uniform on the simplex. The same arguments give the same model, under the
    same version of NumPy.

    ## Action Space
    ``n_actions`` actions, all available everywhere.

    ## Observation Space
    ``n_states`` states.

    ## Rewards
    Drawn once, uniformly from [0, 1), for each state and action or for each outcome.

    ## Starting State
    Uniform over the states.

    ## Episode End
    It never terminates. The time limit is 200 steps.

    ## Arguments
    - ``n_states``: the number of states.
    - ``n_actions``: the number of actions.
    - ``branching``: the number of successors of each state and action, at most ``n_states``.
    - ``outcome_rewards``: whether each outcome has a reward of its own. The transitions are the
      same either way.
    - ``seed``: chooses the model. The seed of ``reset`` chooses the path through it.
    """

    @staticmethod
    def build(
        *,
        n_states: int = 50,
        n_actions: int = 5,
        branching: int = 5,
        outcome_rewards: bool = False,
        seed: int = 0,
    ) -> MDP:
        n_states, n_actions = whole("n_states", n_states), whole("n_actions", n_actions, 1, 10**6)
        branching = whole("branching", branching)
        if branching > n_states:
            refuse("branching", branching, f"at most n_states, which is {n_states}")
        per_outcome = flag("outcome_rewards", outcome_rewards)
        rng = np.random.default_rng(whole("seed", seed, 0, 2**64 - 1))
        sizes = {"n_states": n_states, "n_actions": n_actions, "branching": branching}
        check_size(n_states, n_actions * branching, **sizes)

        shape = (n_states, n_actions, branching)
        successor = _subsets(rng, n_states * n_actions, branching, n_states).reshape(shape)
        probability = rng.standard_exponential(shape)
        probability /= probability.sum(axis=2, keepdims=True)
        reward = rng.random(shape if per_outcome else (n_states, n_actions, 1))
        return assemble(successor, probability, reward)

    def text(self, state: int) -> str:
        return f"node {state} of {self.mdp.n_states}"


def _subsets(rng: np.random.Generator, count: int, size: int, population: int) -> np.ndarray:
    """Return ``count`` uniformly random subsets of ``range(population)``, one to a row."""
    if 4 * size > population:
        everyone = np.tile(np.arange(population, dtype=np.int32), (count, 1))
        return np.sort(rng.permuted(everyone, axis=1, out=everyone)[:, :size])
    chosen = rng.integers(population, size=(count, size), dtype=np.int32)
    chosen.sort()
    rows = np.flatnonzero((chosen[:, 1:] == chosen[:, :-1]).any(axis=1))
    while rows.size:
        block = np.sort(chosen[rows])
        repeated = block[:, 1:] == block[:, :-1]
        block[:, 1:][repeated] = rng.integers(population, size=np.count_nonzero(repeated))
        chosen[rows] = block
        rows = rows[repeated.any(axis=1)]
    return chosen


vector = Garnet.vector
