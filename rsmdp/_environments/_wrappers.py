"""The layers of an environment: its wrappers, of Gymnasium or of the older gym, and itself."""

from typing import Any

# These wrappers limit, check, draw or record episodes, and leave the dynamics alone.
TRANSPARENT = {
    "Autoreset",
    "AutoResetWrapper",
    "DictInfoToList",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}
_FORWARDING = {"Wrapper", "VectorWrapper"}
_LIBRARIES = ("gymnasium.", "gym.", "stable_baselines3.")


def layers_of(env: Any) -> list[Any]:
    """Return the wrappers from the outermost in, and then the bare environment."""
    layers, bare = [env], getattr(env, "unwrapped", env)
    while layers[-1] is not bare:
        inner = getattr(layers[-1], "env", bare)
        layers.append(bare if any(inner is each for each in layers) else inner)
    return layers


def definer(layer: Any, name: str) -> Any:
    """Return the layer or the class that holds an attribute; None if it is at most forwarded."""
    holders = (layer, *type(layer).__mro__)
    return next((each for each in holders if name in getattr(each, "__dict__", ())), None)


def from_library(kind: Any) -> bool:
    """Whether ``kind`` is a class of Gymnasium, gym or Stable-Baselines3."""
    return isinstance(kind, type) and kind.__module__.startswith(_LIBRARIES)


def leaves_alone(wrapper: Any, *methods: str) -> bool:
    """Whether these methods of a wrapper are known to pass on what the environment does."""
    return all(
        (kind := definer(wrapper, name)) is None
        or (from_library(kind) and kind.__name__ in TRANSPARENT | _FORWARDING)
        for name in methods
    )


def first_index(layers: list[Any], space: str) -> int:
    """Return the number at which the outermost discrete space of this name starts."""
    spaces = (getattr(layer, space, None) for layer in layers)
    return next((int(getattr(each, "start", 0)) for each in spaces if hasattr(each, "n")), 0)
