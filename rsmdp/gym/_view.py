"""Take a training environment apart: the model's environment, and what its wrappers show of it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from rsmdp._core import Floats, Ints, ModelError
from rsmdp._environments import Layer, copy_layers, definer, layers_of, leaves_alone, quietly
from rsmdp.gym._observations import FeatureObservation, MaskedWrapper, ReturnObservation
from rsmdp.gym._vector import MDPVectorEnv
from rsmdp.gym._vector_observations import (
    VectorFeatureObservation,
    VectorReturnObservation,
    one_copy,
)

#: One observation, of any space.
Observation: TypeAlias = Any

# Random steps on which foreign wrappers must show what we compute from the state.
_WALK_STEPS = 200
# These wrappers of Stable-Baselines3's vector environments change nothing that is graded.
_HARMLESS_VEC_WRAPPERS = {"VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize"}
_HINTS = {
    "NormalizeObservation": "Set its update_running_mean to False first",
    "TimeAwareObservation": "Use rsmdp.gym.ReturnObservation to show the time",
}


@dataclass(frozen=True)
class AgentView:
    """What an agent sees of a model.

    Attributes:
        env: The environment without its observation wrappers; or the model, if that was given.
        wrappers: The observation wrappers, from the inside out. Foreign ones are private copies.
        normalizer: Stable-Baselines3's ``VecNormalize``, if it is around all of them.
        state_holders: The attributes of the copy's bare environment that hold the state.
    """

    env: Layer
    wrappers: Sequence[Layer] = ()
    normalizer: Layer | None = None
    state_holders: Sequence[str] = ()
    #: What the foreign wrappers inside any `ReturnObservation` gave, by wrapper and state.
    _seen: dict[tuple[int, int], Observation] = field(default_factory=dict)

    @property
    def space(self) -> spaces.Space:
        """The space of the observations."""
        return self.wrappers[-1].observation_space

    @property
    def clock(self) -> ReturnObservation | None:
        """The wrapper that shows the time and the reward so far, if there is one."""
        return next((each for each in self.wrappers if isinstance(each, ReturnObservation)), None)

    @property
    def masking_env(self) -> Layer:
        """`env`, with the masks that our wrappers take from ``info`` if it has none of its own."""
        has_own = any(
            definer(layer, "action_masks") or definer(layer, "action_mask")
            for layer in layers_of(self.env)
        )
        has_ours = any(isinstance(each, MaskedWrapper) for each in self.wrappers)
        return MaskedWrapper(self.env) if has_ours and not has_own else self.env

    def observe(self, states: Ints, time: int, accumulated: Floats) -> Sequence[Observation]:
        """Return the observation in each of these states, with that reward so far."""
        indices = states + self.wrappers[0].env.observation_space.start
        observations: Observation = indices
        by_state_alone = True
        for depth, wrapper in enumerate(self.wrappers):
            if isinstance(wrapper, ReturnObservation):
                observations = wrapper.features(observations, time, accumulated)
                by_state_alone = False
            elif type(wrapper) is FeatureObservation:
                observations = wrapper.features(observations)
            else:
                observations = self._through(depth, indices, observations, by_state_alone)
        return observations

    def _through(
        self, depth: int, indices: Ints, inner: Sequence[Observation], by_state_alone: bool
    ) -> list[Observation]:
        """Pass observations through a foreign wrapper, which may look at the bare state instead."""
        wrapper = self.wrappers[depth]
        bare = vars(wrapper.unwrapped)
        observations = []
        for index, observation in zip(indices.tolist(), inner, strict=True):
            shown = self._seen.get((depth, index))
            if shown is None:
                bare.update(dict.fromkeys(self.state_holders, index))
                shown = copy.deepcopy(wrapper.observation(observation if depth else index))
            if by_state_alone:
                self._seen[depth, index] = shown
            observations.append(shown)
        return observations


def view_of(model: Layer) -> AgentView:
    """Return the view of a model, or of a single or a vector environment with any wrappers.

    Raises:
        ModelError: A wrapper shows more than the state, the time and the reward so far.
    """
    normalizer = None
    if hasattr(model, "step_wait") and not isinstance(model, VectorEnv):
        model, normalizer = _inside_stable_baselines(model)
    elif isinstance(model, VectorEnv):
        model = _as_single(model)

    layers = layers_of(model)
    depths = [depth for depth, layer in enumerate(layers) if _changes_observations(layer)]
    if not depths:
        return AgentView(model)
    _check_wrappers(layers, depths)

    env = _without(layers, depths)
    wrappers = [layers[depth] for depth in reversed(depths)]
    if all(type(each) in (FeatureObservation, ReturnObservation) for each in wrappers):
        return AgentView(env, wrappers, normalizer)
    with quietly():
        copies, state_holders = _tested_copies(layers, depths)
    return AgentView(env, copies, normalizer, state_holders)


def _changes_observations(layer: Layer) -> bool:
    """One with a table of its own is a model in its own right, whose states it shows."""
    return isinstance(layer, gymnasium.ObservationWrapper) and not hasattr(layer, "P")


def _inside_stable_baselines(envs: Layer) -> tuple[Layer, Layer | None]:
    """Return one copy of a ``VecEnv``, and any ``VecNormalize`` around it."""
    normalizer = None
    while "venv" in vars(envs):
        name = type(envs).__name__
        if name not in _HARMLESS_VEC_WRAPPERS:
            raise ModelError(
                f"the wrapper {name} may show the agent more than the state, so the agent cannot "
                "be asked what it does in each state. Pass env.unwrapped and a function from a "
                "state to the agent's action"
            )
        if name == "VecNormalize":
            normalizer = envs
        envs = envs.venv
    if "envs" not in vars(envs):
        raise ModelError(
            f"the copies of a {type(envs).__name__} are out of reach; pass a single environment "
            "with the same wrappers"
        )
    return envs.envs[0], normalizer


def _as_single(envs: VectorEnv) -> Layer:
    """Return one copy, with a single wrapper for each of ours. Other cases are left as they are."""
    *wrappers, bare = layers_of(envs)
    kinds = (VectorFeatureObservation, VectorReturnObservation)
    ours = [each for each in wrappers if isinstance(each, kinds)]
    others = [each for each in wrappers if not isinstance(each, kinds)]
    if not all(leaves_alone(each, "step", "reset") for each in others):
        return envs
    env = None if isinstance(bare, MDPVectorEnv) and not ours else one_copy(bare)
    if env is None:
        return envs

    for wrapper in reversed(ours):
        if isinstance(wrapper, VectorReturnObservation):
            env = ReturnObservation(env, wrapper.horizon, wrapper.discount)
        else:
            env = FeatureObservation(env)
    return env


def _check_wrappers(layers: list[Layer], depths: list[int]) -> None:
    innermost = layers[depths[-1]]
    if not isinstance(innermost.env.observation_space, spaces.Discrete):
        raise ModelError(
            f"inside the wrapper {type(innermost).__name__} the observation space is "
            f"{innermost.env.observation_space}; expected the indices of a model's states"
        )
    if sum(isinstance(layer, ReturnObservation) for layer in layers) > 1:
        raise ModelError("the environment has ReturnObservation twice; once is enough")
    for layer in layers[: depths[0]]:
        if isinstance(layer, gymnasium.RewardWrapper):
            raise ModelError(
                f"the wrapper {type(layer).__name__} changes the rewards, and that is not in the "
                "transition table. Pass the environment inside it, which shows the agent the same"
            )


def _without(layers: list[Layer], depths: list[int]) -> Layer:
    """Return the environment without some wrappers. Those outside them are shallow copies."""
    env = layers[depths[-1] + 1]
    for depth in reversed(range(depths[-1])):
        if depth not in depths:
            wrapper = object.__new__(type(layers[depth]))
            vars(wrapper).update(vars(layers[depth]), env=env, _observation_space=None)
            env = wrapper
    return env


class _Sighting(NamedTuple):
    """What the outermost observation wrapper showed at one step."""

    state: int
    time: int
    accumulated: float
    observation: Observation


class _StateRecorder(gymnasium.ObservationWrapper):
    """Keeps the last index, and the attributes of the bare environment that always equalled it."""

    def __init__(self, env: Layer) -> None:
        super().__init__(env)
        self.index = 0
        self.holders = list(vars(env.unwrapped))

    def observation(self, observation: int) -> int:
        self.index = int(observation)
        held = vars(self.unwrapped)
        self.holders = [name for name in self.holders if _is_same(held.get(name), observation)]
        return observation

    def __getattr__(self, name: str) -> object:
        """The wrapper outside this one must not notice it."""
        return getattr(self.env, name)


def _is_same(held: object, index: int) -> bool:
    return isinstance(held, int | np.integer) and not isinstance(held, bool) and held == index


def _tested_copies(layers: list[Layer], depths: list[int]) -> tuple[list[Layer], list[str]]:
    """Copy the observation wrappers, and check that we can compute what they show in play."""
    names = [type(layers[depth]).__name__ for depth in depths]
    foreign = [name for name in names if name not in ("FeatureObservation", "ReturnObservation")]
    subject = " around ".join(foreign or names)
    advice = "Pass env.unwrapped and a function from a state to the agent's action"
    try:
        copies = copy_layers(layers[depths[0] :])
        wrappers = [copies[depth - depths[0]] for depth in reversed(depths)]
        sightings, state_holders = _walk(wrappers)
        # In the opposite order, so that a wrapper with a memory cannot repeat itself.
        agree = all(_can_repeat(each, wrappers, state_holders) for each in reversed(sightings))
    except Exception as error:
        raise ModelError(
            f"a copy of the wrapper {subject} failed with {error!r:.100}. {advice}"
        ) from error

    if not agree:
        hints = [_HINTS[name] for name in names if name in _HINTS]
        raise ModelError(
            f"what the wrapper {subject} shows does not depend on the state alone, so the agent "
            f"cannot be asked what it does in each state. {hints[0] if hints else advice}"
        )
    return wrappers, state_holders


def _walk(wrappers: list[Layer]) -> tuple[list[_Sighting], list[str]]:
    """Take random actions. Also return the names of the attributes that hold the state."""
    inner = wrappers[0].env
    recorder = _StateRecorder(inner)
    wrappers[0].env = recorder
    env = wrappers[-1]
    clock = AgentView(inner, wrappers).clock
    env.action_space.seed(0)

    sightings = []
    is_over = True
    for step in range(_WALK_STEPS):
        if is_over:
            observation, _ = env.reset(seed=step)
            is_over = False
        else:
            observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
            is_over = terminated or truncated
        state = recorder.index - inner.observation_space.start
        time, accumulated = (clock.time, clock.accumulated) if clock else (0, 0.0)
        sightings.append(_Sighting(state, time, accumulated, copy.deepcopy(observation)))
    wrappers[0].env = inner
    return sightings, recorder.holders


def _can_repeat(sighting: _Sighting, wrappers: list[Layer], state_holders: list[str]) -> bool:
    view = AgentView(None, wrappers, None, state_holders)
    states = np.array([sighting.state])
    [computed] = view.observe(states, sighting.time, np.array([sighting.accumulated]))
    return _are_equal(computed, sighting.observation)


def _are_equal(one: Observation, other: Observation) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_are_equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple):
        return len(one) == len(other) and all(map(_are_equal, one, other))
    return np.array_equal(one, other)
