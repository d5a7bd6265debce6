"""Solve one cell, wherever an executor puts it.

Tasks are independent, so any worker may take any cell and each row comes back by itself. A worker
remembers its last model and solution; neighbouring cells reuse the one and start from the other.
"""

import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp._labels import printable
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import MDP
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import Solution
from rsmdp.solvers import criterion_for
from rsmdp.sweeps._evaluation import from_start, policy_value
from rsmdp.sweeps._fingerprint import fingerprint
from rsmdp.sweeps._grid import Cell, Row
from rsmdp.sweeps._models import Source, digest

_LONGEST_POLICY = 200  # Longer ones are written as a hash.

_local = threading.local()


@dataclass(frozen=True)
class Job:
    """What all the cells of one run share. ``token`` tells it from every other run."""

    token: str
    source: Source
    options: dict[str, Any]
    yardstick: RiskMeasure | None
    warm_start: bool


class Worker:
    """Solves the cells of one job, one at a time."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._setting, self._name = -1, ""
        self._mdp: MDP
        self._first: Any = None
        self._last: Any = None
        self._scored: tuple[Any, Row] = None, {}  # Neighbours often share their policy.

    def run(self, cell: Cell) -> Row:
        """Return the cell's result columns. A failure is a result too."""
        try:
            if cell.setting != self._setting:
                self._mdp = self.job.source.build(cell.parameters)
                self._setting, self._name = cell.setting, fingerprint(self._mdp)
                # The measures start again, so the last model's first solution is the nearest.
                self._first, self._last = None, self._first
            return self._solve(cell, self._mdp)
        except Exception as error:
            return failure(error)

    def _solve(self, cell: Cell, mdp: MDP) -> Row:
        criterion = criterion_for(**cell.flags)
        options = self.job.options | {"strict": False, "progress": False}
        if self._last is not None and len(self._last.policy) == mdp.n_states:
            options["warm_start"] = self._last
        began = time.perf_counter()
        solution = criterion.solve(mdp, cell.measure, **options)
        seconds = time.perf_counter() - began
        if self.job.warm_start and solution.converged and criterion.takes("warm_start"):
            self._first, self._last = self._first or solution, solution
        row = {
            **_values(mdp, solution),
            "converged": bool(solution.converged),
            "iterations": int(solution.iterations),
            "seconds": round(seconds, 6),
            "policy": _policy_text(solution.policy),
            "model": self._name,
            "criterion": criterion.on(mdp).name,
            "minimize": mdp.minimize,
        }
        if not solution.converged:
            row["error"] = "not converged: the bounds hold, but are further apart than tol"
        try:
            if (key := (cell.setting, criterion, row["policy"])) != self._scored[0]:
                self._scored = key, self._score(mdp, solution)
            row |= self._scored[1]
        except Exception as error:  # The optimum is still worth having.
            row["error"] = f"solved, but its policy was not evaluated: {failure(error)['error']}"
        return row

    def _score(self, mdp: MDP, solution: Solution) -> Row:
        tol = self.job.options.get("tol")
        row = {"mean": policy_value(mdp, solution, Expectation(), tol)}
        if self.job.yardstick is not None:
            value = policy_value(mdp, solution, self.job.yardstick, tol)
            row["risk"] = None if value is None else 0.0 - value
        return row


def run_cell(job: Job, cell: Cell) -> Row:
    """Solve a cell with this thread's worker."""
    worker = getattr(_local, "worker", None)
    if worker is None or worker.job.token != job.token:
        worker = _local.worker = Worker(job)
    return worker.run(cell)


def failure(error: BaseException) -> Row:
    """Return the result of a cell that failed."""
    text = printable(" ".join(str(error).split()))
    return {"converged": False, "error": f"{type(error).__name__}: {text}".rstrip(": ")[:1000]}


def _values(mdp: MDP, solution: Solution) -> Row:
    noun, row = solution._noun, {"start_value": solution.start_value}
    if (found := solution._by_state()) is None:
        return row | {noun: solution.start_value, "lower": solution.lower, "upper": solution.upper}
    return row | {
        noun: from_start(mdp, found.value),
        "lower": from_start(mdp, found.lower, -1),
        "upper": from_start(mdp, found.upper, 1),
        f"min_{noun}": float(found.value.min()),
        f"max_{noun}": float(found.value.max()),
    }


def _policy_text(policy: Any) -> str:
    """Return a short stationary policy as its action indices, and any other as a hash."""
    if isinstance(policy, StaticPolicy):
        switches = policy.switch_cell, policy.switch_level, policy.switch_action
        return digest("p", policy.actions, *switches)
    if policy.ndim == 1 and len(policy) <= _LONGEST_POLICY:
        return f"[{' '.join(map(str, policy.tolist()))}]"
    return digest("p", policy.astype(np.int64))
