"""Read the transition table of a Gymnasium environment."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium import wrappers

from rsmdp._core import ModelError

_CHANGING = {
    "rewards": (gymnasium.RewardWrapper, wrappers.NormalizeReward),
    "actions": (gymnasium.ActionWrapper, wrappers.MaxAndSkipObservation),
    "observations": (gymnasium.ObservationWrapper, wrappers.FrameStackObservation),
}
# Wrappers that override `step` but leave the dynamics alone; Monitor is Stable-Baselines3's.
_TRANSPARENT = {
    "Autoreset",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}
_TOY_ACTIONS = {
    "FrozenLakeEnv": ("left", "down", "right", "up"),
    "CliffWalkingEnv": ("up", "right", "down", "left"),
    "TaxiEnv": ("south", "north", "east", "west", "pickup", "dropoff"),
}


def unwrap(env: Any) -> Any:
    """Return the bare environment, provided that its wrappers leave the model as it is."""
    if not hasattr(env, "unwrapped") and not hasattr(env, "P"):
        advice = f"; call gymnasium.make({env!r}) or read_csv first" * isinstance(env, str)
        raise ModelError(
            f"expected an MDP or a Gymnasium environment, not {type(env).__name__}{advice}"
        )
    while isinstance(env, gymnasium.Wrapper):
        kind = type(env)
        for what, classes in _CHANGING.items():
            if isinstance(env, classes):
                raise ModelError(
                    f"the wrapper {kind.__name__} changes the {what}, and that is not in the "
                    "transition table. Pass env.unwrapped to use the model without it"
                )
        if kind.step is not gymnasium.Wrapper.step and kind.__name__ not in _TRANSPARENT:
            warnings.warn(
                f"the wrapper {kind.__name__} is ignored: whatever it changes is not in the "
                "transition table. Pass env.unwrapped to silence this warning",
                stacklevel=3,
            )
        env = env.env
    return getattr(env, "unwrapped", env)


def toy_text_arguments(env: Any) -> dict[str, Any]:
    """Return the arguments of `MDP.from_outcomes` for an environment with a ``P`` table."""
    name = getattr(getattr(env, "spec", None), "id", type(env).__name__)
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise ModelError(f"{name} is a vector environment; pass a single one from gymnasium.make")
    if not isinstance(getattr(env, "P", None), Mapping | list | tuple):
        raise ModelError(
            f"{name} has no transition table: expected env.unwrapped.P[state][action] to list "
            "(probability, next_state, reward, terminated), as FrozenLake's does"
        )
    if getattr(env, "fickle_passenger", False):
        raise ModelError(
            f"{name} with fickle_passenger=True changes the destination outside its transition "
            "table P, so the table is not its model. Use fickle_passenger=False"
        )
    first_state, state_labels = _numbering(getattr(env, "observation_space", None))
    first_action, action_labels = _numbering(getattr(env, "action_space", None))
    if type(env).__module__.startswith("gymnasium."):
        action_labels = _TOY_ACTIONS.get(type(env).__name__, action_labels)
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
        "initial": getattr(env, "initial_state_distrib", None),
        "state_labels": state_labels,
        "action_labels": action_labels,
    }


def _items(table: Any) -> Any:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _numbering(space: Any) -> tuple[int, Any]:
    if not isinstance(space, gymnasium.spaces.Discrete):
        return 0, None
    return int(space.start), range(int(space.start), int(space.start + space.n))
