"""The arguments of `MDP.from_dynamics` and `MDP.from_stages`, and the calling of the functions."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmdp._core import MAX_ACTIONS, MAX_OUTCOMES, Bools, Ints, ModelError
from rsmdp._labels import Label, Names
from rsmdp.model._checks import check_labels, in_own_terms
from rsmdp.model.build._noise import Noise, read_noise
from rsmdp.model.build._variables import Grid, Values

#: At some 3·10⁷ a second, this many evaluated outcomes take an hour.
MAX_EVALUATED = 10**11
#: What may be done with a next value that is not on its grid, other than refuse it.
SPLIT = "split"
NEAREST = "nearest"
# Outcomes evaluated at a time: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 1 << 17
# Most variables that may be split stay on their grids, so a chunk leaves room for only so many.
_EXPECTED_SPLITS = 4


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The checked arguments of `MDP.from_dynamics`.

    Attributes:
        function: Gives the next state and the reward for the arrays ``(s, a, w)``: the variables
            of the state, of the action and of the noise. As ``chance``, it takes ``(p, w)``.
        stage: What the user calls that function.
        noise: The random variables.
        available: Gives, for ``(s, a)``, whether the state offers the action. None if all do.
        merge: Whether outcomes of a row that differ only in their probability become one.
        off_grid: `SPLIT` or `NEAREST`, for the state variables that may leave their grids.
    """

    function: Callable[..., object]
    stage: str
    states: Grid
    actions: Grid
    noise: list[Noise]
    available: Callable[[Values, Values], object] | None
    merge: bool
    off_grid: Mapping[str, str]
    names: Names

    @cached_property
    def noise_shape(self) -> tuple[int, ...]:
        """The number of values of each noise variable."""
        return tuple(len(each.values) for each in self.noise)

    @property
    def noise_size(self) -> int:
        """The number of combinations of their values."""
        return math.prod(self.noise_shape)

    @property
    def most_outcomes_of_a_row(self) -> int:
        """Each variable that is split may double them."""
        return self.noise_size << self._n_splittable

    @property
    def _n_splittable(self) -> int:
        return list(self.off_grid.values()).count(SPLIT)

    @property
    def states_at_once(self) -> int:
        """For how many states ``available`` is called at a time."""
        return max(_CHUNK // self.actions.size, 1)

    @property
    def rows_at_once(self) -> int:
        """For how many rows the function is called at a time."""
        return max(_CHUNK // (self.noise_size << min(self._n_splittable, _EXPECTED_SPLITS)), 1)

    @cached_property
    def noise_at_cut(self) -> Bools:
        """For each combination, whether any value in it stands for a tail that was cut off."""
        at_cut = np.zeros((1, *self.noise_shape), bool)
        for axis, each in enumerate(self.noise, 1):
            at_cut |= self.along_axis(each.at_cut, axis)
        return at_cut.ravel()

    def along_axis(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Shape a vector for broadcasting: axis 0 runs over rows, axis k over the kth noise."""
        shape = [1] * (1 + len(self.noise))
        shape[axis] = -1
        return values.reshape(shape)

    def available_rows(self, states: Ints) -> tuple[Ints, Ints]:
        """Return the state and the action of each row that these states have."""
        shape = (len(states), self.actions.size)
        offered = np.ones((1, 1), bool)
        if self.available is not None:
            s = self.states.values_at(states[:, None])
            a = self.actions.values_at(np.arange(self.actions.size)[None])
            returned = call_vectorised("available", self.available, s, a)
            offered = broadcastable("available", returned, shape, BOOLEANS)
        offered = np.broadcast_to(offered, shape)

        has_action = offered.any(axis=1)
        if not has_action.all():
            place = self.names.state(int(states[np.argmin(has_action)]))
            raise ModelError(f"{place} has no available action; every state needs one")
        position, action = np.nonzero(offered)
        return states[position], action


def evaluated_in_a_state(dynamics: Dynamics) -> int:
    """Return the most outcomes that one state has before any are dropped or merged."""
    return dynamics.actions.size * dynamics.most_outcomes_of_a_row


class Arguments(NamedTuple):
    """What `MDP.from_dynamics` and `MDP.from_stages` both take, not yet checked."""

    states: object
    actions: object
    noise: object
    available: object
    cuts: object
    points: object
    off_grid: object
    merge: bool
    action_labels: Iterable[Label] | None
    minimize: bool


def read_dynamics(function: object, given: Arguments) -> Dynamics:
    """Check the arguments of `MDP.from_dynamics`, without calling the functions."""
    if not callable(function):
        raise ModelError(f"dynamics must be a function of (s, a, w), not {function!r:.60}")
    dynamics = _read(function, "dynamics", given)
    check_evaluations(dynamics)
    return dynamics


def read_stages(decide: object, chance: object, given: Arguments) -> Dynamics:
    """Check the arguments of `MDP.from_stages`, and return the dynamics of ``chance``."""
    if not callable(decide):
        raise ModelError(f"decide must be a function of (s, a), not {decide!r:.60}")
    if not callable(chance):
        raise ModelError(f"chance must be a function of (p, w), not {chance!r:.60}")
    return _read(chance, "chance", given)


def _read(function: Callable[..., object], stage: str, given: Arguments) -> Dynamics:
    available = given.available
    if not (available is None or callable(available)):
        raise ModelError(f"available must be a function of (s, a), not {available!r:.60}")
    states = Grid.of(given.states, "states", MAX_OUTCOMES)
    actions = Grid.of(given.actions, "actions", MAX_ACTIONS)
    return Dynamics(
        function=function,
        stage=stage,
        states=states,
        actions=actions,
        names=_names(states, actions, given.action_labels, given.minimize),
        noise=read_noise(given.noise, given.cuts, given.points),
        available=available,
        merge=bool(given.merge),
        off_grid=_read_off_grid(given.off_grid, states),
    )


def check_evaluations(dynamics: Dynamics) -> None:
    """Refuse to call the function for hours."""
    n_states = dynamics.states.size
    count = n_states * dynamics.actions.size * dynamics.noise_size
    if count > MAX_EVALUATED:
        raise ModelError(
            f"{n_states:,} states, {dynamics.actions.size:,} actions and "
            f"{dynamics.noise_size:,} values of the noise make {count:,} outcomes to evaluate; "
            f"the limit is {MAX_EVALUATED:,}"
        )


def _read_off_grid(given: object, states: Grid) -> dict[str, str]:
    """Read one choice for all the numeric variables, or a mapping with one for some of them."""
    if given is None:
        return {}
    choices = given.values() if isinstance(given, Mapping) else [given]
    for choice in choices:
        if not (isinstance(choice, str) and choice in (SPLIT, NEAREST)):
            raise ModelError(f"off_grid must be {SPLIT!r}, {NEAREST!r} or None, not {choice!r:.60}")

    numeric = [each.name for each in states.variables if not each.is_text]
    if not isinstance(given, Mapping):
        return dict.fromkeys(numeric, str(given))
    for name in given:
        if name not in numeric:
            raise ModelError(
                f"off_grid has {name!r:.60}, which is not a numeric state variable; those are "
                f"{', '.join(numeric) or 'none'}"
            )
    return dict(given)


def _names(
    states: Grid, actions: Grid, action_labels: Iterable[Label] | None, minimize: bool
) -> Names:
    """Label states by their variables' values, and actions too unless the user labels them."""
    if action_labels is None:
        names = Names(states.labels, actions.labels)
        return in_own_terms(names, states.names, actions.names, minimize)
    names = Names(states.labels, check_labels(action_labels, actions.size, "action_labels"))
    return in_own_terms(names, states.names, None, minimize)


class Contents(NamedTuple):
    """What an array may hold: NumPy's letters for the kinds of type, and the same in words."""

    dtype_kinds: str
    in_words: str


NUMBERS = Contents("biuf", "numbers")
BOOLEANS = Contents("biu", "booleans")
VARIABLE_VALUES = Contents("biufUO", "its values")


def call_vectorised(name: str, function: Callable[..., object], *arguments: Values) -> object:
    """Call a user's function, and turn what it raises into an error that names it."""
    try:
        return function(*arguments)
    except MemoryError:
        raise
    except Exception as error:
        message = f"{name} raised {error!r:.200}"
        if "truth value" in str(error) or "scalar" in str(error):
            message += (
                ". Its arguments are arrays: use numpy.maximum for max, numpy.where for if, and & "
                "for and"
            )
        elif _has_other_parameters(error):
            message += f". It is called with {_in_words(arguments)}"
        raise ModelError(message) from error


def _has_other_parameters(error: Exception) -> bool:
    """Whether the call itself failed, before the function began."""
    trace = error.__traceback__
    return isinstance(error, TypeError) and trace is not None and trace.tb_next is None


def _in_words(arguments: tuple[Values, ...]) -> str:
    """Say how many arguments there are, and which variables each holds."""
    holdings = (", ".join(vars(each)) or "nothing" for each in arguments)
    return f"{len(arguments)} arguments, which hold " + " and ".join(f"({x})" for x in holdings)


def broadcastable(
    name: str, returned: object, shape: tuple[int, ...], contents: Contents = NUMBERS
) -> np.ndarray:
    """Return what a user's function gave as an array that broadcasts to ``shape``."""
    array = np.asarray(returned)
    if array.dtype.kind not in contents.dtype_kinds:
        raise ModelError(f"{name} holds values of type {array.dtype}; expected {contents.in_words}")
    if array.size == 1:
        return array.reshape([1] * len(shape))

    # Fewer dimensions would broadcast too, but along the wrong axes.
    fits = array.ndim == len(shape) and all(
        found in (1, full) for found, full in zip(array.shape, shape, strict=True)
    )
    if not fits:
        raise ModelError(
            f"{name} has shape {array.shape}, which does not fit the arguments' {shape}. Use "
            "functions that work entry by entry, such as numpy.minimum and numpy.where"
        )
    return array
