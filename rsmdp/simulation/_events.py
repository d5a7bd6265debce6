"""Simulate a `TimedMDP` jump by jump, all episodes in step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Ints, check_discount, check_number, internals
from rsmdp.gym import Sampler
from rsmdp.model import (
    TimedMDP,
    check_durations,
    check_time_passes,
    durations_of,
    following,
    rates_of,
    table_of,
)
from rsmdp.policies import PolicyLike, read_policy
from rsmdp.solvers import MAX_EPISODE_STEPS

# Without a horizon, episodes are cut once the discount has shrunk the rewards by this factor.
_NEGLIGIBLE = 1e-12


class TimedEpisodes(NamedTuple):
    """For each episode: its return, its number of jumps, whether it terminated, and its time."""

    returns: Floats
    lengths: Ints
    terminated: Bools
    elapsed: Floats


def run_events(
    model: TimedMDP,
    source: PolicyLike,
    count: int,
    horizon: float | None,
    discount: float | None,
    restart: bool,
    random: np.random.Generator,
) -> TimedEpisodes:
    """Run ``count`` episodes. ``horizon`` is a length of time, and ``discount`` is per unit."""
    policy = read_policy(source, model)
    chain = following(model, policy.stationary_rule("it cannot run on a TimedMDP"))
    discount_rate = _discount_rate(policy.discount if discount is None else discount)
    end = _end_time(horizon, discount_rate)
    at_rest = _at_rest(chain) if end == math.inf else None
    if restart and chain.has_rates:
        check_time_passes(chain, rates_of(chain).instant, restarts=True)
    elif restart:
        check_durations(chain, durations_of(chain), restarts=True)

    sampler = Sampler(chain)
    episodes = TimedEpisodes(
        returns=np.zeros(count),
        lengths=np.zeros(count, int),
        terminated=np.zeros(count, bool),
        elapsed=np.zeros(count),
    )
    states = sampler.starts(random.random(count))
    running: Ints = np.arange(count if end > 0 else 0)
    for _ in range(MAX_EPISODE_STEPS):
        if at_rest is not None:
            running = running[~at_rest[states[running]]]
        if not len(running):
            return episodes

        outcomes = sampler.draw(states[running], random.random(len(running)))
        successors, rewards, terminates = sampler.results(states[running], outcomes)
        holding_times, reward_rates = internals(chain).draw_times(outcomes, random)
        began = episodes.elapsed[running]
        arrives = began + holding_times <= end
        spent = np.minimum(holding_times, end - began)

        # A jump pays as it happens, and an outcome with a duration as it begins.
        if chain.has_rates:
            rewards = rewards * np.exp(-discount_rate * spent) * arrives
        earned = rewards + reward_rates * _discounted_time(spent, discount_rate)
        episodes.returns[running] += np.exp(-discount_rate * began) * earned
        episodes.elapsed[running] = np.where(arrives, began + holding_times, end)
        episodes.lengths[running] += arrives

        terminated = terminates & arrives
        if restart:
            successors[terminated] = sampler.starts(random.random(np.count_nonzero(terminated)))
        else:
            episodes.terminated[running] = terminated
        states[running] = successors
        running = running[(episodes.elapsed[running] < end) & ~episodes.terminated[running]]
    raise ValueError(
        f"{len(running):,} episodes had not ended after {MAX_EPISODE_STEPS:,} jumps; pass a "
        "shorter horizon"
    )


def _discount_rate(discount: float) -> float:
    """Return the rate at which ``discount**time`` is ``exp(−rate · time)``."""
    positive = check_number("discount", check_discount(discount), 0, 1, "(]")
    return -math.log(positive)


def _end_time(horizon: float | None, discount_rate: float) -> float:
    """Return the horizon, or the time after which rewards are negligible if that comes first."""
    end = math.inf if horizon is None else check_number("horizon", horizon, 0, math.inf, "[)")
    if discount_rate:
        return min(end, -math.log(_NEGLIGIBLE) / discount_rate)
    return end


def _discounted_time(times: Floats, discount_rate: float) -> Floats:
    """Return the integral of ``exp(−discount_rate · t)`` from 0 to each time."""
    return -np.expm1(-discount_rate * times) / discount_rate if discount_rate else times


def _at_rest(chain: TimedMDP) -> Bools:
    """Mark the states after which nothing is paid or ends. Refuse episodes that may never stop."""
    table = table_of(chain)
    # In this graph a terminating outcome leads nowhere new.
    successor = np.where(table.terminations(), table.sources(), table.successor)
    graph = Graph(replace(table, successor=successor))
    may_terminate = np.logical_or.reduceat(table.terminations(), table.row_ptr[:-1])
    pays = table.largest_in_rows() > 0
    if chain.has_rates:
        pays |= rates_of(chain).reward_rates != 0

    at_rest = ~graph.reaches(pays | may_terminate)
    never_stops = ~graph.reaches(may_terminate | at_rest)
    if chain.initial[graph.reaches(never_stops)].any():
        raise ValueError(
            "under this policy some episodes may never terminate. Pass a horizon or a discount"
        )
    return at_rest
