"""The solutions of the criteria that add rewards up, with the risk nested step by step."""

from dataclasses import dataclass

from rsmdp._core import Floats
from rsmdp.policies import Policy
from rsmdp.solutions._statewise import StatewiseSolution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiscountedSolution(StatewiseSolution):
    """The discounted optimum, with the risk nested step by step.

    Attributes:
        value: (S,). The optimal value of each state.
        discount: The discount factor.
        history: (iterations, 2). The bounds on the value of state 0 after each sweep.
        certificate: (K, S) relative values from which the bounds were derived, with one more
            column if the model terminates. None where the bounds are their own proof.
    """

    value: Floats
    discount: float
    history: Floats
    certificate: Floats | None = None

    def _history(self) -> Floats:
        return self.history


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HorizonSolution(StatewiseSolution):
    """The finite-horizon optimum, with the risk nested step by step.

    Attributes:
        value: (H + 1, S). The optimal value at each time; the bounds have the same shape, and
            the policy has shape (H, S).
        horizon: The number of steps, H.
        discount: The discount factor.
    """

    value: Floats
    horizon: int
    discount: float

    def _as_policy(self) -> Policy:
        return Policy(self.policy, self.horizon, self.discount)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TotalSolution(StatewiseSolution):
    """The optimal total reward until termination.

    Attributes:
        value: (S,). The optimal value of each state, ±inf where it is unbounded.
    """

    value: Floats
