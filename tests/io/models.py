"""Random models with awkward labels, and an exact comparison."""

import numpy as np

from rsmdp.model import MDP

LABELS = [
    *(0, 1, 2, 10, -3, 10**30, 0.5, -2.5, 7.0, 1e-300, 1e22, float("inf"), None),
    *("0", "1", "01", "1.0", "1e3", "-3", "1/3", "25%", "1,5", "inf", "nan", "NA", "True", "None"),
    *("=1+1", "+a", "-a", "@SUM(A1)", "\t=1", "\r=1", " =1", "'=1+1", "''1", "'", "'tis", "＝1"),
    *("", " ", " a", "a ", "a", "A", "a,b", "a;b", "a|b", 'a"b', '""', '"a"', "a\nb", "a\r\nb"),
    *("#1", "#N/A", "```", "état", "e\u0301tat", "状態", "\ufeffa", "a\x00", "\x1b[31m", "$x$"),
    *("state", "s2", "s10", "(0, 1)", "(", "a\u200b", "a\xa0"),
    *((0, 1), (1,), (), ("a", (2.0, None), "b,'\"\n"), (-1, True)),
]


def random_labels(rng, count):
    kind = rng.integers(5)
    if kind == 0:
        return None
    if kind == 1:
        return sorted(rng.choice(10**6, count, replace=False).tolist())
    if kind == 2 and count <= 2:
        return [True, False][:count]
    return [LABELS[k] for k in rng.choice(len(LABELS), count, replace=False)]


def random_model(seed):
    rng = np.random.default_rng(seed)
    n_states, n_actions = rng.integers(1, 7), rng.integers(1, 5)
    ending, flat = rng.random() < 0.5, rng.random() < 0.3
    rows = []
    for state in range(n_states):
        for action in rng.choice(n_actions, rng.integers(1, n_actions + 1), replace=False):
            weights = rng.random(rng.integers(1, 5)) ** rng.choice([1, 1, 100])
            for probability in weights / weights.sum():
                reward = rng.normal() * 10.0 ** rng.choice([0, 0, 3, -310, 140])
                reward = state + 1.125 if flat else reward
                ends = ending and rng.random() < 0.3
                rows.append((state, action, rng.integers(n_states), probability, reward, ends))
    starts = [None, rng.dirichlet(np.ones(n_states)), np.eye(n_states)[rng.integers(n_states)]]
    return MDP.from_outcomes(
        *zip(*rows, strict=True),
        initial=starts[rng.integers(3)],
        state_labels=random_labels(rng, n_states),
        action_labels=random_labels(rng, n_actions),
    )


def contents(mdp):
    """Everything about a model; the repr tells 1 from 1.0 and from True."""
    return (
        repr(list(mdp.state_labels)),
        repr(list(mdp.action_labels)),
        mdp.initial.tolist(),
        list(zip(*(column.tolist() for column in mdp.to_outcomes()), strict=True)),
    )
