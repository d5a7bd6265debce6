"""The linear systems of policy evaluation."""

from rsmdp.solvers.linalg._elimination import eliminate
from rsmdp.solvers.linalg._krylov import bicgstab
from rsmdp.solvers.linalg._systems import LinearSolver, assemble, bordered
