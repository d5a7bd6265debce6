"""Sample the return ``Σ discount^t · reward_t`` of a policy, all episodes in step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._types import Bools, Floats, Ints
from rsmdp.gym._sampling import Sampler
from rsmdp.learning._episodes import Episodes
from rsmdp.solvers._options import check_count

MAX_EPISODES = 10**8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """Simulated episodes. ``measure.value(simulation.returns)`` estimates their risk.

    Attributes:
        returns: (episodes,). The discounted sum of each episode's rewards.
        lengths: (episodes,). The number of steps taken.
        terminated: (episodes,). Whether the episode ended with a terminating outcome.
    """

    returns: Floats
    lengths: Ints
    terminated: Bools

    def __repr__(self) -> str:
        returns = self.returns
        return (
            f"Simulation({len(returns):,} episodes, mean return {returns.mean():.6g}, "
            f"from {returns.min():.6g} to {returns.max():.6g})"
        )


def simulate(
    model: Any,
    policy: Any,
    *,
    episodes: int = 1000,
    horizon: int | None = None,
    discount: float | None = None,
    terminal_reward: ArrayLike | None = None,
    restart: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> Simulation:
    """Run a policy from the model's start distribution, and return each episode's return.

    Args:
        model: An `MDP` or a Gymnasium environment. Its time limit is not part of the model.
        policy: (S,) actions, (S, A) probabilities, (H, S) actions by time, a `StaticPolicy`, or
            any solution. If H = S = A, integers are actions and floats are probabilities.
        episodes: The number of episodes.
        horizon: The most steps. By default the policy's own; if it has none, episodes run until
            they terminate, come to rest, or the discount has fallen to 1e-12.
        discount: From 0 to 1. By default that of the solution or `StaticPolicy`, or else 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, as in `solve_horizon`.
        restart: Go on from the start distribution after termination, as in `solve_average`.
        seed: The same seed gives the same episodes. None gives fresh ones.
    """
    run = Episodes.of(model, policy, horizon, discount, terminal_reward)
    count = check_count(episodes, "episodes", 1)
    if count > MAX_EPISODES:
        raise ValueError(f"episodes is {count:,}, but the limit is {MAX_EPISODES:,}")
    if restart and run.horizon is None:
        raise ValueError("with restart=True episodes never end, so pass a horizon")
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        seed = check_count(seed, "seed", 0)
    steps, random, sampler = run.steps(), np.random.default_rng(seed), Sampler(run.mdp)
    result = Simulation(
        returns=np.zeros(count), lengths=np.full(count, steps), terminated=np.zeros(count, bool)
    )
    # The policy accumulates with its own discount, which need not be the one asked for.
    own = run.plan.discount if run.plan is not None and run.plan.uses_reward else None
    live: Ints = np.arange(count)
    states = sampler.starts(random.random(count))
    total, seen = np.zeros(count), np.zeros(count)

    def finish(done: Bools, time: int) -> tuple[Ints, Ints, Floats, Floats]:
        result.returns[live[done]], result.lengths[live[done]] = total[done], time
        return live[~done], states[~done], total[~done], seen[~done]

    for time in range(steps):
        if (going := run.going_on(time, states)) is not None and not going.all():
            live, states, total, seen = finish(~going, time)
        if not len(live):
            break
        rows = run.rows(time, states, seen)
        states, rewards, ended = sampler.outcomes(rows, random.random(len(live)))
        total += run.discount**time * rewards
        if own is not None:
            seen += own**time * rewards
        if not ended.any():
            continue
        if restart:
            states[ended] = sampler.starts(random.random(np.count_nonzero(ended)))
        else:
            result.terminated[live[ended]] = True
            live, states, total, seen = finish(ended, time + 1)
    if len(live) and run.horizon is None and run.discount**steps > 1e-9:
        raise ValueError(
            f"{len(live):,} episodes had not ended after {steps:,} steps; pass a horizon"
        )
    if run.terminal_reward is not None:
        total += run.discount**steps * run.terminal_reward[states]
    result.returns[live] = total
    return result
