"""Small models with closed forms. Workers in other processes import them from here."""

import math
import os
import signal

import numpy as np

from rsmdp import MDP, RiskMeasure


def bet(safe=0.4, prize=1.0, ends=False):
    """One state: take ``safe``, or toss a coin for ``prize``."""
    if safe < 0:
        raise RuntimeError(f'safe is {safe},\n"negative"')
    return MDP.from_outcomes(
        [0, 0, 0], [0, 1, 1], [0, 0, 0], [1, 0.5, 0.5], [safe, 0, prize], [ends] * 3
    )


def coin(aversion, prize=1.0):
    """The entropic value of the toss."""
    if aversion == 0:
        return prize / 2
    return -math.log1p(math.expm1(-aversion * prize) / 2) / aversion


def random_arrays(seed, n_states=4, n_actions=2):
    """Transition probabilities and rewards, both (A, S, S), of an irreducible model."""
    rng = np.random.default_rng(seed)
    shape = (n_actions, n_states, n_states)
    rewards = rng.normal(size=shape) * rng.uniform(0.1, 2, (*shape[:2], 1))
    return rng.dirichlet(np.ones(n_states), shape[:2]), rewards


class Fatal(RiskMeasure):
    """The expectation, which kills its process if the environment says so."""

    def value(self, outcomes, probabilities):
        if os.environ.get("FATAL"):
            os.kill(os.getpid(), signal.SIGKILL)
        return float(outcomes @ probabilities)
