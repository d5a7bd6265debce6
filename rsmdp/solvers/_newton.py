"""Policy iteration, with Newton's method for each policy's equation.

One call solves ``F(w) − (w − anchor) / time = constant``: an implicit Euler step of value
iteration, worth about ``time`` sweeps. The equation is a discounted one, so it has exactly one
solution whatever the chain structure. Policy iteration reaches it from any start when the measure
is concave or convex, and as ``time`` grows it becomes the plain equation.
"""

from typing import NamedTuple

import numpy as np

from rsmdp._types import Bools, Floats, Ints
from rsmdp.model._graph import Graph
from rsmdp.solvers._bellman import Bellman
from rsmdp.solvers._equation import Equation, Point
from rsmdp.solvers._exponential import ExponentialBellman
from rsmdp.solvers._linear import LinearSolver, assemble

_NEWTON_STEPS = 200
_UNSAFE_STEPS = 12
# After this many improvements, a better policy is probably creeping in from somewhere.
_PATIENCE = 10


class _Evaluated(NamedTuple):
    """A policy's values, and the constant of each block."""

    w: Floats
    constant: Floats


class ImplicitStep:
    """One implicit step from ``start``, on the ``active`` blocks, until they span ``goal``."""

    def __init__(
        self,
        equation: Equation,
        solver: LinearSolver,
        start: Point,
        time: float,
        goal: Floats,
        active: Bools,
    ) -> None:
        self._equation, self._solver, self._start = equation, solver, start
        self._blocks, self._bellman = equation.blocks, equation.bellman
        self._goal, self._active = goal, active
        self.time, self.solves = time, 0

    @property
    def _pull(self) -> float:
        return 1 / self.time

    @property
    def _rate(self) -> float:
        return self._equation.rate + 1 / self.time

    def run(self, allowance: float) -> Point | None:
        """Return where the step ends, or None if it could not be solved."""
        point, blocks, safe = self._start, self._blocks, self._bellman.newton_is_safe
        span = first_span = blocks.span(point.residual)
        seen: set[int] = set()
        last_shortcut = 0
        for turn in range(1, 100 + 2 * len(point.w) if safe else 4 * _UNSAFE_STEPS):
            if safe and turn % 6 == 0 and self.time < 100 * len(point.w):
                self.time *= 10  # The best policy for a short time is not worth a long search.
                seen.clear()
            rows = point.rows
            policy = self._bellman.minorant(rows, point.w)
            revisited = (key := hash(rows.tobytes() + policy.table.successor.tobytes())) in seen
            seen.add(key)
            # A rough evaluation will do while the policy is changing, unless it has come round.
            rough = 0.0 if revisited else np.minimum(span, first_span) / (4 * turn)
            goal = np.maximum(self._goal, rough) / 2
            if (result := self._evaluate(policy, point.w, goal)) is None:
                return None
            # Values that drift apart with time show that the policy has cut the model in pieces.
            drift = self._pull * blocks.span(result.w - self._start.w)
            in_pieces = (drift > first_span / 4)[self._active].any()
            if turn > 3 * last_shortcut + (0 if in_pieces else _PATIENCE):
                result, last_shortcut = self._take_shortcut(rows, result, goal), turn
            # Gauss–Seidel passes can also mislead, so every other improvement is a plain one.
            creeping = turn > 3 and turn % 2 and (span > first_span / 10)[self._active].any()
            w = self._propagate(self._bellman, result, self._active) if creeping else result.w
            point = self._equation.evaluate(w, allowance)
            before, span = span, blocks.span(self._gap(point.residual, point.w))
            goal = np.maximum(self._goal, self._equation.noise(point.w, point.error))
            if not (unmet := self._active & (span > goal)).any():
                return point
            if revisited and (span >= before)[unmet].all():
                return None
        return None

    def _gap(self, residual: Floats, w: Floats) -> Floats:
        """Return the left side of the step's equation, given ``F(w)``."""
        gap = residual - self._pull * (w - self._start.w)
        self._equation.hide_restart(gap)
        return gap

    def _evaluate(self, policy: Bellman, w: Floats, goal: Floats) -> _Evaluated | None:
        """Solve the step's equation for one policy."""
        equation, blocks, w = self._equation, self._blocks, w.copy()
        unmet, constant = self._active, np.zeros(len(blocks))
        for step in range(_NEWTON_STEPS if policy.newton_is_safe else _UNSAFE_STEPS):
            equation.settle_restart(w)
            values, errors, weights = policy.row_values(w, weights=True)
            gap = self._gap(values - equation.rate * w, w)
            if step:
                unmet = self._active & (
                    blocks.span(gap) > np.maximum(goal, equation.noise(w, errors))
                )
                if not unmet.any():
                    return _Evaluated(w, constant)
            gap *= blocks.spread(unmet)
            if blocks.restart >= 0:
                gap[blocks.restart] = 0
            system = assemble(policy.table, weights, self._rate, blocks.restart)
            if (solved := self._solver.solve(system, blocks, gap, goal[unmet].min())) is None:
                return None
            w += solved[0]
            self.solves += 1
            constant = np.where(unmet, solved[1], constant)
            if policy.linear:
                return _Evaluated(w, constant)
            if step >= 2:
                w = self._propagate(policy, _Evaluated(w, constant), unmet)
        return _Evaluated(w, constant) if not policy.newton_is_safe else None

    def _propagate(self, bellman: Bellman, current: _Evaluated, active: Bools) -> Floats:
        """Carry a change of action or of tilt along a whole chain, by Gauss–Seidel passes.

        Newton's method and policy iteration move such a change by only a few states a step.
        """
        if not isinstance(bellman, ExponentialBellman):
            return current.w
        blocks, w = self._blocks, current.w.copy()
        clock = blocks.durations()
        source = (self._pull * self._start.w - blocks.spread(current.constant)) * clock
        bellman.sweep_in_place(w, self._rate * clock, source)
        return np.where(blocks.spread(active), w, current.w)

    def _take_shortcut(self, rows: Ints, current: _Evaluated, goal: Floats) -> _Evaluated:
        """Try heading for the states that have gained most, and keep that where it is better.

        Policy iteration alone may spread the news of a distant reward by one state a round.
        """
        blocks = self._blocks
        gained = current.w - self._start.w
        top = np.where(self._active, blocks.greatest(gained) - blocks.span(gained) / 1000, np.inf)
        heading = Graph(self._bellman.table).head_for(np.flatnonzero(gained >= blocks.spread(top)))
        heading = np.where(heading >= 0, heading, rows)
        if (heading == rows).all():
            return current
        policy = self._bellman.minorant(heading, current.w)
        if (trial := self._evaluate(policy, self._start.w, goal)) is None:
            return current
        lead = trial.w - current.w + blocks.spread(trial.constant - current.constant) / self._rate
        better = (lead > 0) & (heading != rows) & blocks.spread(self._active)
        if not better.any():
            return current
        if (better | (heading == rows)).all():
            return trial
        start = trial.w if better.mean() > 0.25 else current.w
        policy = self._bellman.minorant(np.where(better, heading, rows), current.w)
        return self._evaluate(policy, start, goal) or current
