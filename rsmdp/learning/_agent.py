"""The loop that all tabular Q-learners share. It uses an environment's `reset` and `step` only."""

import math
import random
from collections.abc import Callable, Hashable, Sequence
from typing import Self

import numpy as np

from rsmdp._core import Floats, Ints, ModelError, check_count, check_number, check_seed
from rsmdp.gym import Entries, MDPEnv, check_index
from rsmdp.learning._spaces import (
    Env,
    Observation,
    action_range,
    allowed_actions,
    check_pairs,
    observation_label,
    observation_range,
)
from rsmdp.model import MDP, Model
from rsmdp.policies import AgentInternals

# The default learning rate is the number of visits to the power of minus this.
_DECAY = 0.7


class StateRecord:
    """What an agent knows of one state, with one entry for each action that its mask allows."""

    __slots__ = ("actions", "q", "visits")

    def __init__(self, actions: list[int]) -> None:
        self.actions = actions
        self.q = [-math.inf] * len(actions)
        self.visits = [0] * len(actions)

    def best(self) -> int:
        """Return the position of the best action tried, or of the first if none was."""
        return self.q.index(max(self.q))


class TabularAgent:
    """An ε-greedy learner of action values. A subclass supplies the target and the update."""

    def __init__(
        self,
        env: Env | MDP,
        *,
        exploration: float = 0.3,
        learning_rate: float | Callable[[int], float] | None = None,
        seed: int | None = None,
    ) -> None:
        self.env = MDPEnv(env) if isinstance(env, Model) else env
        self._observations = observation_range(self.env)
        actions = action_range(self.env)
        self._first_action = actions.start
        self._n_actions = len(actions)
        #: The index of each observation so far, if the space is not `Discrete`.
        self._seen: dict[Hashable, int] = {}
        check_pairs(self._n_states, self._n_actions)
        self._exploration = check_number("exploration", exploration, 0, 1, "[]")
        if not (learning_rate is None or callable(learning_rate)):
            learning_rate = check_number("learning_rate", learning_rate, 0, 1, "(]")
        self._learning_rate = learning_rate
        self._seed = check_seed(seed)
        self._random = random.Random(self._seed)
        self._records: dict[int, StateRecord] = {}
        self.steps = 0

    def learn(self, steps: int) -> Self:
        """Reset the environment, learn from ``steps`` more steps of it, and return the agent."""
        count = check_count("steps", steps)
        env = self.env
        here = self._record(*env.reset(seed=None if self.steps else self._seed))
        for _ in range(count):
            choice = self._choose(here)
            observation, paid, terminated, truncated, info = env.step(here.actions[choice])
            reward = float(paid)
            if not math.isfinite(reward):
                raise ValueError(f"step {self.steps}: the reward is {reward}; it must be finite")
            reached = self._record(observation, info)
            following = self._record(*env.reset()) if terminated or truncated else reached
            # A truncated episode would have gone on from where it stopped.
            target = self._target(reward, following if terminated else reached, bool(terminated))
            visits = here.visits[choice] + 1
            here.q[choice] = self._update(here.q[choice], target, self._rate(visits))
            here.visits[choice] = visits
            self.steps += 1
            here = following
        return self

    def _choose(self, here: StateRecord) -> int:
        """Return the position of an action: an untried one, a random one, or the best."""
        if not here.actions:
            raise ValueError("the action mask allows no action, but the episode has not ended")
        if 0 in here.visits:
            return here.visits.index(0)
        if self._random.random() < self._exploration:
            return int(self._random.random() * len(here.actions))
        return here.best()

    @property
    def state_labels(self) -> Sequence[Hashable]:
        """The observation of each row of the tables; unless `Discrete`, those seen so far."""
        return self._observations or tuple(self._seen)

    @property
    def _n_states(self) -> int:
        return len(self._observations or self._seen)

    @property
    def q(self) -> Floats:
        """The action values, of shape (S, A); −inf for an action that was never tried."""
        return self._table("q", -np.inf)

    @property
    def visits(self) -> Ints:
        """How often each action was tried in each state, of shape (S, A)."""
        return self._table("visits", 0)

    @property
    def policy(self) -> Ints:
        """The index of the greedy action in each state; 0 in a state that was never seen."""
        actions = np.full(self._n_states, self._first_action)
        for state in self._records:
            actions[state] = self._greedy(state)
        return actions - self._first_action

    def __call__(self, observation: Observation) -> int:
        """Return the greedy action for an observation."""
        if self._observations is None:
            return self._greedy(self._seen.get(observation_label(observation), -1))
        return self._greedy(self._state(observation))

    def _greedy(self, state: int) -> int:
        record = self._records.get(state)
        return record.actions[record.best()] if record and record.actions else self._first_action

    def __repr__(self) -> str:
        among = f" of {self._n_states:,}" if self._observations else ""
        seen = f"{len(self._records):,}{among} states seen"
        return f"{type(self).__name__}({self.steps:,} steps, {seen})"

    def __internals__(self) -> AgentInternals:
        return AgentInternals(rule_for=self._rule_for)

    def _rule_for(self, model: MDP) -> Ints:
        """Return the greedy policy on a model; unless `Discrete`, on one with its labels."""
        if self._observations is not None:
            return self.policy
        rule = np.array([self(label) for label in model.state_labels]) - self._first_action
        if self._seen and not any(label in self._seen for label in model.state_labels):
            raise ModelError(
                "no state of the model is labelled by an observation that the agent saw. Grade the "
                "agent on a model whose state labels are its observations, such as that of "
                "estimate_model(env, steps=...)"
            )
        return rule

    def _target(self, reward: float, following: StateRecord, terminated: bool) -> float:
        """Return one sample of the action's value. On termination, ``following`` is a new start."""
        raise NotImplementedError

    def _update(self, old: float, target: float, rate: float) -> float:
        """Return the new action value. The first sample replaces the −inf it starts with."""
        return target if old == -math.inf else old + rate * (target - old)

    def _rate(self, visits: int) -> float:
        if self._learning_rate is None:
            return float(visits**-_DECAY)
        if callable(self._learning_rate):
            return check_number(f"learning_rate({visits})", self._learning_rate(visits), 0, 1, "(]")
        return self._learning_rate

    def _state(self, observation: Observation) -> int:
        if self._observations is None:
            check_pairs(len(self._seen), self._n_actions)
            return self._seen.setdefault(observation_label(observation), len(self._seen))
        first = self._observations.start
        shifted = observation - first if first else observation
        return check_index(shifted, self._n_states, "observation")

    def _record(self, observation: Observation, info: Entries) -> StateRecord:
        state = self._state(observation)
        if state not in self._records:
            actions = allowed_actions(info, self._n_actions) + self._first_action
            self._records[state] = StateRecord(actions.tolist())
        return self._records[state]

    def _table(self, field: str, missing: float) -> np.ndarray:
        table = np.full((self._n_states, self._n_actions), missing)
        for state, record in self._records.items():
            actions = np.array(record.actions, int) - self._first_action
            table[state, actions] = getattr(record, field)
        return table
