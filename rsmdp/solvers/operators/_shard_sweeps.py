"""What a worker of a cluster does for `ShardedOperator`, on each of its shards."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, frozen, kernel
from rsmdp.measures import RiskMeasure
from rsmdp.model import Shard
from rsmdp.policies import followed_table
from rsmdp.solvers.operators._operator import Operator, Sweep
from rsmdp.solvers.operators._selection import bellman_operator
from rsmdp.solvers.operators._tangent import Tangent


class MissingAction(NamedTuple):
    """A policy's choice that the model does not have."""

    state: int
    action: int


class Request(NamedTuple):
    """The arguments of a sweep, and the ``key`` of the operator that is to make it."""

    key: str
    w: Floats
    allowance: float


class _ShardSweeper:
    """A shard's operator, kept on its worker since it learns from one sweep for the next."""

    def __init__(self, shard: Shard, operator: Operator) -> None:
        # Not the shard itself, which holds this: a cycle would outlive the model's closing.
        self._states, self._size, self._operator = shard.states, shard.size, operator
        self._w = np.empty(len(shard.states))
        self._tangent: Tangent | None = None

    def sweep(self, request: Request) -> Sweep:
        """Return that of the shard's own states, with actions for rows."""
        _take_into(frozen(request.w, float), self._states, self._w)
        residual, rows, error = self._operator.sweep(self._w, request.allowance)
        own = slice(self._size)
        self._rows, self._tangent = rows[own].copy(), None
        error = error[own].copy() if isinstance(error, np.ndarray) else error
        return Sweep(residual[own].copy(), self._operator.table.row_action[self._rows], error)

    def advance(self, r: np.ndarray) -> np.ndarray:
        """Return ``P r`` for the greedy policy of the last sweep. ``r`` is of the whole model."""
        if self._tangent is None:
            self._tangent = self._operator.tangent(self._rows, self._w)
            successor = self._tangent.successor[: self._tangent.ptr[-1]]
            _take_into(self._states, successor, successor)  # Into the model's numbering.
        self._tangent.advance(r, 0.0, 1.0, out := np.empty(self._size, r.dtype))
        return out


@kernel
def _take_into(source: np.ndarray, places: Ints, out: np.ndarray) -> None:
    """``out[:] = source[places]``, compiled: NumPy's ``take`` costs more than a policy's sweep."""
    for k in range(len(places)):
        out[k] = source[np.uint32(places[k])]


def sweep_anew(
    shard: Shard, given: tuple[Request, RiskMeasure, np.ndarray | None]
) -> Sweep | MissingAction:
    """Make the operator, of a measure and perhaps a rule, in place of any other; and sweep."""
    (request, measure, rule), table = given, shard.table
    shard.cache.clear()
    if rule is not None:
        rule = rule[shard.states[: shard.size]]
        resting = np.zeros((table.n_states - shard.size, *rule.shape[1:]), rule.dtype)
        if rule.ndim == 2:
            resting[:, 0] = 1
        states, actions = np.nonzero(rule) if rule.ndim == 2 else (np.arange(len(rule)), rule)
        if (absent := table.find_rows(states, actions) < 0).any():
            return MissingAction(int(shard.states[states[absent][0]]), int(actions[absent][0]))
        holder: Any = SimpleNamespace(_table=table)
        table = followed_table(holder, np.concatenate([rule, resting]))
    sweeper = _ShardSweeper(shard, bellman_operator(measure, table))
    result = sweeper.sweep(request)
    shard.cache[request.key] = sweeper
    return result


def sweep_again(shard: Shard, request: Request) -> Sweep | None:
    """None means that the shard has been built again since, or has served another solve."""
    sweeper = shard.cache.get(request.key)
    return sweeper and sweeper.sweep(request)


def advance_shard(shard: Shard, request: tuple[str, np.ndarray]) -> np.ndarray | None:
    """Take an operator's key and residuals, and return those after one sweep of its policy."""
    key, r = request
    sweeper = shard.cache.get(key)
    return sweeper and sweeper.advance(r)
