"""Solve an `Equation` by sweeps, and by policy iteration where sweeps prove slow.

Every choice rests on counts and residuals, never on the clock, so a solve is reproducible.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._types import Floats
from rsmdp.model._table import Table
from rsmdp.solvers._enclosure import Enclosure, Target
from rsmdp.solvers._equation import Equation
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._following import follow_policy

if TYPE_CHECKING:
    from rsmdp.solvers._linear import LinearSolver

# Averaging each iterate with the last cures periodic chains, and leaves the answer alone.
_DAMPED = 0.7
# Sweeps that need less than this much more work are left to finish.
_SHORT = 120
# Policy iteration takes about this many linear solves, and twice as many under risk.
_SOLVES = 10
# The cost of the calls around one sweep, in outcomes.
_OVERHEAD = 20_000
# An implicit step longer than this many sweeps teaches float64 nothing new.
_LONGEST_TIME = 1e13


class Iteration(Enclosure):
    """Narrows each block until it is within ``target(self)``.

    Attributes:
        method: The algorithm that ran last.
    """

    def __init__(
        self, equation: Equation, target: Target, start: Floats | None = None, method: str = "auto"
    ) -> None:
        super().__init__(equation, target, start)
        self.method, self._choice, self._may_follow = "rvi", method, method == "auto"
        self._step, self._spent, self._changed, self._solve_cost = 1.0, 0.0, 1.0, 0.0
        self._stalls = self._run()

    def run(self, until: Callable[["Iteration"], bool] | None = None) -> "Iteration":
        """Iterate until done or stuck, or until ``until``, asked at each stall, says to stop.

        A later call carries on from there.
        """
        for _ in self._stalls:
            if until is not None and until(self):
                break
        return self

    def _run(self) -> Iterator[None]:
        # The first sweep is rarely the last, so it may be rough unless the start is warm.
        allowance = 1e-10 * self.equation.bellman.table.largest_reward if self.w.any() else np.inf
        self._accept(self._open.evaluate(self.w, allowance))
        if self._choice == "policy_iteration":
            yield from self._stall()
        else:
            yield from self._sweep_while_worthwhile()
        if not self.done.all():
            yield from self._improve_policies()

    def _stall(self) -> Iterator[None]:
        if not self.done.all():
            yield
            self._drop_finished_blocks()

    def _sweep_while_worthwhile(self) -> Iterator[None]:
        """Sweep in ever longer stretches, and return when policy iteration looks cheaper."""
        while not self.done.all():
            before, rows, small = self._widths(), self._point.rows, self._is_small()
            work = self._sweep(max(self._spent, 48 if small else 4))
            self._spent += work
            self._review(before)
            if not (pending := self._pending()).any():
                return
            width, floor = self._widths()[pending], np.maximum(self.wanted, self._noise)
            to_go = np.log(width) - np.log(floor[self._ids][pending] + 1e-300)
            progress = np.maximum(np.log(before[pending] / width), 1e-9)
            remaining = work * float((to_go / progress).max())
            if remaining > _SHORT / 3 and self._step == 1:
                self._step = _DAMPED
                if small:
                    continue
            if remaining > (4 * _SHORT if small else _SHORT) or self._spent > 16 * _SHORT:
                settled = np.array_equal(rows, self._point.rows)
                yield from self._stall()
                if (
                    self._choice == "auto"
                    and not self.done.all()
                    and self._should_switch(remaining, settled)
                ):
                    return

    def _should_switch(self, remaining: float, settled: bool) -> bool:
        """Weigh the ``remaining`` sweeps against linear solves; a settled policy needs few.

        Early rates mislead, so otherwise a share of what switching would cost is spent first.
        """
        from rsmdp.solvers._linear import assemble

        bellman, table = self._open.bellman, self._open.bellman.table
        solves = _SOLVES * (1 if bellman.linear else 2)
        affordable = min(8 * self._spent, max(remaining, self._spent)) / solves
        if settled and bellman.linear and self._open.rate:
            affordable = max(affordable, remaining / 4)
        if affordable > self._solve_cost:
            sweep, cost = bellman.sweep_cost * (table.n_outcomes + _OVERHEAD), 0.0
            if table.n_states > 100 or not bellman.small:
                policy = table.follow(self._point.rows)
                system = assemble(policy, policy.probability, 1.0)
                cost = self._solver.cost(system, affordable * sweep)
            self._solve_cost = 1 + (cost + 3 * _OVERHEAD) / sweep
        return affordable > self._solve_cost

    def _is_small(self) -> bool:
        return self._open.bellman.small and len(self._open.blocks) == 1

    def _sweep(self, budget: float) -> float:
        """Spend about ``budget`` sweeps' worth of work, and return how much it was."""
        equation, spent, before = self._open, 0.0, self._widths()
        step, small = self._step / (1 + equation.rate), self._is_small()
        following = self._may_follow and _worth_following(equation.bellman.table)
        while spent < budget and not self.done.all():
            point = self._point
            if following:
                pending = self._pending()
                wanted = float(self.wanted[self._ids][pending].min())
                w, work = follow_policy(equation, point, step, pending, wanted, self._changed)
            else:
                w = point.w + step * point.residual
                work = self._compiled_sweeps(w, step, budget - spent) if small else 0
            self._accept(equation.evaluate(w, self._allowance()))
            if following:
                self._changed = np.count_nonzero(self._point.rows != point.rows) / len(w)
            spent += 1 + work
        # Policy sweeps carry no guarantee under risk, whereas plain ones never widen the bounds.
        if following and spent >= 16 and (self._widths() >= 0.999 * before).all():
            self._may_follow = False
        return spent

    def _compiled_sweeps(self, w: Floats, step: float, budget: float) -> int:
        equation, monitor = self._open, self._open.monitor
        assert isinstance(equation.bellman, ExponentialBellman)
        count = int(min(budget, monitor.limit - monitor.count - 1, 1000))
        if count < 1:
            return 0
        goal, restart = float(self.wanted[self._ids[0]]) / 8, equation.blocks.restart
        history = equation.bellman.relax(w, restart, equation.rate, step, goal, count)
        monitor.record_many(history.tolist(), equation.final)
        return len(history)

    @cached_property
    def _solver(self) -> "LinearSolver":
        from rsmdp.solvers._linear import LinearSolver

        return LinearSolver()

    def _improve_policies(self) -> Iterator[None]:
        """Take ever longer implicit steps; after a failed one, sweep and try a shorter.

        A discounted equation needs no steps unless one fails, and is never given up on.
        """
        from rsmdp.solvers._newton import ImplicitStep

        rate, bellman, failures, idle = self._open.rate, self._open.bellman, 0, 0
        rarest = float(bellman.table.probability.min())
        longest = _LONGEST_TIME / max(math.sqrt(rarest) if rarest > 1e-6 else rarest, 1e-30)
        time = 100.0 * len(self.w) if bellman.linear else 100.0 + 10 * self._spent
        time, self.method, self._step = np.inf if rate else time, "policy_iteration", _DAMPED
        while not self.done.all() and (rate or (idle < 2 and failures < 12)):
            point, before = self._point, self._widths()
            goal = np.maximum(self.wanted[self._ids] / 4, (point.high - point.low) / 10)
            step = ImplicitStep(self._open, self._solver, point, time, goal, self._pending())
            if (result := step.run(self._allowance() / 100)) is not None:
                self._accept(result)
                stuck = (self._widths() > 0.8 * before)[self._pending()].all()
                idle = idle + 1 if stuck and time >= longest else 0
                time = step.time * (100 if step.solves < 3 else 10 if step.solves < 8 else 4)
                time = np.inf if rate and step.time * rate > 1 else min(time, longest)
            if result is None or (rate and stuck):
                failures += 1
                time = max(1.0, min(time, 1 / rate if rate else time) / 100)
                self._sweep(2.0 ** min(failures + 3, 14))
                if failures > 3 and not bellman.newton_is_safe:
                    idle = idle + 1 if (self._widths() > 0.99 * before).all() else 0
            self._review(before)
            yield from self._stall()


def _worth_following(table: Table) -> bool:
    # Full sweeps over dense rows skip all but the likely best, and so cost no more.
    large = table.n_outcomes > _OVERHEAD
    return large and table.n_rows > 1.5 * table.n_states and not table.is_dense
