"""What an agent is shown: a state's variables, and beside them the time and the reward so far."""

from contextlib import suppress
from typing import TypeAlias

import numpy as np
from gymnasium import ObservationWrapper, spaces
from gymnasium.vector import VectorObservationWrapper
from numpy.typing import ArrayLike, NDArray

from rsmdp._core import Floats, Ints, ModelError, check_count, check_discount
from rsmdp._environments import Layer, leaves_alone
from rsmdp._labels import is_numeric, variable_columns
from rsmdp.model import MDP, Model, table_of

#: Observations, one to a row, in the precision that neural networks take.
Features: TypeAlias = NDArray[np.float32]

# Stands for no bound, since Gymnasium's checker warns of an infinite one.
_UNBOUNDED = float(np.finfo(np.float32).max)
# The bounds of the reward so far are widened by this share, for its rounding.
_MARGIN = 1e-5


class StateFeatures:
    """Turns indices into features: a variable's value if it is a number, and else one-hot.

    Attributes:
        space: The box that holds the features of any state.
        names: The name of each feature.
    """

    def __init__(self, index_space: object, layers: list[Layer]) -> None:
        if not isinstance(index_space, spaces.Discrete):
            raise ValueError(
                f"the observation space is {index_space}; FeatureObservation needs the indices of "
                "states, so put it inside any other observation wrapper"
            )
        self._first_state = int(index_space.start)
        self.names: tuple[str, ...] = ()
        # For each variable, the position and the value of its one feature that may not be 0.
        positions = []
        values = []
        for name, column in _variables(int(index_space.n), layers).items():
            if _holds_numbers(column):
                positions.append(np.full(len(column), len(self.names)))
                values.append(column)
                self.names += (name,)
                continue
            codes = {label: code for code, label in enumerate(dict.fromkeys(column))}
            positions.append(np.array([len(self.names) + codes[label] for label in column]))
            values.append(np.ones(len(column)))
            self.names += tuple(f"{name}={label}" for label in codes)
        self._positions = np.column_stack(positions)
        self._values = np.column_stack(values).astype(np.float32)
        self.space = self._box()

    def __call__(self, observations: ArrayLike) -> Features:
        """Return the features of each of a vector of indices."""
        states = np.asarray(observations) - self._first_state
        features = np.zeros((len(states), len(self.names)), np.float32)
        features[np.arange(len(states))[:, None], self._positions[states]] = self._values[states]
        return features

    def _box(self) -> spaces.Box:
        low = np.zeros(len(self.names))
        high = np.ones(len(self.names))
        for positions, values in zip(self._positions.T, self._values.T, strict=True):
            least = values.min()
            most = values.max()
            if least == most:  # It is one-hot, or constant: Gymnasium warns of equal bounds.
                least = min(least, 0)
                most = max(most, 1)
            low[positions] = least
            high[positions] = most
        return _box(low, high)


def _variables(n_states: int, layers: list[Layer]) -> dict[str, np.ndarray]:
    """Return the value of each variable in each state. Without any, each state is a category."""
    *wrappers, bare = layers
    model: Layer = getattr(bare, "mdp", None)
    shows_states = isinstance(model, Model) and not any(map(_changes_observations, wrappers))
    if shows_states and model.state_variables and model.n_states == n_states:
        return variable_columns(model.state_labels, model.state_variables)
    return {"state": np.arange(n_states).astype(str).astype(object)}


def _changes_observations(wrapper: Layer) -> bool:
    return isinstance(wrapper, ObservationWrapper | VectorObservationWrapper)


def _holds_numbers(column: np.ndarray) -> bool:
    """Whether all its values are single numbers that fit a float32."""
    if column.dtype != object:
        return bool((np.abs(column.astype(float)) <= _UNBOUNDED).all())
    return all(
        is_numeric(value) and not isinstance(value, tuple) and abs(value) <= _UNBOUNDED
        for value in column
    )


class ReturnFeatures:
    """Puts the time and the reward so far after the features of an observation.

    Attributes:
        horizon: The number of steps in an episode, or None for no limit.
        discount: The discount of the reward so far.
        space: The box that holds the results.
        names: The name of each of their entries.
    """

    def __init__(
        self, inner_space: spaces.Space, layers: list[Layer], horizon: int | None, discount: float
    ) -> None:
        self.horizon = None if horizon is None else check_count("horizon", horizon, 1)
        self.discount = check_discount(discount)
        self._inner_space = inner_space
        self._of_states = None
        if isinstance(inner_space, spaces.Discrete):
            self._of_states = StateFeatures(inner_space, layers)
            inner = self._of_states.space
            names = self._of_states.names
        else:
            inner = _flat_box(inner_space)
            names = _feature_names(layers, len(inner.low))

        least, most = self._reach_of_rewards(layers)
        self.space = _box(
            np.append(inner.low, [0, least]),
            np.append(inner.high, [self.horizon or _UNBOUNDED, most]),
        )
        self.names = (*names, "time", "accumulated")

    def __call__(
        self, observations: ArrayLike | list[object], time: int | Ints, accumulated: float | Floats
    ) -> Features:
        """Return a row for each of a sequence of observations."""
        if self._of_states is not None:
            inner = self._of_states(np.asarray(observations))
        elif isinstance(self._inner_space, spaces.Box):
            inner = np.reshape(np.asarray(observations), (-1, len(self.names) - 2))
        else:
            assert isinstance(observations, list)
            inner = np.array([spaces.flatten(self._inner_space, each) for each in observations])

        features = np.empty((len(inner), len(self.names)), np.float32)
        features[:, :-2] = inner
        features[:, -2] = time
        features[:, -1] = accumulated
        return features

    def _reach_of_rewards(self, layers: list[Layer]) -> tuple[float, float]:
        """Return numbers between which the reward so far stays."""
        length = np.inf if self.discount == 1 else 1 / (1 - self.discount)
        length = min(length, self.horizon or np.inf)
        rewards = _reward_range(layers)
        if rewards is None or length == np.inf:
            return -_UNBOUNDED, _UNBOUNDED
        least, most = (length * reward * (1 + _MARGIN) for reward in rewards)
        return min(least, 0.0), max(most, 1.0)


def _reward_range(layers: list[Layer]) -> tuple[float, float] | None:
    """Return the least and the greatest reward, if the environment's table is known to hold."""
    for wrapper in layers[:-1]:
        is_ours = type(wrapper).__module__.startswith("rsmdp.")
        if not (is_ours or leaves_alone(wrapper, "step")):
            return None
    with suppress(ModelError):
        return table_of(MDP.from_env(layers[-1], check=False)).reward_range
    return None


def _flat_box(space: spaces.Space) -> spaces.Box:
    flat = spaces.flatten_space(space) if space.is_np_flattenable else None
    if not isinstance(flat, spaces.Box):
        raise ValueError(f"the observation space is {space}, which has no fixed list of features")
    return flat


def _feature_names(layers: list[Layer], count: int) -> tuple[str, ...]:
    """Return the names that the outermost observation wrapper gives, or else numbered ones."""
    for layer in layers:
        if _changes_observations(layer):
            names = getattr(layer, "feature_names", ())
            if len(names) == count:
                return tuple(names)
            break
    return tuple(f"feature {position}" for position in range(count))


def _box(low: Floats, high: Floats) -> spaces.Box:
    low, high = np.clip([low, high], -_UNBOUNDED, _UNBOUNDED).astype(np.float32)
    return spaces.Box(low, high, dtype=np.float32)
