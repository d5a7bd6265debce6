"""Turn dynamics into outcomes, a chunk of rows at a time.

A row is a state with one of its actions. Each combination of the noise's values gives it one
outcome. The user's function is called once for a chunk, on arrays that broadcast to the shape
(rows, values of the first noise variable, values of the second, ...).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmdp._core import SUM_TOLERANCE, Bools, Floats, Ints, ModelError, bad_probability
from rsmdp._labels import Label
from rsmdp.model._checks import MAX_REWARD, bad_reward
from rsmdp.model._costs import check_cost_name
from rsmdp.model.build._dynamics import (
    BOOLEANS,
    VARIABLE_VALUES,
    Dynamics,
    broadcastable,
    call_vectorised,
)
from rsmdp.model.build._noise import Noise
from rsmdp.model.build._ordering import merge_rows
from rsmdp.model.build._variables import OFF_GRID, Grid, Values

# Outcomes evaluated at a time: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 1 << 17
_EXPECTED_RESULT = "({variable: its next values}, reward) or ({...}, reward, terminated)"

# The index of one outcome: its row in the chunk, and then its value of each noise variable.
_Index = tuple[int, ...]


class Chunk(NamedTuple):
    """The outcomes of consecutive rows.

    ``state``, ``action`` and ``counts`` have an entry for each row; the rest, for each outcome.

    Attributes:
        counts: The number of outcomes that the row has.
        costs: The further costs, by name.
        cut_share: The share of the outcome's probability that lies at a cut of the noise.
    """

    state: Ints
    action: Ints
    counts: Ints
    successor: Ints
    probability: Floats
    reward: Floats
    costs: dict[str, Floats]
    terminated: Bools
    cut_share: Floats

    def row_rewards(self) -> Floats | None:
        """Return each row's reward, or None if the outcomes of some row pay differently."""
        last_of_row = self.reward[np.cumsum(self.counts) - 1]
        is_constant = (np.repeat(last_of_row, self.counts) == self.reward).all()
        return last_of_row if is_constant else None


def evaluate_states(dynamics: Dynamics, start: int, stop: int) -> Iterator[Chunk]:
    """Yield the outcomes of the states from ``start`` to ``stop``."""
    states_at_once = max(_CHUNK // dynamics.actions.size, 1)
    rows_at_once = max(_CHUNK // dynamics.noise_size, 1)
    for first_state in range(start, stop, states_at_once):
        states = np.arange(first_state, min(first_state + states_at_once, stop))
        state, action = dynamics.available_rows(states)
        for first_row in range(0, len(state), rows_at_once):
            part = slice(first_row, first_row + rows_at_once)
            yield _evaluate(_Rows(dynamics, state[part], action[part]))


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of one chunk. They give the user's arguments, and name an outcome in an error."""

    dynamics: Dynamics
    state: Ints
    action: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.state), *self.dynamics.noise_shape)

    def arguments(self) -> tuple[Values, Values, Values]:
        """Return ``(s, a, w)``. The arrays are new, so the user's functions may change them."""
        dynamics = self.dynamics
        s = dynamics.states.values_at(dynamics.along_axis(self.state, 0))
        a = dynamics.actions.values_at(dynamics.along_axis(self.action, 0))
        w = {
            noise.name: dynamics.along_axis(noise.values.copy(), axis)
            for axis, noise in enumerate(dynamics.noise, 1)
        }
        return s, a, Values(**w)

    def flatten(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """Return a vector with an entry for every outcome, row after row."""
        full = np.empty(self.shape, dtype)
        full[...] = values
        return full.reshape(-1)

    def first(self, marked: Bools, probability: Floats | None = None) -> _Index | None:
        """Return the first marked outcome. Given their ``probability``, skip impossible ones."""
        if probability is not None and marked.any():
            marked = marked & (probability > 0)
        if not marked.any():
            return None
        flat_index = np.broadcast_to(marked, self.shape).argmax()
        return tuple(map(int, np.unravel_index(flat_index, self.shape)))

    def entry(self, values: np.ndarray, outcome: _Index) -> Label:
        """Return the number or the text that an array holds for one outcome."""
        return np.broadcast_to(values, self.shape).item(outcome)

    def error(self, outcome: _Index, cause: str) -> ModelError:
        """Return an error that names the outcome's state, action and noise."""
        row, *noise_indices = outcome
        place = self.dynamics.names.pair(self.state[row], self.action[row])
        for noise, index in zip(self.dynamics.noise, noise_indices, strict=True):
            place += f", {noise.name}={noise.values.item(index)!r}"
        return ModelError(f"{place}: {cause}")


class _Returned(NamedTuple):
    """The parts of what the user's function returned, not yet checked."""

    next_values: object
    reward: object
    terminated: object
    costs: Mapping[str, object]


def _evaluate(rows: _Rows) -> Chunk:
    """Weigh the noise, call the function, check what it returned, and merge equal outcomes."""
    dynamics = rows.dynamics
    probability = _joint_probability(rows)
    returned = _split_result(call_vectorised("dynamics", dynamics.function, *rows.arguments()))

    terminated = broadcastable("terminated", returned.terminated, rows.shape, BOOLEANS) != 0
    amounts = _reward_and_costs(rows, returned, probability)
    successor = _successors(rows, returned.next_values, terminated, probability)

    successor = rows.flatten(successor, np.int32)
    terminated = rows.flatten(terminated, bool)
    probability = rows.flatten(probability, float)
    counts, kept, total, total_at_cut = merge_rows(
        successor, terminated, amounts, probability, dynamics.noise_at_cut, dynamics.merge
    )
    reward, *costs = amounts[:, kept]
    return Chunk(
        state=rows.state,
        action=rows.action,
        counts=counts,
        successor=successor[kept],
        probability=total,
        reward=reward,
        costs=dict(zip(returned.costs, costs, strict=True)),
        terminated=terminated[kept],
        cut_share=total_at_cut / total,
    )


def _joint_probability(rows: _Rows) -> Floats:
    """Return the probability of each outcome: the product over the noise variables."""
    joint: Floats = np.ones(1)
    for axis, noise in enumerate(rows.dynamics.noise, 1):
        joint = joint * _probability_of(rows, noise, axis)
    return joint


def _probability_of(rows: _Rows, noise: Noise, axis: int) -> Floats:
    """Return the probabilities of one variable. Those from a user's function are checked here."""
    if not callable(noise.probabilities):
        return rows.dynamics.along_axis(noise.probabilities, axis)

    name = f"the probability of {noise.name}"
    returned = call_vectorised(name, noise.probabilities, *rows.arguments())
    # Give it the full length of its axis, so that a constant is summed once for each value.
    every_value = rows.dynamics.along_axis(np.ones(len(noise.values)), axis)
    probability = broadcastable(name, returned, rows.shape) * every_value

    is_valid = (probability >= 0) & (probability < np.inf)
    faulty = rows.first(~is_valid)
    if faulty is not None:
        cause = bad_probability(rows.entry(probability, faulty))
        raise rows.error(faulty, f"for {noise.name}, {cause}")

    totals = probability.sum(axis, keepdims=True)
    faulty = rows.first(np.abs(totals - 1) > SUM_TOLERANCE)
    if faulty is not None:
        total = rows.entry(totals, faulty)
        raise rows.error(faulty, f"the probabilities of {noise.name} sum to {total:.9g}, not 1")
    return probability


def _split_result(result: object) -> _Returned:
    """Read ``(next values, reward)``, then optionally ``terminated``, then optionally costs."""
    costs: Mapping[str, object] = {}
    if isinstance(result, tuple | list) and len(result) > 2 and isinstance(result[-1], Mapping):
        costs = result[-1]
        result = list(result[:-1])
    if not (isinstance(result, tuple | list) and 2 <= len(result) <= 3):
        raise ModelError(f"dynamics returned {type(result).__name__}; expected {_EXPECTED_RESULT}")
    terminated = result[2] if len(result) == 3 else False
    return _Returned(result[0], result[1], terminated, costs)


def _reward_and_costs(rows: _Rows, returned: _Returned, probability: Floats) -> Floats:
    """Return a matrix with a column for each outcome: its reward, and then each further cost."""
    by_name = {"the reward": returned.reward}
    for name, cost in returned.costs.items():
        by_name[f"the cost {check_cost_name(name)}"] = cost

    amounts = np.empty((len(by_name), *rows.shape))
    for k, (name, given) in enumerate(by_name.items()):
        amount = broadcastable(name, given, rows.shape)
        is_valid = np.abs(amount) <= MAX_REWARD
        faulty = rows.first(~is_valid, probability)
        if faulty is not None:
            cause = bad_reward(rows.entry(amount, faulty))
            raise rows.error(faulty, cause.replace("the reward", name))
        # Neither form gives −0.0, whose bits would keep it from merging with 0.0.
        if k == 0 and rows.dynamics.names.minimize:
            amounts[k] = 0.0 - amount
        else:
            amounts[k] = amount + 0.0
    return amounts.reshape(len(amounts), -1)


def _successors(rows: _Rows, next_values: object, terminated: Bools, probability: Floats) -> Ints:
    """Return the index of each outcome's next state.

    An outcome that terminates or is impossible may leave the grid, since nothing follows it. Its
    successor is then the state that it left.
    """
    grid = rows.dynamics.states
    by_variable = _by_variable(next_values, grid)
    successor: Ints = np.zeros(1, np.int64)
    leaves_grid: Bools = np.zeros(1, bool)
    for variable in grid.variables:
        name = f"the next {variable.name}"
        values = broadcastable(name, by_variable[variable.name], rows.shape, VARIABLE_VALUES)
        indices = variable.indices_of(values)
        is_off_grid = indices == OFF_GRID
        if is_off_grid.any():
            faulty = rows.first(is_off_grid & ~terminated, probability)
            if faulty is not None:
                raise rows.error(
                    faulty,
                    f"{name} is {rows.entry(values, faulty)!r}, which is not on its grid "
                    f"({variable.describe()}). Clip or round it, widen the grid, or make the "
                    "action unavailable",
                )
            leaves_grid = leaves_grid | is_off_grid
        successor = successor * len(variable.values) + indices

    if leaves_grid.any():
        return np.where(leaves_grid, rows.dynamics.along_axis(rows.state, 0), successor)
    return successor


def _by_variable(next_values: object, grid: Grid) -> Mapping[str, object]:
    """Return the next values by name. Those of a single variable may be given without it."""
    if isinstance(next_values, Mapping):
        if next_values.keys() == set(grid.names):
            return next_values
        found = ", ".join(map(str, next_values)) or "none"
    elif len(grid.names) == 1:
        return {grid.names[0]: next_values}
    else:
        found = type(next_values).__name__
    raise ModelError(
        f"dynamics must return the next value of each state variable "
        f"({', '.join(grid.names)}), by name, but it returned {found}"
    )
