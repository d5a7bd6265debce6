"""The certificates that a solution keeps, so that they are found once and stored with it."""

from dataclasses import dataclass, field

import numpy as np

from rsmdp._core import Ints
from rsmdp.measures import MeasureLike
from rsmdp.model import Measures, Model


@dataclass(frozen=True, eq=False)
class Witness:
    """The certificate of one bound; `rsmdp.checking` says what it has to satisfy.

    A vector of numbers is (S,) floats; (2, S) floats that add up to each number; or (S,) objects of
    the class `decimal.Decimal`.

    Attributes:
        potential: The values in the Bellman inequality. With a horizon, (H + 1, S) floats.
        level: In the long run, the bound on each gain. For a total, the sign of an infinite bound
            and otherwise 0; None if all are finite.
        rank: Whole numbers that fall along the way to where the process stays; None for all 0.
    """

    potential: np.ndarray
    level: np.ndarray | None = None
    rank: Ints | None = None


@dataclass(eq=False)
class Proof:
    """The witnesses that were needed beyond a solution's own fields.

    Attributes:
        witnesses: By the name of the bound, such as ``"upper"``.
        is_final: Whether they came from a file, and so may not be replaced by better ones.
        source: The model and the measure that were solved, for which `save` seeks witnesses.
    """

    witnesses: dict[str, Witness] = field(default_factory=dict)
    is_final: bool = False
    source: tuple[Model, MeasureLike | Measures] | None = None

    def __reduce__(self) -> tuple[type["Proof"], tuple[dict[str, Witness], bool]]:
        """Leave the model out of a pickle."""
        return Proof, (self.witnesses, self.is_final)
