"""Solve one cell, wherever an executor puts it.

Tasks are independent, so any worker may take any cell and each row comes back by itself. A worker
remembers its last model and solution; neighbouring cells reuse the one and start from the other.
"""

import threading
import time
from dataclasses import dataclass

import numpy as np

from rsmdp._core import internals
from rsmdp._labels import printable, same_labels
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import MDP
from rsmdp.policies import StaticPolicy
from rsmdp.solutions import Solution
from rsmdp.solvers import Option, criterion_for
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
    options: dict[str, Option]
    yardstick: RiskMeasure | None
    warm_start: bool


class Worker:
    """Solves the cells of one job, one at a time."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._setting = -1
        self._fingerprint = ""
        self._mdp: MDP
        self._first: Solution | None = None
        self._last: Solution | None = None
        # Neighbours often share their policy, so the last one's scores are kept.
        self._scored_policy: tuple[object, ...] = ()
        self._scores: Row = {}

    def run(self, cell: Cell) -> Row:
        """Return the cell's result columns. A failure is a result too."""
        try:
            if cell.setting != self._setting:
                self._mdp = self.job.source.build(cell.parameters)
                self._setting = cell.setting
                self._fingerprint = fingerprint(self._mdp)
                # The measures start again, so the last model's first solution is the nearest.
                self._last = self._first
                self._first = None
            return self._solve(cell, self._mdp)
        except Exception as error:
            return failure(error)

    def _solve(self, cell: Cell, mdp: MDP) -> Row:
        criterion = criterion_for(**cell.flags)
        options = self.job.options | {"strict": False, "progress": False}
        if self._last is not None and same_labels(self._last.state_labels, mdp.state_labels):
            options["warm_start"] = self._last
        began = time.perf_counter()
        solution = criterion.solve(mdp, cell.measure, **options)
        seconds = time.perf_counter() - began
        if self.job.warm_start and solution.converged and criterion.takes("warm_start"):
            self._first = self._first or solution
            self._last = solution
        row = {
            **_values(mdp, solution),
            "converged": bool(solution.converged),
            "iterations": int(solution.iterations),
            "seconds": round(seconds, 6),
            "policy": _policy_text(solution.policy),
            "model": self._fingerprint,
            "criterion": criterion.on(mdp).name,
            "minimize": mdp.minimize,
        }
        if not solution.converged:
            row["error"] = "not converged: the bounds hold, but are further apart than tol"
        try:
            policy = (cell.setting, criterion, row["policy"])
            if policy != self._scored_policy:
                self._scores = self._score(mdp, solution)
                self._scored_policy = policy
            row |= self._scores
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
        worker = Worker(job)
        _local.worker = worker
    return worker.run(cell)


def failure(error: BaseException) -> Row:
    """Return the result of a cell that failed."""
    text = printable(" ".join(str(error).split()))
    return {"converged": False, "error": f"{type(error).__name__}: {text}".rstrip(": ")[:1000]}


def _values(mdp: MDP, solution: Solution) -> Row:
    noun = internals(solution).noun
    found = internals(solution).by_state()
    row: Row = {"start_value": solution.start_value}
    if found is None:
        return row | {noun: solution.start_value, "lower": solution.lower, "upper": solution.upper}
    return row | {
        noun: from_start(mdp, found.value),
        "lower": from_start(mdp, found.lower, -1),
        "upper": from_start(mdp, found.upper, 1),
        f"min_{noun}": float(found.value.min()),
        f"max_{noun}": float(found.value.max()),
    }


def _policy_text(policy: np.ndarray | StaticPolicy) -> str:
    """Return a short stationary policy as its action indices, and any other as a hash."""
    if isinstance(policy, StaticPolicy):
        switches = policy.switch_cell, policy.switch_level, policy.switch_action
        return digest("p", policy.actions, *switches)
    if policy.ndim == 1 and len(policy) <= _LONGEST_POLICY:
        return f"[{' '.join(map(str, policy.tolist()))}]"
    return digest("p", policy.astype(np.int64))
