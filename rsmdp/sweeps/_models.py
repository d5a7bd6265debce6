"""Where a sweep's models come from, in a form that a worker in another process can use."""

import difflib
import hashlib
import importlib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec, load_env_creator

from rsmdp._core import ModelError
from rsmdp.model import MDP, KullbackLeibler, Model, ModelLike, TotalVariation, as_mdp, as_model

#: The value of an argument of a user's environment or function, which may be anything.
Parameter: TypeAlias = Any
Ball: TypeAlias = type[TotalVariation | KullbackLeibler]
ModelMaker: TypeAlias = Callable[..., ModelLike]


@dataclass(frozen=True)
class Source:
    """A model, or a way to make one from parameters."""

    maker: Model | EnvSpec | ModelMaker

    def build(self, parameters: Mapping[str, Parameter]) -> MDP:
        """Return the model for one setting of the parameters."""
        if isinstance(self.maker, Model):
            return as_model(self.maker)
        if not isinstance(self.maker, EnvSpec):
            return as_model(self.maker(**parameters))
        # The spec names its entry point, so the worker need not have registered the id.
        env = gymnasium.make(self.maker, **{"disable_env_checker": True, **parameters})
        try:
            return as_model(env)
        finally:
            env.close()


@dataclass(frozen=True)
class WithRadius:
    """Makes a source's model with a ball of the parameter ``radius``."""

    source: Source
    ball: Ball
    optimistic: bool

    def __call__(self, radius: float, **parameters: Parameter) -> MDP:
        mdp = as_mdp(self.source.build(parameters))
        if mdp.ambiguity is not None:
            raise ModelError(
                "the model has ambiguity of its own, which radii would replace. Leave out radii "
                "to keep it, or remove it with with_ambiguity(None)"
            )
        return mdp.with_ambiguity(self.ball(radius=radius), optimistic=self.optimistic)


def as_source(model: ModelLike | str | EnvSpec | ModelMaker, names: Collection[str]) -> Source:
    """Return the source of ``model``, which must take the parameters ``names``."""
    if isinstance(model, str):
        model = find_spec(model)
    elif not isinstance(model, EnvSpec) and not callable(model):
        mdp = as_model(model)
        if not names:
            return Source(mdp)
        spec = getattr(getattr(model, "unwrapped", None), "spec", None)
        if spec is None:
            raise ValueError(
                f"this model is already built, so {', '.join(names)} cannot be set; pass a "
                "Gymnasium id, or a function that takes the parameters and returns a model"
            )
        model = spec

    if isinstance(model, EnvSpec):
        creator = model.entry_point
        _check_names(load_env_creator(creator) if isinstance(creator, str) else creator, names)
    else:
        _check_names(model, names)
    return Source(model)


def find_spec(name: str) -> EnvSpec:
    """Return the spec of an id, which may follow a module to import and a colon."""
    module, _, key = name.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        return gymnasium.spec(key)
    except (gymnasium.error.Error, ImportError) as error:
        cause = str(error)
    has_catalogue = any(each.startswith("rsmdp/") for each in gymnasium.registry)
    if key.startswith("rsmdp/") and not has_catalogue:
        cause = "import rsmdp_envs first, which registers it"
    elif "." in key:
        cause = "for a file, pass read_csv(path) or load(path)"
    raise ModelError(f"cannot find the environment {name!r}: {cause}")


def digest(letter: str, *parts: object) -> str:
    """Hash arrays and text. The leading letter keeps the result from being read as a number."""
    result = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            data = np.ascontiguousarray(part).reshape(-1).view(np.uint8).data
        else:
            data = memoryview(ascii(part).encode())
        result.update(len(data).to_bytes(8, "little"))
        result.update(data)
    return letter + result.hexdigest()[:15]


def _check_names(creator: object, names: Collection[str]) -> None:
    """Refuse a parameter that would fail in every cell."""
    known = _parameter_names(creator)
    if known is None:
        return
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            guess = f"; did you mean {close[0]!r}?" if close else "."
            raise ModelError(
                f"{getattr(creator, '__name__', 'the function')} has no parameter {name!r}{guess} "
                f"It takes {', '.join(known) or 'none'}"
            )


def _parameter_names(creator: object) -> list[str] | None:
    """Return the names that it takes, or None if it may take any."""
    defaults = getattr(creator, "defaults", None)
    if callable(defaults):
        return list(defaults())
    if not callable(creator):
        return None
    try:
        parameters = inspect.signature(creator).parameters
    except (TypeError, ValueError):
        return None
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return None
    return list(parameters)
