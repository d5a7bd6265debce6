"""Another public name for a part of `rsmdp.solvers`."""

from rsmdp.solvers.criteria import solve_static

__all__ = ["solve_static"]
