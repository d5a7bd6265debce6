"""The discounted reward."""

from rsmdp.solvers.criteria.discounted._solve import Discounted, solve_discounted
