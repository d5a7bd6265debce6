"""Gymnasium environments by name: finding one, its arguments, and its model."""

import difflib
import importlib
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from rsmdp.cli._options import Argument

if TYPE_CHECKING:
    from rsmdp.model import AnyModel

# A name of at least this many letters may be the start of an id.
_SHORTEST_PREFIX = 4


def find_environment(name: str) -> str:
    """Return the registered id for ``name``, or raise with the nearest ones."""
    import gymnasium

    importlib.import_module("rsmdp_envs")  # It registers the catalogue.
    if name in gymnasium.registry or _names_a_module(name):
        return name

    specs = sorted(gymnasium.registry.values(), key=lambda spec: spec.version or 0)
    versions = [spec.id for spec in specs if re.sub(r"-v\d+$", "", spec.id) == name]
    if versions:
        return versions[-1]

    # Of ids with one name the last is kept: ours or Gymnasium's own, in its newest version.
    specs.sort(key=lambda spec: spec.namespace in (None, "rsmdp"))
    ids = {spec.name.lower(): spec.id for spec in specs}
    stem = re.sub(r"^.*/|-?v\d+$", "", name.lower())
    close = difflib.get_close_matches(stem, ids, 1)
    if not close and len(stem) >= _SHORTEST_PREFIX:
        close = [each for each in ids if each.startswith(stem)]
    guess = f"; did you mean {ids[close[0]]}?" if close else "."
    raise ValueError(f"{name!r} is not a file or a known environment{guess} See rsmdp envs")


def environment_class(name: str) -> Callable[..., object]:
    """Return what Gymnasium calls to make a registered environment."""
    import gymnasium
    from gymnasium.envs.registration import load_env_creator

    try:
        point = gymnasium.spec(name).entry_point
        creator = load_env_creator(point) if isinstance(point, str) else point
    except gymnasium.error.Error as error:
        raise ValueError(str(error)) from None
    if creator is None:
        raise ValueError(f"{name} is registered without an entry point")
    return creator


def environment_defaults(name: str) -> dict[str, Argument]:
    """Return the arguments that a registered environment declares, with their defaults."""
    import inspect

    import gymnasium

    defaults = {
        each.name: each.default
        for each in inspect.signature(environment_class(name)).parameters.values()
        if each.default is not each.empty and each.name != "render_mode"
    }
    return defaults | gymnasium.spec(name).kwargs


def environment_model(name: str, arguments: dict[str, Argument], normalize: bool) -> "AnyModel":
    """Make the environment with these arguments, and return its model."""
    import gymnasium

    from rsmdp.model import MDP, as_model

    name = find_environment(name)
    has_known_arguments = bool(arguments) and not _names_a_module(name)
    options: dict[str, Argument] = {"disable_env_checker": True, **arguments}
    try:
        if has_known_arguments:
            _refuse_text_for_flags(arguments, environment_defaults(name))
        env = gymnasium.make(name, **options)
    except MemoryError:
        raise
    except Exception as error:  # An environment may raise anything at a bad argument.
        advice = f". See rsmdp envs {name}" if has_known_arguments else ""
        raise ValueError(f"cannot make {name}: {_cause(error)}{advice}") from None

    try:
        if normalize and hasattr(env.unwrapped, "P"):
            return MDP.from_env(env, normalize=True)
        return as_model(env)
    finally:
        env.close()


def _names_a_module(name: str) -> bool:
    """Whether it has the form ``module:id``, for which Gymnasium imports the module itself."""
    return ":" in name


def _refuse_text_for_flags(arguments: Mapping[str, object], defaults: Mapping[str, object]) -> None:
    """Any text would count as true."""
    for key, value in arguments.items():
        if isinstance(defaults.get(key), bool) and isinstance(value, str):
            raise ValueError(f"{key} is {value!r}; expected true or false")


def _cause(error: Exception) -> str:
    """Say why an environment could not be made, without what Gymnasium adds."""
    import gymnasium

    cause = str(error).split(" was raised from the environment creator")[0]
    if not isinstance(error, ValueError | TypeError | gymnasium.error.Error):
        cause = f"{type(error).__name__}: {cause}"
    return cause.rstrip(".")
