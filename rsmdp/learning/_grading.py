"""The exact value of an agent's policy, and its regret: the optimum less that value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp._types import Floats, Ints
from rsmdp.learning._tabulation import tabulate
from rsmdp.measures import RiskMeasure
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
        policy: The agent's `policy_table`.
        unavailable: The states in which the agent chose an unavailable action.
        measure: The risk measure, as text.
    """

    value: float
    optimum: float
    regret: float
    error: float
    state_values: Floats | None
    state_optima: Floats | None
    policy: np.ndarray
    unavailable: Ints
    measure: str

    def __repr__(self) -> str:
        count = len(self.unavailable)
        note = f", unavailable actions in {count} state{'s' * (count > 1)}" * bool(count)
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
        agent: Anything that `policy_table` takes.
        model: An `MDP` or an environment. Its time limit plays no part.
        measure: The risk measure; the expectation by default.
        discount: Grade the discounted reward. With no criterion, the long-run average is graded.
        horizon: Grade this many steps.
        total: Grade the total reward until termination.
        static: Apply the measure to the whole return, start included, and not step by step.
        options: Passed to the solver, such as ``tol``.
    """
    mdp = as_mdp(model)
    policy, unavailable = tabulate(agent, mdp, model)
    options.update(discount=discount, horizon=horizon, total=total, static=static)
    solutions = [solve(each, measure, **options) for each in (mdp.with_policy(policy), mdp)]
    (values, value_errors), (optima, optimum_errors) = map(_at_start, solutions)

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
        measure=solutions[1].measure,
    )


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
