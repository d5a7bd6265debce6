"""The linear systems of policy evaluation."""

from rsmdp.solvers.linalg._elimination import eliminate
from rsmdp.solvers.linalg._krylov import bicgstab
from rsmdp.solvers.linalg._ordered import OrderedChain
from rsmdp.solvers.linalg._state_elimination import (
    CLOSED,
    SOLVED,
    TOO_DENSE,
    Workspace,
    solve_chain,
)
from rsmdp.solvers.linalg._systems import LinearSolver, assemble, bordered
