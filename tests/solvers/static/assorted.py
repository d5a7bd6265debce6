"""Small seeded models of many kinds, and a plain recursion for the risk of their whole return."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from rsmdp import MDP, Entropic, EVaR, ExpectedShortfall, MeanES, ValueAtRisk


class Case(NamedTuple):
    mdp: MDP
    measure: object
    horizon: int | None
    discount: float
    unit: float | None  # Of which all rewards are multiples.

    @property
    def criterion(self):
        return {"horizon": self.horizon, "discount": self.discount}


def assorted(seed):
    """Models may have free cycles, a dead end, several starts and a rare, large loss."""
    random = np.random.default_rng([28, seed])
    size = int(random.integers(2, 8))
    unit = [1.0, 0.25, 5.0, None, None][random.integers(5)]
    signs = [[-1], [-1], [1], [-1, 1], [-1, -1, 1]][random.integers(5)]
    free_share = random.choice([0, 0, 0.4])
    has_dead_end, has_rare_loss, may_stay = random.random(3) < [0.2, 0.3, 0.3]

    def reward():
        amount = unit * random.integers(1, 6) if unit else random.lognormal(0, 0.7)
        return float(random.choice(signs) * amount * (random.random() >= free_share))

    rows = [(size, 0, size, 1.0, -abs(reward()), False)] if has_dead_end else []
    for state in range(size):
        for action in range(random.integers(1, 4)):
            ending = 0.0 if may_stay and action else random.uniform(0.05, 0.5)
            rare = 10 ** random.uniform(-5, -2) * (has_rare_loss and random.random() < 0.3)
            chances = (1 - ending - rare) * random.dirichlet(np.ones(random.integers(1, 4)))
            for chance in chances:
                successor = random.integers(size + (has_dead_end and action > 0))
                rows.append((state, action, successor, chance, reward(), False))
            if ending:
                rows.append((state, action, state, ending, reward(), True))
            if rare:
                rows.append((state, action, 0, rare, -30 * (unit or 1.07), False))
    initial = np.zeros(size + has_dead_end)
    starts = random.integers(1, 3)
    initial[:starts] = random.dirichlet(np.ones(starts))
    mdp = MDP.from_outcomes(*zip(*rows, strict=True), initial=initial)

    tail = float(random.choice([0.01, 0.05, 0.1, 0.3, 0.5, 0.9]))
    aversion = float(random.choice([-1, 1]) * 10 ** random.uniform(-2.5, -0.3)) / (unit or 1)
    measures = [ExpectedShortfall(tail=tail), MeanES(tail=tail, weight=0.7), ValueAtRisk(tail=tail)]
    measures += [EVaR(tail=tail), Entropic(aversion=aversion)]
    horizon = int(random.choice([3, 12, 40, 150]))
    discount = float(random.choice([0.5, 0.8, 0.9, 0.95, 0.99]))
    criteria = [(None, 1.0), (None, 1.0), (horizon, 1.0), (None, discount), (horizon, discount)]
    return Case(mdp, measures[seed % 5], *criteria[seed // 5 % 5], unit)


def _rows(mdp):
    return [
        [mdp.outcomes(state, action) for action in np.flatnonzero(mdp.available[state])]
        for state in range(mdp.n_states)
    ]


def entropic_optimum(mdp, aversion, steps, discount):
    table = mdp.to_outcomes()
    pairs, row = np.unique(table.state * mdp.n_actions + table.action, return_inverse=True)
    first_rows = np.searchsorted(pairs // mdp.n_actions, np.arange(mdp.n_states))
    first_outcomes = np.searchsorted(row, np.arange(len(pairs)))
    value = np.zeros(mdp.n_states)
    for time in reversed(range(steps)):
        total = discount**time * table.reward + ~table.terminated * value[table.next_state]
        logs = np.logaddexp.reduceat(np.log(table.probability) - aversion * total, first_outcomes)
        value = np.maximum.reduceat(-logs / aversion, first_rows)
    return -logsumexp(-aversion * value, b=mdp.initial) / aversion


def evar_optimum(mdp, tail, steps, discount):
    def negated(log_aversion):
        aversion = np.exp(log_aversion)
        return -entropic_optimum(mdp, aversion, steps, discount) - np.log(tail) / aversion

    best = min(np.arange(-7, 14, 0.7), key=negated)
    return -minimize_scalar(negated, bounds=(best - 0.7, best + 0.7), options={"xatol": 1e-7}).fun


def table_optimum(mdp, measure, steps, discount, y):
    """Recur on the reward so far less a threshold, at the points ``y``, and linearly between."""
    is_quantile = isinstance(measure, ValueAtRisk)
    weight = getattr(measure, "weight", 1)
    y = np.concatenate([[1e3 * y[0]], y, [1e3 * y[-1]]])

    def utility(y):
        if is_quantile:
            return -1.0 * (y < 0)
        return (1 - weight) * y + weight / measure.tail * np.minimum(y, 0)

    def mean(row, value, share):
        return sum(
            p * (utility(y + share * r) if ends else np.interp(y + share * r, y, value[to]))
            for p, to, r, ends in row
        )

    rows = _rows(mdp)
    value = [utility(y)] * mdp.n_states
    for time in reversed(range(steps)):
        value = [np.max([mean(row, value, discount**time) for row in own], axis=0) for own in rows]
    start = (mdp.initial @ np.array(value))[1:-1]
    if is_quantile:
        return -y[1:-1][start >= -measure.tail].min(initial=np.inf)
    return (start - y[1:-1]).max()


def optimum(case, longest=400):
    """Return the optimum over at most so many steps, and about how far off it may be."""
    mdp, measure, horizon, discount, unit = case
    steps = horizon or (longest if discount == 1 else int(np.log(1e-10) / np.log(discount)))
    if isinstance(measure, Entropic):
        return entropic_optimum(mdp, measure.aversion, steps, discount), 1e-6
    if isinstance(measure, EVaR):
        return evar_optimum(mdp, measure.tail, steps, discount), 1e-4
    steps = min(steps, longest)
    if unit and discount == 1:
        return table_optimum(mdp, measure, steps, 1, unit * np.arange(-1200, 1201)), 1e-6
    y = (unit or 1) * 20 * np.sinh(np.linspace(-4, 4, 6001))
    return table_optimum(mdp, measure, steps, discount, y), 0.05
