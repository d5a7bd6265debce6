"""Decide whether a certificate proves a solution's bounds. Nothing here imports a solver.

Read it in this order. The first four are the whole argument.

1. `_inequality`: the one inequality that every proof consists of.
2. `_goals`: the rows in which it must hold, under each criterion.
3. `_claims`: what a solution claims, as goals. `_limits` and `_gambles` add two special cases.
4. `_check`: the entry, which asks for a witness to each goal.
5. `_process`, `_exact`, `_divergence` and `_numbers`: the rows, and their measure in fractions.
6. `_floats` and its two helpers: the same inequality, quickly. ``exact=True`` does without them.
"""

from rsmdp.checking._check import check, is_checkable
from rsmdp.checking._claims import level_with_restart
from rsmdp.checking._exact import FATAL, FAVOURABLE, has_exact_form, worth_of_row
from rsmdp.checking._float_measures import groups_of, means_in_balls, natures_choice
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
from rsmdp.checking._numbers import GRADES_PER_LEVEL, Numbers, Rounding, decimal_context, two_sum
from rsmdp.checking._process import Process, outcomes_of
from rsmdp.checking._verdict import Verdict

__all__ = ["Verdict", "check"]
