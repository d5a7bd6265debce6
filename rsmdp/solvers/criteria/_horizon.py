"""Finite horizons: ``v_t = T(discount · v_{t+1})``, from the terminal rewards backwards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rsmdp._core import Bools, Bounded, Floats, Ints, ModelError, check_count, check_discount
from rsmdp._files import FilePath
from rsmdp._labels import counted, state_values
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import MDP, Model, ModelLike, with_sink
from rsmdp.policies import Policy, followed_table
from rsmdp.solutions import THIS_POLICY, HorizonSolution
from rsmdp.solvers.algorithms import Checkpoint, Monitor, backward_induction
from rsmdp.solvers.criteria._checking import back_up_bound, best_of_rows
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._criterion import Criterion, for_any_model
from rsmdp.solvers.criteria._one_step import BellmanStep, falling_short, step_from_values
from rsmdp.solvers.criteria._resuming import checkpoint_of
from rsmdp.solvers.criteria._scales import blurred
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria._steps import listed_steps, measure_at, read_measures, read_models
from rsmdp.solvers.operators import Operator, bellman_operator

MAX_HORIZON = 10**7
# The values, both bounds and the policy take 32 bytes for each time and state.
MAX_ENTRIES = 2 * 10**8


@for_any_model("horizon")
def solve_horizon(
    model: ModelLike | Sequence[ModelLike],
    measure: MeasureLike | Sequence[MeasureLike] = None,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    terminal_reward: ArrayLike | Mapping[Any, float] | None = None,
    tol: float = 1e-8,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> HorizonSolution:
    """Maximise the reward of ``horizon`` steps, with the risk nested step by step.

    For the risk of the whole return, see `solve_static`.

    Args:
        model: An `MDP` or a Gymnasium environment; or a list with one for each step, all with the
            same states. Nothing follows termination.
        measure: Any monotone, cash-additive measure, or a list with one for each step. By default,
            the expectation.
        horizon: The number of steps. By default, the length of those lists.
        discount: From 0 to 1.
        terminal_reward: (S,) rewards for the state reached at the horizon, or a mapping from
            labels to them. They are not paid after termination.
        tol: The relative gap between the bounds that faster arithmetic may use up.
        checkpoint: A file to write the state to, every half minute and on stopping. If it exists,
            the solve goes on from it.
        strict: Raise `ConvergenceError` if rounding leaves the bounds far apart.
        progress: Show progress; by default, only on a terminal and for long solves.
    """
    horizon = check_count("horizon", listed_steps(horizon, model, measure))
    criterion = Horizon(horizon, check_discount(discount))
    mdp = criterion.read_model(model)
    return criterion.induct(mdp, None, measure, terminal_reward, tol, strict, progress, checkpoint)


def operators_of(
    policy: Policy | None, mdp: MDP, measure_at: Callable[[int], RiskMeasure]
) -> Callable[[int], Operator]:
    """Return a function from the time to its operator: over all actions, or of the policy."""

    def build(time: int) -> Operator:
        model, table = mdp._at(time), mdp._at(time)._table
        if policy is not None:
            timed = model is not mdp or not policy.is_stationary
            table = followed_table(model, policy.rule(time), time if timed else None)
        return bellman_operator(measure_at(time), with_sink(table))

    return reusing(build, policy, mdp, measure_at)


def reusing(
    build: Callable[[int], Operator],
    policy: Policy | None,
    mdp: Any,
    measure_at: Callable[[int], RiskMeasure],
) -> Callable[[int], Operator]:
    """Call ``build`` only for a time whose model, measure or rule differs from the last one's."""
    last: list[Any] = [None] * 4

    def operator_at(time: int) -> Operator:
        model, measure, rule = mdp._at(time), measure_at(time), policy and policy.rule(time)
        same_rule = rule is last[2] or np.array_equal(rule, last[2])  # type: ignore[arg-type]
        if not (model is last[0] and measure is last[1] and same_rule):
            last[:] = model, measure, rule, build(time)
        return last[3]

    return operator_at


@dataclass(frozen=True)
class Horizon(Criterion):
    horizon: int
    discount: float

    name, solver, solution_type, stationary = "horizon", solve_horizon, HorizonSolution, False

    def describe(self, mdp: MDP) -> str:
        steps = f"{mdp._names.paid} over a finite horizon of {counted(self.horizon, 'step')}"
        return steps if self.discount == 1 else f"{steps}, discount {self.discount}"

    def read_model(self, model: Any) -> MDP:
        return read_models(model, self.horizon)

    def read_measure(self, measure: Any) -> Any:
        return read_measures(measure, self.horizon)

    def evaluate(self, mdp: MDP, policy: Policy, measure: MeasureLike, **options: Any) -> Any:
        self.check_policy(policy)
        return self.induct(mdp, policy, measure, **options)

    def check_policy(self, policy: Policy) -> None:
        policy.require_steps(self.horizon)
        if policy.memory is not None:
            raise ModelError(
                "the policy depends on the reward so far, so it has no value by state; evaluate "
                "it with static=True"
            )

    def induct(
        self,
        mdp: MDP,
        policy: Policy | None,
        given: Any,
        terminal_reward: Any = None,
        tol: float = 1e-8,
        strict: bool = True,
        progress: bool | None = None,
        checkpoint: FilePath | None = None,
    ) -> HorizonSolution:
        """Run backward induction: over all actions, or following ``policy``."""
        measures, horizon = self.read_measure(given), self.horizon
        table = max((each._table for each in mdp._steps or [mdp]), key=lambda t: t.largest_reward)
        tolerance = Tolerance.of(tol, table)
        last = self.terminal_values(mdp, terminal_reward)
        operator_at = operators_of(policy, mdp, partial(measure_at, measures))
        recursion = partial(self.recursion, operator_at, last, progress)
        with checkpoint_of(
            checkpoint, mdp, self.flags, measures, last, policy and policy.rules
        ) as kept:
            value, error, rows = recursion(tolerance, 0, kept)
        found = Bounded(value, value - error, value + error)
        met = 2 * error.max() <= tolerance.allowed(0.0) or tolerance.is_met(found).all()
        first = Bounded(*(each[0] for each in found))
        if horizon and (not met or blurred(first, tolerance, operator_at(0).table, rows[0]).any()):
            # One error for all states is that of the largest. Give each state its own.
            upper, (lower, _, rows) = recursion(None, 1)[0], recursion(None, -1)
            found = Bounded(np.add(lower, upper, out=value) / 2, lower, upper)
        start = start_bounds(mdp, measure_at(measures, 0), Bounded(*(each[0] for each in found)))
        scale = max(table.largest_reward, np.abs(last).max())
        if mdp._steps:
            actions = np.array(
                [m._table.row_action[r] for m, r in zip(mdp._steps, rows, strict=True)]
            )
        else:
            actions = table.row_action[rows]
        solution = HorizonSolution(
            **found._asdict(),
            policy=actions.astype(np.int64),
            converged=bool(met) or tolerance.has_converged(found, True, lambda: scale),
            iterations=horizon,
            **self.flags,
            **shared_fields(mdp, measures, start),
        )
        if policy is not None:
            solution = self._as_evaluation(solution, mdp, policy)
        return self.deliver(
            mdp, measures, solution, strict, "The measure is not computed accurately enough."
        )

    def terminal_values(self, mdp: Model, given: Any) -> Floats:
        """Read ``terminal_reward``, once it is clear that the solution will fit."""
        if self.horizon > (longest := min(MAX_HORIZON, MAX_ENTRIES // mdp.n_states)):
            raise ValueError(
                f"horizon is {self.horizon:,}, but the limit for {mdp.n_states:,} states is "
                f"{longest:,}. For long runs, use solve_discounted or solve_average"
            )
        if given is None:
            return np.zeros(mdp.n_states)
        return state_values("terminal_reward", given, mdp._names)

    def recursion(
        self,
        operator_at: Callable[[int], Operator],
        last: Floats,
        progress: bool | None,
        tolerance: Tolerance | None,
        outward: int,
        checkpoint: Checkpoint | None = None,
    ) -> tuple[Floats, Floats, Ints]:
        """Return each time's values, their error, and the rows. See `backward_induction`."""
        horizon, size, saved = self.horizon, len(last), checkpoint.saved if checkpoint else {}
        allowance = tolerance.allowed(0.0) / (8 * horizon + 8) if tolerance else 0.0
        value, error = np.empty((horizon + 1, size)), np.zeros((horizon + 1, 1))
        rows, left = np.empty((horizon, size), np.int32), horizon - len(saved.get("rows", ()))
        value[horizon] = last
        if saved:
            value[left:], error[left:], rows[left:] = saved["value"], saved["error"], saved["rows"]
        with Monitor(progress=progress, total=left) as monitor:
            for time, values, bound, chosen in backward_induction(
                operator_at, value[left], left, self.discount, allowance, outward, error[left, 0]
            ):
                value[time], error[time], rows[time] = values, bound, chosen[:size]
                if checkpoint:
                    checkpoint.offer(value=value[time:], error=error[time:], rows=rows[time:])
                monitor.add(1, 2 * bound)
        return value, error, rows

    def verify(self, mdp: MDP, measure: Any, solution: Any) -> bool:
        """Repeat the recursion, rounding outward, from the solution's own terminal rewards."""
        policy, size, closed = solution._as_policy(), mdp.n_states, lru_cache(1)(with_sink)
        if solution.lower.shape != (self.horizon + 1, size) or len(policy.rules) != self.horizon:
            return False
        lower = upper = solution.value[-1]
        for time in reversed(range(self.horizon)):
            model, now = mdp._at(time), measure_at(measure, time)
            own = with_sink(followed_table(model, policy.rule(time)))
            every = own if solution.bounds_cover == THIS_POLICY else closed(model._table)
            lower = back_up_bound(own, now, lower, self.discount, -1)[:size]
            upper = best_of_rows(every, back_up_bound(every, now, upper, self.discount, 1))[:size]
            if not ((solution.lower[time] <= lower) & (upper <= solution.upper[time])).all():
                return False
        return True

    def _policy_field(self, policy: Policy) -> np.ndarray:
        return policy.rules[np.arange(self.horizon).clip(max=len(policy.rules) - 1)]

    def step(self, mdp: MDP, measure: Any, solution: Any, time: int) -> BellmanStep:
        later = self._later_values(solution, time)
        return step_from_values(mdp._at(time), measure_at(measure, time), later, solution)

    def _later_values(self, solution: Any, time: int) -> Floats:
        if (time := check_count("time", time)) >= self.horizon:
            raise ValueError(f"time must be below the horizon, {self.horizon}, not {time}")
        return self.discount * solution.value[time + 1]

    def beaten_rows(self, mdp: MDP, measure: RiskMeasure, solution: Any, margin: float) -> Bools:
        operator, rows = bellman_operator(measure, with_sink(mdp._table)), mdp._table.n_rows
        margin += 2 * solution._widest_gap()
        beaten = [falling_short(operator, self.discount * v, margin) for v in solution.value[1:]]
        return np.array([each[:rows] for each in beaten], bool).reshape(self.horizon, rows)
