"""The solution of the long-run average criterion, and its proof."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from rsmdp._core import Floats
from rsmdp.solutions._checks import check_shapes
from rsmdp.solutions._statewise import StatewiseSolution

Kind = TypeVar("Kind", bound=type)


def on_demand(compute: Callable[[], Floats]) -> Floats:
    """Pass a function for the ``bias``. Whoever reads that field gets the function's result."""
    return cast(Floats, compute)


class _OnDemand:
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def install(self, kind: Kind) -> Kind:
        """Take the place of the dataclass's field, whose declared type stays that of an array."""
        setattr(kind, self._name, self)
        return kind

    def __get__(self, instance: object, owner: type) -> Floats:
        if instance is None:
            raise AttributeError(self._name)  # The field has no default.
        stored = vars(instance)
        value = stored[self._name]
        if callable(value):
            value = value()
            stored[self._name] = value
        return value

    def __set__(self, instance: object, value: Floats | Callable[[], Floats]) -> None:
        vars(instance)[self._name] = value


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


@_OnDemand("bias").install
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AverageSolution(StatewiseSolution):
    """The long-run average optimum.

    Attributes:
        gain: (S,). The optimal value per step from each start.
        bias: (S,). Relative values: how much better one start is than another of equal gain.
            On a large model that was solved in parts, it is worked out when first read.
        history: (iterations, 2). The best lower and upper bound after each sweep, for the state
            whose final bounds are furthest apart.
        method: ``"rvi"`` or ``"policy_iteration"``: the algorithm that finished the solve.
        certificate: What `verify` needs to prove the bounds again. Only the solution of a timed
            model may have None.
    """

    gain: Floats
    bias: Floats
    history: Floats
    method: str
    certificate: Certificate | None

    _may_lack_certificate = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"bias": self.bias}

    @property
    def start_dependent(self) -> bool:
        """Whether the bounds prove that the gain differs between states."""
        return bool(self.lower.max() > self.upper.min())

    @property
    def _shown_noun(self) -> str:
        return "cost per step" if self.minimize else "gain"

    def _has_one_value(self) -> bool:
        return self.converged and not self.start_dependent

    def _columns(self) -> dict[str, Floats]:
        return {"gain": self.gain, "bias": self.bias}

    def _curves(self) -> dict[str, Floats]:
        if self.minimize:
            return super()._curves() | {"relative cost": 0.0 - self.bias}
        return super()._curves() | {"bias": self.bias + 0.0}

    def _history(self) -> Floats:
        return self.history

    def _check(self) -> None:
        super()._check()
        proof = self.certificate
        if proof is None:
            if self._may_lack_certificate:
                return
            raise ValueError("the entry certificate is missing")
        size = len(self.state_labels)
        if proof.lower_potential.size == size + 1:  # It has an entry for the restart.
            size += 1
        check_shapes(proof, (size,), "lower_potential", "upper_potential")
        check_shapes(proof, (2, size), "lower_level", "upper_level")
