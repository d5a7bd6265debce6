"""Build a table from a vectorised function, a chunk at a time, in little more than its own size."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rsmdp._core import MAX_ACTIONS, MAX_OUTCOMES, Floats, ModelError, Table, frozen, progress_bar
from rsmdp._labels import Names
from rsmdp.model._checks import check_labels, finish, in_own_terms
from rsmdp.model.build._dynamics import Chunk, Dynamics
from rsmdp.model.build._noise import Cuts, read_noise
from rsmdp.model.build._variables import Grid

#: At some 3·10⁷ a second, this many evaluated outcomes take an hour.
MAX_EVALUATED = 10**11
_GROWTH = 1.125


def read_dynamics(
    function: Any,
    states: Any,
    actions: Any,
    noise: Any,
    available: Any,
    cuts: Any,
    merge: bool,
    action_labels: Any,
    minimize: bool,
) -> Dynamics:
    """Check the arguments of `MDP.from_dynamics`, without calling the functions."""
    if not callable(function):
        raise ModelError(f"dynamics must be a function of (s, a, w), not {function!r:.60}")
    if not (available is None or callable(available)):
        raise ModelError(f"available must be a function of (s, a), not {available!r:.60}")
    states, actions = (
        Grid.of(states, "states", MAX_OUTCOMES),
        Grid.of(actions, "actions", MAX_ACTIONS),
    )
    own = action_labels is None
    labels = actions.labels if own else check_labels(action_labels, actions.size, "action_labels")
    names = in_own_terms(
        Names(states.labels, labels), states.names, actions.names if own else None, minimize
    )
    dynamics = Dynamics(
        function, states, actions, read_noise(noise, cuts), available, bool(merge), names
    )
    width = math.prod(dynamics.noise_shape)
    if (count := states.size * actions.size * width) > MAX_EVALUATED:
        raise ModelError(
            f"{states.size:,} states, {actions.size:,} actions and {width:,} values of the noise "
            f"make {count:,} outcomes to evaluate; the limit is {MAX_EVALUATED:,}"
        )
    return dynamics


def table_from_dynamics(
    dynamics: Dynamics, progress: bool | None
) -> tuple[Table, Cuts | None, dict[str, Floats]]:
    """Return the whole model's table, where its noise was cut, and its further costs."""
    size = dynamics.states.size
    with progress_bar("building", size, 0, progress, "states", delay=1.0) as bar:
        return build_states(dynamics, 0, size, lambda done: bar.update(done - bar.n))


def build_states(
    dynamics: Dynamics, start: int, stop: int, report: Callable[[int], object] = lambda _: None
) -> tuple[Table, Cuts | None, dict[str, Floats]]:
    """Return the table of the states from ``start`` to ``stop``; ``report`` counts them."""
    cuts = ", ".join(text for each in dynamics.noise for text in each.describe_cuts())
    table = _GrowingTable(start, stop, bool(cuts))
    for chunk in dynamics.chunks(start, stop):
        table.add(chunk)
        report(int(chunk.state[-1]) - start)
    costs = {name: frozen(column.finished(), float) for name, column in table.costs.items()}
    return (
        table.finished(dynamics.names),
        Cuts(cuts, table.shares.finished()) if cuts else None,
        costs,
    )


class _Column:
    """An array that grows in place, which large allocations do without being copied."""

    def __init__(self, dtype: Any) -> None:
        self._array, self.size = np.empty(0, dtype), 0

    def extend(self, values: np.ndarray) -> None:
        if (stop := self.size + len(values)) > len(self._array):
            self._array.resize(int(_GROWTH * stop), refcheck=False)
        self._array[self.size : stop], self.size = values, stop

    def finished(self) -> np.ndarray:
        self._array.resize(self.size, refcheck=False)
        return self._array


class _GrowingTable:
    """Rewards are kept by row, and terminations not at all, until a chunk needs them by outcome."""

    def __init__(self, start: int, stop: int, has_cuts: bool) -> None:
        self._start, self._has_cuts = start, has_cuts
        self._state_ptr = np.zeros(stop - start + 1, np.int32)
        self._action, self._row_ptr, self._successor = (_Column(np.int32) for _ in range(3))
        self._probability, self._row_reward, self._reward = (_Column(float) for _ in range(3))
        self._ended, self.shares = _Column(bool), _Column(np.float16)
        self.costs: dict[str, _Column] = {}
        self._row_ptr.extend(np.zeros(1))

    def add(self, chunk: Chunk) -> None:
        before, ends = self._successor.size, np.cumsum(chunk.counts)
        if before + len(chunk.successor) > MAX_OUTCOMES:
            raise ModelError(f"the model has more than {MAX_OUTCOMES:,} outcomes, the limit")
        reward = chunk.paid[0]
        by_row = reward[ends - 1]
        if not self._reward.size and (np.repeat(by_row, chunk.counts) == reward).all():
            self._row_reward.extend(by_row)
        else:
            if self._row_reward.size:
                earlier = np.diff(self._row_ptr.finished())
                self._reward.extend(np.repeat(self._row_reward.finished(), earlier))
                self._row_reward = _Column(float)
            self._reward.extend(reward)
        if self._ended.size or chunk.ended.any():
            self._ended.extend(np.append(np.zeros(before - self._ended.size, bool), chunk.ended))
        if before and chunk.cost_names != list(self.costs):
            raise ModelError("dynamics must return the same further costs each time")
        for name, cost in zip(chunk.cost_names, chunk.paid[1:], strict=True):
            self.costs.setdefault(name, _Column(float)).extend(cost)
        if self._has_cuts:
            self.shares.extend(chunk.cut_share)
        self._state_ptr[chunk.state - self._start + 1] = (
            self._action.size + 1 + np.arange(len(ends))
        )
        self._action.extend(chunk.action)
        self._row_ptr.extend(before + ends)
        self._successor.extend(chunk.successor)
        self._probability.extend(chunk.probability)

    def finished(self, names: Names) -> Table:
        probability = self._probability.finished()
        table = Table(
            self._state_ptr,
            self._action.finished(),
            self._row_ptr.finished(),
            self._successor.finished(),
            probability,
            np.zeros(self._action.size) if self._reward.size else self._row_reward.finished(),
            self._reward.finished(),
            self._ended.finished(),
        )
        return finish(table, probability, names, True)
