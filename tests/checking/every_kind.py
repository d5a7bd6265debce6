"""Seeded questions that combine a shape, a kind of model, a measure and a criterion at random."""

from typing import NamedTuple

import numpy as np

import rsmdp
from rsmdp import MDP, TimedMDP

ENTROPIC = ["mean", "mean", "entropic:0.05", "entropic:1", "entropic:8", "entropic:-0.3"]
COHERENT = ["es:0.1", "es:0.5", "es:0.9", "mean-es:0.25,0.5", "evar:0.6", "worst", "expectile:0.2"]
OTHERS = ["var:0.3", "minvar:1", "mean-semideviation:0.5"]
SMALL = [2, 3, 5, 8, 14, 25]
LARGE = [60, 150, 400, 1000, 2500]
KINDS = ["plain", "plain", "ball", "box", "entropy", "rates", "automaton", "durations", "limits"]


class Question(NamedTuple):
    model: MDP | TimedMDP
    measure: str
    criterion: dict
    policy: np.ndarray | None

    def answer(self):
        if "limits" in self.criterion:
            return rsmdp.solve_constrained(self.model, **self.criterion)
        if self.policy is None:
            return rsmdp.solve(self.model, self.measure, **self.criterion)
        return rsmdp.evaluate(self.model, self.policy, self.measure, **self.criterion)


def random_outcomes(rng, sizes, ends):
    size, actions, branches = rng.choice(sizes), *rng.integers(1, 4, 2)
    state, action, _ = np.indices((size, actions, branches)).reshape(3, -1)
    steps = [rng.integers(size, size=len(state)), rng.integers(-1, 2, len(state))]
    after = [(state + steps[0]) % size, state + steps[1], state + steps[1] + 1][rng.integers(3)]

    weights = [rng.integers(1, 4, len(state)), rng.random(len(state)) + 0.05][rng.integers(2)]
    weights = weights * np.where(rng.random(len(state)) < rng.choice([0, 0, 0.15]), 1e-5, 1.0)
    chance = weights.reshape(-1, branches) / weights.reshape(-1, branches).sum(1, keepdims=True)

    reward = [rng.integers(-4, 5, len(state)), 3 * rng.normal(size=len(state))][rng.integers(2)]
    reward = [reward, -abs(reward), -abs(reward), abs(reward)][rng.integers(4)]
    reward = reward * (rng.random(len(state)) < rng.choice([0.3, 1])) * rng.choice([0.01, 1, 1, 50])
    terminated = rng.random(len(state)) < rng.choice([0.1, 0.4] if ends else [0, 0, 0.1])
    return (state, action, after.clip(0, size - 1), chance.ravel(), reward), terminated


def random_model(rng, kind, sizes, ends):
    (state, action, after, chance, reward), terminated = random_outcomes(rng, sizes, ends)
    size = state.max() + 1
    initial = 0 if kind in ("ball", "box", "entropy") or rng.random() < 0.6 else None
    options = {"terminated": terminated, "initial": initial, "minimize": rng.random() < 0.1}
    if kind == "durations":
        duration = rng.choice([0.1, 1, 2.5, 30], len(state))
        return TimedMDP.from_outcomes(state, action, after, chance, reward, duration, **options)
    if kind in ("rates", "automaton"):
        is_instant = rng.random(size) < (0.3 if kind == "automaton" else 0)
        instant = is_instant[state]
        rate = chance * np.where(instant, 1, rng.choice([0.1, 1, 20], size)[state])
        paid = -rng.integers(3, size=size) * ~is_instant
        timing = {"reward_rate": paid, "instant": instant if instant.any() else None}
        return TimedMDP.from_rates(state, action, after, rate, reward, **timing, **options)

    costs = {"wear": rng.integers(3, size=len(state))} if kind == "limits" else None
    model = MDP.from_outcomes(state, action, after, chance, reward, costs=costs, **options)
    radius = rng.choice([0.01, 0.1, 0.25, 0.5])
    own = model.to_outcomes().probability
    sets = {
        "ball": rsmdp.TotalVariation(radius=radius),
        "entropy": rsmdp.KullbackLeibler(radius=radius),
        "box": rsmdp.Intervals(lower=(own - radius).clip(0), upper=(own + radius).clip(max=1)),
    }
    if kind in sets:
        return model.with_ambiguity(sets[kind], optimistic=rng.random() < 0.15)
    return model


def random_question(seed, sizes=SMALL):
    rng = np.random.default_rng(seed)
    kind = rng.choice(KINDS)
    is_timed = kind in ("rates", "automaton", "durations")
    criteria = [{}, {"total": True}, {"total": True}, {"discount": rng.choice([0.5, 0.95, 0.9999])}]
    criteria += [] if is_timed else [{"horizon": rng.choice([1, 6, 40])}]
    criterion = criteria[rng.integers(len(criteria))]
    model = random_model(rng, kind, sizes, ends="total" in criterion)

    measures = ENTROPIC + COHERENT + OTHERS
    if is_timed or kind == "entropy":
        measures = ENTROPIC
    if kind == "limits" or (is_timed and "discount" in criterion):
        measures = ["mean"]
    policy = None
    if kind == "limits":
        criterion["limits"] = {"wear": rng.choice([1, 1.5, 4, 30])}
    elif rng.random() < 0.2:
        policy = rng.dirichlet(np.ones(model.n_actions), model.n_states)
    return Question(model, str(rng.choice(measures)), criterion, policy)
