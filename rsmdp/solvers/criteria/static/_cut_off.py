"""Notice a horizon that ends episodes which would have ended by themselves."""

import numpy as np

from rsmdp._core import Bools, Floats, Graph, gather_ranges
from rsmdp.measures import EVaR, RiskMeasure, ValueAtRisk, WorstCase
from rsmdp.model import MDP, table_of, with_sink
from rsmdp.policies import Policy
from rsmdp.solvers.criteria.static._episodes import Episodes
from rsmdp.solvers.criteria.static._measures import as_shortfall
from rsmdp.solvers.criteria.static._paths import states_at_the_horizon
from rsmdp.solvers.criteria.static._problem import StaticOptimum
from rsmdp.solvers.criteria.static.termination import surely_reaching

# Episodes that are cut off matter from this share of the measure's tail, after discounting.
_MATTERS = 0.01
# Beyond this many steps, following the plan would take longer than finding it did.
_MOST_STEPS = 10**5


def share_cut_off(
    mdp: MDP, best: StaticOptimum, horizon: int | None, discount: float, measure: RiskMeasure
) -> float | None:
    """Return the chance that an episode goes on at the horizon, if that matters to the measure."""
    if not horizon or horizon > _MOST_STEPS:
        return None
    least = _MATTERS * _tail_of(measure)
    weight = discount**horizon
    if weight <= max(least, _MATTERS**2):
        return None
    is_active = _active_states(mdp)
    if is_active is None:
        return None

    share = best.going_on
    if share is None:
        run = Episodes.of(mdp, Policy.of_plan(best.policy), horizon, discount)
        chances = states_at_the_horizon(run) if run.memory else _chances_at_the_horizon(run, least)
        share = float(chances[is_active].sum())
    return min(share, 1.0) if share * weight > least else None


def _tail_of(measure: RiskMeasure) -> float:
    """Return the share of the episodes that can decide the measure."""
    if isinstance(measure, WorstCase):
        return 0.0
    if isinstance(measure, ValueAtRisk | EVaR):
        return measure.tail
    shortfall = as_shortfall(measure)
    return 1.0 if shortfall is None else shortfall[0]


def _active_states(mdp: MDP) -> Bools | None:
    """Mark the states after which something may be paid. Return None unless episodes can end."""
    table = with_sink(table_of(mdp))
    graph = Graph(table)
    is_active = graph.reaches(graph.has_row(table.largest_in_rows() > 0))
    if is_active.all():
        return None
    can_end, _ = surely_reaching(graph, ~is_active, np.ones(table.n_rows, bool))
    return is_active[: mdp.n_states] if can_end[np.flatnonzero(mdp.initial)].all() else None


def _chances_at_the_horizon(run: Episodes, negligible: float) -> Floats:
    """Return the chance of each state, or stop early once all together are ``negligible``."""
    chances = run.mdp.initial
    for time in range(run.steps()):
        states = np.flatnonzero(chances)
        if chances.sum() <= negligible:
            break
        model, rows = run.rows(time, states, np.zeros(len(states)))
        table = table_of(model)
        ptr, outcomes = gather_ranges(table.row_ptr, rows)
        moved = np.repeat(chances[states], np.diff(ptr)) * table.probability[outcomes]
        if table.terminated.size:
            moved[table.terminated[outcomes]] = 0.0
        chances = np.asarray(np.bincount(table.successor[outcomes], moved, table.n_states), float)
    return chances
