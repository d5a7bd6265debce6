"""A test of sampled transitions against a model's probabilities."""

from collections import Counter, defaultdict

from scipy.stats import binom


def assert_frequencies(mdp, transitions):
    """Check rows of (state, action, next state, reward, terminated), at a level of 1e-6 in all."""
    seen = defaultdict(Counter)
    for state, action, *outcome in transitions:
        seen[state, action][tuple(outcome)] += 1
    counts, totals, chances = [], [], []
    for pair, found in seen.items():
        law = Counter()
        for probability, *outcome in mdp.outcomes(*pair):
            law[tuple(outcome)] += probability
        assert found.keys() <= law.keys(), pair
        counts += [found[outcome] for outcome in law]
        totals += [found.total()] * len(law)
        chances += [min(probability, 1) for probability in law.values()]
    level = 1e-6 / len(counts) / 2
    assert binom.cdf(counts, totals, chances).min() > level
    assert binom.sf([count - 1 for count in counts], totals, chances).min() > level


def single_transitions(env, steps):
    state, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        after, reward, terminated, truncated, info = env.step(env.action_space.sample())
        yield state, info["action_taken"], after, reward, terminated
        state = env.reset()[0] if terminated or truncated else after


def vector_transitions(envs, steps):
    states, _ = envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(steps):
        after, rewards, terminated, _, info = envs.step(envs.action_space.sample())
        columns = (states, info["action_taken"], after, rewards, terminated)
        yield from zip(*(column[info["_action_taken"]].tolist() for column in columns), strict=True)
        states = after
