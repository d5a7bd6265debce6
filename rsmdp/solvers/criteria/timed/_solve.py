"""The three criteria that a `TimedMDP` has, and the reasons that it has no others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rsmdp._core import (
    EPS,
    ConvergenceError,
    check_count,
    check_discount,
    check_number,
    check_tol,
    difference,
)
from rsmdp._files import FilePath
from rsmdp.measures import MeasureLike, RiskMeasure
from rsmdp.model import TIMED, TimedMDP
from rsmdp.policies import Policy
from rsmdp.solutions import TimedAverageSolution, TimedDiscountedSolution, TimedTotalSolution
from rsmdp.solvers.criteria._convergence import Tolerance, not_converged
from rsmdp.solvers.criteria._criterion import Criterion, refuse_family
from rsmdp.solvers.criteria._resuming import checkpoint_of
from rsmdp.solvers.criteria._start import shared_fields, start_bounds
from rsmdp.solvers.criteria.average import Average, long_run_start
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.timed._durations import gains_by_durations
from rsmdp.solvers.criteria.timed._random_policy import before_the_draw
from rsmdp.solvers.criteria.timed._rates import gains_by_rates, verify_by_rates
from rsmdp.solvers.criteria.timed._sums import ROOM, sums_in_time
from rsmdp.solvers.criteria.timed._uniformisation import reward_scale
from rsmdp.solvers.criteria.total import Total
from rsmdp.solvers.operators import aversion_of, solvable_measure

_INSTEAD = "solve_average and solve_total take a TimedMDP, and solve_discounted does without risk"
refuse_family(
    "horizon",
    TIMED,
    f"a horizon counts steps, which take different times in a TimedMDP; {_INSTEAD}",
)
refuse_family(
    "static",
    TIMED,
    f"the whole return of a TimedMDP has no finite set of values to plan on; {_INSTEAD}; simulate "
    "estimates a policy's risk",
)
# `verify` solves again at the usual tol, and then ever finer by this factor.
_USUAL_TOL, _FINER = 1e-8, 32


def _entropic(measure: MeasureLike) -> RiskMeasure:
    if aversion_of(checked := solvable_measure(measure)) is None:
        raise ValueError(
            f"a TimedMDP takes Expectation or Entropic, not {checked!r}: nesting any other measure "
            "jump by jump gives a value that depends on how time is cut into jumps"
        )
    return checked


def solve_timed_average(
    model: TimedMDP,
    measure: MeasureLike = None,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int | None = None,
    warm_start: Any = None,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> TimedAverageSolution:
    """`solve_average`, per unit of time."""
    measure, scale = _entropic(measure), reward_scale(model)
    tolerance, solve = (
        Tolerance(check_tol(tol), min(1.0, scale)),
        gains_by_rates if model.has_rates else gains_by_durations,
    )
    if max_iterations is not None:
        max_iterations = check_count("max_iterations", max_iterations, 1)
    options = {"max_iterations": max_iterations, "warm_start": warm_start, "progress": progress}
    with checkpoint_of(checkpoint, model, "average", measure):
        found, fields, advice = solve(model, measure, tolerance, method=method, **options)
    fields["converged"] = tolerance.has_converged(found, fields["converged"], lambda: scale)
    solution = TimedAverageSolution(
        gain=found.value,
        lower=found.lower,
        upper=found.upper,
        **fields,
        **shared_fields(model, measure, long_run_start(model, measure, found)),
    )
    return TimedAverage().deliver(model, measure, solution, strict, advice)


def solve_timed_total(
    model: TimedMDP,
    measure: MeasureLike = None,
    *,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> TimedTotalSolution:
    """`solve_total`, with the risk in the time that each jump takes."""
    options = {"tol": tol, "max_iterations": max_iterations, "progress": progress}
    with checkpoint_of(checkpoint, model, "total", measure := _entropic(measure)):
        return _solve_sum(TimedTotalSolution, model, measure, 1.0, strict, options, {})


def solve_timed_discounted(
    model: TimedMDP,
    measure: MeasureLike = None,
    *,
    discount: float,
    tol: float = 1e-8,
    max_iterations: int | None = 1_000_000,
    warm_start: Any = None,
    checkpoint: FilePath | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> TimedDiscountedSolution:
    """`solve_discounted`, with ``discount`` per unit of time. It has no use for a warm start."""
    if aversion_of(measure := solvable_measure(measure)) != 0:
        raise ValueError(
            f"a TimedMDP is discounted only under Expectation, not {measure!r}: under risk the "
            "effective aversion would decay during each stay, and no stationary policy is optimal. "
            "solve_average and solve_total take Entropic"
        )
    discount = check_number("discount", check_discount(discount, allow_one=False), 0, 1)
    options = {"tol": tol, "max_iterations": max_iterations, "progress": progress}
    fields = {"discount": discount, "history": np.empty((0, 2))}
    with checkpoint_of(checkpoint, model, discount, measure):
        return _solve_sum(
            TimedDiscountedSolution, model, measure, discount, strict, options, fields
        )


def _solve_sum(
    kind: Any,
    model: TimedMDP,
    measure: RiskMeasure,
    discount: float,
    strict: bool,
    options: dict[str, Any],
    fields: dict[str, Any],
) -> Any:
    options["tol"] = check_tol(options["tol"])
    found, discrete, error = sums_in_time(model, measure, discount, **options)
    # The rounding of a discount is added after the discrete solve, so it is judged here.
    tolerance, scale = Tolerance.of(options["tol"], model._table), model._table.largest_reward
    is_close = discount == 1 or tolerance.has_converged(
        found, True, lambda: max(scale, reward_scale(model))
    )
    solution = kind(
        **found._asdict(),
        policy=discrete.policy,
        converged=discrete.converged and error is None and is_close,
        iterations=discrete.iterations,
        **fields,
        **shared_fields(model, measure, start_bounds(model, measure, found)),
    )
    if strict and error is not None:
        raise ConvergenceError(str(error), solution)
    if strict and not is_close:
        raise not_converged(solution, "A step is discounted by too little; use solve_average.")
    return solution


class _InTime(Criterion):
    """What the three share. With rates, a random policy's model has other states than the model."""

    model_kind = TIMED
    #: At each end of its bounds, this share of their gap is room that no proof needs.
    _room = ROOM

    def evaluate(self, mdp: Any, policy: Policy, measure: MeasureLike, **options: Any) -> Any:
        if policy.stationary_rule("it cannot be evaluated on a TimedMDP").ndim == 2:
            options.pop("warm_start", None)
        try:
            solution = super().evaluate(mdp, policy, measure, **options)
        except ConvergenceError as error:
            error.solution = before_the_draw(
                error.solution, mdp, policy.rules[0], _entropic(measure)
            )
            raise
        return before_the_draw(solution, mdp, policy.rules[0], _entropic(measure))

    def verify(self, mdp: Any, measure: RiskMeasure, solution: Any) -> bool:
        """Solve again, for the optimum and for the policy."""
        policy = solution._as_policy()

        def earned(**options: Any) -> Any:
            best = self.solve(mdp, measure, **options)
            if np.array_equal(best.policy, solution.policy):  # Its lower bound is the policy's.
                return best
            return self.evaluate(mdp, policy, measure, **options)

        return self._holds(solution, 1, partial(self.solve, mdp, measure)) and self._holds(
            solution, -1, earned
        )

    def verify_evaluation(
        self, mdp: Any, measure: RiskMeasure, solution: Any, policy: Policy
    ) -> bool:
        return self._holds(solution, 0, partial(self.evaluate, mdp, policy, measure))

    def _holds(self, solution: Any, side: int, solve: Callable[..., Any]) -> bool:
        """Check the upper bound if ``side`` is 1, the lower if it is −1, and both if it is 0."""
        tol = _USUAL_TOL
        while tol > EPS:
            try:
                again = solve(tol=tol, strict=False, progress=False)
            except ValueError:  # The measure is not one that it takes.
                return False
            room = np.nan_to_num(self._room * difference(again.upper, again.lower), posinf=0)
            above = (again.upper - room <= solution.upper).all()
            below = (again.lower + room >= solution.lower).all()
            if (above or side < 0) and (below or side > 0):
                return True
            if (again.lower > solution.upper).any() or (again.upper < solution.lower).any():
                return False
            tol /= _FINER
        return False

    def step(self, mdp: Any, measure: RiskMeasure, solution: Any, time: int) -> Any:
        raise mdp._not_plain()

    def beaten_rows(self, mdp: Any, measure: RiskMeasure, solution: Any, margin: float) -> Any:
        return None


@dataclass(frozen=True)
class TimedAverage(_InTime, Average):
    name, solver, solution_type = "timed_average", solve_timed_average, TimedAverageSolution  # type: ignore[assignment]
    title, _room = "long-run average per unit of time", 0.0
    risk_in_words = " of the reward over a long time"

    def describe(self, mdp: Any) -> str:
        return super().describe(mdp).replace("per step", "per unit of time")

    def verify(self, mdp: Any, measure: RiskMeasure, solution: Any) -> bool:
        if aversion_of(measure) is not None and mdp.has_rates and solution.certificate is not None:
            return verify_by_rates(mdp, measure, solution)
        return super().verify(mdp, measure, solution)


@dataclass(frozen=True)
class TimedTotal(_InTime, Total):
    name, solver, solution_type = "timed_total", solve_timed_total, TimedTotalSolution  # type: ignore[assignment]
    risk_in_words = " of the whole return"


@dataclass(frozen=True)
class TimedDiscounted(_InTime, Discounted):
    name, solution_type = "timed_discounted", TimedDiscountedSolution
    solver = solve_timed_discounted  # type: ignore[assignment]
    risk_in_words = ""

    @property
    def title(self) -> str:
        return f"{super().title} per unit of time"

    def describe(self, mdp: Any) -> str:
        return f"{super().describe(mdp)} per unit of time"
