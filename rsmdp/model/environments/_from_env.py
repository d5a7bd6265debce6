"""Read the transition table of a Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from rsmdp._core import ModelError
from rsmdp._environments import definer, layers_of

# By name, which covers the wrappers of vector environments and of the older gym too.
_CHANGING = {
    "rewards": {"RewardWrapper", "VectorRewardWrapper", "NormalizeReward"},
    "actions": {"ActionWrapper", "VectorActionWrapper", "MaxAndSkipObservation"},
    "observations": {"ObservationWrapper", "VectorObservationWrapper", "FrameStackObservation"},
}
_TOY_ACTIONS = {
    "FrozenLakeEnv": ("left", "down", "right", "up"),
    "CliffWalkingEnv": ("up", "right", "down", "left"),
    "TaxiEnv": ("south", "north", "east", "west", "pickup", "dropoff"),
}


def split_at_table(env: Any) -> tuple[list[Any], list[Any]]:
    """Return the wrappers outside the table, and the layers from the one that has it inwards."""
    if not hasattr(env, "unwrapped") and not hasattr(env, "P"):
        advice = f"; call gymnasium.make({env!r}) or read_csv first" * isinstance(env, str)
        if isinstance(env, list | tuple):
            advice = "; a model for each step is for solve_horizon, or for a horizon= in evaluate"
        raise ModelError(
            f"expected an MDP or a Gymnasium environment, not {type(env).__name__}{advice}"
        )
    layers = layers_of(env)
    depth = next(k for k, each in enumerate(layers) if _has_own_table(each, layers[-1]))
    for wrapper in layers[:depth]:
        for what, names in _CHANGING.items():
            if any(kind.__name__ in names for kind in type(wrapper).__mro__):
                raise ModelError(
                    f"the wrapper {type(wrapper).__name__} changes the {what}, and that is not in "
                    "the transition table. Pass env.unwrapped to use the model without it"
                )
    return layers[:depth], layers[depth:]


def _has_own_table(layer: Any, bare: Any) -> bool:
    """Whether a layer is the bare one, or has a ``P`` that is not just the bare one's."""
    if layer is bare or definer(layer, "P") is None:
        return layer is bare
    table, inner = getattr(layer, "P", None), getattr(bare, "P", None)
    if isinstance(table, dict | list | tuple):
        return table is not inner
    return isinstance(table, Mapping) and type(table) is not type(inner)  # `MDPEnv.P` is a view.


def toy_text_arguments(layers: list[Any]) -> dict[str, Any]:
    """Return the arguments of `MDP.from_outcomes` for the ``P`` table of the first layer."""
    env, bare = layers[0], layers[-1]
    name = getattr(getattr(bare, "spec", None), "id", type(bare).__name__)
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
    first_state, state_labels = _numbering(getattr(env, "observation_space", None))
    first_action, action_labels = _numbering(getattr(env, "action_space", None))
    if type(bare).__module__.startswith("gymnasium.") and (
        getattr(env, "action_space", None) is getattr(bare, "action_space", None)
    ):
        action_labels = _TOY_ACTIONS.get(type(bare).__name__, action_labels)
    rows = []
    for state, actions in _items(env.P):
        try:
            for action, outcomes in _items(actions):
                rows += [
                    (state - first_state, action - first_action, after - first_state, p, pay, end)
                    for p, after, pay, end in outcomes
                ]
        except (TypeError, ValueError):
            raise ModelError(
                f"{name}: P[{state!r}] must map each action to a list of (probability, "
                "next_state, reward, terminated), with whole numbers for states and actions"
            ) from None
    if not rows:
        raise ModelError(f"{name} has an empty transition table P")
    columns = ("state", "action", "next_state", "probability", "reward", "terminated")
    return {
        **dict(zip(columns, zip(*rows, strict=True), strict=True)),
        "initial": _declared_start(layers),
        "state_labels": state_labels,
        "action_labels": action_labels,
    }


def _declared_start(layers: list[Any]) -> Any:
    """Return the outermost start distribution that fits the table; ``isd`` is its older name."""
    for layer in layers:
        for name in ("initial_state_distrib", "isd"):
            start = getattr(layer, name, None)
            if start is not None and (len(layers) == 1 or np.size(start) == len(layers[0].P)):
                return start
    return None


def _items(table: Any) -> Any:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _numbering(space: Any) -> tuple[int, Any]:
    if not isinstance(space, gymnasium.spaces.Discrete):
        return 0, None
    return int(space.start), range(int(space.start), int(space.start + space.n))
