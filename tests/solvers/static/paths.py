"""Oracles that follow every path of a small model, with no dynamic programming."""

import itertools
from collections import defaultdict

import numpy as np

from rsmdp import MDP


def random_model(seed, *, states=3, actions=2, outcomes=2, whole=False, scale=1.0, ending=0.15):
    """Rows may repeat a successor, terminate, or be missing; the start is random."""
    random, rows = np.random.default_rng(seed), []
    for state, action in itertools.product(range(states), range(actions)):
        if action and state and random.random() < 0.15:
            continue
        for p in random.dirichlet(np.ones(random.integers(1, outcomes + 1) if state else outcomes)):
            reward = random.integers(-4, 6) if whole else random.normal()
            ends = random.random() < ending
            rows.append((state, action, random.integers(states), p, scale * reward, ends))
    initial = np.append(random.dirichlet([1, 1]), np.zeros(states - 2))
    return MDP.from_outcomes(*zip(*rows, strict=True), initial=initial)


def all_distributions(mdp, horizon, discount):
    """The (returns, probabilities) of every deterministic policy that sees the whole history."""

    def combine(branches):
        for choice in itertools.product(*(options for _, _, options in branches)):
            yield [
                (reward + x, p * q)
                for (p, reward, _), law in zip(branches, choice, strict=True)
                for x, q in law
            ]

    def laws(state, time):
        if time == horizon:
            return [[(0.0, 1.0)]]
        found = []
        for action in np.flatnonzero(mdp.available[state]):
            found += combine(
                [
                    (p, discount**time * reward, laws(to, horizon if ends else time + 1))
                    for p, to, reward, ends in mdp.outcomes(state, action)
                ]
            )
        return found

    starts = [(p, 0.0, laws(state, 0)) for state, p in enumerate(mdp.initial) if p]
    return [tuple(zip(*law, strict=True)) for law in combine(starts)]


def follow(mdp, choose, horizon, discount):
    """The (returns, probabilities) when ``choose(state, time, accumulated)`` gives the action."""
    paths = {(state, 0.0): p for state, p in enumerate(mdp.initial) if p}
    ended = defaultdict(float)
    for time in range(horizon):
        later = defaultdict(float)
        for (state, total), mass in paths.items():
            for p, to, reward, ends in mdp.outcomes(state, int(choose(state, time, total))):
                if ends:
                    ended[total + discount**time * reward] += mass * p
                else:
                    later[to, total + discount**time * reward] += mass * p
        paths = later
    for (_, total), mass in paths.items():
        ended[total] += mass
    return list(ended), list(ended.values())
