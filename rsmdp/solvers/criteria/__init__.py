"""One module or folder for each criterion, which owns all that differs between them."""

from rsmdp.model import listed_steps, measure_at
from rsmdp.solvers.criteria._criterion import Criterion, Option, OwnSolution
from rsmdp.solvers.criteria._horizon import solve_horizon
from rsmdp.solvers.criteria._nested import NestedCriterion
from rsmdp.solvers.criteria._one_step import BellmanStep
from rsmdp.solvers.criteria._resuming import WarmStart
from rsmdp.solvers.criteria._selection import CRITERIA, AnySolution, criterion_for, criterion_of
from rsmdp.solvers.criteria._variants import VARIANTS
from rsmdp.solvers.criteria.average import PolicyStatistics, policy_statistics, solve_average
from rsmdp.solvers.criteria.constrained import (
    Constrained,
    constrained_frontier,
    evaluate_mixture,
    expectations,
    measure_of_return,
    plain_model,
    solve_constrained,
)
from rsmdp.solvers.criteria.discounted import solve_discounted
from rsmdp.solvers.criteria.static import (
    EXACT_TOL,
    MAX_ATOMS,
    MAX_EPISODE_STEPS,
    USUAL_ATOMS,
    Episodes,
    all_return_distributions,
    follow_mixture,
    solve_static,
)
from rsmdp.solvers.criteria.total import solve_total

Criterion.variants = VARIANTS
