"""The solution of the long-run average criterion, and its proof."""

from dataclasses import dataclass

from rsmdp._core import Floats
from rsmdp.solutions._solution import StatewiseSolution, check_shapes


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
class AverageSolution(StatewiseSolution):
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

    _noun = "gain"

    @property
    def start_dependent(self) -> bool:
        """Whether the bounds prove that the gain differs between states."""
        return bool(self.lower.max() > self.upper.min())

    @property
    def _has_one_value(self) -> bool:
        return self.converged and not self.start_dependent

    def _columns(self) -> dict[str, Floats]:
        return {"gain": self.gain, "bias": self.bias}

    def _check(self) -> None:
        super()._check()
        size, proof = len(self.state_labels), self.certificate
        size += proof.lower_potential.size == size + 1
        check_shapes(proof, (size,), "lower_potential", "upper_potential")
        check_shapes(proof, (2, size), "lower_level", "upper_level")
