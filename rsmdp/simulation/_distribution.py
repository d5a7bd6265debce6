"""The distribution of a policy's return, without sampling."""

from dataclasses import replace

from numpy.typing import ArrayLike

from rsmdp._core import check_count
from rsmdp.model import ModelLike
from rsmdp.policies import PolicyLike
from rsmdp.simulation._simulate import read_episodes
from rsmdp.solutions import ReturnDistribution
from rsmdp.solvers import MAX_ATOMS, USUAL_ATOMS, follow_mixture


def return_distribution(
    model: ModelLike,
    policy: PolicyLike,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    terminal_reward: ArrayLike | None = None,
    max_atoms: int = USUAL_ATOMS,
) -> ReturnDistribution:
    """Compute the distribution of a policy's return from the model's start distribution.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        policy: Any policy or solution, as in `simulate`.
        horizon: The most steps. By default the policy's own, or else no limit.
        discount: From 0 to 1. By default that of the solution or `StaticPolicy`, or else 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, as in `solve_horizon`.
        max_atoms: How many pairs of a state and an accumulated reward to keep, beyond three for
            each state. With more than that the result is not exact, and its ``error`` shrinks
            as this grows.
    """
    mixture = read_episodes(model, policy, horizon, discount, terminal_reward)
    max_atoms = check_count("max_atoms", max_atoms, 1, MAX_ATOMS)
    distribution = follow_mixture(mixture, max_atoms)[0]
    _, first_part = mixture[0]
    return replace(distribution, minimize=first_part.mdp.minimize)
