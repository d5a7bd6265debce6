"""The result of grading an agent."""

import math
from dataclasses import dataclass

import numpy as np

from rsmdp._core import Floats, Ints
from rsmdp._labels import counted
from rsmdp.policies import MixedPolicy, StaticPolicy
from rsmdp.solutions import DETERMINISTIC, PROPER_POLICIES, ReturnDistribution

# An error below this share of the values does not show in their six digits.
_UNSEEN_ERROR = 1e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grade:
    """How an agent compares with the optimum. Under the long-run average, values are gains.

    Attributes:
        value: The value of the agent's policy, averaged over the start distribution.
        optimum: The optimal value, likewise. NaN if `solve_static` cannot optimise the measure, and
            then so is the regret.
        regret: ``optimum - value``; exactly 0 if they are close, and the bounds cannot tell them
            apart.
        error: A bound on the error of each of these three numbers.
        start_value: The policy's value with a random start inside the measure, as in a solution.
        start_optimum: The optimum, likewise.
        start_regret: Their difference; 0 where the bounds cannot tell them apart.
        state_values: (S,). The value from each state; None under the static criterion.
        state_optima: (S,). The optimal value from each state, likewise.
        policy: The agent's `policy_table`, or its `StaticPolicy` if it changes with time. None if
            it was followed path by path, as one that looks at the reward so far is.
        distribution: The distribution of the return of such an agent; else None.
        unavailable: The states in which the agent chose an unavailable action.
        measure: The risk measure, as text.
        criterion: What it was applied to, as text, such as ``"whole return, horizon 8"``.
        bounds_cover: The policies that the optimum is over. If only deterministic ones, a random
            policy may have a negative regret.
        minimize: Whether the model was given as costs, and so this prints as costs.
        costs: Under limits, the agent's expectation of each further cost.
        risk: Under a limit on risk, the agent's risk.
        violations: By how much it misses each limit, that on risk as ``"risk"``; 0 if it does
            not. An agent that misses one may have a negative regret.
    """

    value: float
    optimum: float
    regret: float
    error: float
    state_values: Floats | None
    state_optima: Floats | None
    policy: np.ndarray | StaticPolicy | MixedPolicy | None
    unavailable: Ints
    measure: str
    start_value: float | None = None
    start_optimum: float | None = None
    start_regret: float | None = None
    bounds_cover: str | None = None
    minimize: bool = False
    costs: dict[str, float] | None = None
    risk: float | None = None
    violations: dict[str, float] | None = None
    criterion: str = ""
    distribution: ReturnDistribution | None = None

    @property
    def violation(self) -> float:
        """The greatest of the ``violations``; 0 if there are no limits."""
        return max((self.violations or {}).values(), default=0.0)

    def __repr__(self) -> str:
        noun, sign = ("cost", -1) if self.minimize else ("value", 1)
        parts = [self.measure, self.criterion, f"{noun} {sign * self.value + 0.0:.6g}"]
        if math.isnan(self.optimum):
            parts.append("optimum not known")
        else:
            parts += [f"optimum {sign * self.optimum + 0.0:.6g}", f"regret {self.regret:.6g}"]
        if self.bounds_cover in (DETERMINISTIC, PROPER_POLICIES):
            parts[-1] += f" against {self.bounds_cover}"
        if self.error > _UNSEEN_ERROR * max(1, abs(self.value), abs(self.optimum)):
            parts.append(f"each within {self.error:.2g}")
        if self.violations is not None:
            parts.append(f"violation {self.violation:.6g}")
        if len(self.unavailable):
            parts.append(f"unavailable actions in {counted(len(self.unavailable), 'state')}")
        return f"Grade({', '.join(filter(None, parts))})"
