"""Many copies of a model, stepped at once, with the semantics of `SyncVectorEnv`."""

from collections.abc import Sequence

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Floats, Ints, check_count, check_seed
from rsmdp.gym._env import METADATA, NO_ACTION, Entries, check_render_mode, extra_names, state_text
from rsmdp.gym._sampling import Sampler
from rsmdp.model import MDP, ModelLike, TimedMDP, as_model, internals, table_of

# Every step returns a mask of one byte for each copy and action, and these keep it within 1 GB.
MAX_MASK_ENTRIES = 10**9
MAX_COPIES = 10**7


class MDPVectorEnv(VectorEnv[Ints, ArrayLike, np.ndarray]):
    """Independent copies of `MDPEnv` that share one model and one random generator.

    Args:
        mdp: The model.
        num_envs: The number of copies.
        max_episode_steps: Truncate episodes after this many steps. None and -1 set no limit.
        autoreset_mode: When a finished copy restarts: at the next step (the default), in the
            same step, or only on ``reset(options={"reset_mask": ...})``.
        render_mode: ``"ansi"`` makes `render` return each copy's state as text.

    Attributes:
        mdp: The model.
        states: The index of each copy's state, or None before the first `reset`.

    Raises:
        ValueError: A setting is not valid, or `step` does not get one action in range for each
            copy.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes([0, 1], 0, [1, 0], 1, reward=[5, -1], initial=0)
        >>> envs = rsmdp.MDPVectorEnv(mdp, num_envs=3)
        >>> states, infos = envs.reset(seed=0)
        >>> states, rewards, terminated, truncated, infos = envs.step([0, 0, 0])
        >>> states.tolist(), rewards.tolist()
        ([1, 1, 1], [5.0, 5.0, 5.0])
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        mdp: ModelLike,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        check_render_mode(render_mode, self.metadata)
        self.mdp: MDP | TimedMDP = as_model(mdp)
        most = min(MAX_COPIES, MAX_MASK_ENTRIES // self.mdp.n_actions)
        self.num_envs = _positive("num_envs", num_envs, most, f"an integer from 1 to {most:,}")
        self.max_episode_steps: int | None = None
        if max_episode_steps not in (None, -1):
            hint = "a positive integer, or None for no limit"
            self.max_episode_steps = _positive("max_episode_steps", max_episode_steps, np.inf, hint)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode

        self.single_observation_space = Discrete(self.mdp.n_states)
        self.single_action_space = Discrete(self.mdp.n_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        self.states: Ints | None = None
        self._sampler = Sampler(self.mdp)
        self._has_extras = internals(self.mdp).has_extras
        self._steps_taken = np.zeros(self.num_envs, np.int64)
        self._elapsed = np.zeros(self.num_envs)
        #: The copies whose episodes have ended, and which have not restarted yet.
        self._finished = np.zeros(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Entries | None = None,
    ) -> tuple[Ints, Entries]:
        """Restart every copy, or those in ``options["reset_mask"]``.

        ``options["state"]`` sets the start: one index, or one for each copy. A list of seeds is
        combined into one.
        """
        options = options or {}
        chosen = np.array(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask has shape {chosen.shape} and type {chosen.dtype}; expected "
                f"{self.num_envs} booleans"
            )
        states = np.zeros(self.num_envs, np.int64) if chosen.all() else self._current()
        super().reset(seed=self._one_seed(seed))

        if "state" in options:
            given = options["state"]
            if np.ndim(given) == 0:
                given = np.full(self.num_envs, given)
            states[chosen] = self._indices(given, self.mdp.n_states, "state")[chosen]
        else:
            self._restart(states, np.flatnonzero(chosen))

        self.states = states
        self._steps_taken[chosen] = 0
        self._elapsed[chosen] = 0
        self._finished[chosen] = False
        info = {"action_mask": self._sampler.masks(states), "_action_mask": chosen}
        # These keys are those of a step. No copy has taken one, so none is marked as having them.
        info["action_taken"] = np.where(chosen, NO_ACTION, 0)
        info["_action_taken"] = np.zeros(self.num_envs, bool)
        for name in extra_names(self.mdp) if self._has_extras else ():
            info[name] = np.zeros(self.num_envs)
            info[f"_{name}"] = np.zeros(self.num_envs, bool)
        return states.copy(), info

    def step(self, actions: ArrayLike) -> tuple[Ints, Floats, Bools, Bools, Entries]:
        """Draw one outcome for each copy."""
        waiting = self._finished.nonzero()[0]
        if waiting.size and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"copy {waiting[0]} has finished and autoreset is disabled; call "
                "reset(options={'reset_mask': terminated | truncated}) first"
            )

        sampler = self._sampler
        rows = sampler.rows(self._current(), self._indices(actions, self.mdp.n_actions, "action"))
        drawn = sampler.draw(rows, self.np_random.random(self.num_envs))
        states, rewards, terminated = sampler.results(rows, drawn)
        taken = table_of(self.mdp).row_action[rows].astype(np.int64)
        # As in Gymnasium, the key with an underscore marks the copies that have that entry.
        info: Entries = {"action_taken": taken, "_action_taken": ~self._finished}
        if self._has_extras:
            rewards += self._draw_extras(drawn, info)
        self._steps_taken += 1

        if waiting.size:  # These copies spend this step on their restart.
            self._restart(states, waiting)
            rewards[waiting] = 0
            terminated[waiting] = False
            taken[waiting] = NO_ACTION
        truncated = self._steps_taken >= (self.max_episode_steps or np.inf)
        self._finished = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._finished.any():
            self._restart_now(states, info)

        self.states = states
        info["action_mask"] = sampler.masks(states)
        info["_action_mask"] = np.ones(self.num_envs, bool)
        return states.copy(), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return whether each action is available to each copy, of shape (num_envs, A)."""
        return self._sampler.masks(self._current()).view(bool)

    def render(self) -> tuple[str, ...] | None:
        """Return a line of text for each copy."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, such as render_mode='ansi'")
            return None
        return tuple(f"{state_text(self.mdp, state)}\n" for state in self._current().tolist())

    def _current(self) -> Ints:
        if self.states is None:
            raise ResetNeeded("the environments have no states yet; call reset() first")
        return self.states

    def _draw_extras(self, outcomes: Ints, info: Entries) -> Floats | float:
        """Add the outcomes' further costs or times to ``info``, and return their further reward."""
        reward, entries = internals(self.mdp).draw_extras(outcomes, self.np_random)
        if isinstance(self.mdp, TimedMDP):
            self._elapsed = self._elapsed + entries["duration"]
            entries["elapsed"] = self._elapsed
        for name, values in entries.items():
            running = ~self._finished
            info[name] = values * running
            info[f"_{name}"] = running
        return reward

    def _restart(self, states: Ints, copies: Ints) -> None:
        """Draw new starts for these copies, into ``states``."""
        states[copies] = self._sampler.starts(self.np_random.random(len(copies)))
        self._steps_taken[copies] = 0
        self._elapsed[copies] = 0

    def _restart_now(self, states: Ints, info: Entries) -> None:
        """Move the last step of each finished copy to ``final_obs`` and ``final_info``."""
        done = self._finished
        self._finished = np.zeros(self.num_envs, bool)
        final_obs = np.full(self.num_envs, None, object)
        final_obs[done] = states[done]

        final_info: Entries = {
            "action_mask": self._sampler.masks(states) * done[:, None],
            "_action_mask": done.copy(),
        }
        names = [name for name in info if not name.startswith("_")]
        for name in names:
            final_info[name] = info[name] * done
            final_info[f"_{name}"] = done.copy()
            info[name][done] = 0
            info[f"_{name}"] = ~done
        info["action_taken"][done] = NO_ACTION

        info.update(
            final_obs=final_obs, _final_obs=done, final_info=final_info, _final_info=done.copy()
        )
        self._restart(states, np.flatnonzero(done))

    def _indices(self, values: ArrayLike, count: int, name: str) -> Ints:
        """Return a state or an action for each copy, checked to be below ``count``."""
        array = np.asarray(values)
        if array.shape != (self.num_envs,) or array.dtype.kind not in "iub":
            raise ValueError(
                f"the {name}s have shape {array.shape} and type {array.dtype}; expected "
                f"{self.num_envs} integers, one for each copy"
            )

        indices = array.astype(np.int64)
        unsigned = indices.view(np.uint64)  # Negative numbers wrap round to large ones.
        if unsigned.max() >= count:
            copy = int(np.argmax(unsigned >= count))
            raise ValueError(f"copy {copy}: the {name} is {array[copy]}; expected 0 to {count - 1}")
        return indices

    def _one_seed(self, seed: int | Sequence[int | None] | None) -> int | None:
        """Combine a seed for each copy into that of the one generator."""
        if not np.iterable(seed):
            return check_seed(seed)

        seeds = list(seed)
        if len(seeds) != self.num_envs:
            raise ValueError(f"there are {len(seeds)} seeds; expected one, or {self.num_envs}")
        given = [check_count("seed", each) for each in seeds if each is not None]
        if not given:
            return None
        return int(np.random.SeedSequence(given).generate_state(1, np.uint64)[0])


def _positive(name: str, value: object, limit: float, expected: str) -> int:
    try:
        return check_count(name, value, 1, limit)
    except ValueError:
        raise ValueError(f"{name} is {value!r}; expected {expected}") from None


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        choices = [each.value for each in AutoresetMode]
        raise ValueError(f"autoreset_mode is {mode!r}; expected one of {choices}") from None
