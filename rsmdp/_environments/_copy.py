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
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rsmdp._environments._wrappers import Layer, definer, first_index, from_library, leaves_alone

# Whatever an environment holds or returns.
_Foreign: TypeAlias = Any
# As in `copy.deepcopy`: the copy of each object so far, by the id of the original.
_Memo = dict[int, _Foreign]

# A class with one of these may own more than memory, such as a window or a process.
_SIGNS_OF_RESOURCES = ("__deepcopy__", "__reduce__", "__reduce_ex__", "__del__")
# Thousands of ordinary steps take far less; this cuts short an environment that sleeps.
_PATIENCE_SECONDS = 1.0

_globals_lock = threading.RLock()


class Step(NamedTuple):
    """What a step gave.

    Attributes:
        state: None after termination, or if a vector environment may have replaced it.
        over: Whether the episode has ended for any reason, so that a reset is due.
    """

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

    def __init__(self, layers: list[Layer]) -> None:
        self.layers = copy_layers(layers)
        self._first_state = first_index(layers, "observation_space")
        self._first_action = first_index(layers, "action_space")
        self._n_envs = layers[-1].num_envs if _is_vector(layers[-1]) else None
        self._resets = 0
        self._visited: set[int] = set()
        # The attributes that have equalled every observation, each with its layer's dictionary.
        self._holders: list[tuple[dict[str, _Foreign], str]] = []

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
        if self._n_envs is not None:
            return self._step_vector(np.full(self._n_envs, action))

        observation, reward, ended, *truncation, info = self.layers[0].step(action)
        if truncation:
            truncated = bool(truncation[0])
            terminated = bool(ended)
        else:  # Before gym 0.26, one flag told of both a termination and a time limit.
            truncated = bool(info and info.get("TimeLimit.truncated"))
            terminated = bool(ended) and not truncated
        state = None if terminated else self._observe(observation)
        return Step(state, float(reward), terminated, over=terminated or truncated)

    def _step_vector(self, actions: np.ndarray) -> Step:
        observation, reward, terminated, truncated, _ = self.layers[0].step(actions)
        state = None if terminated[0] or truncated[0] else self._observe(observation)
        any_is_over = bool((terminated | truncated).any())
        return Step(state, float(reward[0]), bool(terminated[0]), any_is_over)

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

    def _observe(self, observation: _Foreign) -> int:
        """Return an observation's index, and narrow down the attributes that hold the state."""
        value = operator.index(observation if self._n_envs is None else observation[0])
        if not self._visited:
            self._holders = [(each.__dict__, name) for each in self.layers for name in vars(each)]
        self._holders = [pair for pair in self._holders if self._holds(*pair, value)]
        self._visited.add(value)
        return value - self._first_state

    def _holds(self, namespace: dict[str, _Foreign], name: str, value: int) -> bool:
        held = namespace.get(name)
        if isinstance(held, np.ndarray) and held.size == (self._n_envs or 1):
            held = held.flat[0]
        return isinstance(held, int | np.integer) and bool(held == value)


@contextmanager
def private_copy(layers: list[Layer]) -> Iterator[EnvCopy]:
    """Yield a copy, to be played `quietly`."""
    with quietly():
        yield EnvCopy(layers)


@contextmanager
def quietly() -> Iterator[None]:
    """Seed the global generators for a while, and meanwhile drop what is printed."""
    with _globals_lock, redirect_stdout(io.StringIO()):
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002 (older environments draw from it)
        try:
            random.seed(0)
            np.random.seed(0)  # noqa: NPY002
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


def _is_vector(env: Layer) -> bool:
    return any(kind.__name__ == "VectorEnv" for kind in type(env).__mro__)


def copy_layers(layers: list[Layer]) -> list[Layer]:
    """Copy each layer that can matter, attribute by attribute, with rendering turned off.

    `copy.deepcopy` alone would keep the wrappers that record, build an ``EzPickle`` anew from its
    arguments, and leave closures pointing at the original.
    """
    memo: _Memo = {}
    kept: list[Layer] = []
    for layer in reversed(layers):
        if kept and leaves_alone(layer, "step", "reset") and from_library(type(layer)):
            memo[id(layer)] = memo[id(kept[-1])]  # The layer inside it takes its place.
            continue
        _refuse_resources(layer)
        memo[id(layer)] = object.__new__(type(layer))
        kept.append(layer)

    for layer in kept:
        attributes = memo[id(layer)].__dict__
        for name, value in vars(layer).items():
            attributes[name] = _copy_attribute(name, value, memo)
    return [memo[id(layer)] for layer in layers]


def _refuse_resources(layer: Layer) -> None:
    for name in _SIGNS_OF_RESOURCES:
        kind = definer(layer, name)
        if kind is None or kind is object:
            continue
        if kind.__name__ not in ("VectorEnv", "VectorWrapper"):
            raise TypeError(f"{type(layer).__name__} has its own {name}")


def _copy_attribute(name: str, value: _Foreign, memo: _Memo) -> _Foreign:
    if name == "render_mode" or type(value).__module__.startswith("pygame"):
        return None
    if name == "P" and type(value) in (dict, list) and id(value) not in memo:
        with suppress(Exception):  # For a transition table it is many times faster than deepcopy.
            memo[id(value)] = pickle.loads(pickle.dumps(value))
    return _deep_copy(value, memo)


def _deep_copy(value: _Foreign, memo: _Memo) -> _Foreign:
    """Like `copy.deepcopy`, but also copy functions, and methods such as a list's ``append``."""
    if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, list | set | deque):
        return getattr(copy.deepcopy(value.__self__, memo), value.__name__)
    if isinstance(value, ModuleType):
        return value
    if isinstance(value, FunctionType):
        return _copy_function(value, memo)
    return copy.deepcopy(value, memo)


def _copy_function(function: FunctionType, memo: _Memo) -> FunctionType:
    """Return a function with its own copies of the variables that it names."""
    if id(function) in memo:
        return memo[id(function)]
    scope = dict(function.__globals__)
    old_cells = function.__closure__ or ()
    new_cells = tuple(CellType() for _ in old_cells)
    copied = FunctionType(function.__code__, scope, closure=new_cells)
    memo[id(function)] = copied  # Before its variables, which may lead back to it.

    copied.__defaults__ = tuple(_deep_copy(each, memo) for each in function.__defaults__ or ())
    copied.__kwdefaults__ = copy.deepcopy(function.__kwdefaults__, memo)
    for new, old in zip(new_cells, old_cells, strict=True):
        new.cell_contents = _deep_copy(old.cell_contents, memo)
    for name in scope.keys() & function.__code__.co_names:
        value = scope[name]
        is_imported = isinstance(value, FunctionType) and value.__module__ != copied.__module__
        if not is_imported:
            scope[name] = _deep_copy(value, memo)
    return copied
