"""The long run of a model with durations.

At a charge ``g`` for time, an outcome with reward ``r`` and duration ``τ`` pays ``r − g·τ``. The
gain is the ``g`` at which that discrete model has gain 0, which `find_roots` encloses.

Without risk a state may lead to several classes, and its gain is a mean of ratios. There the roots
are found within the end components, and a last solve chooses in which to end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Graph, Ints, Table
from rsmdp.measures import Expectation, RiskMeasure
from rsmdp.model import TimedMDP, check_durations, durations_of, following, table_of
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.criteria._convergence import MORE_SWEEPS, Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.average import gain_groups
from rsmdp.solvers.criteria.timed._gains import TimedGains
from rsmdp.solvers.criteria.timed._model import most_steps_until_time_passes
from rsmdp.solvers.criteria.timed._roots import (
    SOLVE_SHARE,
    ChargedModel,
    GainBounds,
    find_roots,
    least_of_group,
)
from rsmdp.solvers.operators import aversion_of, with_restart

# The tol of the solve that gives the bias, which has no bounds of its own.
_BIAS_TOL = 1e-9
# Charging each state its own gain makes all gains 0. This share of the largest reward, paid for
# each rank of gain, tells them apart again.
_RANK_REWARD = 1e-3


class _EndComponents(NamedTuple):
    """The end component of each state, or −1; and the rows that stay in their component."""

    label: Ints
    inner: Bools


@dataclass
class ChargedOutcomes(ChargedModel):
    """If ``components`` are given, no row may be taken that leaves one."""

    components: _EndComponents | None = None

    def charged_table(self, charge: Floats, *, round_up: bool) -> Table:
        """Return the table in which each outcome pays its state's charge for its duration."""
        table = table_of(self.model)
        reward = table.rewards()
        cost = charge[table.sources()] * durations_of(self.model)
        paid = reward - cost
        if round_up:
            paid += 2 * EPS * (np.abs(reward) + np.abs(cost))
        return replace(table, row_reward=np.zeros(table.n_rows), outcome_reward=paid)

    def step_times(self) -> tuple[float, float]:
        durations = durations_of(self.model)
        shortest = durations[durations > 0].min()
        return shortest / self.most_steps, durations.max()

    def gain_per_step(self, charge: Floats, tolerance: Tolerance) -> tuple[Bounded[Floats], Ints]:
        table = self.charged_table(charge, round_up=True)
        if self.components is None:
            solution = self.solve(table, tolerance)
            lower = solution.lower - self._rounded_up_by(charge, solution.policy).max()
        else:
            label, inner = self.components
            allowed = inner | (label < 0)[table.row_state]
            solution = self.solve(table.select_rows(np.flatnonzero(allowed)), tolerance)
            lower = solution.lower - self._rounded_up_by(charge, solution.policy)[label >= 0].max()
            # An end component has one gain, and all of it takes the policy of one solve.
            lower = least_of_group(lower, label)
        return Bounded(solution.gain, lower, solution.upper), solution.policy

    def _rounded_up_by(self, charge: Floats, policy: Ints) -> Floats:
        """Bound what `charged_table` has added to the rewards of each state's action."""
        table = table_of(self.model)
        rows = table.find_rows(np.arange(table.n_states), policy)
        longest = np.maximum.reduceat(durations_of(self.model), table.row_ptr[:-1])[rows]
        return 4 * EPS * (table.largest_in_rows(rows) + np.abs(charge) * longest)


def gains_by_durations(
    model: TimedMDP, measure: RiskMeasure, tolerance: Tolerance, options: Options
) -> TimedGains:
    """Enclose the gains per unit of time of a model with durations."""
    check_durations(model, durations_of(model), restarts=True)
    problem = ChargedOutcomes(model, measure, options, most_steps_until_time_passes(model))
    return gains_by_charges(problem, tolerance)


def gains_by_charges(
    problem: ChargedOutcomes, tolerance: Tolerance, known: GainBounds | None = None
) -> TimedGains:
    """Search for the gains. Under risk it needs ``known`` bounds if ``most_steps`` is infinite."""
    model = problem.model
    measure = problem.measure
    if aversion_of(measure):
        one_group = np.zeros(model.n_states, int)
        bounds = find_roots(problem, one_group, tolerance, known)
    else:
        bounds = _neutral_gains(problem, tolerance)

    has_sweeps_left = problem.sweeps_left > 0
    own_advice = "Raise tol." if has_sweeps_left else MORE_SWEEPS
    return TimedGains(
        found=bounds.with_room(tolerance),
        policy=bounds.policy,
        bias=lambda: _bias(model, measure, bounds),
        iterations=problem.sweeps,
        method=problem.method,
        at_rounding=has_sweeps_left and not problem.advice,
        advice=problem.advice or own_advice,
    )


def _neutral_gains(problem: ChargedOutcomes, tolerance: Tolerance) -> GainBounds:
    """Find the gain of each end component, and then the best way into them."""
    table = table_of(problem.model)
    restarting, _ = with_restart(table, problem.model.initial, Expectation())
    label, inner = Graph(restarting).end_components()
    components = _EndComponents(label[: table.n_states], inner[: table.n_rows])
    problem.components = components

    within = find_roots(problem, components.label, tolerance)
    inside = components.label >= 0
    least = within.lower[inside].min()
    most = within.upper[inside].max()
    if components.label.max() == 0:  # There is one component, so every state has its gain.
        size = table.n_states
        return GainBounds(np.full(size, least), np.full(size, most), within.policy)

    if least < 0 < most and not inside.all():
        # Gains of both signs can average to zero, so all are needed to the same absolute accuracy.
        scale = np.abs([within.lower[inside], within.upper[inside]]).max()
        tol = tolerance.tol * min(tolerance.unit / scale, 1.0)
        within = find_roots(problem, components.label, Tolerance(tol, max(scale, tolerance.unit)))
    return _choose_components(problem, restarting, components, within, tolerance)


def _choose_components(
    problem: ChargedOutcomes,
    restarting: Table,
    components: _EndComponents,
    within: GainBounds,
    tolerance: Tolerance,
) -> GainBounds:
    """Choose in which end component to stay, given the gains ``within`` each.

    The time on the way does not count in the long run. So this is a discrete model, in which a row
    that stays in a component pays that component's gain.
    """
    table = table_of(problem.model)
    problem.options = replace(problem.options, warm_start=None)

    def solve_paying(gain: Floats) -> AverageSolution:
        reward = np.where(components.inner, gain[table.row_state], 0.0)
        paying = replace(table, row_reward=reward, outcome_reward=np.empty(0))
        return problem.solve(paying, Tolerance(SOLVE_SHARE * tolerance.tol, tolerance.unit))

    from_below = solve_paying(within.lower)
    from_above = solve_paying(within.upper)

    # In a component where that policy stays, take the one that earns the gain per unit of time.
    states = np.arange(restarting.n_states)
    rows = restarting.find_rows(states, restarting.padded(from_below.policy))
    recurrent_class, _ = Graph(restarting.follow(rows)).end_components()
    recurrent = recurrent_class[: table.n_states] >= 0
    stays = np.isin(components.label, components.label[recurrent])
    return GainBounds(
        np.where(stays, within.lower, from_below.lower),
        from_above.upper,
        np.where(stays, within.policy, from_below.policy),
    )


def _bias(model: TimedMDP, measure: RiskMeasure, bounds: GainBounds) -> Floats:
    """Return the policy's bias: that of the discrete model in which each state pays its gain."""
    chain = following(model, bounds.policy)
    problem = ChargedOutcomes(chain, measure, Options(progress=False))
    table = problem.charged_table((bounds.lower + bounds.upper) / 2, round_up=False)
    if aversion_of(measure):
        rank = gain_groups(bounds.lower, bounds.upper)[table.sources()]
        for_rank = _RANK_REWARD * (table.largest_reward or 1.0) * rank
        table = replace(table, outcome_reward=table.outcome_reward + for_rank)
    return problem.solve(table, Tolerance.of(_BIAS_TOL, table)).bias
