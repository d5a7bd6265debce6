"""What the environments of the catalogue share: each supplies a model and a way to draw a state."""

import difflib
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from rsmdp import MDP, ModelError, TimedMDP
from rsmdp.gym import MDPEnv, MDPVectorEnv

#: The value of a parameter as the user gave it, which ``build`` checks.
Parameter: TypeAlias = Any
#: What `MDP.from_dynamics` hands to the dynamics: an array for each variable, as an attribute.
Variables: TypeAlias = SimpleNamespace
#: Text or an image. Gymnasium's type for it depends on the render mode.
Frame: TypeAlias = Any

#: The metadata of an environment that can be drawn as an image too.
WITH_IMAGES = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


class CatalogueEnv(MDPEnv):
    """An `MDPEnv` whose model comes from the keyword arguments of ``build``.

    Attributes:
        parameters: The value of every parameter, defaults included.
    """

    build: ClassVar[Callable[..., MDP | TimedMDP]]

    def __init__(self, *, render_mode: str | None = None, **parameters: Parameter) -> None:
        kind = type(self)
        defaults = self.defaults()
        for name in parameters.keys() - defaults.keys():
            close = difflib.get_close_matches(name, defaults, 1)
            raise ModelError(
                f"{kind.__name__} has no parameter {name!r}"
                + (f"; did you mean {close[0]!r}?" if close else ".")
                + f" Its parameters are {', '.join(defaults)}"
            )
        super().__init__(kind.build(**parameters), render_mode=render_mode)
        self.parameters = defaults | parameters
        self.spec = EnvSpec(
            f"rsmdp/{kind.__name__}-v0",
            entry_point=f"{kind.__module__}:{kind.__name__}",
            kwargs={**parameters, "render_mode": render_mode},
        )

    @classmethod
    def defaults(cls) -> dict[str, Parameter]:
        """Return the default of each parameter."""
        return {name: p.default for name, p in inspect.signature(cls.build).parameters.items()}

    @classmethod
    def vector(
        cls,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Parameter,
    ) -> MDPVectorEnv:
        """Return the native vector environment; `gymnasium.make_vec` calls this."""
        return _CatalogueVectorEnv(
            cls(**arguments),
            num_envs,
            max_episode_steps=max_episode_steps,
            autoreset_mode=autoreset_mode,
        )

    def text(self, state: int) -> str:
        """Draw a state in text."""
        raise NotImplementedError

    def frame(self, state: int) -> Frame:
        """Draw a state in the environment's render mode."""
        return f"{self.text(state)}\n"

    def render(self) -> Frame:
        """Return the picture of the current state; in text, with the last step above it."""
        step = super().render()
        if step is None or self.state is None:
            return None
        frame = self.frame(self.state)
        return step + frame if self.render_mode == "ansi" else frame


class _CatalogueVectorEnv(MDPVectorEnv):
    def __init__(self, single: CatalogueEnv, num_envs: int, **options: Parameter) -> None:
        self.metadata = single.metadata
        self._single = single
        super().__init__(single.mdp, num_envs, render_mode=single.render_mode, **options)

    def render(self) -> Frame:
        if super().render() is None or self.states is None:
            return None
        return tuple(self._single.frame(state) for state in self.states.tolist())


def assemble(
    next_state: ArrayLike,
    probability: ArrayLike,
    reward: ArrayLike,
    terminated: ArrayLike = False,
    *,
    available: ArrayLike = True,
    **arguments: Parameter,
) -> MDP:
    """Build a model from arrays that broadcast to (states, actions, outcomes of each)."""
    columns = [np.asarray(each) for each in (next_state, probability, reward, terminated)]
    shape = np.broadcast_shapes(*(each.shape for each in columns), np.shape(available))
    keep = np.broadcast_to(np.logical_and(available, columns[1] > 0), shape)
    state, action, _ = axes(*shape)
    chosen: list[Any] = [np.broadcast_to(each, shape)[keep] for each in (state, action, *columns)]
    return MDP.from_outcomes(*chosen, **arguments)


def axes(*sizes: int) -> tuple[np.ndarray, ...]:
    """Return the indices along each axis, shaped to broadcast against each other."""
    return np.indices(sizes, np.int32, sparse=True)


def distinct(labels: list[str]) -> list[str]:
    """Return the labels, numbered if any of them repeats."""
    if len(set(labels)) == len(labels):
        return labels
    return [f"{label} ({index})" for index, label in enumerate(labels)]


def gauge(name: str, level: int, top: int) -> str:
    """Draw ``level`` out of ``top`` as a bar of at most 40 characters."""
    width = min(top, 40)
    filled = -(-level * width // max(top, 1))
    return f"{name} [{'#' * filled}{'.' * (width - filled)}] {level}/{top}"
