"""The Bellman operator of a model on a cluster: send the values out, and get the residuals back."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, NoReturn
from uuid import uuid4

import numpy as np

from rsmdp._core import EPS, Floats, Ints, ModelError
from rsmdp.measures import RiskMeasure
from rsmdp.model import ShardedMDP
from rsmdp.solvers.operators._operator import Operator, Sweep
from rsmdp.solvers.operators._selection import aversion_of, bellman_operator
from rsmdp.solvers.operators._shard_sweeps import (
    MissingAction,
    Request,
    advance_shard,
    sweep_again,
    sweep_anew,
)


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
        self.linear, self._has_swept = aversion_of(measure) == 0, False
        self._restarts, self._key = restarts and model._terminates, uuid4().hex
        if self._restarts and aversion_of(measure) is None and np.count_nonzero(model.initial) > 1:
            raise ModelError(
                "on a cluster, this measure needs the long run to restart from one state; see "
                "with_initial"
            )

    def sweep(self, w: Floats, allowance: float = 0.0) -> Sweep:
        slip = 0.0
        if self._restarts:
            restart, slip = self._value_of_restart(w)
            w = np.append(w, restart)
        parts = self._sweep_shards(Request(self._key, w, allowance))
        residuals, actions, errors = zip(*parts, strict=True)
        if any(map(np.ndim, errors)):
            error: Any = self._joined(map(np.broadcast_to, errors, map(len, residuals)))
        else:
            error = max(errors)
        return Sweep(self._joined(residuals), self._joined(actions), error + slip)

    def _joined(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        return self.table.padded(np.concatenate(list(parts)))

    @property
    def policy_share(self) -> float:
        return self._model.n_states / self._model._n_rows

    def _sweep_shards(self, request: Request) -> list[Any]:
        """The measure and the rule are sent only if a shard has no operator yet."""
        model, shards = self._model, self._model._shards
        parts = shards.ask(sweep_again, request) if self._has_swept else {}
        if rest := [k for k in range(len(shards)) if k not in parts]:
            parts |= shards.demand(sweep_anew, (request, self._measure, self._rule), rest)
        ordered = [parts[k] for k in range(len(shards))]
        if missing := [part for part in ordered if isinstance(part, MissingAction)]:
            raise ModelError(
                f"policy: {model._names.pair(*missing[0])}: the action is not available"
            )
        self._has_swept = True
        return ordered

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
        """As `Tangent.advance`. No bound rests on it, so a restart may count as a plain mean.

        A shard that was lost or spilled to disk has forgotten its rows. Residuals of 0 then end the
        policy's sweeps, since going on in the other shards alone could diverge.
        """
        model, shards = self._model, self._model._shards
        sent = np.append(r, np.float32(model.initial @ r)) if self._restarts else r
        if len(parts := shards.ask(advance_shard, (self._key, sent))) < len(shards):
            out[:] = 0
            return
        out[: model.n_states] = np.concatenate([parts[k] for k in range(len(shards))])
        out[model.n_states :] = r[model.n_states :]
        out *= push
        out += keep * r

    def row_values(self, w: Floats, *, weights: bool = False) -> NoReturn:
        raise self._model._not_plain()

    def follow(self, rows: Ints) -> NoReturn:
        raise self._model._not_plain()
