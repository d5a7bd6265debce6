"""The solutions of a `TimedMDP`, in which the unit is one of time and not a step."""

from dataclasses import dataclass

from rsmdp.solutions._average import AverageSolution
from rsmdp.solutions._nested import DiscountedSolution, TotalSolution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedAverageSolution(AverageSolution):
    """The long-run optimum per unit of time.

    Attributes:
        uniform_rate: For a model with rates, that of the steps of the equivalent discrete model.
        certificate: The proof for that discrete model. None where there is no single such model:
            with durations, for a random policy, and for some stiff rates under risk. ``history`` is
            then empty.
    """

    uniform_rate: float | None = None

    _may_lack_certificate = True

    @property
    def _shown_noun(self) -> str:
        return "cost per unit of time" if self.minimize else "gain per unit of time"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedDiscountedSolution(DiscountedSolution):
    """The optimal expected reward, with ``discount`` per unit of time. ``history`` is empty."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedTotalSolution(TotalSolution):
    """The optimal total reward until termination."""
