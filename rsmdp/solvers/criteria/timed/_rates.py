"""The long run of a model with rates.

Uniformise it with one clock, solve that discrete model, and turn its gains per tick into gains per
unit of time. If some rows are instant, `_automata` finds the gains per tick. Without risk, a
large model starts from the result of `_estimate`.

One clock for all states makes the rounding of a fast state count as if the process never left it.
Where that keeps the bounds apart, they are narrowed on the jump chain.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsmdp._core import EPS, Bounded, Floats, Graph, Ints
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import MDP, TimedMDP, table_of
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import DEFAULT_SWEEPS, Options
from rsmdp.solvers.criteria._room import ROOM_OF_A_GAIN, with_room
from rsmdp.solvers.criteria.average import Accuracy, long_run
from rsmdp.solvers.criteria.timed._automata import gains_per_tick, most_steps_to_a_tick
from rsmdp.solvers.criteria.timed._estimate import Estimate, estimate_gain, is_worth_estimating
from rsmdp.solvers.criteria.timed._gains import TimedGains, no_history
from rsmdp.solvers.criteria.timed._jump_chain import JumpChain, is_stiff
from rsmdp.solvers.criteria.timed._model import is_automaton, reward_scale
from rsmdp.solvers.criteria.timed._roots import GainBounds
from rsmdp.solvers.criteria.timed._uniformisation import (
    per_unit_of_time,
    power_of_two,
    shift_of_reward_rates,
    slack_of_rates,
    slowest_clocks,
    uniformised,
)
from rsmdp.solvers.operators import aversion_of, with_restart

# The share of tol that the discrete solve may take.
_SOLVE_SHARE = 1 / 2
# The share of tol for the error of an estimate, so that the discrete solve accepts it at once.
_ESTIMATE_SHARE = 1 / 64
# The share of tol that the rounding of the rates may take.
_ROUNDING_SHARE = 1 / 8
# A shift below this share of the smallest gain is not worth a search of the graph to lessen it.
_NEGLIGIBLE_SHIFT = 1e3 * EPS


@dataclass(frozen=True)
class _OneClock:
    """A model, uniformised with the same rate of the ``clock`` for all rows."""

    model: TimedMDP
    aversion: float
    clock: float

    @cached_property
    def ticks(self) -> MDP:
        """The discrete model, which has one step for each tick."""
        return uniformised(self.model, self.aversion, self.clock)

    def gains_of(self, per_tick: Bounded[Floats], policy: Ints) -> Bounded[Floats]:
        """Turn bounds on the gains per tick into bounds per unit of time, with all rounding."""
        table = table_of(self.model)
        aversion = self.aversion
        rows = table.find_rows(np.arange(table.n_states), policy)
        with np.errstate(over="ignore", invalid="ignore"):
            lower = per_unit_of_time(per_tick.lower, aversion, self.clock)
            upper = per_unit_of_time(per_tick.upper, aversion, self.clock)
            size = np.maximum(np.abs(lower), np.abs(upper))
            if not aversion:  # Gains of both signs may cancel in a state that leads to several.
                size = np.full(len(size), size.max())

            # A row's clock is off by the rounding of its sum; an exponential, by its exponent's.
            exponent = np.maximum(-aversion * per_tick.lower, -aversion * per_tick.upper)
            relative = EPS * (table.longest_row + 8 + 2 * exponent.clip(min=0))
            slack = relative * size + slack_of_rates(self.model, aversion, self.clock)
            slack = np.where(np.isfinite(size), slack, np.inf)
            shift = self._shift_of_gains(rows, lower, size)

            # fmax and fmin turn a bound that is NaN into an infinite one.
            return Bounded(
                (lower + upper) / 2,
                np.fmax(lower - slack - shift, -np.inf),
                np.fmin(upper + slack, np.inf),
            )

    def _shift_of_gains(self, rows: Ints, gains: Floats, size: Floats) -> Floats | float:
        """Bound what rounding the reward rates up has added to the gains of the policy ``rows``."""
        shift = shift_of_reward_rates(self.model, self.aversion, self.clock, rows)
        if shift.max() > _NEGLIGIBLE_SHIFT * size.min() and np.ptp(gains):
            # Only what the policy can reach counts.
            followed = table_of(self.ticks).follow(rows)
            chain, _ = with_restart(followed, self.model.initial, Expectation())
            return -Graph(chain).least_reachable(-chain.padded(shift))[: len(rows)]
        return shift.max()

    def history_of(self, per_tick: TimedGains, found: Bounded[Floats]) -> Floats:
        """Turn the history into time. The final gap is added on each side, to cover the slack."""
        if not len(per_tick.history):
            return per_tick.history
        widest = int((per_tick.found.upper - per_tick.found.lower).argmax())
        lower = found.lower[widest]
        upper = found.upper[widest]
        gap = np.nan_to_num(upper - lower)
        with np.errstate(over="ignore", invalid="ignore"):
            history = per_unit_of_time(per_tick.history, self.aversion, self.clock)
        history[:, 0] = np.fmin(history[:, 0] - gap, lower)
        history[:, 1] = np.fmax(history[:, 1] + gap, upper)
        history[-1] = lower, upper
        return history


def gains_by_rates(
    model: TimedMDP, measure: RiskMeasure, tolerance: Tolerance, options: Options
) -> TimedGains:
    """Enclose the gains per unit of time of a model with rates."""
    aversion = aversion_of(measure) or 0.0
    reduction = _OneClock(model, aversion, _choose_clock(model, aversion, tolerance))
    gains = _solve_ticks(reduction, measure, tolerance, options)

    found = gains.found
    if np.isinf(found.lower).any() or np.isinf(found.upper).any():
        return replace(gains, advice="The gain is beyond the range of float64; lower the aversion.")
    if not aversion or tolerance.is_met(found).all() or not is_stiff(model):
        return gains

    known = GainBounds(found.lower, found.upper, gains.policy)
    cold_start = replace(options, warm_start=None)
    most_steps = most_steps_to_a_tick(model, aversion)
    chain = JumpChain(model, measure, cold_start, most_steps, gains.iterations, known=known)
    bounds = chain.narrow(tolerance)
    narrower = bounds.with_room(tolerance)
    if tolerance.excess(narrower) < tolerance.excess(found):
        return replace(
            gains,
            found=narrower,
            policy=bounds.policy,
            iterations=chain.sweeps,
            history=no_history(),
            certificate=None,
        )
    return gains


def _choose_clock(model: TimedMDP, aversion: float, tolerance: Tolerance) -> float:
    """The slowest clock mixes fastest. A power of 2 may take twice the sweeps, but is exact."""
    clock = float(slowest_clocks(model, aversion).max()) or 1.0
    rounds_too_much = slack_of_rates(model, aversion, clock) > _ROUNDING_SHARE * tolerance.allowed(
        0.0
    )
    if rounds_too_much or is_automaton(model):
        return float(power_of_two(clock))
    return clock


def _solve_ticks(
    reduction: _OneClock, measure: RiskMeasure, tolerance: Tolerance, options: Options
) -> TimedGains:
    """Solve the discrete model; twice, if the change to time widens its bounds too much."""
    model = reduction.model
    clock = reduction.clock
    most_steps = most_steps_to_a_tick(model, reduction.aversion)
    estimate = Estimate()
    if not reduction.aversion and is_worth_estimating(model, options):
        # A jump's error counts at most once for each step, and so many pass in a unit of time.
        per_jump = Tolerance(_ESTIMATE_SHARE * tolerance.tol / (clock * most_steps), tolerance.unit)
        estimate = estimate_gain(model, per_jump, (options.users_limit or DEFAULT_SWEEPS) // 2)
        options = _going_on_from(estimate, options)

    def solve(tol: float) -> TimedGains:
        for_a_tick = Tolerance(tol, tolerance.unit / clock)
        if is_automaton(model):
            return gains_per_tick(model, measure, clock, for_a_tick, options, most_steps, estimate)
        return _gains_of_ticks(reduction, measure, for_a_tick, options)

    tol = _SOLVE_SHARE * tolerance.tol
    per_tick = solve(tol)
    found = reduction.gains_of(per_tick.found, per_tick.policy)
    if per_tick.at_rounding and not tolerance.is_met(found).all():
        # Where a·gain is far below 0, the exponential magnifies the discrete solve's gap.
        magnified = (-reduction.aversion * per_tick.found.value).max()
        if magnified >= 1:
            per_tick = solve(tol / (1 + magnified))
            found = reduction.gains_of(per_tick.found, per_tick.policy)

    found = with_room(found, tolerance, ROOM_OF_A_GAIN)
    history = reduction.history_of(per_tick, found)
    if len(history):  # The sweeps of the estimate have bounded nothing.
        history = np.concatenate([np.full((estimate.sweeps, 2), [-np.inf, np.inf]), history])
    iterations = estimate.sweeps + per_tick.iterations
    return replace(per_tick, found=found, history=history, iterations=iterations)


def _going_on_from(estimate: Estimate, options: Options) -> Options:
    """Return the options that start at the estimate, with the sweeps that it has left."""
    if options.users_limit is not None:
        options = replace(options, max_iterations=options.users_limit - estimate.sweeps)
    return replace(options, warm_start=estimate.bias)


def _gains_of_ticks(
    reduction: _OneClock, measure: RiskMeasure, tolerance: Tolerance, options: Options
) -> TimedGains:
    """Enclose the gains per tick of a model in which every step is one."""
    table = table_of(reduction.ticks)
    most_paid = reward_scale(reduction.model) / reduction.clock
    reward_span = min(np.ptp(table.reward_range), 2 * most_paid)
    accuracy = Accuracy(tolerance, table.largest_reward, reward_span)
    discrete, advice = long_run(reduction.ticks, measure, accuracy, options)
    return TimedGains(
        found=Bounded(discrete.gain, discrete.lower, discrete.upper),
        policy=discrete.policy,
        bias=lambda: discrete.bias,
        iterations=discrete.iterations,
        method=discrete.method,
        at_rounding=discrete.converged,
        advice=advice,
        history=discrete.history,
        certificate=discrete.certificate,
        uniform_rate=reduction.clock,
    )
