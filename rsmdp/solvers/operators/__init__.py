"""One Bellman step with its error bound: the expectation, entropic, shortfall, any measure."""

from rsmdp.measures import aversion_of, solvable_measure
from rsmdp.solvers.operators._blocks import LARGEST_LEAK, Blocks, Subproblem, restrict_to_components
from rsmdp.solvers.operators._entropic import EntropicOperator
from rsmdp.solvers.operators._entropic_kernels import RARE, back_up
from rsmdp.solvers.operators._nature import natures_choice
from rsmdp.solvers.operators._operator import NO_FLOATS, Operator, RowValues, choose
from rsmdp.solvers.operators._row import RowStep, row_residual
from rsmdp.solvers.operators._selection import bellman_operator, with_restart
from rsmdp.solvers.operators._sharded import ShardedOperator
from rsmdp.solvers.operators._shared import SharedOperator
from rsmdp.solvers.operators._shared_products import SharedEntropicOperator
from rsmdp.solvers.operators._tangent import Linearisation, Singles, Tangent
