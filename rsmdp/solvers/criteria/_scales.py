"""Keep rewards that do not matter to a state from costing it accuracy.

Rounding errors go with the largest numbers in a solve. A state that cannot reach those, except
through an action that is provably bad, lies in a closed part of the model with smaller rewards.
Solving that part alone gives it the accuracy of its own scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmdp._core import Bools, Bounded, Ints, Table
from rsmdp.measures import RiskMeasure
from rsmdp.solvers.criteria._convergence import Tolerance, largest_reachable_reward
from rsmdp.solvers.criteria._residuals import back_up_ceiling

# A part is solved again only if its rewards are smaller by this factor.
MUCH_SMALLER = 16
# An upper bound of −inf is raised to minus this, which keeps the arithmetic finite.
_FLOOR = 1e250


def wider_than_tol(found: Bounded, tolerance: Tolerance, table: Table, rows: Ints) -> Bools:
    """Mark the values that miss ``tol``, or would if their own step set its unit."""
    short = ~tolerance.is_met(found)
    size = np.abs(found.value)
    small = np.flatnonzero(size < tolerance.unit / MUCH_SMALLER)
    if small.size:
        own = table.largest_in_rows(rows[small])
        allowed = tolerance.tol * np.maximum(size[small], own)
        short[small] |= (own > 0) & (found.upper[small] - found.lower[small] > allowed)
    return short


class SmallerProblem(NamedTuple):
    """A closed part as a table over all states, the others at rest; and its rows' originals."""

    table: Table
    inside: Bools
    origin: Ints


def smaller_problem(
    table: Table, alive: Bools, short: Bools, largest: float
) -> SmallerProblem | None:
    """Return the part for the ``short`` states whose ``alive`` rows stay well below ``largest``."""
    scale = largest_reachable_reward(table, alive)
    chosen = short & (scale[: len(short)] * MUCH_SMALLER < largest)
    if not chosen.any():
        return None
    return closed_part(table, scale <= scale[: len(short)][chosen].max(), alive)


def closed_part(table: Table, inside: Bools, alive: Bools) -> SmallerProblem:
    """Keep the ``alive`` rows of the states ``inside``, which those rows must not leave."""
    kept = alive & inside[table.row_state]
    kept[table.state_ptr[:-1][~inside]] = True
    origin = np.flatnonzero(kept)
    part = table.select_rows(origin)
    source = part.sources()
    moves = inside[source]
    outcome_reward = part.outcome_reward
    if outcome_reward.size:
        outcome_reward = np.where(moves, outcome_reward, 0.0)
    resting = replace(
        part,
        successor=np.where(moves, part.successor, source),
        row_reward=np.where(inside[part.row_state], part.row_reward, 0.0),
        outcome_reward=outcome_reward,
    )
    return SmallerProblem(resting, inside, origin)


def may_have_smaller_part(table: Table, rows: Ints, short: Bools) -> bool:
    """A quick test: whether the policy keeps some ``short`` state to far smaller rewards."""
    if not short.any():
        return False
    scale = largest_reachable_reward(table.follow(rows))[: len(short)]
    return bool((scale[short] * MUCH_SMALLER < table.largest_reward).any())


def not_provably_bad(table: Table, measure: RiskMeasure, found: Bounded, discount: float) -> Bools:
    """Mark the rows whose upper bound reaches their state's lower bound."""
    endless = ~(found.upper < np.inf)
    ceiling = np.where(endless, 0.0, found.upper).clip(min=-_FLOOR)
    beaten = back_up_ceiling(table, measure, ceiling, discount) < found.lower[table.row_state]
    return ~beaten | (table.mean(endless * 1.0) > 0)
