"""The mean totals of a timed model with *gambles*: rows that may lead to endless gain and loss.

The faster of the two decides, and that is a matter of time, not of jumps. So the gains per unit of
time are found first. A state whose gain has a proven sign then stays put, and pays that gain.
"""

from dataclasses import replace

import numpy as np

from rsmdp._core import Floats, Graph, Ints
from rsmdp.measures import Expectation
from rsmdp.model import MDP, TimedMDP, TimedOutcomes, changed, table_of, with_sink
from rsmdp.solvers.criteria._convergence import Tolerance
from rsmdp.solvers.criteria._nested import Options
from rsmdp.solvers.criteria.timed._durations import gains_by_durations
from rsmdp.solvers.criteria.timed._model import instant_rows_of, reward_scale
from rsmdp.solvers.criteria.timed._rates import gains_by_rates


def may_gamble(model: TimedMDP, totals: Floats) -> bool:
    """Whether some row is a gamble, given the totals by jumps. One that is NaN counts as both."""
    if not ((totals == np.inf).any() and (totals == -np.inf).any()):
        return False
    table = with_sink(table_of(model))
    graph = Graph(table)
    _, may_win = graph.successor_range(table.padded(~(totals < np.inf) * 1.0))
    _, may_lose = graph.successor_range(table.padded(~(totals > -np.inf) * 1.0))
    return bool(((may_win > 0) & (may_lose > 0)).any())


class EndlessStates:
    """The states whose total is infinite because their gain is not 0."""

    def __init__(self, model: TimedMDP, options: Options) -> None:
        resting = _resting_at_the_end(model)
        tolerance = Tolerance(options.tol, unit=min(1.0, reward_scale(resting)))
        find_gains = gains_by_rates if model.has_rates else gains_by_durations
        gains = find_gains(resting, Expectation(), tolerance, Options(progress=options.progress))
        _, self._lower, self._upper = (each[: model.n_states] for each in gains.found)
        self._actions = gains.policy[: model.n_states]
        self._is_endless = (self._lower > 0) | (self._upper < 0)

    def paying_their_gains(self, steps: MDP, side: int) -> MDP:
        """Let them stay put in a discrete model. They pay the upper bound if ``side`` is 1."""
        table = table_of(steps)
        source = table.sources()
        stays = self._is_endless[source]
        gain = self._upper if side > 0 else self._lower
        settled = replace(
            table,
            successor=np.where(stays, source, table.successor),
            terminated=table.terminations() & ~stays,
            row_reward=np.zeros(table.n_rows),
            outcome_reward=np.where(stays, gain[source], table.rewards()),
        )
        return changed(steps, table=settled, costs={})

    def with_their_actions(self, policy: Ints) -> Ints:
        return np.where(self._is_endless, self._actions, policy)


def _resting_at_the_end(model: TimedMDP) -> TimedMDP:
    """Return the model in which termination leads to a new last state, which pays nothing."""
    given = model.to_outcomes()
    end = model.n_states
    moves = (
        np.append(given.state, end),
        np.append(given.action, 0),
        np.append(np.where(given.terminated, end, given.next_state), end),
    )
    reward = np.append(given.reward, 0.0)
    if isinstance(given, TimedOutcomes):
        probability = np.append(given.probability, 1.0)
        duration = np.append(given.duration, given.duration.max())
        return TimedMDP.from_outcomes(*moves, probability, reward, duration)

    rate = np.append(given.rate, 0.0)
    reward_rate = np.pad(given.reward_rate, [(0, 1), (0, 0)])
    is_instant = np.repeat(instant_rows_of(model), np.diff(table_of(model).row_ptr))
    instant = np.append(is_instant, False)
    return TimedMDP.from_rates(*moves, rate, reward, reward_rate, instant=instant)
