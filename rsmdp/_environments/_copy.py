"""A private copy of an environment, to reset and step without its owner noticing."""

import copy
import io
import operator
import pickle
import random
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from types import BuiltinMethodType, CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from rsmdp._environments._wrappers import definer, first_index, from_library, leaves_alone

# Thousands of ordinary steps take far less; this cuts short an environment that sleeps.
_PATIENCE_SECONDS = 1.0

_globals_lock = threading.RLock()


class Step(NamedTuple):
    """What a step gave. ``state`` is None if a vector environment may have replaced it."""

    state: int | None
    reward: float
    terminated: bool
    over: bool


class EnvCopy:
    """One interface, in indices from 0, to a single, a vector or an older gym environment.

    All the copies of a vector environment get the same action, and the first is watched. The
    methods run foreign code, and so may raise anything.

    Attributes:
        layers: The copy of each layer.
    """

    def __init__(self, layers: list[Any]) -> None:
        self.layers = _copy_layers(layers)
        self._first_state = first_index(layers, "observation_space")
        self._first_action = first_index(layers, "action_space")
        self._copies = layers[-1].num_envs if _is_vector(layers[-1]) else None
        self._resets = 0
        self._visited: set[int] = set()
        # The attributes that have equalled every observation, each with its layer's dictionary.
        self._holders: list[tuple[dict[str, Any], str]] = []

    def rounds(self, count: int) -> Iterator[int]:
        """Count up to ``count``, or for as long as a caller can be expected to wait."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for number in range(count):
            yield number
            if time.monotonic() > deadline:
                return

    def reset(self) -> int:
        """Start an episode with the next seed, and return its state."""
        env = self.layers[0]
        self._resets += 1
        try:
            result = env.reset(seed=self._resets)
        except TypeError:  # Before gym 0.22, a method took the seed.
            with suppress(AttributeError):
                env.seed(self._resets)
            result = env.reset()
        has_info = isinstance(result, tuple) and isinstance(result[-1], dict | list)
        return self._observe(result[0] if has_info else result)

    def step(self, action: int) -> Step:
        """Take an action."""
        action += self._first_action
        given = action if self._copies is None else np.full(self._copies, action)
        observation, reward, ended, *rest, info = self.layers[0].step(given)
        if self._copies is not None:
            state = None if ended[0] or rest[0][0] else self._observe(observation)
            return Step(state, float(reward[0]), bool(ended[0]), bool((ended | rest[0]).any()))
        # Before gym 0.26, one flag told of both a termination and a time limit.
        truncated = rest[0] if rest else bool(info and info.get("TimeLimit.truncated"))
        terminated = bool(ended and (rest or not truncated))
        state = None if terminated else self._observe(observation)
        return Step(state, float(reward), terminated, bool(ended or truncated))

    @property
    def can_move(self) -> bool:
        """Whether the episodes so far have shown which attributes hold the state."""
        return len(self._visited) > 1 and bool(self._holders)

    def move(self, state: int) -> None:
        """Set the attributes that hold the state. Callers must check that nothing else does."""
        value = state + self._first_state
        for namespace, name in self._holders:
            old = namespace[name]
            namespace[name] = np.full_like(old, value) if isinstance(old, np.ndarray) else value

    def _observe(self, observation: Any) -> int:
        value = operator.index(observation if self._copies is None else observation[0])
        if not self._visited:
            self._holders = [(vars(each), name) for each in self.layers for name in vars(each)]
        self._holders = [pair for pair in self._holders if self._holds(*pair, value)]
        self._visited.add(value)
        return value - self._first_state

    def _holds(self, namespace: dict[str, Any], name: str, value: int) -> bool:
        held = namespace.get(name)
        if isinstance(held, np.ndarray) and held.size == (self._copies or 1):
            held = held.flat[0]
        return isinstance(held, int | np.integer) and bool(held == value)


@contextmanager
def private_copy(layers: list[Any]) -> Iterator[EnvCopy]:
    """Yield a copy. Meanwhile the global generators are seeded, and what is printed is dropped."""
    with _globals_lock, redirect_stdout(io.StringIO()):
        states = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            random.seed(0)
            np.random.seed(0)  # noqa: NPY002
            yield EnvCopy(layers)
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


def _is_vector(env: Any) -> bool:
    return any(kind.__name__ == "VectorEnv" for kind in type(env).__mro__)


def _copy_layers(layers: list[Any]) -> list[Any]:
    """Copy each layer that can matter, attribute by attribute, with rendering turned off.

    `copy.deepcopy` alone would keep the wrappers that record, build an ``EzPickle`` anew from its
    arguments, and leave closures pointing at the original.
    """
    memo: dict[int, Any] = {}
    kept: list[Any] = []
    for layer in reversed(layers):
        if kept and leaves_alone(layer, "step", "reset") and from_library(type(layer)):
            memo[id(layer)] = memo[id(kept[-1])]
            continue
        for name in ("__deepcopy__", "__reduce__", "__reduce_ex__", "__del__"):
            kind = definer(layer, name)  # With one of these, it may own more than memory.
            if kind not in (None, object) and kind.__name__ not in ("VectorEnv", "VectorWrapper"):
                raise TypeError(f"{type(layer).__name__} has its own {name}")
        memo[id(layer)] = object.__new__(type(layer))
        kept.append(layer)
    for layer in kept:
        for name, value in vars(layer).items():
            if name == "render_mode" or type(value).__module__.startswith("pygame"):
                value = None
            elif name == "P" and type(value) in (dict, list) and id(value) not in memo:
                with suppress(Exception):  # Many times faster than deepcopy.
                    memo[id(value)] = pickle.loads(pickle.dumps(value))
            vars(memo[id(layer)])[name] = _copied(value, memo)
    return [memo[id(layer)] for layer in layers]


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """Return a deep copy; that of a function has copies of the variables that it names."""
    if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, list | set | deque):
        return getattr(copy.deepcopy(value.__self__, memo), value.__name__)
    if isinstance(value, ModuleType):
        return value
    if not isinstance(value, FunctionType):
        return copy.deepcopy(value, memo)
    if id(value) not in memo:
        scope, cells = dict(value.__globals__), value.__closure__ or ()
        closure = tuple(CellType() for _ in cells)
        twin = memo[id(value)] = FunctionType(value.__code__, scope, closure=closure)
        twin.__defaults__ = tuple(_copied(each, memo) for each in value.__defaults__ or ())
        twin.__kwdefaults__ = copy.deepcopy(value.__kwdefaults__, memo)
        for new, old in zip(closure, cells, strict=True):
            new.cell_contents = _copied(old.cell_contents, memo)
        for name in scope.keys() & value.__code__.co_names:
            if (
                not isinstance(scope[name], FunctionType)
                or scope[name].__module__ == twin.__module__
            ):
                scope[name] = _copied(scope[name], memo)
    return memo[id(value)]
