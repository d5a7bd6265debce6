"""Total rewards with their bounds and their policy, as the routes hand them on."""

from dataclasses import dataclass, replace

import numpy as np

from rsmdp._core import EPS, Bools, Bounded, Floats, Ints, Table, difference


@dataclass
class Totals:
    """Values, bounds and rows. A value that does not exist, or is not known, is NaN.

    Attributes:
        provable: If not, an infinite bound is all that the theory allows.
        finished: Whether the sweeps sufficed.
    """

    value: Floats
    lower: Floats
    upper: Floats
    rows: Ints
    provable: bool = True
    finished: bool = True

    @classmethod
    def unknown(cls, table: Table) -> "Totals":
        value, lower, upper = (np.full(table.n_states, x) for x in (np.nan, -np.inf, np.inf))
        return cls(value, lower, upper, table.state_ptr[:-1].astype(np.int64))

    @property
    def found(self) -> Bounded[Floats]:
        return Bounded(self.value, self.lower, self.upper)

    def first(self, size: int) -> "Totals":
        """Leave out the sink."""
        value, lower, upper = (each[:size] for each in self.found)
        return Totals(value, lower, upper, self.rows[:size], self.provable, self.finished)

    def padded(self, table: Table) -> "Totals":
        """Add the sink, if ``table`` has one."""
        value, lower, upper = map(table.padded, self.found)
        return Totals(value, lower, upper, np.append(self.rows, table.n_rows - 1)[: table.n_states])

    def with_sign_of(self, table: Table) -> "Totals":
        """If all rewards have one sign, so has every sum. Otherwise accuracy is only absolute."""
        least, most = table.reward_range
        if least < 0 < most:
            slop = EPS**3 * min(-least, most, 1.0)
            return replace(self, lower=self.lower - slop, upper=self.upper + slop)
        floor = 0.0 if least >= 0 else -np.inf
        ceiling = 0.0 if most <= 0 else np.inf
        value, lower, upper = (each.clip(floor, ceiling) for each in self.found)
        return replace(self, value=value, lower=lower, upper=upper)

    def improved_by(self, other: "Totals", where: Bools | bool = True) -> "Totals":
        """Intersect the bounds. Taking the row with the higher lower bound earns both of them."""
        closer = difference(other.upper, other.lower) <= difference(self.upper, self.lower)
        rows = np.where(where & (other.lower >= self.lower), other.rows, self.rows)
        lower = np.where(where, np.maximum(self.lower, other.lower), self.lower)
        upper = np.where(where, np.minimum(self.upper, other.upper), self.upper)
        is_bounded = (lower > -np.inf) | (upper < np.inf)
        closer &= ~(np.isnan(other.value) & is_bounded)
        value = np.where(where & closer, other.value, self.value).clip(lower, upper)
        return replace(self, value=value, lower=lower, upper=upper, rows=rows)
