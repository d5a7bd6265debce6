"""The exact value of an agent's policy, and its regret: the optimum less that value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsmdp._errors import ModelError
from rsmdp._types import EPS, Floats, Ints
from rsmdp.learning._distribution import return_distribution
from rsmdp.learning._episodes import checked_plan
from rsmdp.learning._plan_values import nested_values
from rsmdp.learning._tabulation import is_stationary, tabulate
from rsmdp.measures import RiskMeasure
from rsmdp.measures._base import check_measure
from rsmdp.model import MDP, HorizonSolution, StaticPolicy, StaticSolution
from rsmdp.model._checks import numbers
from rsmdp.model._mdp import as_mdp
from rsmdp.solvers import solve


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grade:
    """How an agent compares with the optimum. Under the long-run average, values are gains.

    Attributes:
        value: The value of the agent's policy, averaged over the start distribution.
        optimum: The optimal value, likewise.
        regret: ``optimum - value``; exactly 0 where the solver's bounds cannot tell them apart.
        error: A bound on the error of each of these three numbers.
        state_values: (S,). The value from each state; None under the static criterion.
        state_optima: (S,). The optimal value from each state, likewise.
        policy: The agent's `policy_table`, or its `StaticPolicy` if it changes with time.
        unavailable: The states in which the agent chose an unavailable action.
        measure: The risk measure, as text.
    """

    value: float
    optimum: float
    regret: float
    error: float
    state_values: Floats | None
    state_optima: Floats | None
    policy: Any
    unavailable: Ints
    measure: str

    def __repr__(self) -> str:
        count = len(self.unavailable)
        note = f", unavailable actions in {count} state{'s' * (count > 1)}" * bool(count)
        if self.error > 1e-5 * max(abs(self.value), abs(self.optimum), 1):
            note = f", each within {self.error:.2g}{note}"
        return (
            f"Grade({self.measure}, value {self.value:.6g}, optimum {self.optimum:.6g}, "
            f"regret {self.regret:.6g}{note})"
        )


def grade(
    agent: Any,
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    **options: Any,
) -> Grade:
    """Solve for the value of an agent's policy and for the optimum. Nothing is sampled.

    Args:
        agent: Anything that `policy_table` takes. With ``horizon`` or ``static``, also (H, S)
            actions or a solution whose policy changes with time.
        model: An `MDP` or an environment. Its time limit plays no part.
        measure: The risk measure; the expectation by default.
        discount: Grade the discounted reward. With no criterion, the long-run average is graded.
        horizon: Grade this many steps.
        total: Grade the total reward until termination.
        static: Apply the measure to the whole return, start included, and not step by step.
        options: Passed to the solver, such as ``tol``.
    """
    mdp = as_mdp(model)
    options.update(discount=discount, horizon=horizon, total=total, static=static)
    policy: Any = _timed(agent, mdp)
    if policy is None:
        policy, unavailable = tabulate(agent, mdp, model)
        values, value_errors = _at_start(solve(mdp.with_policy(policy), measure, **options))
        best = solve(mdp, measure, **options)
    else:
        policy, unavailable = _as_played(policy, mdp)
        best = solve(mdp, measure, **options)
        values, value_errors = _plan_values(policy, mdp, check_measure(measure), best)
    optima, optimum_errors = _at_start(best)

    weights = np.ones(1) if static else mdp.initial
    starts = weights > 0

    def average(numbers: Floats) -> float:
        with np.errstate(invalid="ignore"):  # Starts worth +inf and −inf have no average.
            return float(weights[starts] @ numbers[starts])

    gaps, errors = _difference(optima, values), value_errors + optimum_errors
    unresolved = np.isfinite(gaps) & (np.abs(gaps) <= errors)
    return Grade(
        value=average(values),
        optimum=average(optima),
        regret=average(np.where(unresolved, 0.0, gaps)),
        error=average(np.where(unresolved, np.abs(gaps), 0.0) + errors),
        state_values=None if static else values,
        state_optima=None if static else optima,
        policy=policy,
        unavailable=unavailable,
        measure=best.measure,
    )


def _timed(agent: Any, mdp: MDP) -> StaticPolicy | None:
    """Return the agent as a plan if it is given by time, and otherwise None."""
    if isinstance(agent, StaticSolution):
        agent = agent.policy
    if isinstance(agent, HorizonSolution):
        agent = StaticPolicy(actions=agent.policy, horizon=agent.horizon, discount=agent.discount)
    if isinstance(agent, np.ndarray | list | tuple):
        table = numbers(agent, "policy")
        if table.ndim != 2 or table.shape[1] != mdp.n_states:
            return None
        square = table.shape == (mdp.n_states, mdp.n_actions)
        if square and (table.dtype.kind == "f" or (table.sum(axis=1) == 1).all()):
            return None
        agent = StaticPolicy(actions=table, horizon=len(table), discount=1.0)
    timed = isinstance(agent, StaticPolicy) and not is_stationary(agent)
    return checked_plan(agent, mdp) if timed else None


def _as_played(plan: StaticPolicy, mdp: MDP) -> tuple[StaticPolicy, Ints]:
    """Replace unavailable actions as `MDPEnv` does, and return the states that had one."""
    first, replaced, fields = mdp.available.argmax(axis=1), np.zeros(mdp.n_states, bool), {}
    for name, states in (
        ("actions", np.broadcast_to(np.arange(mdp.n_states), plan.actions.shape)),
        ("switch_action", plan.switch_cell % mdp.n_states),
    ):
        actions = getattr(plan, name).astype(np.int64)
        missing = ~mdp.available[states, actions]
        replaced[states[missing]], fields[name] = True, np.where(missing, first[states], actions)
    return replace(plan, **fields), np.flatnonzero(replaced)  # type: ignore[arg-type]


def _plan_values(
    plan: StaticPolicy, mdp: MDP, measure: RiskMeasure, best: Any
) -> tuple[Floats, Floats]:
    """Return a plan's values and their errors, under the criterion of the solution ``best``."""
    if not isinstance(best, HorizonSolution | StaticSolution):
        raise ModelError("the policy changes with time, so grade it with a horizon or static=True")
    if plan.horizon is not None and (best.horizon is None or best.horizon > plan.horizon):
        raise ModelError(
            f"the policy covers only {plan.horizon:,} steps, so pass a horizon of at most that"
        )
    if isinstance(best, HorizonSolution):
        if plan.uses_reward:
            raise ModelError(
                "the policy depends on the reward so far, so it has no value by state; grade it "
                "with static=True"
            )
        values, error = nested_values(
            mdp, plan.actions, measure, best.horizon, best.discount, best.value[-1]
        )
        return values, np.full(len(values), error)
    law = return_distribution(mdp, plan, horizon=best.horizon, discount=best.discount)
    if law.error_probability:
        raise ModelError(
            "the policy depends on the reward so far, and it has too many possible returns to be "
            "graded with a bound; rsmdp.simulate estimates its value"
        )
    rounding = 16 * EPS * (len(plan.actions) + 1) * np.abs(law.outcomes).max()
    return np.array([measure.value(*law)]), np.array([law.error + rounding])


def _at_start(solution: Any) -> tuple[Floats, Floats]:
    """Return the values at time 0, and how far each may be from the truth."""
    value = solution.gain if hasattr(solution, "gain") else solution.value
    value, lower, upper = (
        np.atleast_2d(each)[0] for each in (value, solution.lower, solution.upper)
    )
    return value, np.maximum(_difference(upper, value), _difference(value, lower))


def _difference(first: Floats, second: Floats) -> Floats:
    """Subtract, taking equal infinities to differ by 0."""
    return np.subtract(first, second, out=np.zeros(len(first)), where=first != second)
