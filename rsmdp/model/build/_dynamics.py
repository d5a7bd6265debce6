"""Evaluate a vectorised function of states, actions and noise on a chunk of a model's rows."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Bools, Floats, Ints, ModelError, bad_probability
from rsmdp._labels import Names
from rsmdp.model._checks import MAX_REWARD, bad_reward
from rsmdp.model._costs import check_cost_name
from rsmdp.model.build._merging import merge_rows
from rsmdp.model.build._noise import Noise
from rsmdp.model.build._variables import Grid, Values

# Outcomes evaluated at a time: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 1 << 17
_RESULT = "({variable: its next values}, reward) or ({...}, reward, terminated)"


class Chunk(NamedTuple):
    """Consecutive rows. The first three have an entry for each row, the rest for each outcome."""

    state: Ints
    action: Ints
    counts: Ints
    successor: Ints
    probability: Floats
    paid: Floats
    ended: Bools
    cut_share: Floats
    #: The names of the further costs, which are the rows of ``paid`` after the reward.
    cost_names: list[str]


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The checked arguments of `MDP.from_dynamics`."""

    function: Callable[..., Any]
    states: Grid
    actions: Grid
    noise: list[Noise]
    available: Callable[..., Any] | None
    merge: bool
    names: Names

    @cached_property
    def noise_shape(self) -> tuple[int, ...]:
        return tuple(len(each.values) for each in self.noise)

    @cached_property
    def _at_cut(self) -> Bools:
        marked = np.zeros((1, *self.noise_shape), bool)
        for axis, each in enumerate(self.noise, 1):
            marked |= self._along(each.at_cut, axis)
        return marked.ravel()

    def _along(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Axis 0 runs over rows. Each noise variable has an axis of its own after that."""
        return values.reshape([-1 if k == axis else 1 for k in range(1 + len(self.noise))])

    def chunks(self, start: int, stop: int) -> Iterator[Chunk]:
        """Yield the rows of the states from ``start`` to ``stop``."""
        states_at_once = max(_CHUNK // self.actions.size, 1)
        rows_at_once = max(_CHUNK // math.prod(self.noise_shape), 1)
        for first in range(start, stop, states_at_once):
            state, action = self.pairs(np.arange(first, min(first + states_at_once, stop)))
            for k in range(0, len(state), rows_at_once):
                part = slice(k, k + rows_at_once)
                yield _Evaluation(self, state[part], action[part]).chunk()

    def pairs(self, states: Ints) -> tuple[Ints, Ints]:
        """Return each of these states with each action that it offers."""
        shape = (len(states), self.actions.size)
        offered: Any = True
        if self.available is not None:
            s, a = self.states.at(states[:, None]), self.actions.at(np.arange(shape[1])[None])
            offered = _fitted(
                "available", _called("available", self.available, s, a), shape, "biu", "booleans"
            )
        offered = np.broadcast_to(offered, shape)
        if not (some := offered.any(axis=1)).all():
            place = self.names.state(int(states[np.argmin(some)]))
            raise ModelError(f"{place} has no available action; every state needs one")
        state, action = np.nonzero(offered)
        return states[state], action


class _Evaluation:
    """One call of the function, on arrays that broadcast to (rows, values of each noise...)."""

    def __init__(self, dynamics: Dynamics, state: Ints, action: Ints) -> None:
        self._dynamics, self._state, self._action = dynamics, state, action
        self._shape = (len(state), *dynamics.noise_shape)
        self._probability = np.ones(1)
        for axis, each in enumerate(dynamics.noise, 1):
            self._probability = self._probability * self._probabilities(each, axis)

    def _arguments(self) -> tuple[Values, Values, Values]:
        """They are new each time, so the user's functions may change them."""
        dynamics, along = self._dynamics, self._dynamics._along
        w = {each.name: along(each.values.copy(), k) for k, each in enumerate(dynamics.noise, 1)}
        s = dynamics.states.at(along(self._state, 0))
        return s, dynamics.actions.at(along(self._action, 0)), Values(**w)

    def _probabilities(self, noise: Noise, axis: int) -> Floats:
        if not callable(noise.probabilities):
            return self._dynamics._along(noise.probabilities, axis)
        name = f"the probability of {noise.name}"
        given = _fitted(name, _called(name, noise.probabilities, *self._arguments()), self._shape)
        given = given * self._dynamics._along(np.ones(len(noise.values)), axis)
        if (at := self._first(~((given >= 0) & (given < np.inf)))) is not None:
            raise self._error(at, f"for {noise.name}, {bad_probability(self._value(given, at))}")
        totals = given.sum(axis, keepdims=True)
        if (at := self._first(np.abs(totals - 1) > SUM_TOLERANCE)) is not None:
            total = self._value(totals, at)
            raise self._error(at, f"the probabilities of {noise.name} sum to {total:.9g}, not 1")
        return given

    def chunk(self) -> Chunk:
        dynamics, shape = self._dynamics, self._shape
        result = _called("dynamics", dynamics.function, *self._arguments())
        costs: Mapping[str, Any] = {}
        if isinstance(result, tuple | list) and len(result) > 2 and isinstance(result[-1], Mapping):
            *result, costs = result
        if not (isinstance(result, tuple | list) and 2 <= len(result) <= 3):
            raise ModelError(f"dynamics returned {type(result).__name__}; expected {_RESULT}")
        after, reward, ended = (*result, False)[:3]
        ended = _fitted("terminated", ended, shape, "biu", "booleans") != 0
        amounts = {"the reward": reward} | {
            f"the cost {check_cost_name(name)}": each for name, each in costs.items()
        }
        paid = np.empty((len(amounts), *shape))
        for row, (name, given) in zip(paid, amounts.items(), strict=True):
            amount = _fitted(name, given, shape)
            if (at := self._first_possible(~(np.abs(amount) <= MAX_REWARD))) is not None:
                raise self._error(
                    at, bad_reward(self._value(amount, at)).replace("the reward", name)
                )
            is_negated = dynamics.names.minimize and name == "the reward"
            row[...] = 0.0 - amount if is_negated else amount + 0.0
        successor = self._flat(self._successors(after, ended), np.int32)
        paid, ended = paid.reshape(len(paid), -1), self._flat(ended, bool)
        chances = self._flat(self._probability, float)
        counts, kept, total, cut = merge_rows(
            successor, ended, paid, chances, dynamics._at_cut, dynamics.merge
        )
        outcomes = successor[kept], total, paid[:, kept], ended[kept], cut / total
        return Chunk(self._state, self._action, counts, *outcomes, list(costs))

    def _successors(self, after: Any, ended: Bools) -> Ints:
        """A terminating outcome may leave the grid, since nothing follows it. It then stays put."""
        grid = self._dynamics.states
        if not isinstance(after, Mapping) and len(grid.names) == 1:
            after = {grid.names[0]: after}
        if not isinstance(after, Mapping) or after.keys() != set(grid.names):
            found = (
                ", ".join(map(str, after)) if isinstance(after, Mapping) else type(after).__name__
            )
            raise ModelError(
                f"dynamics must return the next value of each state variable "
                f"({', '.join(grid.names)}), by name, but it returned {found or 'none'}"
            )
        index: Any = 0
        outside: Any = np.False_
        for variable in grid.variables:
            name = f"the next {variable.name}"
            values = _fitted(name, after[variable.name], self._shape, "biufUO", "its values")
            places = variable.places(values)
            if (lost := places < 0).any():
                if (at := self._first_possible(lost & ~ended)) is not None:
                    raise self._error(
                        at,
                        f"{name} is {self._value(values, at)!r}, which is not on its grid "
                        f"({variable.describe()}). Clip or round it, widen the grid, or make the "
                        "action unavailable",
                    )
                outside = outside | lost
            index = index * len(variable.values) + places
        return (
            np.where(outside, self._dynamics._along(self._state, 0), index)
            if outside.any()
            else index
        )

    def _flat(self, values: Any, dtype: Any) -> np.ndarray:
        flat = np.empty(self._shape, dtype)
        flat[...] = values
        return flat.reshape(-1)

    def _first(self, marked: Any) -> tuple[int, ...] | None:
        if not marked.any():
            return None
        return np.unravel_index(np.broadcast_to(marked, self._shape).argmax(), self._shape)  # type: ignore[return-value]

    def _first_possible(self, marked: Any) -> tuple[int, ...] | None:
        return self._first(marked & (self._probability > 0)) if marked.any() else None

    def _value(self, values: np.ndarray, at: tuple[int, ...]) -> Any:
        return np.broadcast_to(values, self._shape).item(at)

    def _error(self, at: tuple[int, ...], cause: str) -> ModelError:
        dynamics = self._dynamics
        place = dynamics.names.pair(self._state[at[0]], self._action[at[0]])
        for each, k in zip(dynamics.noise, at[1:], strict=True):
            place += f", {each.name}={each.values.item(k)!r}"
        return ModelError(f"{place}: {cause}")


def _called(name: str, function: Callable[..., Any], *arguments: Values) -> Any:
    try:
        return function(*arguments)
    except MemoryError:
        raise
    except Exception as error:
        advice = (
            ". Its arguments are arrays: use numpy.maximum for max, numpy.where for if, and & for "
            "and"
        ) * ("truth value" in str(error) or "scalar" in str(error))
        raise ModelError(f"{name} raised {error!r:.200}{advice}") from error


def _fitted(
    name: str, given: Any, shape: tuple[int, ...], kinds: str = "biuf", expected: str = "numbers"
) -> Any:
    """Return what a user's function gave as an array that broadcasts to ``shape``."""
    array = np.asarray(given)
    if array.dtype.kind not in kinds:
        raise ModelError(f"{name} holds values of type {array.dtype}; expected {expected}")
    # Fewer dimensions would broadcast too, but along the wrong axes.
    fits = array.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(array.shape, shape, strict=True)
    )
    if array.size != 1 and not fits:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not fit the arguments' {shape}. Use "
            "functions that work entry by entry, such as numpy.minimum and numpy.where"
        )
    return array if fits else array.reshape([1] * len(shape))
