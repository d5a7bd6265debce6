"""Models that the solver tests share."""

import numpy as np
from scipy import sparse

import rsmdp


def from_rows(rows, **options):
    """A model from ``(state, action, next_state, probability, reward[, terminated])`` tuples."""
    return rsmdp.MDP.from_outcomes(
        *zip(*[(*row, False)[:6] for row in rows], strict=True), **options
    )


def forest():
    P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
    return rsmdp.MDP.from_arrays(P, [[0, 0], [0, 1], [4, 2]])


def transient_class():
    """State 0 pays 0 and moves on with probability ½; state 1 stays and earns 1, or returns."""
    return from_rows([(0, 0, 0, 0.5, 0), (0, 0, 1, 0.5, 0), (1, 0, 1, 1, 1), (1, 1, 0, 1, 0)])


def walk(size, moves, reward):
    """A walk on a line; ``moves`` holds each action's chances of going up and down."""
    states = np.arange(size)
    after = np.stack([np.minimum(states + 1, size - 1), np.maximum(states - 1, 0), states]).ravel()
    P = [
        sparse.coo_array((np.repeat([up, down, 1 - up - down], size), (np.tile(states, 3), after)))
        for up, down in moves
    ]
    return rsmdp.MDP.from_arrays(P, reward)


def queue(size):
    cost = np.arange(size)[:, None] / size + [0, 0.05, 0.2]
    return walk(size, [(0.3, 0.25), (0.3, 0.31), (0.3, 0.4)], -cost)


def river(size):
    """A small reward at hand, and a large one far upstream."""
    reward = np.zeros((size, 2))
    reward[0, 0], reward[-1, 1] = 0.005, 1
    return walk(size, [(0, 1), (0.35, 0.05)], reward)


def tandem(side):
    """Two queues in series; the action says which server works fast."""
    first, second = np.divmod(states := np.arange(side * side), side)
    arrive = np.where(first < side - 1, states + side, states)
    pass_on = np.where((first > 0) & (second < side - 1), states - side + 1, states)
    leave = np.where(second > 0, states - 1, states)
    after = np.concatenate([arrive, pass_on, leave, states])
    rates = [(0.25, 0.25), (0.35, 0.25), (0.25, 0.35), (0.35, 0.35)]
    P = [
        sparse.coo_array(
            (np.repeat([0.28, a, b, 0.72 - a - b], side**2), (np.tile(states, 4), after))
        )
        for a, b in rates
    ]
    cost = (first + 2 * second)[:, None] / (3 * side) + [0, 0.05, 0.05, 0.1]
    return rsmdp.MDP.from_arrays(P, -cost)


def garnet(size, actions=5, successors=10, seed=0, per_outcome=False, traps=()):
    """A random graph. The first states are absorbing, with the rewards in ``traps``."""
    rng = np.random.default_rng(seed)
    shape = (size, actions, successors)
    after, p = rng.integers(0, size, shape), rng.dirichlet(np.ones(successors), shape[:2])
    reward = (
        rng.random(shape) if per_outcome else rng.random((size, actions, 1)).repeat(successors, 2)
    )
    for state, paid in enumerate(traps):
        after[state], reward[state] = state, paid
    state, action, _ = np.indices(shape, np.int32).reshape(3, -1)
    return rsmdp.MDP.from_outcomes(state, action, after.ravel(), p.ravel(), reward.ravel())


def tangle(seed):
    """A model of up to 600 states, with traps, short chains of classes, or very rare outcomes."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([3, 5, 8, 15, 40, 150, 600]))
    kind = rng.choice(["random", "local", "forward", "rare", "blocks"])
    whole, actions, successors = rng.random() < 0.5, rng.integers(1, 4), rng.integers(1, 4)
    ends, trap_share, rows = rng.random() < 0.25, rng.choice([0, 0, 0.05]), []
    for state in range(size):
        trap = rng.random() < trap_share
        for action in range(rng.integers(1, actions + 1)):
            count = rng.integers(1, successors + 1)
            after = {
                "random": rng.integers(0, size, count),
                "rare": rng.integers(0, size, count),
                "local": state + rng.integers(-2, 3, count),
                "forward": state + rng.integers(0, 4, count),
                "blocks": state // 3 * 3 + rng.integers(0, 4, count),
            }[kind].clip(0, size - 1)
            if trap:
                after[:] = state
            p = np.ones(count) if whole else rng.random(count) + 0.02
            if kind == "rare":
                p *= 10.0 ** -rng.choice([0, 0, 0, 3, 6, 9], count)
            reward = rng.integers(0, 3, count) * 1.0 if whole else rng.normal(size=count)
            if rng.random() < 0.6:
                reward[:] = reward[0]
            outcomes = zip(
                after, p / p.sum(), reward, ends & (rng.random(count) < 0.05), strict=True
            )
            rows += [(state, action, *outcome) for outcome in outcomes]
    return from_rows(rows)
