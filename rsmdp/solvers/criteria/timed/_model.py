"""What the reductions read of a timed model, and how they make a discrete one of it."""

import numpy as np

from rsmdp._core import Bools, Floats, Table
from rsmdp.model import MDP, TimedMDP, assemble_model, durations_of, names_of, rates_of, table_of


def jump_rates_of(model: TimedMDP) -> Floats:
    """Return the rate of each outcome, of a model with rates."""
    return rates_of(model).rates


def exit_rates_of(model: TimedMDP) -> Floats:
    """Return the sum of each row's rates, of a model with rates. An instant row has none."""
    record = rates_of(model)
    if not record.has_instant_rows:
        return record.exit_rates
    return np.where(record.instant, 0.0, record.exit_rates)


def instant_rows_of(model: TimedMDP) -> Bools:
    """Mark the rows that take no time, of a model with rates."""
    return rates_of(model).instant


def is_automaton(model: TimedMDP) -> bool:
    """Whether it has instant rows beside rows with rates."""
    return model.has_rates and rates_of(model).has_instant_rows


def reward_rates_of(model: TimedMDP) -> Floats:
    """Return what each row pays per unit of time, of a model with rates."""
    return rates_of(model).reward_rates


def most_steps_until_time_passes(model: TimedMDP) -> int:
    """Return how many steps can pass until one has taken time, in a model with durations.

    No cycle is instantaneous, so each state with an outcome of duration 0 adds at most one.
    """
    instant_states = np.unique(table_of(model).sources()[durations_of(model) == 0])
    return len(instant_states) + 1


def reward_scale(model: TimedMDP) -> float:
    """Return a bound on what any row pays per unit of time; with durations, a typical amount."""
    largest = table_of(model).largest_reward
    if not model.has_rates:
        return largest / (float(durations_of(model).max()) or 1.0)
    return float(np.abs(reward_rates_of(model)).max() + exit_rates_of(model).max() * largest)


def discrete_model(model: TimedMDP, table: Table) -> MDP:
    """Return the `MDP` of ``table``, with the labels and the start of a timed model."""
    return assemble_model(table, names_of(model), model.initial, model.terminal_states)
