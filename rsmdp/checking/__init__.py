"""Decide whether a certificate proves a solution's bounds. Nothing here imports a solver.

Read it from the top: `_check` asks `_claims` and `_limits` what a solution claims; `_goals` says
what proves a claim under each criterion; and all of that comes down to the sign of one
`_inequality`, decided by `_floats` or else by `_exact`.
"""

from rsmdp.checking._check import check, is_checkable
from rsmdp.checking._claims import level_with_restart
from rsmdp.checking._exact import FATAL, FAVOURABLE, has_exact_form, worth_of_row
from rsmdp.checking._floats import GRADES_PER_LEVEL, groups_of, means_in_balls, natures_choice
from rsmdp.checking._goals import (
    FINITE_RANK,
    AverageGoal,
    DiscountedGoal,
    EndingGoal,
    Goal,
    HorizonGoal,
    TotalGoal,
    grades_of_totals,
)
from rsmdp.checking._inequality import Inequality
from rsmdp.checking._numbers import Numbers, Rounding, decimal_context, two_sum
from rsmdp.checking._process import Process, outcomes_of
from rsmdp.checking._verdict import Verdict

__all__ = ["Verdict", "check"]
