"""What the solvers return. Solutions are plain data, so they can be stored without a solver."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rsmdp._types import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The fields that every solution has.

    Attributes:
        policy: The index of the action to take in each state.
        lower: The policy earns at least this, rounding included.
        upper: No policy earns more than this, rounding included.
        converged: Whether the bounds met ``tol``, or the rounding level of float64.
        iterations: The number of Bellman sweeps over all actions.
        measure: The risk measure, as text.
        state_labels: The model's state labels.
        action_labels: The model's action labels.
    """

    policy: Ints
    lower: Floats
    upper: Floats
    converged: bool
    iterations: int
    measure: str
    state_labels: Sequence[Hashable]
    action_labels: Sequence[Hashable]

    def _describe(self, name: str, values: Floats) -> str:
        low, high = f"{values.min():.8g}", f"{values.max():.8g}"
        apart = self.lower != self.upper
        gap = np.max(self.upper[apart] - self.lower[apart], initial=0)
        return (
            f"{type(self).__name__}({self.measure}, {name} "
            f"{low if low == high else f'from {low} to {high}'}, bounds {gap:.2g} apart, "
            f"{len(self.state_labels)} states, converged={self.converged})"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """The vectors from which `verify` proves the bounds of an `AverageSolution`.

    Attributes:
        lower_level: (2, S). A lower bound on each gain, as a sum of two floats.
        upper_level: (2, S). An upper bound on each gain, likewise.
        lower_potential: (S,). Relative values under which the policy earns its level.
        upper_potential: (S,). Relative values under which no action earns more than its level.
        shaping: (S,) or None. Added to both potentials, when they need more digits than one float.

    A model that restarts from a random state has one more entry, for the moment of the restart.
    """

    lower_level: Floats
    upper_level: Floats
    lower_potential: Floats
    upper_potential: Floats
    shaping: Floats | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AverageSolution(Solution):
    """The long-run average optimum.

    Attributes:
        gain: (S,). The optimal value per step from each start.
        bias: (S,). Relative values: how much better one start is than another of equal gain.
        history: (iterations, 2). The best lower and upper bound after each sweep, for the state
            whose final bounds are furthest apart.
        method: ``"rvi"`` or ``"policy_iteration"``: the algorithm that finished the solve.
        certificate: What `verify` needs to prove the bounds again.
    """

    gain: Floats
    bias: Floats
    history: Floats
    method: str
    certificate: Certificate

    @property
    def start_dependent(self) -> bool:
        """Whether the bounds prove that the gain differs between states."""
        return bool(self.lower.max() > self.upper.min())

    def __repr__(self) -> str:
        return self._describe("gain", self.gain)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiscountedSolution(Solution):
    """The discounted optimum, with the risk nested step by step.

    Attributes:
        value: (S,). The optimal value of each state.
        discount: The discount factor.
        history: (iterations, 2). The bounds on the value of state 0 after each sweep.
    """

    value: Floats
    discount: float
    history: Floats

    def __repr__(self) -> str:
        return self._describe("value", self.value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HorizonSolution(Solution):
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

    def __repr__(self) -> str:
        return self._describe("value at time 0", self.value[0])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TotalSolution(Solution):
    """The optimal total reward until termination.

    Attributes:
        value: (S,). The optimal value of each state, ±inf where it is unbounded.
    """

    value: Floats

    def __repr__(self) -> str:
        return self._describe("value", self.value)
