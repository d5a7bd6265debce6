"""Small models of every sort that a limit on risk must take, each with a question to ask of it."""

from typing import NamedTuple

import numpy as np

from rsmdp import MDP

CRITERIA = [
    {},
    {"horizon": 4},
    {"discount": 0.9},
    {},
    {"horizon": 12},
    {"discount": 0.6},
    {"horizon": 20, "discount": 0.95},
]


class Case(NamedTuple):
    mdp: MDP
    measure: str
    flags: dict
    unit: float


def assorted(seed):
    """Rewards are on a lattice or off it, of one sign or both. Some states can wait for free."""
    rng = np.random.default_rng([28, seed])
    flags = CRITERIA[seed % len(CRITERIA)]
    n_states = int(rng.integers(1, 7))
    low, high = [(-5, 0), (0, 5), (-4, 3)][rng.integers(3)]
    digits = [0, 1, 15][rng.integers(3)]
    unit = [1, 1, 100, 0.01][rng.integers(4)]
    dead_end = n_states

    outcomes = [(dead_end, 0, dead_end, 1.0, 0.0, False)]
    for state in range(n_states):
        n_actions = int(rng.integers(2, 4))
        for action in range(n_actions):
            chances = rng.dirichlet(np.ones(rng.integers(1, 4)))
            # Without a horizon or a discount, no cycle may pay for ever.
            must_end = not flags and high > 0
            ends = rng.uniform(0.1, 0.5) if must_end or rng.random() < 0.4 else 0.0
            if not flags and action == 0:
                ends = ends or 0.2
            for chance in chances * (1 - ends):
                reward = unit * round(rng.uniform(low, high), digits)
                outcomes.append((state, action, rng.integers(n_states), chance, reward, False))
            if ends:
                reward = unit * round(rng.uniform(low, high) * rng.choice([1, 4]), digits)
                outcomes.append((state, action, dead_end, ends, reward, rng.random() < 0.7))
        if rng.random() < 0.15:
            outcomes.append((state, n_actions, rng.integers(n_states), 1.0, 0.0, False))

    initial = np.zeros(n_states + 1)
    n_starts = min(n_states, rng.choice([1, 3]))
    initial[:n_starts] = rng.dirichlet(np.ones(n_starts))
    mdp = MDP.from_outcomes(*map(np.array, zip(*outcomes, strict=True)), initial=initial)

    tail = rng.choice([0.05, 0.1, 0.3])
    aversion = rng.choice([0.02, 0.05, -0.02] if not flags else [0.1, 1, -0.3]) / unit
    measure = [f"es:{tail}", f"var:{tail}", f"entropic:{aversion}"][seed % 3]
    return Case(mdp, measure, flags, unit)
