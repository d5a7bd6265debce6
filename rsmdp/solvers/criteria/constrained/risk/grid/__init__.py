"""The reward so far on an even grid, for each time and state."""

from rsmdp.solvers.criteria.constrained.risk.grid._grid import TooLargeError
from rsmdp.solvers.criteria.constrained.risk.grid._rounding import Downward, Nearest, Upward
from rsmdp.solvers.criteria.constrained.risk.grid._sizes import Grids, most_steps
