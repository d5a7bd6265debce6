"""The long run of a model with rates: one discrete solve, and a change of scale.

One clock for all states makes the rounding of a fast state count as if the process never left it.
Where that keeps the bounds apart, they are narrowed on the jump chain.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Graph, Ints
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import MDP, TimedMDP
from rsmdp.solutions import TimedAverageSolution, on_demand
from rsmdp.solvers.criteria._checking import contains, rows_of_rule
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria.average import Accuracy, Bound, long_run, verify_gains
from rsmdp.solvers.criteria.timed._jump_chain import JumpChain, is_stiff
from rsmdp.solvers.criteria.timed._roots import Roots
from rsmdp.solvers.criteria.timed._uniformisation import (
    least_rates,
    per_unit_rate,
    power_of_two,
    reward_scale,
    shift_of_reward_rates,
    slack_of_rates,
    uniformised,
)
from rsmdp.solvers.operators import aversion_of, with_restart

# The share of tol that the discrete solve may take, and that the reduction's rounding may.
_SOLVE_SHARE, _ROUNDING_SHARE = 1 / 2, 1 / 8


def gains_by_rates(
    model: TimedMDP, measure: RiskMeasure, tolerance: Tolerance, **options: Any
) -> tuple[Bounded, dict[str, Any], str]:
    """Return the gains, the other fields of the solution, and advice."""
    aversion = aversion_of(measure) or 0.0
    # The slowest clock mixes fastest. A power of 2 may take twice the sweeps, but rounds nothing.
    clock = float(least_rates(model, aversion).max()) or 1.0
    if slack_of_rates(model, aversion, clock) > _ROUNDING_SHARE * tolerance.allowed(0.0):
        clock = float(power_of_two(clock))
    ticks = uniformised(model, aversion, clock)
    span = min(np.ptp(ticks._table.reward_range), 2 * reward_scale(model) / clock)
    finer = Tolerance(_SOLVE_SHARE * tolerance.tol, tolerance.unit / clock)
    for _ in range(2):
        accuracy = Accuracy(finer, ticks._table.largest_reward, span)
        discrete, advice = long_run(ticks, measure, accuracy, **options)
        rows = model._table.find_rows(np.arange(model.n_states), discrete.policy)
        found = per_unit_of_time(
            model, ticks, aversion, clock, rows, discrete.lower, discrete.upper
        )
        # Where a·gain is far below 0, the exponential magnifies the discrete solve's gap.
        if (
            not discrete.converged
            or (stretch := (-aversion * discrete.gain).max()) < 1
            or tolerance.is_met(found).all()
        ):
            break
        finer = replace(finer, tol=finer.tol / (1 + stretch))
    with np.errstate(over="ignore", invalid="ignore"):
        history = clock * per_unit_rate(discrete.history, aversion)
    widest = int((discrete.upper - discrete.lower).argmax())
    slack = np.nan_to_num(found.upper[widest] - found.lower[widest])
    history = np.column_stack(
        [
            np.fmin(history[:, 0] - slack, found.lower[widest]),
            np.fmax(history[:, 1] + slack, found.upper[widest]),
        ]
    )
    history[-1] = found.lower[widest], found.upper[widest]
    fields = {
        name: getattr(discrete, name)
        for name in ("policy", "iterations", "method", "certificate", "converged")
    }
    if np.isinf(found.lower).any() or np.isinf(found.upper).any():
        advice = "The gain is beyond the range of float64; lower the aversion."
    elif aversion and not tolerance.is_met(found).all() and is_stiff(model):
        known, cold = Roots(found.lower, found.upper, discrete.policy), {"warm_start": None}
        chain = JumpChain(model, measure, options | cold, discrete.iterations, known=known)
        narrower = (roots := chain.narrow(tolerance)).with_room(tolerance)
        if tolerance.excess(narrower) < tolerance.excess(found):
            found, history = narrower, np.empty((0, 2))
            fields |= {"policy": roots.policy, "certificate": None, "iterations": chain.sweeps}
    return (
        found,
        fields
        | {"bias": on_demand(lambda: discrete.bias), "history": history, "uniform_rate": clock},
        advice,
    )


def per_unit_of_time(
    model: TimedMDP,
    ticks: MDP,
    aversion: float,
    clock: float,
    rows: Ints,
    lower: Floats,
    upper: Floats,
) -> Bounded:
    """Turn the discrete bounds into those of the model, allowing for the reduction's rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        relative = EPS * (
            model._table.longest_row
            + 8
            + 2 * np.maximum(-aversion * lower, -aversion * upper).clip(min=0)
        )
        low, high = (clock * per_unit_rate(each, aversion) for each in (lower, upper))
        slack, shift = (
            slack_of_rates(model, aversion, clock),
            shift_of_reward_rates(model, aversion, clock, rows),
        )
        size = np.maximum(np.abs(low), np.abs(high))
        if not aversion:  # Gains of both signs may cancel in a state that leads to several.
            size = np.full(len(size), size.max())
        if shift.max() > 1e3 * EPS * size.min() and np.ptp(
            low
        ):  # Only what the policy can reach counts.
            closed = with_restart(ticks._table.follow(rows), model.initial, Expectation())[0]
            shift = -Graph(closed).least_reachable(-closed.padded(shift))[: len(rows)]
        else:
            shift = shift.max()  # type: ignore[assignment]
        margin = np.where(np.isfinite(size), relative * size + slack, np.inf)
        return Bounded(
            (low + high) / 2, np.fmax(low - margin - shift, -np.inf), np.fmin(high + margin, np.inf)
        )


def verify_by_rates(model: TimedMDP, measure: RiskMeasure, solution: TimedAverageSolution) -> bool:
    """Check the certificate on the discrete model, and that the bounds follow from it."""
    aversion, clock, proof = (
        aversion_of(measure) or 0.0,
        solution.uniform_rate or 0.0,
        solution.certificate,
    )
    size, rows = model.n_states, rows_of_rule(model._table, solution.policy)
    if (
        proof is None
        or rows is None
        or not least_rates(model, aversion).max() <= clock < np.inf
        or not clock
    ):
        return False
    ticks = uniformised(model, aversion, clock)
    lower, upper = (
        Bound(level[0, :size], level[0], level[1, :size]).rounded(side)
        for level, side in ((proof.lower_level, -1), (proof.upper_level, 1))
    )
    claim = replace(solution, gain=lower, lower=lower, upper=upper, bias=lower)
    proven = per_unit_of_time(model, ticks, aversion, clock, rows, lower, upper)
    return verify_gains(ticks, measure, claim) and contains(solution, proven)
