"""What a worker of a cluster does for `ShardedOperator`, on each of its shards."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Floats, Ints, Table, frozen, take_into
from rsmdp._labels import Names
from rsmdp.measures import RiskMeasure
from rsmdp.model import Shard
from rsmdp.policies import table_under_rule
from rsmdp.solvers.operators._operator import Operator, Sweep
from rsmdp.solvers.operators._selection import bellman_operator
from rsmdp.solvers.operators._tangent import Singles, Tangent


class MissingAction(NamedTuple):
    """A policy's choice that the model does not have."""

    state: int
    action: int


class Request(NamedTuple):
    """The arguments of a sweep, and the ``key`` of the operator that is to make it."""

    key: str
    w: Floats
    allowance: float


class FirstRequest(NamedTuple):
    """A `Request`, with the measure and perhaps the policy's rule of which to make the operator."""

    request: Request
    measure: RiskMeasure
    rule: np.ndarray | None


class PolicyRequest(NamedTuple):
    """The whole model's residuals, for one sweep of the greedy policy of the operator ``key``."""

    key: str
    residuals: Singles


class _ShardSweeper:
    """A shard's operator, kept on its worker since it learns from one sweep for the next."""

    def __init__(self, shard: Shard, operator: Operator) -> None:
        # Not the shard itself, which holds this: a cycle would outlive the model's closing.
        self._states = shard.states
        self._size = shard.size
        self._operator = operator
        self._w = np.empty(len(shard.states))
        self._greedy_rows: Ints = np.empty(0, np.int32)
        self._tangent: Tangent | None = None

    def sweep(self, request: Request) -> Sweep:
        """Return that of the shard's own states, with actions for rows."""
        take_into(frozen(request.w, float), self._states, self._w)
        residual, rows, error = self._operator.sweep(self._w, request.allowance)

        own = slice(self._size)
        self._greedy_rows = rows[own].copy()
        self._tangent = None
        if isinstance(error, np.ndarray):
            error = error[own].copy()
        actions = self._operator.table.row_action[self._greedy_rows]
        return Sweep(residual[own].copy(), actions, error)

    def advance(self, r: Singles) -> Singles:
        """Return ``P r`` for the greedy policy of the last sweep. ``r`` is of the whole model."""
        if self._tangent is None:
            tangent = self._operator.tangent(self._greedy_rows, self._w)
            assert isinstance(tangent, Tangent)
            successor = tangent.successor[: tangent.ptr[-1]]
            take_into(self._states, successor, successor)  # Into the model's numbering.
            self._tangent = tangent
        result = np.empty(self._size, r.dtype)
        self._tangent.advance(r, 0.0, 1.0, result)
        return result


def sweep_anew(shard: Shard, first: FirstRequest) -> Sweep | MissingAction:
    """Make the operator, in place of any other; and sweep."""
    shard.cache.clear()
    table = shard.table
    if first.rule is not None:
        own_rule = first.rule[shard.states[: shard.size]]
        missing = _first_missing_action(shard, own_rule)
        if missing is not None:
            return missing
        table = _following(table, own_rule)

    sweeper = _ShardSweeper(shard, bellman_operator(first.measure, table))
    result = sweeper.sweep(first.request)
    shard.cache[first.request.key] = sweeper
    return result


def _first_missing_action(shard: Shard, rule: np.ndarray) -> MissingAction | None:
    if rule.ndim == 2:
        states, actions = np.nonzero(rule)
    else:
        states = np.arange(len(rule))
        actions = rule
    absent = shard.table.find_rows(states, actions) < 0
    if not absent.any():
        return None
    first = absent.argmax()
    return MissingAction(int(shard.states[states[first]]), int(actions[first]))


def _following(table: Table, rule: np.ndarray) -> Table:
    """Follow a rule in a shard's own states. Those of other shards have only action 0."""
    resting = np.zeros((table.n_states - len(rule), *rule.shape[1:]), rule.dtype)
    if rule.ndim == 2:
        resting[:, 0] = 1
    indices = Names(range(table.n_states), range(int(table.row_action.max()) + 1))
    return table_under_rule(table, indices, np.concatenate([rule, resting]))


def sweep_again(shard: Shard, request: Request) -> Sweep | None:
    """None means that the shard has been built again since, or has served another solve."""
    sweeper = shard.cache.get(request.key)
    return sweeper.sweep(request) if isinstance(sweeper, _ShardSweeper) else None


def advance_shard(shard: Shard, request: PolicyRequest) -> Singles | None:
    """Return the residuals after one sweep of the policy; or None, as `sweep_again` does."""
    sweeper = shard.cache.get(request.key)
    return sweeper.advance(request.residuals) if isinstance(sweeper, _ShardSweeper) else None
