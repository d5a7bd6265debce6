"""Sample the return ``Σ discount^t · reward_t`` of a policy, all episodes in step."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    Bools,
    Floats,
    Ints,
    ModelError,
    check_count,
    check_discount,
    check_seed,
    internals,
)
from rsmdp.gym import Sampler
from rsmdp.model import ModelLike, TimedMDP, as_mdp, as_model
from rsmdp.policies import PolicyLike, is_agent, read_policy
from rsmdp.simulation._events import run_events
from rsmdp.solvers import Episodes

MAX_EPISODES = 10**8
# Episodes that are still running may be cut off only where the discount has fallen below this.
_NEGLIGIBLE_WEIGHT = 1e-9
_ENDLESS = "with restart=True episodes never end, so pass a horizon"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """Simulated episodes. ``measure.value(simulation.returns)`` estimates their risk.

    Attributes:
        returns: (episodes,). The discounted sum of each episode's rewards.
        lengths: (episodes,). The number of steps taken.
        terminated: (episodes,). Whether the episode ended with a terminating outcome.
        costs: For each further cost, its discounted sum in each episode.
        elapsed: (episodes,). For a `TimedMDP`, the time that each took; else None.
        minimize: Whether the model was given as costs, and so this prints and plots as costs.
    """

    returns: Floats
    lengths: Ints
    terminated: Bools
    costs: dict[str, Floats] = field(default_factory=dict)
    elapsed: Floats | None = None
    minimize: bool = False

    def __repr__(self) -> str:
        noun = "cost" if self.minimize else "return"
        returns = 0.0 - self.returns if self.minimize else self.returns
        return (
            f"Simulation({len(returns):,} episodes, mean {noun} {returns.mean():.6g}, "
            f"from {returns.min():.6g} to {returns.max():.6g})"
        )


def simulate(
    model: ModelLike,
    policy: PolicyLike,
    *,
    episodes: int = 1000,
    horizon: float | None = None,
    discount: float | None = None,
    terminal_reward: ArrayLike | None = None,
    restart: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> Simulation:
    """Run a policy from the model's start distribution, and return each episode's return.

    Args:
        model: An `MDP`, a `TimedMDP` or a Gymnasium environment, whose time limit plays no part.
            For a `TimedMDP`, ``horizon`` is a length of time and ``discount`` is per unit of it.
        policy: (S,) actions, (S, A) probabilities, one of these for each time, a mapping, a
            `StaticPolicy`, or any solution.
        episodes: The number of episodes.
        horizon: The most steps. By default the policy's own; if it has none, episodes run until
            they terminate, come to rest, or the discount has fallen to 1e-12.
        discount: From 0 to 1. By default that of the solution or `StaticPolicy`, or else 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, as in `solve_horizon`.
        restart: Go on from the start distribution after termination, as in `solve_average`.
        seed: The same seed gives the same episodes. None gives fresh ones.

    Returns:
        The return, the length and the further costs of each episode. Any measure takes it, and so
            do the functions of `rsmdp.stats`.

    Raises:
        ModelError: The policy does not fit the model.
        ValueError: There is no horizon and episodes may never end, or a setting is out of range.

    Examples:
        Ten tosses of a coin that pays 0 or 1 earn 5 on average.

        >>> import rsmdp
        >>> coin = rsmdp.MDP.from_outcomes(0, 0, 0, probability=0.5, reward=[0, 1])
        >>> runs = rsmdp.simulate(coin, [0], episodes=1000, horizon=10)
        >>> runs.returns.shape, round(runs.returns.mean())
        ((1000,), 5)
    """
    count = check_count("episodes", episodes, 1, MAX_EPISODES)
    if not isinstance(seed, np.random.Generator | np.random.SeedSequence):
        seed = check_seed(seed)
    random = np.random.default_rng(seed)

    mdp = as_model(model)
    if isinstance(mdp, TimedMDP):
        if terminal_reward is not None:
            raise ValueError(
                "terminal_reward does not apply to a TimedMDP, whose horizon is a length of time; "
                "leave it out"
            )
        if restart and horizon is None:
            raise ValueError(_ENDLESS)
        timed = run_events(mdp, policy, count, horizon, discount, restart, random)
        return Simulation(**timed._asdict(), minimize=mdp.minimize)

    mixture = read_episodes(mdp, policy, horizon, discount, terminal_reward, env=model)
    weights = [weight for weight, _ in mixture]
    runs = [run for _, run in mixture]
    if restart and runs[0].horizon is None:
        raise ValueError(_ENDLESS)
    if len(runs) == 1:
        return _run_episodes(runs[0], count, restart, random)

    # Each episode follows one part of the policy from start to end.
    counts = random.multinomial(count, weights)
    parts = [
        _run_episodes(run, size, restart, random) for run, size in zip(runs, counts, strict=True)
    ]
    return _joined(parts, order=random.permutation(count))


def read_episodes(
    model: ModelLike,
    source: PolicyLike,
    horizon: float | None,
    discount: float | None,
    terminal_reward: ArrayLike | None,
    env: ModelLike | None = None,
) -> list[tuple[float, Episodes]]:
    """Return each part of the policy with its chance; it gives any missing horizon or discount."""
    if is_agent(source):
        raise ModelError(
            f"policy is a {type(source).__name__}; expected an array, a mapping, a solution or a "
            "StaticPolicy. rsmdp.learning.policy_table turns an agent into an array"
        )
    mdp = as_mdp(model)
    steps = None if horizon is None else check_count("horizon", horizon)
    policy = read_policy(source, mdp, steps, env=env or model)
    discount = check_discount(policy.discount if discount is None else discount)
    if steps is None:
        steps = policy.horizon
    return [
        (weight, Episodes.of(mdp, part, steps, discount, terminal_reward))
        for weight, part in policy.parts
    ]


def _joined(parts: list[Simulation], order: Ints) -> Simulation:
    """Return the episodes of all the parts, in the given order."""
    costs = {
        name: np.concatenate([part.costs[name] for part in parts])[order] for name in parts[0].costs
    }
    return Simulation(
        returns=np.concatenate([part.returns for part in parts])[order],
        lengths=np.concatenate([part.lengths for part in parts])[order],
        terminated=np.concatenate([part.terminated for part in parts])[order],
        costs=costs,
        minimize=parts[0].minimize,
    )


class _Running:
    """The episodes that have not ended. Each array has an entry for each of them.

    Attributes:
        episodes: Its number in the result.
        states: Its current state.
        returns: Its discounted reward so far.
        accumulated: The same as a `StaticPolicy` counts it, with the policy's own discount.
    """

    def __init__(self, result: Simulation, starts: Ints) -> None:
        self._result = result
        self.episodes: Ints = np.arange(len(starts))
        self.states = starts
        self.returns: Floats = np.zeros(len(starts))
        self.accumulated: Floats = np.zeros(len(starts))

    def __len__(self) -> int:
        return len(self.episodes)

    def end(self, ended: Bools, length: int) -> None:
        """Write the marked episodes to the result, and keep only the others."""
        self._result.returns[self.episodes[ended]] = self.returns[ended]
        self._result.lengths[self.episodes[ended]] = length
        kept = ~ended
        self.episodes = self.episodes[kept]
        self.states = self.states[kept]
        self.returns = self.returns[kept]
        self.accumulated = self.accumulated[kept]


def _run_episodes(
    run: Episodes, count: int, restart: bool, random: np.random.Generator
) -> Simulation:
    """Sample ``count`` episodes of a policy that is no mixture."""
    steps = run.steps()
    result = Simulation(
        returns=np.zeros(count),
        lengths=np.full(count, steps),
        terminated=np.zeros(count, bool),
        costs={name: np.zeros(count) for name in internals(run.mdp).costs},
        minimize=run.mdp.minimize,
    )
    sampler_of = lru_cache(1)(Sampler)  # Most policies keep to one model at every step.
    draw_starts = sampler_of(run.mdp).starts
    running = _Running(result, draw_starts(random.random(count)))

    for time in range(steps):
        going_on = run.going_on(time, running.states, running.accumulated)
        if going_on is not None and not going_on.all():
            running.end(~going_on, time)
        if not running:
            break

        model, rows = run.rows(time, running.states, running.accumulated)
        sampler = sampler_of(model)
        outcomes = sampler.draw(rows, random.random(len(running)))
        running.states, rewards, terminated = sampler.results(rows, outcomes)

        weight = run.discount**time
        running.returns += weight * rewards
        for name, cost in internals(model).costs.items():
            result.costs[name][running.episodes] += weight * cost[outcomes]
        if run.memory:
            running.accumulated += internals(run.memory).counted(time, rewards)

        n_terminated = np.count_nonzero(terminated)
        if n_terminated and restart:
            running.states[terminated] = draw_starts(random.random(n_terminated))
        elif n_terminated:
            result.terminated[running.episodes[terminated]] = True
            running.end(terminated, time + 1)

    final_weight = run.discount**steps
    if running and run.horizon is None and final_weight > _NEGLIGIBLE_WEIGHT:
        raise ValueError(
            f"{len(running):,} episodes had not ended after {steps:,} steps; pass a horizon"
        )
    if run.terminal_reward is not None:
        running.returns += final_weight * run.terminal_reward[running.states]
    result.returns[running.episodes] = running.returns
    return result
