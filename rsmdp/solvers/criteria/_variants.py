"""Which criterion solves which kind of model, and the reason wherever none does.

A model with ambiguity differs from a plain one only in its Bellman operator, so the nested
criteria serve both.
"""

from rsmdp.model import AMBIGUOUS, PLAIN, SHARDED, TIMED
from rsmdp.solvers.criteria._criterion import Criterion, Refused
from rsmdp.solvers.criteria._horizon import Horizon
from rsmdp.solvers.criteria._sharded import (
    NEEDS_ONE_PROCESS,
    ShardedAverage,
    ShardedDiscounted,
    ShardedHorizon,
)
from rsmdp.solvers.criteria.average import Average
from rsmdp.solvers.criteria.constrained import Constrained
from rsmdp.solvers.criteria.discounted import Discounted
from rsmdp.solvers.criteria.static import Static
from rsmdp.solvers.criteria.timed import TimedAverage, TimedDiscounted, TimedTotal
from rsmdp.solvers.criteria.total import Total

_NOT_ON_A_CLUSTER = Refused(f"this criterion {NEEDS_ONE_PROCESS}")
_NOT_UNDER_AMBIGUITY = (
    "is not solved under ambiguity. with_ambiguity(None) removes that, and solve_average, "
    "solve_discounted, solve_horizon and solve_total take it"
)
_TIMED_SOLVERS = (
    "solve_average and solve_total take a TimedMDP, and solve_discounted does without risk"
)

VARIANTS: dict[tuple[str, str], type[Criterion] | Refused] = {
    ("average", PLAIN): Average,
    ("average", AMBIGUOUS): Average,
    ("average", TIMED): TimedAverage,
    ("average", SHARDED): ShardedAverage,
    ("discounted", PLAIN): Discounted,
    ("discounted", AMBIGUOUS): Discounted,
    ("discounted", TIMED): TimedDiscounted,
    ("discounted", SHARDED): ShardedDiscounted,
    ("total", PLAIN): Total,
    ("total", AMBIGUOUS): Total,
    ("total", TIMED): TimedTotal,
    ("total", SHARDED): _NOT_ON_A_CLUSTER,
    ("horizon", PLAIN): Horizon,
    ("horizon", AMBIGUOUS): Horizon,
    ("horizon", TIMED): Refused(
        f"a horizon counts steps, which take different times in a TimedMDP; {_TIMED_SOLVERS}"
    ),
    ("horizon", SHARDED): ShardedHorizon,
    ("static", PLAIN): Static,
    ("static", AMBIGUOUS): Refused(f"the risk of the whole return {_NOT_UNDER_AMBIGUITY}"),
    ("static", TIMED): Refused(
        "the whole return of a TimedMDP cannot be optimised, since time is continuous and the "
        f"return has no finite set of values to plan on; {_TIMED_SOLVERS}; simulate estimates a "
        "policy's risk"
    ),
    ("static", SHARDED): _NOT_ON_A_CLUSTER,
    ("constrained", PLAIN): Constrained,
    ("constrained", AMBIGUOUS): Refused(f"a limit {_NOT_UNDER_AMBIGUITY}"),
    ("constrained", TIMED): Refused(
        "limits are for models in discrete steps, and a TimedMDP is not one. Charge for the cost "
        "in the rewards and use solve_average, or build an MDP with a fixed length of step"
    ),
    ("constrained", SHARDED): _NOT_ON_A_CLUSTER,
}
