"""The best mean within limits on expected costs, or on the risk of the whole return."""

from rsmdp.solvers.criteria.constrained._arguments import plain_model
from rsmdp.solvers.criteria.constrained._frontier import constrained_frontier
from rsmdp.solvers.criteria.constrained._mixtures import evaluate_mixture
from rsmdp.solvers.criteria.constrained._scoring import expectations
from rsmdp.solvers.criteria.constrained._solve import Constrained, solve_constrained
from rsmdp.solvers.criteria.constrained._whole_value import measure_of_return
