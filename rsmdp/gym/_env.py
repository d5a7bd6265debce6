"""A model as a Gymnasium environment."""

import operator
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete, Space

from rsmdp._core import Bools, Floats
from rsmdp._labels import Label, is_index
from rsmdp.gym._sampling import Sampler
from rsmdp.model import (
    MDP,
    Model,
    ModelLike,
    Outcome,
    TimedMDP,
    as_model,
    internals,
    names_of,
    table_of,
)

#: One of Gymnasium's open dictionaries: ``info``, ``options`` or ``metadata``.
Entries: TypeAlias = dict[str, Any]

METADATA: Entries = {"render_modes": ["ansi"], "render_fps": 4}
#: ``info["action_taken"]`` after a reset.
NO_ACTION = -1


class MDPEnv(gymnasium.Env[int, int]):
    """Any model as a Gymnasium environment, with state and action indices as its spaces.

    Every ``info`` holds the int8 ``"action_mask"`` of the new state. An unavailable action is
    replaced by the state's first available one, so an agent gains nothing by it, and
    ``info["action_taken"]`` tells which action was carried out. There is no time limit: wrap the
    environment in `gymnasium.wrappers.TimeLimit` for one.

    ``info`` holds each further cost under its name, and a lone one as ``"cost"`` too.

    For a `TimedMDP` a step lasts until the next jump. ``info["duration"]`` is the time that it
    took, and ``info["elapsed"]`` the time since the reset.

    `reset` gives the same keys as `step`, with −1 for the action and 0 for the costs and times.

    Args:
        mdp: The model.
        render_mode: ``"ansi"`` makes `render` return the last step as text.

    Attributes:
        mdp: The model.
        state: The index of the current state, or None before the first `reset`.

    Raises:
        ValueError: ``render_mode`` is unknown, or `step` gets an action that is out of range.

    Examples:
        >>> import rsmdp
        >>> mdp = rsmdp.MDP.from_outcomes([0, 1], 0, [1, 0], 1, reward=[5, -1], initial=0)
        >>> env = rsmdp.MDPEnv(mdp)
        >>> state, info = env.reset(seed=0)
        >>> next_state, reward, terminated, truncated, info = env.step(0)
        >>> print(state, next_state, reward)
        0 1 5.0
    """

    metadata = METADATA

    def __init__(self, mdp: ModelLike, *, render_mode: str | None = None) -> None:
        check_render_mode(render_mode, self.metadata)
        self.mdp: MDP | TimedMDP = as_model(mdp)
        self.render_mode = render_mode
        self.observation_space = _index_space(self.mdp.n_states)
        self.action_space = _index_space(self.mdp.n_actions)
        self.spec = EnvSpec(
            "MDPEnv-v0",
            entry_point="rsmdp.gym:MDPEnv",
            vector_entry_point="rsmdp.gym:MDPVectorEnv",
            kwargs={"mdp": self.mdp, "render_mode": render_mode},
        )
        self.state: int | None = None
        self._n_actions = self.mdp.n_actions
        self._has_extras = internals(self.mdp).has_extras
        self._elapsed = 0.0
        #: The action, the reward and the termination of the last step, for `render`.
        self._last_step: tuple[int, float, bool] | None = None

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.mdp)

    @cached_property
    def _extra_names(self) -> list[str]:
        return extra_names(self.mdp)

    @property
    def P(self) -> Mapping[int, dict[int, list[Outcome]]]:
        """``P[state][action]`` lists (probability, next state, reward, terminated).

        Every action is listed, as in Gymnasium's toy-text environments: an unavailable one has
        the outcomes of the action that replaces it.
        """
        if not isinstance(self.mdp, MDP):
            raise AttributeError(
                "P is a table of discrete steps, which this model does not have; use "
                "env.unwrapped.mdp.outcomes(state, action)"
            )
        return _ToyTextTable(self.mdp)

    @property
    def initial_state_distrib(self) -> Floats:
        """The start distribution, under the name that toy-text environments give it."""
        return self.mdp.initial

    def reset(
        self, *, seed: int | None = None, options: Entries | None = None
    ) -> tuple[int, Entries]:
        """Draw a start, or begin at ``options["state"]``: an index, or any other label."""
        super().reset(seed=seed)
        if options and "state" in options:
            self.state = self._read_state(options["state"])
        else:
            self.state = self._sampler.start(self.np_random.random())
        self._last_step = None
        self._elapsed = 0.0
        info = {"action_mask": self._sampler.mask(self.state), "action_taken": NO_ACTION}
        if self._has_extras:
            info.update(dict.fromkeys(self._extra_names, 0.0))
        return self.state, info

    def step(self, action: int) -> tuple[int, float, bool, bool, Entries]:
        """Draw one outcome of ``action``."""
        if type(action) is not int or not 0 <= action < self._n_actions:
            action = check_index(action, self._n_actions, "action")

        sampler = self._sampler
        state, reward, terminated, taken, outcome = sampler.step(
            self._current(), action, self.np_random.random()
        )
        self.state = state
        info: Entries = {"action_mask": sampler.mask(state), "action_taken": taken}
        if self._has_extras:
            reward += self._draw_extras(outcome, info)
        self._last_step = (taken, reward, terminated)
        return state, reward, terminated, False, info

    def action_masks(self) -> Bools:
        """Return whether each action is available now, as sb3-contrib asks for it."""
        return self._sampler.mask(self._current()).view(bool)

    def render(self) -> str | None:
        """Return the last action, its reward and the current state as a line of text."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, such as render_mode='ansi'")
            return None

        line = state_text(self.mdp, self._current())
        if self._last_step is not None:
            action, reward, terminated = self._last_step
            line = f"action {_shown(self.mdp.action_labels[action])}, reward {reward:g} -> {line}"
            if terminated:
                line += " (terminated)"
        return f"{line}\n"

    def _read_state(self, state: Label) -> int:
        index = None if is_index(state) else names_of(self.mdp).find_state(state)
        return check_index(state if index is None else index, self.mdp.n_states, "state")

    def _draw_extras(self, outcome: int, info: Entries) -> float:
        """Add an outcome's further costs or times to ``info``, and return its further reward."""
        extras = internals(self.mdp).draw_extras(outcome, self.np_random)
        for name, value in extras.info.items():
            info[name] = float(value)
        if isinstance(self.mdp, TimedMDP):
            self._elapsed += info["duration"]
            info["elapsed"] = self._elapsed
        return float(extras.reward)

    def _current(self) -> int:
        if self.state is None:
            raise ResetNeeded("the environment has no state yet; call reset() first")
        return self.state


class _ToyTextTable(Mapping[int, dict[int, list[Outcome]]]):
    """`MDPEnv.P`, which lists the outcomes of a state only when it is asked for them."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp

    def __getitem__(self, state: int) -> dict[int, list[Outcome]]:
        if not (isinstance(state, int | np.integer) and 0 <= state < len(self)):
            raise KeyError(state)

        table = table_of(self._mdp)
        offered = table.row_action[table.state_ptr[state] : table.state_ptr[state + 1]].tolist()
        outcomes = {action: self._mdp.outcomes(state, action) for action in offered}
        replacement = outcomes[offered[0]]
        return {
            action: list(outcomes.get(action, replacement)) for action in range(self._mdp.n_actions)
        }

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._mdp.n_states


def extra_names(mdp: Model) -> list[str]:
    """Return the keys of the further costs or times in a step's ``info``."""
    no_outcomes = np.empty(0, np.int64)
    names = list(internals(mdp).draw_extras(no_outcomes, np.random.default_rng(0)).info)
    if isinstance(mdp, TimedMDP):
        names.append("elapsed")
    return names


def _index_space(count: int) -> Space[Any]:
    """Return `Discrete`, which holds Python's integers too, though its type says NumPy's alone."""
    return Discrete(count)


def check_index(value: Label, count: int, name: str) -> int:
    """Return a state or an action as an int. It may come as an array with one element."""
    try:
        index = operator.index(value.item() if isinstance(value, np.ndarray) else value)
    except (TypeError, ValueError):
        index = -1
    if not 0 <= index < count:
        raise ValueError(f"the {name} is {value!r}; expected an integer from 0 to {count - 1}")
    return index


class _RenderModeError(ValueError, TypeError):
    """Stable-Baselines3 first asks any id for ``"rgb_array"``, and does without on a TypeError."""


def check_render_mode(mode: str | None, metadata: Entries) -> None:
    """Refuse a render mode that is not in ``metadata``."""
    if mode is not None and mode not in metadata["render_modes"]:
        modes = " or ".join(map(repr, [None, *metadata["render_modes"]]))
        raise _RenderModeError(f"render_mode is {mode!r}; expected {modes}")


def state_text(mdp: Model, state: int) -> str:
    """Name a state in a way that is safe to print."""
    return f"state {_shown(mdp.state_labels[state])}"


def _shown(label: Hashable) -> str:
    text = str(label)
    return text if text.isprintable() else repr(text)
