"""Answers computed without the solvers: enumeration, dense linear algebra and high precision."""

import itertools
from functools import cache

import mpmath
import numpy as np
from scipy.sparse.csgraph import connected_components

import rsmdp

FAMILIES = ("sparse", "ties", "deterministic", "forward", "episodic")


def random_columns(seed, family, n_states=None):
    """The outcome columns of a small model, as keyword arguments of `MDP.from_outcomes`."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    size = n_states or int(rng.integers(2, 7))
    whole = family == "ties" or (family != "sparse" and rng.random() < 0.5)
    rows = []
    for state in range(size):
        for action in range(rng.choice([1, 2, 2, 2, 3] if size < 6 else [1, 2, 2])):
            count = 1 if family == "deterministic" else int(rng.integers(1, 4))
            after = rng.integers(state if family == "forward" else 0, size, count)
            p = np.full(count, 1 / count) if whole else rng.dirichlet(np.ones(count))
            reward = rng.integers(0, 3, count) * 1.0 if whole else rng.normal(size=count)
            if rng.random() < 0.6:
                reward[:] = reward[0]
            ends = (rng.random(count) < 0.25) & (family == "episodic")
            rows += [(state, action, *each) for each in zip(after, p, reward, ends, strict=True)]
    names = ("state", "action", "next_state", "probability", "reward", "terminated")
    columns = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    start = rng.permutation(size) < rng.integers(1, 4)
    return columns | {"initial": start / start.sum()}


def random_model(seed, family, n_states=None):
    return rsmdp.MDP.from_outcomes(**random_columns(seed, family, n_states))


def policies(mdp):
    return itertools.product(*(np.flatnonzero(row).tolist() for row in mdp.available))


def restarted(mdp, state, action):
    """The outcomes ``(p, next, reward)`` of a row, with each restart spelled out."""
    return [
        (p * q, int(start), reward)
        for p, after, reward, ended in mdp.outcomes(state, action)
        for start, q in (enumerate(mdp.initial) if ended else [(after, 1.0)])
        if q > 0
    ]


class Enumeration:
    """Long-run gains from spectral radii, or from the limiting matrix at aversion 0."""

    def __init__(self, mdp, aversion, digits=None):
        self.mdp, self.aversion, self.digits = mdp, aversion, digits
        self.row = cache(lambda state, action: restarted(mdp, state, action))
        self.class_gain = cache(self._class_gain)

    def optimum(self):
        return np.max([self.gains(policy) for policy in policies(self.mdp)], axis=0)

    def gains(self, policy):
        size, policy = self.mdp.n_states, [int(action) for action in policy]
        P, mean = np.zeros((size, size)), np.zeros(size)
        for state, action in enumerate(policy):
            for p, after, reward in self.row(state, action):
                P[state, after] += p
                mean[state] += p * reward
        reach = (P > 0) | np.eye(size, dtype=bool)
        for middle in range(size):
            reach |= reach[:, [middle]] & reach[[middle]]
        classes = {tuple(np.flatnonzero(row)) for row in reach & reach.T}
        if self.aversion == 0:
            return neutral_gains(P, mean, [c for c in classes if reach[c[0]].sum() == len(c)])
        own = np.full(size, np.nan)
        for members in classes:
            if len(members) > 1 or P[members[0], members[0]] > 0:
                own[list(members)] = self.class_gain(tuple((s, policy[s]) for s in members))
        pick = np.nanmin if self.aversion > 0 else np.nanmax
        return pick(np.where(reach, own, np.nan), axis=1)

    def _class_gain(self, pairs):
        index = {int(state): i for i, (state, _) in enumerate(pairs)}
        rows = [self.row(int(state), action) for state, action in pairs]
        if self.digits:
            with mpmath.workdps(self.digits):
                return float(precise_gain(rows, index, mpmath.mpf(self.aversion)))
        Q = np.zeros((len(pairs), len(pairs)))
        for i, row in enumerate(rows):
            for p, after, reward in row:
                if after in index:
                    Q[i, index[after]] += p * np.exp(-self.aversion * reward)
        return -np.log(np.abs(np.linalg.eigvals(Q)).max()) / self.aversion


def precise_gain(rows, index, aversion):
    """``-ln(spectral radius) / a`` by squaring, which never subtracts: ρ = lim ‖Qⁿ‖^(1/n)."""
    size = len(rows)
    Q = [[mpmath.mpf(0)] * size for _ in rows]
    for i, row in enumerate(rows):
        total = mpmath.fsum(p for p, _, _ in row)
        for p, after, reward in row:
            if after in index:
                Q[i][index[after]] += p / total * mpmath.exp(-aversion * reward)
    log_radius = mpmath.mpf(0)
    for squarings in range(60 + max(0, int(-mpmath.log(abs(aversion), 2)))):
        norm = max(max(row) for row in Q)
        log_radius += mpmath.log(norm) / 2**squarings
        columns = list(zip(*Q, strict=True))
        Q = [[mpmath.fdot(row, column) / norm**2 for column in columns] for row in Q]
    return -log_radius / aversion


def neutral_gains(P, mean, closed):
    gain, known = np.zeros(len(P)), np.zeros(len(P), bool)
    for members in map(list, closed):
        balance = (P[np.ix_(members, members)] - np.eye(len(members))).T
        balance[-1] = 1
        gain[members] = np.linalg.solve(balance, np.eye(len(members))[-1]) @ mean[members]
        known[members] = True
    stay = P[~known][:, ~known]
    gain[~known] = np.linalg.solve(np.eye(len(stay)) - stay, P[~known] @ gain)
    return gain


def is_irreducible(P):
    return connected_components(P > 0, connection="strong")[0] == 1


def entropic(aversion):
    return rsmdp.Entropic(aversion=aversion) if aversion else rsmdp.Expectation()


def backed_up(mdp, measure, values):
    """Action values, one public call to the measure for each; nothing follows termination."""
    result = np.full((mdp.n_states, mdp.n_actions), -np.inf)
    for state, action in np.argwhere(mdp.available):
        p, after, reward, ended = map(np.array, zip(*mdp.outcomes(state, action), strict=True))
        result[state, action] = measure.value(reward + np.where(ended, 0, values[after]), p)
    return result
