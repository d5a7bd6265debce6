"""The long-run average criterion."""

from rsmdp.solvers.criteria.average._accuracy import Accuracy
from rsmdp.solvers.criteria.average._gains import gains_by_parts
from rsmdp.solvers.criteria.average._problem import GainProblem
from rsmdp.solvers.criteria.average._solve import Average, solve_average
from rsmdp.solvers.criteria.average._statistics import PolicyStatistics, policy_statistics
