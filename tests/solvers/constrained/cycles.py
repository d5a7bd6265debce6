"""Small models full of cycles and ties, and the best total within limits as a linear programme."""

import numpy as np
from scipy.optimize import linprog

from tests.solvers.constrained.programmes import TIGHT, Dense


def random_cycles(seed):
    """Return a model with whole rewards and costs, many of them 0, and limits on the costs."""
    rng = np.random.default_rng(seed)
    states, actions, costs = rng.integers(1, 6), rng.integers(2, 4), rng.integers(1, 3)
    P = np.zeros((states, actions, states + 1))
    for s, a in np.ndindex(states, actions):
        count = rng.integers(1, 3)
        chances = rng.dirichlet([2] * count) if seed % 2 else np.full(count, 1 / count)
        np.add.at(P[s, a], rng.integers(states + 1, size=count), chances)
    R = rng.integers(-3, 3, (states, actions, 1)) * np.ones(states + 1)
    C = rng.integers(4, size=(costs, states, actions)) * (
        rng.random((costs, states, actions)) < 0.7
    )
    limits = rng.integers(0, 13, costs) / 2
    signs = np.where(rng.random(costs) < 0.25, -1, 1)
    return Dense(P, R, C.astype(float), np.eye(states)[0]), limits, signs


def _staying(dense, rows):
    """Keep the (S, A) rows by which the process can go on for ever."""
    for _ in range(rows.size):
        rows = rows & (dense.P[:, :, np.append(~rows.any(axis=1), True)].sum(axis=2) == 0)
    return rows


def _reaching(dense, rows, targets):
    """Mark the states from which these rows may lead to a target, or to the end."""
    for _ in range(len(targets)):
        targets = targets | (rows & (dense.P @ np.append(targets, True) > 0)).any(axis=1)
    return targets


def best_proper_total(dense, limits, signs):
    """Return HiGHS's result over the policies that surely end or rest; None if none do."""
    n, m = dense.C.shape[1:]
    can_rest = _staying(dense, ~dense.amounts.any(axis=0)).any(axis=1)
    usable = np.ones((n, m), bool)
    for _ in range(n + 1):
        good = _reaching(dense, usable, can_rest)
        usable &= dense.P[:, :, :n][:, :, ~good].sum(axis=2) == 0
    if not good[0]:
        return None
    reached = dense.start > 0
    for _ in range(n):
        reached = reached | (dense.P[usable & reached[:, None]][:, :n].sum(axis=0) > 0)

    # The variables are the visits to each row, and then the chance of coming to rest in each state.
    flows = np.kron(np.eye(n), np.ones(m)) - dense.P[:, :, :n].reshape(-1, n).T
    paid = np.hstack([dense.amounts.reshape(-1, n * m), np.zeros((len(dense.C) + 1, n))])
    allowed = np.append(usable & reached[:, None], can_rest)
    return linprog(
        -paid[0],
        signs[:, None] * paid[1:],
        signs * limits,
        np.hstack([flows, np.eye(n)]),
        dense.start,
        bounds=[(0, None if each else 0) for each in allowed],
        options=TIGHT | {"presolve": False},
    )


def question_of(limits, signs):
    named = [(f"c{k}", limit) for k, limit in enumerate(limits)]
    return {
        "limits": dict(each for each, sign in zip(named, signs, strict=True) if sign > 0),
        "at_least": dict(each for each, sign in zip(named, signs, strict=True) if sign < 0),
        "total": True,
    }
