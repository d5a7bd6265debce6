"""Read the transition table of a Gymnasium environment."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import ModelError
from rsmdp._environments import Layer, definer, layers_of
from rsmdp._labels import Labels
from rsmdp.model.build import BuilderArguments, Column

_Entry = TypeVar("_Entry")

# The wrappers that change the model, by name, which covers those of vector environments and of
# the older gym too.
_CHANGING = {
    "rewards": {"RewardWrapper", "VectorRewardWrapper", "NormalizeReward"},
    "actions": {"ActionWrapper", "VectorActionWrapper", "MaxAndSkipObservation"},
    "observations": {"ObservationWrapper", "VectorObservationWrapper", "FrameStackObservation"},
}
_COLUMNS = ("state", "action", "next_state", "probability", "reward", "terminated")
_TOY_ACTIONS = {
    "FrozenLakeEnv": ("left", "down", "right", "up"),
    "CliffWalkingEnv": ("up", "right", "down", "left"),
    "TaxiEnv": ("south", "north", "east", "west", "pickup", "dropoff"),
}


def split_at_table(env: Layer) -> tuple[list[Layer], list[Layer]]:
    """Return the wrappers outside the table, and the layers from the one that has it inwards."""
    if not hasattr(env, "unwrapped") and not hasattr(env, "P"):
        message = f"expected an MDP or a Gymnasium environment, not {type(env).__name__}"
        if isinstance(env, str):
            message += f"; call gymnasium.make({env!r}) or read_csv first"
        elif isinstance(env, list | tuple):
            message += "; a model for each step is for solve_horizon, or for a horizon= in evaluate"
        raise ModelError(message)

    layers = layers_of(env)
    bare = layers[-1]
    depth = next(
        k for k, layer in enumerate(layers) if layer is bare or _has_own_table(layer, bare)
    )
    for wrapper in layers[:depth]:
        _refuse_if_changing(wrapper)
    return layers[:depth], layers[depth:]


def _has_own_table(wrapper: Layer, bare: Layer) -> bool:
    """Whether a wrapper has a ``P`` that is not just the bare environment's."""
    if definer(wrapper, "P") is None:
        return False
    table = getattr(wrapper, "P", None)
    inner = getattr(bare, "P", None)
    if isinstance(table, dict | list | tuple):
        return table is not inner
    return isinstance(table, Mapping) and type(table) is not type(inner)  # `MDPEnv.P` is a view.


def _refuse_if_changing(wrapper: Layer) -> None:
    class_names = {kind.__name__ for kind in type(wrapper).__mro__}
    for what, names in _CHANGING.items():
        if class_names & names:
            raise ModelError(
                f"the wrapper {type(wrapper).__name__} changes the {what}, and that is not in "
                "the transition table. Pass env.unwrapped to use the model without it"
            )


def toy_text_arguments(layers: list[Layer]) -> BuilderArguments:
    """Return the arguments of `MDP.from_outcomes` for the ``P`` table of the first layer."""
    env = layers[0]
    bare = layers[-1]
    spec = getattr(bare, "spec", None)
    name = getattr(spec, "id", type(bare).__name__)
    _check_has_model(env, name)

    action_space = getattr(env, "action_space", None)
    first_state, state_labels = _numbering(getattr(env, "observation_space", None))
    first_action, action_labels = _numbering(action_space)
    is_from_gymnasium = type(bare).__module__.startswith("gymnasium.")
    if is_from_gymnasium and action_space is getattr(bare, "action_space", None):
        action_labels = _TOY_ACTIONS.get(type(bare).__name__, action_labels)

    return {
        **_outcome_columns(env, name, first_state, first_action),
        "initial": _declared_start(layers),
        "state_labels": state_labels,
        "action_labels": action_labels,
    }


def _check_has_model(env: Layer, name: str) -> None:
    """Refuse an environment that no table ``P`` describes."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise ModelError(f"{name} is a vector environment; pass a single one from gymnasium.make")
    if not isinstance(getattr(env, "P", None), Mapping | list | tuple):
        raise ModelError(
            f"{name} has no transition table: expected env.unwrapped.P[state][action] to list "
            "(probability, next_state, reward, terminated), as FrozenLake's does. To learn a model "
            "by playing it, use rsmdp.learning.estimate_model(env, steps=100_000).mdp"
        )
    if getattr(env, "fickle_passenger", False):
        raise ModelError(
            f"{name} with fickle_passenger=True changes the destination outside its transition "
            "table P, so the table is not its model. Use fickle_passenger=False"
        )


def _outcome_columns(
    env: Layer, name: str, first_state: int, first_action: int
) -> dict[str, Column]:
    """List ``P[state][action]``, with states and actions numbered from 0."""
    rows = []
    for state, by_action in _items(env.P):
        try:
            for action, outcomes in _items(by_action):
                for probability, successor, reward, terminated in outcomes:
                    ids = (state - first_state, action - first_action, successor - first_state)
                    rows.append((*ids, probability, reward, terminated))
        except (TypeError, ValueError):
            raise ModelError(
                f"{name}: P[{state!r}] must map each action to a list of (probability, "
                "next_state, reward, terminated), with whole numbers for states and actions"
            ) from None
    if not rows:
        raise ModelError(f"{name} has an empty transition table P")
    columns = zip(*rows, strict=True)
    return dict(zip(_COLUMNS, columns, strict=True))


def _items(table: Mapping[int, _Entry] | Iterable[_Entry]) -> Iterable[tuple[int, _Entry]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _declared_start(layers: list[Layer]) -> ArrayLike | None:
    """Return the outermost start distribution that fits the table; ``isd`` is its older name."""
    for layer in layers:
        for name in ("initial_state_distrib", "isd"):
            start = getattr(layer, name, None)
            if start is not None and (len(layers) == 1 or np.size(start) == len(layers[0].P)):
                return start
    return None


def _numbering(space: object) -> tuple[int, Labels | None]:
    """Return the first number of a discrete space, and all its numbers as labels."""
    if not isinstance(space, gymnasium.spaces.Discrete):
        return 0, None
    return int(space.start), range(int(space.start), int(space.start + space.n))
