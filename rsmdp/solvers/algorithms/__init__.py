"""The textbook algorithms, each a function of an operator, and the choice among them."""

from rsmdp.solvers.algorithms import _tuning as tuning
from rsmdp.solvers.algorithms._automatic import GiveUp, check_method, solve_equation, stages
from rsmdp.solvers.algorithms._backward_induction import backward_induction
from rsmdp.solvers.algorithms._by_components import Component, by_components, guess_by_components
from rsmdp.solvers.algorithms._checkpoint import Checkpoint
from rsmdp.solvers.algorithms._decomposition import Components, decompose
from rsmdp.solvers.algorithms._enclosure import Enclosure, begin, is_over
from rsmdp.solvers.algorithms._equation import Equation, Iterate, Record, Target, longest_stay
from rsmdp.solvers.algorithms._first_values import values_from_exits
from rsmdp.solvers.algorithms._high_precision import HighPrecision
from rsmdp.solvers.algorithms._inverse_iteration import inverse_iteration
from rsmdp.solvers.algorithms._modified_policy_iteration import modified_policy_iteration
from rsmdp.solvers.algorithms._monitor import Monitor, OutOfIterationsError
from rsmdp.solvers.algorithms._policy_iteration import policy_iteration
from rsmdp.solvers.algorithms._policy_steps import PolicySteps
from rsmdp.solvers.algorithms._relative_value_iteration import relative_value_iteration
from rsmdp.solvers.algorithms._sweeps_in_place import can_sweep_in_place, towards_exits
