"""A quick estimate of the mean gain and its bias. The discrete solve then only has to prove them.

With one clock, a slow state ticks many times before it jumps, and plain sweeps crawl. Here each
step is one jump, and the sweeps are made in place, successors first. A jump is charged the current
estimate of the gain for its mean time. If that charge is too low, all values rise with each sweep
in proportion to the time that the sweep covers, so the ratio of the two corrects it.

This is a bet. It is lost where the gain depends on the start, or the jumps themselves mix slowly.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmdp._core import EPS, Floats, Ints, kernel, ordered_components
from rsmdp.model import TimedMDP, restarting, table_of
from rsmdp.solvers.algorithms import tuning
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.timed._model import (
    exit_rates_of,
    instant_rows_of,
    is_automaton,
    reward_rates_of,
)

# Values that change by this many roundings of the largest have stopped improving.
_NOISE = 16 * EPS


class Estimate(NamedTuple):
    """``bias`` is None if the bet was lost or not made. ``sweeps`` is what it cost."""

    gain: float = 0.0
    bias: Floats | None = None
    sweeps: int = 0


def is_worth_estimating(model: TimedMDP, options: Options) -> bool:
    """Whether the model is large, and one clock would make many of its rows crawl."""
    if options.method != "auto" or options.warm_start is not None:
        return False
    if model.n_states <= tuning.FEW_STATES:
        return False
    exit_rates = exit_rates_of(model)
    slowest = exit_rates[exit_rates > 0].min(initial=np.inf)
    rates_differ = exit_rates.max() > tuning.UNEVEN_RATES * slowest
    return bool(rates_differ) or is_automaton(model)


def estimate_gain(model: TimedMDP, per_jump: Tolerance, most_sweeps: int) -> Estimate:
    """Sweep until no jump's equation is off by more than ``per_jump`` allows of the gain."""
    sweeper = _Sweeper(model)
    budget = min(most_sweeps, tuning.MOST_JUMP_SWEEPS)
    first_review = (
        tuning.FIRST_AUTOMATON_REVIEW if is_automaton(model) else tuning.FIRST_JUMP_REVIEW
    )
    next_review = first_review // 2  # That one only notes the error.
    error_at_review = math.inf

    while sweeper.sweeps + tuning.SWEEPS_FOR_A_CHARGE <= budget:
        error = sweeper.improve()
        goal = max(float(per_jump.allowed(sweeper.gain)), _NOISE * np.abs(sweeper.values).max())
        if not math.isfinite(error):
            break
        if error <= goal:
            return Estimate(sweeper.gain, sweeper.values[: model.n_states], sweeper.sweeps)

        if sweeper.sweeps >= next_review:
            # Judged by the later half of the sweeps so far, would the budget suffice?
            halves_left = 2 * (budget - sweeper.sweeps) / sweeper.sweeps
            if error * min(error / error_at_review, 1.0) ** halves_left > goal:
                break
            error_at_review = error
            next_review *= 2
    return Estimate(sweeps=sweeper.sweeps)


class _Sweeper:
    """The sweeps over a model's jumps.

    Attributes:
        gain: The charge for each unit of time.
        values: The reward less the charge. The last state, which may be a restart, has 0.
        times: The time for which ``values`` have been charged, relative to that state too.
    """

    def __init__(self, model: TimedMDP) -> None:
        table, _ = restarting(table_of(model), model.initial, shared=True)
        exit_rates = exit_rates_of(model)
        # An action that never jumps may be cut into stays of any length.
        slowest = exit_rates[exit_rates > 0].min(initial=1.0)
        durations = np.where(instant_rows_of(model), 0.0, 1 / np.maximum(exit_rates, slowest))

        restart_rows = (0, table.n_rows - len(durations))
        self._table = table
        self._order, _ = ordered_components(table.outcome_ptr, table.successor)
        self._durations = np.pad(durations, restart_rows)
        self._rewards = np.pad(reward_rates_of(model) * durations, restart_rows)
        if table.largest_reward:
            self._rewards += table.mean_rewards()

        self.gain = 0.0
        self.values = np.zeros(table.n_states)
        self.times = np.zeros(table.n_states)
        self.sweeps = 0

    def improve(self) -> float:
        """Make a few sweeps, and correct the gain. Return by how much the values still move."""
        for _ in range(tuning.SWEEPS_FOR_A_CHARGE - 1):
            self._sweep()
        values_before = self.values.copy()
        times_before = self.times.copy()
        self._sweep()

        earned = self.values - values_before
        elapsed = self.times - times_before
        with np.errstate(all="ignore"):
            correction = earned.sum() / np.abs(elapsed).sum()
            self.gain += correction
            self.times -= self.times[-1]
            self.values -= self.values[-1] + correction * self.times
            return float(np.abs(earned - correction * elapsed).max())

    def _sweep(self) -> None:
        table = self._table
        _sweep_in_place(
            self._order,
            (table.state_ptr, table.row_ptr, table.successor, table.probability),
            (self._rewards, self._durations),
            self.gain,
            tuning.JUMP_DAMPING,
            self.values,
            self.times,
        )
        self.sweeps += 1


@kernel
def _sweep_in_place(
    order: Ints,
    jumps: tuple[Ints, Ints, Ints, Floats],
    rows: tuple[Floats, Floats],
    gain: float,
    damping: float,
    values: Floats,
    times: Floats,
) -> None:
    """Move each state's value toward that of its best row, and its time toward that row's."""
    state_ptr, row_ptr, successor, probability = jumps
    rewards, durations = rows
    for listed in order:
        state = np.uint32(listed)
        best_value = -np.inf
        best_time = 0.0
        step = 1.0
        for row in range(np.uint32(state_ptr[state]), np.uint32(state_ptr[state + 1])):
            value = rewards[row] - gain * durations[row]
            time = durations[row]
            for k in range(np.uint32(row_ptr[row]), np.uint32(row_ptr[row + 1])):
                after = np.uint32(successor[k])
                value += probability[k] * values[after]
                time += probability[k] * times[after]
            if value > best_value:
                best_value = value
                best_time = time
                step = damping if durations[row] > 0 else 1.0
        values[state] += step * (best_value - values[state])
        times[state] += step * (best_time - times[state])
