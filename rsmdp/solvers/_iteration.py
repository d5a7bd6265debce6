"""Solve an `Equation` by sweeps, and by policy iteration where sweeps prove slow.

Every choice rests on counts and residuals, never on the clock, so a solve is reproducible.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rsmdp._types import Bools, Floats, Ints
from rsmdp.model._table import Table
from rsmdp.solvers._blocks import restrict
from rsmdp.solvers._equation import Equation, Point
from rsmdp.solvers._exponential import SMALL, ExponentialBellman
from rsmdp.solvers._following import Follower

# Averaging each iterate with the last cures periodic chains, and leaves the answer alone.
_DAMPED = 0.7
# Sweeps that need less than this much more work are left to finish.
_SHORT = 120
# Policy iteration is expected to take about this many linear solves.
_SOLVES = 12
# The cost of the calls around one sweep or one linear solve, in outcomes.
_OVERHEAD = 20_000
_GROWTH = 100.0
_LONGEST_TIME = 1e13

Target = Callable[["Iteration"], Floats]


class Iteration:
    """Narrows the enclosure of each block until it is within ``target(self)``.

    Attributes:
        w: The best values so far.
        rows: The greedy rows at ``w``.
        residual: ``F(w)``.
        error: The bound on its rounding error.
        low: The lower end of each block's enclosure.
        high: The upper end.
        wanted: The width that each enclosure should have.
        at_rounding: The blocks that float64 cannot narrow any further.
        method: The algorithm that ran last.
    """

    def __init__(
        self, equation: Equation, target: Target, start: Floats | None = None, method: str = "auto"
    ) -> None:
        self.equation, self._target, self._choice = equation, target, method
        size, count = equation.bellman.table.n_states, len(equation.blocks)
        self.w = np.zeros(size) if start is None else start
        self.residual, self.error = np.zeros(size), np.zeros(size)
        self.rows: Ints = np.zeros(size, np.int32)
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        self.at_rounding = np.zeros(count, bool)
        self.method = "rvi"
        # The part still being worked on, and where its states, rows and blocks belong.
        self._open = equation
        self._places: tuple[np.ndarray, np.ndarray] | None = None
        self._ids = np.arange(count)
        self._narrowest, self._noise = np.full(count, np.inf), np.zeros(count)
        self.wanted, self._released = np.zeros(count), np.zeros(count, bool)
        self._may_follow = method == "auto"
        self._follower = Follower(equation)
        self._point: Point
        self._step, self._spent = 1.0, 0.0
        self._stalls = self._run()

    @property
    def narrow(self) -> Bools:
        """The blocks whose enclosure has the width wanted."""
        return self.high - self.low <= self.wanted

    @property
    def done(self) -> Bools:
        """The blocks that need no more work."""
        return self.narrow | self.at_rounding | self._released

    def run(self, until: Callable[["Iteration"], bool] | None = None) -> "Iteration":
        """Iterate until done or stuck, or until ``until``, asked at each stall, says to stop.

        A later call carries on from there.
        """
        for _ in self._stalls:
            if until is not None and until(self):
                break
        return self

    def release(self, blocks: Bools) -> None:
        """Stop working on these blocks."""
        self._released |= blocks

    def _run(self) -> Iterator[None]:
        self._accept(self._open.evaluate(self.w, self._first_allowance()))
        if self._choice == "policy_iteration":
            if not self.done.all():
                yield
        else:
            yield from self._sweep_while_worthwhile()
        if not self.done.all():
            yield from self._improve_policies()

    def _first_allowance(self) -> float:
        """The first sweep is rarely the last, so it may be rough if it starts from scratch."""
        return np.inf if not self.w.any() else 1e-10 * self.equation.bellman.table.largest_reward

    # Bookkeeping

    def _accept(self, point: Point) -> None:
        """Move to ``point``, and keep it for the blocks where it is no worse than before."""
        self._point, ids, blocks = point, self._ids, self._open.blocks
        width, narrowest = point.high - point.low, self._narrowest[ids]
        keep = width <= np.where(self.done[ids], narrowest, 1.05 * narrowest)
        if self._places is None and keep.all():
            self.w, self.residual, error, self.rows, self.low, self.high = point
            self.error = np.broadcast_to(error, len(self.w))  # type: ignore[assignment]
        elif keep.any():
            chosen = np.flatnonzero(blocks.each(keep))
            states, rows = chosen, point.rows[chosen]
            if self._places is not None:
                states, rows = self._places[0][chosen], self._places[1][rows]
            error = np.broadcast_to(point.error, len(point.w))
            self.w = _changed(self.w, states, point.w[chosen])
            self.residual = _changed(self.residual, states, point.residual[chosen])
            self.error = _changed(self.error, states, error[chosen])
            self.rows = _changed(self.rows, states, rows)
            self.low = _changed(self.low, ids[keep], point.low[keep])
            self.high = _changed(self.high, ids[keep], point.high[keep])
        self._narrowest[ids] = np.minimum(width, narrowest)
        self.wanted = self._target(self)

    def _review(self, before: Floats) -> None:
        """Give up on blocks that have stopped narrowing at a width that rounding explains."""
        ids, point = self._ids, self._point
        width = (self.high - self.low)[ids]
        # Values that grow without narrowing the bounds must not raise the rounding level.
        fresh = (width < 0.9 * before) | (self._noise[ids] == 0)
        self._noise[ids[fresh]] = self._open.noise(point.w, point.error)[fresh]
        if np.ndim(point.error):  # A factored sweep's error bound is only a rough one.
            self.at_rounding[ids] |= (width > before / 2) & (width <= self._noise[ids])

    def _allowance(self) -> float:
        """The rounding error that a sweep may have without holding up any block."""
        pending = ~self.done
        needed = np.maximum(self.wanted, (self.high - self.low) / 100)[pending]
        return float(needed.min(initial=np.inf)) / 16

    def _widths(self) -> Floats:
        return (self.high - self.low)[self._ids]

    def _drop_finished_blocks(self) -> None:
        """Stop sweeping over finished blocks once they make up most of the work."""
        bellman, blocks = self._open.bellman, self._open.blocks
        pending, table = ~self.done[self._ids], bellman.table
        left = np.diff(table.outcome_ptr[blocks.ptr])[pending].sum()
        if table.n_outcomes <= SMALL or not 0 < 2 * left < table.n_outcomes:
            return
        assert isinstance(bellman, ExponentialBellman)
        label = blocks.each(np.where(pending, np.cumsum(pending) - 1, -1))
        part = restrict(bellman, blocks.restart, label, np.ones(table.n_rows, bool))
        states, rows = part.states, part.rows
        if self._places is not None:
            states, rows = self._places[0][states], self._places[1][rows]
        self._places, self._ids = (states, rows), self._ids[pending]
        self._open = Equation(part.bellman, part.blocks, self._open.rate, self._open.monitor)
        self._follower = Follower(self._open)
        self._accept(self._open.evaluate(self._point.w[part.states], self._allowance()))

    # Sweeps

    def _sweep_while_worthwhile(self) -> Iterator[None]:
        """Sweep in ever longer stretches, and return when policy iteration looks cheaper."""
        spent, solve_cost = 0.0, 0.0
        while not self.done.all():
            before, small = self._widths(), self._is_small()
            work = self._sweep(max(spent, 48 if small else 4))
            self._spent = spent = spent + work
            self._review(before)
            if not (pending := ~self.done[self._ids]).any():
                return
            width, wanted = self._widths()[pending], self.wanted[self._ids][pending]
            to_go = np.log(width / np.maximum(wanted, self._noise[self._ids][pending] + 1e-300))
            progress = np.maximum(np.log(before[pending] / width), 1e-9)
            remaining = work * float((to_go / progress).max())
            if remaining > _SHORT / 3 and (self._step == 1 or spent > 8 * _SHORT):
                undamped, self._step = self._step == 1, _DAMPED
                if undamped and small:
                    continue
            if remaining <= (4 * _SHORT if small else _SHORT) and spent < 16 * _SHORT:
                continue
            yield
            if self.done.all():
                return
            self._drop_finished_blocks()
            if self._choice == "auto":
                # Early rates mislead, so first spend a share of what switching would cost.
                solves = _SOLVES * (1 if self._open.bellman.linear else 2)
                affordable = min(8 * spent, max(remaining, spent)) / solves
                if affordable > solve_cost and affordable > (
                    solve_cost := self._solve_cost(affordable)
                ):
                    return

    def _is_small(self) -> bool:
        bellman = self._open.bellman
        compiled = isinstance(bellman, ExponentialBellman) and len(self._open.blocks) == 1
        return compiled and bellman.table.n_outcomes <= SMALL

    def _sweep(self, budget: float) -> float:
        """Spend about ``budget`` sweeps' worth of work, and return how much it was."""
        equation, spent, before = self._open, 0.0, self._widths()
        step, table = self._step / (1 + equation.rate), equation.bellman.table
        while spent < budget and not self.done.all():
            point = self._point
            if self._may_follow and _worth_following(table):
                pending = ~self.done[self._ids]
                goal = float(self.wanted[self._ids][pending].min()) / 3
                w, work = self._follower.advance(point, step, pending, goal)
            else:
                w = point.w + step * point.residual
                work = self._compiled_sweeps(w, step, budget - spent) if self._is_small() else 0
            self._accept(equation.evaluate(w, self._allowance()))
            spent += 1 + work
        # Policy sweeps carry no guarantee under risk, whereas plain ones never widen the bounds.
        self._may_follow &= spent < 16 or bool((self._widths() < 0.999 * before).any())
        return spent

    def _compiled_sweeps(self, w: Floats, step: float, budget: float) -> int:
        equation, monitor = self._open, self._open.monitor
        assert isinstance(equation.bellman, ExponentialBellman)
        count = int(min(budget, monitor.limit - monitor.count - 1, 1000))
        if count < 1:
            return 0
        goal = float(self.wanted[self._ids[0]]) / 8
        history = equation.bellman.relax(
            w, equation.blocks.restart, equation.rate, step, goal, count
        )
        monitor.record_many(history.tolist())
        return len(history)

    def _solve_cost(self, affordable: float) -> float:
        """Predict the cost of one linear solve, in sweeps; roughly, if it is not ``affordable``."""
        from rsmdp.solvers._linear import assemble, predict_cost

        table = self._open.bellman.table
        if self._is_small() and table.n_states <= 100:
            return 30.0
        policy, sweep = table.follow(self._point.rows), table.n_outcomes + _OVERHEAD
        cost = predict_cost(assemble(policy, policy.probability, 1.0), affordable * sweep)
        return (cost + 8 * _OVERHEAD) / sweep

    # Policy iteration

    def _improve_policies(self) -> Iterator[None]:
        """Take ever longer implicit steps; after a failed one, sweep and try a shorter."""
        from rsmdp.solvers._linear import LinearSolver
        from rsmdp.solvers._newton import ImplicitStep

        solver, failures, idle = LinearSolver(), 0, 0
        rate, longest = self._open.rate, self._longest_time()
        time = (
            np.inf
            if rate
            else 100.0 * len(self.w)
            if self._open.bellman.linear
            else 100.0 + 10 * self._spent
        )
        self.method, self._step = "policy_iteration", _DAMPED
        while rate or (idle < 2 and failures < 12):
            ids, point, before = self._ids, self._point, self._widths()
            goal = np.maximum(self.wanted[ids] / 4, (point.high - point.low) / 10)
            step = ImplicitStep(self._open, solver, point, time, goal, ~self.done[ids])
            if (result := step.run(self._allowance() / 100)) is not None:
                self._accept(result)
                stuck = (self._widths() > 0.8 * before)[~self.done[ids]].all()
                idle = idle + 1 if stuck and time >= longest else 0
                time = step.time
                growth = _GROWTH if step.solves < 3 else 10.0 if step.solves < 8 else 4.0
                time = np.inf if rate and time * rate > 1 else min(time * growth, longest)
            if result is None or (rate and stuck):
                failures += 1
                time = max(1.0, min(time, 1 / rate if rate else time) / _GROWTH)
                self._sweep(2.0 ** min(failures + 3, 14))
            self._review(before)
            if not self.done.all():
                yield
            if self.done.all():
                return
            self._drop_finished_blocks()

    def _longest_time(self) -> float:
        """A horizon beyond which float64 learns nothing new, even about the rarest outcome."""
        rarest = float(self._open.bellman.table.probability.min())
        return _LONGEST_TIME / max(math.sqrt(rarest) if rarest > 1e-6 else rarest, 1e-30)


def _worth_following(table: Table) -> bool:
    return table.n_rows > 1.5 * table.n_states and table.n_outcomes > 2 * _OVERHEAD


def _changed(array: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = array.copy()
    result[places] = values
    return result
