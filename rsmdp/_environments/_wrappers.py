"""The layers of an environment: its wrappers, of Gymnasium or of the older gym, and itself."""

from typing import Any, TypeAlias

#: An environment or a wrapper. It is someone else's code, and need not derive from any class.
Layer: TypeAlias = Any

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
# These base classes pass every call on.
_FORWARDING = {"Wrapper", "VectorWrapper"}
_LIBRARIES = ("gymnasium.", "gym.", "stable_baselines3.")


def layers_of(env: Layer) -> list[Layer]:
    """Return the wrappers from the outermost in, and then the bare environment."""
    bare = getattr(env, "unwrapped", env)
    layers = [env]
    while layers[-1] is not bare:
        inner = getattr(layers[-1], "env", bare)
        is_cycle = any(inner is each for each in layers)
        layers.append(bare if is_cycle else inner)
    return layers


def definer(layer: Layer, name: str) -> Layer | None:
    """Return the layer or the class that holds an attribute; None if it is at most forwarded."""
    for holder in (layer, *type(layer).__mro__):
        if name in getattr(holder, "__dict__", ()):
            return holder
    return None


def from_library(kind: object) -> bool:
    """Whether ``kind`` is a class of Gymnasium, gym or Stable-Baselines3."""
    return isinstance(kind, type) and kind.__module__.startswith(_LIBRARIES)


def leaves_alone(wrapper: Layer, *methods: str) -> bool:
    """Whether these methods of a wrapper are known to pass on what the environment does."""
    for name in methods:
        kind = definer(wrapper, name)
        if kind is None:
            continue
        if not (from_library(kind) and kind.__name__ in TRANSPARENT | _FORWARDING):
            return False
    return True


def first_index(layers: list[Layer], space_name: str) -> int:
    """Return the number at which the outermost discrete space of this name starts."""
    for layer in layers:
        space = getattr(layer, space_name, None)
        if hasattr(space, "n"):
            return int(getattr(space, "start", 0))
    return 0
