"""The risk of the whole return, as seen from time 0."""

from rsmdp.solvers.criteria.static._all_returns import all_return_distributions
from rsmdp.solvers.criteria.static._episodes import (
    MAX_EPISODE_STEPS,
    Episodes,
    episode_length,
    longest_episode,
)
from rsmdp.solvers.criteria.static._evaluation import bounds_from_distribution
from rsmdp.solvers.criteria.static._memory_budget import LEAST_RESOLUTION, common_step, find_lattice
from rsmdp.solvers.criteria.static._nested import nested_criterion
from rsmdp.solvers.criteria.static._paths import (
    MAX_ATOMS,
    USUAL_ATOMS,
    expected_sums,
    follow_mixture,
    sums_until_termination,
)
from rsmdp.solvers.criteria.static._problem import EXACT_TOL, ROUNDED_TOL, StaticProblem
from rsmdp.solvers.criteria.static._solve import Static, solve_static
from rsmdp.solvers.criteria.static._unrolled import Flow, Unrolled, exact_graph
