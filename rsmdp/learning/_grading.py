"""The exact value of an agent's policy, and its regret: the optimum less that value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmdp._core import Bounded, Floats, Ints, ModelError, difference, internals
from rsmdp._labels import counted
from rsmdp.measures import MeasureLike, as_measure
from rsmdp.model import ModelLike, as_model, table_of
from rsmdp.policies import Policy, PolicyLike, read_policy
from rsmdp.solutions import DETERMINISTIC, ConstrainedSolution, Solution
from rsmdp.solvers import (
    EXACT_TOL,
    aversion_of,
    criterion_for,
    criterion_of,
    evaluate_read,
    expectations,
    measure_of_return,
    solve_constrained,
)

# A limit that is exceeded by less than this, relatively, is met.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grade:
    """How an agent compares with the optimum. Under the long-run average, values are gains.

    Attributes:
        value: The value of the agent's policy, averaged over the start distribution.
        optimum: The optimal value, likewise.
        regret: ``optimum - value``; exactly 0 where the solver's bounds cannot tell them apart.
        error: A bound on the error of each of these three numbers.
        start_value: The policy's value with a random start inside the measure, as in a solution.
        start_optimum: The optimum, likewise.
        start_regret: Their difference; 0 where the bounds cannot tell them apart.
        state_values: (S,). The value from each state; None under the static criterion.
        state_optima: (S,). The optimal value from each state, likewise.
        policy: The agent's `policy_table`, or its `StaticPolicy` if it changes with time.
        unavailable: The states in which the agent chose an unavailable action.
        measure: The risk measure, as text.
        bounds_cover: The policies that the optimum is over. If only deterministic ones, a random
            policy may have a negative regret.
        minimize: Whether the model was given as costs, and so this prints as costs.
        costs: Under limits, the agent's expectation of each further cost.
        risk: Under a limit on risk, the agent's risk.
        violations: By how much it misses each limit, that on risk as ``"risk"``; 0 if it does
            not. An agent that misses one may have a negative regret.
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
    start_value: float | None = None
    start_optimum: float | None = None
    start_regret: float | None = None
    bounds_cover: str | None = None
    minimize: bool = False
    costs: dict[str, float] | None = None
    risk: float | None = None
    violations: dict[str, float] | None = None

    @property
    def violation(self) -> float:
        """The greatest of the ``violations``; 0 if there are no limits."""
        return max((self.violations or {}).values(), default=0.0)

    def __repr__(self) -> str:
        count = len(self.unavailable)
        note = f", unavailable actions in {counted(count, 'state')}" * bool(count)
        if self.bounds_cover == DETERMINISTIC:
            note = f" against {DETERMINISTIC}{note}"
        if self.violations is not None:
            note = f", violation {self.violation:.6g}{note}"
        if self.error > 1e-5 * max(abs(self.value), abs(self.optimum), 1):
            note = f", each within {self.error:.2g}{note}"
        noun, sign = ("cost", -1) if self.minimize else ("value", 1)
        return (
            f"Grade({self.measure}, {noun} {sign * self.value + 0.0:.6g}, "
            f"optimum {sign * self.optimum + 0.0:.6g}, "
            f"regret {self.regret:.6g}{note})"
        )


def grade(
    agent: PolicyLike,
    model: ModelLike,
    measure: MeasureLike = None,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    total: bool = False,
    static: bool = False,
    limits: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    risk_limit: Any = None,
    **options: Any,
) -> Grade:
    """Solve for the value of an agent's policy and for the optimum. Nothing is sampled.

    Args:
        agent: Anything that `policy_table` takes. With ``horizon`` or ``static``, also (H, S)
            actions or a solution whose policy changes with time.
        model: An `MDP` or an environment. Its time limit plays no part.
        measure: The risk measure, or its text; the expectation by default.
        discount: Grade the discounted reward. With no criterion, the long-run average is graded.
        horizon: Grade this many steps.
        total: Grade the total reward until termination.
        static: Apply the measure to the whole return, start included, and not step by step.
        limits: Grade the mean against the best within these limits, as in `solve_constrained`.
        at_least: Likewise.
        risk_limit: Likewise.
        options: Passed to the solver, such as ``tol``.
    """
    if limits is not None or at_least is not None or risk_limit is not None:
        if aversion_of(as_measure(measure)) != 0:
            raise ValueError("limits go with the mean; put the measure into risk_limit")
        flags = {"discount": discount, "horizon": horizon, "total": total, "at_least": at_least}
        best = solve_constrained(model, limits=limits, risk_limit=risk_limit, **flags | options)  # type: ignore[arg-type]
        return _against_constrained(agent, model, best, risk_limit)
    criterion = criterion_for(discount, horizon, total, static).on(mdp := as_model(model))
    criterion.check_options(options)
    policy, unavailable = criterion.read_policy(agent, mdp, model).as_played(table_of(mdp))
    # A plan's paths may be too many for tol, and then `Grade.error` says how close they came.
    lenient = {} if policy.is_stationary else {"strict": False}
    own = evaluate_read(mdp, policy, measure, criterion, **options | lenient)
    if not (policy.is_stationary or np.isfinite(own.upper).all()):
        raise ModelError(
            "the policy has too many possible returns to be graded with a bound; rsmdp.simulate "
            "estimates its value"
        )
    best = criterion.solve(mdp, measure, **options)
    by_state = internals(own).by_state() is not None
    values, optima = (
        internals(each).by_state() if by_state else _from_start(each) for each in (own, best)
    )
    weights = mdp.initial if by_state else np.ones(1)

    def average(numbers: Floats) -> float:
        with np.errstate(invalid="ignore"):  # Starts worth +inf and −inf have no average.
            return float(weights[weights > 0] @ numbers[weights > 0])

    regrets, errors = _regrets(values, optima)
    known = best.start_value is not None
    return Grade(
        value=average(values.value),
        optimum=average(optima.value),
        regret=average(regrets),
        error=average(errors),
        start_value=own.start_value,
        start_optimum=best.start_value,
        start_regret=_regrets(_from_start(own), _from_start(best))[0].item() if known else None,
        state_values=values.value if by_state else None,
        state_optima=optima.value if by_state else None,
        policy=_public(policy),
        unavailable=unavailable,
        measure=best.measure,
        bounds_cover=best.bounds_cover,
        minimize=mdp.minimize,
    )


def _against_constrained(
    agent: PolicyLike, model: Any, best: ConstrainedSolution, risk_limit: Any
) -> Grade:
    mdp, criterion = as_model(model), criterion_of(best).unconstrained  # type: ignore[attr-defined]
    policy, unavailable = criterion.read_policy(agent, mdp, model).as_played(table_of(mdp))
    found = expectations(mdp, policy, criterion, EXACT_TOL / 16)
    limits, attained, risk = dict(best.limits), {name: found[name] for name in best.limits}, None
    if risk_limit is not None:
        value = measure_of_return(
            mdp, policy, as_measure(risk_limit[0]), best.horizon, best.discount
        )
        risk, limits["risk"] = 0.0 - value.value, float(risk_limit[1])
        attained["risk"] = Bounded(risk, -value.upper, -value.lower)
    violations = dict.fromkeys([*limits, *(best.at_least or {})], 0.0)
    for name, most in limits.items():
        if attained[name].lower > most + _ROUNDING * abs(most):
            violations[name] = attained[name].value - most
    for name, least in (best.at_least or {}).items():
        if found[name].upper < least - _ROUNDING * abs(least):
            violations[name] = least - found[name].value
    own = Bounded(*np.array(found[None])[:, None])
    regret, error = (each.item() for each in _regrets(own, _from_start(best)))
    return Grade(
        value=found[None].value,
        optimum=best.value,
        regret=regret,
        error=error,
        start_value=found[None].value,
        start_optimum=best.value,
        start_regret=regret,
        state_values=None,
        state_optima=None,
        policy=_public(policy),
        unavailable=unavailable,
        measure=best.measure,
        bounds_cover=best.bounds_cover,
        minimize=mdp.minimize,
        costs={name: each.value for name, each in found.items() if name is not None},
        risk=risk,
        violations=violations,
    )


def _public(policy: Policy) -> Any:
    if policy.mixture:
        return policy.as_mixed()
    return policy.rules[0] if policy.is_stationary else policy.plan()


def policy_table(agent: PolicyLike, model: ModelLike) -> np.ndarray:
    """Return an agent's stationary policy: (S,) action indices, or (S, A) probabilities.

    An unavailable action is replaced by the state's first available one, as in `MDPEnv`.

    Args:
        agent: One of these:

            - An object with Stable-Baselines3's ``predict``. It gets ``deterministic=True`` and
              ``action_masks`` if it takes them.
            - A function from an observation to an action, or to the probability of each action.
              It must not sample; one that is seen to is refused.
            - A solution, a policy array, or a dictionary from observations to actions.
        model: An `MDP` or an environment.
    """
    mdp = as_model(model)
    policy = read_policy(agent, mdp, env=model).as_played(table_of(mdp))[0]
    return policy.stationary_rule("it has no one table; grade and simulate take it as it is")


def _from_start(solution: Solution) -> Bounded:
    return Bounded(
        *np.array([[solution.start_value], [solution.start_lower], [solution.start_upper]])
    )


def _regrets(own: Bounded, best: Bounded) -> tuple[Floats, Floats]:
    """Return the regrets, 0 where the bounds cannot tell, and how far off each figure may be."""
    gaps = difference(best.value, own.value)
    errors = sum(
        np.maximum(difference(each.upper, each.value), difference(each.value, each.lower))
        for each in (own, best)
    )
    unresolved = np.isfinite(gaps) & (np.abs(gaps) <= errors)
    return np.where(unresolved, 0.0, gaps), np.where(unresolved, np.abs(gaps), 0.0) + errors
