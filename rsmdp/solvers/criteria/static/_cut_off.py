"""Notice a horizon that ends episodes which would have ended by themselves."""

import numpy as np

from rsmdp._core import Floats, Graph, gather_ranges
from rsmdp.measures import RiskMeasure
from rsmdp.model import table_of
from rsmdp.policies import Policy
from rsmdp.solvers.criteria.static._episodes import Episodes
from rsmdp.solvers.criteria.static._measures import tail_of
from rsmdp.solvers.criteria.static._paths import states_at_the_horizon
from rsmdp.solvers.criteria.static._problem import StaticOptimum, StaticProblem
from rsmdp.solvers.criteria.static.termination import surely_reaching

# Episodes that are cut off matter from this share of the measure's tail, after discounting.
_MATTERS = 0.01
# Beyond this many steps, following the plan would take longer than finding it did.
_MOST_STEPS = 10**5


def least_share(measure: RiskMeasure) -> float:
    """Return the chance of being cut off beyond which it matters to the measure."""
    return _MATTERS * tail_of(measure)


def share_cut_off(
    problem: StaticProblem, best: StaticOptimum, measure: RiskMeasure
) -> float | None:
    """Return the chance that an episode goes on at the horizon, if that matters to the measure."""
    horizon = problem.horizon
    if not horizon or horizon > _MOST_STEPS:
        return None
    least = least_share(measure)
    weight = problem.discount**horizon
    if weight <= max(least, _MATTERS**2) or not _can_end(problem):
        return None

    share = best.going_on
    if share is None:
        run = Episodes.of(problem.mdp, Policy.of_plan(best.policy), horizon, problem.discount)
        find = states_at_the_horizon if run.memory else _chances_at_the_horizon
        share = float(find(run, least)[problem.is_active[: problem.mdp.n_states]].sum())
    return min(share, 1.0) if share * weight > least else None


def _can_end(problem: StaticProblem) -> bool:
    """Whether some policy makes sure that a time comes after which nothing is paid."""
    if problem.is_active.all():
        return False
    every_row = np.ones(problem.table.n_rows, bool)
    can_end, _ = surely_reaching(Graph(problem.table), ~problem.is_active, every_row)
    return bool(can_end[problem.start.successor].all())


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
