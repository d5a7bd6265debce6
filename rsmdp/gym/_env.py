"""A model as a Gymnasium environment."""

import operator
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete

from rsmdp._core import Bools, Floats
from rsmdp._labels import is_index
from rsmdp.gym._sampling import Sampler
from rsmdp.model import MDP, TIMED, Model, ModelLike, Outcome, as_model


class MDPEnv(gymnasium.Env[int, int]):
    """Any model as a Gymnasium environment, with state and action indices as its spaces.

    Every ``info`` holds the int8 ``"action_mask"`` of the new state. An unavailable action is
    replaced by the state's first available one, so an agent gains nothing by it, and
    ``info["action_taken"]`` tells which action was carried out. There is no time limit: wrap the
    environment in `gymnasium.wrappers.TimeLimit` for one.

    ``info`` holds each further cost under its name, and a lone one as ``"cost"`` too.

    For a `TimedMDP` a step lasts until the next jump. ``info["duration"]`` is the time that it
    took, and ``info["elapsed"]`` the time since the reset.

    Args:
        mdp: The model.
        render_mode: ``"ansi"`` makes `render` return the last step as text.

    Attributes:
        mdp: The model.
        state: The index of the current state, or None before the first `reset`.
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, mdp: ModelLike, *, render_mode: str | None = None) -> None:
        check_render_mode(render_mode, self.metadata)
        self.mdp: Any = as_model(mdp)
        self.render_mode = render_mode
        self.observation_space = Discrete(self.mdp.n_states)  # type: ignore[assignment]
        self.action_space = Discrete(self.mdp.n_actions)  # type: ignore[assignment]
        self.spec = EnvSpec(
            "MDPEnv-v0",
            entry_point="rsmdp.gym:MDPEnv",
            vector_entry_point="rsmdp.gym:MDPVectorEnv",
            kwargs={"mdp": self.mdp, "render_mode": render_mode},
        )
        self.state: int | None = None
        self._n_actions, self._has_extras, self._elapsed = (
            self.mdp.n_actions,
            self.mdp._has_extras,
            0.0,
        )
        self._last: tuple[int, float, bool, int] | None = None

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self.mdp)

    @property
    def P(self) -> Mapping[int, dict[int, list[Outcome]]]:
        """``P[state][action]`` lists (probability, next state, reward, terminated).

        Every action is listed, as in Gymnasium's toy-text environments: an unavailable one has
        the outcomes of the action that replaces it.
        """
        if not isinstance(self.mdp, MDP):
            raise AttributeError("P is a table of discrete steps, which this model does not have")
        return _ToyTextTable(self.mdp)

    @property
    def initial_state_distrib(self) -> Floats:
        """The start distribution, under the name that toy-text environments give it."""
        return self.mdp.initial

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        """Draw a start, or begin at ``options["state"]``: an index, or any other label."""
        super().reset(seed=seed)
        if options and "state" in options:
            state = options["state"]
            if not is_index(state) and (found := self.mdp._names.find_state(state)) is not None:
                state = found
            self.state = check_index(state, self.mdp.n_states, "state")
        else:
            self.state = self._sampler.start(self.np_random.random())
        self._last, self._elapsed = None, 0.0
        return self.state, {"action_mask": self._sampler.mask(self.state)}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        """Draw one outcome of ``action``."""
        if type(action) is not int or not 0 <= action < self._n_actions:
            action = check_index(action, self._n_actions, "action")
        sampler = self._sampler
        self.state, reward, terminated, taken, outcome = sampler.step(
            self._current(), action, self.np_random.random()
        )
        info: dict[str, Any] = {"action_mask": sampler.mask(self.state), "action_taken": taken}
        if self._has_extras:
            paid, extras = self.mdp._draw(outcome, self.np_random)
            reward += float(paid)
            info |= {name: float(value) for name, value in extras.items()}
            if self.mdp._kind == TIMED:
                info["elapsed"] = self._elapsed = self._elapsed + info["duration"]
        self._last = self.state, reward, terminated, taken
        return self.state, reward, terminated, False, info

    def action_masks(self) -> Bools:
        """Return whether each action is available now, as sb3-contrib asks for it."""
        return self._sampler.mask(self._current()).view(bool)

    def render(self) -> Any:
        """Return the last action, its reward and the current state as a line of text."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, such as render_mode='ansi'")
            return None
        line = state_text(self.mdp, self._current())
        if self._last is None:
            return f"{line}\n"
        _, reward, terminated, action = self._last
        step = f"action {_shown(self.mdp.action_labels[action])}, reward {reward:g}"
        return f"{step} -> {line}{' (terminated)' * terminated}\n"

    def _current(self) -> int:
        if self.state is None:
            raise ResetNeeded("the environment has no state yet; call reset() first")
        return self.state


class _ToyTextTable(Mapping[int, dict[int, list[Outcome]]]):
    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp

    def __getitem__(self, state: int) -> dict[int, list[Outcome]]:
        if not (isinstance(state, int | np.integer) and 0 <= state < len(self)):
            raise KeyError(state)
        table = self._mdp._table
        offered = table.row_action[table.state_ptr[state] : table.state_ptr[state + 1]].tolist()
        rows = {action: self._mdp.outcomes(state, action) for action in offered}
        return {a: list(rows.get(a, rows[offered[0]])) for a in range(self._mdp.n_actions)}

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._mdp.n_states


def check_index(value: Any, count: int, name: str) -> int:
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


def check_render_mode(mode: str | None, metadata: dict[str, Any]) -> None:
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
