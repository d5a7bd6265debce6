"""One more Bellman step at the bias, to see what each action is worth in the long run."""

import numpy as np

from rsmdp._core import Bools, Floats, Graph
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, table_of
from rsmdp.solutions import AverageSolution
from rsmdp.solvers.criteria._one_step import BellmanStep, falling_short, lottery_step, ranked_step
from rsmdp.solvers.criteria.average._bias import gain_groups
from rsmdp.solvers.operators import aversion_of, bellman_operator, with_restart

# An expected gain this much below the state's own, relatively, is more than rounding.
_GAIN_ROUNDING = 1e-12
# The bias has no bounds. Its error is taken as this many times its residual, times a mixing time.
_BIAS_SAFETY = 100
# With a larger error than this, in largest rewards, the bias cannot tell actions apart.
_LARGEST_BIAS_ERROR = 1e-5
# A greater gain counts as this many times the range of the bias and the rewards.
_FAR = 1e4


def step_from_bias(mdp: MDP, measure: RiskMeasure, solution: AverageSolution) -> BellmanStep:
    """Return values relative to the bias; they are −inf for a row that lowers the gain."""
    aversion = aversion_of(measure)
    own_table = table_of(mdp)
    table, restart = with_restart(own_table, mdp.initial, measure)
    low = table.padded(solution.lower)
    high = table.padded(solution.upper)
    w = table.padded(solution.bias)
    if restart >= 0:
        low[-1] = start_gain(mdp.initial, aversion, low[:-1])
        high[-1] = start_gain(mdp.initial, aversion, high[:-1])
    gain = (low + high) / 2
    rank = gain_groups(low, high)
    if restart >= 0:
        w[-1] += ranked_step(table, measure, w, rank)[0][-1]
    values, weights, chances = ranked_step(table, measure, w, rank)

    state = table.row_state
    if aversion:
        least, most = Graph(table).successor_range(rank)
        dominant = least if aversion > 0 else most
        loses = dominant < rank[state]
    else:
        expected = np.add.reduceat(weights * gain[table.successor], table.row_ptr[:-1])
        least_own = gain - (high - low).max() - _GAIN_ROUNDING * np.abs(gain)
        loses = expected < least_own[state]
    values = np.where(loses, -np.inf, values + w[state] - gain[state])

    initial = mdp.initial
    if restart >= 0:
        restarts = slice(own_table.n_outcomes, None)
        tilted = np.bincount(table.successor[restarts], weights[restarts], len(initial))
        initial = tilted.astype(float)
    # Without a restart state, each terminating outcome has become one outcome for each start.
    has_more_outcomes = restart < 0 and table.n_outcomes > own_table.n_outcomes
    shown = table if has_more_outcomes else own_table
    return BellmanStep(shown, values, weights, initial, chances if table.ambiguity else None)


def tilt_from_bias(mdp: MDP, measure: RiskMeasure, solution: AverageSolution) -> BellmanStep | None:
    """Return the `lottery_step` at the bias. Its values hold only if there is one gain."""
    table, restart = with_restart(table_of(mdp), mdp.initial, measure)
    rank = gain_groups(solution.lower, solution.upper)
    w = solution.bias + rank * _FAR * (np.ptp(solution.bias) + table.largest_reward)
    if restart >= 0:
        w = np.append(w, measure.value(w, mdp.initial))
    step = lottery_step(mdp, table, measure, w)
    if step is None:
        return None
    return step._replace(values=step.values - table.padded(solution.gain)[table.row_state])


def start_gain(initial: Floats, aversion: float | None, gains: Floats) -> float:
    """Return the gain from a random start.

    Different gains drift apart without limit, so an averse entropic measure sees only the worst of
    them, and a seeking one only the best.
    """
    if not aversion:
        return float(initial @ gains)
    possible = gains[initial > 0]
    return float(possible.min() if aversion > 0 else possible.max())


def beaten_in_the_long_run(
    mdp: MDP, measure: RiskMeasure, solution: AverageSolution, margin: float
) -> Bools | None:
    """Mark the rows that no optimal policy takes, or return None if the bias is not unique.

    It is unique if there is one gain, and one place where good actions can stay.
    """
    if solution.start_dependent:
        return None
    own_table = table_of(mdp)
    table, restart = with_restart(own_table, mdp.initial, measure)
    bias = solution.bias
    if restart >= 0:
        bias = np.append(bias, measure.value(bias, mdp.initial))
    operator = bellman_operator(measure, table)
    scale = own_table.largest_reward or 1.0
    residual_span = np.ptp(operator.sweep(bias).residual[: mdp.n_states])
    mixing_time = 1 + np.ptp(bias) / scale
    error = _BIAS_SAFETY * residual_span * mixing_time
    if error > _LARGEST_BIAS_ERROR * scale:
        return None
    beaten = falling_short(operator, bias, margin + error)
    component, _ = Graph(table).end_components(~beaten)
    policy_rows = table.find_rows(np.arange(mdp.n_states), solution.policy)
    if component.max() > 0 or beaten[policy_rows].any():
        return None
    return beaten[: own_table.n_rows]
