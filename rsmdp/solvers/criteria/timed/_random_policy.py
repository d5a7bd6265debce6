"""The value of a state under a random policy, from the values of the actions drawn in it.

With rates, the action that is drawn on entering a state holds until the next jump. So the model of
a random policy has a state for each *pair* of a state and an action that it may draw. The value of
a state is the measure of its pairs' values, taken before the draw.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import EPS, Floats, Table, pointers
from rsmdp._labels import Names
from rsmdp.measures import RiskMeasure
from rsmdp.model import TimedMDP, assemble_model
from rsmdp.solutions import (
    TimedAverageSolution,
    TimedDiscountedSolution,
    TimedTotalSolution,
    on_demand,
)
from rsmdp.solvers.criteria._one_step import ranked_step, step_from_values
from rsmdp.solvers.criteria.average import gain_groups
from rsmdp.solvers.criteria.timed._gains import no_history
from rsmdp.solvers.operators import aversion_of

TimedSolution = TimedAverageSolution | TimedDiscountedSolution | TimedTotalSolution


def before_the_draw(
    by_pair: TimedSolution, model: TimedMDP, rule: Floats, measure: RiskMeasure
) -> TimedSolution:
    """Turn a solution over the pairs of `TimedMDP.with_policy` into one over the states."""
    if len(by_pair.lower) == model.n_states:  # There was no need for pairs.
        return by_pair

    draw = _Draw(rule, measure, by_pair)
    terminal_states = model.terminal_states if len(model.terminal_states) else None
    if isinstance(by_pair, TimedAverageSolution):
        return replace(
            by_pair,
            gain=draw.gains(by_pair.gain),
            lower=draw.gains(by_pair.lower, side=-1),
            upper=draw.gains(by_pair.upper, side=1),
            bias=on_demand(lambda: draw.bias(by_pair.bias)),
            history=no_history(),
            certificate=None,
            uniform_rate=None,
            state_labels=model.state_labels,
            state_variables=model.state_variables,
            terminal_states=terminal_states,
        )
    return replace(
        by_pair,
        value=draw.values(by_pair.value),
        lower=draw.values(by_pair.lower, side=-1),
        upper=draw.values(by_pair.upper, side=1),
        state_labels=model.state_labels,
        state_variables=model.state_variables,
        terminal_states=terminal_states,
    )


class _Draw:
    """The draw of an action, as one step of a model that has the states and then the pairs.

    A state moves to one of its pairs, and a pair stays put. Nothing is paid.
    """

    def __init__(self, rule: Floats, measure: RiskMeasure, by_pair: TimedSolution) -> None:
        states, actions = np.nonzero(rule)
        n_pairs = len(states)
        self._n_states = len(rule)
        self._measure = measure
        self._by_pair = by_pair
        pair_ptr = pointers(np.bincount(states))
        self._first_pairs = pair_ptr[:-1]

        size = self._n_states + n_pairs
        pairs = np.arange(self._n_states, size)
        probability = rule[states, actions] / rule.sum(axis=1)[states]
        self._table = Table(
            state_ptr=np.arange(size + 1),
            row_action=np.zeros(size, int),
            row_ptr=np.append(pair_ptr, n_pairs + 1 + np.arange(n_pairs)),
            successor=np.append(pairs, pairs),
            probability=np.append(probability, np.ones(n_pairs)),
            row_reward=np.zeros(size),
        )
        self._mdp = assemble_model(self._table, Names(range(size), range(1)), np.zeros(size))

    def values(self, of_pairs: Floats, side: int = 0) -> Floats:
        """Return the measure of each state's draw, rounded down (``side`` −1) or up (1)."""
        step = step_from_values(self._mdp, self._measure, self._padded(of_pairs), self._by_pair)
        values = step.values[: self._n_states]
        if side == 0:
            return values

        finite = np.where(np.isfinite(of_pairs), of_pairs, 0)
        size = np.maximum.reduceat(np.abs(finite), self._first_pairs)
        values += side * (4 * self._table.longest_row + 32) * EPS * size
        return np.where(np.isnan(values), side * np.inf, values)

    def gains(self, of_pairs: Floats, side: int = 0) -> Floats:
        """Like `values`; but in the long run aversion sees the worst gain, and seeking the best."""
        aversion = aversion_of(self._measure)
        if not aversion:
            return self.values(of_pairs, side)
        extreme = np.minimum if aversion > 0 else np.maximum
        return extreme.reduceat(of_pairs, self._first_pairs)

    def bias(self, of_pairs: Floats) -> Floats:
        """Return each state's bias, from those of its pairs that decide its gain."""
        rank = self._padded(gain_groups(self._by_pair.lower, self._by_pair.upper))
        step = ranked_step(self._table, self._measure, self._padded(of_pairs), rank)
        bias = step[0][: self._n_states]
        return bias - bias[0]

    def _padded(self, of_pairs: np.ndarray) -> Floats:
        """Put a zero for each state in front."""
        return np.append(np.zeros(self._n_states), of_pairs)
