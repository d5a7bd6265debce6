"""`FeatureObservation` and `ReturnObservation` for vector environments, in every autoreset mode."""

from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats
from rsmdp._environments import Layer, definer, layers_of
from rsmdp.gym._env import Entries, MDPEnv
from rsmdp.gym._features import Features, ReturnFeatures, StateFeatures
from rsmdp.gym._vector import MDPVectorEnv

#: The observations of all the copies, in the form of their batched space; or their seeds.
Batch: TypeAlias = Any
_Step: TypeAlias = tuple[Features, Floats, Bools, Bools, Entries]

_FINAL_KEYS = ("final_obs", "_final_obs", "final_info", "_final_info")


def current_masks(env: Layer, info: Entries, action_space: spaces.Space) -> Bools:
    """Return the outermost ``action_masks()``, or else the last ``info``'s, or else allow all."""
    for layer in layers_of(env):
        if definer(layer, "action_masks"):
            return np.asarray(layer.action_masks(), bool)
    if "action_mask" in info:
        return np.asarray(info["action_mask"], bool)

    choices = getattr(env, "single_action_space", action_space)
    if not isinstance(choices, spaces.Discrete):
        raise ValueError(f"the action space is {choices}; only a Discrete one has masks")
    return np.ones((*(action_space.shape or ()), int(choices.n)), bool)


def one_copy(envs: Layer) -> Layer | None:
    """Return a single environment like each copy of a bare vector one, if there is a way to."""
    if isinstance(envs, MDPVectorEnv):
        return MDPEnv(envs.mdp)
    if hasattr(envs, "envs"):
        return envs.envs[0]
    if hasattr(envs, "env_fns"):
        return envs.env_fns[0]()
    return None


def _layers_through(envs: VectorEnv) -> list[Layer]:
    """Return the vector wrappers, and then the layers of one copy."""
    *wrappers, bare = layers_of(envs)
    single = one_copy(bare)
    return [*wrappers, *layers_of(bare if single is None else single)]


class _MaskedVectorWrapper(VectorObservationWrapper):
    """A vector observation wrapper that hands on the masks, and takes any autoreset mode."""

    def __init__(self, envs: VectorEnv, features: StateFeatures | ReturnFeatures) -> None:
        VectorWrapper.__init__(self, envs)  # Its own base class refuses the mode SAME_STEP.
        self.feature_names = features.names
        self.single_observation_space = features.space
        self.observation_space = batch_space(features.space, self.num_envs)
        self._last_info: Entries = {}

    def action_masks(self) -> Bools:
        """Return whether each action is available to each copy, of shape (num_envs, A)."""
        return current_masks(self.env, self._last_info, self.action_space)


class VectorFeatureObservation(_MaskedVectorWrapper):
    """What `FeatureObservation` returns for a vector environment."""

    def __init__(self, envs: VectorEnv) -> None:
        self.features = StateFeatures(envs.single_observation_space, _layers_through(envs))
        super().__init__(envs, self.features)

    def observations(self, observations: Batch) -> Features:
        """Return the features of each copy's state."""
        return self.features(observations)

    def reset(self, *, seed: Batch = None, options: Entries | None = None) -> tuple[Batch, Entries]:
        """Restart every copy, or those in ``options["reset_mask"]``."""
        observations, info = super().reset(seed=seed, options=options)
        self._last_info = _after_reset(self._last_info, info)
        return observations, info

    def step(self, actions: ArrayLike) -> _Step:
        """Take an action in each copy."""
        observations, rewards, terminated, truncated, info = super().step(actions)
        for copy in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][copy] = self.features([info["final_obs"][copy]])[0]
        self._last_info = info
        return observations, rewards, terminated, truncated, info


class VectorReturnObservation(_MaskedVectorWrapper):
    """What `ReturnObservation` returns for a vector environment.

    The copies do not know of the horizon, so this restarts those that reach it.
    """

    def __init__(self, envs: VectorEnv, horizon: int | None, discount: float) -> None:
        space = envs.single_observation_space
        self.features = ReturnFeatures(space, _layers_through(envs), horizon, discount)
        super().__init__(envs, self.features)
        self.horizon = self.features.horizon
        self.discount = self.features.discount
        self.time = np.zeros(self.num_envs, np.int64)
        self.accumulated = np.zeros(self.num_envs)
        self._mode = AutoresetMode(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        #: The copies whose episodes ended in the last step, and those of them that were cut short.
        self._finished = np.zeros(self.num_envs, bool)
        self._cut = np.zeros(self.num_envs, bool)

    def observations(self, observations: Batch) -> Features:
        """Return what each copy's agent sees now."""
        if not isinstance(self.env.single_observation_space, spaces.Discrete | spaces.Box):
            observations = list(iterate(self.env.observation_space, observations))
        return self.features(observations, self.time, self.accumulated)

    def reset(self, *, seed: Batch = None, options: Entries | None = None) -> tuple[Batch, Entries]:
        """Restart every copy, or those in ``options["reset_mask"]``."""
        copies = (options or {}).get("reset_mask", slice(None))
        observations, info = self.env.reset(seed=seed, options=options)
        self._forget(copies)
        self._last_info = _after_reset(self._last_info, info)
        return self.observations(observations), info

    def step(self, actions: ArrayLike) -> _Step:
        """Take an action in each copy, and count its reward."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.accumulated += self.discount**self.time * rewards
        self.time += 1
        if self._mode is AutoresetMode.NEXT_STEP:  # The finished copies spend it on their restart.
            if self._cut.any():
                observations, info = self._restart_cut_copies(info)
            rewards = np.where(self._finished, 0, rewards)
            terminated = terminated & ~self._finished
            truncated = truncated & ~self._finished
            self._forget(self._finished.copy())

        at_horizon = self.time >= (self.horizon or np.inf)
        self._cut = at_horizon & ~(terminated | truncated)
        terminated = terminated | at_horizon
        truncated = truncated & ~at_horizon
        self._finished = terminated | truncated
        if self._mode is AutoresetMode.SAME_STEP and self._finished.any():
            observations, info = self._restart_now(observations, info)
        self._last_info = info
        return self.observations(observations), rewards, terminated, truncated, info

    def _restart_now(self, observations: Batch, info: Entries) -> tuple[Batch, Entries]:
        """Move the last step of each finished copy to ``final_obs`` and ``final_info``."""
        final_obs = np.full(self.num_envs, None, object)
        seen = self.observations(observations)
        for copy in np.flatnonzero(self._finished):
            if self._cut[copy]:
                final_obs[copy] = seen[copy]
            else:
                last = [info["final_obs"][copy]]
                final_obs[copy] = self.features(last, self.time[copy], self.accumulated[copy])[0]

        final_info = info.get("final_info", {})
        info = {name: entry for name, entry in info.items() if name not in _FINAL_KEYS}
        if self._cut.any():
            final_info = _with_entries_of(final_info, info, self._cut)
            observations, info = self._restart_cut_copies(info)
        finished = self._finished.copy()
        info.update(final_obs=final_obs, _final_obs=finished)
        info.update(final_info=final_info, _final_info=finished.copy())
        self._forget(finished)
        return observations, info

    def _restart_cut_copies(self, info: Entries) -> tuple[Batch, Entries]:
        observations, fresh = self.env.reset(options={"reset_mask": self._cut.copy()})
        return observations, _with_entries_of(info, fresh, self._cut)

    def _forget(self, copies: Bools | slice) -> None:
        self.time[copies] = 0
        self.accumulated[copies] = 0
        self._finished[copies] = False
        self._cut[copies] = False


def _after_reset(old: Entries, fresh: Entries) -> Entries:
    """Return the masks of all the copies, though a reset may tell of only some."""
    if "action_mask" not in old or "_action_mask" not in fresh:
        return fresh
    masks = np.where(fresh["_action_mask"][:, None], fresh["action_mask"], old["action_mask"])
    return {"action_mask": masks}


def _with_entries_of(info: Entries, other: Entries, copies: Bools) -> Entries:
    """Return a vector ``info`` in which these copies have the entries of ``other``."""
    merged: Entries = {}
    for name in {**info, **other}:
        ours = info.get(name)
        theirs = other.get(name)
        if isinstance(ours, dict) or isinstance(theirs, dict):
            merged[name] = _with_entries_of(ours or {}, theirs or {}, copies)
            continue
        entry = np.zeros_like(theirs) if ours is None else ours.copy()
        entry[copies] = 0 if theirs is None else theirs[copies]
        merged[name] = entry
    return merged
