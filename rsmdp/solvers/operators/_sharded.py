"""The Bellman operator of a model on a cluster: send the values out, and get the residuals back."""

from dataclasses import dataclass
from typing import NoReturn
from uuid import uuid4

import numpy as np

from rsmdp._core import EPS, Floats, Ints, ModelError, internals
from rsmdp.measures import RiskMeasure
from rsmdp.model import ShardedInternals, ShardedMDP
from rsmdp.solvers.operators._operator import Operator, Sweep
from rsmdp.solvers.operators._selection import aversion_of, bellman_operator
from rsmdp.solvers.operators._shard_sweeps import (
    FirstRequest,
    MissingAction,
    PolicyRequest,
    Request,
    advance_shard,
    sweep_again,
    sweep_anew,
)
from rsmdp.solvers.operators._tangent import Linearisation, Singles


class ShardedOperator(Operator):
    """It serves the algorithms that only sweep. Its rows are actions.

    Its ``table`` has no moves. Termination leads to a last state that rests or, if the process
    ``restarts``, to the start. With a ``rule`` it is the operator of that policy.
    """

    has_chain = False

    def __init__(
        self, model: ShardedMDP, measure: RiskMeasure, rule: np.ndarray | None, restarts: bool
    ) -> None:
        record = internals(model)
        has_sink = record.terminates and not restarts
        super().__init__(record.outline(model.n_states + 1 if has_sink else model.n_states))
        self.linear = aversion_of(measure) == 0
        self._record = record
        self._measure = measure
        self._rule = rule
        self._restarts = restarts and record.terminates
        self._key = uuid4().hex
        self._has_swept = False

        if self._restarts and aversion_of(measure) is None and np.count_nonzero(model.initial) > 1:
            raise ModelError(
                "in the long run this model starts again after it terminates. On a cluster and "
                "with this measure it must restart from one state: choose one with with_initial"
            )

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        restart_error = 0.0
        if self._restarts:
            restart, restart_error = self._value_of_restart(w)
            w = np.append(w, restart)
        parts = self._sweep_shards(Request(self._key, w, allowance))
        return Sweep(
            self._joined([part.residual for part in parts]),
            self._joined([part.rows for part in parts]),
            self._joined_errors(parts) + restart_error,
        )

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return self.table.padded(np.concatenate(parts))

    def _joined_errors(self, parts: list[Sweep]) -> Floats | float:
        """Each shard has one bound on the error for each state, or one for all."""
        if not any(np.ndim(part.error) for part in parts):
            return max(float(part.error) for part in parts)
        return self._joined([np.broadcast_to(part.error, len(part.residual)) for part in parts])

    @property
    def policy_share(self) -> float:
        return self._record.n_states / self._record.n_rows

    def _sweep_shards(self, request: Request) -> list[Sweep]:
        """The measure and the rule are sent only if a shard has no operator yet."""
        shards = self._record.shards
        parts = shards.ask(sweep_again, request) if self._has_swept else {}
        rest = [k for k in range(len(shards)) if k not in parts]
        if rest:
            first = FirstRequest(request, self._measure, self._rule)
            replies = shards.demand(sweep_anew, first, rest)
            for k in rest:
                parts[k] = self._as_sweep(replies[k])
        self._has_swept = True
        return [parts[k] for k in range(len(shards))]

    def _as_sweep(self, reply: Sweep | MissingAction) -> Sweep:
        if isinstance(reply, MissingAction):
            pair = self._record.names.pair(reply.state, reply.action)
            raise ModelError(f"policy: {pair}: the action is not available")
        return reply

    def _value_of_restart(self, w: Floats) -> tuple[float, float]:
        """Return the measure of ``w`` at the start, and its error, which no step can magnify."""
        draw, starts = self._record.start_draw
        if len(starts) == 1:
            return float(w[starts[0]]), 0.0
        at_starts = np.append(0.0, np.tile(w[starts], draw.n_rows))
        values, errors, _ = bellman_operator(self._measure, draw).row_values(at_starts)
        return float(values[0]), float(errors[0] + EPS * abs(values[0]))

    def tangent(self, rows: Ints, w: Floats) -> Linearisation:
        """The workers know the rows of the last sweep, so each makes its own part."""
        return _ShardedTangent(self._record, self._key, self._restarts)

    def row_values(self, w: Floats, *, weights: bool = False) -> NoReturn:
        raise self._record.not_plain()

    def follow(self, rows: Ints) -> NoReturn:
        raise self._record.not_plain()


@dataclass(frozen=True)
class _ShardedTangent:
    """The derivative of the greedy policy of the operator ``key``. No bound rests on it."""

    record: ShardedInternals
    key: str
    restarts: bool

    def advance(self, r: Singles, keep: float, push: float, out: Singles) -> None:
        """As `Tangent.advance`. A restart counts as a plain mean.

        A shard that was lost or spilled to disk has forgotten its rows. Residuals of 0 then end the
        policy's sweeps, since going on in the other shards alone could diverge.
        """
        shards = self.record.shards
        size = self.record.n_states
        sent = np.append(r, np.float32(self.record.initial @ r)) if self.restarts else r
        parts = shards.ask(advance_shard, PolicyRequest(self.key, sent))
        if len(parts) < len(shards):
            out[:] = 0
            return
        out[:size] = np.concatenate([parts[k] for k in range(len(shards))])
        out[size:] = r[size:]
        out *= push
        out += keep * r

    def mean(self, r: Singles, state: int) -> NoReturn:
        """Only a restart state needs this, and the operator has none."""
        raise self.record.not_plain()
