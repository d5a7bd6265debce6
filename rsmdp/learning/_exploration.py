"""Play an environment to learn its model: in each state, take the action tried least."""

import random
from collections.abc import Hashable

import numpy as np

from rsmdp._core import Bools, Ints, ModelError, check_count, check_seed, progress_bar
from rsmdp._labels import Labels, natural_order
from rsmdp.gym import Entries, check_index
from rsmdp.learning._log import Log, checked_transitions, only_reached_by_termination
from rsmdp.learning._spaces import (
    Env,
    Observation,
    action_range,
    allowed_actions,
    check_pairs,
    observation_label,
    observation_range,
    observation_variables,
)

MAX_STEPS = 10**8
# The share of steps taken at random. Taking turns alone can fall in step with a cycle of states.
_RANDOM_SHARE = 0.2


def play(env: Env, steps: int, seed: int | None, progress: bool | None) -> Log:
    """Reset the environment, take ``steps`` steps in it, and return their log."""
    explorer = _Explorer(env, check_seed(seed))
    count = check_count("steps", steps, 1, MAX_STEPS)
    states, actions, successors = np.empty((3, count), np.int64)
    rewards = np.empty(count)
    terminated = np.empty(count, bool)
    opens = np.zeros(count + 1, bool)

    state = explorer.visit(*env.reset(seed=check_seed(seed)))
    starts = [state]
    opens[0] = True
    with progress_bar("exploring", count, 0, progress, "steps", delay=1.0) as bar:
        for step in range(count):
            action = explorer.choose(state)
            observation, reward, ended, truncated, info = env.step(explorer.actions[action])
            states[step] = state
            actions[step] = action
            rewards[step] = reward
            terminated[step] = ended
            state = explorer.visit(observation, info)
            successors[step] = state
            if ended or truncated:
                state = explorer.visit(*env.reset())
                starts.append(state)
                opens[step + 1] = True
            bar.update()

    labels, index = explorer.sorted_labels()
    columns = index[states], actions, index[successors], rewards, terminated
    transitions = checked_transitions(*columns)
    return Log(
        transitions=transitions,
        opens=opens[:-1],
        starts=index[starts],
        available=explorer.available(index),
        terminal=only_reached_by_termination(transitions, index[starts]),
        state_labels=labels,
        action_labels=explorer.actions,
        state_variables=observation_variables(env.observation_space),
    )


class _Explorer:
    """Numbers the observations as they come, and counts the tries of each allowed action."""

    def __init__(self, env: Env, seed: int | None) -> None:
        self._observations = observation_range(env)
        self.actions = action_range(env)
        check_pairs(len(self._observations or ()), len(self.actions))
        self._random = random.Random(seed)
        #: The number of each observation so far, if the space is not `Discrete`.
        self._seen: dict[Hashable, int] = {}
        self._tries: dict[int, dict[int, int]] = {}

    def visit(self, observation: Observation, info: Entries) -> int:
        """Return the number of an observation, and note its actions."""
        if self._observations is None:
            state = self._seen.setdefault(observation_label(observation), len(self._seen))
        else:
            shifted = observation - self._observations.start
            state = check_index(shifted, len(self._observations), "observation")
        if not self._tries.get(state):
            check_pairs(len(self._tries), len(self.actions))
            allowed = allowed_actions(info, len(self.actions))
            self._tries[state] = dict.fromkeys(allowed.tolist(), 0)
        return state

    def choose(self, state: int) -> int:
        """Return the index of the next action to try."""
        tries = self._tries[state]
        if not tries:
            raise ModelError("the action mask allows no action, but the episode has not ended")
        most_tries = np.inf if self._random.random() < _RANDOM_SHARE else min(tries.values())
        action = self._random.choice([each for each, tried in tries.items() if tried <= most_tries])
        tries[action] += 1
        return action

    def sorted_labels(self) -> tuple[Labels, Ints]:
        """Return the states' labels in order, and the index among them of each number."""
        if self._observations is not None:
            return self._observations, np.arange(len(self._observations))
        labels = sorted(self._seen, key=natural_order)
        return labels, np.argsort([self._seen[label] for label in labels])

    def available(self, index: Ints) -> Bools:
        """Return the (S, A) masks. A state that showed none is taken to allow every action."""
        available = np.ones((len(index), len(self.actions)), bool)
        for state, tries in self._tries.items():
            if tries:
                available[index[state]] = np.isin(np.arange(len(self.actions)), list(tries))
        return available
