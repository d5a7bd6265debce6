"""The dual form taken as a definition: value(X) = min over k of E_{Q_k}[X] + penalty_k."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rsmdp._core import Floats, Ints, finite_array, vector
from rsmdp.measures._base import FILLED_IN, Parameter, RiskMeasure
from rsmdp.measures._distributions import Law
from rsmdp.measures._input import Batch, Numbers, as_batch, normalized
from rsmdp.measures._signatures import Outcomes


@dataclass(frozen=True, eq=False, repr=False)
class WorstScenario(RiskMeasure):
    """The worst mean over given probability vectors, each plus an optional penalty.

    Outcomes are matched to the columns by position, and their own probabilities play no part.

    Args:
        scenarios: One row of probabilities per scenario, one column per outcome.
        penalties: One per scenario; a larger one makes it count less. Zero by default.

    Examples:
        >>> import rsmdp
        >>> rsmdp.WorstScenario([[0.5, 0.5], [0.75, 0.25]]).value([0, 4])
        1.0
    """

    scenarios: Floats
    penalties: Floats = field(default=FILLED_IN, kw_only=True)
    convex = True

    if TYPE_CHECKING:  # The fields become arrays, but need not be given as arrays.

        def __init__(self, scenarios: Numbers, *, penalties: Numbers | None = None) -> None: ...

    def __post_init__(self) -> None:
        scenarios = np.atleast_2d(finite_array("scenarios", self.scenarios))
        if scenarios.ndim != 2 or scenarios.size == 0:
            raise ValueError(
                f"scenarios has shape {scenarios.shape}, expected one row of probabilities for "
                "each of at least one scenario"
            )
        scenarios = normalized("scenarios", scenarios)
        penalties = np.zeros(len(scenarios)) if self.penalties is None else self.penalties
        penalties = vector("penalties", penalties, len(scenarios), "scenario")
        self.__setstate__(
            {"scenarios": scenarios, "penalties": penalties, "_n_outcomes": scenarios.shape[1]}
        )

    def __setstate__(self, state: dict[str, Parameter]) -> None:
        """Set the fields, and make the arrays read-only, which a pickle does not keep."""
        vars(self).update(state)
        self.scenarios.setflags(write=False)
        self.penalties.setflags(write=False)

    @property
    def coherent(self) -> bool:
        return not self.penalties.any()

    def _batch(self, outcomes: Outcomes, probabilities: Numbers | None, axis: int) -> Batch:
        """Keep the outcomes of probability zero, so that positions do not shift."""
        batch = as_batch(outcomes, probabilities, axis)
        return batch if batch.kept.all() else as_batch(outcomes, None, axis)

    def _candidates(self, x: Floats, ptr: Ints) -> Floats:
        """Return mean plus penalty, with a row for each segment and a column for each scenario."""
        lengths = np.diff(ptr)
        count = self.scenarios.shape[1]
        if (lengths != count).any():
            raise ValueError(
                f"the scenarios give probabilities to {count} outcomes, but a distribution has "
                f"{lengths[lengths != count][0]}. WorstScenario matches outcomes by position, so "
                "give each scenario one probability for each outcome"
            )
        return x.reshape(-1, count) @ self.scenarios.T + self.penalties

    def _evaluate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self._candidates(x, ptr).min(axis=1)

    def _differentiate(self, x: Floats, p: Floats, ptr: Ints) -> Floats:
        return self.scenarios[self._candidates(x, ptr).argmin(axis=1)].ravel()

    def _penalties(self, x: Floats, p: Floats, ptr: Ints, q: Floats) -> Floats:
        if self._custom:
            return super()._penalties(x, p, ptr, q)
        return self.penalties[self._candidates(x, ptr).argmin(axis=1)]

    def _of_distribution(self, law: Law) -> float:
        raise ValueError("WorstScenario needs a list of outcomes, found a scipy distribution")
