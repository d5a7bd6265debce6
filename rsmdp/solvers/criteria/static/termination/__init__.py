"""The whole return until termination, with no discount, on models with cycles."""

from rsmdp.solvers.criteria.static.termination._evaluation import enclose_until_termination
from rsmdp.solvers.criteria.static.termination._solve import solve_until_termination
from rsmdp.solvers.criteria.static.termination._tables import Totals, surely_reaching, totals_of
