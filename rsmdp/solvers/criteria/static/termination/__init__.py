"""The whole return until termination, with no discount, on models with cycles."""

from rsmdp.solvers.criteria.static.termination._evaluation import value_until_termination
from rsmdp.solvers.criteria.static.termination._solve import solve_until_termination
from rsmdp.solvers.criteria.static.termination._tables import surely_reaching, totals_of
