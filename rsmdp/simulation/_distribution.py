"""The distribution of a policy's return, without sampling."""

from dataclasses import replace

from numpy.typing import ArrayLike

from rsmdp._core import ModelError, check_count, check_discount
from rsmdp.model import ModelLike, as_mdp
from rsmdp.policies import PolicyLike, read_policy
from rsmdp.simulation._simulate import read_episodes
from rsmdp.solutions import ReturnDistribution, ReturnDistributions
from rsmdp.solvers import MAX_ATOMS, USUAL_ATOMS, all_return_distributions, follow_mixture

# A return that is split between two points, and then shifted between two, needs this many.
_FEWEST_ATOMS = 8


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

    Returns:
        The possible returns and their probabilities, with a bound on their error. Any measure takes
            it.

    Raises:
        ModelError: The policy does not fit the model, or the model is timed or on a cluster.
        ValueError: With no horizon and no discount some episodes may never end, or the horizon or
            the discount does not fit the policy.

    Examples:
        Two tosses of a coin that pays 0 or 1:

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
        >>> returns = rsmdp.return_distribution(coin, [0], horizon=2)
        >>> returns.outcomes.tolist(), returns.probabilities.tolist()
        ([0.0, 1.0, 2.0], [0.25, 0.5, 0.25])
        >>> rsmdp.ExpectedShortfall(tail=0.5).value(returns)
        0.5
    """
    mixture = read_episodes(model, policy, horizon, discount, terminal_reward)
    max_atoms = check_count("max_atoms", max_atoms, 1, MAX_ATOMS)
    distribution = follow_mixture(mixture, max_atoms)[0]
    _, first_part = mixture[0]
    return replace(distribution, minimize=first_part.mdp.minimize)


def return_distributions(
    model: ModelLike,
    policy: PolicyLike,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    max_atoms: int | None = None,
) -> ReturnDistributions:
    """Compute the distribution of the return from every state and action at once.

    The action is taken at time 0, and the policy is followed after it. This is what a
    distributional agent's critic estimates.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        policy: Any policy or solution that does not depend on the reward so far.
        horizon: The most steps, the first included. By default the policy's own, or else no limit.
        discount: From 0 to 1. By default that of the solution or `StaticPolicy`, or else 1.
        max_atoms: The most returns in one distribution. The ``error`` falls in proportion. By
            default it is set from the size of the model, from 64 to 65,536.

    Returns:
        The distributions, with their quantiles, their values under any measure, their distances
        to a critic, and a bound on their error.

    Raises:
        ModelError: The policy does not fit the model, or depends on the reward so far.
        ValueError: With no horizon and no discount some episodes never end, or the result would
            be too large.

    Examples:
        Coin tosses that pay 0 or 1, at discount ½, have a return that is uniform from 0 to 2:

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, [0.5, 0.5], [0, 1])
        >>> z = rsmdp.return_distributions(coin, [0], discount=0.5)
        >>> z.quantiles([0.1, 0.5]).round(3).tolist()
        [[[0.2, 1.0]]]
        >>> z.value("es:0.2").round(3).tolist()
        [[0.2]]
    """
    mdp = as_mdp(model)
    steps = None if horizon is None else check_count("horizon", horizon, 1)
    followed = read_policy(policy, mdp, steps, env=model)
    if followed.memory is not None or followed.mixture:
        raise ModelError(
            "the policy depends on the reward so far or on a draw at the start, so a state and an "
            "action do not decide its return; return_distribution gives that from the start"
        )
    discount = check_discount(followed.discount if discount is None else discount)
    if steps is None and followed.horizon is not None:
        steps = check_count("the policy's horizon", followed.horizon, 1)
    followed.require_steps(steps)
    if max_atoms is not None:
        max_atoms = check_count("max_atoms", max_atoms, _FEWEST_ATOMS, MAX_ATOMS)
    return all_return_distributions(mdp, followed, steps, discount, max_atoms)
