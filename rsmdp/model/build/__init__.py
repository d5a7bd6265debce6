"""Build a table of outcomes from arrays, columns, a function, dynamics or two stages."""

from rsmdp.model.build._axes import (
    MATLAB_AXES,
    OUR_AXES,
    QUANTECON_AXES,
    axis_order,
    in_our_order,
    is_discrete_dp,
    pair_outcomes,
    warn_if_ambiguous,
)
from rsmdp.model.build._dynamics import (
    Arguments,
    Dynamics,
    evaluated_in_a_state,
    read_dynamics,
    read_stages,
)
from rsmdp.model.build._from_arrays import table_from_arrays
from rsmdp.model.build._from_dynamics import Built, build_states, table_from_dynamics
from rsmdp.model.build._from_function import JUMPS, STEPS, TIMED_STEPS, USUAL_STATES, explore
from rsmdp.model.build._from_outcomes import equal_columns, table_from_outcomes
from rsmdp.model.build._from_stages import in_one_stage, table_from_stages
from rsmdp.model.build._noise import Cuts
from rsmdp.model.build._numbering import BuilderArguments, Column, numbered, numbered_ids
from rsmdp.model.build._sharing import sums_are_near_rewards
