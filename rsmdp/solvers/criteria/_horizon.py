"""Finite horizons: ``v_t = T(discount · v_{t+1})``, from the terminal rewards backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import (
    Bools,
    Floats,
    ModelError,
    check_count,
    check_discount,
    check_state_values,
    counted,
)
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, ModelLike, as_mdp, with_sink
from rsmdp.policies import Policy, followed_table
from rsmdp.solutions import THIS_POLICY, Bounded, HorizonSolution
from rsmdp.solvers.algorithms import Monitor, backward_induction
from rsmdp.solvers.criteria._checking import back_up_bound, best_of_rows
from rsmdp.solvers.criteria._convergence import Tolerance, deliver
from rsmdp.solvers.criteria._criterion import Criterion
from rsmdp.solvers.criteria._one_step import falling_short
from rsmdp.solvers.criteria._scales import blurred
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.operators import Operator, bellman_operator, solvable_measure

MAX_HORIZON = 10**7
# The values, both bounds and the policy take 32 bytes for each time and state.
MAX_ENTRIES = 2 * 10**8


def solve_horizon(
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    horizon: int,
    discount: float = 1.0,
    terminal_reward: ArrayLike | None = None,
    tol: float = 1e-8,
    strict: bool = True,
    progress: bool | None = None,
) -> HorizonSolution:
    """Maximise the reward of ``horizon`` steps, with the risk nested step by step.

    For the risk of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: Any monotone, cash-additive measure. By default, the expectation.
        horizon: The number of steps.
        discount: From 0 to 1.
        terminal_reward: (S,) rewards for the state reached at the horizon. They are not paid
            after termination.
        tol: The relative gap between the bounds that faster arithmetic may use up.
        strict: Raise `ConvergenceError` if rounding leaves the bounds far apart.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    criterion = Horizon(check_count("horizon", horizon), check_discount(discount))
    return criterion.induct(as_mdp(model), None, measure, terminal_reward, tol, strict, progress)


def operators_of(
    policy: Policy, mdp: MDP, measure_at: Callable[[int], RiskMeasure]
) -> Callable[[int], Operator]:
    """Return a function from the time to the operator of the policy's rule at that time."""
    last: list[Any] = [None, None, None]

    def operator_at(time: int) -> Operator:
        rule, measure = policy.rule(time), measure_at(time)
        if measure is not last[1] or not np.array_equal(rule, last[0]):
            table = followed_table(mdp, rule, None if policy.is_stationary else time)
            last[:] = rule, measure, bellman_operator(measure, with_sink(table))
        return last[2]

    return operator_at


@dataclass(frozen=True)
class Horizon(Criterion):
    horizon: int
    discount: float

    name, solver, solution_type, stationary = "horizon", solve_horizon, HorizonSolution, False

    def describe(self, mdp: MDP) -> str:
        steps = f"reward over a finite horizon of {counted(self.horizon, 'step')}"
        return steps if self.discount == 1 else f"{steps}, discount {self.discount}"

    def evaluate(self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Any) -> Any:
        policy.require_steps(self.horizon)
        if policy.memory is not None:
            raise ModelError(
                "the policy depends on the reward so far, so it has no value by state; evaluate "
                "it with static=True"
            )
        return self.induct(mdp, policy, measure, **options)

    def induct(
        self,
        mdp: MDP,
        policy: Policy | None,
        given: MeasureLike,
        terminal_reward: ArrayLike | None = None,
        tol: float = 1e-8,
        strict: bool = True,
        progress: bool | None = None,
    ) -> HorizonSolution:
        """Run backward induction: over all actions, or following ``policy``."""
        measure, table, size = solvable_measure(given), with_sink(mdp._table), mdp.n_states
        horizon, tolerance = self.horizon, Tolerance.of(tol, table)
        if horizon > (longest := min(MAX_HORIZON, MAX_ENTRIES // size)):
            raise ValueError(
                f"horizon is {horizon:,}, but the limit for {size:,} states is {longest:,}. "
                "For long runs, use solve_discounted or solve_average"
            )
        last = np.zeros(size)
        if terminal_reward is not None:
            last = check_state_values("terminal_reward", terminal_reward, size)
        best, rows = bellman_operator(measure, table), np.empty((horizon, size), np.int32)
        operator_at = operators_of(policy, mdp, lambda _: measure) if policy else lambda _: best

        def recursion(allowance: float, outward: int) -> tuple[Floats, Floats]:
            value, error = np.empty((horizon + 1, size)), np.zeros((horizon + 1, 1))
            value[horizon] = last
            with Monitor(progress=progress, total=horizon) as monitor:
                for stage in backward_induction(
                    operator_at, last, horizon, self.discount, allowance, outward
                ):
                    value[stage.time], error[stage.time] = stage.value, stage.error
                    rows[stage.time] = stage.rows[:size]
                    monitor.add(1, 2 * stage.error)
            return value, error

        value, error = recursion(tolerance.allowed(0.0) / (8 * horizon + 8), 0)
        found = Bounded(value, value - error, value + error)
        met = 2 * error.max() <= tolerance.allowed(0.0) or tolerance.is_met(found).all()
        first = Bounded(*(each[0] for each in found))
        if horizon and (not met or blurred(first, tolerance, operator_at(0).table, rows[0]).any()):
            # One error for all states is that of the largest. Give each state its own.
            upper, lower = recursion(0.0, 1)[0], recursion(0.0, -1)[0]
            found = Bounded(np.add(lower, upper, out=value) / 2, lower, upper)
        start = start_bounds(mdp, measure, Bounded(*(each[0] for each in found)))
        scale = max(table.largest_reward, np.abs(last).max())
        solution = HorizonSolution(
            **found._asdict(),
            policy=table.row_action[rows].astype(np.int64),
            converged=bool(met) or tolerance.has_converged(found, True, lambda: scale),
            iterations=horizon,
            **self.flags,
            **shared_fields(mdp, measure, start),
        )
        if policy is not None:
            solution = self._as_evaluation(solution, mdp, policy)
        return deliver(mdp, solution, strict, "The measure is not computed accurately enough.")

    def verify(self, mdp: MDP, measure: RiskMeasure, solution: Any) -> bool:
        """Repeat the recursion, rounding outward, from the solution's own terminal rewards."""
        policy, table, size = solution._as_policy(), with_sink(mdp._table), mdp.n_states
        if solution.lower.shape != (self.horizon + 1, size) or len(policy.rules) != self.horizon:
            return False
        lower = upper = solution.value[-1]
        for time in reversed(range(self.horizon)):
            own = with_sink(followed_table(mdp, policy.rule(time)))
            every = own if solution.bounds_cover == THIS_POLICY else table
            lower = back_up_bound(own, measure, lower, self.discount, -1)[:size]
            upper = best_of_rows(every, back_up_bound(every, measure, upper, self.discount, 1))[
                :size
            ]
            if not ((solution.lower[time] <= lower) & (upper <= solution.upper[time])).all():
                return False
        return True

    def _policy_field(self, policy: Policy) -> np.ndarray:
        return policy.rules[np.arange(self.horizon).clip(max=len(policy.rules) - 1)]

    def _later_values(self, solution: Any, time: int) -> Floats:
        if (time := check_count("time", time)) >= self.horizon:
            raise ValueError(f"time must be below the horizon, {self.horizon}, not {time}")
        return self.discount * solution.value[time + 1]

    def beaten_rows(self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float) -> Bools:
        operator, rows = bellman_operator(measure, with_sink(mdp._table)), mdp._table.n_rows
        margin += 2 * solution._widest_gap()
        beaten = [falling_short(operator, self.discount * v, margin) for v in solution.value[1:]]
        return np.array([each[:rows] for each in beaten], bool).reshape(self.horizon, rows)
