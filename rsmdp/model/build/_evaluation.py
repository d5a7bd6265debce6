"""Turn dynamics into outcomes, a chunk of rows at a time.

A row is a state with one of its actions. Each combination of the noise's values gives it one
outcome. The user's function is called once for a chunk, on arrays that broadcast to the shape
(rows, values of the first noise variable, values of the second, ...). A next state that is split
between the points of the grid then makes several outcomes of one: one for each *corner* round it.
"""

import math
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
    SPLIT,
    VARIABLE_VALUES,
    Dynamics,
    broadcastable,
    call_vectorised,
)
from rsmdp.model.build._noise import MAX_COMBINATIONS, Noise
from rsmdp.model.build._ordering import merge_rows
from rsmdp.model.build._variables import OFF_GRID, Values, Variable

# The most outcomes that splitting may make of one chunk. Each takes some 70 bytes meanwhile.
_MOST_SPLIT_OUTCOMES = 4 * MAX_COMBINATIONS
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


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one chunk. They give the user's arguments, and name an outcome in an error."""

    dynamics: Dynamics
    state: Ints
    action: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.state), *self.dynamics.noise_shape)

    def given(self) -> tuple[Values, ...]:
        """Return ``(s, a)``. The arrays are new, so the user's functions may change them."""
        dynamics = self.dynamics
        s = dynamics.states.values_at(dynamics.along_axis(self.state, 0))
        a = dynamics.actions.values_at(dynamics.along_axis(self.action, 0))
        return s, a

    def arguments(self) -> tuple[Values, ...]:
        """Return what is `given`, and then ``w``."""
        w = {
            noise.name: self.dynamics.along_axis(noise.values.copy(), axis)
            for axis, noise in enumerate(self.dynamics.noise, 1)
        }
        return *self.given(), Values(**w)

    def origins(self) -> Ints | None:
        """Return the state that each row leaves, if it has one of its own."""
        return self.dynamics.along_axis(self.state, 0)

    def place(self, row: int) -> str:
        """Name one of the rows."""
        return self.dynamics.names.pair(self.state[row], self.action[row])

    def describe(self, subject: str) -> str:
        """Begin a message. Where a model has two functions, it names the one at fault."""
        stage = self.dynamics.stage
        return subject if stage == "dynamics" else f"{stage}: {subject}"

    def flatten(self, values: np.ndarray, dtype: type) -> np.ndarray:
        """Return a vector with an entry for every outcome, row after row."""
        return self.interleave([values], dtype)

    def interleave(self, by_corner: list[np.ndarray], dtype: type) -> np.ndarray:
        """Like `flatten`, where each outcome has an entry for each corner."""
        full: np.ndarray = np.empty((*self.shape, len(by_corner)), dtype)
        for corner, values in enumerate(by_corner):
            full[..., corner] = values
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
        place = self.describe(self.place(row))
        for noise, index in zip(self.dynamics.noise, noise_indices, strict=True):
            place += f", {noise.name}={noise.values.item(index)!r}"
        return ModelError(f"{place}: {cause}")


class Returned(NamedTuple):
    """The parts of what the user's function returned, not yet checked."""

    next_values: object
    reward: object
    terminated: object
    costs: Mapping[str, object]


def rows_of_states(dynamics: Dynamics, states: range | Ints) -> Iterator[Rows]:
    """Yield the available rows of some states, a chunk at a time."""
    for first_state in range(0, len(states), dynamics.states_at_once):
        some = states[first_state : first_state + dynamics.states_at_once]
        listed = np.arange(some.start, some.stop) if isinstance(some, range) else some
        state, action = dynamics.available_rows(listed)
        for first_row in range(0, len(state), dynamics.rows_at_once):
            part = slice(first_row, first_row + dynamics.rows_at_once)
            yield Rows(dynamics, state[part], action[part])


def evaluate_states(dynamics: Dynamics, states: range | Ints) -> Iterator[Chunk]:
    """Yield the outcomes of some states."""
    return map(evaluate, rows_of_states(dynamics, states))


def evaluate(rows: Rows) -> Chunk:
    """Weigh the noise, call the function, check what it returned, and merge equal outcomes."""
    dynamics = rows.dynamics
    probability = _joint_probability(rows)
    result = call_vectorised(dynamics.stage, dynamics.function, *rows.arguments())
    returned = split_result(dynamics.stage, result)

    ends = broadcastable(rows.describe("terminated"), returned.terminated, rows.shape, BOOLEANS)
    terminated = ends != 0
    amounts = reward_and_costs(rows, returned, probability)
    corners = _corners(rows, returned.next_values, terminated, probability)

    terminated = rows.flatten(terminated, bool)
    at_cut = dynamics.noise_at_cut
    if len(corners) > 1:
        terminated = terminated.repeat(len(corners))
        amounts = amounts.repeat(len(corners), axis=1)
        at_cut = at_cut.repeat(len(corners))
    successor = rows.interleave([corner.successor for corner in corners], np.int32)
    probability = rows.interleave([probability * corner.share for corner in corners], float)
    counts, kept, total, total_at_cut = merge_rows(
        successor, terminated, amounts, probability, at_cut, dynamics.merge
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


def _joint_probability(rows: Rows) -> Floats:
    """Return the probability of each outcome: the product over the noise variables."""
    joint: Floats = np.ones(1)
    for axis, noise in enumerate(rows.dynamics.noise, 1):
        joint = joint * _probability_of(rows, noise, axis)
    return joint


def _probability_of(rows: Rows, noise: Noise, axis: int) -> Floats:
    """Return the probabilities of one variable. Those from a user's function are checked here."""
    if not callable(noise.probabilities):
        return rows.dynamics.along_axis(noise.probabilities, axis)

    name = rows.describe(f"the probability of {noise.name}")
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


def split_result(stage: str, result: object) -> Returned:
    """Read ``(next values, reward)``, then optionally ``terminated``, then optionally costs."""
    costs: Mapping[str, object] = {}
    if isinstance(result, tuple | list) and len(result) > 2 and isinstance(result[-1], Mapping):
        costs = result[-1]
        result = list(result[:-1])
    if not (isinstance(result, tuple | list) and 2 <= len(result) <= 3):
        message = f"{stage} returned {type(result).__name__}; expected {_EXPECTED_RESULT}"
        if isinstance(result, Mapping):
            message += ". If it pays nothing, return ({...}, 0)"
        raise ModelError(message)
    terminated = result[2] if len(result) == 3 else False
    return Returned(result[0], result[1], terminated, costs)


def reward_and_costs(rows: Rows, returned: Returned, probability: Floats | None = None) -> Floats:
    """Return a matrix with a column for each outcome: its reward, and then each further cost."""
    by_name = {"the reward": returned.reward}
    for name, cost in returned.costs.items():
        by_name[f"the cost {check_cost_name(name)}"] = cost

    amounts = np.empty((len(by_name), *rows.shape))
    for k, (name, given) in enumerate(by_name.items()):
        amount = broadcastable(rows.describe(name), given, rows.shape)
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


class _Corner(NamedTuple):
    """For each outcome, a point of the grid, and the share of its probability that goes there."""

    successor: Ints
    share: Floats | float


def _corners(
    rows: Rows, next_values: object, terminated: Bools, probability: Floats
) -> list[_Corner]:
    """Return where each outcome leads: one corner, or two for each variable that is split.

    An outcome that terminates or is impossible may leave the grid, since nothing follows it. Its
    successor is then the state that it left; or, in a lottery, the nearest one.
    """
    dynamics = rows.dynamics
    by_name = dynamics.states.by_name(next_values, dynamics.stage)
    corners = [_Corner(np.zeros(1, np.int64), 1.0)]
    leaves_grid: Bools = np.zeros(1, bool)
    for variable in dynamics.states.variables:
        subject = rows.describe(f"the next {variable.name}")
        values = broadcastable(subject, by_name[variable.name], rows.shape, VARIABLE_VALUES)
        indices = variable.indices_of(values)
        choices = [_Corner(indices, 1.0)]
        is_off_grid = indices == OFF_GRID
        if is_off_grid.any():
            is_lost = is_off_grid & ~_may_move(dynamics, variable, values)
            faulty = rows.first(is_lost & ~terminated, probability)
            if faulty is not None:
                raise rows.error(faulty, _why_off_grid(variable, rows.entry(values, faulty)))
            leaves_grid = leaves_grid | is_lost
            choices = _moved_to_grid(dynamics, variable, values, indices, terminated)

        _check_corner_count(rows, len(corners) * len(choices))
        corners = [
            _Corner(corner.successor * len(variable.values) + index, corner.share * share)
            for corner in corners
            for index, share in choices
        ]

    origins = rows.origins()
    if origins is None or not leaves_grid.any():
        return corners
    return [_Corner(np.where(leaves_grid, origins, each.successor), each.share) for each in corners]


def _may_move(dynamics: Dynamics, variable: Variable, values: np.ndarray) -> Bools:
    """Mark the values that ``off_grid`` allows to be moved to the grid."""
    if variable.name in dynamics.off_grid and variable.can_place(values):
        return np.isfinite(values)
    return np.zeros(1, bool)


def _moved_to_grid(
    dynamics: Dynamics, variable: Variable, values: np.ndarray, indices: Ints, terminated: Bools
) -> list[_Corner]:
    """Return the one or two indices of a variable that each value goes to, with their shares."""
    if not variable.can_place(values):
        return [_Corner(indices.clip(min=0), 1.0)]
    values = np.nan_to_num(values)
    nearest = variable.nearest(values)
    if dynamics.off_grid.get(variable.name) != SPLIT:
        return [_Corner(nearest, 1.0)]

    below, above, share = variable.neighbours(values)
    is_whole = (indices != OFF_GRID) | terminated
    share = np.where(is_whole, 0.0, share)
    return [_Corner(np.where(is_whole, nearest, below), 1 - share), _Corner(above, share)]


def _why_off_grid(variable: Variable, value: Label) -> str:
    found = f"the next {variable.name} is {value!r}, which is not on its grid"
    found += f" ({variable.describe()})."
    if variable.is_text or not (isinstance(value, int | float) and np.isfinite(value)):
        return f"{found} Return one of its values, or make the action unavailable"
    return (
        f"{found} Pass off_grid='split' to share it between its neighbours, or off_grid='nearest' "
        "to round it. Or clip it, widen the grid, or make the action unavailable"
    )


def _check_corner_count(rows: Rows, count: int) -> None:
    if count * math.prod(rows.shape) > _MOST_SPLIT_OUTCOMES:
        raise ModelError(
            f"off_grid='split' shares each next state among {count:,} or more points, which with "
            f"{rows.dynamics.noise_size:,} values of the noise makes too many outcomes. Split "
            "fewer variables, as in off_grid={'x': 'split', 'y': 'nearest'}"
        )
