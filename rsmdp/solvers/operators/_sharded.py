"""The Bellman operator of a model on a cluster: send the values out, and get the residuals back."""

from functools import cache, partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn
from uuid import uuid4

import numpy as np

from rsmdp._core import EPS, Floats, Ints, ModelError
from rsmdp.measures import RiskMeasure
from rsmdp.model import Shard, ShardedMDP
from rsmdp.policies import followed_table
from rsmdp.solvers.operators._operator import Operator, Sweep
from rsmdp.solvers.operators._selection import aversion_of, bellman_operator


class ShardedOperator(Operator):
    """It serves the algorithms that only sweep. Its rows are actions.

    Its ``table`` has no moves. Termination leads to a last state that rests or, if the process
    ``restarts``, to the start. With a ``rule`` it is the operator of that policy.
    """

    def __init__(
        self, model: ShardedMDP, measure: RiskMeasure, rule: np.ndarray | None, restarts: bool
    ) -> None:
        super().__init__(model._outline(model.n_states + (model._terminates and not restarts)))
        self._model, self._measure, self._rule = model, measure, rule
        self.linear = aversion_of(measure) == 0
        self._restarts, self._key = restarts and model._terminates, uuid4().hex
        if self._restarts and aversion_of(measure) is None and np.count_nonzero(model.initial) > 1:
            raise ModelError(
                "on a cluster, this measure needs the long run to restart from one state; see "
                "with_initial"
            )

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        model, rule, slip = self._model, self._rule, 0.0
        if self._restarts:
            restart, slip = self._value_of_restart(w)
            w = np.append(w, restart)
        edges = model._shards.edges
        own = [None if rule is None else rule[start:stop] for start, stop in pairwise(edges)]
        request = SimpleNamespace(key=self._key, measure=self._measure, w=w, allowance=allowance)
        parts = model._shards.map(_sweep_shard, request, own)
        if missing := [part for part in parts if isinstance(part, _Missing)]:
            raise ModelError(
                f"policy: {model._names.pair(*missing[0])}: the action is not available"
            )
        residual, actions, error = (
            self.table.padded(np.concatenate(each)) for each in zip(*parts, strict=True)
        )
        return Sweep(residual, actions, error + slip)

    def _value_of_restart(self, w: Floats) -> tuple[float, float]:
        """Return the measure of ``w`` at the start, and its error, which no step can magnify."""
        draw, starts = self._model._start_draw
        if len(starts) == 1:
            return float(w[starts[0]]), 0.0
        values, errors, _ = bellman_operator(self._measure, draw).row_values(
            np.append(0.0, np.tile(w[starts], 3))
        )
        return float(values[0]), float(errors[0] + EPS * abs(values[0]))

    def tangent(self, rows: Ints, w: Floats) -> Any:
        """The workers know the rows of the last sweep, so each makes its own part."""
        return SimpleNamespace(advance=self._advance)

    def _advance(self, r: np.ndarray, keep: float, push: float, out: np.ndarray) -> None:
        """As `Tangent.advance`. No bound rests on it, so a restart may count as a plain mean."""
        model, size = self._model, self._model.n_states
        sent = np.append(r, np.float32(model.initial @ r)) if self._restarts else r
        keys = [self._key] * (len(model._shards.edges) - 1)
        out[:size], out[size:] = (
            np.concatenate(model._shards.map(_advance_shard, sent, keys)),
            r[size:],
        )
        out *= push
        out += keep * r

    def row_values(self, w: Floats, *, weights: bool = False) -> NoReturn:
        raise self._model._not_plain()

    def follow(self, rows: Ints) -> NoReturn:
        raise self._model._not_plain()


class _Missing(NamedTuple):
    state: int
    action: int


def _sweep_shard(shard: Shard, request: Any, rule: np.ndarray | None) -> tuple[Any, ...]:
    """Run on a worker. The operator is kept, since it learns from one sweep for the next."""
    if (operator := shard.cache.pop(request.key, None)) is None:
        shard.cache.clear()
        table = shard.table
        if rule is not None:
            resting = np.zeros((table.n_states - shard.size, *rule.shape[1:]), rule.dtype)
            if rule.ndim == 2:
                resting[:, 0] = 1
            states, actions = np.nonzero(rule) if rule.ndim == 2 else (np.arange(len(rule)), rule)
            if (absent := table.find_rows(states, actions) < 0).any():
                return _Missing(int(shard.states[states[absent][0]]), int(actions[absent][0]))
            holder: Any = SimpleNamespace(_table=table)
            table = followed_table(holder, np.concatenate([rule, resting]))
        operator = bellman_operator(request.measure, table)
    residual, rows, error = operator.sweep(w := request.w[shard.states], request.allowance)
    shard.cache.update(
        {
            request.key: operator,
            (request.key, "tangent"): cache(partial(operator.tangent, rows[: shard.size], w)),
        }
    )
    own, error = slice(shard.size), np.broadcast_to(error, len(residual))
    return residual[own].copy(), operator.table.row_action[rows[own]], error[own].copy()


def _advance_shard(shard: Shard, r: np.ndarray, key: str) -> np.ndarray:
    """Return ``P r``. A shard that has been built again stays put until the next full sweep."""
    out = (known := r.take(shard.states))[: shard.size].copy()
    if tangent := shard.cache.get((key, "tangent")):
        tangent().advance(known, 0.0, 1.0, out)
    return out
