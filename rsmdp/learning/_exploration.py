"""Play an environment to learn its model: in each state, take the action tried least."""

import random
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Bools, Ints, ModelError, check_count, check_seed, progress_bar
from rsmdp._labels import Labels, natural_order
from rsmdp.gym import check_index
from rsmdp.learning._spaces import allowed_actions, check_pairs, discrete_range, observation_label

MAX_STEPS = 10**8
# The share of steps taken at random. Taking turns alone can fall in step with a cycle of states.
_RANDOM_SHARE = 0.2


class Log(NamedTuple):
    """The columns of `estimate_model`, and what playing has shown beside them."""

    columns: tuple[Any, ...]
    available: Bools
    starts: Ints
    state_labels: Labels
    action_labels: Labels


def play(env: Any, steps: Any, seed: Any, progress: bool | None) -> Log:
    """Reset the environment and take ``steps`` steps in it."""
    observations, actions = (
        discrete_range(env, "observation"),
        discrete_range(env, "action") or range(0),
    )
    count, seed = check_count("steps", steps, 1, MAX_STEPS), check_seed(seed)
    check_pairs(len(observations or ()), len(actions))
    chance, seen = random.Random(seed), dict[Hashable, int]()
    tries: dict[int, dict[int, int]] = {}

    def visit(observation: Any, info: dict[str, Any]) -> int:
        if observations is None:
            state = seen.setdefault(observation_label(observation), len(seen))
        else:
            state = check_index(observation - observations.start, len(observations), "observation")
        if not tries.get(state):
            check_pairs(len(tries), len(actions))
            tries[state] = dict.fromkeys(allowed_actions(info, len(actions)).tolist(), 0)
        return state

    ids, rewards, ended = np.empty((count, 3), np.int64), np.empty(count), np.empty(count, bool)
    starts = [state := visit(*env.reset(seed=seed))]
    with progress_bar("exploring", count, 0, progress, "steps", delay=1.0) as bar:
        for k in range(count):
            if not (own := tries[state]):
                raise ModelError("the action mask allows no action, but the episode has not ended")
            least = np.inf if chance.random() < _RANDOM_SHARE else min(own.values())
            action = chance.choice([each for each, tried in own.items() if tried <= least])
            own[action] += 1
            observation, rewards[k], ended[k], truncated, info = env.step(actions[action])
            ids[k] = state, action, (state := visit(observation, info))
            if ended[k] or truncated:
                starts.append(state := visit(*env.reset()))
            bar.update()
    labels = observations or sorted(seen, key=natural_order)
    place = np.arange(len(labels)) if observations else np.argsort([seen[each] for each in labels])
    available = np.ones((len(labels), len(actions)), bool)
    for state, own in tries.items():
        available[place[state]] = np.isin(np.arange(len(actions)), list(own)) if own else True
    columns = place[ids[:, 0]], ids[:, 1], place[ids[:, 2]], rewards, ended
    return Log(columns, available, place[starts], labels, actions)
