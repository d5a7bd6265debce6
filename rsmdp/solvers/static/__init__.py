"""The risk of the whole return, as seen from time 0."""

from rsmdp.solvers.static._solve import solve_static

__all__ = ["solve_static"]
