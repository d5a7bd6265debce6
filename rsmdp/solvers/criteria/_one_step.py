"""One more Bellman step at a solution's values, to see what each action is worth."""

from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Floats, Graph, Table, owners, scattered
from rsmdp.measures import RiskMeasure
from rsmdp.model import MDP, table_of, with_sink
from rsmdp.solutions import Solution
from rsmdp.solvers.operators import (
    EntropicOperator,
    Operator,
    SharedOperator,
    aversion_of,
    bellman_operator,
    natures_choice,
)

# For a choice of nature, this many times the range of the finite values stands for infinity.
_FAR = 1e4


class BellmanStep(NamedTuple):
    """The value of each row of ``table``, and the worst case's weight of each outcome and start.

    Under ambiguity, ``chances`` are the probabilities that nature chooses. If
    ``by_lottery``, the weights are those of the outcomes of ``table.lotteries``.
    """

    table: Table
    values: Floats
    weights: Floats
    initial: Floats
    chances: Floats | None = None
    by_lottery: bool = False


def lottery_step(mdp: MDP, closed: Table, measure: RiskMeasure, w: Floats) -> BellmanStep | None:
    """Back up ``w`` on the model's ``closed`` table by its lotteries. None if that is no gain."""
    operator = bellman_operator(measure, closed)
    if not (isinstance(operator, SharedOperator) and np.isfinite(w).all()):
        return None
    w = closed.padded(w)
    values, _, weights = operator.row_values_by_lottery(w, weights=True)
    values += w[closed.row_state]
    shown = closed if closed.n_states == mdp.n_states else table_of(mdp)
    return BellmanStep(shown, values, weights, mdp.initial, by_lottery=True)


def step_from_values(
    mdp: MDP, measure: RiskMeasure, later: Floats, solution: Solution
) -> BellmanStep:
    """Back up the discounted values ``later``, which may be infinite."""
    table = with_sink(table_of(mdp))
    later = table.padded(later)
    finite = np.isfinite(later)
    w = np.where(finite, later, 0.0)
    sign = np.where(finite, 0.0, np.sign(np.nan_to_num(later, nan=-1)))

    values, weights, chances = ranked_step(table, measure, w, sign)
    values += w[table.row_state]
    if not finite.all():
        aversion = aversion_of(measure)
        counted = table.with_probabilities(weights if aversion is None else chances)
        values = _with_infinities(values, counted, sign, aversion)
        policy = solution.policy
        if not aversion and isinstance(policy, np.ndarray) and policy.ndim == 1:
            # Between endless gains and losses, only the policy's choice is known.
            states = np.flatnonzero(~finite)
            values[table.find_rows(states, policy[states])] = later[states]

    natures = None if table.ambiguity is None else chances
    return BellmanStep(table_of(mdp), values, weights, mdp.initial, natures)


def _with_infinities(
    values: Floats, counted: Table, sign: Floats, aversion: float | None
) -> Floats:
    """Make the rows infinite that lead to an infinite value. ``sign`` is 0 at the finite states."""
    least, most = Graph(counted).successor_range(sign)
    ruling = np.where(least < 0, least, most)
    if aversion:
        ruling = least if aversion > 0 else most
    values = np.where(ruling == 0, values, np.copysign(np.inf, ruling))
    if not aversion:
        values[(least < 0) & (most > 0)] = np.nan
    return values


def ranked_step(
    table: Table, measure: RiskMeasure, w: Floats, rank: np.ndarray
) -> tuple[Floats, Floats, Floats]:
    """Return each row's residual, each outcome's weight, and nature's probabilities.

    States of different ``rank`` differ in value by an infinite amount. Under an entropic measure
    only the outcomes of the worst rank then count; if it seeks risk, those of the best.
    """
    aversion = aversion_of(measure)
    if table.ambiguity is not None:
        x = _outcomes(table, w) + _rank_offsets(table, w, rank)[table.successor]
        chances = natures_choice(table, x, aversion)
        values, own, _ = ranked_step(table.with_probabilities(chances), measure, w, rank)
        weights = scattered(table.n_outcomes, np.flatnonzero(chances), own, 0.0)
        return values, weights, chances

    if rank.min() == rank.max() or aversion == 0:
        values, _, weights = bellman_operator(measure, table).row_values(w, weights=True)
    elif aversion is None:
        apart = w + _rank_offsets(table, w, rank)
        weights = bellman_operator(measure, table).row_values(apart, weights=True).weights
        values = np.add.reduceat(weights * _outcomes(table, w), table.row_ptr[:-1])
    else:
        values, weights = _ranked_entropic_step(table, aversion, w, rank)
    return values, weights, table.probability


def _outcomes(table: Table, w: Floats) -> Floats:
    return table.rewards() + w[table.successor] - w[table.sources()]


def _rank_offsets(table: Table, w: Floats, rank: np.ndarray) -> Floats:
    """Return what to add to ``w`` so that the ranks lie far apart."""
    if rank.min() == rank.max():
        return np.zeros(len(w))
    return rank * _FAR * (np.ptp(w) + table.largest_reward + 1)


def _ranked_entropic_step(
    table: Table, aversion: float, w: Floats, rank: np.ndarray
) -> tuple[Floats, Floats]:
    """Return the residuals and the weights, when only the outcomes of a row's ruling rank count."""
    worst, best = Graph(table).successor_range(rank)
    ruling = worst if aversion > 0 else best
    kept = rank[table.successor] == ruling[owners(table.row_ptr)]
    kept_mass = np.add.reduceat(np.where(kept, table.probability, 0.0), table.row_ptr[:-1])
    lost_mass = np.add.reduceat(np.where(kept, 0.0, table.probability), table.row_ptr[:-1])

    ruled = EntropicOperator(table.conditioned_on(kept), aversion).row_values(w, weights=True)
    weights = scattered(table.n_outcomes, np.flatnonzero(kept), ruled.weights, 0.0)
    return ruled.values + np.log1p(lost_mass / kept_mass) / aversion, weights


def falling_short(operator: Operator, w: Floats, margin: float) -> Bools:
    """Mark the rows whose value at ``w`` misses their state's best by more than ``margin``."""
    table = operator.table
    values, errors, _ = operator.row_values(table.padded(w))
    floor = np.maximum.reduceat(values - errors, table.state_ptr[:-1])
    return values + errors + margin < floor[table.row_state]
