"""Maximise ``measure[Σ discount^t · reward_t]`` over all policies, whatever they remember."""

import math
from dataclasses import replace
from typing import Any

from rsmdp._errors import ConvergenceError
from rsmdp._types import EPS
from rsmdp.measures import (
    EVaR,
    Expectation,
    ExpectedShortfall,
    MeanES,
    Mixture,
    RiskMeasure,
    WorstCase,
)
from rsmdp.measures._base import check_measure
from rsmdp.model import StaticSolution
from rsmdp.model._mdp import as_mdp
from rsmdp.solvers._options import Monitor, check_count, check_discount, check_tol
from rsmdp.solvers._problem import aversion_of
from rsmdp.solvers.static._entropic import solve_entropic
from rsmdp.solvers.static._evar import solve_evar
from rsmdp.solvers.static._nested import solve_nested
from rsmdp.solvers.static._room import LEAST_RESOLUTION
from rsmdp.solvers.static._shortfall import solve_shortfall
from rsmdp.solvers.static._task import Found, Task


def solve_static(
    model: Any,
    measure: RiskMeasure | None = None,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    tol: float | None = None,
    resolution: int | None = None,
    strict: bool = True,
    progress: bool | None = None,
) -> StaticSolution:
    """Maximise the risk measure of the whole return, with the start distribution inside it.

    The plan is optimal as seen from time 0, and solving again later may abandon it. For risk
    that is nested step by step, see `solve_horizon` and `solve_discounted`.

    Args:
        model: An `MDP` or a Gymnasium environment. Nothing follows termination.
        measure: `Expectation` (the default), `Entropic`, `EVaR`, `ExpectedShortfall`, `MeanES`
            or `WorstCase`.
        horizon: The number of steps. None means no end, and needs a discount below 1.
        discount: From 0 to 1.
        tol: The gap allowed between the bounds, relative to the larger of ``|value|`` and
            ``min(1, largest |reward|)``. By default 1e-8. Where ES or mean–ES needs a grid for
            the accumulated reward, the default accepts 1e-3 of the larger of ``|value|`` and
            the largest ``|reward|``, and gets as much closer as is cheap.
        resolution: For ES and mean–ES, the most grid points for one time and state. The gap
            falls about as its square. By default it is set from the size of the problem.
        strict: Raise `ConvergenceError` if the bounds do not close.
        progress: Show progress; by default, only on a terminal and for long solves.

    Raises:
        ValueError: The measure is another one, or the problem is too large for memory. The
            message then gives a setting that would fit.
    """
    mdp, measure = as_mdp(model), check_measure(measure)
    discount = check_discount(discount, allow_one=horizon is not None)
    horizon = None if horizon is None else check_count(horizon, "horizon", 0)
    tol = None if tol is None else check_tol(tol)
    if resolution is not None:
        resolution = check_count(resolution, "resolution", LEAST_RESOLUTION)
    # A horizon so far away that it changes no digit is treated as none, at this cost.
    beyond, planned = 0.0, horizon
    if horizon and discount < 1 and (weight := discount ** min(horizon, 2**62)) < EPS**2:
        beyond, planned = 2 * weight * mdp._table.largest_reward / (1 - discount), None
    with Monitor(progress=progress) as monitor:
        found = _dispatch(Task(mdp, planned, discount, tol, monitor), measure, resolution, progress)
    solution = StaticSolution(
        value=float(found.value),
        lower=float(found.lower - beyond),
        upper=float(found.upper + beyond),
        policy=replace(found.policy, horizon=horizon),
        converged=not found.advice,
        iterations=monitor.count,
        measure=repr(measure),
        state_labels=mdp.state_labels,
        action_labels=mdp.action_labels,
        horizon=horizon,
        discount=discount,
        aversion=found.aversion,
        threshold=found.threshold,
    )
    if strict and found.advice:
        raise ConvergenceError(
            f"the bounds are still {solution.upper - solution.lower:.3g} apart, at "
            f"{solution.lower:.10g} and {solution.upper:.10g}. {found.advice} Pass strict=False "
            "to get the best solution so far.",
            solution,
        )
    return solution


def _dispatch(
    task: Task, measure: RiskMeasure, resolution: int | None, progress: bool | None
) -> Found:
    aversion, shortfall = aversion_of(measure), _as_shortfall(measure)
    if aversion is None and shortfall is None and type(measure) not in (EVaR, WorstCase):
        raise ValueError(
            f"the whole return cannot be optimised for {measure!r}. solve_static takes "
            "Expectation, Entropic, EVaR, ExpectedShortfall, MeanES and WorstCase. solve_horizon "
            "and solve_discounted nest any monotone, cash-additive measure step by step, and "
            "return_distribution scores a given policy under any measure"
        )
    low, high = task.table.reward_range
    certain = task.horizon == 0 or low == high
    neutral = aversion == 0 or (shortfall is not None and shortfall[1] == 0)
    if certain or neutral or (isinstance(measure, EVaR) and measure.tail == 1):
        return solve_nested(task, Expectation(), progress)
    if shortfall is not None:
        return solve_shortfall(task, *shortfall, resolution)
    if isinstance(measure, EVaR):
        return solve_evar(task, measure.tail)
    if aversion is None or task.discount == 1:
        return solve_nested(task, measure, progress)
    return solve_entropic(task, aversion)


def _as_shortfall(measure: RiskMeasure) -> tuple[float, float] | None:
    """Return the tail and the weight of a mixture of the mean and one expected shortfall."""
    parts = [(measure, 1.0)]
    if isinstance(measure, Mixture) and type(measure) in (Mixture, MeanES):
        parts = measure._parts()
    tails, weights = set(), []
    for part, weight in parts:
        if type(part) is ExpectedShortfall and part.tail < 1:
            tails.add(part.tail)
            weights.append(weight)
        elif type(part) not in (Expectation, ExpectedShortfall):
            return None
    return (min(tails, default=1.0), min(math.fsum(weights), 1.0)) if len(tails) < 2 else None
