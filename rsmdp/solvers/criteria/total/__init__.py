"""The total reward until termination."""

from rsmdp.solvers.criteria.total._solve import Total, solve_total
