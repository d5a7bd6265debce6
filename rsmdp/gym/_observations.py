"""Wrappers that show an agent features, the time and the reward so far, in place of an index."""

from typing import Any, SupportsFloat, TypeAlias

import gymnasium
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from rsmdp._core import Bools
from rsmdp._environments import Layer, layers_of
from rsmdp.gym._env import Entries
from rsmdp.gym._features import Features, ReturnFeatures, StateFeatures
from rsmdp.gym._vector_observations import (
    VectorFeatureObservation,
    VectorReturnObservation,
    current_masks,
)

#: What the wrapped environment shows, or takes as an action.
Inner: TypeAlias = Any


class MaskedWrapper(gymnasium.ObservationWrapper[Any, Inner, Inner]):
    """An observation wrapper that hands on the action masks. By itself, it changes nothing."""

    def __init__(self, env: gymnasium.Env[Inner, Inner]) -> None:
        if not isinstance(env, gymnasium.Env):
            raise ValueError(
                f"expected a Gymnasium environment, not {type(env).__name__}. rsmdp.MDPEnv makes "
                "one of a model; in Stable-Baselines3, use make_vec_env(..., wrapper_class=...)"
            )
        super().__init__(env)
        self._last_info: Entries = {}

    def reset(
        self, *, seed: int | None = None, options: Entries | None = None
    ) -> tuple[Features, Entries]:
        """Begin an episode."""
        observation, self._last_info = super().reset(seed=seed, options=options)
        return observation, self._last_info

    def step(self, action: Inner) -> tuple[Features, SupportsFloat, bool, bool, Entries]:
        """Take an action."""
        observation, reward, terminated, truncated, self._last_info = super().step(action)
        return observation, reward, terminated, truncated, self._last_info

    def observation(self, observation: Inner) -> Inner:
        """Return what the agent sees of an observation."""
        return observation

    def action_masks(self) -> Bools:
        """Return whether each action is available now, as sb3-contrib asks for it."""
        return current_masks(self.env, self._last_info, self.action_space)


class FeatureObservation(MaskedWrapper, RecordConstructorArgs):
    """Show the state's variables as a float32 `Box`, in place of its index.

    A variable whose values are numbers gives one feature, unscaled, and any other is one-hot. If
    the model has no ``state_variables``, the state itself is one-hot. Given a Gymnasium vector
    environment, this returns a vector wrapper.

    Args:
        env: An environment whose observations are the indices of states.

    Attributes:
        feature_names: The name of each feature.

    Raises:
        ValueError: The observations are not `Discrete`.

    Examples:
        >>> import gymnasium
        >>> import rsmdp
        >>> env = rsmdp.FeatureObservation(gymnasium.make("rsmdp_envs:rsmdp/BettingGame-v0"))
        >>> env.feature_names, env.reset()[0]
        (('round', 'money'), array([0., 5.], dtype=float32))
    """

    def __new__(cls, env: Layer = None) -> "FeatureObservation":
        """Choose the wrapper for the kind of environment. Copying calls this without one."""
        wrapper: Layer = (
            VectorFeatureObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)
        )
        return wrapper

    def __init__(self, env: Layer) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.features = StateFeatures(env.observation_space, layers_of(env))
        self.feature_names = self.features.names
        self.observation_space = self.features.space

    def observation(self, observation: int) -> Features:
        """Return the features of a state."""
        return self.features([observation])[0]


class ReturnObservation(MaskedWrapper, RecordConstructorArgs):
    """Show the features, the time and the reward so far, as a float32 `Box`.

    These are all that a policy needs to be optimal for the expected shortfall of the whole return.
    An index is first turned into features as by `FeatureObservation`, and any other observation is
    flattened. Given a Gymnasium vector environment, this returns a vector wrapper.

    Args:
        env: Any environment.
        horizon: The episode terminates after this many steps. It is not truncated, since nothing
            that would follow counts. None leaves its end to the environment.
        discount: The reward so far is the sum of ``discount**k * reward_k``. The rewards that
            `step` returns stay as they are.

    Attributes:
        feature_names: The name of each entry. The last two are ``"time"`` and ``"accumulated"``.
        time: The number of steps taken in this episode.
        accumulated: The reward so far, in full precision.

    Raises:
        ValueError: The horizon is not a positive whole number, or the discount is not from 0 to 1.

    Examples:
        >>> import gymnasium
        >>> import rsmdp
        >>> maze = gymnasium.make("rsmdp_envs:rsmdp/GuardedMaze-v0")
        >>> env = rsmdp.ReturnObservation(maze, horizon=20)
        >>> _ = env.reset()
        >>> dict(zip(env.feature_names, env.step(0)[0].tolist()))
        {'row': 3.0, 'column': 0.0, 'time': 1.0, 'accumulated': -1.0}
    """

    def __new__(
        cls, env: Layer = None, horizon: int | None = None, discount: float = 1.0
    ) -> "ReturnObservation":
        """Choose the wrapper for the kind of environment. Copying calls this without one."""
        wrapper: Layer = (
            VectorReturnObservation(env, horizon, discount)
            if isinstance(env, VectorEnv)
            else super().__new__(cls)
        )
        return wrapper

    def __init__(self, env: Layer, horizon: int | None = None, discount: float = 1.0) -> None:
        RecordConstructorArgs.__init__(self, horizon=horizon, discount=discount)
        super().__init__(env)
        self.features = ReturnFeatures(env.observation_space, layers_of(env), horizon, discount)
        self.horizon = self.features.horizon
        self.discount = self.features.discount
        self.feature_names = self.features.names
        self.observation_space = self.features.space
        self.time = 0
        self.accumulated = 0.0

    def reset(
        self, *, seed: int | None = None, options: Entries | None = None
    ) -> tuple[Features, Entries]:
        """Begin an episode, at time 0 and with no reward so far."""
        self.time = 0
        self.accumulated = 0.0
        return super().reset(seed=seed, options=options)

    def step(self, action: Inner) -> tuple[Features, SupportsFloat, bool, bool, Entries]:
        """Take an action, and count its reward."""
        observation, reward, terminated, truncated, self._last_info = self.env.step(action)
        self.accumulated += self.discount**self.time * float(reward)
        self.time += 1
        if self.horizon is not None and self.time >= self.horizon:
            terminated = True
            truncated = False
        return self.observation(observation), reward, terminated, truncated, self._last_info

    def observation(self, observation: Inner) -> Features:
        """Return what the agent sees of an observation now."""
        return self.features([observation], self.time, self.accumulated)[0]
